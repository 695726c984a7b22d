"""Read a table of a symmetric beam's transfer function."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe._utils.atomic import PathLike
from cmbframe._utils.tables import Table, simplify
from cmbframe._utils.units import convert, is_stated, parse_unit
from cmbframe.errors import InputError, suggest, warn
from cmbframe.io.readers.columns import (
    by_multipole,
    counts_up,
    extension_names,
    find_multipoles,
    first_multipole,
    read_table,
)
from cmbframe.io.readers.files import reading

_TEMPERATURE = re.compile(
    r"(b|bl|bell|beam)?(t|temperature)|nominal|bl|bell|beam(transferfunction.*)?"
)
_POLARISATION = {
    "e": ("ble", "be", "gradient", "grad", "polarization", "polarisation"),
    "b": ("blb", "bb", "curl", "polarization", "polarisation"),
}
_SQUARED = re.compile(r"(b|bl|bell|beam)(2|sq|squared)|w|wl|well|(beam)?window.*")


@dataclass(frozen=True, eq=False)
class BeamTable:
    """A beam as read from a file.

    Attributes
    ----------
    bl
        The transfer function b_l, not squared, indexed from l = 0. Below the file's first row
        it has the value of that row.
    path
        The file.
    notes
        What was understood of the file, for :meth:`describe`.
    """

    bl: Array
    path: Path
    notes: tuple[str, ...] = field(default=(), repr=False)

    def describe(self) -> str:
        """One line: the column, the range of multipoles, and where the beam falls to a half."""
        peak = int(self.bl.argmax())
        below = peak + np.flatnonzero(self.bl[peak:] < self.bl[peak] / 2)
        width = f"below half from l = {below[0]}" if below.size else "never below half"
        return ", ".join([*self.notes, width])


def read_beam(
    path: PathLike,
    *,
    column: str | int | None = None,
    extension: str | int | None = None,
    normalise: bool = False,
) -> BeamTable:
    """Read b_l from a text or FITS table with a row for every multipole.

    Parameters
    ----------
    column
        Its name in any letter case, or its position in the file from 0. "T", "E" and "B" find
        that field's beam under any usual name. By default "T".
    extension
        The FITS extension, by name or number, such as "BEAMWF_070X070" in Planck's RIMO; `column`
        may give its name too. Default: the only one that holds a beam.
    normalise
        Whether to divide by the first row, as for ACT's beams, which are in steradians. "E" and
        "B" are divided by the first row of "T", and so keep their efficiency.

    Returns
    -------
    BeamTable
        With ``bl`` from l = 0, and ``describe()``.

    Raises
    ------
    InputError
        If the file holds no beam or several, skips multipoles, or may hold b_l squared.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.savetxt(f"{folder}/beam.txt", [[1, 1.0], [2, 0.9], [3, 0.8]], header="l b_l")
    ...     read_beam(f"{folder}/beam.txt").bl.tolist()
    [1.0, 1.0, 0.9, 0.8]
    """
    with reading(path) as file:
        if extension is None and isinstance(column, str) and _is_extension(file, column):
            column, extension = None, column
        table = read_table(file, extension, partial(_holds_beam, column=column))
        ell_column = _multipole_column(table)
        n = _find_column(table, column, ell_column)
        ell = _rows_from_zero(table) if ell_column is None else table.values[:, ell_column]
        table = _as_pure_number(table, n)
        first, rows = by_multipole(table.values[:, [n]], ell)
        if first > 2:
            raise InputError(f"starts at l = {first}; a beam must start at l = 0, 1 or 2")
        bl = rows[:, 0].copy()
        bl[:first] = bl[first]
        if normalise:
            is_field = isinstance(column, str) and simplify(column) in _POLARISATION
            scale = _first_value(table, _default_column(table, ell_column) if is_field else n, ell)
            bl /= scale
        _check_values(bl)
    if abs(bl.max() - 1) > 0.1:
        warn(f"{file}: b_l peaks at {bl.max():.3g}, not 1, which rescales the whole spectrum")
    where = f" of {table.cards['EXTNAME']}" if "EXTNAME" in table.cards else ""
    notes = (f"b_l from column {table.names[n] or n}{where}", f"l = {first} to {len(bl) - 1}")
    return BeamTable(bl, file, (*notes, f"divided by {scale:.4g}") if normalise else notes)


def _first_value(table: Table, n: int, ell: Array) -> float:
    """A column's value at the lowest multipole that has one."""
    values = table.values[np.argsort(ell)[:3], n]
    if not (values > 0).any():
        raise InputError("b_l is not positive at the lowest multipoles, so it cannot be normalised")
    return float(values[values > 0][0])


