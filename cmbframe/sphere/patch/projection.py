"""Where an image's pixels lie on the sky, as astropy reads it from the FITS cards."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np
from pydantic import BeforeValidator

from cmbframe._utils.frames import wcs_cards
from cmbframe.errors import InputError
from cmbframe.interfaces import Array, Flags, Pointing

_SCALE = re.compile(r"CDELT[12]|(CD|PC)([12]_[12]|00[12]00[12])")
_CYLINDERS = ("CAR", "CEA", "MER")
_STEP = 1e-3  # of a pixel, for derivatives
_SAME = 0.02  # of a pixel, for positions that a header has rounded


def _position_cards(header: Any) -> Any:
    if hasattr(header, "to_header"):
        header = header.to_header(relax=True)
    if not hasattr(header, "items"):
        return header
    return wcs_cards({str(key).upper(): value for key, value in header.items()})


WcsOption: TypeAlias = Annotated[dict[str, int | float | str], BeforeValidator(_position_cards)]
"""The cards of a world coordinate system, from a table, a FITS header or an astropy ``WCS``."""


class Places(NamedTuple):
    """Points of an image on the sky.

    Examples
    --------
    >>> from cmbframe.sphere import Projection
    >>> cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1, "CDELT2": 1}
    >>> places = Projection(cards).places(np.zeros(1), np.zeros(1))
    >>> (places.area / np.radians(1) ** 2).round(2)
    array([1.])
    """

    theta: Array
    phi: Array
    sides: Array
    """Shape ``(point, 2, 2)``: the radians to the south and east (last axis) of a step along y
    and along x."""
    valid: Flags
    """False where the projection has no sky. The other attributes are NaN there."""

    @property
    def area(self) -> Array:
        """The steradians of a pixel."""
        return abs(self.determinant)

    @property
    def determinant(self) -> Array:
        """Positive where east is to the left of north, with x to the right and y up."""
        (y_south, y_east), (x_south, x_east) = self.sides.transpose(1, 2, 0)
        return np.asarray(y_south * x_east - y_east * x_south)

    @property
    def grid_angle(self) -> Array:
        """The direction of falling y, from south towards east.

        Where the axes are not at right angles, each is taken to be off by as much as the other.
        """
        along = self.sides[..., 0] + 1j * self.sides[..., 1]
        y, x = np.exp(1j * np.angle(along)).T
        return np.asarray(np.angle(-y + 1j * x * np.where(self.determinant > 0, 1, -1)))

    def turned(self, south: Array) -> Array:
        """``sides`` in other axes, from whose first the south lies at these angles."""
        sides = (self.sides @ [1, 1j]) * np.exp(1j * south)[:, None]
        return np.stack([sides.real, sides.imag], axis=2)

    def select(self, keep: Flags) -> Places:
        """Some of the points."""
        return Places(self.theta[keep], self.phi[keep], self.sides[keep], self.valid[keep])

    def pointing(self) -> Pointing:
        """The points, with psi = 0."""
        return Pointing(self.theta, self.phi, np.zeros(self.theta.shape))


@dataclass(frozen=True, eq=False)
class Projection:
    """A celestial world coordinate system. Pixel coordinates are ``(y, x)`` and count from 0.

    Examples
    --------
    >>> cards = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CDELT1": -1, "CDELT2": 1}
    >>> places = Projection(cards).places(np.array([59.0]), np.array([0.0]))
    >>> np.degrees(np.linalg.norm(places.sides[0], axis=1)).round(3)
    array([1. , 0.5])
    """

    cards: Mapping[str, Any]

    @classmethod
    def of(cls, header: Mapping[str, Any]) -> Projection:
        """The projection in a header, which may have other cards too."""
        return cls(_position_cards(header))

    @cached_property
    def system(self) -> Any:
        """The astropy ``WCS``."""
        from astropy import wcs  # slow to import
        from astropy.io import fits

        if tables := [key for key in self.cards if "DIS" in key]:
            raise InputError(f"has a distortion table ({tables[0]}); reproject the map")
        with warnings.catch_warnings(action="ignore"):
            try:
                system = wcs.WCS(fits.Header(dict(self.cards)), naxis=2 if self.cards else None)
                system.wcs.set()
            except (ValueError, KeyError, TypeError, MemoryError) as error:
                cause = " ".join(str(error).strip().splitlines()[-1:])
                raise InputError(f"cannot read the map's coordinate system: {cause}") from None
        if self.name in _CYLINDERS:  # pixell's maps may lie over 180 degrees from their reference
            system.wcs.bounds_check(False, False)
        return system

    def __getstate__(self) -> dict[str, Any]:
        return {"cards": self.cards}  # a pickled WCS rounds its numbers

    @property
    def name(self) -> str:
        """The projection's three letters, if it has any."""
        return str(self.cards.get("CTYPE1", ""))[5:8].strip()

    @property
    def has_scale(self) -> bool:
        """Whether the pixel size is stated. The standard would assume one degree."""
        scales = {key for key in self.cards if _SCALE.fullmatch(key)}
        return bool(scales) and scales not in ({"CDELT1"}, {"CDELT2"})

    @property
    def is_celestial(self) -> bool:
        """Whether the cards put the image on the sky."""
        return bool(self.name and self.has_scale and self.system.has_celestial)

    def places(self, y: Array, x: Array) -> Places:
        """Where these pixel coordinates lie."""
        theta, phi = self._angles(y, x)
        sides = np.empty((y.size, 2, 2))
        for axis, moved in enumerate([self._angles(y + _STEP, x), self._angles(y, x + _STEP)]):
            turn, sin = moved[1] - phi, np.sin(moved[0])
            sides[:, axis, 0] = np.cos(theta) * sin * np.cos(turn) - np.sin(theta) * np.cos(
                moved[0]
            )
            sides[:, axis, 1] = sin * np.sin(turn)
        return Places(theta, phi, sides / _STEP, np.asarray(np.isfinite(sides).all(axis=(1, 2))))

    def sample(self, shape: tuple[int, ...], most: int = 17) -> tuple[Places, Array]:
        """Up to ``most`` by ``most`` pixels spread evenly over a map, and their ``(y, x)``."""
        axes = (((np.arange(min(n, most)) + 0.5) * n / min(n, most)) // 1 for n in shape)
        index = np.array(np.meshgrid(*axes, indexing="ij")).reshape(2, -1)
        places = self.places(*index)
        if not places.valid.any():
            raise InputError("the map lies outside its projection; check CRPIX and CDELT")
        return places.select(places.valid), index[:, places.valid]

    def pixels(self, pointing: Pointing, near: Array) -> Array:
        """Coordinates ``(2, point)``, or NaN; on a cylinder, the nearest to the pixel ``near``."""
        wcs, world = self.system.wcs, np.empty((pointing.theta.size, 2))
        world[:, wcs.lng], world[:, wcs.lat] = np.degrees(
            [pointing.phi, np.pi / 2 - pointing.theta]
        )
        with warnings.catch_warnings(action="ignore"):
            found = self.system.all_world2pix(world, 0, quiet=True)[:, ::-1]
        one_turn = 360 * np.linalg.inv(self.system.pixel_scale_matrix)[::-1, wcs.lng]
        return np.asarray((found - np.outer(self.turns(found - near), one_turn)).T)

    def turns(self, steps: Array) -> Array:
        """How often steps ``(point, 2)`` across the image go round a cylinder, to the nearest."""
        longitude = steps @ self.system.pixel_scale_matrix[self.system.wcs.lng, ::-1]
        return np.asarray(np.rint(longitude / 360) * (self.name in _CYLINDERS))

    def zoomed(self, factor: float) -> Projection:
        """The projection of pixels ``factor`` times as wide, with the same first corner."""
        linear, cards = self.system.wcs, dict(self.cards)
        for key, value in self.cards.items():
            if term := re.fullmatch(r"[AB]P?_(\d+)_(\d+)", key):
                cards[key] = value * factor ** (int(term[1]) + int(term[2]) - 1)
            elif _SCALE.fullmatch(key) or key.startswith(("CROTA", "CUNIT")):
                del cards[key]
        for i, row in enumerate(self.system.pixel_scale_matrix.tolist(), 1):
            cards[f"CRVAL{i}"] = float(linear.crval[i - 1])
            cards[f"CRPIX{i}"] = float(linear.crpix[i - 1] - 0.5) / factor + 0.5
            cards |= {f"CD{i}_{j}": step * factor for j, step in enumerate(row, 1)}
        return Projection(cards)

    def conflicts(self, shape: tuple[int, ...], other: Projection) -> list[str]:
        """A phrase for an error, if the other puts the pixels of such a map elsewhere."""
        ours, index = self.sample(shape)
        theirs = other.places(*index).pointing().directions()
        apart = np.linalg.norm(ours.pointing().directions() - theirs, axis=1)
        furthest = np.nan_to_num(apart, nan=2).max()
        if furthest <= _SAME * np.sqrt(np.median(ours.area)):
            return []
        return [
            f"has pixels up to {60 * np.degrees(furthest):.3g} arcmin away, and must be reprojected"
        ]

    def _angles(self, y: Array, x: Array) -> tuple[Array, Array]:
        wcs, pixels = self.system.wcs, np.column_stack([x, y])
        world = np.radians(self.system.all_pix2world(pixels, 0))
        if self.name == "CAR":  # its bounds are not checked
            height = (pixels + 1 - wcs.crpix) @ self.system.pixel_scale_matrix[wcs.lat]
            world[abs(height) > 90 + 2 * _STEP * abs(self.system.pixel_scale_matrix).max()] = np.nan
        return np.pi / 2 - world[:, wcs.lat], world[:, wcs.lng] % (2 * np.pi)


def stated_q_axis(header: Mapping[str, Any]) -> dict[str, str]:
    """The option ``q_axis``, if the card FLATPOL says whether Q refers to the grid.

    Examples
    --------
    >>> stated_q_axis({"FLATPOL": True})
    {'q_axis': 'grid'}
    """
    if (flat := header.get("FLATPOL")) is None:
        return {}
    if (word := str(flat).strip().upper()) not in ("T", "TRUE", "1", "F", "FALSE", "0"):
        raise InputError(f"has FLATPOL = {flat!r}, which should be T or F")
    return {"q_axis": "grid" if word[0] in "T1" else "meridian"}


def q_axis_conflicts(header: Mapping[str, Any], q_axis: str, stokes: str) -> list[str]:
    """A phrase for an error, if the card FLATPOL says that Q refers to another axis.

    Examples
    --------
    >>> q_axis_conflicts({"FLATPOL": True}, stokes="QU", q_axis="meridian")
    ['refers Q to the grid, but it needs the meridian']
    """
    stated = stated_q_axis(header).get("q_axis", q_axis) if "Q" in stokes else q_axis
    return [] if stated == q_axis else [f"refers Q to the {stated}, but it needs the {q_axis}"]
