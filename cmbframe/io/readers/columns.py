"""A table from text or FITS: its columns, what it says about them, and its multipoles."""

import itertools
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from cmbframe._utils.arrays import Array, is_sentinel
from cmbframe._utils.tables import (
    Table,
    as_table,
    is_column_name,
    is_consecutive,
    name_and_unit,
    simplify,
)
from cmbframe.errors import InputError, suggest
from cmbframe.io.readers.files import is_fits, read_text
from cmbframe.io.readers.fitsfile import Hdu, cards_of, column_names, is_table, open_fits
from cmbframe.io.readers.limits import MAX_TABLE_ROWS
from cmbframe.io.readers.text import TextTable, parse_table, split

_MULTIPOLE = re.compile(r"ls?|ells?|el|(mean)?multipoles?(moment)?(l|ell)?(forthebin)?")
_USUAL_NAME = re.compile(r"([cd](l|ell))?(tt|ee|bb|te)|[bcd](l|ell)|beam")
_DESCRIPTION = re.compile(r"\W*col(?:umn)?\.? *(\d{1,3}) *[=:-] *(.*)", re.IGNORECASE)
_ECSV_COLUMN = re.compile(r"name: '?([^,'}]+)'?, unit: '?([^,'}]+)")
# Keywords, then header lines between bars, then rows without them.
_IPAC = re.compile(r"(?:(?:\\.*| *)\n)*+(?:\|.*\| *\n){1,4} *[^|\s][^|\n]*(?:\n|$)")


def read_table(
    path: Path, extension: str | int | None = None, suits: Callable[[Table], bool] | None = None
) -> Table:
    """Read a text table, or one table of a FITS file.

    That is the `extension` of this name or number, or else the only one that `suits` the caller.
    """
    if is_fits(path):
        with open_fits(path) as hdus:
            return _from_fits(_choose_extension(hdus, extension, suits))
    if extension is not None:
        raise InputError(f"is a text file, and has no extension {extension!r}")
    if _IPAC.match(content := read_text(path)):
        return _from_ipac(content)
    text = parse_table(content, _is_name)
    notes = "\n".join(text.preamble)
    labels, below = _header(text)
    labels = labels or _descriptions(text) or [""] * text.values.shape[1]
    names, units = zip(*map(name_and_unit, labels), strict=True)
    declared = dict(_ECSV_COLUMN.findall(notes))
    rows = zip(names, units, below or [""] * len(names), strict=True)
    stated = [unit or declared.get(name) or under for name, unit, under in rows]
    return Table(text.values, list(names), stated, notes)


def extension_names(path: Path) -> list[str]:
    """The names of a FITS file's tables in upper case; none for a text file."""
    if not is_fits(path):
        return []
    with open_fits(path) as hdus:
        return [_name(hdu) for hdu in hdus if is_table(hdu)]


def find_multipoles(names: Sequence[str]) -> int | None:
    """The position of the column named as the multipole."""
    return next((n for n, name in enumerate(names) if _MULTIPOLE.fullmatch(simplify(name))), None)


def counts_up(column: Array) -> bool:
    """Whether an unnamed column can only be meant as multipoles: whole numbers that mostly rise."""
    whole = np.isfinite(column).all() and np.all(column == np.round(column))
    return bool(whole and 2 * np.sum(column[1:] > column[:-1]) >= len(column) - 1)


def check_multipoles(ell: Array) -> None:
    """Refuse anything but consecutive whole numbers, in any order."""
    if not np.all((ell >= 0) & (ell <= MAX_TABLE_ROWS)):
        raise InputError(f"has multipoles outside 0 to {MAX_TABLE_ROWS}; check the columns")
    fix = "a row for every multipole is needed, so interpolate a binned or sampled table first"
    if np.any(fractional := abs(ell - np.round(ell)) > 1e-6):
        raise InputError(f"has l = {ell[fractional][0]:g}, which is not a whole number; {fix}")
    for low, high in itertools.pairwise(np.sort(np.round(ell))):
        if high == low:
            raise InputError(f"has more than one row for l = {low:g}")
        if high > low + 1:
            raise InputError(f"jumps from l = {low:g} to {high:g}; {fix}")


