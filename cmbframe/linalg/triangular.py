"""A large triangular factor that is applied many times."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

Numbers = NDArray[Any]
"""Real or complex."""

_PANEL = 2**20  # bytes in a panel, which then stays in the processor's cache


def adjoint(values: Numbers) -> Numbers:
    """The conjugate transpose; for real numbers, with no copy."""
    return values.conj().T


class InverseFactor:
    """``L^-1`` for a lower triangular ``L``, which is overwritten.

    It is kept in panels of rows, which take half the memory of the square. Unlike SciPy's
    triangular solves, products with them let other threads run.
    """

    def __init__(self, lower: Numbers) -> None:
        self._dtype, invert = lower.dtype, linalg.get_lapack_funcs("trtri", [lower])
        inverse = invert(lower, True, overwrite_c=True)[0] if lower.size else lower
        self._panels, start = list[tuple[slice, Numbers]](), 0
        while start < len(lower):
            stop = min(start + max(_PANEL // lower.itemsize // max(start, 512), 16), len(lower))
            panel = np.ascontiguousarray(np.tril(inverse[start:stop, :stop], start))
            self._panels.append((slice(start, stop), panel))
            start = stop

    def times(self, values: Numbers) -> Numbers:
        """``L^-1`` times a vector or columns."""
        found = np.empty(values.shape, self._dtype)
        for rows, panel in self._panels:
            found[rows] = np.dot(panel, values[: rows.stop])
        return found

    def adjoint_times(self, values: Numbers) -> Numbers:
        """``L^-H`` times a vector or columns."""
        found = np.zeros(values.shape, self._dtype)
        for rows, panel in self._panels:
            found[: rows.stop] += np.dot(panel.T, values[rows].conj())
        return found.conj()

    def solve(self, values: Numbers) -> Numbers:
        """``(L L^H)^-1`` times a vector or columns, reading each panel from memory once."""
        found = np.zeros(values.shape, self._dtype)
        for rows, panel in self._panels:
            found[: rows.stop] += np.dot(panel.T, np.dot(panel, values[: rows.stop]).conj())
        return found.conj()
