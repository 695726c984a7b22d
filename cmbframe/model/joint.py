"""The CMB's parameters followed by those of the foregrounds.

Derivatives of the data's covariance act on *directions*: the system's components, and then one for
each parameter of a frequency law, whose brightness in the channels is that law's slope. The
derivative by such a parameter is then a cross spectrum of two directions, much as TE is of two
fields, and the methods need no more than they have.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import linalg

from cmbframe.arrays import Array
from cmbframe.errors import blame
from cmbframe.interfaces import ModeMatrix, Operator
from cmbframe.labels import labelled
from cmbframe.model.components import AMPLITUDE, Components
from cmbframe.model.priors import JointPrior, as_priors
from cmbframe.model.spectrum import Derivative, Factor, Parameters


@dataclass(frozen=True, eq=False)
class FieldDerivative:
    """``weight (e_p e_q^T + e_q e_p^T) / 2`` between two directions, times a prior ``F F^T``."""

    p: int
    q: int
    weight: float
    root: Operator
    directions: int

    def form(self, left: Array, right: Array) -> float:
        """``left^T C_i right``, for vectors of shape ``(direction * field, mode)``."""
        rows = {self.p, self.q}
        lefts = {k: self.root.apply_adjoint(left.reshape(self.directions, -1)[k]) for k in rows}
        rights = {k: self.root.apply_adjoint(right.reshape(self.directions, -1)[k]) for k in rows}
        total = lefts[self.p] @ rights[self.q] + lefts[self.q] @ rights[self.p]
        return float(self.weight * total / 2)

    def factors(self, scale: Array) -> list[Factor]:
        """``C_i`` as a sum of ``sign L L^T``, balanced between directions by ``scale``."""
        of_p, of_q = scale.reshape(self.directions, -1)[[self.p, self.q]]
        both = (of_p > 0) & (of_q > 0)
        balance = float(np.sqrt(np.median(of_p[both] / of_q[both])))

        def factor(sign: int) -> Factor:
            column = np.zeros(self.directions)
            column[self.p] += balance
            column[self.q] += sign / balance
            column *= np.sqrt(self.weight) / 2
            return Factor(
                sign,
                self.root.shape[1],
                lambda white: np.outer(column, self.root.apply(white)).reshape(scale.shape),
            )

        return [factor(1)] if self.p == self.q else [factor(1), factor(-1)]

    def pooled(self, power: Array) -> Derivative:
        """Its isotropic part, given the pooled power ``(field, field, pool)`` of ``F F^T``."""
        coupling = np.zeros((self.directions, self.directions, 1))
        coupling[self.p, self.q] += self.weight / 2
        coupling[self.q, self.p] += self.weight / 2
        support = np.flatnonzero(power.any(axis=(0, 1)))
        return Derivative(support, ModeMatrix(np.kron(coupling, power[..., support]).astype(float)))


def field_derivatives(components: Components, values: Array) -> list[FieldDerivative]:
    """The derivative by each free foreground parameter."""
    if not components.free:
        return []
    roots = [prior.root for prior in components.priors(components.start)]
    amplitudes, slope = components.amplitudes(values), 1 + len(roots)
    count = slope + sum(free.key != AMPLITUDE for free in components.free)
    derivatives = []
    for free in components.free:
        p, root = free.component + 1, roots[free.component]
        if free.key == AMPLITUDE:
            derivatives.append(FieldDerivative(p, p, 1, root, count))
        else:
            derivatives.append(FieldDerivative(p, slope, 2 * amplitudes[p - 1], root, count))
            slope += 1
    return derivatives


class WithForegrounds(Parameters):
    """A family of CMB spectra, extended by the foregrounds' free parameters."""

    def __init__(self, cmb: Parameters, components: Components) -> None:
        self._cmb, self._size = cmb, cmb.start.size
        self._extra = [free.name for free in components.free]
        start, lower, upper = np.array([free.range for free in components.free], float).T
        with blame("fit"):
            beliefs = as_priors({free.name: free.prior for free in components.free})
            extra = JointPrior(beliefs, self._extra, start, lower, upper)
        self.names, self.start = cmb.names + self._extra, np.concatenate([cmb.start, start])
        self.prior = _Independent(cmb.prior, extra)
        self.lower, self.upper = self.prior.lower, self.prior.upper

    def power(self, theta: Array) -> ModeMatrix:
        return self._cmb.power(theta[: self._size])

    def derivatives(self, theta: Array) -> list[Derivative]:
        """Those of the CMB's spectrum. :func:`field_derivatives` gives the others."""
        return self._cmb.derivatives(theta[: self._size])

    def feasible(self, theta: Array) -> bool:
        return self._cmb.feasible(theta[: self._size])

    def cuts(self, theta: Array) -> list[tuple[Array, float]]:
        cuts = self._cmb.cuts(theta[: self._size])
        return [(np.pad(normal, (0, len(self._extra))), offset) for normal, offset in cuts]

    def pull_in(self, theta: Array) -> Array:
        return np.concatenate([self._cmb.pull_in(theta[: self._size]), theta[self._size :]])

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
