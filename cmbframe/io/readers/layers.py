"""The maps that one FITS file holds (table columns, images and planes)."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbframe._utils.arrays import Array, is_sentinel
from cmbframe.errors import InputError
from cmbframe.io.readers.fitsfile import Cards, Hdu, cards_of, column_names, is_table, word

_MAX_PLANES = 10_000
_INDEX_NAMES = {"PIXEL", "PIX", "IPIX", "PIXELS", "HPX", "HEALPIX"}
_DECORATION = r"(?:STOKES|MAP|CMB|SKY|SIGNAL)"
_INTENSITY = re.compile(rf"{_DECORATION}?[IT]{_DECORATION}?|TEMP(ERATURE)?|INTENSITY|SIGNAL")
_POLARISATION = re.compile(
    rf"(?:{_DECORATION}|POL(?:ARI[SZ]ATION)?)?([QU])(?:{_DECORATION}|POL|MEAN|ML|INP|\d|$)"
)
_COVARIANCE = re.compile(r"(?:I?COV|VAR|[NW])?([ITQU]{2})(?:I?COV|VAR)?")
_WHOLE_FILE = re.compile(r"POL[C_]?CONV|COORDSYS|RADEC?SYS|EQUINOX")


@dataclass(frozen=True, eq=False)
class Layer:
    """One map in an open file, not yet read.

    Attributes
    ----------
    column, index_column
        Positions in a table of the values and, for a partial sky, of the pixel numbers.
    plane
        Position along the leading axes of an image.
    """

    name: str
    unit: str
    cards: Cards
    hdu: Hdu
    column: int | None = None
    index_column: int | None = None
    plane: tuple[int, ...] = ()

    @property
    def key(self) -> str:
        """The name without case or punctuation."""
        return key_of(self.name)

    @property
    def stokes(self) -> str | None:
        """I, Q or U, or for a covariance a pair such as QU, if the name says so."""
        return stokes_of(self.key)

    @property
    def is_healpix(self) -> bool:
        """HEALPix maps are tables, or now and then images with one axis."""
        return self.column is not None or len(self.hdu.shape) == 1

    def stored(self) -> NDArray[Any]:
        """The numbers in the type and shape in which they are stored."""
        data = self.hdu.data
        values = np.asarray(data[self.plane] if self.column is None else data.field(self.column))
        if values.dtype.kind not in "biuf":
            raise InputError(f"{self.name!r} does not hold real numbers")
        return values

    def decode(self, stored: NDArray[Any]) -> Array:
        """Any part of `stored` as float64, with NaN for a missing pixel. Infinities stay."""
        values = np.array(stored, dtype=np.float64, order="C")
        if self.column is None:
            if stored.dtype.kind in "iu":
                values[values == self._number("BLANK")] = np.nan
            values = values * self._number("BSCALE", 1) + self._number("BZERO", 0)
        elif f"TNULL{self.column + 1}" in self.cards:
            # astropy has scaled the column, and TNULL refers to the numbers before that.
            n = self.column + 1
            null = self._number(f"TNULL{n}") * self._number(f"TSCAL{n}", 1)
            values[values == null + self._number(f"TZERO{n}", 0)] = np.nan
        mark = self._number("BAD_DATA")
        values[is_sentinel(values) | (abs(values - mark) <= 1e-6 * abs(mark))] = np.nan
        return values

    def _number(self, key: str, default: float = math.nan) -> float:
        try:
            return float(self.cards.get(key, default))
        except ValueError:
            return default


def find_layers(hdus: Sequence[Hdu]) -> list[Layer]:
    """Every map in the file, in order."""
    primary = cards_of(hdus[0])
    # A primary header without data speaks for the whole file; one with data, for its conventions.
    inherited = {
        k: v for k, v in primary.items() if _WHOLE_FILE.fullmatch(k) or not primary.get("NAXIS")
    }
    layers: list[Layer] = []
    for hdu in hdus:
        cards = inherited | cards_of(hdu)
        if not is_table(hdu):
            layers += _planes(hdu, cards)
        elif "ORDERING" in cards or word(cards, "PIXTYPE") == "HEALPIX":
            layers += _columns(hdu, cards)
    if not layers:
        raise InputError(
            "holds no map: there is no image, and no table with the HEALPix cards PIXTYPE "
            "or ORDERING"
        )
    return layers


def stokes_of(key: str) -> str | None:
    """I, Q or U, or for a covariance a pair such as QU, if a column's key says so."""
    if _INTENSITY.fullmatch(key):
        return "I"
    match = _POLARISATION.match(key) or _COVARIANCE.fullmatch(key)
    return "".join(sorted(match[1].replace("T", "I"))) if match else None


