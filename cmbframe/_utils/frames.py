"""Coordinate frames and pixel positions, compared by what they mean and not by their spelling."""

import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe._utils.units import is_stated
from cmbframe.errors import InputError, suggest, warn

_FRAMES = {
    "galactic": re.compile(r"G|GAL.*|GLON.*|GLAT.*"),
    "equatorial": re.compile(r"C|Q|CEL.*|EQ.*|ICRS|FK[45].*|[JB]\d{4}.*|(RA|DEC)(-.*)?|RADEC"),
    "ecliptic": re.compile(r"E|.*ECL.*|ELON.*|ELAT.*"),
    "supergalactic": re.compile(r"SUPERGAL.*|SLON.*|SLAT.*"),
}
_FRAME_CARDS = ("CTYPE1", "COORDSYS", "SKYCOORD", "COORD", "FRAME")
_WCS_CARD = re.compile(
    r"C(TYPE|UNIT|RVAL|RPIX|DELT|ROTA)[12]|(CD|PC)([12]_[12]|00[12]00[12])|P[VS][12]_\d+|PROJP\d"
    r"|L(ONG?|AT)POLE|[AB]P?_(ORDER|\d+_\d+)|WAT\d_\d+|RADEC?SYS|EQUINOX|EPOCH|(C[PQ]|D2IM)DIS[12]"
)
_SHIFT = 0.02  # of a pixel: the numbers in headers are rounded


def frame_of(cards: Mapping[str, Any], subject: object) -> str | None:
    """The frame that FITS cards state, under one name for each meaning.

    "equatorial" is ICRS or FK5 at J2000, which agree to 0.03 arcsec. Any other system or equinox
    is named in brackets: "equatorial (FK4, 1950)".
    """
    stated = [str(cards.get(key) or "").strip().upper() for key in _FRAME_CARDS]
    for text in stated:
        for frame, pattern in _FRAMES.items():
            if pattern.fullmatch(text):
                return frame if "galactic" in frame else frame + _system(cards, stated)
    if unknown := next(filter(is_stated, (stated[1], stated[-1])), None):
        warn(f"{subject}: {unknown!r} is no known frame, so frames are not compared")
    return None


def require_frame(name: str | None) -> str | None:
    """Refuse a name that is no frame's."""
    bare = (name or "").strip().upper().split(" (")[0]
    if name is not None and not any(pattern.fullmatch(bare) for pattern in _FRAMES.values()):
        raise InputError(f"{name!r} is no known frame; {suggest(name, _FRAMES)}")
    return name


def _system(cards: Mapping[str, Any], stated: Sequence[str]) -> str:
    """The reference system and equinox, with the defaults of the FITS standard (section 8.3)."""
    names = " ".join([*(str(cards.get(key, "")) for key in ("RADESYS", "RADECSYS")), *stated])
    system = re.search(r"ICRS|FK4|FK5|GAPPT", names.upper())
    # EPOCH is the old name of EQUINOX in images; elsewhere it may be the date of observation.
    given = cards.get("EQUINOX", cards.get("EPOCH", "") if stated[0] and not system else "")
    equinox = re.search(r"\d{4}(\.\d*)?", str(given)) or re.search(r"(?<=[JB])\d{4}", names)
    year = float(equinox[0]) if equinox else 1950 if system and system[0] == "FK4" else 2000
    name = system[0] if system else "FK4" if year < 1984 else "FK5"
    return "" if name == "ICRS" or (name, year) == ("FK5", 2000) else f" ({name}, {year:g})"


def frame_conflicts(frames: Sequence[tuple[str, str | None]]) -> list[str]:
    """A problem for each ``(subject, frame)`` whose frame is not the first that is stated."""
    stated = [(subject, frame) for subject, frame in frames if frame]
    return [
        f"{subject} is in the {frame} frame, but {stated[0][0]} is in the "
        f"{stated[0][1]} frame; rotate one of them, for example with healpy.Rotator"
        for subject, frame in stated
        if frame != stated[0][1]
    ]


def wcs_cards(cards: Mapping[str, Any]) -> dict[str, Any]:
    """The cards that say where an image's pixels lie.

    They are the header's own if astropy understands the same from those alone. Otherwise it uses
    some older or rarer card, and they are astropy's translation of the whole header.
    """
    own = _standard(cards)
    if "CTYPE1" not in own or len(own) == len(cards) or any("DIS" in key for key in own):
        return own
    whole = _as_understood(cards)
    return whole if whole and whole != _as_understood(own) else own


def placing_cards(cards: Mapping[str, Any]) -> dict[str, Any]:
    """Those, and the card that says which axis Q refers to."""
    return wcs_cards(cards) | {key: cards[key] for key in ("FLATPOL",) if key in cards}


def _standard(cards: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in cards.items() if _WCS_CARD.fullmatch(key)}


def _as_understood(cards: Mapping[str, Any]) -> dict[str, Any]:
    """Today's cards for the first two axes as astropy reads them; none if it cannot."""
    from astropy import wcs  # slow to import
    from astropy.io import fits

    header = fits.Header()
    with warnings.catch_warnings(action="ignore"):
        for key, value in cards.items():
            with suppress(ValueError, TypeError):  # not everything in xarray's attrs is a card
                header[key] = value
        try:
            return _standard(wcs.WCS(header, naxis=2).to_header(relax=True))
        except (ValueError, KeyError, TypeError, AttributeError, MemoryError):
            return {}


def same_pixels(
    shape: Sequence[int], first: Mapping[str, Any], second: Mapping[str, Any]
) -> bool | None:
    """Whether two headers put the pixels of an image at the same places; None if one cannot say."""
    first, second = wcs_cards(first), wcs_cards(second)
    if len(shape) != 2 or "CTYPE1" not in first or "CTYPE1" not in second:
        return None
    if first == second:
        return True
    y, x = np.meshgrid(*(np.linspace(0, length - 1, 7) for length in shape))
    here, above, there = _vectors(first, x, y), _vectors(first, x, y + 1), _vectors(second, x, y)
    shift = np.linalg.norm(there - here, axis=0) / np.linalg.norm(above - here, axis=0)
    known = shift[np.isfinite(shift)]
    return bool(known.max() < _SHIFT) if known.size else None


def _vectors(cards: Mapping[str, Any], x: Array, y: Array) -> Array:
    """Unit vectors towards pixels, with NaN where the cards do not place them."""
    from astropy import wcs  # slow to import

    with warnings.catch_warnings(action="ignore"):
        try:
            system = wcs.WCS(cards)
            world = np.radians(system.wcs_pix2world(x, y, 0)) if system.has_celestial else None
        except (ValueError, TypeError):
            world = None
    if world is None:
        return np.full((3, *x.shape), np.nan)
    lon, lat = world[system.wcs.lng], world[system.wcs.lat]
    return np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
