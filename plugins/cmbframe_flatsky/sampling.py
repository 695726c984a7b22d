"""The flat sky along a pointing: a tangent projection, then non-uniform FFTs."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import ducc0
import numpy as np

from cmbframe import InputError
from cmbframe.interfaces import Array, Beam, Indices, Moments, Operator, Pointing, threads_for

if TYPE_CHECKING:
    from .geometry import FlatSky

_ACCURACY = 1e-10


def sampling(geometry: FlatSky, pointing: Pointing, beam: Beam) -> Operator:
    """``R`` at the exact positions, for a beam of any shape and orientation."""
    position, psi = project(geometry, pointing)
    moments = beam.stokes_moments(geometry.modes.ell, geometry.fields)
    return OffGrid(geometry, position, list(_planes(moments, _wave_angles(geometry), psi)))


def locate(geometry: FlatSky, pointing: Pointing) -> tuple[Indices, Array]:
    """Each sample's pixel, and its psi from the south of the patch's centre."""
    position, psi = project(geometry, pointing)
    y, x = np.clip(np.rint(position).astype(np.intp), 0, np.array(geometry.shape) - 1).T
    return y * geometry.grid_shape[1] + x, psi


def project(geometry: FlatSky, pointing: Pointing) -> tuple[Array, Array]:
    """Positions ``(time, 2)`` in pixels along y and x, and psi in the plane."""
    longitude, latitude = np.radians(geometry.centre_deg)
    # Seen from a frame whose pole is the patch's centre, with x to the south and y to the east.
    local = Pointing.compose(0, latitude - np.pi / 2, pointing.phi - longitude, *pointing[::2])
    radius = np.tan(np.minimum(local.theta, np.pi / 2))
    south, east = _compass(geometry)
    offset = np.outer(radius * np.cos(local.phi), south) + np.outer(
        radius * np.sin(local.phi), east
    )
    middle = (np.array(geometry.shape) - 1) / 2
    position = middle + offset / geometry.pixel_radians
    if (outside := np.flatnonzero((abs(position - middle) > middle + 0.5 + 1e-9).any(axis=1))).size:
        height, width = np.multiply(geometry.shape, geometry.pixel_arcmin) / 60
        theta, phi = np.degrees([pointing.theta[outside[0]], pointing.phi[outside[0]]])
        raise InputError(
            f"the scan leaves the flat patch in {outside.size} of {radius.size} samples, first at "
            f"longitude {phi:.2f} and latitude {90 - theta:.2f} degrees; the patch is {width:.3g} "
            f"by {height:.3g} degrees about {geometry.centre_deg}. Enlarge it, move its "
            "`centre_deg`, or flag those samples"
        )
    return position, local.phi + local.psi


def wrap_onto_sphere(geometry: FlatSky, pixels: Indices) -> Pointing:
    """The pixels about a pole, by the stereographic projection, which keeps E and B apart."""
    middle = (np.array(geometry.shape) - 1) / 2 * geometry.pixel_radians
    offset, (south, east) = geometry.positions(pixels) - middle, _compass(geometry)
    phi = np.arctan2(offset @ east, offset @ south)
    return Pointing(2 * np.arctan(np.hypot(*offset.T) / 2), phi, -phi)


class Plane(NamedTuple):
    """One filtered sky, and its share in one Stokes parameter."""

    stokes: int
    filter: Moments
    """Shape ``(field, mode)``."""
    weight: Array | float
    """For each sample, or for all."""


class OffGrid(Operator):
    """``sum weight(t) Re sum_k (1 - i) filter_k a_k exp(i k.x_t) / sqrt(area)``, over planes."""

    def __init__(self, geometry: FlatSky, position: Array, planes: list[Plane]) -> None:
        sides, self._rows = np.array(geometry.grid_shape), len(geometry.stokes)
        waves = (np.argwhere(geometry.in_band) + sides // 2) % sides - sides // 2
        reach = abs(waves).max(axis=0)
        self._grid, self._index = tuple(2 * reach + 2), tuple((waves + reach + 1).T)
        self._where = 2 * np.pi * position / sides
        scale = (1 - 1j) / np.sqrt(geometry.n_pixels * geometry.pixel_area)
        self._planes = [p._replace(filter=scale * p.filter) for p in planes if len(position)]
        self.shape = (self._rows * len(position), geometry.modes.size)

    def apply(self, x: Array) -> Array:
        sky, grid = x.reshape(self._rows, -1), np.zeros(self._grid, complex)
        values = np.zeros((self._rows, len(self._where)))
        for plane in self._planes:
            grid[self._index] = (plane.filter * sky).sum(axis=0)
            points = ducc0.nufft.u2nu(grid=grid, forward=False, **self._settings())
            values[plane.stokes] += plane.weight * points.real
        return values.ravel()

    def apply_adjoint(self, y: Array) -> Array:
        values, grid = y.reshape(self._rows, -1), np.empty(self._grid, complex)
        sky = np.zeros((self._rows, self.shape[1] // self._rows))
        for plane in self._planes:
            points = (plane.weight * values[plane.stokes]).astype(complex)
            ducc0.nufft.nu2u(points=points, out=grid, forward=False, **self._settings())
            sky += (plane.filter * grid[self._index]).real
        return sky.ravel()

    def _settings(self) -> dict[str, Any]:
        threads = threads_for(max(self.shape))
        return {"coord": self._where, "epsilon": _ACCURACY, "nthreads": threads}


def _planes(moments: Moments, angle: Array, psi: Array) -> Iterator[Plane]:
    """Separate the beam's transform, ``sum_k (-i)^k B_k exp(ik (angle - psi))``, in psi.

    A beam that does not turn needs one plane for each Stokes parameter.
    """
    fixed = psi.size > 0 and np.allclose(np.exp(1j * psi), np.exp(1j * psi[0]), 0, _ACCURACY)
    for stokes, row in enumerate(moments):
        planes = [Plane(stokes, row[:, 0], 1.0)] if row[:, 0].any() else []
        for k in 1 + np.flatnonzero(row[:, 1:].any(axis=(0, 2))):
            term, turn = 2 * row[:, k] * np.exp(1j * k * angle), k * (psi[0] if fixed else psi)
            planes.append(Plane(stokes, (-1j) ** k * term.real, np.cos(turn)))
            planes.append(Plane(stokes, (-1j) ** k * term.imag, np.sin(turn)))
        if fixed and planes:
            planes = [Plane(stokes, np.sum([p.weight * p.filter for p in planes], axis=0), 1.0)]
        yield from planes


def _compass(geometry: FlatSky) -> tuple[Array, Array]:
    """Unit vectors to the south and the east, in components along y and x."""
    cos, sin = np.cos(np.radians(geometry.north_deg)), np.sin(np.radians(geometry.north_deg))
    return np.array([-cos, sin]), np.array([sin, cos]) * (-1 if geometry.east == "left" else 1)


def _wave_angles(geometry: FlatSky) -> Array:
    """The direction of each mode's wave vector, from south towards east."""
    waves = np.stack(np.broadcast_arrays(*geometry.wave_numbers), axis=-1)[geometry.in_band]
    south, east = _compass(geometry)
    return np.asarray(np.arctan2(waves @ east, waves @ south))
