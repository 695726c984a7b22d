"""Transforms between Fourier modes and a periodic grid."""

import ducc0
import numpy as np

from cmbframe.interfaces import Array, Flags, Operator, threads_for


class Synthesis(Operator):
    """``s(x) = sum_k a_k (cos k.x + sin k.x) / sqrt(area of the grid)``: a Hartley transform.

    Parameters
    ----------
    modes
        Shape ``(y, x)``: the wave vectors that the sky has.
    pixels
        Shape ``(stokes, y * x)``: the pixels to return.
    """

    def __init__(self, modes: Flags, pixels: Flags, pixel_area: float) -> None:
        self._pixels = pixels.reshape(-1, *modes.shape)
        self._modes = np.broadcast_to(modes, self._pixels.shape).copy()
        self._scale = pixel_area**-0.5
        self.shape = (int(pixels.sum()), int(self._modes.sum()))

    def apply(self, x: Array) -> Array:
        return self._transform(x, self._modes, self._pixels)

    def apply_adjoint(self, y: Array) -> Array:
        return self._transform(y, self._pixels, self._modes)

    def _transform(self, values: Array, source: Flags, target: Flags) -> Array:
        grid = np.zeros(source.shape)
        grid[source] = values
        ducc0.fft.genuine_fht(grid, (1, 2), out=grid, inorm=1, nthreads=threads_for(grid.size))
        result = grid[target]
        result *= self._scale
        return result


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
