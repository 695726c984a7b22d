"""Read a table of angular power spectra."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe._utils.atomic import PathLike
from cmbframe._utils.origins import Origin, with_origin
from cmbframe._utils.spectra import (
    DEFLECTION,
    dl_per_cl,
    implausible_level,
    potential_cl,
    wrong_slope,
)
from cmbframe._utils.tables import Table, is_consecutive, simplify
from cmbframe._utils.units import ask_for_unit, is_stated, temperature_power, to_microkelvin
from cmbframe.errors import InputError, warn
from cmbframe.io.readers.columns import (
    by_multipole,
    check_multipoles,
    counts_up,
    find_multipoles,
    first_multipole,
    read_table,
)
from cmbframe.io.readers.files import reading

Form: TypeAlias = Literal["dl", "cl"]

_DEFAULT_COLUMNS = ("L", "TT", "EE", "BB", "TE")
_ALIASES = {
    "TT": "tt txt temperature",
    "EE": "ee exe gradient grad",
    "BB": "bb bxb curl",
    "TE": "te et txe tg gt",
    "TB": "tb bt txb tc ct",
    "EB": "eb be exb gc cg",
}
_SPECTRA = {alias: name for name, aliases in _ALIASES.items() for alias in aliases.split()}
_LABEL = re.compile(
    r"(?:ll1|ellell1)?"  # what is left of l(l+1)
    rf"(?P<before>[cd](?:ell|l)?)??(?P<spectrum>{'|'.join(_SPECTRA)})?(?P<after>[cd](?:ell|l))?"
    r"(?:2pi)?(?:power)?(?:spectrum)?(?P<unit>(?:u|mu|micro|m|n)?k2)?"
)
_POTENTIAL = re.compile(r"([cd](ell|l)?)?(pp|pxp|phiphi)")
_MENTION = re.compile(r"(?<![A-Za-z])(?:TT|EE|BB|TE|TB|EB)(?![A-Za-z])")
_SAYS_DL = re.compile(r"l *\*? *\( *(el)?l *\+ *1 *\)|(?<![a-z])d_?\\?(el)?l(?![a-z])", re.I)
_SAYS_CL = re.compile(r"(?<![a-z])c[_(]?\\?(el)?l(?![a-z])", re.I)
_SAYS_UNIT = re.compile(
    r"dimensionless|(?<![a-z])(?:[num\u03bc]|mu ?|micro-?)?K(?:_?CMB|_?RJ)?[\])]?(?:\^|\*\*)?2\b",
    re.I,
)
_NAME_COLUMNS = 'name them with `columns`, such as columns = ["L", "TT", "EE", "BB", "TE"]'
_HEALPIX_NAMES = ["TEMPERATURE", "GRADIENT", "CURL", "G-T", "C-T", "C-G"]
_UNREAD = re.compile(r"(?<![a-z])(tt|ee|bb|te|tb|eb)(?![a-z])")
_ERRORS = re.compile(r"^[-+]|err|sig|std|var|unc|noise|^n")


@dataclass(frozen=True, eq=False)
class SpectrumTable:
    """Power spectra as read from a file.

    Attributes
    ----------
    cl
        C_l in uK^2 under "TT", "EE", "BB", "TE", "TB" and "EB", as present. Indexed from l = 0,
        and zero below the file's first row. A measured spectrum may have negative values.
        "PP" is `potential`, if a column PP holds ``[L (L + 1)]^2 C_L / 2 pi``.
    path
        The file.
    notes
        What was understood of the file, for :meth:`describe`.
    potential
        The lensing potential's C_L, from a column PP or phiphi in any of CAMB's or CLASS's forms.
    """

    cl: dict[str, Array]
    path: Path
    notes: tuple[str, ...] = field(default=(), repr=False)
    potential: Array | None = field(default=None, repr=False)

    def describe(self) -> str:
        """One line: the spectra, their form and unit, and the range of multipoles."""
        return ", ".join(self.notes)


def read_spectrum(
    path: PathLike,
    *,
    columns: Sequence[str] | None = None,
    form: Form | None = None,
    unit: str | None = None,
    extension: str | int | None = None,
) -> SpectrumTable:
    """Read spectra from a text or FITS table with a row for every multipole.

    `columns`, `form` and `unit` override the file, and each turns off one check of plausibility.
    Without `columns`, a table with no header needs positive EE and BB, with TT > EE > BB and
    |TE| > BB. Without `form`, TT must not have the slope of the other form, which differs by l^2.
    Without `unit`, the peak of TT's D_l must lie between 0.05 and 1e8 uK^2. A table with no TT is
    checked on its polarisation.

    A lone column ``Dl`` is TT, unless the file's name or comments say EE, TE or BB. A table from
    ``healpy.write_cl`` has EB and then TB, as ``anafast`` orders them, whatever its labels say; but
    a fifth column that is too large for EB is TB.

    Parameters
    ----------
    columns
        Names for the columns in order, such as ``["L", "TT", "-", "EE"]``. Those named ``"-"``
        and those beyond the list are ignored; without ``"L"`` the rows count from l = 0. A file
        that names no columns has L TT EE BB TE.
    form
        ``"dl"`` for ``l (l + 1) C_l / 2 pi``, the default for text; ``"cl"``, the default for FITS.
    unit
        Such as ``"K^2"`` or ``"dimensionless"``. The default is uK^2.
    extension
        The FITS extension, by name or number. Default: the only one that holds spectra.

    Returns
    -------
    SpectrumTable
        With ``cl``, a dict of C_l in uK^2 from l = 0, and ``describe()``.

    Raises
    ------
    InputError
        If the table is binned, or its columns, form or unit are in doubt.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.savetxt(f"{folder}/cl.txt", [[2, 1e-3], [3, 5e-4]], header="l Cl_TT[mK^2]")
    ...     read_spectrum(f"{folder}/cl.txt").cl["TT"].tolist()
    [0.0, 0.0, 1000.0, 500.0]
    """
    with reading(path) as file, np.errstate(all="ignore"):
        if form not in (None, "dl", "cl"):
            raise InputError(f'`form` must be "dl" or "cl", got {form!r}')
        table = read_table(file, extension, _holds_spectra)
        names = _column_names(table, columns)
        if (listed := find_multipoles(names)) is not None:
            check_multipoles(table.values[:, listed])  # being binned is the first thing to say
        positions = _find_spectra(names, f"{file.name}\n{table.notes}")
        _check_columns(table, positions)
        ell = _multipoles(table, names, positions, from_zero=columns is not None)
        first, rows = by_multipole(table.values[:, list(positions.values())], ell)
        used_form = form or _stated_form(table, positions)
        units = [unit or _stated_unit(table, n) for n in positions.values()]
        cl = {
            name: _to_cl(name, row * _factor(its_unit), used_form)
            for name, row, its_unit in zip(positions, rows.T, units, strict=True)
        }
        if columns is None and not any(table.names):
            _check_default_order(cl)
        if form is None:
            _check_form(cl, used_form)
        if unit is None:
            _check_level(cl, units[0])
        potential, potential_form = _potential(table, names, ell)
    if columns is None:
        _warn_of_unread(table, positions, file)
    if first > 2:
        warn(f"{file}: starts at l = {first}, so the sky is given no power below that")
    notes = (
        f"{' '.join(cl)} as {used_form[0].upper()}_l in {units[0]}",
        *((f"PP as {potential_form}",) if potential_form else ()),
        f"l = {first} to {len(rows) - 1}",
        *(() if columns or any(table.names) else ("no header, so columns by position",)),
        *((f"written by healpy, so in the order {' '.join(cl)}",) if _by_healpy(table) else ()),
    )
    origin = Origin(str(file))
    cl = {name: with_origin(cl[name], origin) for name in cl}
    if potential is not None:
        potential = with_origin(potential, origin)
        if potential_form == DEFLECTION and "pp" in map(simplify, names):
            cl["PP"] = potential
    return SpectrumTable(cl, file, notes, potential)


def _potential(table: Table, names: Sequence[str], ell: Array) -> tuple[Array | None, str]:
    for n, name in enumerate(names):
        if _POTENTIAL.fullmatch(simplify(name)) and np.isfinite(table.values[ell >= 2, n]).all():
            return potential_cl(np.nan_to_num(by_multipole(table.values[:, [n]], ell)[1][:, 0]))
    return None, ""


def _holds_spectra(table: Table) -> bool:
    return bool(_find_spectra(table.names, ""))


def _by_healpy(table: Table) -> bool:
    return table.names == _HEALPIX_NAMES and table.cards.get("CREATOR") == "healpy"


def _healpy_names(table: Table) -> list[str]:
    """healpy computes EB before TB, but labels its columns in HEALPix's order, TB before EB.

    A table that it has only copied is in HEALPix's order. That shows if the fifth column is larger
    than EB can be.
    """
    _, ee, bb, _, fifth, _ = table.values[2:].T
    copied = np.any(fifth**2 > 1.001 * ee * bb)
    return ["TT", "EE", "BB", "TE", *(("TB", "EB") if copied else ("EB", "TB"))]


def _check_columns(table: Table, positions: dict[str, int]) -> None:
    for name, n in positions.items():
        if len(table.values) > 5 and is_consecutive(table.values[:, n]):
            raise InputError(
                f"the column taken as {name} rises by one in each row, as multipoles do; "
                f'{_NAME_COLUMNS}, with "-" for a column of row numbers'
            )


def _warn_of_unread(table: Table, positions: dict[str, int], path: Path) -> None:
    """A cross spectrum that is left out counts as zero, so nothing later would notice."""
    for name in table.names:
        match = _UNREAD.search(name.lower())
        if match and match[1].upper() not in positions and not _ERRORS.search(name.lower()):
            warn(f"{path}: the column {name!r} is not read as {match[1].upper()}; {_NAME_COLUMNS}")


def _column_names(table: Table, columns: Sequence[str] | None) -> list[str]:
    width = len(table.names)
    if columns is not None:
        names = columns.replace(",", " ").split() if isinstance(columns, str) else list(columns)
        if len(names) > width:
            raise InputError(f"has {width} columns, but `columns` names {len(names)}")
        # The header's own labels, copied into `columns`, leave out a column of row names.
        ahead = table.names[0] == "row" and find_multipoles(["-", *names]) is not None
        shifted = ahead and find_multipoles(["-", *names]) == find_multipoles(table.names)
        return ["-", *names][:width] if shifted else names
    if any(table.names):
        return _healpy_names(table) if _by_healpy(table) else table.names
    for line in table.notes.splitlines():
        mentioned = tuple(_MENTION.findall(line.upper()))
        if mentioned != _DEFAULT_COLUMNS[1:width][: len(mentioned)]:
            raise InputError(
                f"has {width} columns that its header {line.strip()[:80]!r} does not label one "
                f"by one; {_NAME_COLUMNS}"
            )
    if not counts_up(table.values[:, 0]):
        raise InputError(
            f"has no header, and its first column is not a list of multipoles; {_NAME_COLUMNS}, "
            'leaving out "L" if the rows count from l = 0'
        )
    return [*["-"] * table.has_row_numbers, *_DEFAULT_COLUMNS][:width]


def _find_spectra(names: Sequence[str], context: str) -> dict[str, int]:
    """The position of each spectrum among the columns."""
    positions: dict[str, int] = {}
    for n, name in enumerate(names):
        label = _LABEL.fullmatch(simplify(name))
        if not label or not any(label.groups()[:3]) or name.startswith(("+", "-")):
            continue
        spectrum = _SPECTRA.get(label["spectrum"]) or _only_mention(context)
        if spectrum in positions:
            raise InputError(f"has more than one column for {spectrum}; {_NAME_COLUMNS}")
        positions[spectrum] = n
    if not positions:
        raise InputError(f"has no spectrum among its columns {list(names)}; {_NAME_COLUMNS}")
    return positions


def _only_mention(context: str) -> str:
    """What a column called just "Dl" holds. Planck says so only in the name of the file."""
    mentioned = set(_MENTION.findall(context)) or {"TT"}
    if len(mentioned) > 1:
        raise InputError(f"does not say which spectrum is in which column; {_NAME_COLUMNS}")
    return str(mentioned.pop())


def _multipoles(
    table: Table, names: Sequence[str], positions: dict[str, int], from_zero: bool
) -> Array:
    column = find_multipoles(names)
    if column is not None:
        return table.values[:, column]
    rows = first_multipole(table) + np.arange(len(table.values), dtype=np.float64)
    # Empty rows for the monopole and dipole show where the count starts.
    starts_empty = not np.nan_to_num(table.values[:2, list(positions.values())]).any()
    if from_zero or starts_empty or (table.is_fits and not counts_up(table.values[:, 0])):
        return rows
    raise InputError(
        f"has no multipole among its columns {list(names)}; {_NAME_COLUMNS}, leaving out "
        '"L" if the rows count from l = 0'
    )


def _stated_form(table: Table, positions: dict[str, int]) -> Form:
    names = [table.names[n] for n in positions.values()]
    if all(_SAYS_DL.search(name) for name in names):
        return "dl"
    labels = [_LABEL.fullmatch(simplify(name)) for name in names]
    letters = {(label["before"] or label["after"] or "")[:1] for label in labels if label} - {""}
    if len(letters) > 1:
        raise InputError("has both C_l and D_l columns; choose with `columns` and `form`")
    # D_l is looked for first, because CLASS and WMAP describe it as "l(l+1)/2pi C_l".
    if letters == {"d"} or (not letters and _SAYS_DL.search(table.notes)):
        return "dl"
    return "cl" if letters or table.is_fits or _SAYS_CL.search(table.notes) else "dl"


def _stated_unit(table: Table, column: int) -> str:
    if is_stated(table.units[column]):
        return table.units[column]
    label = _LABEL.fullmatch(simplify(table.names[column]))
    if label and label["unit"]:
        return label["unit"]
    found = [unit.replace("]", "").replace(")", "") for unit in _SAYS_UNIT.findall(table.notes)]
    if len({_factor(unit) for unit in found}) > 1:
        raise InputError(f"mentions several units ({', '.join(found)}); {ask_for_unit(2)}")
    return found[0] if found else "uK^2"


def _factor(unit: str) -> float:
    """To uK^2. A spectrum "in mK" can only be in mK^2."""
    return to_microkelvin(unit) ** 2 if temperature_power(unit) == 1 else to_microkelvin(unit, 2)


def _to_cl(name: str, values: Array, form: Form) -> Array:
    cl = values / dl_per_cl(len(values) - 1) if form == "dl" else values
    unusable = ~np.isfinite(cl)
    if unusable[2:].any():
        raise InputError(f"{name} is not a finite number at l = {2 + unusable[2:].argmax()}")
    return np.where(unusable, 0.0, cl)


def _check_default_order(cl: dict[str, Array]) -> None:
    """Columns in another order than TT EE BB TE do not look like a sky when read so."""
    size = {name: float(np.sum(abs(cl[name]) * dl_per_cl(len(cl[name]) - 1))) for name in cl}
    tt, ee, bb, te = (size.get(name, 0.0) for name in _DEFAULT_COLUMNS[1:])
    negative = any(np.any(cl[name] < 0) for name in ("EE", "BB") if name in cl)
    if negative or 0 < tt < ee or bb > ee or 0 < te < bb:
        raise InputError(
            f"has no header, and its columns do not look like L {' '.join(cl)}; {_NAME_COLUMNS}"
        )


def _check_form(cl: dict[str, Array], form: Form) -> None:
    if (found := wrong_slope(cl, too_steep=form == "cl")) is not None:
        read, other = ("D_l", "C_l") if form == "dl" else ("C_l", "D_l")
        raise InputError(
            f"would be read as {read}, but {found[0]} has the shape of {other} (D_l would go as "
            f'l^{found[1]:.1f}); say which it is with form = "cl" or form = "dl"'
        )


def _check_level(cl: dict[str, Array], unit: str) -> None:
    if found := implausible_level(cl):
        raise InputError(f'read in {unit}, its {found}; {ask_for_unit(2)}, or "dimensionless"')
