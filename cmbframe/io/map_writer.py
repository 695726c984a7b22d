"""Write sky maps as FITS, with the cards that put them where the input maps were."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import ArrayLike

from cmbframe._utils.arrays import UNSEEN, Array, as_array
from cmbframe._utils.atomic import PathLike, atomic_path
from cmbframe._utils.frames import wcs_cards
from cmbframe.errors import InputError
from cmbframe.interfaces import Geometry
from cmbframe.io.readers.fitsfile import Cards, Hdu

_FRAME_CARDS = ("COORDSYS", "SKYCOORD", "COORD", "FRAME", "FLATPOL")

# Cards that describe how one particular file stores its numbers.
_STORAGE_CARD = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|TFIELDS|THEAP|EXTNAME|CHECKSUM|DATASUM"
    r"|T(TYPE|FORM|UNIT|NULL|SCAL|ZERO|DIM|DISP|BCOL)\d+|B(SCALE|ZERO|UNIT|LANK|AD_DATA)"
    r"|PIXTYPE|ORDERING|NSIDE|NPIX|OBS_NPIX|FIRSTPIX|LASTPIX|INDXSCHM|OBJECT|GRAIN|TEMPTYPE"
    r"|POL[C_]?CONV|WCSAXES|C(TYPE|UNIT|RPIX|RVAL|DELT)[3-9]|(PC|CD)([3-9]_\d|\d_[3-9])"
    r"|(PC|CD)(00[3-9]00\d|00\d00[3-9])"
)


def write_map(
    path: PathLike, values: ArrayLike, header: Mapping[str, Any], unit: str, *, stokes: str = "I"
) -> None:
    """Write a 1-D map as a HEALPix RING table, or a 2-D map as an image, atomically.

    Parameters
    ----------
    values
        One map, or for polarisation one for each Stokes parameter along a first axis, in the
        COSMO convention. NaN is written as UNSEEN in a HEALPix table.
    header
        Extra cards. It may be that of a map read earlier: cards about storage are left out.
    stokes
        "I", "QU" or "IQU"; or "EB" or "TEB", which become columns or extensions of those names.
    """
    array = as_array(values, "the map to write")
    maps = array[np.newaxis] if stokes == "I" else array
    if stokes not in ("I", "QU", "IQU", "EB", "TEB") or maps.shape[:1] != (len(stokes),):
        raise InputError(f"cannot write an array of shape {array.shape} as the maps {stokes!r}")
    hdus = _images(maps, unit, stokes) if maps.ndim == 3 else [_healpix_table(maps, unit, stokes)]
    for hdu in hdus:
        for key, value in header.items():
            if not _STORAGE_CARD.fullmatch(key.upper()):
                hdu.header[key if len(key) <= 8 else f"HIERARCH {key}"] = value
        if "U" in stokes:
            hdu.header["POLCCONV"] = "COSMO"
    primary = [] if isinstance(hdus[0], fits.PrimaryHDU) else [fits.PrimaryHDU()]
    with atomic_path(path) as temporary:
        fits.HDUList(primary + hdus).writeto(temporary)


def position_cards(header: Mapping[str, Any]) -> Cards:
    """The cards that put a map on the sky."""
    return wcs_cards(header) | {key: header[key] for key in _FRAME_CARDS if key in header}


def output_header(geometry: Geometry, given: Mapping[str, Any]) -> Cards:
    """An input map's cards, with the geometry's if those have no world coordinates."""
    return dict(given) if "CTYPE1" in given else geometry.header() | dict(given)


def _images(maps: Array, unit: str, stokes: str) -> list[Hdu]:
    cards = fits.Header({"BUNIT": unit} if unit else {})
    if stokes == "I":
        return [fits.PrimaryHDU(maps[0], cards)]
    if "B" in stokes:  # a STOKES axis has no codes for E and B
        return [fits.ImageHDU(sky, cards, name) for name, sky in zip(stokes, maps, strict=True)]
    cards.update(CTYPE3="STOKES", CRPIX3=1.0, CRVAL3=1.0 + "IQU".index(stokes[0]), CDELT3=1.0)
    return [fits.PrimaryHDU(maps, cards)]


def _healpix_table(maps: Array, unit: str, stokes: str) -> Hdu:
    npix = maps.shape[-1]
    nside = math.isqrt(npix // 12)
    if maps.ndim != 2 or not nside or npix != 12 * nside**2:
        raise InputError(f"a map has 12 nside^2 pixels or two axes, got the shape {maps.shape[1:]}")
    names = {"I": "TEMPERATURE", "Q": "Q_POLARISATION", "U": "U_POLARISATION"}
    columns = [
        fits.Column(names.get(letter, letter), "D", unit, array=sky)
        for letter, sky in zip(stokes, np.where(np.isnan(maps), UNSEEN, maps), strict=True)
    ]
    table = fits.BinTableHDU.from_columns(columns)
    table.header.update(
        PIXTYPE="HEALPIX",
        ORDERING="RING",
        NSIDE=nside,
        FIRSTPIX=0,
        LASTPIX=npix - 1,
        INDXSCHM="IMPLICIT",
        OBJECT="FULLSKY",
        BAD_DATA=UNSEEN,
    )
    return table
