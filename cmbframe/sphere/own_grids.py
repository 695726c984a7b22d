"""A channel's own pixels, as a geometry that has the model's modes. No map is resampled."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property
from typing import Any, Self

import numpy as np

from cmbframe.errors import InputError
from cmbframe.interfaces import (
    Array,
    Beam,
    Flags,
    Flatness,
    Geometry,
    Indices,
    Modes,
    Neighbours,
    Operator,
    Pointing,
    Select,
)
from cmbframe.sphere.frames import Turn, turned, undone
from cmbframe.sphere.patch.bases import Pencil
from cmbframe.sphere.patch.projection import Projection
from cmbframe.sphere.resampling import shifted

_CHUNK = 1 << 20  # pixels that are placed at a time
_RIM = 1.5  # sides from a pixel's centre: a square with its corners there holds a HEALPix pixel


class OwnGrid(Geometry):
    """The pixels of ``grid`` under the modes of ``sky``."""

    sky: Geometry
    grid: Geometry

    @classmethod
    def of(cls, sky: Geometry, grid: Geometry, **options: Any) -> Self:
        """With the sky's band limit and Stokes parameters."""
        shared = {key: getattr(sky, key) for key in ("lmax", "beyond_lmax", "stokes")}
        return cls.model_validate({"sky": sky, "grid": grid} | shared | options)

    @abstractmethod
    def under(self, sky: Geometry) -> Geometry:
        """The same pixels under other modes."""

    def replace(self, **changes: object) -> Self:
        """A validated copy with other options of the sky, such as its Stokes parameters."""
        found = self.under(self.sky.replace(**changes))
        assert isinstance(found, type(self))
        return found

    def extended(self, lmax: int) -> Geometry:
        return self.under(self.sky.extended(lmax))

    @property
    def modes(self) -> Modes:
        return self.sky.modes

    @property
    def dims(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.grid.dims

    @property
    def n_pixels(self) -> int:
        return self.grid.n_pixels

    @property
    def pixel_area(self) -> float | Array:
        return self.grid.pixel_area

    @property
    def ell_limit(self) -> float:
        return self.grid.ell_limit

    def neighbours(self, pixels: Indices) -> Neighbours | None:
        return self.grid.neighbours(pixels)

    def quadtree(self, pixels: Indices) -> Indices | None:
        return self.grid.quadtree(pixels)

    def sampling(self, pointing: Pointing, beam: Beam) -> Operator:
        return self.sky.sampling(pointing, beam)

    def quadrature(self) -> Geometry:
        return self.sky.quadrature()


class Cutout(OwnGrid):
    """A rectangle of another geometry's image, on that one's grid and with its fast transforms.

    Overlapping cut-outs then share their pixels, and so the sky that is aliased into those.
    """

    corner: tuple[int, int]
    shape: tuple[int, int]

    def under(self, sky: Geometry) -> Geometry:
        return self.of(sky, sky, corner=self.corner, shape=self.shape)

    @property
    def map_shape(self) -> tuple[int, ...]:
        return self.shape

    def to_grid(self, maps: Array, fill: float) -> Array:
        whole = np.full((*maps.shape[:-2], *self.grid.map_shape), fill, float)
        self._within(whole)[...] = maps
        return self.grid.to_grid(whole, fill)

    def to_map(self, grids: Array) -> Array:
        return self._within(self.grid.to_map(grids))

    def header(self) -> dict[str, Any]:
        return shifted(self.grid.header(), self.corner)

    def synthesis(self, pixels: Flags | None = None) -> Operator:
        return self.grid.synthesis(pixels)

    def pixel_window(self) -> Array | float:
        return self.grid.pixel_window()

    def unaliased(self, ell: Array | None = None) -> Array | float:
        return self.grid.unaliased(ell)

    def offsets(self) -> dict[str, Array]:
        return self.grid.offsets()

    def pointing(self, pixels: Indices) -> Pointing | None:
        return self.grid.pointing(pixels)

    def positions(self, pixels: Indices) -> Array | None:
        return self.grid.positions(pixels)

    def correlation(self, power: Array, distance: Array) -> Array:
        return self.grid.correlation(power, distance)

    def locate(self, pointing: Pointing) -> tuple[Indices, Array]:
        return self.grid.locate(pointing)

    def flatness(self, depth: Array) -> Flatness | None:
        return self.grid.flatness(depth)

    def coarsened(self, factor: int) -> tuple[Geometry, Indices] | None:
        return self.grid.coarsened(factor)

    def subdivided(self, factor: int) -> tuple[Geometry, Indices] | None:
        return self.grid.subdivided(factor)

    def _within(self, maps: Array) -> Array:
        (top, left), (ny, nx) = self.corner, self.shape
        return maps[..., top : top + ny, left : left + nx]


class Sampled(OwnGrid):
    """Any grid in any frame, at whose pixels' centres the sky is read.

    Directions are given and taken in the sky's frame, with psi the axis that the grid's own Q
    refers to. Pixels where the modes do not describe the sky are unobserved.
    """

    turn: Turn | None = None
    """From the grid's frame to the sky's."""

    def under(self, sky: Geometry) -> Geometry:
        grid = self.grid if self.grid.stokes == sky.stokes else self.grid.replace(stokes=sky.stokes)
        found = self.of(sky, grid, turn=self.turn)
        vars(found)["covered"] = self.covered  # no band limit changes it
        return found

    @property
    def map_shape(self) -> tuple[int, ...]:
        return self.grid.map_shape

    def to_grid(self, maps: Array, fill: float) -> Array:
        grids = self.grid.to_grid(maps, fill)
        return grids if self.covered.all() else np.where(self.covered, grids, fill)

    def to_map(self, grids: Array) -> Array:
        return self.grid.to_map(grids)

    def header(self) -> dict[str, Any]:
        return self.grid.header()

    def regrid_mask(self, mask: Flags) -> Flags:
        return self.grid.regrid_mask(mask)

    def for_map(self, shape: tuple[int, ...]) -> Geometry:
        return self if shape == self.map_shape else self._on(self.grid.for_map(shape))

    def offsets(self) -> dict[str, Array]:
        has_dipole = type(self.sky).offsets is not Geometry.offsets
        return self.grid.offsets() if has_dipole else super().offsets()

    def pointing(self, pixels: Indices) -> Pointing:
        if (own := self.grid.pointing(pixels)) is None:
            raise InputError(f"grid: the geometry {type(self.grid).__name__} has no `pointing`")
        return turned(own, self.turn)

    def positions(self, pixels: Indices) -> Array:
        return self.pointing(pixels).directions()

    def locate(self, pointing: Pointing) -> tuple[Indices, Array]:
        return self.grid.locate(turned(pointing, undone(self.turn)))

    def synthesis(self, pixels: Flags | None = None) -> Operator:
        wanted = self.flagged(pixels)
        points = np.flatnonzero(wanted.any(axis=0))
        pointing = self.pointing(points)
        known = self.sky.covers(pointing)
        values = self.sky.sampling(pointing.select(known), Pencil())
        if not known.all():
            values = Select(np.tile(known, len(wanted))).T @ values
        return values.at(wanted[:, points])

    def pixel_window(self) -> Array | float:
        return self._window

    def flatness(self, depth: Array) -> Flatness | None:
        if self.sky.has_harmonics:
            return None
        return self.sky.flatness(self.sky.to_grid(np.ones(self.sky.map_shape), 0))

    def coarsened(self, factor: int) -> tuple[Geometry, Indices] | None:
        found = self.grid.coarsened(factor)
        return found and (self._on(found[0]), found[1])

    def subdivided(self, factor: int) -> tuple[Geometry, Indices] | None:
        is_plane = not self.sky.has_harmonics and self.sky.subdivided(2) is None
        if (self._image and is_plane) or (found := self.grid.subdivided(factor)) is None:
            return None  # plane waves have the window of the true pixels
        fine, parent = self._on(found[0]), found[1]
        parts = np.flatnonzero((parent >= 0) & self.covered[parent])
        return (fine, parent) if fine._are_covered(parts, rim=0).all() else None

    @cached_property
    def covered(self) -> Flags:
        """The pixels of the grid in which the modes describe the sky."""
        rim = 0 if self._image else _RIM * float(np.sqrt(np.max(self.pixel_area)))
        return self._are_covered(range(self.n_pixels), rim)

    def _are_covered(self, pixels: Indices | range, rim: float) -> Flags:
        covered = np.ones(len(pixels), bool)
        for start in () if self.sky.has_harmonics else range(0, len(pixels), _CHUNK):
            centres = self.pointing(np.asarray(pixels[start : start + _CHUNK]))
            inside = self.sky.covers(centres)
            for bearing in np.arange(4 if rim else 0) * np.pi / 2:
                theta, phi, _ = centres.select(inside)
                inside[inside] = self.sky.covers(Pointing.compose(phi, theta, bearing, rim))
            covered[start : start + _CHUNK] = inside
        return covered

    @cached_property
    def _image(self) -> Projection | None:
        projection = Projection.of(self.grid.header())
        return projection if len(self.map_shape) == 2 and projection.is_celestial else None

    @cached_property
    def _window(self) -> Array:
        """An image's pixels keep their shapes and directions; other pixels are taken as round."""
        if self._image is not None:
            places = self._image.sample(self.map_shape, 8)[0]
            theta, phi, south = turned(places.pointing(), self.turn)
            if (window := self.sky.window_of(theta, phi, places.turned(south))) is not None:
                return window
        return np.array([self.modes.spread(row) for row in self.grid.round_window(self.lmax)])

    def _on(self, grid: Geometry) -> Sampled:
        return Sampled.of(self.sky, grid, turn=self.turn)
