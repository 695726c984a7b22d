"""Plane waves read on a periodic grid, by FFTs. Off it, :mod:`.off_grid` reads them."""

import ducc0
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cmbframe.interfaces import Array, Indices, Operator, Sparse, block_diagonal, threads_for


def lattice_synthesis(
    index: Indices,
    grid: tuple[int, int],
    maps: int = 1,
    rows: int | None = None,
    shift: Array | None = None,
) -> Operator:
    """``sum_k a_k (cos k.x + sin k.x)``, from coefficients ``(map, wave)`` to ``(map, y, x)``.

    Parameters
    ----------
    index
        Shape ``(2, wave)``: whole cycles in a period, along y and x. No wave is listed twice.
    grid, rows
        The points in a period along y and x; and how many rows are wanted, if not all.
    shift
        The first point, as a fraction of each period. Default: the origin.

    Examples
    --------
    >>> (lattice_synthesis(np.array([[0], [1]]), (1, 4)) @ np.ones(1)).round(9)
    array([ 1.,  1., -1., -1.])
    """
    rows, shift = grid[0] if rows is None else rows, np.zeros(2) if shift is None else shift
    if (grid > 2 * index.T).all() and (grid >= -2 * index.T).all() and not shift.any():
        return _Hartley(index, grid, maps, rows)
    index, fold = _folding(index, grid, shift)
    return _Hartley(index, grid, maps, rows) @ block_diagonal([fold] * maps)


def _folding(index: Indices, grid: tuple[int, int], shift: Array) -> tuple[Indices, Operator]:
    """Indices of waves of the grid, and the given waves in terms of those.

    ``cas k (x + s) = cos(k s) cas(k x) + sin(k s) cas(-k x)``. Waves too short for the grid alias
    onto longer ones, as they do when a map is sampled.
    """
    phase = 2 * np.pi * shift @ index
    terms = [(1, np.cos(phase))] + ([(-1, np.sin(phase))] if abs(phase).max() > 1e-12 else [])
    slots = np.concatenate(
        [np.ravel_multi_index(tuple(sign * index), grid, "wrap") for sign, _ in terms]
    )
    used = np.bincount(slots) > 0
    places = (np.cumsum(used) - 1)[slots], np.tile(np.arange(phase.size), len(terms))
    matrix = sparse.csr_array((np.concatenate([value for _, value in terms]), places))
    return np.array(np.divmod(np.flatnonzero(used), grid[1])), Sparse(matrix)


class _Hartley(Operator):
    """The unscaled Hartley transform from chosen wave vectors to the first rows of each map.

    With ``F`` a real FFT, ``(1 + i) F(k)`` has the coefficient of ``k`` as its real part and that
    of ``-k`` as its imaginary part. So each mode is one real number of the half spectrum. Columns
    beyond the band limit are never transformed.
    """

    def __init__(self, index: Indices, grid: tuple[int, int], maps: int, rows: int) -> None:
        ny, nx = grid
        self._grid, self._half = (maps, rows, nx), (maps, ny, nx // 2 + 1)
        ky, kx = index[0] % ny, index[1] % nx
        mirrored = 2 * kx > nx
        ky, kx = np.where(mirrored, -ky % ny, ky), np.where(mirrored, nx - kx, kx)
        self._columns = 1 + int(kx.max(initial=0))
        self._slots = 2 * (ky * self._half[2] + kx) + mirrored
        self._unpaired = [0] if nx % 2 else [0, nx // 2]  # columns that are their own mirror image
        self.shape = (maps * rows * nx, maps * ky.size)

    def apply(self, x: Array) -> Array:
        half, (_, rows, nx) = np.zeros(self._half, complex), self._grid
        for numbers, values in zip(_as_reals(half), x.reshape(len(half), -1), strict=True):
            numbers[self._slots] = values
        half *= 0.5 - 0.5j
        half[..., self._unpaired] *= 2  # the inverse FFT counts the others twice
        band, threads = half[..., : self._columns], threads_for(self.shape[0])
        ducc0.fft.c2c(band, (1,), forward=False, out=band, nthreads=threads)
        grid: Array = ducc0.fft.c2r(half[:, :rows], (2,), nx, forward=False, nthreads=threads)
        return grid.ravel()

    def apply_adjoint(self, y: Array) -> Array:
        half, rows = np.empty(self._half, complex), self._grid[1]
        band, threads = half[..., : self._columns], threads_for(self.shape[0])
        grid = y.reshape(self._grid).astype(float, copy=False)
        ducc0.fft.r2c(grid, (2,), out=half[:, :rows], nthreads=threads)
        half[:, rows:] = 0
        ducc0.fft.c2c(band, (1,), out=band, nthreads=threads)
        half *= 1 + 1j
        return np.asarray(_as_reals(half).take(self._slots, axis=1).ravel())


def _as_reals(spectra: NDArray[np.complex128]) -> Array:
    """A view of shape ``(stokes, number)``."""
    return spectra.view(np.float64).reshape(len(spectra), -1)
