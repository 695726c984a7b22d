"""Names of several words, such as ``Cen A`` or ``3C 273``, in a table separated by spaces."""

import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

_WHOLE = re.compile(r"\d+([ED]\d+)?")  # 1E0657 is a name too


class Header(NamedTuple):
    """The line that names a table's columns, and how many columns that allows."""

    line: int
    width: int


def join_names(
    rows: dict[int, list[str]], header: Header | None, is_number: Callable[[str], bool]
) -> tuple[dict[int, list[str]], list[str]] | None:
    """The rows with each name in one cell, and a typical row. None if the rows have no names.

    A row is spelt with T for text, I for a whole number without a sign, which may belong to a
    name, and N for any other number. Its words are then fitted to the table's usual spelling.
    """

    def spell(cells: list[str]) -> str:
        return "".join("I" if _WHOLE.fullmatch(c) else "N" if is_number(c) else "T" for c in cells)

    spelt = {n: spell(cells) for n, cells in rows.items() if header is None or n > header.line}
    usual = _usual([s.replace("I", "N") for s in spelt.values()], header)
    if "T" not in usual:
        return None
    # A name starts with anything, and the last cell of adjacent text takes any extra words.
    pattern = re.compile(
        "".join(
            "([IN])" if letter == "N" else "(.)" if usual[k + 1 : k + 2] == "T" else "(I*T[TI]*?|I)"
            for k, letter in enumerate(usual)
        )
    )
    joined, typical = dict(rows), None
    for n, spelling in spelt.items():
        if match := pattern.fullmatch(spelling):
            spans = (match.span(k + 1) for k in range(len(usual)))
            joined[n] = [" ".join(rows[n][start:stop]) for start, stop in spans]
            typical = joined[n] if spell(joined[n]).replace("I", "N") == usual else typical
    return (joined, typical) if typical else None


def _usual(spellings: list[str], header: Header | None) -> str:
    """The commonest spelling, with as many cells as the header has labels."""
    spellings = [spelling for spelling in spellings if spelling.count("N") > 1]
    if header is None:
        spellings = [re.sub("T+", "T", spelling) for spelling in spellings]
    elif fitting := [spelling for spelling in spellings if len(spelling) == header.width]:
        spellings = fitting
    else:  # every name has several words
        spellings = [_shortened(spelling, header.width) for spelling in spellings]
    counts = Counter(spellings)
    return max(counts, key=lambda spelling: (counts[spelling], -len(spelling)), default="")


def _shortened(spelling: str, width: int) -> str:
    start, excess = spelling.find("T") + 1, max(len(spelling) - width, 0)
    return spelling[:start] + spelling[start + excess :] if start else spelling