def _is_extension(path: Path, name: str) -> bool:
    """Whether a name is that of an extension, and not also of a column in it."""
    if name.upper() not in extension_names(path):
        return False
    return simplify(name) not in map(simplify, read_table(path, name).names)


def _holds_beam(table: Table, column: str | int | None) -> bool:
    """Whether an extension has this column, named as a beam or in an extension so named."""
    n = _find_column(table, column, _multipole_column(table))
    named = _TEMPERATURE.fullmatch(simplify(table.names[n])) or isinstance(column, str)
    in_beam = re.search("BEAM|WINDOW", str(table.cards.get("EXTNAME", "")).upper())
    return bool(named or in_beam) and _starts_near_one(table.values[:, n])


def _multipole_column(table: Table) -> int | None:
    if table.has_row_numbers:
        return 1
    named = find_multipoles(table.names)
    return 0 if named is None and len(table.names) > 1 and counts_up(table.values[:, 0]) else named


def _as_pure_number(table: Table, n: int) -> Table:
    """A beam in per cent is converted. One in dB may be of amplitude or of power."""
    unit = table.units[n]
    if unit.lower() == "db":
        raise InputError(f"its column {table.names[n]!r} is in dB; save b_l itself")
    if not is_stated(unit) or parse_unit(unit) != parse_unit("%"):
        return table
    values = table.values.copy()
    values[:, n] = convert(values[:, n], unit, "")
    return replace(table, values=values)


def _find_column(table: Table, column: str | int | None, ell_column: int | None) -> int:
    names = [simplify(name) for name in table.names]
    if isinstance(column, str):
        wanted = simplify(column)
        for name in (wanted, *_POLARISATION.get(wanted, ())):
            if name and name in names:
                return names.index(name)
        if wanted != "t":
            known = filter(None, table.names)
            raise InputError(f"has no column {column!r}; {suggest(column, known)}")
    if column is None or isinstance(column, str):
        return _default_column(table, ell_column)
    if not 0 <= column < len(table.names):
        raise InputError(f"has no column {column}; its columns are 0 to {len(table.names) - 1}")
    return column


def _default_column(table: Table, ell_column: int | None) -> int:
    others = [n for n in range(len(table.names)) if n != ell_column]
    others = [n for n in others[table.has_row_numbers :] if table.names[n] != "row"]
    others = [n for n in others if not np.isnan(table.values[:, n]).all()]
    named = [n for n in others if _TEMPERATURE.fullmatch(simplify(table.names[n]))]
    near_one = [n for n in others if _starts_near_one(table.values[:, n])]
    candidates = named or near_one or others[:1]
    if not candidates:
        raise InputError("has a column of multipoles and nothing else")
    if len(candidates) > 1:
        names = ", ".join(table.names[n] or str(n) for n in candidates[:20])
        raise InputError(f"holds several beams (columns {names}); choose one with `column`")
    name = table.names[candidates[0]]
    if _SQUARED.fullmatch(simplify(name)):
        raise InputError(
            f"its column {name!r} may be b_l squared; save the square root, or confirm that it "
            f"is b_l with column = {name!r}"
        )
    return candidates[0]


def _starts_near_one(values: Array) -> bool:
    """As a beam does by l = 2, and a column of errors does not."""
    return bool(np.any(abs(values[:3] - 1) < 0.1))


def _rows_from_zero(table: Table) -> Array:
    """Multipoles for a table that lists none, if its first column is a beam and not an angle."""
    first = table.values[:, np.isnan(table.values).all(axis=0).argmin()]
    # Text has no convention for where the rows start; only b_0 = 1 shows it.
    starts_right = _starts_near_one(first) if table.is_fits else abs(first[0] - 1) < 1e-9
    if not starts_right or np.any(first > 2):
        raise InputError(
            "has no column of multipoles, and does not start with a beam at b_0 = 1; "
            "give it the columns l and b_l, with a row for every multipole"
        )
    return first_multipole(table) + np.arange(len(table.values), dtype=np.float64)


def _check_values(bl: Array) -> None:
    if not np.isfinite(bl).all():
        raise InputError(f"b_l is not a finite number at l = {np.isfinite(bl).argmin()}")
    if not (bl.max() > 0.5 and abs(bl).max() < 2):
        raise InputError(
            f"its values run from {bl.min():.3g} to {bl.max():.3g}, but a beam is close to 1 at "
            "low l; set normalise = true, or choose another `column`"
        )
