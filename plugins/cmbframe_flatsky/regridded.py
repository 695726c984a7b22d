"""The same patch and the same modes, in pixels of another size."""

from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from cmbframe import InputError
from cmbframe.interfaces import Array, Beam, Flags, Linear, Modes, Operator, Pointing

from .geometry import FlatSky
from .transforms import hartley_synthesis


class Regridded(FlatSky):
    """The grid of a channel whose map has the model's edges, but not its pixels."""

    sky: FlatSky
    """The model's geometry."""

    @cached_property
    def grid_shape(self) -> tuple[int, int]:
        ny, nx = np.multiply(self.sky.grid_shape, self.shape) // self.sky.shape
        return int(ny), int(nx)

    @cached_property
    def modes(self) -> Modes:
        return self.sky.modes

    def synthesis(self, pixels: Flags | None = None) -> Operator:
        moved = sparse.block_diag([self._transfer_matrix()] * len(self.stokes), "csr")
        whole = hartley_synthesis(
            np.ones(self.grid_shape, bool), self.flagged(pixels), self.pixel_area
        )
        synthesis = whole @ Linear(moved.shape, moved.dot, moved.T.dot)
        return synthesis if self.stokes == "I" else synthesis @ self.sky.to_stokes

    def quadrature(self) -> FlatSky:
        return self.sky

    def replace(self, **changes: object) -> Self:
        """Options that define the modes change in ``sky`` too."""
        shared = {key: changes[key] for key in ("lmax", "stokes") if key in changes}
        return super().replace(**{"sky": self.sky.replace(**shared)} | changes)

    def pixel_window(self) -> Array:
        cycles = self._wave_vectors() * self.pixel_radians / (2 * np.pi)
        return np.asarray(np.sinc(cycles).prod(axis=1))

    def sampling(self, pointing: Pointing, beam: Beam) -> Operator:
        return self.sky.sampling(pointing, beam)

    def _wave_vectors(self) -> Array:
        return np.stack(np.broadcast_arrays(*self.sky.wave_numbers), axis=-1)[self.sky.in_band]

    def _transfer_matrix(self) -> sparse.csr_array:
        """Each mode as waves of this grid, whose first pixel is centred a little elsewhere.

        ``cas k (x + s) = cos(k s) cas(k x) + sin(k s) cas(-k x)``. Waves too short for the grid
        alias onto longer ones, as they do when a map is sampled.
        """
        waves, period = self._wave_vectors(), self.pixel_radians * self.grid_shape
        phase = waves @ (self.pixel_radians - self.sky.pixel_radians) / 2
        index = np.rint(waves * period / (2 * np.pi)).astype(int).T
        rows = [np.ravel_multi_index(tuple(k), self.grid_shape, "wrap") for k in (index, -index)]
        places = np.concatenate(rows), np.tile(np.arange(phase.size), 2)
        values = np.concatenate([np.cos(phase), np.sin(phase)])
        return sparse.csr_array((values, places), (self.n_pixels, phase.size))


def regrid(sky: FlatSky, shape: tuple[int, ...]) -> FlatSky:
    """The patch in that many pixels."""
    alike = (
        len(shape) == 2 and min(shape) > 0 and shape[0] * sky.shape[1] == shape[1] * sky.shape[0]
    )
    if not alike:
        raise InputError(f"has shape {shape}, but the geometry's maps have {sky.shape}")
    if np.any(np.multiply(sky.grid_shape, shape) % sky.shape):
        raise InputError(
            f"has shape {shape}, and its pixels do not tile the patch with its border, which is "
            f"{sky.grid_shape} of the geometry's {sky.shape} pixels; change `padding`"
        )
    if shape[0] > sky.shape[0] and sky.lmax > np.pi / sky.pixel_radians.max():
        raise InputError("has finer pixels than the geometry, which lacks its modes; swap the two")
    pixel = tuple(side * sky.shape[0] / shape[0] for side in sky.pixel_arcmin)
    options = {name: getattr(sky, name) for name in FlatSky.model_fields}
    return Regridded(**options | {"shape": shape, "pixel_arcmin": pixel, "sky": sky})
