"""The numeric options of any plugin, found by name and changed by path."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from pydantic.fields import FieldInfo

from cmbframe.errors import InputError, suggest
from cmbframe.interfaces import Options, Range

Path: TypeAlias = tuple[str | int, ...]
"""The keys that lead to a number, such as ``("noise", "common", "knee_hz")``."""
Changes: TypeAlias = Mapping[Path, float]
Owner = TypeVar("Owner", bound=Options)

_LONGEST_LIST = 256  # a longer array is a map or a table, and no list of parameters
_MARGIN = 1e-6  # how far inside an open bound to stay, relative to the start


class NumericOption(NamedTuple):
    """One number among an object's options."""

    path: Path
    range: Range


def find_options(owner: Options, key: str) -> dict[str, NumericOption]:
    """The numbers that a key of ``fit`` names: one, or each element of a list.

    A key is an option's name, with as much of its path before it as tells it from the others, as
    in ``common.knee_hz``, and ``gain[3]`` is one element.
    Of several matches, the least deeply nested is meant.
    """
    name, _, element = key.removesuffix("]").partition("[")
    options, words = list(_numbers(owner, ())), tuple(name.split("."))
    matches = [option for option in options if _names(option.path)[-len(words) :] == words]
    matches = [option for option in matches if element in ("", str(option.path[-1]))]
    if not matches:
        known = {_names(option.path)[-1] for option in options}
        raise InputError(f"{key!r} cannot be fitted here; {suggest(key, known)}")
    depth = min(len(_names(option.path)) for option in matches)
    nearest = {_names(o.path) for o in matches if len(_names(o.path)) == depth}
    if len(nearest) > 1:
        raise InputError(
            f"{key!r} could be {' or '.join(sorted(map('.'.join, nearest)))}; say which"
        )
    found = [option for option in matches if _names(option.path) in nearest]

    def label(path: Path) -> str:
        """The place of a channel's effect in its list is left out, unless it is needed."""
        shown = path[2:] if path[0] == "effects" and len({o.path[1] for o in found}) == 1 else path
        return "_".join([*words, *(str(part) for part in shown if isinstance(part, int))])

    return {label(option.path): option for option in found}


def with_changes(owner: Owner, changes: Changes) -> Owner:
    """A validated copy with other numbers at these paths."""
    changed: Owner = _changed(owner, changes)
    return changed


def _changed(value: Any, changes: Changes) -> Any:
    if not changes:
        return value
    if () in changes:
        return changes[()]
    below: dict[Any, dict[Path, float]] = {}
    for (key, *rest), number in changes.items():
        below.setdefault(key, {})[tuple(rest)] = number
    if isinstance(value, Options):
        return value.replace(**{key: _changed(getattr(value, key), below[key]) for key in below})
    items = value.tolist() if isinstance(value, np.ndarray) else value
    return [_changed(item, below.get(index, {})) for index, item in enumerate(items)]


def _names(path: Path) -> tuple[str, ...]:
    return tuple(part for part in path if isinstance(part, str))


def _numbers(owner: Options, path: Path) -> Iterator[NumericOption]:
    for name, field in type(owner).model_fields.items():
        for place, value in _leaves(getattr(owner, name), (*path, name)):
            if isinstance(value, Options):
                yield from _numbers(value, place)
            elif _is_real(value, field):
                yield NumericOption(place, _range(owner, name, field, float(value)))


def _leaves(value: Any, path: Path) -> Iterator[tuple[Path, Any]]:
    is_list = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1)
    if not is_list:
        yield path, value
    elif len(value) <= _LONGEST_LIST:
        for index, item in enumerate(value):
            yield (*path, index), item


def _is_real(value: object, field: FieldInfo) -> bool:
    """Defaults are not validated, so an option that takes any real number may hold an int."""
    if isinstance(value, np.ndarray):
        return value.ndim == 0 and bool(np.isfinite(value))
    whole = isinstance(value, int) and not isinstance(value, bool)
    return isinstance(value, float) or (whole and "float" in str(field.annotation))


def _range(owner: Options, name: str, field: FieldInfo, value: float) -> Range:
    """The limits that the class declares in ``ranges``, and those that validation enforces."""
    declared = getattr(type(owner), "ranges", {})
    lower, upper = declared.get(name, (-np.inf, np.inf))
    margin = _MARGIN * (abs(value) or 1)
    for rule in _constraints(field):
        for key, shift in (("ge", 0), ("gt", margin)):
            if (bound := getattr(rule, key, None)) is not None:
                lower = max(lower, bound + shift)
        for key, shift in (("le", 0), ("lt", margin)):
            if (bound := getattr(rule, key, None)) is not None:
                upper = min(upper, bound - shift)
    if lower == -np.inf and value > 0 and not _accepts(owner, name, -value):
        lower = margin  # a validator's own rule, such as that an rms is positive
    return Range(value, float(lower), float(upper))


def _accepts(owner: Options, name: str, value: float) -> bool:
    if np.ndim(getattr(owner, name)) or not isinstance(getattr(owner, name), np.ndarray):
        return True
    try:
        owner.replace(**{name: value})
    except InputError:
        return False
    return True


def _constraints(field: FieldInfo) -> Iterator[object]:
    """The field's own rules, and those nested in its type, as in ``PositiveFloat | None``."""
    yield from field.metadata
    pending = [field.annotation]
    while pending:
        annotation = pending.pop()
        for rule in getattr(annotation, "__metadata__", ()):
            yield from getattr(rule, "metadata", [rule])
        pending += getattr(annotation, "__args__", ())
