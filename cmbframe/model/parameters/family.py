"""The free parameters of a power spectrum, on a set of modes."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from cmbframe._utils.arrays import Array, Flags, Indices
from cmbframe.errors import blame
from cmbframe.interfaces import ModeMatrix
from cmbframe.model.parameters.derivatives import Derivative
from cmbframe.model.parameters.priors import JointPrior, Prior, Priors


class Bands(NamedTuple):
    """The structure of band powers, which samplers exploit."""

    edges: Indices
    of_mode: Indices
    """Each mode's band, or -1 for none."""
    of_parameter: Indices
    scaled_field: Indices
    """For each parameter, the field whose power it scales; or -1, if its spectrum is a cross
    spectrum or has one beside it."""
    cones: list[tuple[int, int, int, float]]
    """``(ee, te, tt, k)``: the parameters must obey ``ee >= k te^2 / tt``. They are given by
    their indices, with -1 for an amplitude that is fixed at 1."""


class Parameters(ABC):
    """A family of spectra ``C(theta)`` on a set of modes.

    Attributes
    ----------
    names
        What to call each parameter in a message.
    start, lower, upper
        The first guess and the bounds, which include the prior's.
    bands
        For band powers, their structure.
    nonlinear
        Which are options of a foreground, a channel or a distortion, other than a power.
    """

    names: list[str]
    start: Array
    lower: Array
    upper: Array
    bands: Bands | None = None
    nonlinear: Flags | bool = False

    @cached_property
    def prior(self) -> JointPrior:
        """Uniform, unless :meth:`with_prior` says otherwise."""
        return JointPrior(Prior(), self.names, self.start, self.lower, self.upper)

    def with_prior(self, priors: Priors) -> Self:
        """Set the prior, and narrow the bounds to it."""
        with blame("prior"):
            self.prior = JointPrior(priors, self.names, self.start, self.lower, self.upper)
        self.lower, self.upper = self.prior.lower, self.prior.upper
        return self

    def feasible(self, theta: Array) -> bool:
        """Whether ``C(theta)`` is positive semi-definite, for a ``theta`` within the bounds."""
        return True

    def log_prior(self, theta: Array) -> float:
        """Up to a constant; ``-inf`` outside the prior, or if ``C(theta)`` is no covariance."""
        density = self.prior.log_density(theta)
        return density if density > -np.inf and self.feasible(theta) else -np.inf

    def allows(self, theta: Array) -> bool:
        """Whether :meth:`log_prior` is finite."""
        return self.log_prior(theta) > -np.inf

    def cuts(self, theta: Array) -> list[tuple[Array, float]]:
        """Half spaces ``normal . theta + offset >= 0`` that exclude an infeasible ``theta``."""
        return []

    def pull_in(self, theta: Array) -> Array:
        """A feasible point near one that is just outside, if there is a simple one."""
        return theta

    def idle(self, theta: Array) -> Flags:
        """The parameters that another's bound leaves with no effect, as zero power does a tilt."""
        return np.zeros(theta.size, bool)

    def off_bounds(self, theta: Array) -> Array:
        """A point next to ``theta`` where no parameter is idle."""
        return theta

    @abstractmethod
    def power(self, theta: Array) -> ModeMatrix:
        """``C(theta)``, in uK^2."""

    @abstractmethod
    def derivatives(self, theta: Array) -> list[Derivative]:
        """``dC / d theta_i`` for each parameter."""

    @abstractmethod
    def label(self, theta: Array, leading: tuple[str, ...] = ()) -> xr.Dataset:
        """Name the values ``(*leading, parameter)`` for a result."""

    @abstractmethod
    def label_estimate(self, theta: Array, covariance: Array, mc_error: Array) -> xr.Dataset:
        """Name the values, their covariance and their Monte Carlo error for a result."""
