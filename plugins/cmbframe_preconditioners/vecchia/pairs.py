"""The covariances of the means on one level of the quadtree, for the pairs that are needed.

Telling B from an E that is hundreds of times stronger needs them to a part in a thousand. So those
of near pairs are summed exactly from the level below, and only far pairs count as smoothed points.
"""

import numpy as np

from cmbframe.interfaces import Array, Indices, compiled

from .cholesky import Floats
from .exact import ExactPairs
from .means import Means
from .spinors import Complex, SpinCorrelation
from .tiles import Tiles

# Shares of a variance that are added to it as noise, to outweigh the errors of the table for
# pixels, and those of the far pairs for means. Without them B could seem to have negative power.
_PIXEL_MARGIN, _MARGIN = 0.001, 0.015
_ROUNDING = 3e-3  # of those margins: all that long waves need, which hardly vary between points
_STEPS = 2000  # of the correlation's table, from one point to the next


class PairCovariance:
    """Signal plus noise between the means that a tile sees.

    Parameters
    ----------
    terms
        As for :class:`SpinCorrelation`.
    side
        About the angle between neighbouring means.
    exact
        The covariances that are known better than from the correlation's table.

    Attributes
    ----------
    of_parents
        The same for the next level, once every tile's matrix has been asked for.
    """

    def __init__(
        self, means: Means, tiles: Tiles, terms: list[Array], side: float, exact: ExactPairs
    ) -> None:
        self.means, self.tiles, self.slots = means, tiles, tiles.slots(means.cells)
        spread, extent = float(np.median(means.spread)), 2.2 * tiles.reach + 6 * side
        spectra = [_smoothed(p, spread) for p in terms]
        self._far = SpinCorrelation(spectra, extent, side / _STEPS)
        self._varying = _varying_share(spectra, side)
        self._members, self._share = means.cells.members, means.share.astype(np.float32)
        self._axes = np.ascontiguousarray(means.axes)
        self._exact, self.of_parents = exact, ExactPairs.of(tiles.cells, len(self._members))
        count, lenders = tiles.cells.shape[1], tiles.whole.shape[1]
        details = 4 * np.arange(count - lenders, count)[:, None] + [1, 2, 3]
        self._order = np.append(4 * np.arange(count), details)

    def add_noise(self, moments: Complex) -> None:
        """Give each pixel, paired with itself, its own noise: ``<|P|^2>`` and ``<P^2>``."""
        total = moments[0].real + (1 + _PIXEL_MARGIN * self._varying) * self._signal(self.means)
        rows = [total + moments[1].real, moments[1].imag, moments[1].imag, total - moments[1].real]
        self._exact.covariance[:] = np.transpose(rows).reshape(-1, 2, 2) / 2

    def rms(self) -> Array:
        """About that of Q or U in each mean, and then in each parent."""
        both = self.means, self.means.parents
        variances = [self._signal(one) / 2 + 1 / one.weight for one in both]
        return np.asarray(np.sqrt(np.concatenate(variances)))

    def whole(self) -> Array:
        """The matrix of all the means, if there is one tile that sees them all."""
        order = 4 * self.means.place[0] + self.means.place[1]
        lower = _arranged(self._of_members(self.tiles.cells[0]), order, order)
        return np.asarray(lower + np.tril(lower, -1).T, float)

    def of_tile(self, tile: int) -> Floats:
        """The lower triangle of a tile's matrix."""
        cells = self.tiles.cells[tile]
        found = self._of_members(cells)
        _average(found, cells, self._share, cells.size - self.tiles.whole.shape[1])
        matrix = _arranged(found, self._order, self.slots[tile])
        self.of_parents.keep(tile, cells, matrix, 1 + _MARGIN * self._varying)
        return matrix

    def _of_members(self, cells: Indices) -> Floats:
        points = _members_of(cells, self._members)
        found = self._far.among(points, self._axes, self.means.envelope)
        self._exact.put(points, found)
        return found

    def _signal(self, means: Means) -> Array:
        return np.asarray(self._far.variances[0] + means.envelope**2 @ self._far.variances[1:])


@compiled
def _members_of(cells: Indices, members: Indices) -> Indices:
    points = np.full(4 * cells.size, -1)
    for i in range(points.size):
        if cells[i // 4] >= 0:
            points[i] = members[cells[i // 4], i % 4]
    return points


@compiled
def _average(found: Floats, cells: Indices, share: Floats, alone: int) -> None:
    """Let each parent take the place of its cell's leading member.

    The first cells are seen by their parent ``alone``, so their other rows are left undone.
    """
    for position in range(cells.size):
        i, own = 4 * position, share[cells[position]]
        w, x, y, z = own[0], own[1], own[2], own[3]
        for a in range(2):
            for b in range(2):
                first, second = found[i, a, b], found[i + 1, a, b]
                third, fourth = found[i + 2, a, b], found[i + 3, a, b]
                for j in range(i + 4):
                    first[j] = w * first[j] + x * second[j] + y * third[j] + z * fourth[j]
        for k in range(i, i + (1 if position < alone else 4)):
            for earlier in range(position + 1):
                j, cell = 4 * earlier, cells[earlier]
                w, x, y, z = share[cell, 0], share[cell, 1], share[cell, 2], share[cell, 3]
                for a in range(2):
                    for b in range(2):
                        total = w * found[k, a, b, j] + x * found[k, a, b, j + 1]
                        total += y * found[k, a, b, j + 2] + z * found[k, a, b, j + 3]
                        found[k, a, b, j] = total


@compiled
def _arranged(found: Floats, order: Indices, slots: Indices) -> Floats:
    """The lower triangle for these members, with Q and U in turn. Empty slots get unit rows."""
    matrix = np.zeros((2 * order.size, 2 * order.size), np.float32)
    for row in range(order.size):
        i, q, u = np.uint32(order[row]), matrix[2 * row], matrix[2 * row + 1]
        if slots[row] < 0:
            q[2 * row] = u[2 * row + 1] = 1
            continue
        for column in range(row + 1):
            j, k = np.uint32(order[column]), np.uint32(2 * column)
            if slots[column] < 0:
                continue
            if j <= i:
                q[k], q[k + 1] = found[i, 0, 0, j], found[i, 0, 1, j]
                u[k], u[k + 1] = found[i, 1, 0, j], found[i, 1, 1, j]
            else:
                q[k], q[k + 1] = found[j, 0, 0, i], found[j, 1, 0, i]
                u[k], u[k + 1] = found[j, 0, 1, i], found[j, 1, 1, i]
        q[2 * row + 1] = 0
    return matrix


def _varying_share(spectra: list[Array], side: float) -> float:
    """The share of the variance that is in waves short enough to need a margin."""
    total = varying = 1e-300
    for power in spectra:
        ell = np.arange(power.shape[1])
        variance = power.sum(axis=0) * (2 * ell + 1)
        total += variance.sum()
        varying += variance @ np.clip((side * ell) ** 2, _ROUNDING, 1)
    return float(varying / total)


def _smoothed(power: Array, spread: float) -> Array:
    """The spectra of means over pixels with this spread, without the l that they lose."""
    ell = np.arange(power.shape[1])
    window = np.exp(-spread * np.maximum(ell * (ell + 1) - 4, 0))
    return (power * window)[:, window > 1e-9]
