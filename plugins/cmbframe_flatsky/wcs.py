"""The size and orientation of pixels in a FITS image's world coordinate system."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from cmbframe import InputError

_WCS_CARD = re.compile(r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA)[12]|(CD|PC)[12]_[12]|L(ON|AT)POLE")


def pixel_options(header: Mapping[str, Any]) -> dict[str, Any]:
    """``pixel_arcmin``, ``east`` and ``north_deg``, from CDELT with PC or CROTA2, or from CD.

    Returns nothing if the header gives no scale, where the standard would assume one degree.
    """
    from astropy import units  # slow to import, and needed only for files

    try:
        matrix = _matrix(header)
        if matrix is None:
            return {}
        for axis in (1, 2):
            unit = str(header.get(f"CUNIT{axis}") or "deg").strip().lower().removesuffix("s")
            matrix[axis - 1] *= units.Unit(unit).to(units.arcmin)
    except (TypeError, ValueError) as error:
        raise InputError(f"cannot read the pixel size from the map's header: {error}") from None
    dx, dy = np.linalg.norm(matrix, axis=0)
    if abs(matrix[:, 0] @ matrix[:, 1]) > 1e-3 * dx * dy:
        raise InputError("the map's axes are not at right angles; reproject it")
    if not dx * dy > 0:
        raise InputError("the map's header gives a pixel size of zero")
    if str(header.get("CTYPE1", "")).upper()[:4].endswith(("DEC-", "LAT")):
        matrix = matrix[::-1]
    north_x, north_y = matrix[1] / (dx, dy)
    return {
        "pixel_arcmin": (float(dy), float(dx)),
        "east": "left" if np.linalg.det(matrix) < 0 else "right",
        "north_deg": float(np.degrees(np.arctan2(-north_x, north_y))) + 0.0,
    }


def centre_option(shape: tuple[int, ...], header: Mapping[str, Any]) -> dict[str, Any]:
    """``centre_deg``, if the header places the image on the sky."""
    from astropy import wcs

    cards = {key: value for key, value in header.items() if _WCS_CARD.fullmatch(key)}
    with warnings.catch_warnings(action="ignore", category=wcs.FITSFixedWarning):
        try:
            system = wcs.WCS(cards)
        except ValueError as error:
            raise InputError(f"cannot read the map's coordinate system: {error}") from None
    if not system.has_celestial:
        return {}
    world = system.wcs_pix2world([(np.array(shape[::-1]) - 1) / 2], 0)[0]
    return {"centre_deg": (float(world[system.wcs.lng]), float(world[system.wcs.lat]))}


def tangent_header(
    shape: tuple[int, int], pixel_arcmin: tuple[float, float], east: str, north_deg: float
) -> dict[str, Any]:
    """The cards of a tangent projection about the map's centre, less its position."""
    cards: dict[str, Any] = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}
    steps = np.array(pixel_arcmin[::-1]) / 60
    scale = steps * (-1 if east == "left" else 1, 1)
    for axis in (1, 2):
        cards[f"CDELT{axis}"] = scale[axis - 1]
        cards[f"CRPIX{axis}"] = (shape[-axis] + 1) / 2
    if north_deg:
        cos, sin = np.cos(np.radians(north_deg)), np.sin(np.radians(north_deg))
        rotation = np.array([[cos, sin], [-sin, cos]]) * steps / steps[:, None]
        cards |= {f"PC{i + 1}_{j + 1}": value for (i, j), value in np.ndenumerate(rotation)}
    return cards


def _matrix(header: Mapping[str, Any]) -> np.ndarray | None:
    """World steps (rows) for a step along each image axis (columns)."""
    axes = (1, 2)
    has = {
        name: any(f"{name}{i}_{j}" in header for i in axes for j in axes) for name in ("CD", "PC")
    }
    if has["CD"] and not has["PC"]:
        return np.array([[header.get(f"CD{i}_{j}", 0) for j in axes] for i in axes], float)
    if not has["PC"] and not all(f"CDELT{i}" in header for i in axes):
        return None
    scale = np.array([header.get(f"CDELT{i}", 1) for i in axes], float)
    if has["PC"]:
        rotation = [[header.get(f"PC{i}_{j}", i == j) for j in axes] for i in axes]
        return np.asarray(scale[:, None] * np.array(rotation, float))
    angle = np.radians(float(header.get("CROTA2", 0)))
    return np.asarray([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]] * scale)
