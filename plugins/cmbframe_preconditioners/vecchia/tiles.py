"""A multiscale sparse inverse Cholesky factor of ``S = signal + noise``.

On each level, a 2 x 2 *cell* of points hands one *parent* to the next level, and keeps three of its
points as *details*. The details of a *tile* of 2 x 2 cells are whitened given the nearest parents
and the nearest details of earlier tiles. That is Vecchia's approximation to their density, and the
factor of least Kullback-Leibler divergence for its sparsity.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from cmbframe.interfaces import Array, Indices, Operator, threads_for

from .cholesky import Floats, InverseRoot
from .rows import Rows

DETAILS = 12  # of a tile

_TURN = np.array([0, 2, 3, 1])  # tiles take turns like a chessboard's squares, white ones first
_CHUNK = 256  # tiles that a thread factorises at a time


class Cells(NamedTuple):
    """The occupied 2 x 2 squares of some points that are sorted by their number in the quadtree."""

    members: Indices
    """Shape ``(cell, 4)``, with -1 for none."""
    code: Indices
    """Each cell's number on the next level."""

    @classmethod
    def of(cls, code: Indices) -> Self:
        numbers, cell = np.unique(code >> 2, return_inverse=True)
        members = np.full((numbers.size, 4), -1)
        members[cell, code & 3] = np.arange(code.size)
        return cls(members, numbers)

    def led_by(self, weight: Array) -> Self:
        """With each cell's weightiest member first. The other three are its details."""
        leader = np.argmax(weight * (self.members >= 0), axis=1)
        order = (leader[:, None] + np.arange(4)) % 4
        return self._replace(members=np.take_along_axis(self.members, order, axis=1))

    def merge(self, share: Array) -> sparse.csr_array:
        """The matrix that makes the parents from these shares of the members."""
        cell, slot = np.nonzero(share)
        shape = (self.code.size, int(self.members.max()) + 1)
        return sparse.csr_array((share[cell, slot], (cell, self.members[cell, slot])), shape=shape)


class Tiles(NamedTuple):
    """What each tile's details are whitened against."""

    cells: Indices
    """Shape ``(tile, cell)``, with -1 for none: the cells whose parents it sees, its own last."""
    whole: Indices
    """The last of those again, where it sees their details too."""
    centre: Array
    reach: float
    """No cell is further than this from its tile's centre."""

    @classmethod
    def of(cls, position: Array, code: Indices, earlier: int, further: int) -> Self:
        """Given the cells, and how many lend a tile all their points, and only their parent."""
        own, tile_code = Cells.of(code)
        present = own >= 0
        centre = (position[own] * present[..., None]).sum(axis=1) / present.sum(axis=1)[:, None]
        tree = cKDTree(position, balanced_tree=False)
        distance, near = tree.query(centre, 4 + earlier + further, workers=threads_for(own.size))
        near[near == code.size] = -1
        theirs, ours = _turn(code >> 2)[near], _turn(tile_code)[:, None]
        lends = (theirs < ours) & (near >= 0)
        lends &= np.cumsum(lends, axis=1) <= earlier
        # Places that no earlier cell takes go to the nearest others, which lend only their parent.
        rank = np.where(lends, 0, np.where(theirs == ours, 2, 1))
        order = np.argsort(rank, axis=1, kind="stable")[:, :-4]
        near, rank = np.take_along_axis(near, order, 1), np.take_along_axis(rank, order, 1)
        near[rank == 2] = -1
        cells = np.hstack([near[:, earlier:], near[:, :earlier], own])
        whole = np.hstack([np.where(rank == 0, near, -1)[:, :earlier], own])
        return cls(cells, whole, centre, float(distance[np.isfinite(distance)].max()))

    @classmethod
    def single(cls, position: Array) -> Self:
        """One tile that sees all of these cells."""
        cells, centre = np.arange(len(position))[None], position.mean(axis=0, keepdims=True)
        return cls(
            cells, cells, centre, 1.5 * float(np.linalg.norm(position - centre, axis=1).max())
        )

    def slots(self, cells: Cells) -> Indices:
        """Each tile's parents and then details, numbered as points and then parents; or -1."""
        parents = np.where(self.cells >= 0, self.cells + cells.members.max() + 1, -1)
        details = np.where(self.whole[..., None] >= 0, cells.members[self.whole, 1:], -1)
        return np.hstack([parents, details.reshape(len(parents), -1)])


