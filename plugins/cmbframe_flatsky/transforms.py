"""Transforms between Fourier modes and a periodic grid."""

import ducc0
import numpy as np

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
    """The unscaled Hartley transform between chosen wave vectors and chosen pixels."""

    def __init__(self, modes: Flags, pixels: Flags) -> None:
        self._grid = (len(pixels), *modes.shape)
        pixels, modes = pixels.reshape(self._grid), np.broadcast_to(modes, self._grid)
        self.shape = (int(pixels.sum()), int(modes.sum()))
        self._pixels, self._modes = (None if f.all() else f.copy() for f in (pixels, modes))

    def apply(self, x: Array) -> Array:
        return self._transform(x, self._modes, self._pixels)

    def apply_adjoint(self, y: Array) -> Array:
        return self._transform(y, self._pixels, self._modes)

    def _transform(self, values: Array, source: Flags | None, target: Flags | None) -> Array:
        """``None`` stands for the whole grid."""
        if source is None:
            given, grid = values.reshape(self._grid).astype(float, copy=False), np.empty(self._grid)
        else:
            given = grid = np.zeros(self._grid)
            grid[source] = values
        ducc0.fft.genuine_fht(given, (1, 2), out=grid, nthreads=threads_for(grid.size))
        return grid.ravel() if target is None else grid[target]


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
