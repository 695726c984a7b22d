"""Rotations between coordinate frames."""

from __future__ import annotations

import re
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from scipy.spatial.transform import Rotation

from cmbframe.errors import InputError
from cmbframe.interfaces import Array, Pointing

Turn: TypeAlias = tuple[float, float, float]
"""The angles of ``Rz Ry Rz``, which takes a vector's coordinates from one frame to another."""


def turn_between(source: str | None, target: str | None) -> Turn | None:
    """The rotation between two frames, as ``frame_of`` names them; ``None`` if there is none."""
    if source is None or target is None or source == target:
        return None
    matrix = _from_icrs(target) @ _from_icrs(source).T
    first, second, third = Rotation.from_matrix(matrix).as_euler("ZYZ").tolist()
    return first, second, third


def turned(pointing: Pointing, turn: Turn | None) -> Pointing:
    """The same directions, and the same axes at them, in the other frame."""
    if turn is None:
        return pointing
    return Pointing.compose(*turn[:2], turn[2] + pointing.phi, pointing.theta, pointing.psi)


def undone(turn: Turn | None) -> Turn | None:
    """The opposite rotation."""
    return None if turn is None else (-turn[2], -turn[1], -turn[0])


@cache
def _from_icrs(frame: str) -> Array:
    from astropy import coordinates  # slow to import

    axes = coordinates.ICRS(coordinates.CartesianRepresentation(np.eye(3)))
    return np.asarray(axes.transform_to(_astropy_frame(coordinates, frame)).cartesian.xyz.value)


def _astropy_frame(coordinates: Any, frame: str) -> Any:
    name, system, year = re.fullmatch(r"(\w+)(?: \((\w+), (.*)\))?", frame).groups()  # type: ignore[union-attr]
    makers = {
        ("equatorial", None): coordinates.ICRS,
        ("galactic", None): coordinates.Galactic,
        ("supergalactic", None): coordinates.Supergalactic,
        ("ecliptic", None): coordinates.BarycentricMeanEcliptic,
        ("ecliptic", "FK5"): lambda: coordinates.BarycentricMeanEcliptic(equinox=f"J{year}"),
        ("equatorial", "FK5"): lambda: coordinates.FK5(equinox=f"J{year}"),
        # FK4's terms of aberration, up to 0.35 arcsec, are no rotation.
        ("equatorial", "FK4"): lambda: coordinates.FK4NoETerms(equinox=f"B{year}"),
    }
    if (name, system) not in makers:
        raise InputError(f"the frame {frame} cannot be rotated; reproject the map to ICRS")
    return makers[name, system]()
