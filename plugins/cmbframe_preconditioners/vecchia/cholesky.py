"""The Cholesky factor of a tile."""

import ctypes
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating]


class InverseRoot:
    """The last rows of ``L^-1``, for matrices ``L L^T`` of one size. It serves one thread.

    LAPACK is called directly, because SciPy's wrappers hold the interpreter's lock.
    """

    def __init__(self, size: int, count: int, dtype: type[np.floating]) -> None:
        self._root, self._last = np.empty((size, size), dtype), np.empty((count, size), dtype)
        self._unit = np.eye(count, size, size - count, dtype)
        self._integers, self._one = np.array([size, count, 0], np.intc), np.ones(1, dtype)
        n, m, status = (self._integers[k:].ctypes.data for k in range(3))
        root, last, one = (array.ctypes.data for array in (self._root, self._last, self._one))
        letter = "s" if dtype is np.float32 else "d"
        self._factorise = _routine("lapack", letter + "potrf", 5), (b"U", n, root, n, status)
        flags = b"L", b"U", b"N", b"N"
        self._solve = _routine("blas", letter + "trsm", 11), (*flags, n, m, one, root, n, last, n)

    def __call__(self, matrix: Floats) -> Floats:
        """Only the lower triangle is read. The next call overwrites the result."""
        boost = 100 * float(np.finfo(matrix.dtype).eps)
        self._root[:] = matrix
        self._factorise[0](*self._factorise[1])
        while self._integers[2] and boost < 1e3:  # the covariance's errors outweigh the noise
            boost *= 10
            self._root[:] = matrix + np.diag(boost * np.diag(matrix))
            self._factorise[0](*self._factorise[1])
        self._last[:] = self._unit
        self._solve[0](*self._solve[1])
        return self._last


@cache
def _routine(library: str, name: str, arguments: int) -> Any:
    from numba.extending import get_cython_function_address

    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)
