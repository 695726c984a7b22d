"""The covariance matrices of tiles of Q and U, put together from those of pairs of cells.

A cell has four members, and so eight numbers. Copying those as one item, in place of two numbers at
a time, is what makes this quick. So a tile's matrix keeps each cell's members together where it
can. It lists

1. the parents that it sees alone, and then its own;
2. the earlier cells that lend it all their members;
3. its own details, which must come last.
"""

import numpy as np

from cmbframe.interfaces import Indices

from .spinors import Complex
from .tiles import DETAILS, Floats, Tiles


class Blocks:
    """Holds the moments ``(2, 4, 4, pair)`` of the pairs of cells with ``first >= second``."""

    def __init__(self, moments: Complex, first: Indices, second: Indices) -> None:
        # From <conj(P) P'> and <P P'> to <Q P'> and <U P'>, whose parts are the covariances.
        table = np.empty((2, first.size, 4, 2, 4), np.complex64)
        table[0, :, :, 0] = np.moveaxis((moments[0] + moments[1]) * 0.5, -1, 0)
        table[0, :, :, 1] = np.moveaxis((moments[0] - moments[1]) * 0.5j, -1, 0)
        forwards, backwards = table.view(np.float32).reshape(2, first.size, 64)
        np.take(forwards, np.arange(64).reshape(8, 8).T.ravel(), 1, backwards, "clip")
        self._members, self._cells = table.reshape(-1), table.reshape(-1, 4)
        self._row = np.zeros((first.max() + 1,) * 2, np.intp)
        self._row[second, first] = 8 * (first.size + np.arange(first.size))
        self._row[first, second] = 8 * np.arange(first.size)

    def among(self, cell: Indices, member: Indices) -> Floats:
        """The covariance of Q and U in turn, for these members of these cells."""
        rows = self._row[cell[:, None], cell].repeat(2, axis=0) + _numbers(member)[:, None]
        return self._members.take(4 * rows + member).view(np.float32)

    def of_tiles(self, cells: Indices, lenders: int) -> Floats:
        """The upper triangles, given ``Tiles.cells`` and how many of them are earlier cells."""
        count, column = cells.shape[1], np.arange(cells.shape[1])
        alone, lent, own = np.split(column, [count - lenders - 4, count - 4])
        parents = np.append(alone, own)
        of_slot = np.concatenate([parents, lent.repeat(4), own.repeat(3)])
        member = np.concatenate([0 * parents, np.tile(range(4), lenders), np.tile([1, 2, 3], 4)])
        pairs = self._row[cells[..., None], cells[:, None]]

        head, size = 2 * parents.size, 2 * member.size
        matrices = np.zeros((len(cells), size, size), np.float32)
        rows = pairs[..., parents].take(parents.repeat(2), 1) + _numbers(0 * parents)[:, None]
        matrices[:, :head, :head] = self._members.take(4 * rows).view(np.float32)
        rows = pairs[..., alone.size :].take(of_slot.repeat(2), 1) + _numbers(member)[:, None]
        whole, out = self._cells.take(rows, 0), matrices.view(np.complex64)
        out[..., parents.size : -DETAILS] = whole[:, :, :lenders].reshape(len(cells), size, -1)
        details = whole.reshape(len(cells), size, -1)[..., -16:]
        out[..., -DETAILS:] = details.take(np.flatnonzero(np.arange(16) % 4), 2)
        return matrices


def slot_order(tiles: Tiles) -> Indices:
    """Where each slot of :meth:`Blocks.of_tiles` is among those of :meth:`Tiles.slots`."""
    count, whole = tiles.cells.shape[1], tiles.whole.shape[1]
    details = count + np.arange(3 * whole).reshape(whole, 3)
    lent = np.column_stack([np.arange(count - whole, count), details])[:-4]
    parts = np.arange(count - whole), np.arange(count - 4, count), lent, details[-4:]
    return np.concatenate([part.ravel() for part in parts])


def swapped(moments: Complex) -> Complex:
    """The moments of each pair taken in the other order."""
    return np.stack([moments[0].conj(), moments[1]])


def _numbers(member: Indices) -> Indices:
    """The places of these members' Q and U among a cell's eight numbers."""
    return np.asarray((2 * member[:, None] + [0, 1]).ravel())
