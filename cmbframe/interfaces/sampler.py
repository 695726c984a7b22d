"""The sampler interface: one step of a Markov chain, and the moves that it can be built from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.data_model.system import System
from cmbframe.options.base import Options


@dataclass(frozen=True, eq=False)
class ChainState:
    """All that a chain carries from step to step. Make the next with ``dataclasses.replace``.

    Attributes
    ----------
    theta
        The parameters.
    sky
        The modes of all components, in uK.
    iteration
        How many steps the chain has taken, warm-up included. The driver counts them.
    tuning
        What the proposals have learnt, at first nothing. After warm-up the driver discards
        every change to it, so that the chain is exact.
    stats
        Numbers for the result's ``sample_stats``, with the same names at every step.
    fields
        The non-Gaussian foregrounds. The driver moves them, and a sampler's target is the
        posterior given them.

    Examples
    --------
    >>> from dataclasses import replace
    >>> state = ChainState(theta=np.ones(2), sky=np.zeros(9))
    >>> replace(state, theta=2 * state.theta).theta
    array([2., 2.])
    """

    theta: Array
    sky: Array
    iteration: int = 0
    tuning: Mapping[str, Array] = field(default_factory=dict)
    stats: Mapping[str, float] = field(default_factory=dict)
    fields: Array = field(default_factory=lambda: np.empty((0, 0)))


class Target(ABC):
    """The joint posterior ``p(theta, s | d)``. cmbframe implements it, and samplers use it.

    The methods that take and return a state are moves: each leaves the posterior unchanged.

    Examples
    --------
    >>> def step(target, state, rng):
    ...     return target.rescale(target.draw_sky(state, rng), rng)
    """

    @abstractmethod
    def draw_sky(self, state: ChainState, rng: np.random.Generator) -> ChainState:
        """Draw ``s | theta, d``, whatever the state's sky was. One solve."""

    @abstractmethod
    def draw_parameters(self, state: ChainState, rng: np.random.Generator) -> ChainState:
        """Move ``theta | s``. It needs no transform, and is slow where noise dominates."""

    @abstractmethod
    def rescale(self, state: ChainState, rng: np.random.Generator) -> ChainState:
        """Move ``theta``, and rescale the sky's mean and fluctuation with it. No solve."""

    @abstractmethod
    def log_prior(self, theta: Array) -> float:
        """Up to a constant. Where it is ``-inf``, pass ``theta`` to no other method."""

    @abstractmethod
    def log_likelihood_ratio(self, new: Array, old: Array, rng: np.random.Generator) -> float:
        """``ln p(d | new) - ln p(d | old)``, with the sky marginalised, for a Metropolis test.

        Unless :attr:`exact`, it is the exchange algorithm's random stand-in, which takes three
        solves and keeps the chain exact. Follow such moves with :meth:`draw_sky`.
        """

    @property
    @abstractmethod
    def exact(self) -> bool:
        """Whether the likelihood is known exactly, from the geometry or by dense algebra."""

    @abstractmethod
    def to_standard(self, theta: Array) -> Array:
        """Unbounded coordinates in which the posterior is close to a standard normal."""

    @abstractmethod
    def from_standard(self, position: Array) -> tuple[Array, float]:
        """The parameters there, and ``ln det(d theta / d position)`` up to a constant."""

    @abstractmethod
    def system(self, theta: Array) -> System:
        """The linear model at these parameters, data included."""


class Sampler(Options):
    """A Markov chain whose equilibrium is the posterior.

    Examples
    --------
    >>> import cmbframe as cf
    >>> class Alternate(Sampler):
    ...     def step(self, target, state, rng):
    ...         return target.draw_parameters(target.draw_sky(state, rng), rng)
    >>> cf.MCMC(sampler=Alternate()).sampler
    Alternate()
    """

    plugin_kind: ClassVar[str] = "sampler"

    needs_ml: ClassVar[bool] = False
    """Whether the target's standard coordinates should come from a full ``ml`` run, and not from
    a rough maximum and approximate errors."""

    @abstractmethod
    def step(self, target: Target, state: ChainState, rng: np.random.Generator) -> ChainState:
        """Return the next state. It may depend on the arguments alone, and must not change them."""