def _turn(tile_code: Indices) -> Indices:
    return np.asarray(tile_code + (_TURN[tile_code & 3] << 48))


class Level:
    """Whitens the details of some points, and passes on their parents.

    Values have the shape ``(point, component)``.

    Parameters
    ----------
    rms
        About that of each point, and then of each parent.
    covariance
        Gives the lower triangle of a tile's matrix, with a row for each slot and component.
    dtype
        That of those matrices.
    """

    def __init__(
        self,
        merge: sparse.csr_array,
        slots: Indices,
        components: int,
        rms: Array,
        covariance: Callable[[int], Floats],
        dtype: type[np.floating],
    ) -> None:
        self._merge, self._spread = merge, merge.T
        rms = np.append(rms, 1).repeat(components).astype(np.float32)  # empty slots read the end
        self._scale, count = 1 / rms, DETAILS * components

        def factorise(start: int) -> Rows:
            columns = components * slots[start : start + _CHUNK, :, None] + np.arange(components)
            columns = columns.reshape(len(columns), -1) % rms.size
            rows = np.empty((len(columns), count, columns.shape[1]), np.float32)
            inverse_root = InverseRoot(columns.shape[1], count, dtype)
            for k in range(len(rows)):
                rows[k] = inverse_root(covariance(start + k))
            rows *= rms[columns][:, None]
            return Rows.of(rows, columns.astype(np.uint32), components)

        with ThreadPoolExecutor(threads_for(rms.size)) as pool:
            self._rows = list(pool.map(factorise, range(0, len(slots), _CHUNK)))

    def descend(self, values: Array) -> tuple[Array, Floats]:
        """The parents' values, and this level's term of ``M r`` on points and parents."""
        parents = self._merge @ values
        known = np.concatenate([values, parents, 0 * values[:1]], dtype=np.float32).ravel()
        known *= self._scale
        total = np.zeros_like(known)
        for rows in self._rows:
            rows.add_square(known, total)
        total *= self._scale
        return parents, total.reshape(-1, values.shape[1])[:-1]

    def ascend(self, term: Floats, from_parents: Array) -> Array:
        """Add the coarser levels' terms, and bring the sum back to the points."""
        size = self._merge.shape[1]
        values: Array = self._spread @ (term[size:] + from_parents)
        values += term[:size]
        return values


class WhiteLevel:
    """A level whose details hold nothing but white noise, so that it needs no factor.

    Parameters
    ----------
    weight
        The points' inverse variances, with which ``merge`` averages them.
    """

    def __init__(self, merge: sparse.csr_array, weight: Array) -> None:
        self._merge, self._spread, self._weight = merge, merge.T.tocsr(), weight[:, None]
        self._parent_weight = 1 / (merge.power(2) @ (1 / self._weight))

    def descend(self, values: Array) -> tuple[Array, Floats]:
        """As :meth:`Level.descend`. The term is ``N^-1`` on the points, less the parents'."""
        parents = self._merge @ values
        return parents, np.concatenate([self._weight * values, -self._parent_weight * parents])

    def ascend(self, term: Floats, from_parents: Array) -> Array:
        """As :meth:`Level.ascend`."""
        size = self._merge.shape[1]
        values: Array = self._spread @ (term[size:] + from_parents)
        values += term[:size]
        return values


class SparseInverse(Operator):
    """The sum of all levels' terms, on values that are laid out as ``(point, component)``.

    Parameters
    ----------
    shape
        The numbers of points and of components.
    covariance, noise
        Of the coarsest points, which are few enough to be inverted whole: their covariance, and
        the variances that it is known to exceed.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        levels: Sequence[Level | WhiteLevel],
        covariance: Array,
        noise: Array,
    ) -> None:
        self.shape, self._components, self._levels = (shape[0] * shape[1],) * 2, shape[1], levels
        scale = np.outer(noise, noise) ** -0.5
        values, vectors = np.linalg.eigh(covariance * scale)
        self._top = vectors / (1 + abs(values - 1)) @ vectors.T * scale

    def apply(self, x: Array) -> Array:
        values, terms = x.reshape(-1, self._components), []
        for level in self._levels:
            values, term = level.descend(values)
            terms.append(term)
        values = (self._top @ values.ravel()).reshape(values.shape)
        for level in reversed(self._levels):
            values = level.ascend(terms.pop(), values)
        return values.ravel()

    def apply_adjoint(self, y: Array) -> Array:
        return self.apply(y)
