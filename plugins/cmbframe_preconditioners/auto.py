"""The preconditioner ``auto``."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
from pydantic import PrivateAttr

from cmbframe import CmbframeWarning, InputError, Registry
from cmbframe.interfaces import ApproximateInverse, Preconditioner, System

from .diagonal import DiagonalPreconditioner

_LARGE = 200_000  # samples; with fewer, even a slow solve is soon over
_SLOW = 150  # applications a solve, which is several times what a well-served model takes


class Auto(Preconditioner):
    """Of all registered preconditioners, the one that declares the lowest cost for the model.

    If a large model is left with a slow one, a warning says what ruled out the faster.

    Examples
    --------
    >>> import cmbframe as cf
    >>> from cmbframe_healpix import Healpix
    >>> beam, noise = {"kind": "gaussian", "fwhm_arcmin": 1800}, {"kind": "white", "rms": 5}
    >>> channel = cf.MapChannel(beam=beam, noise=noise)
    >>> model = cf.Model(Healpix(nside=2, lmax=4), channel, cf.BandPowers(bands=[2, 5]))
    >>> system = model.system()
    >>> posterior = cf.Solver(preconditioner=Auto()).prepare(system)(system)
    >>> posterior.solve(np.arange(48.0)).info.error < 0.1
    True
    """

    _registry: Registry | None = PrivateAttr(default=None)
    _solves: int | None = PrivateAttr(default=None)

    def model_post_init(self, context: Any) -> None:
        self._registry = (context or {}).get("registry")

    def expecting(self, solves: int) -> Self:
        other = self.model_copy()
        other._solves = solves
        return other

    def choose(self, system: System) -> Preconditioner:
        """The preconditioner that :meth:`prepare` uses."""
        costs = [(candidate.cost(system), candidate) for candidate in self._candidates()]
        finite = [pair for pair in costs if np.isfinite(pair[0])]
        return min(finite, key=lambda pair: pair[0])[1] if finite else DiagonalPreconditioner()

    def prepare(self, system: System) -> Callable[[System], ApproximateInverse]:
        chosen = self.choose(system)
        if system.noise.shape[0] >= _LARGE and (cost := chosen.cost(system)) > _SLOW:
            self._explain(system, chosen, cost)
        return chosen.prepare(system)

    def memory(self, system: System) -> float:
        return self.choose(system).memory(system)

    def _explain(self, system: System, chosen: Preconditioner, cost: float) -> None:
        obstacles = [found for one in self._candidates() if (found := one.obstacle(system))]
        if obstacles and not chosen.obstacle(system):
            message = (
                "the solves will be slow, though as accurate as ever: the best preconditioner left "
                f"is {type(chosen).__name__}, at about {cost:.0f} products with the model a solve. "
            )
            warnings.warn(message + ". ".join(obstacles), CmbframeWarning, stacklevel=3)

    def _candidates(self) -> Iterator[Preconditioner]:
        registry = self._registry or Registry()
        for name in registry.names("preconditioner"):
            try:
                found = registry.create("preconditioner", name)
            except InputError:  # it needs options, or two plugins claim its name
                continue
            yield found if self._solves is None else found.expecting(self._solves)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)  # the registry is where it looks, not what it is

    def __hash__(self) -> int:
        return hash(type(self))
