"""Transforms between Fourier modes and a periodic grid."""

import ducc0
import numpy as np
from numpy.typing import NDArray

from cmbframe.interfaces import Array, Diagonal, Flags, Operator, threads_for


def hartley_synthesis(modes: Flags, pixels: Flags, pixel_area: float) -> Operator:
    """``s(x) = sum_k a_k (cos k.x + sin k.x) / sqrt(area of the grid)``.

    Parameters
    ----------
    modes
        Shape ``(y, x)``: the wave vectors that the sky has.
    pixels
        Shape ``(stokes, y * x)``: the pixels to return.
    """
    pixels = pixels.reshape(-1, *modes.shape)
    rows = 1 + int(np.flatnonzero(pixels.any(axis=(0, 2))).max(initial=0))
    hartley = _Hartley(modes, len(pixels), rows).at(pixels[:, :rows])
    # As a factor of its own, the scale merges with the beam and the spectrum.
    return hartley @ Diagonal(np.broadcast_to((modes.size * pixel_area) ** -0.5, hartley.shape[1]))


class _Hartley(Operator):
    """The unscaled Hartley transform from chosen wave vectors to the first rows of each map.

    With ``F`` a real FFT, ``(1 + i) F(k)`` has the coefficient of ``k`` as its real part and that
    of ``-k`` as its imaginary part. So each mode is one real number of the half spectrum. Columns
    beyond the band limit are never transformed.
    """

    def __init__(self, modes: Flags, maps: int, rows: int) -> None:
        ny, nx = modes.shape
        self._grid, self._half = (maps, rows, nx), (maps, ny, nx // 2 + 1)
        ky, kx = np.nonzero(modes)
        mirrored = 2 * kx > nx
        ky, kx = np.where(mirrored, -ky % ny, ky), np.where(mirrored, nx - kx, kx)
        self._columns = 1 + int(kx.max())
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


class SpinRotation(Operator):
    """``Q + iU = (E + iB) exp(2i alpha)`` for each mode. T passes through as I.

    Parameters
    ----------
    angle
        ``alpha``: each wave vector's direction, from south towards east as in HEALPix.
    """

    def __init__(self, angle: Array, n_fields: int) -> None:
        self._cos, self._sin = np.cos(2 * angle), np.sin(2 * angle)
        self.shape = (n_fields * angle.size, n_fields * angle.size)

    def apply(self, x: Array) -> Array:
        return self._rotate(x, self._sin)

    def apply_adjoint(self, y: Array) -> Array:
        return self._rotate(y, -self._sin)

    def _rotate(self, modes: Array, sin: Array) -> Array:
        *scalar, first, second = modes.reshape(-1, sin.size)
        rotated = (self._cos * first - sin * second, sin * first + self._cos * second)
        return np.concatenate([*scalar, *rotated])
