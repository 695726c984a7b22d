"""The sphere, with real spherical harmonics and HEALPix pixels."""

from __future__ import annotations

from collections.abc import Mapping
from math import isqrt
from typing import Any, Self

import ducc0
import numpy as np
from pydantic import Field

from cmbframe import InputError
from cmbframe.interfaces import (
    Array,
    Flags,
    Indices,
    Neighbours,
    Operator,
    Pointing,
    threads_for,
    z_order,
)
from cmbframe.sphere import SphericalGeometry, ring_synthesis

from .window import pixel_window


class Healpix(SphericalGeometry):
    """The whole sphere in HEALPix pixels, in RING order.

    Examples
    --------
    >>> sky = Healpix(nside=4, lmax=8, stokes="QU")
    >>> sky.map_shape, sky.modes.shape  # E and B, each with (lmax + 1)^2 modes
    ((192,), (2, 81))
    """

    nside: int = Field(ge=1, le=16384)
    """The resolution of output maps. Default: the finest map's."""

    @property
    def map_shape(self) -> tuple[int, ...]:
        return (12 * self.nside**2,)

    @property
    def pixel_area(self) -> float:
        return 4 * np.pi / self.n_pixels

    @property
    def ell_limit(self) -> float:
        return 4 * self.nside

    def synthesis(self, pixels: Flags | None = None) -> Operator:
        rings = _base(self.nside).sht_info()
        layout = rings["theta"], rings["nphi"], rings["phi0"]
        return ring_synthesis(self.lmax, self.flagged(pixels), *layout)

    def pixel_window(self) -> Array:
        return np.array([self.modes.spread(row) for row in self.round_window(self.lmax)])

    def round_window(self, lmax: int) -> Array:
        return np.array([pixel_window(self.nside, lmax, 0 if f == "T" else 2) for f in self.fields])

    def pointing(self, pixels: Indices) -> Pointing:
        theta, phi = _base(self.nside).pix2ang(pixels, nthreads=threads_for(pixels.size)).T
        return Pointing(theta, phi, np.zeros(pixels.shape))

    def positions(self, pixels: Indices) -> Array:
        vectors: Array = _base(self.nside).pix2vec(pixels, nthreads=threads_for(pixels.size))
        return vectors

    def locate(self, pointing: Pointing) -> tuple[Indices, Array]:
        where = np.stack([pointing.theta, pointing.phi], axis=1)
        return _base(self.nside).ang2pix(where, nthreads=threads_for(len(where))), pointing.psi

    def neighbours(self, pixels: Indices) -> Neighbours:
        index = _base(self.nside).neighbors(pixels, nthreads=threads_for(pixels.size))
        chord = self.positions(np.maximum(index, 0)) - self.positions(pixels)[:, None]
        return Neighbours(index, 2 * np.arcsin(np.sqrt(np.einsum("...i,...i", chord, chord)) / 2))

    def quadtree(self, pixels: Indices) -> Indices:
        x, y, face = _base(self.nside).pix2xyf(pixels).T
        return z_order(y, x + (face << (self.nside - 1).bit_length()))

    def for_map(self, shape: tuple[int, ...]) -> Self:
        return self if shape == self.map_shape else self.replace(nside=_nside(shape))

    def coarsened(self, factor: int) -> tuple[Self, Indices] | None:
        if self.nside % factor:
            return None
        coarse, threads = self.replace(nside=self.nside // factor), threads_for(self.n_pixels)
        centres = self.positions(np.arange(self.n_pixels))
        return coarse, _base(coarse.nside).vec2pix(centres, nthreads=threads)

    def subdivided(self, factor: int) -> tuple[Self, Indices] | None:
        fine = self.replace(nside=factor * self.nside)
        found = fine.coarsened(factor)
        return found and (fine, found[1])

    def regrid_mask(self, mask: Flags) -> Flags:
        nside = _nside(mask.shape)
        if nside == self.nside:
            return mask
        coarse, fine = sorted((nside, self.nside))
        parent = _base(coarse).vec2pix(_base(fine).pix2vec(np.arange(12 * fine**2)))
        if nside == coarse:
            return np.asarray(mask[parent])
        return np.asarray(np.bincount(parent[~mask], minlength=self.n_pixels) == 0)

    @classmethod
    def options_from_map(cls, shape: tuple[int, ...], header: Mapping[str, Any]) -> dict[str, Any]:
        if len(shape) != 1:
            raise InputError('the map is an image, not a HEALPix table; try kind = "wcs"')
        return {"nside": _nside(shape)}

    def header(self) -> dict[str, Any]:
        letter = {"galactic": "G", "equatorial": "C", "ecliptic": "E"}
        return {"COORDSYS": letter.get(self.frame, self.frame)} if self.frame else {}

    def image(self, values: Array) -> Array:
        """The Mollweide projection, with longitude growing to the left."""
        from healpy.projector import MollweideProj  # healpy takes a second to import

        def find(x: Array, y: Array, z: Array) -> Any:
            return _base(self.nside).vec2pix(np.stack([x, y, z], axis=-1))

        picture = MollweideProj(xsize=800).projmap(values, find)
        return np.where(np.isfinite(picture), picture, np.nan)


def _base(nside: int) -> Any:
    return ducc0.healpix.Healpix_Base(nside, "RING")


def _nside(shape: tuple[int, ...]) -> int:
    nside = isqrt(shape[0] // 12) if len(shape) == 1 else 0
    if not nside or shape != (12 * nside**2,):
        raise InputError(f"has shape {shape}, but a HEALPix map has 12 nside^2 pixels")
    return nside
