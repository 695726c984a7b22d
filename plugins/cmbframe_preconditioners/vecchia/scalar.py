"""The sparse inverse covariance of a scalar field, such as the temperature.

Its spectrum is steep, so a parent must be very nearly a value at one point. Every level then has
the same correlation function.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline

from cmbframe.interfaces import Array, Indices, Linear, Operator, compiled

from .cholesky import Floats
from .single import Map
from .tiles import Cells, Level, SparseInverse, Tiles, WhiteLevel

_DENSE = 400  # points at the coarsest level
_AVERAGE_BELOW = 0.03  # of the mean's noise: the signal's departure from a point's
_STEPS = 1000  # of the correlation's table, from one pixel to the next
_ROUNDING = {np.float32: 2e-5, np.float64: 1e-10}  # what a factorisation loses of a variance


class Correlation(NamedTuple):
    """The covariances of a map's three terms, read between even steps.

    Attributes
    ----------
    table
        Shape ``(step, term)``.
    dtype
        The precision in which tiles are factorised.
    """

    table: Array
    step: float
    dtype: type[np.floating]

    def between(self, a: Array, b: Array, envelopes: Array) -> Array:
        """Given the places, and the products ``(..., 2)`` of the envelopes there."""
        steps = np.sqrt(np.einsum("...d,...d", a - b, a - b)) / self.step
        below = np.minimum(steps.astype(np.intp), len(self.table) - 2)
        low, high = self.table.take(below, axis=0), self.table.take(below + 1, axis=0)
        values = low + (steps - below)[..., None] * (high - low)
        return np.asarray(values[..., 0] + np.sum(envelopes * values[..., 1:], axis=-1))

    def variance(self, envelope: Array) -> Array:
        return np.asarray(self.table[0, 0] + envelope**2 @ self.table[0, 1:])

    def floor(self, envelope: Array) -> Array:
        """The least noise variance that outweighs the table's errors."""
        bends = abs(np.diff(self.table[: 10 * _STEPS], 2, axis=0)).max(axis=0)
        errors = 2 * bends + _ROUNDING[self.dtype] * self.table[0]
        return np.asarray(errors[0] + envelope**2 @ errors[1:])


class Points(NamedTuple):
    """Noisy values of the signal, sorted by their number in the quadtree."""

    position: Array
    variance: Array
    envelope: Array
    code: Indices

    def merged(self, merge: sparse.csr_array, code: Indices) -> "Points":
        variance = merge.power(2) @ self.variance
        return Points(merge @ self.position, variance, merge @ self.envelope, code)


def scalar_inverse(single: Map) -> Operator:
    """About the inverse covariance of the pixels of positive depth."""
    geometry, (depth,) = single.geometry, single.depth
    pixels = np.flatnonzero(depth)
    code, position = geometry.quadtree(pixels), geometry.positions(pixels)
    assert code is not None
    assert position is not None
    order, area = np.argsort(code), np.mean(geometry.pixel_area)
    # A sharp band limit is not local, and is best blurred by white noise.
    variance = np.maximum(1 / depth[pixels[order]], 0.1 * single.signal[0, -1] / area)
    unit = float(np.median(variance))  # so that single precision neither overflows nor underflows
    envelope = single.envelopes(pixels[order], depth[pixels[order]])
    points = Points(position[order], variance / unit, envelope, code[order])
    inverse, back = _factorise(points, single.in_units(unit)), np.argsort(order)
    return Linear(inverse.shape, lambda x: inverse.apply(x[order] / unit)[back])


def _factorise(points: Points, single: Map) -> SparseInverse:
    size, levels = points.code.size, list[Level | WhiteLevel]()
    for _ in range(single.white_levels()):
        if points.code.size > _DENSE:
            cells = Cells.of(points.code)
            weight = (cells.members >= 0) / points.variance[cells.members]
            merge = cells.merge(weight / weight.sum(axis=1, keepdims=True))
            levels.append(WhiteLevel(merge, 1 / points.variance))
            points = points.merged(merge, cells.code)
    correlation, stencil = _tabulate(single, points), single.stencil()
    while True:
        floor = correlation.floor(points.envelope)
        points = points._replace(variance=np.maximum(points.variance, floor))
        if points.code.size <= _DENSE:
            break
        level, points = _level(points, correlation, stencil)
        levels.append(level)
    envelopes = points.envelope[:, None] * points.envelope
    top = correlation.between(points.position[:, None], points.position, envelopes)
    return SparseInverse((size, 1), levels, top + np.diag(points.variance), points.variance)


