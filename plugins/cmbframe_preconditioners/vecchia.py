"""The preconditioner ``vecchia``: a sparse inverse of the pixels' covariance, with no transform."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline

from cmbframe import InputError
from cmbframe.interfaces import (
    ApproximateInverse,
    Array,
    Geometry,
    Indices,
    Operator,
    Preconditioner,
    System,
    block_diagonal,
)

from .forecast import Difficulty, crosses_a_seam
from .tiles import Correlation, Level, Points
from .uniform import by_multipole, by_stokes, signal_power, typical_depth

_DENSE = 400  # points at the coarsest level, whose covariance is inverted whole
_AFFORDABLE = 2e9  # bytes; beyond them it must win by a wider margin
_STALE = 10  # the factor of change in signal plus noise that is worth a new set-up


class Vecchia(Preconditioner):
    """For one map of very uneven depth: a sparse inverse Cholesky factor, in data space.

    It knows each pixel's true noise and the mask, and costs no transform, but it is slow to set up
    and takes some 500 bytes for each observed pixel.
    """

    def prepare(self, system: System) -> Callable[[System], ApproximateInverse]:
        if not _serves(system):
            raise InputError(
                'the preconditioner "vecchia" needs a single map, on a geometry with `positions` '
                'and `quadtree`; try "auto"'
            )
        first, total = _inverse(system), _total_power(system)

        def at(system: System) -> ApproximateInverse:
            change = abs(np.log(_total_power(system) / total)).max()
            return first if change < np.log(_STALE) else _inverse(system)

        return at

    def cost(self, system: System) -> float:
        if not _serves(system):
            return np.inf
        seen, difficulty = system.observations[0], Difficulty.of(system)
        iterations = difficulty.vecchia_iterations * (8 if crosses_a_seam(seen) else 1)
        # Its own work, and its set-up shared between some 20 solves, grow with the observed area.
        observed = 1 - difficulty.masked
        cost = iterations * (1 + 1.2 * observed) + 6 * observed
        return cost * max(1, self.memory(system) / _AFFORDABLE)

    def memory(self, system: System) -> float:
        return 500 * system.noise.shape[0]


class SparseInverse(Operator):
    """An approximation to the inverse covariance of noisy pixels of an isotropic scalar field.

    Parameters
    ----------
    power
        The signal's spectrum at l = 0, 1, ... in uK^2 sr, with the beam.
    """

    def __init__(self, geometry: Geometry, pixels: Indices, variance: Array, power: Array) -> None:
        self.shape = (pixels.size, pixels.size)
        code, position = geometry.quadtree(pixels), geometry.positions(pixels)
        assert code is not None
        assert position is not None
        # Work in units of the noise, so that single precision neither overflows nor underflows.
        self._order, self._unit = np.argsort(code), float(np.median(variance))
        correlation = _tabulate(geometry, power / self._unit, position)
        variance = np.maximum(variance / self._unit, correlation.floor)
        points = Points(position[self._order], variance[self._order], code[self._order])
        self._levels: list[Level] = []
        while points.code.size > _DENSE:
            self._levels.append(Level(points, correlation))
            points = self._levels[-1].parents
            points = points._replace(variance=np.maximum(points.variance, correlation.floor))
        self._top = _dense_inverse(points, correlation)

    def apply(self, x: Array) -> Array:
        values, terms = x[self._order] / self._unit, []
        for level in self._levels:
            values, term = level.descend(values)
            terms.append(term)
        values = self._top @ values
        for level in reversed(self._levels):
            values = level.ascend(terms.pop(), values)
        result = np.empty_like(x)
        result[self._order] = values
        return result

    def apply_adjoint(self, y: Array) -> Array:
        return self.apply(y)


def _serves(system: System) -> bool:
    seen, one = system.observations[0], np.zeros(1, np.intp)
    if len(system.observations) > 1 or seen.pixels is None or not seen.data.size:
        return False
    return seen.geometry.positions(one) is not None and seen.geometry.quadtree(one) is not None


def _total_power(system: System) -> Array:
    """Signal plus noise over noise, in a dozen bands."""
    seen = system.observations[0]
    weight = typical_depth(seen)[:, None] * seen.transfer**2
    ell, ratio = by_multipole(system, weight * signal_power(system, 0))
    bands = np.array_split(ratio, min(12, ell.size), axis=1)
    return np.array([1 + band.mean(axis=1) for band in bands])


def _inverse(system: System) -> ApproximateInverse:
    """Q and U are taken for independent fields, each with the mean of the E and B spectra."""
    seen = system.observations[0]
    ell, signal = by_multipole(system, seen.transfer**2 * signal_power(system, 0))
    blocks = []
    for depth, values in zip(seen.depth, by_stokes(signal), strict=True):
        # Below l = 2 the offsets stand in for signal.
        known = (ell >= 2) | (ell == ell[-1])
        power = np.interp(np.arange(system.modes.lmax + 1), ell[known], values[known])
        power[int(ell[-1]) + 1 :] = 0
        if (pixels := np.flatnonzero(depth)).size:
            blocks.append(SparseInverse(seen.geometry, pixels, 1 / depth[pixels], power))
    return ApproximateInverse("data", block_diagonal(blocks))


def _tabulate(geometry: Geometry, power: Array, position: Array) -> Correlation:
    pixel = float(np.sqrt(np.mean(geometry.pixel_area)))
    extent = 2 * np.linalg.norm(position - position.mean(axis=0), axis=1).max() + pixel
    knots = np.linspace(0, extent, int(3 * power.size * extent) + 16)
    spline = CubicSpline(knots, geometry.correlation(power, knots))
    size = int(min(2000 * extent / pixel, 2e6))
    return Correlation(spline((np.arange(size) + 0.5) * extent / size).astype("f"), extent / size)


def _dense_inverse(points: Points, correlation: Correlation) -> Array:
    distance = np.linalg.norm(points.position[:, None] - points.position, axis=2)
    scale = np.outer(*[points.variance**-0.5] * 2)
    values, vectors = np.linalg.eigh(correlation.at(distance) * scale)
    return np.asarray(vectors / (1 + abs(values)) @ vectors.T * scale)
