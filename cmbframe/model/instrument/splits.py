"""The keys of a map that name its fellow splits and its simulations."""

from __future__ import annotations

import glob
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator, ValidationInfo, model_validator

from cmbframe.errors import InputError, suggest
from cmbframe.interfaces import Options

KINDS = ("simulations", "noise_simulations", "signal_simulations")
_READING = ("column", "unit")  # the keys of a map's file, which its simulations inherit
_WILDCARDS = set("*?[")


@dataclass(frozen=True, eq=False)
class Simulations:
    """Simulated maps of one channel. No file is opened until its map is needed.

    Attributes
    ----------
    items
        For each an array, or the ``{file, column, unit}`` from which to read it.
    keys
        If one pattern found them, what its wildcards stand for in each file's name.
    """

    items: Sequence[Any]
    keys: tuple[str, ...] | None = None

    def __len__(self) -> int:
        return len(self.items)

    def __repr__(self) -> str:
        return f"{len(self)} simulations"


def _as_simulations(value: Any, info: ValidationInfo) -> Simulations:
    if isinstance(value, Simulations):
        return value
    folder = info.context["files"].folder if info.context and "files" in info.context else Path()
    if _is_file(value):
        found = _expand(value, folder)
    elif isinstance(value, list | tuple) and any(map(_is_file, value)):
        found = Simulations([item for given in value for item in _expand(given, folder).items])
        files = [item["file"].resolve() for item in found.items]
        if len(set(files)) < len(files):
            raise InputError(f"names {max(files, key=files.count)} twice")
    elif isinstance(value, Sequence) or np.ndim(value) > 1:
        found = Simulations(value)
    else:
        raise InputError(f"expected a pattern of files, or a list of maps; got {value!r:.60}")
    if not len(found):
        raise InputError("is an empty list")
    return found


def _is_file(value: object) -> bool:
    return isinstance(value, str | Path | Mapping)


def _expand(given: Any, folder: Path) -> Simulations:
    """The files of a name or a pattern, in the order of the numbers in their names."""
    source = dict(given) if isinstance(given, Mapping) else {"file": given}
    for key in source.keys() - {"file", *_READING}:
        raise InputError(f"{key}: unknown key; {suggest(key, ('file', *_READING))}")
    if not isinstance(source.get("file"), str | Path):
        raise InputError(f"expected a file's name or a pattern, got {given!r:.60}")
    pattern = Path(source["file"]).expanduser()
    if (folder / pattern).is_file():
        return Simulations([source | {"file": (folder / pattern).absolute()}])
    if not (names := _matches(pattern, folder)):
        raise InputError(f"no file matches {folder / pattern}")
    _require_in_every_folder(pattern, names, folder)
    items = [source | {"file": (folder / name).absolute()} for name in names]
    return Simulations(items, tuple(_key(name, pattern) for name in names))


def _matches(pattern: Path, folder: Path) -> list[Path]:
    names = glob.glob(str(pattern), root_dir=folder)  # noqa: PTH207 (it may be absolute)
    padded = {name: re.sub(r"\d+", lambda number: number[0].zfill(20), name) for name in names}
    return [Path(name) for name in sorted(names, key=lambda name: (padded[name], name))]


def _require_in_every_folder(pattern: Path, names: list[Path], folder: Path) -> None:
    """A folder that is numbered like the others, and lacks its file, is a failed simulation."""
    filled = {name.parent for name in names}
    forms = {re.sub(r"\d+", "0", str(parent)) for parent in filled}
    for parent in _matches(pattern.parent, folder):
        if parent not in filled and re.sub(r"\d+", "0", str(parent)) in forms:
            raise InputError(f"{folder / parent / pattern.name}: no such file")


def _key(name: Path, pattern: Path) -> str:
    """The part of a name from the pattern's first wildcard to its last."""
    keys = []
    for part, form in zip(name.parts, pattern.parts, strict=True):
        if _WILDCARDS & set(form):
            fixed = re.split(r"[*?]|\[.*?\]", form)
            keys.append(part.removeprefix(fixed[0]).removesuffix(fixed[-1]))
    return "/".join(keys)


SimulationsOption = Annotated[Simulations, PlainValidator(_as_simulations)]


class SplitsAndSimulations(Options):
    """What a map has beside its own data."""

    split_of: str | None = None
    """Channels that give the same name here see one sky, with independent noise."""
    simulations: SimulationsOption | None = None
    """Maps for `qml` to analyse as it does `map`: a pattern such as "sims/*/map.fits", or a list.
    They are sorted, matched across channels, and read with the `column` and `unit` of `map`."""
    noise_simulations: SimulationsOption | None = None
    """Maps of noise alone, for `qml` with noise_bias = "simulations"."""
    signal_simulations: SimulationsOption | None = None
    """Skies with the start spectra and no noise, passed through the map-maker. From them `qml`
    measures its transfer function, and its leakage between E and B."""

    @model_validator(mode="before")
    @classmethod
    def _read_as_the_map_is(cls, value: Any) -> Any:
        if not (isinstance(value, dict) and isinstance(value.get("map"), Mapping)):
            return value
        reading = {key: item for key, item in value["map"].items() if key in _READING}

        def inherit(given: Any) -> Any:
            if isinstance(given, list | tuple):
                return [inherit(item) for item in given]
            if isinstance(given, str | Path):
                return reading | {"file": given}
            return reading | dict(given) if isinstance(given, Mapping) else given

        return value | {kind: inherit(value[kind]) for kind in KINDS if kind in value}
