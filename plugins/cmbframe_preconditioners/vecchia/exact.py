"""The covariances of Q and U between parents that some tile sees together, kept for the next level.

Several tiles may see a pair, and each rounds it differently. The first of them keeps it, so that
the result does not depend on the order in which threads finish.
"""

from typing import NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cmbframe.interfaces import Indices, compiled

from .cholesky import Floats

_Numbers: TypeAlias = NDArray[np.int32]


class ExactPairs(NamedTuple):
    """For each point, its pairs with itself and with earlier points.

    Attributes
    ----------
    starts
        Where each point's pairs begin, and where the last one's end.
    other, keeper
        For each pair, the earlier point, and the tile that keeps it.
    covariance
        Shape ``(pair, 2, 2)``.
    """

    starts: Indices
    other: _Numbers
    keeper: _Numbers
    covariance: Floats

    @classmethod
    def of(cls, seen: Indices, count: int) -> Self:
        """Room for the pairs within each row of ``seen``, where -1 stands for no point."""
        tile, column = np.nonzero(seen >= 0)
        entries = np.ones(tile.size, bool), (seen[tile, column], tile)
        by_point = sparse.csr_array(entries, (count, len(seen)))
        first, tiles = by_point.indptr.astype(np.intp), by_point.indices.astype(np.intp)
        starts, other, keeper = _list(seen, first, tiles)
        return cls(starts, other, keeper, np.empty((other.size, 2, 2), np.float32))

    def keep(self, tile: int, points: Indices, matrix: Floats, inflation: float) -> None:
        """From a tile's lower triangle, which starts with these points. Variances are inflated."""
        _keep(*self, tile, points, matrix, inflation)

    def put(self, points: Indices, found: Floats) -> None:
        """Into covariances ``(point, 2, 2, point)``, wherever they are known."""
        _put(self.starts, self.other, self.covariance, points, found)


@compiled
def _list(seen: Indices, first: Indices, tiles: Indices) -> tuple[Indices, _Numbers, _Numbers]:
    """``tiles[first[p] : first[p + 1]]`` are those that see the point ``p``."""
    most = seen.size * (seen.shape[1] + 1) // 2
    other, keeper = np.empty(most, np.int32), np.empty(most, np.int32)
    starts, latest = np.zeros(first.size, np.intp), np.full(first.size, -1)
    count = 0
    for point in range(first.size - 1):
        for k in range(first[point], first[point + 1]):
            for column in range(seen.shape[1]):
                partner = seen[tiles[k], column]
                if 0 <= partner <= point and latest[partner] != point:
                    latest[partner], other[count], keeper[count] = point, partner, tiles[k]
                    count += 1
        starts[point + 1] = count
    return starts, other[:count], keeper[:count]


@compiled
def _keep(
    starts: Indices,
    other: _Numbers,
    keeper: _Numbers,
    covariance: Floats,
    tile: int,
    points: Indices,
    matrix: Floats,
    inflation: float,
) -> None:
    for i in range(points.size):
        if points[i] < 0:
            continue
        for pair in range(starts[points[i]], starts[points[i] + 1]):
            if keeper[pair] != tile:
                continue
            j = 0
            while points[j] != other[pair]:
                j += 1
            for a in range(2):
                for b in range(2):
                    value = matrix[max(2 * i + a, 2 * j + b), min(2 * i + a, 2 * j + b)]
                    covariance[pair, a, b] = value * inflation if i == j else value


@compiled
def _put(
    starts: Indices, other: _Numbers, covariance: Floats, points: Indices, found: Floats
) -> None:
    place = np.empty(starts.size, np.uint32)  # it need not be cleared, as each entry is checked
    for i in range(points.size):
        place[points[i]] = i
    for i in range(points.size):
        if points[i] < 0:
            continue
        for pair in range(starts[points[i]], starts[points[i] + 1]):
            j = place[other[pair]]
            if j < points.size and points[j] == other[pair]:
                for a in range(2):
                    for b in range(2):
                        found[i, a, b, j] = found[j, b, a, i] = covariance[pair, a, b]
