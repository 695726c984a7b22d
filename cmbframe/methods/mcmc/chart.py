"""Unbounded coordinates in which a posterior of spectra is close to a standard normal.

From a position to the parameters there are four steps:

1. an affine map, which brings in the errors and their correlations;
2. a soft clip to the bounds, so that a posterior piled against zero gets an exponential tail;
3. an exponential, as the error of a power grows with it (the offset log-normal form);
4. a shear that adds ``TE^2 / TT`` to EE, so that every position is a covariance.

They only set a chain's pace: with the Jacobian, any such coordinates give the exact posterior.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from cmbframe._utils.arrays import Array, Indices
from cmbframe.linalg.matrices import error_bars
from cmbframe.model.parameters.family import Parameters

_NUDGE = 0.1  # in standard deviations, to see how the errors change
_TINY = 1e-12


class Point(NamedTuple):
    """A position's parameters, and the map's derivatives there, by parameter."""

    theta: Array
    log_jacobian: Array
    """Up to a constant."""
    slope: Array
    jacobian_gradient: Array


class Chart:
    """Coordinates about a guess at the posterior.

    Parameters
    ----------
    peak
        Roughly where the posterior is greatest. It may be on a bound.
    curvature
        Gives the inverse of the posterior's covariance, roughly, if its peak were at ``theta``.

    Attributes
    ----------
    centre
        The parameters at the origin: the peak, moved off any bound.
    """

    def __init__(
        self, family: Parameters, peak: Array, curvature: Callable[[Array], Array]
    ) -> None:
        self._shear = _Shear(family)
        self._lower, self._upper = family.lower.copy(), family.upper.copy()
        self._lower[self._shear.ee], self._upper[self._shear.ee] = 0, np.inf

        def sheared(plain: Array) -> Array:
            theta = self._shear.add(plain)
            jacobian = self._shear.pull(theta, np.eye(theta.size))
            return jacobian @ curvature(theta) @ jacobian.T

        inside = np.minimum(error_bars(curvature(peak)), self._upper - self._lower) / 2
        self._middle = self._shear.remove(peak).clip(self._lower + inside, self._upper - inside)
        self.centre, precision = self._shear.add(self._middle), sheared(self._middle)
        self._error = error_bars(precision)
        self._skew = self._growth(sheared, precision, independent_groups(family)) * self._error
        with np.errstate(invalid="ignore"):
            self._low = np.where(np.isfinite(self._lower), self._unskew(self._lower), -np.inf)
        self._high = self._unskew(self._upper)
        self._origin, self._root = self._unclip(np.zeros(peak.size)), np.eye(peak.size)
        slope = self.locate(np.zeros(peak.size)).slope
        soft = np.diag(0.6 * (1 - slope / self._error))  # the Jacobian's own curvature
        self._whiten = linalg.cholesky(precision * np.outer(slope, slope) + soft)
        self._root = linalg.solve_triangular(self._whiten, np.eye(peak.size))

    def position(self, theta: Array) -> Array:
        """Where these parameters are."""
        clipped = self._unskew(np.maximum(self._shear.remove(theta), self._lower))
        return np.asarray(self._whiten @ (self._unclip(clipped) - self._origin))

    def locate(self, position: Array) -> Point:
        """The parameters at a position."""
        free = self._origin + self._root @ position
        under, over = np.logaddexp(0, self._low - free), np.logaddexp(0, free - self._high)
        exponent = np.minimum(self._skew * (free + under - over), 200)
        plain = self._middle + self._error * np.expm1(exponent) / self._skew
        above, beyond = special.expit(free - self._low), special.expit(free - self._high)
        return Point(
            self._shear.add(np.minimum(np.maximum(plain, self._lower), self._upper)),
            exponent - under - over,
            self._error * np.exp(exponent) * (above - beyond),
            self._skew * (above - beyond) + 1 - above - beyond,
        )

    def pull(self, point: Point, gradient: Array) -> Array:
        """Turn the gradient of a log density in ``theta`` into that of the position's."""
        plain = self._shear.pull(point.theta, gradient)
        return (plain * point.slope + point.jacobian_gradient) @ self._root

    def _growth(
        self, curvature: Callable[[Array], Array], precision: Array, group: Indices
    ) -> Array:
        """``d ln error / d theta`` where there is a lower bound: one over signal plus noise."""
        rank = np.array([np.count_nonzero(group[:i] == group[i]) for i in range(group.size)])
        nudge = _NUDGE * np.minimum(np.diag(precision) ** -0.5, self._upper - self._middle)
        bounded, growth = np.isfinite(self._lower), np.zeros(group.size)
        for turn in np.unique(rank[bounded]):  # one parameter of every group at a time
            moved = bounded & (rank == turn)
            change = np.diag(precision) / np.diag(curvature(self._middle + nudge * moved))
            growth[moved] = (np.sqrt(change[moved]) - 1) / nudge[moved]
        # Beyond this, the exponential would never come down to the lower bound.
        most = np.where(bounded, (1 - 1e-6) / (self._middle - self._lower), np.inf)
        return np.minimum(np.maximum(growth, 1e-6 / self._error), most)

    def _unskew(self, plain: Array) -> Array:
        return np.asarray(np.log1p(self._skew * (plain - self._middle) / self._error) / self._skew)

    def _unclip(self, clipped: Array) -> Array:
        under = np.minimum(self._low - clipped, -_TINY)
        over = np.minimum(clipped - self._high, -_TINY)
        return clipped + np.log(np.expm1(under) / np.expm1(over))


class _Shear:
    """``ee <- ee + k te^2 / tt`` in each band that has a TE spectrum. Its Jacobian is 1."""

    def __init__(self, family: Parameters) -> None:
        cones = np.array(family.bands.cones if family.bands else []).reshape(-1, 4).T
        self.ee, self._te, self._tt = cones[:3].astype(np.intp)
        self._k = cones[3]

    def add(self, plain: Array) -> Array:
        return self._shifted(plain, 1)

    def remove(self, theta: Array) -> Array:
        return self._shifted(theta, -1)

    def pull(self, theta: Array, gradient: Array) -> Array:
        """Apply the transposed Jacobian to a vector, or to the columns of a matrix."""
        if not self.ee.size:
            return gradient
        ratio = self._ratio(theta)[0]
        pulled = np.concatenate([gradient, gradient[:1]])  # the last row is for fixed amplitudes
        pulled[self._te] += (gradient[self.ee].T * 2 * self._k * ratio).T
        pulled[self._tt] -= (gradient[self.ee].T * self._k * ratio**2).T
        return pulled[:-1]

    def _shifted(self, values: Array, sign: int) -> Array:
        if not self.ee.size:
            return values
        shifted, (ratio, te) = values.copy(), self._ratio(values)
        shifted[self.ee] += sign * self._k * ratio * te
        return shifted

    def _ratio(self, values: Array) -> tuple[Array, Array]:
        padded = np.append(values, 1)
        return padded[self._te] / np.maximum(padded[self._tt], 1e-100), padded[self._te]


def independent_groups(family: Parameters) -> Indices:
    """Number the parameters so that, given the sky, those of different numbers are independent."""
    if family.bands is None or not family.prior.separable:
        return np.zeros(family.start.size, np.intp)
    return family.bands.of_parameter
