"""Tables of numbers in text, as programs print them and as spreadsheets save them."""

import csv
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.errors import InputError
from cmbframe.io.readers.limits import MAX_TABLE_ROWS
from cmbframe.io.readers.names import Header, join_names

_LONG = 500  # rows
_QUOTED = re.compile(r'(?<![^\s,;|])"[^"]*"(?![^\s,;|])')
_COMMENT = re.compile(r"#|%|!|//")
_STARTS_WITH_NUMBER = re.compile(r"""[\s"',;|]*[-+]?[.,]?\d""")
_TWO_NUMBERS = re.compile(
    r"""[\s,;|]["']?[-+]?\.?\d[\d.]*+(?:[eE][-+]?\d+)?[\s,;|"']++[-+]?\.?\d"""
)
_ERROR_CELL = r"#(N/A|DIV/0|VALUE|REF|NUM|NAME|NULL)(?:[!?]|(?<=/A))"
_SPREADSHEET_ERROR = re.compile(rf"""^([\s"']*){_ERROR_CELL}""")
_SUMMARY = re.compile(r"\W*((grand |sub)?totals?|sum|mean|average|count|rows?|page)\b", re.I)
_TO_PYTHON = {".": str.maketrans("dD", "ee", ", '"), ",": str.maketrans("dD,", "ee.", ". '")}

# Before an exponent either mark is decimal, and a spreadsheet may leave such cells unconverted.
# Fortran prints 1.0D-05, and 1.0-100 for 1.0E-100.
_SCIENTIFIC = re.compile(r"([-+]?\d)[.,](\d+)(?:[edED]|(?=[-+]\d{3}$))([-+]?\d+)", re.ASCII)


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+)"
    plain = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[ed][-+]?\d+)?"
    return re.compile(rf"[-+]?(?:{plain}|nan|inf)|{_SCIENTIFIC.pattern}", re.IGNORECASE | re.ASCII)


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


@dataclass(frozen=True, eq=False)
class TextTable:
    """Numbers of shape ``(rows, columns)``, the lines above them, and what separates cells."""

    values: Array
    preamble: list[str]
    delimiter: str | None


def parse_table(text: str, is_name: Callable[[str], bool]) -> TextTable:
    """Find the numbers between any titles and footnotes. Every row of them must be whole.

    `is_name` tells a header such as ``l 100 143`` from a row whose first cell is damaged.
    """
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    lines = text.replace("\ufeff", "").replace("\u200b", "").split("\n")
    if (plain := _plain_table(lines)) is not None:
        return plain
    contents = [_uncommented(_SPREADSHEET_ERROR.sub(r"\1\2", line)) for line in lines]
    numeric = _likely_rows(contents)
    if len(numeric) > MAX_TABLE_ROWS:
        raise InputError(f"has {len(numeric)} rows, over the limit of {MAX_TABLE_ROWS}")
    typical = _typical(numeric)
    delimiter = _delimiter(typical) or ("\t" if any(map(_has_spaced_name, numeric[:999])) else None)
    rows = {n: cells for n, line in enumerate(contents, 1) if (cells := split(line, delimiter))}
    usual = split(typical, delimiter)
    if sum(map(_is_number, usual)) in range(2, len(usual)):
        header = _header_line(lines[: contents.index(typical)], usual, delimiter, is_name)
        if delimiter is None:
            rows, usual = join_names(rows, header, _is_number) or (rows, usual)
        rows = _with_names(rows, usual, header, is_name)
    else:
        rows = _body(rows, usual, is_name)
    for n in (min(rows) - 1, max(rows) + 1):  # its # would make a comment of the rest of a row
        if 0 < n <= len(lines) and contents[n - 1] and re.search(_ERROR_CELL, lines[n - 1]):
            raise InputError(f"line {n} has a spreadsheet's error where a number is expected")
    _refuse_shifts({n: contents[n - 1] for n in rows}, delimiter)
    preamble = [line for line in lines[: min(rows) - 1] if line.strip()]
    return TextTable(_numbers(rows, delimiter), preamble, delimiter)


def _plain_table(lines: list[str]) -> TextTable | None:
    """A long table of bare numbers under ``#`` lines, which NumPy reads many times faster."""
    start = next((n for n, line in enumerate(lines) if line.strip() and line[0] != "#"), len(lines))
    head, body = [line for line in lines[:start] if line.strip()], lines[start:]
    if not _LONG < len(body) <= MAX_TABLE_ROWS or re.search(_ERROR_CELL, "\n".join(head)):
        return None
    if not re.fullmatch(r"[-+.0-9eE \t\r]*", "".join(body)):
        return None
    try:
        return TextTable(np.loadtxt(body, ndmin=2), head, None)
    except ValueError:
        return None


