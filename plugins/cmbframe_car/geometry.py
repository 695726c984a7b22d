"""The sphere, with real spherical harmonics and pixels evenly spaced in latitude and longitude."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property, wraps
from typing import Any, ClassVar, Literal, Self, TypeVar, cast

import numpy as np
from pydantic import PositiveInt, model_validator

from cmbframe import InputError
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
    z_order,
)
from cmbframe.sphere import (
    PatchGeometry,
    SphericalGeometry,
    multipoles,
    resolved_share,
    ring_synthesis,
)

from .wcs import make_header, read_header
from .window import pixel_window

_SLACK = 0.01  # of a pixel, for steps that a header has rounded
_FINEST_ARCMIN = 0.05
_LARGE_GRID, _SMALL_SHARE = 1 << 22, 0.05  # a cut-out of so many pixels, and at most so much

_Method = TypeVar("_Method", bound=Callable[..., Any])


def _or_patch(method: _Method) -> _Method:
    """Let the patch answer, where a cut-out is analysed as one."""

    @wraps(method)
    def either(self: CAR, *args: Any, **kwargs: Any) -> Any:
        if self._patch is None:
            return method(self, *args, **kwargs)
        member = getattr(self._patch, method.__name__)
        return member(*args, **kwargs) if callable(member) else member

    return cast("_Method", either)


class CAR(SphericalGeometry):
    """The curved sky in plate carree pixels: all of it, or a cut-out.

    The grid continues the map's rows and columns over the whole sphere, from the north and
    towards the east, so a cut-out needs no padding. A small cut-out of a fine grid is analysed as
    the geometry ``wcs`` would, at a cost that follows its own size.

    Raises
    ------
    InputError
        If the columns do not go round the sky a whole number of times, or a row is past a pole.

    Examples
    --------
    >>> CAR(shape=(10, 20), step_arcmin=(120, -120), first_deg=(-55, 40), lmax=60).n_pixels
    16200
    """

    shape: tuple[PositiveInt, PositiveInt]
    """Pixels along y and x. A run file takes it from the map."""
    step_arcmin: tuple[float, float]
    """The change in latitude along y, and in longitude along x; pixell's is negative along x. A
    run file takes it from the map."""
    first_deg: tuple[float, float]
    """Latitude and longitude of the centre of pixel [0, 0]. A run file takes it from the map."""
    frame: Literal["equatorial", "galactic", "ecliptic"] = "equatorial"
    """What written maps call their axes. A run file takes it from the map."""
    representation: Literal["auto", "rings", "sphere", "plane"] = "auto"
    """With "rings" the grid covers the whole sphere; the others are those of `wcs`. "auto" takes
    rings unless the map has under 5% of over 4 million pixels."""

    dims: ClassVar[tuple[str, ...]] = ("y", "x")
    earlier_defaults: ClassVar[dict[str, object]] = {"representation": "rings"}

    @model_validator(mode="after")
    def _lies_on_the_sphere(self) -> Self:
        dy, dx = self.step_arcmin
        if not (min(abs(dy), abs(dx)) >= _FINEST_ARCMIN and max(abs(dy), abs(dx)) <= 90 * 60):
            raise InputError(f"step_arcmin: each must be from {_FINEST_ARCMIN} to 5400 in size")
        around = 360 * 60 / abs(dx)
        if abs(around - round(around)) > _SLACK:
            raise InputError(
                f"pixels {abs(dx):g} arcmin wide go {around:.2f} times round the sky, and the "
                'transforms need a whole number; try kind = "wcs"'
            )
        if self.shape[1] > round(around):
            raise InputError(
                f"the map has {self.shape[1]} columns, and {round(around)} go round the sky; "
                "cut off those that repeat"
            )
        if (furthest := max(map(abs, self._map_latitudes_deg))) > 90 + _SLACK * abs(dy) / 60:
            raise InputError(f"the map reaches {furthest:g} degrees from the equator, past a pole")
        return self

    @cached_property
    @_or_patch
    def modes(self) -> Modes:
        return Modes(multipoles(self.lmax), self.lmax, self.fields)

    @property
    def map_shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    @_or_patch
    def n_pixels(self) -> int:
        return self._theta.size * self._ring_length

    @cached_property
    @_or_patch
    def pixel_area(self) -> Array:
        return np.repeat(self._ring_pixel_area, self._ring_length)

    @property
    def ell_limit(self) -> float:
        widest = self._ring_pixel_width[self._rows].max()
        return float(np.hypot(np.pi / self._sides[0], np.pi / widest))

    def unaliased(self, ell: Array | None = None) -> Array | float:
        if self.beyond_lmax == "none":
            return 1.0
        sides = self._sides[0], np.median(self._ring_pixel_width[self._rows])
        return resolved_share(sides, self.modes.ell if ell is None else ell)

    @_or_patch
    def synthesis(self, pixels: Flags | None = None) -> Operator:
        layout = self._theta, self._ring_length, self._phi0
        return ring_synthesis(self.lmax, self.flagged(pixels), *layout)

    @_or_patch
    def to_grid(self, maps: Array, fill: float) -> Array:
        grids = np.full((*maps.shape[:-2], self.n_pixels), fill, float)
        self.to_map(grids)[...] = maps
        return grids

    @_or_patch
    def to_map(self, grids: Array) -> Array:
        rings = grids.reshape(*grids.shape[:-1], -1, self._ring_length)
        up, east = self._handedness
        return rings[..., self._rows, : self.shape[1]][..., ::-up, ::east]

    @_or_patch
    def pixel_window(self) -> Array:
        edges = self._ring_edges[[self._rows.stop, self._rows.start]]
        return pixel_window(self.lmax, self._sides, np.pi / 2 - edges)

    @_or_patch
    def coarsened(self, factor: int) -> tuple[Geometry, Indices] | None:
        shape = (self.shape[0] // factor, self.shape[1] // factor)
        steps = np.array(self.step_arcmin)
        if self._ring_length % factor or not min(shape) or factor * abs(steps).max() > 90 * 60:
            return None
        first = self.first_deg + (factor - 1) / 2 * steps / 60
        coarse = self.replace(
            shape=shape,
            step_arcmin=tuple(factor * steps),
            first_deg=tuple(first),
            lmax=self.lmax,
            representation="rings",
        )
        parent = np.full(self.n_pixels, -1.0)
        joined = (
            coarse.to_map(np.arange(float(coarse.n_pixels))).repeat(factor, 0).repeat(factor, 1)
        )
        self.to_map(parent)[: len(joined), : joined.shape[1]] = joined
        return coarse, parent.astype(np.intp)

    @_or_patch
    def neighbours(self, pixels: Indices) -> Neighbours:
        length = self._ring_length
        ring, column = np.divmod(pixels, length)
        beside = ring[:, None] * length + (column[:, None] + [-1, 1]) % length
        across = pixels[:, None] + [-length, length]
        across[across >= self.n_pixels] = -1
        # A pixel's mean width, which unlike the distance between centres is not zero at a pole.
        width, height = self._ring_pixel_width[ring], np.full(pixels.size, self._sides[0])
        distance = np.column_stack([width, width, height, height])
        return Neighbours(np.hstack([beside, np.maximum(across, -1)]), distance)

    @_or_patch
    def quadtree(self, pixels: Indices) -> Indices:
        return z_order(*np.divmod(pixels, self._ring_length))

    @_or_patch
    def pointing(self, pixels: Indices) -> Pointing:
        ring, column = np.divmod(pixels, self._ring_length)
        phi = self._phi0 + self._sides[1] * column
        return Pointing(self._theta[ring], phi, np.zeros(pixels.shape))

    @_or_patch
    def locate(self, pointing: Pointing) -> tuple[Indices, Array]:
        ring = np.searchsorted(self._ring_edges[1:-1], pointing.theta)
        column = np.rint((pointing.phi - self._phi0) / self._sides[1]).astype(np.intp)
        return ring * self._ring_length + column % self._ring_length, pointing.psi

    @_or_patch
    def sampling(self, pointing: Pointing, beam: Beam) -> Operator:
        return super().sampling(pointing, beam)

    @property
    def has_harmonics(self) -> bool:
        return self._patch is None

    @_or_patch
    def covers(self, pointing: Pointing) -> Flags:
        return super().covers(pointing)

    @_or_patch
    def window_of(self, theta: Array, phi: Array, sides: Array) -> Array:
        return super().window_of(theta, phi, sides)

    @_or_patch
    def quadrature(self) -> Geometry:
        return super().quadrature()

    @_or_patch
    def extended(self, lmax: int) -> Geometry:
        return super().extended(lmax)

    @_or_patch
    def subdivided(self, factor: int) -> tuple[Geometry, Indices] | None:
        return super().subdivided(factor)

    @_or_patch
    def flatness(self, depth: Array) -> Flatness | None:
        return None

    def replace(self, **changes: object) -> Self:
        """A validated copy with some options changed. Other Stokes parameters keep the modes."""
        copy = super().replace(**changes)
        if changes.keys() <= {"stokes"} and self._patch is not None:
            vars(copy)["_patch"] = self._patch.replace(**changes)
        return copy

    @classmethod
    def options_from_map(cls, shape: tuple[int, ...], header: Mapping[str, Any]) -> dict[str, Any]:
        if len(shape) != 2:
            raise InputError('the map is not a two-dimensional image; try kind = "healpix"')
        return {"shape": shape} | read_header(header)

    def header(self) -> dict[str, Any]:
        dy, dx = (np.degrees(self._sides) * self._handedness).tolist()
        return make_header(self.shape, (dy, dx), self.first_deg, self.frame)

    def image(self, values: Array) -> Array:
        """North up, and east to the left."""
        up, east = self._handedness
        return values[::up, ::-east]

    @cached_property
    def _patch(self) -> PatchGeometry | None:
        """The same map with a grid of its own size, if rings would be wasteful."""
        size = self._theta.size * self._ring_length
        wasteful = size > _LARGE_GRID and self.shape[0] * self.shape[1] < _SMALL_SHARE * size
        if self.representation == "rings" or (self.representation == "auto" and not wasteful):
            return None
        shared = ("shape", "lmax", "beyond_lmax", "stokes", "representation")
        return PatchGeometry(wcs=self.header(), **{key: getattr(self, key) for key in shared})

    @property
    def _handedness(self) -> tuple[int, int]:
        """1 if y runs north, and 1 if x runs east; else -1."""
        return (1 if self.step_arcmin[0] > 0 else -1, 1 if self.step_arcmin[1] > 0 else -1)

    @property
    def _map_latitudes_deg(self) -> tuple[float, float]:
        """Of the map's first and last row."""
        return self.first_deg[0], self.first_deg[0] + (self.shape[0] - 1) * self.step_arcmin[0] / 60

    @property
    def _ring_length(self) -> int:
        return round(360 * 60 / abs(self.step_arcmin[1]))

    @property
    def _sides(self) -> Array:
        """The spacing of rings and of columns, in radians."""
        return np.array([np.radians(abs(self.step_arcmin[0]) / 60), 2 * np.pi / self._ring_length])

    @property
    def _phi0(self) -> float:
        """The longitude of the map's western column, where rings start."""
        columns = 0 if self.step_arcmin[1] > 0 else self.shape[1] - 1
        return float(np.radians(self.first_deg[1]) - columns * self._sides[1])

    @cached_property
    def _rows(self) -> slice:
        """The rings that the map lies on."""
        above = int((90 - max(self._map_latitudes_deg)) * 60 / abs(self.step_arcmin[0]) + _SLACK)
        return slice(above, above + self.shape[0])

    @cached_property
    def _theta(self) -> Array:
        """The colatitude of each ring."""
        top, step = np.radians(90 - max(self._map_latitudes_deg)), self._sides[0]
        steps = np.arange(-self._rows.start, int((np.pi - top) / step + _SLACK) + 1)
        return np.asarray(np.clip(top + step * steps, 0, np.pi))

    @cached_property
    def _ring_edges(self) -> Array:
        """Colatitudes between rings. The first and the last ring reach to the poles."""
        return np.concatenate([[0], (self._theta[1:] + self._theta[:-1]) / 2, [np.pi]])

    @property
    def _ring_pixel_area(self) -> Array:
        return np.asarray(-np.diff(np.cos(self._ring_edges)) * self._sides[1])

    @property
    def _ring_pixel_width(self) -> Array:
        return self._ring_pixel_area / np.diff(self._ring_edges)
