"""A large triangular factor that is applied many times."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from cmbframe._utils.arrays import Array

_PANEL = 2**17  # numbers in a panel, which then stays in the processor's cache


class InverseFactor:
    """``L^-1`` for a lower triangular ``L``, which is overwritten.

    It is kept in panels of rows, which take half the memory of the square. Unlike SciPy's
    triangular solves, products with them let other threads run.
    """

    def __init__(self, lower: Array) -> None:
        self.size = len(lower)
        inverse = linalg.lapack.dtrtri(lower, True, overwrite_c=True)[0] if self.size else lower
        self._panels, start = list[tuple[slice, Array]](), 0
        while start < self.size:
            stop = min(start + max(_PANEL // max(start, 512), 16), self.size)
            panel = np.ascontiguousarray(np.tril(inverse[start:stop, :stop], start))
            self._panels.append((slice(start, stop), panel))
            start = stop

    def times(self, values: Array) -> Array:
        """``L^-1`` times a vector or columns."""
        found = np.empty(values.shape)
        for rows, panel in self._panels:
            found[rows] = np.dot(panel, values[: rows.stop])
        return found

    def transposed_times(self, values: Array) -> Array:
        """``L^-T`` times a vector or columns."""
        found = np.zeros(values.shape)
        for rows, panel in self._panels:
            found[: rows.stop] += np.dot(panel.T, values[rows])
        return found

    def solve(self, values: Array) -> Array:
        """``(L L^T)^-1`` times a vector or columns, reading each panel from memory once."""
        found = np.zeros(values.shape)
        for rows, panel in self._panels:
            found[: rows.stop] += np.dot(panel.T, np.dot(panel, values[: rows.stop]))
        return found