def by_multipole(values: Array, ell: Array) -> tuple[int, Array]:
    """The first multipole, and the rows at their multipoles with zeros below the first."""
    check_multipoles(ell)
    first = round(ell.min())
    return first, np.pad(values[np.argsort(ell)], [(first, 0), (0, 0)])


def first_multipole(table: Table) -> float:
    """The multipole of the first row of a table that lists none: 0, or its card LMIN."""
    lmin = table.cards.get("LMIN", 0)
    if not isinstance(lmin, int | float) or not lmin:
        return 0
    # HEALPix writes every row from l = 0, whatever range the cards say was computed.
    return 0 if table.cards.get("LMAX") == len(table.values) - 1 else lmin


def _name(hdu: Hdu) -> str:
    return str(cards_of(hdu).get("EXTNAME", "")).strip().upper()


def _choose_extension(
    hdus: Sequence[Hdu], extension: str | int | None, suits: Callable[[Table], bool] | None
) -> Hdu:
    tables = {n: hdu for n, hdu in enumerate(hdus) if is_table(hdu)}
    if not tables:
        raise InputError("holds no table; is it a map?")
    labels = {n: _name(hdu) or str(n) for n, hdu in tables.items()}
    if extension is not None:
        wanted = str(extension).strip().upper()
        found = [n for n in tables if wanted in (labels[n], str(n))]
        if not found:
            raise InputError(f"has no table {extension!r}; {suggest(wanted, labels.values())}")
    else:
        found = [n for n, hdu in tables.items() if len(tables) > 1 and _suits(hdu, suits)]
    if len(found) > 1:
        names = ", ".join(labels[n] for n in found[:40])
        raise InputError(f"holds several such tables ({names}); choose one with `extension`")
    return tables[found[0] if found else min(tables)]


def _suits(hdu: Hdu, suits: Callable[[Table], bool] | None) -> bool:
    try:
        table = _from_fits(hdu)
        return suits is None or suits(table)
    except InputError:
        return False


def _from_fits(hdu: Hdu) -> Table:
    """A table's numbers. A column of text, or one shorter than the others, becomes NaN."""
    cards, names = cards_of(hdu), column_names(hdu)
    if "ORDERING" in cards:
        raise InputError("is a HEALPix map, not a table by multipole")
    if any(name.upper().startswith("IMAG") for name in names):
        raise InputError(
            "holds harmonic coefficients by l and m (a sky's a_lm, or the b_lm of an "
            "asymmetric beam), not a table by multipole"
        )
    columns = {n: hdu.data.field(n) for n in range(len(names))}
    columns = {n: column for n, column in columns.items() if column.dtype.kind in "iuf"}
    if not columns:
        raise InputError("has no column of numbers")
    size = next(iter(columns.values())).size
    if not 0 < size <= MAX_TABLE_ROWS:
        raise InputError(f"has {size} rows; a table has 1 to {MAX_TABLE_ROWS}")
    values = np.full((size, len(names)), np.nan)
    for n, column in columns.items():
        if column.size == size:
            values[:, n] = np.ravel(column)
            values[values[:, n] == cards.get(f"TNULL{n + 1}", np.nan), n] = np.nan
    values[is_sentinel(values)] = np.nan
    labels = [name_and_unit(name) for name in names]
    units = [str(cards.get(f"TUNIT{n + 1}") or unit) for n, (_, unit) in enumerate(labels)]
    return Table(values, [name for name, _ in labels], units, str(cards.get("BUNIT", "")), cards)


def _from_ipac(text: str) -> Table:
    """The format of IRSA's catalogues, and of the Simons Observatory's bandpasses."""
    from astropy.io import ascii  # slow to import

    lines = text.splitlines()
    try:
        with warnings.catch_warnings(action="ignore"):
            read = ascii.read(lines, format="ipac", guess=False)
    except (ValueError, TypeError, IndexError, AssertionError) as error:
        raise InputError(f"starts as an IPAC table, but is not one: {error}") from None
    _require_aligned(lines)
    notes = "\n".join(line for line in lines if line.startswith("\\ "))
    return replace(as_table(read, len(read.columns)), notes=notes)


