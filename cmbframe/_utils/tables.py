"""Tables whose columns are found by name and converted by unit, from a file or from Python."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cmbframe._utils.arrays import Array, as_array, is_container, unit_of
from cmbframe._utils.units import brightness_kind, convert, is_stated, parse_unit
from cmbframe.errors import InputError, blame, suggest, warn


class Kind(NamedTuple):
    """What a column holds: its unit, the names that it goes by, and names that it cannot have."""

    unit: str | None
    names: str
    other: str = "(?!)"


_FREQUENCY = r"f|nu|.*freq.*|.*wave(number|length)s?|lambda"
_TRANSMISSION = r"t|tau|.*(trans|resp|weight).*|(band)?pass.*|throughput|gain|eff.*"
KINDS = {
    "frequency_ghz": Kind("GHz", _FREQUENCY),
    "frequency_hz": Kind("Hz", _FREQUENCY),
    "transmission": Kind("", _TRANSMISSION),
    "brightness": Kind(None, r"sed|bright.*|intensity|flux|emission|temperature|[ist](nu)?"),
    "multipole": Kind("", r"ls?|ells?|el|multipoles?"),
    "noise_cl": Kind("uK^2", r"[nc](l|ell).*|noise.*|power", r"d(l|ell).*|.*ll1.*"),
    "noise_power": Kind("uK^2", r"p|psd|power.*|noise.*", r"asd|net|nep|amplitude.*"),
    "factor": Kind("", r"factor|shape"),
    "longitude_deg": Kind("deg", r"[ge]?lon.*|l|ra(j?2000|icrs)?|rightascension|phi"),
    "latitude_deg": Kind("deg", r"[ge]?lat.*|b|dec?(j?2000|icrs)?|declination", "theta|colat.*"),
}
"""The kinds of column that an option can ask for."""

_ROW_NUMBER = re.compile(r"row.*|index|idx|id|i|n|no|num(ber)?|unnamed0")
_ASIDE = re.compile(r".*(err|unc|sigma|std|flag).*")
_BRACKETS = re.compile(r"\[([^\[\]]*)\](\^?2)?$|\(([^()]*K[^()]*)\)(\^?2)?$")
_SPECTRAL = r"[kMGT]?Hz|1/cm|cm\^?[({]?-1[)}]?|(?:inv_?|i)cm|[cmu\u03bc]m|microns?"
_ANGULAR = r"deg(?:rees?)?|rad(?:ians?)?|arcmin|arcsec|hours?"
_POWER = r"(?:[num\u03bc]|mu)?K(?:_?CMB|_?RJ)?(?:\^|\*\*)?2(?: ?/ ?Hz|[ *._-]?(?:sr|arcmin\^?2|s))?"
_BRIGHTNESS = r"[um\u03bc]?K_?(?:CMB|RJ)|[kM]?Jy(?:/sr)?"
_UNITS = {"GHz": _SPECTRAL, "Hz": _SPECTRAL, "deg": _ANGULAR, "uK^2": _POWER, "": "dB"}
_UNIT_LAST = re.compile(
    rf"(?:^|[\s_/,]+(?:in\s+)?)({_SPECTRAL}|{_ANGULAR}|{_POWER}|{_BRIGHTNESS}|dB)$", re.IGNORECASE
)
_FRAME_OF_NAME = {"glon": "galactic", "l": "galactic", "ra": "equatorial", "elon": "ecliptic"}


@dataclass(frozen=True, eq=False)
class Table:
    """Numbers of shape ``(rows, columns)`` with their labels.

    Attributes
    ----------
    names, units
        One for each column; empty strings where there is none.
    notes
        All the text above the numbers.
    cards
        The header of a FITS table. Without a multipole column, its rows count from l = 0.
    """

    values: Array
    names: list[str]
    units: list[str]
    notes: str = ""
    cards: Mapping[str, Any] = field(default_factory=dict)

    @property
    def is_fits(self) -> bool:
        """Whether it was a FITS table."""
        return bool(self.cards)

    @property
    def has_row_numbers(self) -> bool:
        """Whether an unnamed first column counts the rows, ahead of one that counts multipoles."""
        if any(self.names) or len(self.names) < 3:
            return False
        return self.values[0, 0] in (0, 1) and all(map(is_consecutive, self.values.T[:2]))


class Selection(NamedTuple):
    """The columns that an option asked for, what was understood, and the frame of positions."""

    values: Array
    description: str
    frame: str | None


def simplify(name: str) -> str:
    """Lower-case letters and digits only: ``$D_\\ell^{TT}$`` becomes ``delltt``."""
    return re.sub(r"[^a-z0-9]", "", name.lower().replace("\N{GREEK SMALL LETTER MU}", "u"))


def is_consecutive(column: Array) -> bool:
    """Whether a column of three or more whole numbers rises by one from row to row."""
    return len(column) > 2 and column[0] % 1 == 0 and bool(np.all(np.diff(column) == 1))


def name_and_unit(label: str) -> tuple[str, str]:
    """Split a label such as ``nu [GHz]``, ``nu (GHz)`` or ``nu_GHz``."""
    label = label.strip()
    if (match := _BRACKETS.search(label)) and match.start():
        return label[: match.start()].strip(), "".join(filter(None, match.groups()))
    if match := _UNIT_LAST.search(re.sub(r"\s*[\[(]([^()]*)[\])]$", r" \1", label)):
        return match.string[: match.start()].strip() or match[1], match[1]
    return label, ""


def is_column_name(label: str) -> bool:
    """Whether a label is the usual name of any kind of column, or states a unit."""
    name, unit = name_and_unit(label)
    return bool(unit) or any(re.fullmatch(kind.names, simplify(name)) for kind in KINDS.values())


def names_kinds(table: Table, kinds: Sequence[str]) -> bool:
    """Whether a table has a column with a usual name for each of these kinds."""
    columns = range(len(table.names))
    return all(not kind or any(_is_kind(table, n, kind) for n in columns) for kind in kinds)


def as_table(value: Any, width: int) -> Table:
    """From rows, from ``width`` columns, or from a dict, Table, DataFrame or record array."""
    columns = _named_columns(value)
    if columns is None and is_container(value):
        columns = [("", column) for column in _listed_columns(value, width)]
    if not columns:
        rows = as_array(value, "it")
        if rows.shape[1:] != (width,):
            raise InputError(f"needs rows of {width} finite numbers, got shape {rows.shape}")
        # One unit for all columns can only be meant for the first, unless they are all angles.
        unit = unit_of(value) or ""
        shared = re.fullmatch(_ANGULAR, unit)
        return Table(rows, [""] * width, [unit] + [unit if shared else ""] * (width - 1))
    names, units, values = zip(*(_column(*column) for column in columns), strict=True)
    if len({column.shape for column in values}) > 1 or values[0].ndim != 1:
        raise InputError(f"has columns of the shapes {[column.shape for column in values]}")
    if not any(names) and len(names) != width:
        raise InputError(f"needs rows of {width} finite numbers, got rows of {len(names)}")
    return Table(np.column_stack(values), list(names), list(units))


def _named_columns(value: Any) -> list[tuple[str, Any]] | None:
    if names := getattr(getattr(value, "dtype", None), "names", None):
        return [(name, value[name]) for name in names]
    if hasattr(value, "coords"):  # xarray: the coordinate is a column too
        data = list(value.items()) if isinstance(value, Mapping) else [(value.name, value)]
        if len(value.dims) != 1:
            return None
        return [(str(name or ""), column) for name, column in (*value.coords.items(), *data)]
    if hasattr(value, "isna") and (value.ndim == 1 or value.index.name):
        value = value.reset_index()
    if hasattr(value, "items"):
        return [(name if isinstance(name, str) else "", column) for name, column in value.items()]
    return None


def _listed_columns(value: Any, width: int) -> list[Any]:
    """The columns of a list of rows, or of a list such as ``(frequency, transmission)``."""
    if not all(is_container(item) or np.ndim(item) == 1 for item in value):
        return []
    lengths, units = {len(item) for item in value}, set(map(unit_of, value))
    if len(value) == width and (lengths != {width} or len(units) > 1):
        return list(value)
    return list(zip(*value, strict=True)) if len(lengths) == 1 else []


def _column(label: str, column: Any) -> tuple[str, str, Array]:
    name, unit = name_and_unit(label)
    cells = column if is_container(column) else [column]
    stated = next(filter(None, map(unit_of, cells)), None)
    mixed = len(set(map(unit_of, cells))) > 1
    try:
        return name, stated or unit, as_array(column, name or "it", stated if mixed else None)
    except InputError:
        if mixed or not name:
            raise
        return name, "", np.full(len(column), np.nan)  # such as the names of sources


def select_columns(
    table: Table,
    kinds: Sequence[str],
    subject: str,
    *,
    columns: Sequence[str | int] | None = None,
    units: Sequence[str] | None = None,
    brightness: str | None = None,
) -> Selection:
    """One column for each of `kinds`, in that kind's unit. An empty kind is any column.

    `columns` and `units` override what the table says. A column of the kind "brightness" must not
    state another sort of unit than `brightness`.
    """
    for key, given in (("columns", columns), ("units", units)):
        if given is not None and len(given) != len(kinds):
            raise InputError(f"`{key}` must list {len(kinds)} items, one for each column needed")
    chosen = [_position(table, c) for c in columns] if columns else _choose(table, kinds, subject)
    if len(set(chosen)) < len(chosen):
        raise InputError(f"`columns` names one column twice, as {_listed(kinds)}")
    values, notes = [], []
    for slot, (kind, n) in enumerate(zip(kinds, chosen, strict=True)):
        label = repr(table.names[n]) if table.names[n] else str(n)
        with blame(f"column {label}"):
            unit = units[slot] if units else _stated_unit(table, n, kind)
            values.append(_converted(table.values[:, n], unit, kind, brightness, subject))
        notes.append(f"{label} in {unit}" if unit else label)
    frame = None
    if kinds[0] == "longitude_deg":
        frame = _FRAME_OF_NAME.get(re.sub("j?2000|icrs", "", simplify(table.names[chosen[0]])))
    description = f"{len(table.values)} rows, columns {' and '.join(notes)}"
    return Selection(np.column_stack(values), description, frame)


def _position(table: Table, column: str | int) -> int:
    if isinstance(column, int):
        if not 0 <= column < len(table.names):
            raise InputError(f"has no column {column}; its columns are 0 to {len(table.names) - 1}")
        return column
    names, wanted = list(map(simplify, table.names)), simplify(name_and_unit(column)[0])
    if not wanted or wanted not in names:
        raise InputError(f"has no column {column!r}; {suggest(column, filter(None, table.names))}")
    return names.index(wanted)


def _choose(table: Table, kinds: Sequence[str], subject: str) -> list[int]:
    """Columns by their names; the kinds that no name matches take the rest in order."""
    names = list(map(simplify, table.names))
    free = [n for n in range(len(names)) if not np.isnan(table.values[:, n]).all()]
    if len(free) < len(kinds):
        raise InputError(f"has {len(free)} columns of numbers, but {len(kinds)} are needed")
    spare = len(free) > len(kinds)
    if spare and not any(names) and kinds[0] != "multipole" and _counts_rows(table.values[:, 0]):
        raise InputError(
            "has no header, and its first column may only count the rows; choose by position, "
            "as in { file = ..., columns = [1, 2] }"
        )
    if spare and (_ROW_NUMBER.fullmatch(names[free[0]]) or table.has_row_numbers):
        free = free[1:]
    useful = [n for n in free if not _ASIDE.fullmatch(names[n])]
    free = useful if len(useful) >= len(kinds) else free
    matches = _one_kind_each([[n for n in free if _is_kind(table, n, kind)] for kind in kinds])
    rest = [n for n in free if not any(n in found for found in matches)]
    if sum(not found for found in matches) > len(rest):
        raise InputError(f"its columns {table.names} are not {_listed(kinds)}; give `columns`")
    chosen = [found[0] if found else rest.pop(0) for found in matches]
    for kind, n in zip(kinds, chosen, strict=True):
        if kind and re.fullmatch(KINDS[kind].other, names[n]):
            raise InputError(f"its column {table.names[n]!r} is not {_listed([kind])}; convert it")
    rivals = [n for found in matches for n in found[1:]] + ([] if all(matches) else rest)
    if rivals:
        used, unused = ([table.names[n] or n for n in some] for some in (chosen, rivals))
        warn(
            f"{subject}: the columns {used} are taken as {_listed(kinds)}, and {unused[:8]} are "
            "ignored; choose with { file = ..., columns = [...] }"
        )
    return chosen


def _one_kind_each(matches: list[list[int]]) -> list[list[int]]:
    """A name such as ``bandpass_frequency`` suits two kinds: it goes to the first that needs it."""
    shared = {n for found in matches for n in found if sum(n in other for other in matches) > 1}
    kept = [[n for n in found if n not in shared] for found in matches]
    for n in sorted(shared):
        suited = [own for own, found in zip(kept, matches, strict=True) if n in found]
        min(suited, key=len).append(n)
    return kept


def _counts_rows(column: Array) -> bool:
    return column[0] in (0, 1) and is_consecutive(column)


def _is_kind(table: Table, n: int, kind: str) -> bool:
    by_unit = kind.startswith("freq") and re.fullmatch(_SPECTRAL, table.units[n], re.IGNORECASE)
    return bool(kind and (by_unit or re.fullmatch(KINDS[kind].names, simplify(table.names[n]))))


def _listed(kinds: Sequence[str]) -> str:
    return " and ".join(kind or "a number" for kind in kinds)


def _stated_unit(table: Table, n: int, kind: str) -> str:
    """A column's own unit, or else the only one of its sort that the comments mention."""
    if is_stated(table.units[n]):
        return table.units[n]
    if not kind or kind in ("multipole", "factor"):
        return ""
    bracketed = re.search(r"\((.+)\)$", table.names[n])
    if bracketed and KINDS[kind].unit in ("GHz", "Hz", "deg") and "2000" not in bracketed[1]:
        return bracketed[1]
    pattern = _UNITS.get(KINDS[kind].unit or "", "") if kind != "brightness" else _BRIGHTNESS
    # After a number, as in "the 90 GHz band", a unit belongs to that number.
    mention = rf"(?<![a-z\d])(?<![\d.][ -])(?:{pattern})(?![a-z\d])"
    found = list(dict.fromkeys(re.findall(mention, table.notes, re.IGNORECASE)))
    found = [unit for unit in found if kind != "latitude_deg" or "hour" not in unit.lower()]
    if len({parse_unit(unit) or unit.lower() for unit in found}) > 1:
        raise InputError(f"the comments mention {' and '.join(found)}; say which with `units`")
    said = table.names[n] or table.notes
    if not found and kind.startswith("freq") and re.search("(?i)wave ?(num|len)|lambda", said):
        raise InputError('states no unit; give it, as in { file = ..., units = ["cm-1", ""] }')
    return str(found[0]) if found else ""


def _converted(values: Array, unit: str, kind: str, brightness: str | None, subject: str) -> Array:
    if not is_stated(unit):
        return values
    if not kind:
        warn(f"{subject}: a column is in {unit}, and is used as it is, without conversion")
        return values
    if (target := KINDS[kind].unit) is None:
        if brightness and not brightness.startswith(brightness_kind(unit) or brightness):
            raise InputError(f"is in {unit}, but unit = {brightness!r}")
        return values
    if kind == "transmission" and unit.lower() != "db":
        return values  # its normalisation is arbitrary
    if kind == "noise_cl" and (area := re.search(r"[ *._-]*(sr|(arcmin|rad|deg)\^?2)[ *]*", unit)):
        values = values * (1 if area[1] == "sr" else parse_unit(area[2]).to("rad") ** 2)
        unit = unit.replace(area[0], "")
    return convert(values, unit, target)
