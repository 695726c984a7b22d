"""Open a FITS file with astropy, once its structure is known to be sound.

astropy believes what a header claims: it allocates or loops accordingly, and only warns of a
truncated file. So the claims are compared with the file first.
"""

import errno
import math
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from cmbframe.errors import CmbframeWarning, InputError
from cmbframe.io.readers.files import is_compressed, is_fits, open_unpacked
from cmbframe.io.readers.limits import MAX_FITS_BYTES, format_bytes

Cards: TypeAlias = dict[str, Any]
Hdu: TypeAlias = Any  # astropy has no type annotations

_BLOCK = 2880
_CARD = 80
_MAX_HEADER_BLOCKS = 3000
_MAX_HDUS = 1000


@contextmanager
def open_fits(path: Path) -> Iterator[list[Hdu]]:
    """Yield the header-data units, memory-mapped and with images unscaled."""
    if not is_fits(path):
        raise InputError("is not a FITS file: it does not start with the card SIMPLE")
    with ExitStack() as stack:
        if is_compressed(path):
            folder = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
            path = _unpack(path, Path(folder) / "unpacked.fits")
        stream = stack.enter_context(path.open("rb"))
        stack.enter_context(_parsing())
        count = _count_whole_hdus(stream, path.stat().st_size)
        stream.seek(0)
        hdus = stack.enter_context(fits.open(stream, do_not_scale_image_data=True))
        yield [hdus[index] for index in range(count)]


def cards_of(hdu: Hdu) -> Cards:
    """The cards that have a value, under upper-case keys. The first of a repeated key counts."""
    cards: Cards = {}
    for card in hdu.header.cards:
        with suppress(fits.VerifyError):
            if isinstance(card.value, str | int | float):
                cards.setdefault(card.keyword.upper(), card.value)
    count = cards.get("TFIELDS")
    if isinstance(count, int) and "TUNIT0" in cards and f"TUNIT{count}" not in cards:
        # TOAST numbers its columns' units from 0, and their names from 1.
        cards |= {f"TUNIT{n + 1}": cards.get(f"TUNIT{n}", "") for n in range(count)}
    return {key: value for key, value in cards.items() if key not in ("", "COMMENT", "HISTORY")}


def word(cards: Cards, key: str) -> str:
    """A card's value in upper case; empty if there is no such card."""
    return str(cards.get(key, "")).strip().upper()


def is_table(hdu: Hdu) -> bool:
    """Whether this is a binary or ASCII table."""
    return word(cards_of(hdu), "XTENSION") in ("BINTABLE", "TABLE", "A3DTABLE")


def column_names(hdu: Hdu) -> list[str]:
    """The names of a table's columns. TTYPE is optional in FITS, but astropy needs it."""
    for index, column in enumerate(hdu.columns):
        if not column.name:
            column.name = f"COLUMN_{index}"
    return list(hdu.columns.names)


@contextmanager
def _parsing() -> Iterator[None]:
    """On a malformed header astropy raises almost any exception, and only when data are touched."""
    with warnings.catch_warnings():
        for category in (AstropyWarning, RuntimeWarning):
            warnings.simplefilter("ignore", category)
        try:
            yield
        except (InputError, CmbframeWarning, MemoryError):
            raise
        except Exception as error:
            if isinstance(error, OSError) and error.errno == errno.ENOMEM:  # from mapping the file
                raise MemoryError from None
            raise InputError(f"is not a valid FITS file: {error!r}") from error


def _unpack(source: Path, target: Path) -> Path:
    """Unpack once, to the end: that verifies the checksum, and lets columns be memory-mapped."""
    with open_unpacked(source) as packed, target.open("wb") as unpacked:
        while chunk := packed.read(2**22):
            unpacked.write(chunk)
            if unpacked.tell() > MAX_FITS_BYTES:
                raise InputError(f"unpacks to over the limit of {format_bytes(MAX_FITS_BYTES)}")
    return target


def _count_whole_hdus(stream: BinaryIO, file_size: int) -> int:
    """Walk the headers, refusing any that claims more data than the file holds."""
    for count in range(1, _MAX_HDUS + 1):
        claimed = _data_size(_next_header(stream))
        start = stream.tell()
        if claimed > MAX_FITS_BYTES:
            raise InputError(
                f"its header claims {format_bytes(claimed)} of data, over the limit of "
                f"{format_bytes(MAX_FITS_BYTES)}; the header is probably damaged"
            )
        if claimed > file_size - start:
            raise InputError(
                f"is truncated: its header claims {format_bytes(claimed)} of data, and only "
                f"{format_bytes(file_size - start)} follow; copy or download it again"
            )
        end = stream.seek(start + _BLOCK * math.ceil(claimed / _BLOCK))
        if stream.read(8) != b"XTENSION":
            return count
        stream.seek(end)
    raise InputError(f"has over {_MAX_HDUS} extensions")


def _next_header(stream: BinaryIO) -> Any:
    blocks = []
    for _ in range(_MAX_HEADER_BLOCKS):
        block = stream.read(_BLOCK)
        if len(block) < _BLOCK:
            raise InputError("is truncated within a header; copy or download it again")
        blocks.append(block)
        if any(block.startswith(b"END     ", card) for card in range(0, _BLOCK, _CARD)):
            return fits.Header.fromstring(b"".join(blocks))
    raise InputError("has a header with no END card")


def _data_size(header: Any) -> int:
    """Bytes of data after a header (FITS standard 4.0, section 4.4.1)."""

    def count(key: str, default: int | None = None, most: int = 2**63) -> int:
        value = header.get(key, default)
        repeated = key in header and header.count(key) > 1
        if repeated or not isinstance(value, int) or not 0 <= value <= most:
            raise InputError(f"has a damaged header: {key} is {'repeated' if repeated else value}")
        return value

    if header.get("BITPIX") not in (8, 16, 32, 64, -32, -64):
        raise InputError(f"has a damaged header: BITPIX is {header.get('BITPIX')}")
    count("TFIELDS", 0, most=999)
    axes = [count(f"NAXIS{axis + 1}") for axis in range(count("NAXIS", most=9))]
    values = count("GCOUNT", 1) * (count("PCOUNT", 0) + math.prod(axes)) if axes else 0
    return abs(int(header["BITPIX"])) // 8 * values
