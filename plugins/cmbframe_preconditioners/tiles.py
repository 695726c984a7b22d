"""One level of a multiscale sparse inverse Cholesky factor of ``S = signal + noise``.

Each 2 x 2 *cell* of points hands one *parent* to the next level, and keeps its three others as
*details*. The details of a *tile* of 2 x 2 cells are whitened given the nearest parents and the
nearest details of earlier tiles. That is Vecchia's approximation to their density, and the factor
of least Kullback-Leibler divergence for its sparsity.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.spatial import cKDTree

from cmbframe.interfaces import Array, Indices, threads_for

Single: TypeAlias = NDArray[np.float32]

_EARLIER, _FURTHER = 10, 18  # cells that lend a tile all their points, and only their parent
_DETAILS = 12
_AVERAGE_BELOW = 0.03  # of the mean's noise: the signal's departure from a point's
_CHUNK = 24  # tiles whose covariances fit in the processor's cache
_ABSENT = 1e12  # the variance of an empty slot, in units of any other


class Correlation(NamedTuple):
    """The signal's covariance, tabulated at the middles of even steps in distance."""

    table: Single
    step: float

    def at(self, distance: Array) -> Single:
        return self.table.take((distance / self.step).astype(np.intp), mode="clip")

    @property
    def floor(self) -> float:
        """The least noise variance that outweighs the table's rounding."""
        return float(8 * abs(np.diff(self.table)).max() + 2e-5 * self.table[0])


class Points(NamedTuple):
    """Noisy values of the signal, sorted by their number in the quadtree."""

    position: Array
    variance: Array
    code: Indices


class Level:
    """Whitens the details of some points, and passes on their parents."""

    def __init__(self, points: Points, correlation: Correlation) -> None:
        size = points.code.size
        self.parents, self._merge, details, shared = _coarsen(points, correlation)
        self._spread = self._merge.T
        cells, given, centres = _conditioning(self.parents)
        kept = np.where(given[..., None] >= 0, details[given], -1).reshape(len(cells), -1)
        # A tile's slots: parents, then the details of the last of those cells, its own at the end.
        slots = np.hstack([np.where(cells >= 0, cells + size, -1), kept])
        position = np.concatenate([points.position, self.parents.position, centres[:1]])
        absent = _ABSENT * (correlation.table[0] + points.variance.max())
        variance = np.concatenate([points.variance, self.parents.variance, [absent]])
        self._slots = slots % variance.size
        self._rows = np.empty((len(slots), _DETAILS, slots.shape[1]), np.float32)

        def factorise(start: int) -> None:
            chunk = slice(start, start + _CHUNK)
            own = slots[chunk]
            offsets = (position[own] - centres[chunk, None]) * (own >= 0)[..., None]
            covariance = _signal_covariance(offsets, correlation)
            common = shared[given[chunk]].repeat(3, axis=1) * (kept[chunk] >= 0)
            _add_noise(covariance, variance[own], common)
            self._rows[chunk] = [_last_rows_of_inverse_root(matrix) for matrix in covariance]

        with ThreadPoolExecutor(threads_for(size)) as pool:
            list(pool.map(factorise, range(0, len(slots), _CHUNK)))

    def descend(self, values: Array) -> tuple[Array, Array]:
        """The parents' values, and this level's term of ``M r`` on points and parents."""
        parents = self._merge @ values
        known = np.concatenate([values, parents, [0]], dtype=np.float32)
        white = self._rows @ known[self._slots][..., None]
        terms = white.swapaxes(1, 2) @ self._rows
        sums = np.bincount(self._slots.ravel(), terms.ravel(), known.size)
        return parents, np.asarray(sums[:-1], float)

    def ascend(self, term: Array, from_parents: Array) -> Array:
        """Add the coarser levels' terms, and bring the sum back to the points."""
        size = self._merge.shape[1]
        return np.asarray(term[:size] + self._spread @ (term[size:] + from_parents))


def _squares(code: Indices) -> tuple[Indices, Indices]:
    """The members ``(square, 4)`` of each occupied square, with -1 for none; and its number."""
    numbers, square = np.unique(code >> 2, return_inverse=True)
    members = np.full((numbers.size, 4), -1)
    members[square, code & 3] = np.arange(code.size)
    return members, numbers


