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
    hartley = _Hartley(modes, pixels)
    # As a factor of its own, the scale merges with the beam and the spectrum.
    return hartley @ Diagonal(np.broadcast_to((modes.size * pixel_area) ** -0.5, hartley.shape[1]))


class _Hartley(Operator):
    """The unscaled Hartley transform between chosen wave vectors and chosen pixels.

    With ``F`` a real FFT, ``(1 + i) F(k)`` has the coefficient of ``k`` as its real part and that
    of ``-k`` as its imaginary part. So each mode is one real number of the half spectrum. Columns
    beyond the band limit, and rows after the last chosen pixel, are never transformed.
    """

    def __init__(self, modes: Flags, pixels: Flags) -> None:
        ny, nx = modes.shape
        pixels = pixels.reshape(-1, ny, nx)
        self._rows = 1 + int(np.flatnonzero(pixels.any(axis=(0, 2))).max(initial=0))
        self._pixels, self._whole = pixels[:, : self._rows].copy(), pixels[:, : self._rows].all()
        self._half = (len(pixels), ny, nx // 2 + 1)
        ky, kx = np.nonzero(modes)
        mirrored = 2 * kx > nx
        ky, kx = np.where(mirrored, -ky % ny, ky), np.where(mirrored, nx - kx, kx)
        self._columns = 1 + int(kx.max())
        self._slots = 2 * (ky * self._half[2] + kx) + mirrored
        # The inverse FFT counts a column twice, unless it is its own mirror image.
        self._phase = np.where(2 * np.arange(self._half[2]) % nx, 0.5 - 0.5j, 1 - 1j)
        self.shape = (int(pixels.sum()), len(pixels) * ky.size)

    def apply(self, x: Array) -> Array:
        half = np.zeros(self._half, complex)
        for numbers, values in zip(_as_reals(half), x.reshape(len(half), -1), strict=True):
            numbers[self._slots] = values
        half *= self._phase
        common = {"forward": False, "nthreads": threads_for(self._pixels.size)}
        band, length = half[..., : self._columns], self._pixels.shape[2]
        ducc0.fft.c2c(band, (1,), out=band, **common)
        grid: Array = ducc0.fft.c2r(half[:, : self._rows], (2,), length, **common)
        return grid.ravel() if self._whole else grid[self._pixels]

    def apply_adjoint(self, y: Array) -> Array:
        if self._whole:
            grid = y.reshape(self._pixels.shape).astype(float, copy=False)
        else:
            grid = np.zeros(self._pixels.shape)
            grid[self._pixels] = y
        half, threads = np.empty(self._half, complex), threads_for(grid.size)
        ducc0.fft.r2c(grid, (2,), out=half[:, : self._rows], nthreads=threads)
        half[:, self._rows :] = 0
        band = half[..., : self._columns]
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
