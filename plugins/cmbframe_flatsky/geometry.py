"""A rectangular patch of sky, small enough for Fourier modes."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Literal, Self

import ducc0
import numpy as np
from pydantic import Field, InstanceOf, PositiveFloat, PositiveInt, field_validator, model_validator

from cmbframe import InputError
from cmbframe.interfaces import (
    Array,
    Beam,
    Diagonal,
    Flags,
    Flatness,
    Geometry,
    Indices,
    LatticeWaves,
    Modes,
    Neighbours,
    Operator,
    Pointing,
    z_order,
)
from cmbframe.sphere import (
    Places,
    Projection,
    SpinRotation,
    Waves,
    WcsOption,
    q_axis_conflicts,
    resolved_share,
    stated_q_axis,
)

from .fourier import lattice_waves
from .plane import Plane
from .transforms import plane_correlation, rows_needed, wave_synthesis
from .wcs import options_from_header, tangent_header

_STEPS = np.array([(-1, 0), (1, 0), (0, -1), (0, 1)])


class FlatSky(Geometry):
    """A rectangular patch with Fourier modes, ``l = 2 pi |k|``.

    Fourier modes are periodic and the sky is not, so the map lies in a corner of a larger
    periodic grid, the rest of which is unobserved. A model warns if flatness could bias a band by
    0.3 sigma; the geometry ``wcs`` has no such bias.

    Raises
    ------
    InputError
        If the patch is wider than the sky.

    Examples
    --------
    >>> FlatSky(shape=(20, 30), pixel_arcmin=4, lmax=2000).grid_shape
    (30, 45)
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
    wcs: WcsOption | None = None
    """The FITS cards of a real map, from which the error of flatness and the local meridians
    follow. A run file takes them from the map."""
    q_axis: Literal["centre", "grid", "meridian"] | None = None
    """What Q refers to: north at the map's centre (the default), the y axis, or each pixel's own
    meridian. A run file takes it from the card FLATPOL."""
    refined: bool | None = None
    """Whether the modes include waves longer than the grid, and both directions of a wave at the
    Nyquist frequency. By default they do for polarisation, with `beyond_lmax = "start"`, and for a
    file whose pixel at the centre is not the one at its reference point."""

    dims: ClassVar[tuple[str, ...]] = ("y", "x")
    earlier_defaults: ClassVar[dict[str, object]] = {"refined": False}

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
        sides = []
        for side in self.shape:
            # A sky that goes on above lmax is analysed on joined pixels, which must tile the grid.
            block = 1 << max(side.bit_length() - 6, 0) if self.beyond_lmax == "start" else 1
            blocks = int(np.ceil(side * (1 + self.padding) / block))
            sides.append(block * ducc0.fft.good_size(blocks, True))
        return sides[0], sides[1]

    @cached_property
    def pixel_radians(self) -> Array:
        """A pixel's sides along y and x."""
        return np.asarray(np.radians(np.array(self.pixel_arcmin) / 60))

    @cached_property
    def in_band(self) -> Flags:
        """The grid's wave vectors that have a mode, in the order of an FFT."""
        flags = np.zeros(self.grid_shape, bool)
        flags[tuple((self._waves.lattice.T % self.grid_shape).T)] = True
        return flags

    @cached_property
    def modes(self) -> Modes:
        share = self._waves.share
        return Modes(self._waves.length, self.lmax, self.fields, share if share.min() < 1 else 1.0)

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
        wanted, maps = rows_needed(self.flagged(pixels), self.grid_shape), len(self.stokes)
        rows = wanted.shape[1] // self.grid_shape[1]
        synthesis = wave_synthesis(self._plane, self._waves, self.grid_shape, maps, rows)
        if self.stokes != "I":
            synthesis = synthesis @ self._to_stokes
        if self.stokes != "I" and self._q_angle is not None:
            synthesis = SpinRotation(-self._q_angle[: wanted.shape[1]], maps) @ synthesis
        # As a factor of its own, the amplitude merges with the beam and the spectrum.
        return synthesis.at(wanted) @ Diagonal(np.tile(self._waves.amplitude, maps))

    def lattice_waves(self) -> LatticeWaves | None:
        """The modes as waves of the grid, unless a subclass has its own synthesis."""
        if type(self).synthesis is not FlatSky.synthesis:
            return None
        return lattice_waves(self._plane, self._waves, len(self.stokes), -self._origin)

    def to_grid(self, maps: Array, fill: float) -> Array:
        grids = np.full(maps.shape[:-2] + self.grid_shape, fill, dtype=float)
        grids[..., : self.shape[0], : self.shape[1]] = maps
        return grids.reshape(*maps.shape[:-2], self.n_pixels)

    def to_map(self, grids: Array) -> Array:
        whole = grids.reshape(grids.shape[:-1] + self.grid_shape)
        return whole[..., : self.shape[0], : self.shape[1]]

    def pixel_window(self) -> Array:
        return np.asarray(np.sinc(self._waves.index.T / self.grid_shape).prod(axis=1))

    def unaliased(self, ell: Array | None = None) -> Array | float:
        if not self._plane.aliased:
            return 1.0
        if ell is None:  # the two signs of a Nyquist frequency are one mode of the map
            inside = np.sign(self.grid_shape - 2 * abs(self._waves.index.T))
            return np.asarray(np.prod((1 + inside) / 2, axis=1))
        return resolved_share(self.pixel_radians, ell)

    def sampling(self, pointing: Pointing, beam: Beam) -> Operator:
        return self._plane.sampling(self._waves, self.modes, pointing, beam)

    def covers(self, pointing: Pointing) -> Flags:
        return self._plane.covers(pointing)

    def window_of(self, theta: Array, phi: Array, sides: Array) -> Array:
        return self._plane.window_of(self._waves, Places(theta, phi, sides, np.isfinite(theta)))

    def locate(self, pointing: Pointing) -> tuple[Indices, Array]:
        position, psi = self._plane.project(pointing)
        nearest = np.rint((position - self._origin) / self.pixel_radians).astype(np.intp)
        y, x = np.clip(nearest, 0, np.array(self.shape) - 1).T
        pixels = y * self.grid_shape[1] + x
        return pixels, psi if self._q_angle is None else psi - self._q_angle[pixels]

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
        pointing = self._plane.wrap_onto_sphere(self._origin + self.positions(pixels))
        turn = 0 if self._q_angle is None else self._q_angle[pixels]
        return pointing._replace(psi=pointing.psi + turn)

    def correlation(self, power: Array, distance: Array) -> Array:
        return plane_correlation(power, distance)

    def replace(self, **changes: object) -> Self:
        """A validated copy with some options changed. Refined modes stay so without Q and U."""
        keep = {"refined": True} if "stokes" in changes and self._plane.refined else {}
        return super().replace(**keep | changes)

    def for_map(self, shape: tuple[int, ...]) -> FlatSky:
        if shape == self.shape:
            return self
        ny, nx = self.shape
        if len(shape) != 2 or min(shape) < 1 or shape[0] * nx != shape[1] * ny:
            raise InputError(f"has shape {shape}, but the geometry's maps have {self.shape}")
        cells, rest = np.divmod(np.multiply(self.grid_shape, shape), self.shape)
        if rest.any():
            raise InputError(
                f"has shape {shape}, and its pixels do not tile the patch with its border, which "
                f"is {self.grid_shape} of the geometry's {self.shape} pixels; change `padding`"
            )
        if shape[0] > ny and not self._plane.aliased and self.lmax * max(self._plane.pixel) > np.pi:
            raise InputError(
                "has finer pixels than the geometry, which lacks its modes; swap the two"
            )
        return self._on_grid(shape, tuple(cells.tolist()))

    def quadrature(self) -> FlatSky:
        """This grid if it resolves the modes, and otherwise the least that does."""
        needed = 2 * abs(self._waves.index).max(axis=1).astype(int) + 1
        own = self.grid_shape == self._plane.grid_shape and not self._plane.aliased
        if own or (needed <= self.grid_shape).all():
            unturned = self._q_angle is None
            return self if unturned else self._on_grid(self.shape, self.grid_shape, q_axis="centre")
        cells = tuple(ducc0.fft.good_size(side, True) for side in needed)
        return self._on_grid(cells, cells, q_axis="centre")

    def extended(self, lmax: int) -> FlatSky:
        plane = replace(self._plane, aliased=True)
        return self._on_grid(self.shape, self.grid_shape, plane=plane, lmax=lmax)

    def coarsened(self, factor: int) -> tuple[FlatSky, Indices] | None:
        (ny, nx), (height, width) = self.grid_shape, (side // factor for side in self.shape)
        if ny % factor or nx % factor or not height * width:
            return None
        y, x = np.arange(ny)[:, None] // factor, np.arange(nx) // factor
        parent = np.where((y < height) & (x < width), y * (nx // factor) + x, -1)
        return self._on_grid((height, width), (ny // factor, nx // factor)), parent.ravel()

    def flatness(self, depth: Array) -> Flatness | None:
        if self.wcs is None and self._plane.shape == self._plane.grid_shape:
            return None  # a periodic plane is no piece of the sphere
        pixels = np.flatnonzero(depth)
        y, x = np.divmod(pixels[:: pixels.size // 2000 | 1], self.grid_shape[1])
        # With no cards, assume the projection that distorts least.
        least = dict(self._cards) | {"CTYPE1": "RA---ZEA", "CTYPE2": "DEC--ZEA"}
        places = self._places(self.wcs or least, y, x)
        places = places.select(places.valid)
        scales = np.linalg.svd(places.sides / np.c_[list(self._plane.pixel)], compute_uv=False)
        stretch, shear = np.log(scales).mean(axis=1), -np.diff(np.log(scales))[:, 0] / 2
        turn, cure = 0 * shear, 'use the geometry kind = "wcs", which follows the projection'
        if self.wcs and self.q_axis is None and self.stokes != "I":
            turn = self._plane.meridian_angle(places.grid_angle)
            if np.mean(turn**2) > np.mean(shear**2):
                cure = (
                    "nothing says whether Q refers to the local meridian or to the grid, so set "
                    f"`q_axis` or the card FLATPOL, and if this stays, {cure}"
                )
        lacking = not self._plane.refined and self._plane.shape != self._plane.grid_shape
        long_waves = "set refined = true in the geometry" if lacking and "I" in self.stokes else ""
        return Flatness(stretch, shear, turn, cure, long_waves)

    def conflicts(self, shape: tuple[int, ...], header: Mapping[str, Any]) -> list[str]:
        found = super().conflicts(shape, Projection.of(header).cards)
        with suppress(InputError):  # whatever uses the map reports a wrong shape
            theirs, factor = Projection.of(header), self.shape[0] / self.for_map(shape).shape[0]
            if not found and self.wcs is not None and theirs.is_celestial:
                found = Projection(self.wcs).zoomed(factor).conflicts(shape, theirs)
        return found + q_axis_conflicts(header, self.q_axis or "grid", self.stokes)

    @classmethod
    def options_from_map(cls, shape: tuple[int, ...], header: Mapping[str, Any]) -> dict[str, Any]:
        if len(shape) != 2:
            raise InputError('the map is not a two-dimensional image; try kind = "healpix"')
        return {"shape": shape} | options_from_header(shape, header) | stated_q_axis(header)

    def header(self) -> dict[str, Any]:
        cards = dict(self._cards)
        if self.stokes != "I" and (self.q_axis in ("grid", "meridian") or not self.north_deg):
            cards["FLATPOL"] = self.q_axis != "meridian"
        return cards

    @property
    def _cards(self) -> Mapping[str, Any]:
        """Those that place the model's own map."""
        plane = self._plane
        pixel = tuple(np.multiply(self.pixel_arcmin, plane.pixel / self.pixel_radians))
        cards = tangent_header(plane.shape, pixel, self.east, self.north_deg)
        return self.wcs or cards | {"CRVAL1": self.centre_deg[0], "CRVAL2": self.centre_deg[1]}

    def _places(self, cards: Mapping[str, Any], y: Indices, x: Indices) -> Places:
        """Where pixels of this grid truly lie, with the sides of the model's own pixels."""
        position = self._origin + np.column_stack([y, x]) * self.pixel_radians
        return Projection(cards).places(*(position / self._plane.pixel).T)

    @cached_property
    def _q_angle(self) -> Array | None:
        """On the grid, the axis that Q refers to, from the centre's south towards its east."""
        if self.q_axis == "grid" and self.north_deg:
            return np.full(self.n_pixels, self._plane.hand * self._plane.north)
        if self.q_axis != "meridian":
            return None
        grid_angle = self._places(self._cards, *np.indices(self.shape).reshape(2, -1)).grid_angle
        angle = self._plane.meridian_angle(np.nan_to_num(grid_angle)).reshape(self.shape)
        # It fades across the border from both sides, as preconditioners need a smooth field there.
        border = np.subtract(self.grid_shape, self.shape)
        padded = np.pad(angle, np.column_stack([border // 2, border - border // 2]), "linear_ramp")
        return np.roll(padded, -(border // 2), (0, 1)).ravel()

    @cached_property
    def _plane(self) -> Plane:
        by_default = self.stokes != "I" or self.beyond_lmax == "start"
        return Plane(
            shape=self.shape,
            grid_shape=self.grid_shape,
            pixel=tuple(self.pixel_radians.tolist()),
            hand=1 if self.east == "left" else -1,
            north=float(np.radians(self.north_deg)),
            centre_deg=self.centre_deg,
            refined=by_default if self.refined is None else self.refined,
        )

    @cached_property
    def _waves(self) -> Waves:
        return self._plane.waves(self.lmax)

    @cached_property
    def _to_stokes(self) -> Operator:
        """The rotation from the modes of T, E and B to those of I, Q and U."""
        return SpinRotation(self._plane.spin_angles(self._waves), len(self.stokes))

    @property
    def _origin(self) -> Array:
        """The position in the plane of the first pixel's centre."""
        return np.asarray((self.pixel_radians - self._plane.pixel) / 2)

    def _on_grid(
        self, shape: tuple[int, ...], cells: tuple[int, ...], **changes: object
    ) -> Regridded:
        """The same plane tiled by ``cells`` pixels, of which the map is the first ``shape``."""
        options = {name: getattr(self, name) for name in FlatSky.model_fields}
        pixel = np.multiply(self.pixel_arcmin, np.divide(self.grid_shape, cells))
        grid = {"shape": shape, "cells": cells, "pixel_arcmin": tuple(pixel), "plane": self._plane}
        return Regridded(**options | grid | changes)


class Regridded(FlatSky):
    """A grid on the plane of another: for pixels of another size, or for modes that alias."""

    plane: InstanceOf[Plane]
    """That of the model's geometry."""
    cells: tuple[PositiveInt, PositiveInt]
    """The shape of the grid."""

    @cached_property
    def grid_shape(self) -> tuple[int, int]:
        return self.cells

    @cached_property
    def _plane(self) -> Plane:
        return self.plane
