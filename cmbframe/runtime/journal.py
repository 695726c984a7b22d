"""A record of a run's solves, from which any method can be resumed.

A method is a deterministic function of what its solves return. So a resumed run starts the method
from the top, and answers its solves from the record for as long as that lasts.

The jobs that an earlier release recorded are kept as far as ``migration`` allows, and are used for
as long as the parameters agree. The rest is solved anew.
"""

import json
from collections.abc import Hashable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.errors import InputError
from cmbframe.runtime.checkpoint import START_AFRESH, Arrays, Checkpoint
from cmbframe.runtime.fingerprint import agree, digest
from cmbframe.solve.memory import WARM_START_BYTES
from cmbframe.solve.solver import SolveInfo

_LARGE = 1_000_000

REVISION = 10
"""Raise it whenever a method asks for other solves, and say in ``migration`` what still holds."""


class Entry(NamedTuple):
    """One job: a solve, or a task of several."""

    asked: list[float]
    """A digest of the parameters, and the number of jobs that were asked for together."""
    kept: Array
    solves: list[SolveInfo]


class Journal:
    """What each job gave, in order, and the solutions that later solves start from."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self._checkpoint, self._position = checkpoint, 0
        self._inherited = 0  # how many of the entries an earlier release made
        self._entries: list[Entry] = []
        self._starts: dict[str, Array] = {}
        if (saved := checkpoint.recall("journal")) is not None:
            self._unpack(saved)
        checkpoint.track("journal", self._pack)

    def start(self, key: Hashable) -> Array | None:
        """The last solution under that key."""
        return self._starts.get(repr(key))

    def inherit(self, count: int | None) -> None:
        """Keep only the first jobs of an earlier release's record; or all, for ``None``."""
        self._entries = self._entries[:count]
        self._inherited = len(self._entries)

    def replay(self, theta: Array, count: int) -> Iterator[Entry]:
        """As many of the next ``count`` jobs as were done before the run was stopped."""
        for entry in self._entries[self._position : self._position + count]:
            if entry.asked[-1] != count or not agree(entry.asked[:-1], digest(theta)):
                if self._position < self._inherited:
                    with self._checkpoint.updating():
                        self.inherit(self._position)
                    return
                raise InputError(
                    f"{self._checkpoint.path}: cannot be resumed, as the run now takes other "
                    "steps: a function or a plugin has changed. Undo the change, or "
                    f"{START_AFRESH}"
                )
            self._position += 1
            yield entry._replace(kept=entry.kept.copy())

    def record(self, theta: Array, count: int, kept: Array, solves: list[SolveInfo]) -> None:
        """Add a job. Call it, and :meth:`remember`, while the checkpoint is updating."""
        if self._checkpoint.path is not None:
            self._entries.append(Entry([*digest(theta), count], np.array(kept), solves))
            self._position += 1

    def remember(self, key: Hashable, unknown: Array) -> None:
        """Keep a solution to start from, if there is room; a large one in single precision."""
        unknown = unknown.astype(np.float32) if unknown.size > _LARGE else unknown
        if repr(key) in self._starts or len(self._starts) * unknown.nbytes < WARM_START_BYTES:
            self._starts[repr(key)] = unknown

    def _pack(self) -> Arrays:
        index = {
            "revision": REVISION,
            "inherited": self._inherited,
            "shapes": [entry.kept.shape for entry in self._entries],
            "solves": [len(entry.solves) for entry in self._entries],
            "starts": list(self._starts),
        }
        return {
            "index": np.frombuffer(json.dumps(index).encode(), "u1"),
            "asked": np.array([entry.asked for entry in self._entries]),
            "info": np.array([info for entry in self._entries for info in entry.solves]),
            "kept": np.concatenate([np.empty(0), *(e.kept.ravel() for e in self._entries)]),
            **{f"start{i}": unknown for i, unknown in enumerate(self._starts.values())},
        }

    def _unpack(self, saved: Arrays) -> None:
        index, used = json.loads(saved["index"].tobytes()), 0
        self._inherited, counts = index.get("inherited", 0), index.get("solves")
        solves = (SolveInfo(int(count), *rest) for count, *rest in saved["info"])
        for j, (asked, shape) in enumerate(zip(saved["asked"], index["shapes"], strict=True)):
            kept = saved["kept"][used : used + int(np.prod(shape))].reshape(shape)
            own = list(islice(solves, counts[j] if counts else 1))
            self._entries.append(Entry(list(asked), kept, own))
            used += kept.size
        self._starts = {key: saved[f"start{i}"] for i, key in enumerate(index["starts"])}
