"""A rectangular patch of sky, small enough for Fourier modes."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, Literal, Self

import ducc0
import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt, field_validator, model_validator
from scipy.special import j0

from cmbframe import InputError
from cmbframe.interfaces import (
    Array,
    Beam,
    Flags,
    Geometry,
    Indices,
    Modes,
    Neighbours,
    Operator,
    Pointing,
    z_order,
)

from .sampling import locate, sampling, wrap_onto_sphere
from .transforms import SpinRotation, hartley_synthesis
from .wcs import centre_option, pixel_options, tangent_header

_STEPS = np.array([(-1, 0), (1, 0), (0, -1), (0, 1)])


class FlatSky(Geometry):
    """A rectangular patch with Fourier modes, ``l = 2 pi |k|``.

    Fourier modes are periodic and the sky is not, so the map lies in a corner of a larger
    periodic grid, the rest of which is unobserved.
    """

    shape: tuple[PositiveInt, PositiveInt]
    """Pixels along y and x. A run file takes it from the map."""
    pixel_arcmin: tuple[PositiveFloat, PositiveFloat]
    """A pixel's side, or its sides along y and x. A run file takes it from the map."""
    padding: float = Field(default=0.5, ge=0, le=10)
    """The unobserved border between opposite edges, as a fraction of the side; 0 is periodic."""
    east: Literal["left", "right"] = "left"
    """Where east is, with north up and x to the right. It sets the sign of U. A run file takes it
    from the map."""
    north_deg: float = 0.0
    """The direction of north, anticlockwise from the y axis. A run file takes it from the map."""
    centre_deg: tuple[float, float] = (0.0, 0.0)
    """Longitude and latitude of the map's centre. A run file takes it from the map."""

    dims: ClassVar[tuple[str, ...]] = ("y", "x")

    @field_validator("shape", "pixel_arcmin", mode="before")
    @classmethod
    def _square(cls, value: object) -> object:
        return (value, value) if np.isscalar(value) else value

    @model_validator(mode="after")
    def _fits_on_the_sky(self) -> Self:
        side = max(np.multiply(self.shape, self.pixel_arcmin)) / 60
        if side > 360:
            raise InputError(f"the patch is {side:.0f} degrees wide; check pixel_arcmin")
        return self

    @cached_property
    def grid_shape(self) -> tuple[int, int]:
        """The map and its border, widened to a length with a fast FFT."""
        if self.padding == 0:
            return self.shape
        ny, nx = (int(np.ceil(n * (1 + self.padding))) for n in self.shape)
        return ducc0.fft.good_size(ny, True), ducc0.fft.good_size(nx, True)

    @cached_property
    def pixel_radians(self) -> Array:
        """A pixel's sides along y and x."""
        return np.asarray(np.radians(np.array(self.pixel_arcmin) / 60))

    @cached_property
    def wave_numbers(self) -> tuple[Array, Array]:
        """``l_y`` as a column and ``l_x`` as a row, in the order of an FFT."""
        pairs = zip(self.grid_shape, self.pixel_radians, strict=True)
        ly, lx = (2 * np.pi * np.fft.fftfreq(n, side) for n, side in pairs)
        return ly[:, None], lx[None, :]

    @cached_property
    def in_band(self) -> Flags:
        """The wave vectors up to ``lmax``. The modes are these, row by row."""
        return self._multipoles() <= self.lmax

    @cached_property
    def modes(self) -> Modes:
        return Modes(self._multipoles()[self.in_band], self.lmax, self.fields)

    @property
    def map_shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def n_pixels(self) -> int:
        return self.grid_shape[0] * self.grid_shape[1]

    @property
    def pixel_area(self) -> float:
        return float(self.pixel_radians.prod())

    @property
    def ell_limit(self) -> float:
        return float(np.hypot(*np.pi / self.pixel_radians)) + 1

    def synthesis(self, pixels: Flags | None = None) -> Operator:
        synthesis = hartley_synthesis(self.in_band, self.flagged(pixels), self.pixel_area)
        return synthesis if self.stokes == "I" else synthesis @ self.to_stokes

    @cached_property
    def to_stokes(self) -> Operator:
        """The rotation from the modes of T, E and B to those of I, Q and U."""
        ly, lx = np.broadcast_arrays(*self.wave_numbers)
        hand = 1 if self.east == "left" else -1
        # At the Nyquist frequency, l and -l along that axis are one mode. Take the sign for which
        # a mode and its conjugate point the same way, and a mirrored map gives the same sky.
        row, column = (2 * np.arange(n) == n for n in self.grid_shape)
        nyquist = row[:, None] | column
        lx = np.where(nyquist, np.copysign(lx, hand * ly), lx)
        from_north = np.arctan2(-lx, ly)[self.in_band] - np.radians(self.north_deg)
        return SpinRotation(-hand * from_north, len(self.stokes))

    def to_grid(self, maps: Array, fill: float) -> Array:
        grids = np.full(maps.shape[:-2] + self.grid_shape, fill, dtype=float)
        grids[..., : self.shape[0], : self.shape[1]] = maps
        return grids.reshape(*maps.shape[:-2], self.n_pixels)

    def to_map(self, grids: Array) -> Array:
        whole = grids.reshape(grids.shape[:-1] + self.grid_shape)
        return whole[..., : self.shape[0], : self.shape[1]]

    def pixel_window(self) -> Array:
        (ly, lx), (dy, dx) = self.wave_numbers, self.pixel_radians / (2 * np.pi)
        return np.asarray((np.sinc(ly * dy) * np.sinc(lx * dx))[self.in_band])

    def sampling(self, pointing: Pointing, beam: Beam) -> Operator:
        return sampling(self, pointing, beam)

    def locate(self, pointing: Pointing) -> tuple[Indices, Array]:
        return locate(self, pointing)

    def neighbours(self, pixels: Indices) -> Neighbours:
        ny, nx = self.grid_shape
        y, x = np.divmod(pixels[:, None], nx)
        index = (y + _STEPS[:, 0]) % ny * nx + (x + _STEPS[:, 1]) % nx
        return Neighbours(index, np.broadcast_to(abs(_STEPS) @ self.pixel_radians, index.shape))

    def quadtree(self, pixels: Indices) -> Indices:
        return z_order(*np.divmod(pixels, self.grid_shape[1]))

    def positions(self, pixels: Indices) -> Array:
        return np.asarray(
            np.column_stack(np.divmod(pixels, self.grid_shape[1])) * self.pixel_radians
        )

    def pointing(self, pixels: Indices) -> Pointing:
        return wrap_onto_sphere(self, pixels)

    def correlation(self, power: Array, distance: Array) -> Array:
        """That of the infinite plane, summed over rings in l narrow enough for these distances."""
        starts = np.arange(0, power.size, max(int(1 / max(distance.max(), 1e-4)), 1))
        ell = np.arange(power.size)
        rings = np.add.reduceat(power * ell, starts) / (2 * np.pi)
        middles = np.add.reduceat(ell, starts) / np.diff(starts, append=power.size)
        return np.array([rings @ j0(middles * r) for r in distance])

    def for_map(self, shape: tuple[int, ...]) -> "FlatSky":
        from .regridded import regrid  # it extends this class

        return self if shape == self.shape else regrid(self, shape)

    @classmethod
    def options_from_map(cls, shape: tuple[int, ...], header: Mapping[str, Any]) -> dict[str, Any]:
        if len(shape) != 2:
            raise InputError('the map is not a two-dimensional image; try kind = "healpix"')
        return {"shape": shape} | pixel_options(header) | centre_option(shape, header)

    def header(self) -> dict[str, Any]:
        cards = tangent_header(self.shape, self.pixel_arcmin, self.east, self.north_deg)
        return cards | {"CRVAL1": self.centre_deg[0], "CRVAL2": self.centre_deg[1]}

    def _multipoles(self) -> Array:
        ly, lx = self.wave_numbers
        return np.sqrt(ly**2 + lx**2)
