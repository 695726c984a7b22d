"""Read a square matrix between pixels: a FITS image, a NumPy file, text, or bare numbers."""

import io
import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbframe._utils.arrays import Array, as_array
from cmbframe._utils.maps import Quantity, convention_of, is_nested
from cmbframe._utils.origins import Origin, with_origin
from cmbframe._utils.units import Band, ask_for_unit, to_microkelvin
from cmbframe.errors import InputError
from cmbframe.io.readers.files import is_fits, open_unpacked, reading
from cmbframe.io.readers.fitsfile import Cards
from cmbframe.io.readers.limits import require_memory
from cmbframe.io.readers.maps import POWERS, read_map

_NUMPY = b"\x93NUMPY"


def read_matrix(
    path: Path,
    quantity: Quantity,
    stokes: str,
    *,
    column: str | int | None = None,
    unit: str | None = None,
    bandpass: Band | None = None,
) -> tuple[Array, str]:
    """A matrix in powers of uK_CMB and the COSMO convention, and what was understood of its file.

    Its rows stay in the file's order. `stokes` is the run's.
    """
    with reading(path), open_unpacked(path) as stream:
        start = stream.read(4096)
        if start.startswith(_NUMPY) or not is_fits(path):
            require_memory(3 * path.stat().st_size, "reading this matrix")
            stored, form = _without_header(start + stream.read())
            if unit is None and quantity != "plain":
                raise InputError(
                    f"is {form}, which states no unit; {ask_for_unit(POWERS[quantity])}"
                )
            factor = (
                to_microkelvin(unit, POWERS[quantity], bandpass)
                if unit and quantity in POWERS
                else 1
            )
            values = as_array(stored, "it") * factor
            description = f"{form}, {' x '.join(map(str, values.shape))}, unit {unit}"
            return with_origin(values, Origin(str(path))), description
    image = read_map(
        path, column=column, unit=unit, quantity=quantity, bandpass=bandpass, role="covariance"
    )
    values, notes = image.values, [*image.notes, *["NESTED"] * is_nested(image.header)]
    with reading(path):
        if "U" in stokes and convention_of(image.header) == "IAU" and values.ndim == 2:
            first = _first_row_of_u(len(values), stokes, image.header)
            values[first:, :first] *= -1
            values[:first, first:] *= -1
            notes.append("sign of U changed from IAU to COSMO")
    return with_origin(values, Origin(str(path), image.frame)), ", ".join(notes)


def _first_row_of_u(size: int, stokes: str, cards: Cards) -> int:
    """U is the last half of the rows for Q and U, and the last third for I, Q and U."""
    nside = cards.get("NSIDE") or 2 ** round(math.log2(size / 36) / 2)
    is_whole_iqu = size == 36 * nside**2
    if stokes == "IQU" and not is_whole_iqu and (size % 3 or cards.keys() & {"NSIDE", "ORDERING"}):
        raise InputError(
            "is in the IAU convention, but lacks some pixels, so its rows for U are unknown; "
            "change their sign and that of their columns, and set POLCCONV = 'COSMO'"
        )
    return size - size // (3 if is_whole_iqu else len(stokes))


def _without_header(content: bytes) -> tuple[NDArray[Any], str]:
    try:
        if content.startswith(_NUMPY):
            return np.load(io.BytesIO(content), allow_pickle=False), "a NumPy file"
        if b"\0" not in content and content.isascii():
            return np.loadtxt(io.BytesIO(content.replace(b",", b" "))), "text"
    except ValueError as error:
        raise InputError(f"does not hold a matrix of numbers: {error}") from None
    marker = content[:4]  # Fortran puts a record's length on both sides of it
    lengths = [int.from_bytes(marker, "little"), int.from_bytes(marker, "big")]
    skipped = 4 if content.endswith(marker) and len(content) - 8 in lengths else 0
    length = len(content) - 2 * skipped
    for width in (8, 4):  # twice a square is not a square, so only one can fit
        if width * (size := math.isqrt(length // width)) ** 2 == length:
            both = [
                np.ndarray((size, size), f"{order}f{width}", content, skipped) for order in "<>"
            ]
            return min(both, key=_wildness), f"raw float{8 * width}"
    raise InputError(
        f"is not FITS, NumPy or text, and its {len(content)} bytes are not a square of 4-byte or "
        "8-byte numbers; it may be truncated"
    )


def _wildness(matrix: NDArray[Any]) -> float:
    """In the wrong byte order, the digits of numbers become their exponents."""
    with np.errstate(all="ignore"):
        diagonal = np.diagonal(matrix).astype(np.float64)
        sizes = np.log(diagonal[diagonal != 0])
        return float(abs(np.nan_to_num(sizes, nan=1e3, posinf=1e3)).sum())
