"""The rows of a sparse factor, stored so that they are quick to read.

Applying a factor takes as long as fetching it from memory. So its entries are rounded to 16 bits,
each in units of the rms of the value that it multiplies. A row nearly cancels the long waves, which
are by far the strongest. To keep that so, each entry's rounding error is carried to the next.
"""

from typing import NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cmbframe.interfaces import compiled

from .cholesky import Floats

_Entries: TypeAlias = NDArray[np.int16] | Floats

_LARGEST = 32_000  # of the rounded entries
_CONTRAST = 3000  # a value's rms over the error of its prediction, beyond which 16 bits are too few
_LANES = 16  # rows are padded to a multiple of this, for the processor's vectors


class Rows(NamedTuple):
    """Those of some tiles.

    Attributes
    ----------
    entries
        Shape ``(tile, row, column)``.
    weight
        The square of each row's unit.
    columns
        Shape ``(tile, column)``: which value each entry multiplies.
    """

    entries: _Entries
    weight: Floats
    columns: NDArray[np.uint32]

    @classmethod
    def of(cls, rows: Floats, columns: NDArray[np.uint32], components: int) -> Self:
        """From rows that act on values of unit rms. Q and U alternate, if there are both."""
        peak = np.maximum(rows.max(axis=2), -rows.min(axis=2))
        extra = (0, 0), (0, -rows.shape[2] % _LANES)
        padded = np.pad(columns, extra)
        if not peak.max() < _CONTRAST:
            return cls(np.pad(rows, [(0, 0), *extra]), np.ones_like(peak), padded)
        entries = np.zeros((*peak.shape, padded.shape[1]), np.int16)
        _round(rows, _LARGEST / peak, components, entries)
        return cls(entries, (peak / _LARGEST) ** 2, padded)

    def add_square(self, values: Floats, total: Floats) -> None:
        """``total += R^T R values``."""
        _add_square(self.entries, self.weight, self.columns, values, total)


@compiled
def _round(rows: Floats, factor: Floats, components: int, entries: NDArray[np.int16]) -> None:
    carried = np.zeros((components, rows.shape[1]), np.float32)
    for tile in range(rows.shape[0]):
        for column in range(rows.shape[2]):
            k = column % components
            for row in range(rows.shape[1]):
                wanted = rows[tile, row, column] * factor[tile, row]
                if column >= components:
                    wanted += carried[k, row]
                rounded = np.rint(wanted)
                entries[tile, row, column] = rounded
                carried[k, row] = wanted - rounded


@compiled
def _add_square(
    entries: _Entries, weight: Floats, columns: NDArray[np.uint32], values: Floats, total: Floats
) -> None:
    """Four rows go together, which spares most loads and stores."""
    width, real = entries.shape[2], np.float32
    x, y = np.empty(width, real), np.empty(width, real)
    for tile in range(entries.shape[0]):
        for j in range(width):
            x[j], y[j] = values[columns[tile, j]], 0
        for four in range(entries.shape[1] // 4):
            a, b, c, d = 4 * four, 4 * four + 1, 4 * four + 2, 4 * four + 3
            p = q = r = s = real(0)
            for j in range(width):
                p += real(entries[tile, a, j]) * x[j]
                q += real(entries[tile, b, j]) * x[j]
                r += real(entries[tile, c, j]) * x[j]
                s += real(entries[tile, d, j]) * x[j]
            p, q = p * weight[tile, a], q * weight[tile, b]
            r, s = r * weight[tile, c], s * weight[tile, d]
            for j in range(width):
                first = p * real(entries[tile, a, j]) + q * real(entries[tile, b, j])
                y[j] += first + r * real(entries[tile, c, j]) + s * real(entries[tile, d, j])
        for j in range(width):
            total[columns[tile, j]] += y[j]