def split(line: str, delimiter: str | None) -> list[str]:
    """The cells of a line, without quotes or empty cells at either end."""
    if delimiter is None:
        cells = re.findall(rf"{_QUOTED.pattern}(?!\S)|\S+", line) if '"' in line else line.split()
    elif '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    else:
        cells = line.split(delimiter)
    cells = [cell.strip().strip("\"'") for cell in cells]
    filled = [n for n, cell in enumerate(cells) if cell]
    return cells[filled[0] : filled[-1] + 1] if filled else []


def _likely_rows(lines: list[str]) -> list[str]:
    """The lines that start with a number, unless the rows start with names."""
    numeric = [line for line in lines if _STARTS_WITH_NUMBER.match(line)]
    with_numbers = [line for line in lines if _TWO_NUMBERS.search(line)]
    if 2 * len(numeric) < len(with_numbers) and (len(numeric) < 2 or any(map(_has_text, numeric))):
        return with_numbers
    return numeric


def _typical(rows: list[str]) -> str:
    """A row from the middle, with its numbers in the places that are commonest there."""
    middle = rows[max(len(rows) // 2 - 4, 0) :][:9]
    kinds = [list(map(_is_number, split(row, _delimiter(row)))) for row in middle]
    order = sorted(range(len(middle)), key=lambda n: abs(n - min(len(rows) // 2, 4)))
    return middle[max(order, key=lambda n: kinds.count(kinds[n]))] if rows else ""


def _has_text(row: str) -> bool:
    return not all(map(_is_number, split(row, _delimiter(row))))


def _uncommented(line: str) -> str:
    """A line up to its comment. A mark in quotes, or in a name ahead of numbers, starts none."""
    if not _COMMENT.search(line):
        return line
    for mark in _COMMENT.finditer(_QUOTED.sub(lambda cell: "x" * len(cell[0]), line)):
        before = line[: mark.start()]
        in_name = re.search(r"[^\W\d]", before) and (
            before[-1].isalpha() or not _TWO_NUMBERS.search(f" {before}")
        )
        if not (
            in_name and not _is_number(before.strip()) and _TWO_NUMBERS.search(line, mark.end())
        ):
            return before
    return line


def _delimiter(row: str) -> str | None:
    """What separates the cells of a row; None for white space."""
    row = _QUOTED.sub("x", row)
    for delimiter in ";|":
        if delimiter in row:
            return delimiter
    # In "2 1015,4" the comma is a decimal mark: cutting there leaves two numbers in a cell.
    cells = [cell.split() for cell in split(row, ",")]
    joined = any(len(words) > 1 and all(map(_is_number, words)) for words in cells)
    return "," if "," in row and not joined else None


def _has_spaced_name(row: str) -> bool:
    """Whether tabs separate the cells of a row, and a name among them holds a space."""
    return "\t" in row and bool(re.search(r"[A-Za-z] +\w", row.partition("\t")[0]))


def _is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBERS.values())


def _body(
    rows: dict[int, list[str]], typical: list[str], is_name: Callable[[str], bool]
) -> dict[int, list[str]]:
    """The rows from the first to the last that look like data, by line number."""
    width, places = len(typical), [n for n, cell in enumerate(typical) if _is_number(cell)]
    key = places[0] if places else 0
    numbered = [n for n, cells in rows.items() if _is_number(cells[min(key, len(cells) - 1)])]
    numbered = [n for n in numbered if not _SUMMARY.fullmatch(rows[n][0].rstrip(":"))]
    # Half numbers is enough: a first row with a slip must be reported, not taken for a title.
    counts = ((n, sum(map(_is_number, rows[n]))) for n in numbered)
    whole = (
        n
        for n, count in counts
        if 2 * count >= len(rows[n]) or (count, len(rows[n])) == (len(places), width)
    )
    first = next(whole, None) if places else None
    if first is None:
        raise InputError("holds no table of numbers")

    def is_damaged_row(n: int) -> bool:
        """Whether all but the first number of a line are as in a row of data."""
        cells = rows.get(n, [])
        if len(cells) != width or is_name(cells[key]) or _SUMMARY.match(cells[0]):
            return False
        if width == 1:
            return bool(re.fullmatch(r"n/?a|null|none|-+\d.*|\d.*", cells[0], re.IGNORECASE))
        return len(places) > 1 and all(_is_number(cells[place]) for place in places[1:])

    last = numbered[-1]
    for n in filter(is_damaged_row, (first - 1, last + 1)):
        raise InputError(
            f"line {n} has {rows[n][key][:40]!r} where a number is expected; correct it, or start "
            "the line with # if it is a remark"
        )
    body = {n: cells for n, cells in rows.items() if first <= n <= last}
    for n, cells in body.items():
        if len(cells) != width:
            raise InputError(
                f"line {n} has {len(cells)} values where other rows have {width} "
                f"({' '.join(cells)[:60]!r}); complete or remove it"
                + ", or put its name in quotes"
                * (len(places) < width < len(cells))
            )
    return body


def _header_line(
    lines: list[str], row: list[str], delimiter: str | None, is_name: Callable[[str], bool]
) -> Header | None:
    """The last line above a row that has the usual names of two columns, and no number."""
    for n in range(len(lines), 0, -1):
        line = re.sub(r"(?<=\S) +(?=[\[(])", "", lines[n - 1].lstrip(" #%!/"))
        labels = split(line, delimiter)
        are_units = all(re.fullmatch(r"\W*(deg|rad|hour).*|\W*", label) for label in labels)
        if sum(map(is_name, labels)) > 1 and not (are_units or any(map(_is_number, labels))):
            unlabelled = is_name(labels[0]) and not _is_number(row[0])  # as R's row names
            return Header(n, len(labels) + unlabelled)
    return None


def _with_names(
    rows: dict[int, list[str]],
    typical: list[str],
    header: Header | None,
    is_name: Callable[[str], bool],
) -> dict[int, list[str]]:
    """The body of a table with text in its rows, where a damaged row could pass for a footnote."""
    below = {n: cells for n, cells in rows.items() if header is None or n > header.line}
    body = _body(below, typical, is_name)
    for n, cells in below.items():
        decimals = [cell for cell in cells if _is_number(cell) and not cell.isdigit()]
        may_be_row = n > max(body) or (n < min(body) and (header or len(decimals) > 1))
        if may_be_row and decimals and not _SUMMARY.match(cells[0]):
            raise InputError(
                f"line {n} ({' '.join(cells)[:60]!r}) is not like the other rows; correct it, or "
                "start the line with # if it is a remark"
            )
    return body


def _refuse_shifts(lines: dict[int, str], delimiter: str | None) -> None:
    """An empty first cell must not move the rest of its row into other columns."""
    if delimiter is None:
        return
    starts = {n: line.removesuffix(line.lstrip(f" \t\"'{delimiter}")) for n, line in lines.items()}
    counts = {n: start.count(delimiter) for n, start in starts.items()}
    n = max(counts, key=counts.__getitem__)
    if counts[n] > min(counts.values()):
        raise InputError(f"line {n} starts with an empty cell; complete or remove it")


def _numbers(rows: dict[int, list[str]], delimiter: str | None) -> Array:
    """Convert with the one decimal mark that fits every cell. A column of remarks becomes NaN."""
    is_text = [_is_text(column) for column in zip(*rows.values(), strict=True)]
    cells = [
        (n, "nan" if is_text[column] else cell)
        for n, row in rows.items()
        for column, cell in enumerate(row)
    ]
    european = delimiter == ";" or any("," in cell for _, cell in cells)
    misfits = {
        mark: [(n, cell) for n, cell in cells if not _NUMBERS[mark].fullmatch(cell)]
        for mark in (".," if european else ".")
    }
    mark = min(misfits, key=lambda mark: len(misfits[mark]))
    if misfits[mark]:
        n, cell = misfits[mark][0]
        raise InputError(f"line {n} has {cell[:40]!r} where a number is expected")
    values = [_to_float(cell, mark) for _, cell in cells]
    if european and not any(misfits.values()):
        for n, cell in cells:
            if _to_float(cell, ".") != _to_float(cell, ",") and cell[-1].isdigit():
                raise InputError(
                    f"line {n} has {cell!r}, where the mark may be decimal or separate thousands; "
                    "save the table with decimal points and spaces between the columns"
                )
    return np.reshape(values, (len(rows), -1))


def _is_text(column: tuple[str, ...]) -> bool:
    """Whether cells are names or remarks. A few names may look like numbers, as 1E0657 does."""
    others = [cell for cell in column if not _is_number(cell)]
    return len(others) == len(column) or 2 * len(set(others)) > len(column)


def _to_float(cell: str, decimal: str) -> float:
    if match := _SCIENTIFIC.fullmatch(cell):
        return float("{}.{}e{}".format(*match.groups()))
    return float(cell.translate(_TO_PYTHON[decimal]))
