"""The user's simulations: matched across channels, checked, and read one at a time."""

import secrets
from collections.abc import Mapping
from typing import Any
from zlib import crc32

import numpy as np

import cmbframe
from cmbframe import InputError, Likelihood, Model
from cmbframe.interfaces import Array

_MOST_NAMED = 8


class MapSet:
    """The maps under one key of every channel, such as ``noise_simulations``."""

    def __init__(self, model: Model, key: str) -> None:
        self.key, self._each = key, [getattr(channel, key, None) for channel in model.channels]
        if any(self._each) and not all(self._each):
            j = self._each.index(None)
            raise InputError(f"channel[{j}].{key}: is required, as another channel has it")
        self._require_matched()

    def __len__(self) -> int:
        return len(self._each[0] or ())

    def names(self) -> list[str]:
        """What the pattern's wildcards stand for in each, or else its number."""
        return list(getattr(self._each[0], "keys", None) or map(str, range(len(self))))

    def samples(self, like: Likelihood, index: int) -> Array:
        """One simulation of all channels, as a vector like ``like.data``."""
        items = [simulations.items[index] for simulations in self._each if simulations]
        try:
            maps = [_read(item, like.model, j) for j, item in enumerate(items)]
            return like.with_data(maps).data
        except InputError as error:
            files = [str(item["file"]) for item in items if isinstance(item, Mapping)]
            source = "" if any(file in str(error) for file in files) else ", ".join(files)
            where = f" (from {source})" if source else ""
            raise InputError(f"{self.key}[{index}]: {error}{where}") from None

    def check(self, like: Likelihood) -> None:
        """Read them all, and name those that cannot be used, or have changed since a checkpoint."""
        visit, indices = secrets.randbits(48), range(len(self))

        def checksum(like: Likelihood, index: int) -> list[int]:
            try:
                return [crc32(self.samples(like, index).astype(np.float32).tobytes()), visit]
            except InputError:
                return [-1, visit]

        problems, results = [], like.map(checksum, indices, f"checking {self.key}")
        for index, (kept, when) in enumerate(results):
            if kept < 0 or when != visit:  # unusable; or read by the run that is being resumed
                try:
                    self.samples(like, index)
                except InputError as error:
                    problems.append(str(error))
                else:
                    if kept >= 0 and checksum(like, index)[0] != kept:
                        problems.append(
                            f"{self.key}[{index}]: has changed since the checkpoint was written; "
                            "restore it, or start again"
                        )
        if len(problems) > _MOST_NAMED:
            problems[_MOST_NAMED:] = [f"and {len(problems) - _MOST_NAMED} more"]
        if problems:
            raise InputError.listing("the set of simulations", problems)

    def _require_matched(self) -> None:
        """Patterns that share some keys must share all, or splits of unlike skies would meet."""
        first, *others = self._each
        for j, other in enumerate(others, 1):
            if first is None or other is None:
                return
            ours, theirs = set(first.keys or ()), set(other.keys or ())
            if ours & theirs and (odd := sorted(ours ^ theirs)):
                lacking, having = (j, first) if odd[0] in ours else (0, other)
                file = having.items[having.keys.index(odd[0])]["file"]
                raise InputError(f"channel[{lacking}].{self.key}: has no file to go with {file}")
            if len(other) != len(first):
                raise InputError(
                    f"channel[{j}].{self.key}: has {len(other)} maps; channel[0] has {len(first)}"
                )


def _read(item: Any, model: Model, j: int) -> Any:
    """An array as it is; or a file's Stokes parameters, in the channel's units."""
    if not isinstance(item, Mapping):
        return item
    stokes, columns = model.geometry.stokes, item.get("column")
    columns = list(columns) if isinstance(columns, list | tuple) else [columns]
    if columns == [None]:
        columns *= len(stokes)
    if len(columns) != len(stokes):
        raise InputError(f"column: stokes = {stokes!r} needs {len(stokes)}, got {columns}")
    unit, bandpass = item.get("unit"), model.channels[j].frequency_weights()
    maps = [
        cmbframe.read_map(item["file"], column=column, stokes=name, unit=unit, bandpass=bandpass)
        for name, column in zip(stokes, columns, strict=True)
    ]
    return maps if len(maps) > 1 else maps[0]
