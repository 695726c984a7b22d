"""Bringing masks, templates, weights and maps of parameters to other pixels.

Each kind of map must keep something else, so each has its own rule. A mask keeps its holes, a
template its power, a parameter its range, and weights their sums against the modes. Between pixels
that nest, a geometry has exact shortcuts: ``regrid_mask``, and ``coarsened`` for sums of hits and
means of data (:mod:`cmbframe.approx.pixel_means`). Data are never interpolated.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import isqrt
from typing import Any

import ducc0
import numpy as np
from scipy import ndimage

from cmbframe.errors import InputError
from cmbframe.interfaces import Array, Geometry, Indices, Pointing, threads_for
from cmbframe.sphere.frames import turn_between, turned
from cmbframe.sphere.patch.geometry import PatchGeometry
from cmbframe.sphere.patch.projection import Projection, stated_q_axis

_SPLINE_REACH = 8  # pixels, over which a cubic spline's dependence on a value falls to 3e-5


@dataclass(frozen=True, eq=False)
class Pixels:
    """Where a map's pixels lie: those of ``geometry``, an image with ``cards``, or else HEALPix."""

    shape: tuple[int, ...]
    frame: str | None = None
    cards: Mapping[str, Any] = field(default_factory=dict)
    geometry: Geometry | None = None

    @classmethod
    def of(cls, geometry: Geometry, frame: str | None) -> Pixels:
        """Those of a geometry's maps."""
        cards = geometry.header()
        is_image = len(geometry.map_shape) == 2 and Projection.of(cards).is_celestial
        return cls(geometry.map_shape, frame, cards if is_image else {}, geometry)

    def __str__(self) -> str:
        kind = str(self.cards.get("CTYPE1", ""))[5:8] or "a grid of"
        size = f"{kind} {' x '.join(map(str, self.shape))}"
        size = f"HEALPix {isqrt(self.shape[0] // 12)}" if self.is_healpix else size
        return f"{size}, {self.frame or 'in no stated frame'}"

    @cached_property
    def projection(self) -> Projection:
        """That of an image."""
        return Projection.of(self.cards)

    @cached_property
    def image(self) -> Geometry:
        """An image's pixels at their true places, with next to no modes."""
        options = {"shape": self.shape, "wcs": self.cards, "lmax": 2, "representation": "sphere"}
        return PatchGeometry.model_validate(options | stated_q_axis(self.cards))

    @cached_property
    def _grid(self) -> Geometry | None:
        return self.geometry and self.geometry.for_map(self.shape)

    @cached_property
    def is_healpix(self) -> bool:
        """Whether they are those of HEALPix, in RING order."""
        if self.cards or len(self.shape) != 1 or not is_healpix_size(self.shape[0]):
            return False
        if self._grid is None:
            return True
        some = np.linspace(0, self.shape[0] - 1, 7).astype(np.intp)
        own = self._grid.pointing(some)
        return own is not None and np.allclose(own.directions(), _base(self.shape).pix2vec(some))

    def centres(self) -> Pointing:
        """Those of a flattened map, with psi the axis that Q refers to; NaN where is no sky."""
        grid = self.image if self.cards else self._grid
        if grid is None:
            theta, phi = _base(self.shape).pix2ang(np.arange(self.shape[0])).T
            return Pointing(theta, phi, np.zeros(self.shape))
        if (pointing := grid.pointing(np.arange(grid.n_pixels))) is None:
            raise InputError(f"the geometry {type(grid).__name__} has no `pointing`")
        missing = grid.to_grid(np.zeros(self.shape), np.nan)
        return Pointing(*(grid.to_map(angle + missing).ravel() for angle in pointing))

    def holding(self, pointing: Pointing) -> Indices:
        """The place in a flattened map of the pixel that holds each direction, or -1."""
        known, found = np.isfinite(pointing.theta), np.full(pointing.theta.size, -1)
        pointing = pointing.select(known)
        if self.cards:
            y, x = np.nan_to_num(np.rint(self.coordinates(pointing)), nan=-1).astype(np.intp)
            found[known] = np.where(y < 0, -1, y * self.shape[1] + x)
        elif self._grid is None:
            found[known] = _base(self.shape).ang2pix(np.column_stack(pointing[:2]))
        else:
            numbers = np.arange(np.prod(self.shape), dtype=float).reshape(self.shape)
            found[known] = self._grid.to_grid(numbers, -1)[self._grid.locate(pointing)[0]]
        return found

    def coordinates(self, pointing: Pointing) -> Array:
        """``(y, x)`` in an image, within its outermost centres; NaN beyond its edges."""
        middle = (np.array(self.shape)[:, None] - 1) / 2
        found = self.projection.pixels(pointing, middle[:, 0])
        inside = (abs(found - middle) <= middle + 0.5 + 1e-6).all(axis=0)
        if inside.any():  # some projections put the far side of the sky on the near side
            back = self.projection.places(*found[:, inside]).pointing().directions()
            inside[inside] = ~(np.sum(back * pointing.select(inside).directions(), axis=1) < 0.99)
        return np.where(inside, found.clip(0, 2 * middle), np.nan)

    def matches(self, other: Pixels) -> bool:
        """Whether they are the same pixels in the same frame, but perhaps for their size."""
        if self.cards and other.cards:
            return self.has_edges_of(other)
        is_alike = len(self.shape) == len(other.shape) and self.is_healpix == other.is_healpix
        return is_alike and self.frame == other.frame

    def has_edges_of(self, other: Pixels) -> bool:
        """Whether two images cover the same rectangle of sky, whatever their pixels' sizes."""
        if self.frame != other.frame or not (self.cards and other.cards):
            return False
        if self.shape[0] * other.shape[1] != self.shape[1] * other.shape[0]:
            return False
        if self.shape == other.shape and self.projection.cards == other.projection.cards:
            return True
        zoomed = other.projection.zoomed(other.shape[0] / self.shape[0])
        return not self.projection.conflicts(self.shape, zoomed)

    def corner_in(self, other: Pixels) -> tuple[int, int] | None:
        """The ``(y, x)`` of this image's first pixel, if both are cut from one endless image."""
        if self.frame != other.frame or not (self.cards and other.cards):
            return None
        places, index = self.projection.sample(self.shape, 3)
        middle = slice(index.shape[1] // 2, index.shape[1] // 2 + 1)
        found = other.projection.pixels(places.pointing().select(middle), np.array(other.shape) / 2)
        if not np.isfinite(found).all():
            return None
        y, x = np.rint(found - index[:, middle]).astype(int).ravel().tolist()
        apart = self.projection.conflicts(self.shape, Projection.of(shifted(other.cards, (y, x))))
        return None if apart else (y, x)

    def joined(self, other: Pixels) -> Pixels | None:
        """This image, continued until it holds another, if its projection goes that far."""
        rim = np.meshgrid(*(np.linspace(-0.49, side - 0.51, 33) for side in other.shape))
        places = other.projection.places(rim[0].ravel(), rim[1].ravel())
        points = turned(
            places.select(places.valid).pointing(), turn_between(other.frame, self.frame)
        )
        found = self.projection.pixels(points, np.array(self.shape) / 2)
        if not np.isfinite(found).all():
            return None
        low = np.minimum(np.rint(found.min(axis=1)), 0).astype(int)
        high = np.maximum(np.rint(found.max(axis=1)) + 1, self.shape).astype(int)
        return self.cut(low, high)

    def cut(self, low: Indices, high: Indices) -> Pixels:
        """The pixels from ``(y, x) = low`` up to ``high``, which may lie beyond this image."""
        return Pixels(tuple((high - low).tolist()), self.frame, shifted(self.cards, low.tolist()))


def shifted(cards: Mapping[str, Any], corner: Sequence[int]) -> dict[str, Any]:
    """The cards of the image whose first pixel is at ``(y, x)`` in this one."""
    pairs = zip(("CRPIX2", "CRPIX1"), corner, strict=True)
    return dict(cards) | {key: cards.get(key, 0.0) - step for key, step in pairs}


def is_healpix_size(size: int) -> bool:
    """Whether it is ``12 nside^2``."""
    return size > 0 and size == 12 * isqrt(size // 12) ** 2


def resampled_mask(mask: Array, source: Pixels, target: Pixels) -> Array:
    """In each pixel the mask's least value: at its centre, and at the mask's own centres in it.

    So a hole that is smaller than the pixels is never lost. Beyond its edges a mask is zero.
    """
    mask = np.nan_to_num(mask).ravel()
    index = source.holding(turned(target.centres(), turn_between(target.frame, source.frame)))
    found = np.where(index < 0, 0, mask[index])
    index = target.holding(turned(source.centres(), turn_between(source.frame, target.frame)))
    np.minimum.at(found, index[index >= 0], mask[index >= 0])
    return found.reshape(target.shape)


def resampled(maps: Array, source: Pixels, target: Pixels, *, is_sky: bool) -> Array:
    """Maps at the centres of other pixels, with NaN beyond their edges.

    Parameters
    ----------
    is_sky
        Whether they are a pattern on the sky: I; Q and U; or all three. Q and U then turn with the
        frame, and the interpolation keeps the pattern's power. Otherwise it is linear, and so keeps
        a parameter within its range.
    """
    layers = maps.reshape(-1, *source.shape)
    centres = turned(target.centres(), turn_between(target.frame, source.frame))
    known = np.isfinite(centres.theta)
    centres, is_polarised = centres.select(known), is_sky and len(layers) > 1
    if source.cards:
        where = source.coordinates(centres)
        values = np.array([_in_image(layer, where, is_sky) for layer in layers])
        if is_polarised and stated_q_axis(source.cards).get("q_axis") == "grid":
            axis = source.projection.places(*np.nan_to_num(where)).grid_angle
            centres = centres._replace(psi=centres.psi - axis)
    elif not source.is_healpix:
        raise InputError("only a HEALPix map, or an image with coordinates, can be resampled")
    elif is_polarised:
        values = np.vstack([_in_healpix(part, centres, True) for part in np.split(layers, [-2])])
    else:
        values = np.vstack([_in_healpix(layer[None], centres, is_sky) for layer in layers])
    if is_polarised:
        spinor = (values[-2] + 1j * values[-1]) * np.exp(-2j * centres.psi)
        values[-2:] = spinor.real, spinor.imag
    found = np.full((len(layers), known.size), np.nan)
    found[:, known] = values
    return found.reshape(*maps.shape[: maps.ndim - len(source.shape)], *target.shape)


def moved_weights(weights: Array, source: Geometry, target: Geometry) -> Array:
    """Grids of weights on other pixels, with the same sum against every mode that both have."""
    ours, theirs = (grid.replace(stokes="I").synthesis() for grid in (source, target))
    return np.array([theirs @ ours.apply_adjoint(row) * target.pixel_area for row in weights])


def _in_image(image: Array, where: Array, keep_power: bool) -> Array:
    """By a cubic spline if the power is to be kept, except near missing pixels."""

    def read(values: Array, order: int) -> Array:
        return np.asarray(ndimage.map_coordinates(values, at, order=order, mode="reflect"))

    at, missing, filled = np.nan_to_num(where), ~np.isfinite(image), np.nan_to_num(image)
    values = read(filled, 1)
    if keep_power:
        near = ndimage.maximum_filter(missing, 2 * _SPLINE_REACH + 1)
        values = np.where(read(1.0 * near, 0) > 0, values, read(filled, 3))
    return np.where(np.isnan(where[0]) | (read(1.0 * missing, 1) > 1e-6), np.nan, values)


def _in_healpix(maps: Array, centres: Pointing, keep_power: bool) -> Array:
    """One map, or Q and U: their harmonics are summed, and only the rest is interpolated."""
    from healpy import get_interp_val  # slow to import

    smooth = np.zeros((len(maps), centres.theta.size))
    if keep_power and maps.size and smooth.size and np.isfinite(maps).all():
        base, spin = _base(maps.shape[1:]), 2 * (len(maps) - 1)
        both = {"lmax": max(5 * base.nside() // 2, 2), "spin": spin}
        both["nthreads"] = threads_for(maps.size)
        rings = base.sht_info()
        alm = ducc0.sht.pseudo_analysis(map=maps, maxiter=20, epsilon=1e-7, **both, **rings)[0]
        maps = maps - ducc0.sht.synthesis(alm=alm, **both, **rings)
        where = np.column_stack(centres[:2])
        smooth = ducc0.sht.synthesis_general(alm=alm, loc=where, epsilon=1e-8, **both)
    rest = [get_interp_val(row, centres.theta, centres.phi) for row in maps]
    return np.asarray(smooth + np.reshape(rest, smooth.shape))


def _base(shape: tuple[int, ...]) -> Any:
    return ducc0.healpix.Healpix_Base(isqrt(shape[0] // 12), "RING")
