"""The sphere, drawn on a torus of circles."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from math import isqrt
from typing import Any, ClassVar, Literal

import ducc0
import numpy as np
from pydantic import Field, PositiveInt

from cmbframe import InputError, sphere
from cmbframe.interfaces import (
    Array,
    Beam,
    ExactLikelihood,
    Flags,
    Indices,
    Linear,
    Operator,
    Pointing,
    System,
)

from .likelihood import ring_likelihood
from .rings import SAME, Rings, separation, typical, wrap
from .spin import find_spin
from .torus import Torus

_CARDS = {
    "opening_deg": "RINGOPEN",
    "axis_deg": "RINGAXIS",
    "longitude_deg": "RINGLON",
    "phase_deg": "RINGPHAS",
    "direction": "RINGDIR",
}


class RingSet(sphere.SphericalGeometry):
    """Wandelt's ring set: circles of one size, whose axes are evenly spaced round the pole.

    A run file takes every option but lmax from a time stream that follows a ring set.

    Examples
    --------
    >>> RingSet(rings=16, phases=32, lmax=7).map_shape
    (16, 32)
    """

    rings: PositiveInt
    """The number of circles."""
    phases: PositiveInt
    """Samples on each circle. They run anticlockwise round its axis, seen from outside."""
    opening_deg: float = Field(default=85, gt=0, lt=180)
    """The angle between a circle and its axis."""
    axis_deg: float = Field(default=90, gt=0, lt=180)
    """The colatitude of the axes."""
    longitude_deg: float = 0
    """The longitude of the first axis."""
    phase_deg: float = 0
    """The phase of a circle's first sample; 0 is due south of its axis."""
    direction: Literal["east", "west"] = "east"
    """The way from one axis to the next."""

    dims: ClassVar[tuple[str, ...]] = ("ring", "phase")

    @property
    def map_shape(self) -> tuple[int, ...]:
        return self.rings, self.phases

    @cached_property
    def pixel_area(self) -> Array:
        """Half the area that a cell sweeps, since the rising and setting sides overlap."""
        rings = self._rings
        edges = rings.phase + 2 * np.pi * (np.arange(self.phases + 1) - 0.5) / self.phases
        half_turns, rest = np.divmod(edges, np.pi)
        swept = np.diff(2 * half_turns - np.cos(rest)) * np.sin(rings.axis) * np.sin(rings.opening)
        return np.tile(swept * np.pi / self.rings, self.rings)

    @property
    def ell_limit(self) -> float:
        return np.inf  # the samples are points, and their aliasing is modelled exactly

    def synthesis(self, pixels: Flags | None = None) -> Operator:
        moments = sphere.beam_harmonics(sphere.Pencil(), self.lmax, self.fields)
        synthesis: Operator = Torus(self._rings, moments)
        if self.stokes != "I":
            synthesis = self._to_meridian() @ synthesis
        return synthesis.at(self.flagged(pixels))

    def sampling(self, pointing: Pointing, beam: Beam) -> Operator:
        """By 2-D FFT if every sample is on the torus, and otherwise off the grid."""
        nodes = self._rings.nearest(pointing)
        gap, twist = separation(pointing, self._rings.pointing(nodes))
        moments = sphere.beam_harmonics(beam, self.lmax, self.fields)
        if not nodes.size or gap.max() > SAME:
            return super().sampling(pointing, beam)
        psi = typical(twist)
        if moments.shape[2] > 1 and abs(wrap(twist - psi)).max() > SAME:
            return super().sampling(pointing, beam)
        torus = Torus(self._rings, moments, psi)
        if np.array_equal(nodes, np.arange(self.n_pixels)):
            return torus
        index = (nodes + self.n_pixels * np.arange(len(moments))[:, None]).ravel()
        return _take(index, torus.shape[0]) @ torus

    def locate(self, pointing: Pointing) -> tuple[Indices, Array]:
        nodes = self._rings.nearest(pointing)
        grid = self._rings.pointing(nodes)
        return nodes, separation(pointing, grid)[1] + grid.psi

    def exact_likelihood(self, system: System) -> ExactLikelihood | None:
        """For channels with no gap, and noise that is uniform and white, or periodic."""
        return ring_likelihood(system, self._rings)

    def pointing(self, pixels: Indices) -> Pointing:
        return self._rings.pointing(pixels)._replace(psi=np.zeros(pixels.shape))

    def regrid_mask(self, mask: Flags) -> Flags:
        """A mask may also be a HEALPix map."""
        nside = isqrt(mask.size // 12)
        if not nside or mask.shape != (12 * nside**2,):
            return super().regrid_mask(mask)
        pixels = ducc0.healpix.Healpix_Base(nside, "RING").vec2pix(self._nodes.directions())
        return np.asarray(mask[pixels].reshape(self.map_shape))

    @classmethod
    def options_from_map(cls, shape: tuple[int, ...], header: Mapping[str, Any]) -> dict[str, Any]:
        if len(shape) != 2:
            raise InputError('the map is not an image of rings by phases; try kind = "healpix"')
        options = {key: header[card] for key, card in _CARDS.items() if card in header}
        return {"rings": shape[0], "phases": shape[1], **options}

    @classmethod
    def options_from_pointing(cls, pointing: Pointing) -> dict[str, Any]:
        spin = find_spin(pointing)
        if spin is None or (rings := spin.rings) is None:
            return {}
        angles = np.degrees([rings.opening, rings.axis, rings.longitude, rings.phase]).round(10) + 0
        values = *angles.tolist(), "east" if rings.direction > 0 else "west"
        return {
            "rings": rings.count,
            "phases": rings.phases,
            **dict(zip(_CARDS, values, strict=True)),
        }

    def header(self) -> dict[str, Any]:
        return {card: getattr(self, key) for key, card in _CARDS.items()}

    @property
    def _rings(self) -> Rings:
        degrees = self.axis_deg, self.opening_deg, self.longitude_deg, self.phase_deg
        axis, opening, longitude, phase = np.radians(degrees).tolist()
        direction = 1 if self.direction == "east" else -1
        return Rings(self.rings, self.phases, axis, opening, longitude, phase, direction)

    @property
    def _nodes(self) -> Pointing:
        return self._rings.pointing(np.arange(self.n_pixels))

    def _to_meridian(self) -> Operator:
        """Turn Q and U from the scan's frame to the sphere's."""
        turn = np.exp(2j * self._nodes.psi)

        def rotate(values: Array, by: Array) -> Array:
            *scalar, q, u = values.reshape(-1, self.n_pixels)
            turned = (q + 1j * u) * by
            return np.concatenate([*scalar, turned.real, turned.imag])

        size = len(self.stokes) * self.n_pixels
        return Linear((size, size), lambda x: rotate(x, turn), lambda y: rotate(y, turn.conj()))


def _take(index: Indices, size: int) -> Operator:
    """Pick elements, some perhaps more than once."""
    return Linear(
        (index.size, size),
        lambda x: x[index],
        lambda y: np.asarray(np.bincount(index, y, size), float),
    )
