"""An image with any celestial projection, as a geometry."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import PositiveInt, model_validator

from cmbframe.errors import InputError
from cmbframe.interfaces import (
    Array,
    Beam,
    Diagonal,
    Flags,
    Flatness,
    Geometry,
    Indices,
    Modes,
    Neighbours,
    Operator,
    Pointing,
    Select,
    z_order,
)
from cmbframe.sphere.patch.bases import Basis
from cmbframe.sphere.patch.choice import Outline
from cmbframe.sphere.patch.grid import PatchGrid
from cmbframe.sphere.patch.projection import Places, Projection, WcsOption, q_axis_conflicts
from cmbframe.sphere.patch.tangent import PlaneWaves
from cmbframe.sphere.waves import resolved_share

_EVEN = 0.1  # the variation of a pixel's sides across a map that one window can follow


class PatchGeometry(Geometry):
    """An image whose pixels lie on the sphere where its world coordinate system puts them.

    The grid is the map and a margin, so it covers only part of the modes' domain. A temperature
    map's monopole and dipole are marginalised.

    Examples
    --------
    >>> from cmbframe_wcs import WCSImage
    >>> issubclass(WCSImage, PatchGeometry)
    True
    """

    shape: tuple[PositiveInt, PositiveInt]
    """Pixels along y and x. A run file takes it from the map."""
    wcs: WcsOption
    """The FITS cards that put the image on the sky; in Python also a header or an astropy WCS. A
    run file takes them from the map."""
    q_axis: Literal["meridian", "grid"] = "meridian"
    """What Q refers to in each pixel: the local meridian, or the image's y axis. A run file takes
    it from the card FLATPOL."""
    representation: Literal["auto", "sphere", "plane"] = "auto"
    """The modes: spherical harmonics, or plane waves. "auto" takes the plane where it is cheaper
    and moves no band by 0.1 sigma."""

    dims: ClassVar[tuple[str, ...]] = ("y", "x")

    @model_validator(mode="after")
    def _lies_on_the_sky(self) -> Self:
        self._outline  # noqa: B018 (it refuses cards that do not)
        return self

    @cached_property
    def modes(self) -> Modes:
        share = self._basis.density * self.pixel_area.sum()
        return Modes(self._basis.ell, self.lmax, self.fields, share)

    @property
    def map_shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def n_pixels(self) -> int:
        return self._grid.size

    @property
    def pixel_area(self) -> Array:
        """Steradians in the map. In the margin they are weights that fall to zero outwards."""
        return self._grid.weights

    @cached_property
    def ell_limit(self) -> float:
        return float(np.hypot(*np.pi / self._typical_sides)) + 1

    def unaliased(self, ell: Array | None = None) -> Array | float:
        if self.beyond_lmax == "none":
            return 1.0
        return resolved_share(self._typical_sides, self.modes.ell if ell is None else ell)

    @property
    def _typical_sides(self) -> Array:
        sides = np.linalg.norm(self._grid.projection.sample(self.shape)[0].sides, axis=2)
        return np.asarray(np.median(sides, axis=0))

    def synthesis(self, pixels: Flags | None = None) -> Operator:
        wanted, valid = self.flagged(pixels), self._grid.valid
        points = np.asarray(wanted.any(axis=0))
        points[np.argmax(valid)] |= not points.any()  # a transform needs at least one
        values = self._basis.at(self.pointing(np.flatnonzero(points)), self.fields)
        if not valid[points].all():
            values = Diagonal(np.tile(valid[points], len(wanted)).astype(float)) @ values
        kept = wanted[:, points]
        return values if kept.all() else Select(kept) @ values

    def to_grid(self, maps: Array, fill: float) -> Array:
        grids = np.full((*maps.shape[:-2], self.n_pixels), fill, float)
        self._grid.inner(grids)[...] = maps
        grids[..., ~self._grid.valid] = fill
        return grids

    def to_map(self, grids: Array) -> Array:
        return self._grid.inner(grids)

    def pixel_window(self) -> Array:
        return self._basis.window(self._grid.projection.sample(self.shape, 8)[0])

    def offsets(self) -> dict[str, Array]:
        x, y, z = self.positions(np.arange(self.n_pixels)).T
        return {"monopole": np.ones(self.n_pixels), "dipole x": x, "dipole y": y, "dipole z": z}

    def sampling(self, pointing: Pointing, beam: Beam) -> Operator:
        return self._basis.sampling(pointing, beam, self.fields)

    def covers(self, pointing: Pointing) -> Flags:
        return self._basis.covers(pointing)

    def window_of(self, theta: Array, phi: Array, sides: Array) -> Array:
        return self._basis.window(Places(theta, phi, sides, np.ones(theta.shape, bool)))

    def locate(self, pointing: Pointing) -> tuple[Indices, Array]:
        pixels = self._grid.locate(pointing)
        theta, phi, psi = self.pointing(pixels)
        local = Pointing.compose(-psi, -theta, pointing.phi - phi, pointing.theta, pointing.psi)
        return pixels, local.phi + local.psi

    def neighbours(self, pixels: Indices) -> Neighbours:
        return self._grid.neighbours(pixels)

    def quadtree(self, pixels: Indices) -> Indices:
        return z_order(*np.divmod(pixels, self._grid.shape[1]))

    def positions(self, pixels: Indices) -> Array:
        return self._grid.pointing(pixels).directions()

    def pointing(self, pixels: Indices) -> Pointing:
        pointing = self._grid.pointing(pixels)
        return pointing if self.q_axis == "grid" else pointing._replace(psi=np.zeros(pixels.shape))

    def quadrature(self) -> Geometry:
        return self._basis.quadrature(self.stokes) or self

    def flatness(self, depth: Array) -> Flatness | None:
        if not isinstance(self._basis, PlaneWaves):
            return None
        pixels = np.flatnonzero(depth)
        pixels = pixels[:: pixels.size // 2000 | 1]
        radius = self._outline.tangent.local(self.pointing(pixels)).theta
        shear, cure = np.log(np.cos(radius / 2)), 'set representation = "sphere"'
        return Flatness(0 * shear, shear, 0 * shear, cure)

    def replace(self, **changes: object) -> Self:
        """A validated copy with some options changed. Other Stokes parameters keep the modes."""
        copy = super().replace(**changes)
        if not changes.keys() & {"shape", "wcs"}:
            vars(copy)["_grid"] = self._grid
        return self._share_modes(copy) if changes.keys() <= {"stokes", "q_axis"} else copy

    def extended(self, lmax: int) -> Self:
        return self._share_modes(self.replace(lmax=lmax))

    def for_map(self, shape: tuple[int, ...]) -> Self:
        """The map's pixels may have another size, if its edges are the same."""
        if shape == self.shape:
            return self
        ny, nx = self.shape
        if len(shape) != 2 or min(shape) < 1 or shape[0] * nx != shape[1] * ny:
            raise InputError(f"has shape {shape}, but the geometry's maps have {self.shape}")
        return self._zoomed(shape, ny / shape[0])

    def coarsened(self, factor: int) -> tuple[Self, Indices] | None:
        if not min(shape := (self.shape[0] // factor, self.shape[1] // factor)):
            return None
        coarse, parent = self._zoomed(shape, factor), np.full(self.n_pixels, -1.0)
        index = np.where(coarse._grid.valid, np.arange(coarse.n_pixels), -1.0)
        joined = coarse.to_map(index).repeat(factor, 0).repeat(factor, 1)
        self.to_map(parent)[: len(joined), : joined.shape[1]] = joined
        return coarse, parent.astype(np.intp)

    def subdivided(self, factor: int) -> tuple[Self, Indices] | None:
        if isinstance(self._basis, PlaneWaves) and self._outline.unevenness < _EVEN:
            return None  # the window is that of the true pixels
        fine = self._zoomed((factor * self.shape[0], factor * self.shape[1]), 1 / factor)
        index = self.to_map(np.arange(float(self.n_pixels))).repeat(factor, 0).repeat(factor, 1)
        return fine, fine.to_grid(index, -1).astype(np.intp)

    def conflicts(self, shape: tuple[int, ...], header: Mapping[str, Any]) -> list[str]:
        try:
            ours, theirs = self.for_map(shape)._grid.projection, Projection.of(header)
            found = ours.conflicts(shape, theirs) if theirs.is_celestial else []
        except InputError:
            return []  # whatever uses the map reports a wrong shape
        return found + q_axis_conflicts(header, self.q_axis, self.stokes)

    def header(self) -> dict[str, Any]:
        return self.wcs | ({"FLATPOL": self.q_axis == "grid"} if "Q" in self.stokes else {})

    @cached_property
    def _grid(self) -> PatchGrid:
        if not (projection := Projection(self.wcs)).is_celestial:
            raise InputError(
                "wcs: needs a celestial projection and a pixel size, such as CTYPE1 = 'RA---TAN', "
                "CTYPE2 = 'DEC--TAN', CDELT1 and CDELT2"
            )
        return PatchGrid(projection, self.shape)

    @cached_property
    def _outline(self) -> Outline:
        return Outline(self._grid.projection, self.shape)

    @cached_property
    def _make_basis(self) -> Callable[[int], Basis]:
        goes_on, polarised = self.beyond_lmax == "start", self.stokes != "I"
        return self._outline.choose(self.representation, self.lmax, goes_on, polarised)

    @cached_property
    def _basis(self) -> Basis:
        return self._make_basis(self.lmax)

    def _share_modes(self, other: Self) -> Self:
        """Give a new copy our kind of modes, whatever it would choose for itself."""
        vars(other)["_make_basis"] = self._make_basis
        if other.lmax == self.lmax and "_basis" in vars(self):
            vars(other)["_basis"] = self._basis
        return other

    def _zoomed(self, shape: tuple[int, ...], factor: float) -> Self:
        cards = self._grid.projection.zoomed(factor).cards
        return self._share_modes(self.replace(shape=shape, wcs=cards, lmax=self.lmax))
