"""The sparse inverse covariance of a scalar field, such as the temperature.

Its spectrum is steep, so a parent must be very nearly a value at one point. Every level then has
the same correlation function.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from cmbframe.interfaces import Array, Geometry, Indices, Linear, Operator

from .tiles import Cells, Floats, Level, SparseInverse, Tiles

_DENSE = 400  # points at the coarsest level
_EARLIER, _FURTHER = 10, 18
_AVERAGE_BELOW = 0.03  # of the mean's noise: the signal's departure from a point's
_CHUNK = 24  # tiles whose covariances fit in the processor's cache
_ABSENT = 1e12  # the variance of an empty slot, in units of any other


class Correlation(NamedTuple):
    """The signal's covariance, tabulated at the middles of even steps in distance.

    A table in single precision is read at the nearest entry, which is twice as fast. One in double
    precision is interpolated.
    """

    table: Floats
    step: float

    def between(self, a: Array, b: Array) -> Array:
        return self._read(np.sqrt(np.einsum("...d,...d", a - b, a - b)) / self.step).astype(float)

    def within(self, offsets: Array) -> Floats:
        """Shape ``(tile, slot, slot)``. One product of ``(x, x^2, 1)`` gives the distances."""
        x = (offsets / self.step).astype(self.table.dtype)
        square = np.einsum("tsd,tsd->ts", x, x)[..., None]
        one = np.ones_like(square)
        right = np.concatenate([-2 * x, one, square], axis=2).swapaxes(1, 2).copy()
        distance = np.concatenate([x, square, one], axis=2) @ right
        np.einsum("tss->ts", distance)[:] = 0
        return self._read(np.sqrt(np.abs(distance, out=distance), out=distance))

    @property
    def floor(self) -> float:
        """The least noise variance that outweighs the table's errors."""
        if self.table.dtype == np.float32:
            return float(8 * abs(np.diff(self.table)).max() + 2e-5 * self.table[0])
        return float(8 * abs(np.diff(self.table, 2)).max() + 1e-10 * self.table[0])

    def _read(self, steps: Floats) -> Floats:
        if self.table.dtype == np.float32:
            return self.table.take(steps.astype(np.intp), mode="clip")
        below = (steps - 0.5).astype(np.intp)
        low, high = self.table.take(below, mode="clip"), self.table[1:].take(below, mode="clip")
        return low + (steps - 0.5 - below) * (high - low)


class Points(NamedTuple):
    """Noisy values of the signal, sorted by their number in the quadtree."""

    position: Array
    variance: Array
    code: Indices


def scalar_inverse(geometry: Geometry, depth: Array, power: Array) -> Operator:
    """About the inverse covariance of the pixels of positive depth.

    Parameters
    ----------
    power
        The signal's spectrum at l = 0, 1, ... in uK^2 sr, with the beam.
    """
    pixels = np.flatnonzero(depth)
    code, position = geometry.quadtree(pixels), geometry.positions(pixels)
    assert code is not None
    assert position is not None
    order, area = np.argsort(code), np.mean(geometry.pixel_area)
    # A sharp band limit is not local, and is best blurred by white noise.
    variance = np.maximum(1 / depth[pixels[order]], 0.1 * power[-1] / area)
    unit = float(np.median(variance))  # so that single precision neither overflows nor underflows
    correlation = _tabulate(geometry, power / unit, position, 2 * variance.min() / unit)
    variance = np.maximum(variance / unit, correlation.floor)
    points, levels = Points(position[order], variance, code[order]), []
    while points.code.size > _DENSE:
        level, points = _level(points, correlation)
        levels.append(level)
        points = points._replace(variance=np.maximum(points.variance, correlation.floor))
    top = correlation.between(points.position[:, None], points.position) + np.diag(points.variance)
    inverse, back = SparseInverse((pixels.size, 1), levels, top, points.variance), np.argsort(order)
    return Linear(inverse.shape, lambda x: inverse.apply(x[order] / unit)[back])


def _tabulate(geometry: Geometry, power: Array, position: Array, noise: float) -> Correlation:
    """In single precision if its errors stay below this noise variance."""
    pixel = float(np.sqrt(np.mean(geometry.pixel_area)))
    extent = 2 * np.linalg.norm(position - position.mean(axis=0), axis=1).max() + pixel
    knots = np.linspace(0, extent, int(3 * power.size * extent) + 16)
    spline = CubicSpline(knots, geometry.correlation(power, knots))
    size = int(min(2000 * extent / pixel, 2e6))
    precise = Correlation(spline((np.arange(size) + 0.5) * extent / size), extent / size)
    fast = precise._replace(table=precise.table.astype(np.float32))
    return fast if fast.floor < noise else precise


def _level(points: Points, correlation: Correlation) -> tuple[Level, Points]:
    """The level that whitens these points, and their parents."""
    cells = Cells.of(points.code)
    # Where the noise is even, the same corner leads each cell, which keeps the parents regular.
    cells = cells.led_by([1.3, 1, 1, 1] / points.variance[cells.members])
    share = _shares(points, cells, correlation)
    merge = cells.merge(share)
    parents = Points(merge @ points.position, merge.power(2) @ points.variance, cells.code)
    tiles = Tiles.of(parents.position, parents.code, _EARLIER, _FURTHER)
    slots = tiles.slots(cells)
    position = np.concatenate([points.position, parents.position])
    absent = _ABSENT * (correlation.table[0] + points.variance.max())
    variance = np.concatenate([points.variance, parents.variance, [absent]])
    shared = (share * points.variance[cells.members])[:, 1:]

    def covariance(chunk: slice) -> Floats:
        own, whole = slots[chunk], tiles.whole[chunk]
        matrix = correlation.within(
            (position[own] - tiles.centre[chunk, None]) * (own >= 0)[..., None]
        )
        common = (shared[whole] * (whole >= 0)[..., None]).reshape(len(own), -1)
        _add_noise(matrix, variance[own], common)
        return matrix

    return Level(merge, slots, 1, covariance, _CHUNK), parents


def _shares(points: Points, cells: Cells, correlation: Correlation) -> Array:
    """Each member's share in its parent.

    A parent is a cell's weighted mean where noise hides that it is not a point's value. Elsewhere
    it is the leading member.
    """
    position = points.position[cells.members]
    weight = (cells.members >= 0) / points.variance[cells.members]
    share = weight / weight.sum(axis=1, keepdims=True)
    centre = np.einsum("ci,cid->cd", share, position)
    mutual = correlation.between(position[:, :, None], position[:, None])
    departure = np.einsum("ci,cij,cj->c", share, mutual, share) + correlation.table[0]
    departure -= 2 * (share * correlation.between(position, centre[:, None])).sum(axis=1)
    averaged = departure * weight.sum(axis=1) < _AVERAGE_BELOW
    return np.where(averaged[:, None], share, [1, 0, 0, 0])


def _add_noise(covariance: Floats, variance: Array, shared: Array) -> None:
    """Each slot's own noise, and what a detail shares with a parent that averages it."""
    np.einsum("tss->ts", covariance)[:] += variance
    count = shared.shape[1]
    detail = variance.shape[1] - count + np.arange(count)
    parent = detail[0] - count // 3 + np.arange(count) // 3
    covariance[:, detail, parent] += shared
    covariance[:, parent, detail] += shared