def _require_aligned(lines: list[str]) -> None:
    """astropy cuts an IPAC table's rows at the bars of its header, and drops what is under them."""
    bars = [bar.start() for bar in re.finditer(r"\|", next(h for h in lines if h.startswith("|")))]
    for n, line in enumerate(lines, 1):
        if (
            line[:1] not in "|\\"
            and (line[bars[-1] :] + "".join(line[b : b + 1] for b in bars)).strip()
        ):
            raise InputError(f"line {n} is not aligned between the bars of the IPAC header")


def _header(table: TextTable) -> tuple[list[str] | None, list[str] | None]:
    """The last line above the numbers that names each column, and any row of units under it."""
    units = None
    for line in reversed(table.preamble):
        labels = None if _DESCRIPTION.match(line) else _label_each_column(line, table)
        if labels and not all(map(_is_unit, labels)):
            return labels, units
        if labels:
            units = [name_and_unit(label)[1] for label in labels]
    return None, units


def _label_each_column(line: str, table: TextTable) -> list[str] | None:
    width, commented = table.values.shape[1], re.match(r"\s*[#%!/]", line)
    line = re.sub(r"^[ #%!/]*(?:col(?:umn)?s?\s*[:=])?", "", line, flags=re.IGNORECASE)
    # A comment need not use the delimiter of the rows: np.savetxt's header does not.
    for delimiter in (table.delimiter, "\t", ",", "|", None):
        labels = _labels(line, delimiter)
        unnamed = re.match(rf'(""|)\s*{re.escape(delimiter or chr(9))}', line) or not commented
        if len(labels) == width - 1 > 1 and unnamed and _may_name_rows(table.values, line):
            labels.insert(0, "row")  # pandas and R write no label over the names of the rows
        if len(labels) == width and _is_familiar(labels, bool(commented)):
            return labels
    return None


def _may_name_rows(values: Array, line: str) -> bool:
    """Whether a header that is one label short leaves out the first column, and not another."""
    column, second = values.T[:2]
    if re.match(r'"|\s*[,;\t]', line) or np.isnan(column).all():
        return True
    counts = column[0] in (0, 1) and is_consecutive(column)
    return counts and (find_multipoles(re.findall(r"\w+", line)) != 0 or is_consecutive(second))


def _is_unit(label: str) -> bool:
    name, unit = name_and_unit(label)
    return name == unit or not simplify(name) or simplify(name) in ("none", "1", "arb", "au")


def _is_name(label: str) -> bool:
    names = [name_and_unit(label)[0]]
    return is_column_name(label) or find_multipoles(names) == 0


def _labels(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        line = re.sub(r"(?<=\S) (?=[\[(])", "", " ".join(line.split()))  # "TT [uK^2]" is one label
    return [re.sub(r"^\d+:", "", label) for label in split(line, delimiter)]  # CLASS has "2:TT"


def _is_familiar(labels: list[str], in_comment: bool) -> bool:
    """Whether these are labels, and not a remark that has as many words as there are columns."""
    labels = [label for label in labels if label != "row"]
    names = [name_and_unit(label)[0] for label in labels]
    if "=" in labels or any(re.fullmatch(r"[\d.]+ ?[kMGT]?Hz", label) for label in labels[:1]):
        return False  # "l = 2 to 2500", "90GHz band"
    if find_multipoles(names) == 0:
        return True
    usual = [bool(_USUAL_NAME.fullmatch(simplify(name))) for name in names]
    if any(usual):
        return all(usual) or find_multipoles(names) is not None
    if any(name.lower() in ("in", "of", "the", "for", "vs", "and") for name in names):
        return False
    known = list(map(is_column_name, labels))
    numbered = any(re.fullmatch(r"[\d.]+", label) for label in labels)  # "the 90 GHz bandpass"
    return known[0] or (any(known) and not numbered and (sum(known) > 1 or not in_comment))


def _descriptions(table: TextTable) -> list[str] | None:
    """Labels from lines such as WMAP's ``# Column 2 = TT power spectrum, units = uK^2``."""
    matches = filter(None, map(_DESCRIPTION.match, table.preamble))
    described = {int(match[1]): match[2].split(",")[0] for match in matches}
    if 1 not in described:
        return None
    offset = 0 if 0 in described else 1
    return [described.get(n + offset, "?") for n in range(table.values.shape[1])]