def _columns(hdu: Hdu, cards: Cards) -> Iterator[Layer]:
    names = column_names(hdu)
    index = next((n for n, name in enumerate(names) if key_of(name) in _INDEX_NAMES), None)
    scheme = word(cards, "INDXSCHM")
    if scheme not in ("", "IMPLICIT", "EXPLICIT"):
        raise InputError(f"has INDXSCHM = {scheme!r}; only IMPLICIT and EXPLICIT can be read")
    explicit = scheme == "EXPLICIT" or (not scheme and word(cards, "OBJECT") == "PARTIAL")
    if index is None and explicit:
        index = 0
    for n, name in enumerate(names):
        if n != index:
            unit = str(cards.get(f"TUNIT{n + 1}") or cards.get("BUNIT", ""))
            yield Layer(name, unit, cards, hdu, column=n, index_column=index)


def _planes(hdu: Hdu, cards: Cards) -> Iterator[Layer]:
    shape = tuple(getattr(hdu, "shape", ()))
    if not shape or 0 in shape:
        return
    # The sky is the two fastest axes that are longer than 1.
    long_axes = [axis for axis, length in enumerate(shape) if length > 1]
    leading = shape[: long_axes[-2]] if len(long_axes) > 1 else ()
    count = math.prod(leading)
    if count > _MAX_PLANES:
        raise InputError(f"has an image with {count} planes, over the limit of {_MAX_PLANES}")
    # pixell, and so ACT and SO, write I, Q and U as three planes with no third coordinate.
    like_pixell = (
        leading == (3,) and word(cards, "CTYPE1").endswith("-CAR") and not word(cards, "CTYPE3")
    )
    for n, plane in enumerate(np.ndindex(leading)):
        name = str(cards.get("EXTNAME", "IMAGE")) if count == 1 else f"PLANE_{n}"
        stokes = "IQU"[n] if like_pixell else _stokes_of_plane(cards, plane, len(shape))
        if leading in ((2, 2), (3, 3)) and not word(cards, "CTYPE3"):  # a matrix in each pixel
            row, column = ("IQU"[-leading[0] :][k] for k in plane)
            stokes = row + column if row <= column else None
        yield Layer(stokes or name, str(cards.get("BUNIT", "")), cards, hdu, plane=plane)


def _stokes_of_plane(cards: Cards, plane: tuple[int, ...], dimensions: int) -> str | None:
    """On a STOKES axis the world coordinates 1 to 4 are I, Q, U and V."""
    for axis, position in zip(range(dimensions, 0, -1), plane, strict=False):
        if word(cards, f"CTYPE{axis}") == "STOKES":
            offset = position + 1 - cards.get(f"CRPIX{axis}", 1)
            code = cards.get(f"CRVAL{axis}", 1) + cards.get(f"CDELT{axis}", 1) * offset
            return {1: "I", 2: "Q", 3: "U", 4: "V"}.get(code)
    return None


def key_of(name: str) -> str:
    """A name without case or punctuation."""
    return re.sub(r"[^A-Z0-9]", "", name.upper())