def _tabulate(single: Map, points: Points) -> Correlation:
    """In single precision if its errors stay below the white noise."""
    pixel, position = float(np.sqrt(np.mean(single.geometry.pixel_area))), points.position
    extent = 2 * np.linalg.norm(position - position.mean(axis=0), axis=1).max() + pixel
    steps = np.linspace(0, extent, int(min(_STEPS * extent / pixel, 1e6)) + 2)
    table = np.zeros((steps.size, 3))
    for column, (power,) in enumerate(single.terms()):
        if power.any():
            knots = np.linspace(0, extent, int(3 * power.size * extent) + 16)
            table[:, column] = CubicSpline(knots, single.geometry.correlation(power, knots))(steps)
    fast = Correlation(table, steps[1], np.float32)
    is_enough = np.all(fast.floor(points.envelope) < 2 * points.variance)
    return fast if is_enough else fast._replace(dtype=np.float64)


def _level(
    points: Points, correlation: Correlation, stencil: tuple[int, int]
) -> tuple[Level, Points]:
    """The level that whitens these points, and their parents."""
    cells = Cells.of(points.code)
    # Where the noise is even, the same corner leads each cell, which keeps the parents regular.
    cells = cells.led_by([1.3, 1, 1, 1] / points.variance[cells.members])
    share = _shares(points, cells, correlation)
    merge = cells.merge(share)
    parents = points.merged(merge, cells.code)
    tiles = Tiles.of(parents.position, parents.code, *stencil)
    slots = tiles.slots(cells)
    position = np.concatenate([points.position, parents.position]) / correlation.step
    position = np.pad(position, [(0, 0), (0, 3 - position.shape[1])])
    envelope = np.concatenate([points.envelope, parents.envelope])
    variance = np.concatenate([points.variance, parents.variance])
    shared = np.append(merge.sum(axis=0) * points.variance, np.zeros(cells.code.size))
    known = correlation.table, position, envelope, variance, shared

    def covariance(tile: int) -> Floats:
        matrix = np.zeros((slots.shape[1],) * 2, correlation.dtype)
        _fill(slots[tile], tiles.cells.shape[1], *known, matrix)
        return matrix

    rms = np.sqrt(correlation.variance(envelope) + variance)
    return Level(merge, slots, 1, rms, covariance, correlation.dtype), parents


def _shares(points: Points, cells: Cells, correlation: Correlation) -> Array:
    """Each member's share in its parent.

    A parent is a cell's weighted mean where noise hides that it is not a point's value. Elsewhere
    it is the leading member.
    """
    position = points.position[cells.members]
    weight = (cells.members >= 0) / points.variance[cells.members]
    share = weight / weight.sum(axis=1, keepdims=True)
    centre = np.einsum("ci,cid->cd", share, position)
    envelope = points.envelope[cells.members[:, :1]]
    mutual = correlation.between(position[:, :, None], position[:, None], envelope[:, None] ** 2)
    departure = np.einsum("ci,cij,cj->c", share, mutual, share) + correlation.variance(
        envelope[:, 0]
    )
    departure -= 2 * (share * correlation.between(position, centre[:, None], envelope**2)).sum(
        axis=1
    )
    averaged = departure * weight.sum(axis=1) < _AVERAGE_BELOW
    return np.where(averaged[:, None], share, [1, 0, 0, 0])


@compiled
def _fill(
    slots: Indices,
    parents: int,
    table: Array,
    position: Array,
    envelope: Array,
    variance: Array,
    shared: Array,
    matrix: Floats,
) -> None:
    """The lower triangle of a tile's covariance. Positions are in steps of the table.

    ``shared`` is the noise that a detail has in common with a parent that averages it.
    """
    size = slots.size
    place, steps = np.empty((5, size)), np.empty(size)
    for i in range(size):
        for axis in range(3):
            place[axis, i] = position[slots[i], axis]
        place[3, i], place[4, i] = envelope[slots[i], 0], envelope[slots[i], 1]
    x, y, z, first, second = place[0], place[1], place[2], place[3], place[4]
    last = len(table) - 1.5
    for i in range(size):
        if slots[i] < 0:
            matrix[i, i] = 1
            continue
        for j in range(i + 1):
            square = (x[j] - x[i]) ** 2 + (y[j] - y[i]) ** 2 + (z[j] - z[i]) ** 2
            steps[j] = min(np.sqrt(square), last)
        for j in range(i + 1):
            if slots[j] >= 0:
                k, a, b = np.uint32(steps[j]), first[i] * first[j], second[i] * second[j]
                low = table[k, 0] + a * table[k, 1] + b * table[k, 2]
                high = table[k + 1, 0] + a * table[k + 1, 1] + b * table[k + 1, 2]
                matrix[i, j] = low + (steps[j] - k) * (high - low)
        matrix[i, i] += variance[slots[i]]
        if i >= parents:
            matrix[i, parents - 1 - (size - 1 - i) // 3] += shared[slots[i]]
