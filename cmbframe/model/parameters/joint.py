"""The CMB's parameters followed by all the others."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import linalg

from cmbframe._utils.arrays import Array, Flags
from cmbframe._utils.labels import labelled
from cmbframe.errors import InputError, blame
from cmbframe.interfaces import ModeMatrix
from cmbframe.model.parameters.derivatives import Derivative
from cmbframe.model.parameters.family import Parameters
from cmbframe.model.parameters.free import FreeParameters
from cmbframe.model.parameters.priors import JointPrior, as_prior


class JointParameters(Parameters):
    """A family of CMB spectra, extended by the model's other free parameters.

    ``powers`` flags those of them in which a component's power is linear.
    """

    def __init__(self, cmb: Parameters, free: FreeParameters, powers: Sequence[bool]) -> None:
        self._cmb, self._size, self._extra = cmb, cmb.start.size, free.names
        start, lower, upper, self._matrices = free.start, free.lower, free.upper, free.matrices
        with blame("fit"):
            if taken := set(free.names) & {*cmb.names, *cmb.label(cmb.start).variables}:
                raise InputError(f"{taken.pop()!r} names a part of the spectrum too; rename it")
            beliefs = {p.name: as_prior(p.name, p.prior) for p in free.each}
            extra = JointPrior(beliefs, self._extra, start, lower, upper)
        self.names, self.start = cmb.names + self._extra, np.concatenate([cmb.start, start])
        self.prior = _Independent(cmb.prior, extra)
        self.lower, self.upper = self.prior.lower, self.prior.upper
        self.nonlinear = np.pad(~np.array(powers, bool), (self._size, 0))

    def power(self, theta: Array) -> ModeMatrix:
        return self._cmb.power(theta[: self._size])

    def derivatives(self, theta: Array) -> list[Derivative]:
        """Those of the CMB's spectrum. ``field_derivatives`` gives the others."""
        return self._cmb.derivatives(theta[: self._size])

    def feasible(self, theta: Array) -> bool:
        own, values = theta[: self._size], theta[self._size :]
        return self._cmb.feasible(own) and all(m.contains(values) for m in self._matrices)

    def cuts(self, theta: Array) -> list[tuple[Array, float]]:
        own, values = theta[: self._size], theta[self._size :]
        cuts = [(np.pad(normal, (0, values.size)), level) for normal, level in self._cmb.cuts(own)]
        others = [matrix.cut(values) for matrix in self._matrices if not matrix.contains(values)]
        return cuts + [(np.pad(normal, (own.size, 0)), level) for normal, level in others]

    def pull_in(self, theta: Array) -> Array:
        values = theta[self._size :]
        for matrix in self._matrices:
            values = matrix.pull_in(values)
        return np.concatenate([self._cmb.pull_in(theta[: self._size]), values])

    def idle(self, theta: Array) -> Flags:
        return np.pad(self._cmb.idle(theta[: self._size]), (0, len(self._extra)))

    def off_bounds(self, theta: Array) -> Array:
        return np.concatenate([self._cmb.off_bounds(theta[: self._size]), theta[self._size :]])

    def label(self, theta: Array, leading: tuple[str, ...] = ()) -> xr.Dataset:
        group = self._cmb.label(theta[..., : self._size], leading)
        for i, name in enumerate(self._extra, self._size):
            group[name] = labelled(leading, theta[..., i], name.replace("_", " "))
        return group

    def label_estimate(self, theta: Array, covariance: Array, mc_error: Array) -> xr.Dataset:
        n = self._size
        group = self._cmb.label_estimate(theta[:n], covariance[:n, :n], mc_error[:n])
        for i, name in enumerate(self._extra, n):
            words = name.replace("_", " ")
            group[name] = labelled((), theta[i], words)
            group[f"{name}_error"] = labelled((), covariance[i, i] ** 0.5, f"error of the {words}")
            group[f"{name}_mc_error"] = labelled((), mc_error[i], "its Monte Carlo error")
        dims = ("joint_parameter", "joint_parameter_2")
        group["joint_covariance"] = labelled(dims, covariance, "covariance of all the parameters")
        return group.assign_coords({dim: labelled(dim, self.names, "parameter") for dim in dims})


class _Independent(JointPrior):
    """The product of priors on the two parts of a vector."""

    def __init__(self, first: JointPrior, second: JointPrior) -> None:
        self._parts = ((first, slice(first.lower.size)), (second, slice(first.lower.size, None)))
        self.lower = np.concatenate([first.lower, second.lower])
        self.upper = np.concatenate([first.upper, second.upper])
        self.exponent = np.concatenate([first.exponent, second.exponent])
        self.power_law = np.concatenate([first.power_law, second.power_law])
        self.separable = first.separable and second.separable

    def log_density(self, theta: Array) -> float:
        return sum(prior.log_density(theta[part]) for prior, part in self._parts)

    def terms(self, theta: Array) -> Array:
        return np.concatenate([prior.terms(theta[part]) for prior, part in self._parts])

    def gradient(self, theta: Array) -> Array:
        return np.concatenate([prior.gradient(theta[part]) for prior, part in self._parts])

    def curvature(self, theta: Array) -> Array:
        blocks = [prior.curvature(theta[part]) for prior, part in self._parts]
        return np.asarray(linalg.block_diag(*blocks))
