"""The covariances of the means on one level of the quadtree, for the pairs that are needed.

Telling B from an E that is hundreds of times stronger needs them to a part in a thousand. So those
of near pairs are summed exactly from the level below, and only far pairs count as smoothed points.

*Moments* are ``<conj(P) P'>`` and ``<P P'>``, along the first axis.
"""

from collections.abc import Iterator
from functools import cached_property
from threading import Lock

import numpy as np
from scipy import sparse

from cmbframe.interfaces import Array, Indices

from .blocks import Blocks, slot_order, swapped
from .means import Means
from .spinors import Complex, SpinCorrelation, relative
from .tiles import Floats, Tiles

# Shares of a variance that are added to it as noise, to outweigh the errors of the table for
# pixels, and those of the far pairs for means. Without them B could seem to have negative power.
_PIXEL_MARGIN, _MARGIN = 0.001, 0.015
_ROUNDING = 3e-3  # of those margins: all that long waves need, which hardly vary between points
_STEPS = 2000  # of the correlation's table, from one point to the next
_BATCH, _TILES = 4096, 16  # pairs of cells, and tiles, that fit in the processor's cache


class PairCovariance:
    """Signal plus noise between the members of two cells that some tile sees together.

    Parameters
    ----------
    power, noise
        The spectra ``(2, l)`` of E and B, in the sky and in the noise where its envelope is 1.
    side
        About the angle between neighbouring means.
    together
        Rows of means, with -1 for none. Exact moments will be recorded within each row.
    """

    def __init__(
        self, means: Means, tiles: Tiles, power: Array, noise: Array, side: float, together: Indices
    ) -> None:
        self.means, self.tiles, self._size = means, tiles, means.cells.code.size
        spread, extent = float(np.median(means.spread)), 2.2 * tiles.reach + 6 * side
        spectra = [_smoothed(p, spread) for p in ([power, noise] if noise.any() else [power])]
        self._far = SpinCorrelation(spectra[0], extent, side / _STEPS, *spectra[1:])
        self._varying = _varying_share(spectra, side)
        cells = np.where(together >= 0, means.place[0][together], -1)
        self._keys = _pairs_within(cells, self._size)
        self._exact = np.full((self._keys.size, 2, 4, 4), np.nan, np.complex64)
        self._lock = Lock()

    def add_noise(self, moments: Complex) -> None:
        """Give each pixel its own noise."""
        every, margin = np.arange(moments.shape[1]), np.array([[1.0], [0]])
        margin[0] += _PIXEL_MARGIN * self._varying
        signal = self._far.variance + self._far.noise_variance * self.means.envelope**2
        self.record(every, every, moments + margin * signal)

    def record(self, first: Indices, second: Indices, moments: Complex) -> None:
        """Keep the exact moments of these pairs of means, where ``first >= second``."""
        cell, slot = self.means.place
        wanted, at = self._find(cell[first], cell[second])
        first, second, moments = first[wanted], second[wanted], moments[:, wanted]
        same = cell[first] == cell[second]
        self._store(at, slot[first], slot[second], moments)
        self._store(at[same], slot[second[same]], slot[first[same]], swapped(moments[:, same]))

    def whole(self) -> Array:
        """The matrix of all the means, if there is one tile that sees them all."""
        first, second = np.tril_indices(self._size)
        moments = self._moments(np.arange(self._size), first, second)
        return Blocks(moments, first, second).among(*self.means.place).astype(float)

    def of_tiles(self, chunk: slice, coarser: "PairCovariance") -> Iterator[Floats]:
        """The upper triangle of each tile's matrix. Its parents' moments are recorded too."""
        seen = self.tiles.cells[chunk]
        cells, local = np.unique(np.where(seen >= 0, seen, seen.max()), return_inverse=True)
        keys = _pairs_within(np.where(seen >= 0, local, -1), cells.size)
        first, second = np.divmod(keys, cells.size)
        moments = self._moments(cells, first, second)
        share = self.means.share[cells].T.astype(np.float32)
        # A parent takes the place of its cell's leading member.
        moments[:, 0] = (moments * share.take(first, 1)[:, None]).sum(axis=1)
        moments[:, :, 0] = (moments * share.take(second, 1)).sum(axis=2)
        parents = moments[:, 0, 0] * np.where(first == second, 1 + _MARGIN * self._varying, 1)
        coarser.record(cells[first], cells[second], parents)

        blocks, lenders = Blocks(moments, first, second), self.tiles.whole.shape[1] - 4
        absent = self.slots[chunk].repeat(2, axis=1) < 0
        for start in range(0, len(seen), _TILES):
            matrices = blocks.of_tiles(local[start : start + _TILES], lenders)
            tile, slot = np.nonzero(absent[start : start + _TILES])
            matrices[tile, slot], matrices[tile, :, slot], matrices[tile, slot, slot] = 0, 0, 1
            yield from matrices

    @cached_property
    def slots(self) -> Indices:
        """Those of the tiles, in the order of their matrices."""
        return self.tiles.slots(self.means.cells)[:, slot_order(self.tiles)]

    def _store(self, at: Indices, row: Indices, column: Indices, moments: Complex) -> None:
        """Threads round a common pair differently. The larger is kept, whichever came first."""
        values = moments.T.astype(self._exact.dtype)
        with self._lock:
            self._exact[at, :, row, column] = np.fmax(self._exact[at, :, row, column], values)

    def _moments(self, cells: Indices, first: Indices, second: Indices) -> Complex:
        """Between the members of ``cells[first]`` and ``cells[second]``: ``(2, 4, 4, pair)``."""
        axes = self.means.axes[:, self.means.cells.members[cells].T]
        # Seen from one of them, the angles are small, and single precision keeps them.
        axes = np.array(relative(axes[:, 0, cells.size // 2], axes), np.complex64)
        moments = np.empty((2, 4, 4, first.size), np.complex64)
        envelope = self.means.envelope[self.means.cells.members[cells].T].astype(np.float32)
        for start in range(0, first.size, _BATCH):
            batch = slice(start, start + _BATCH)
            ours, theirs = axes.take(first[batch], 2), axes.take(second[batch], 2)
            both = None
            if self._far.noise_variance:
                both = envelope.take(first[batch], 1)[:, None] * envelope.take(second[batch], 1)
            self._far.between(ours[:, :, None], theirs[:, None], moments[..., batch], both)
        known, at = self._find(cells[first], cells[second])
        exact = np.moveaxis(self._exact[at], 0, -1)
        moments[..., known] = np.where(np.isnan(exact.real), moments[..., known], exact)
        return moments

    def _find(self, first: Indices, second: Indices) -> tuple[Indices, Indices]:
        """Which of these pairs of cells have a place in ``_exact``, and their places."""
        keys = first * self._size + second
        at = np.searchsorted(self._keys, keys).clip(max=self._keys.size - 1)
        found = np.flatnonzero(self._keys[at] == keys)
        return found, at[found]


def _pairs_within(groups: Indices, size: int) -> Indices:
    """``first * size + second``, sorted, for the pairs with ``first >= second`` in any row."""
    row, column = np.nonzero(groups >= 0)
    entries = np.ones(row.size, bool), (row, groups[row, column])
    holds = sparse.csr_array(entries, (len(groups), size))
    pairs = sparse.tril(holds.T @ holds).tocsr().tocoo()  # by way of rows, which sorts them
    return np.asarray(pairs.row.astype(np.intp) * size + pairs.col)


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