def _coarsen(
    points: Points, correlation: Correlation
) -> tuple[Points, sparse.csr_array, Indices, Array]:
    """The parents, the matrix that makes them, each cell's details, and the noise they share.

    A parent is a cell's weighted mean where noise hides that it is not a point's value. Elsewhere
    it is one of the points.
    """
    members, code = _squares(points.code)
    position, present = points.position[members], members >= 0
    weight = present / points.variance[members]
    share = weight / weight.sum(axis=1, keepdims=True)
    centre = np.einsum("ci,cid->cd", share, position)

    def covariance(a: Array, b: Array) -> Array:
        return correlation.at(np.sqrt(np.einsum("...d,...d", a - b, a - b))).astype(float)

    mutual = covariance(position[:, :, None], position[:, None])
    departure = np.einsum("ci,cij,cj->c", share, mutual, share) + correlation.table[0]
    departure -= 2 * (share * covariance(position, centre[:, None])).sum(axis=1)
    averaged = departure * weight.sum(axis=1) < _AVERAGE_BELOW
    best = np.argmax(weight * [1.3, 1, 1, 1], axis=1)  # the same corner keeps the parents regular
    share[~averaged] = np.eye(4)[best[~averaged]]
    variance = (share**2 * points.variance[members]).sum(axis=1)
    parents = Points(np.einsum("ci,cid->cd", share, position), variance, code)
    cell, slot = np.nonzero(share)
    shape = (code.size, points.code.size)
    merge = sparse.csr_array((share[cell, slot], (cell, members[cell, slot])), shape=shape)
    details = np.take_along_axis(members, (best[:, None] + [1, 2, 3]) % 4, axis=1)
    return parents, merge, details, variance * averaged


def _conditioning(cells: Points) -> tuple[Indices, Indices, Array]:
    """For each tile: the cells whose parents it sees, those whose details too, and its centre."""
    own, _ = _squares(cells.code)
    present = own >= 0
    centres = (cells.position[own] * present[..., None]).sum(axis=1) / present.sum(axis=1)[:, None]
    tree = cKDTree(cells.position, balanced_tree=False)
    near = tree.query(centres, 4 + _EARLIER + _FURTHER, workers=threads_for(own.size))[1]
    near[near == cells.code.size] = -1
    tile = (cells.code >> 2)[near]
    here = (cells.code >> 2)[own.max(axis=1)][:, None]
    earlier = (tile < here) & (near >= 0)
    earlier &= np.cumsum(earlier, axis=1) <= _EARLIER
    # Fill the places for earlier cells with the nearest others, which lend only their parent.
    rank = np.where(earlier, 0, np.where(tile == here, 2, 1))
    order = np.argsort(rank, axis=1, kind="stable")[:, :-4]
    near, rank = np.take_along_axis(near, order, 1), np.take_along_axis(rank, order, 1)
    near[rank == 2] = -1
    lending = np.where(rank == 0, near, -1)[:, :_EARLIER]
    seen = np.hstack([near[:, _EARLIER:], near[:, :_EARLIER], own])
    return seen, np.hstack([lending, own]), centres


def _signal_covariance(offsets: Array, correlation: Correlation) -> Single:
    """Shape ``(tile, slot, slot)``. One product of ``(x, x^2, 1)`` gives the squared distances."""
    x = (offsets / correlation.step).astype(np.float32)
    square = np.einsum("tsd,tsd->ts", x, x)[..., None]
    one = np.ones_like(square)
    right = np.concatenate([-2 * x, one, square], axis=2).swapaxes(1, 2).copy()
    distance = np.concatenate([x, square, one], axis=2) @ right
    np.einsum("tss->ts", distance)[:] = 0
    np.sqrt(np.abs(distance, out=distance), out=distance)
    return np.asarray(correlation.table.take(distance.astype(np.intp), mode="clip"))


def _add_noise(covariance: Single, variance: Array, shared: Array) -> None:
    """Each slot's own noise, and what a detail shares with a parent that averages it."""
    np.einsum("tss->ts", covariance)[:] += variance
    count = shared.shape[1]
    detail = variance.shape[1] - count + np.arange(count)
    parent = detail[0] - count // 3 + np.arange(count) // 3
    covariance[:, detail, parent] += shared
    covariance[:, parent, detail] += shared


def _last_rows_of_inverse_root(matrix: Single) -> Single:
    """The last rows of ``L^-1``, where ``L L^T`` is the matrix."""
    root, failed = lapack.spotrf(matrix.T, lower=1, clean=0)
    boost = 1e-5
    while failed and boost < 1e3:  # rounding has outweighed the noise
        root, failed = lapack.spotrf(matrix + np.diag(boost * np.diag(matrix)), lower=1, clean=0)
        boost *= 10
    last = np.eye(len(matrix), _DETAILS, _DETAILS - len(matrix), np.float32, "F")
    rows: Single = blas.strsm(1, root, last, lower=1, trans_a=1, overwrite_b=1).T
    return rows
