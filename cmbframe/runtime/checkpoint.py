"""Keep a run's progress on disk, so that it survives being stopped at any moment.

The file is a NumPy ``.npz`` archive with no pickles: the JSON text ``header``, and arrays named
``part/array``.
"""

import json
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from time import monotonic
from types import FrameType
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cmbframe._utils.atomic import atomic_path, claim_output
from cmbframe._utils.labels import FORMAT_VERSION
from cmbframe.errors import InputError, warn, warn_of_machine
from cmbframe.runtime.fingerprint import differences, may_be_corrected

Arrays: TypeAlias = dict[str, NDArray[Any]]

INTERVAL_S = 15.0
"""Work that ends this long after the last save is saved at once."""

_QUICK_S = 0.2  # saves that take longer are rarer in proportion, so that they cost about 1%

START_AFRESH = "delete it to start afresh, or pass --overwrite in place of --resume"


class Checkpoint:
    """The named parts of a run's state. With no path, nothing is ever written."""

    def __init__(self, path: Path | None = None, inputs: Mapping[str, Any] | None = None) -> None:
        self.path, self._inputs = path, dict(inputs or {})
        self._parts: dict[str, Callable[[], Arrays]] = {}
        self._saved_at, self._unsaved, self._failed = monotonic(), False, False
        self._busy, self._writing_s = False, 0.0
        self._deferred: Callable[[], None] | None = None

    def recall(self, name: str) -> Arrays | None:
        """The part of that name, if the run is resumed and had come so far."""
        return self._parts[name]() if name in self._parts else None

    def track(self, name: str, pack: Callable[[], Arrays]) -> None:
        """Save what ``pack`` returns from now on. Change it only within :meth:`updating`."""
        self._parts[name] = pack

    def forget(self, name: str) -> None:
        """Drop a part, so that its work is done again."""
        self._parts.pop(name, None)

    @contextmanager
    def updating(self) -> Iterator[None]:
        """Hold off signals while the state is half changed; then save it, if that is due."""
        with self._undisturbed():
            yield
            self._unsaved = True
        if monotonic() - self._saved_at >= INTERVAL_S * max(1, self._writing_s / _QUICK_S):
            self.save()

    def save(self) -> None:
        """Write any new work. If that fails the last file stays whole, and the run goes on."""
        if self.path is None or not self._unsaved:
            return
        try:
            self.write(self.path)
        except InputError as error:
            if not self._failed:
                self._failed = True
                warn_of_machine(f"{error}; the run goes on, and the last checkpoint is kept")

    def write(self, path: Path) -> None:
        """Replace the file in one step."""
        header = {"format_version": FORMAT_VERSION, "inputs": self._inputs}
        with self._undisturbed():
            arrays: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), "u1")}
            for name, pack in self._parts.items():
                arrays |= {f"{name}/{key}": values for key, values in pack().items()}
            self._saved_at = monotonic()
            with atomic_path(path) as temporary, temporary.open("wb") as file:
                np.savez(file, **arrays)
            self._unsaved, self._writing_s = False, monotonic() - self._saved_at

    def restore(self, path: Path) -> None:
        """Take over the state in a file, if it was made from the same inputs."""
        inputs, parts = read_checkpoint(path)
        changed = differences(inputs, self._inputs)
        if changed and may_be_corrected(inputs, self._inputs):
            warn(
                f"{path}: an earlier release made it, from another model than this one makes of "
                f"the same settings and data ({'; '.join(changed)}). Either that was a fault, or a "
                "file has changed. Its solves are done again. Chains keep their draws, which are "
                "of the earlier model; start afresh to replace them"
            )
            parts = {name: arrays for name, arrays in parts.items() if name.startswith("chain")}
        elif changed:
            raise InputError(
                f"{path}: cannot be resumed, as the inputs have changed: {'; '.join(changed)}. "
                f"Undo the change, or {START_AFRESH}"
            )
        self._parts = {name: arrays.copy for name, arrays in parts.items()}

    @contextmanager
    def saving_on_signals(self) -> Iterator[None]:
        """Save on SIGINT and SIGTERM, and then let the signal have its usual effect."""
        listening = threading.current_thread() is threading.main_thread()  # no other gets signals
        handlers = {n: signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM) if listening}
        previous = {n: h for n, h in handlers.items() if h not in (None, signal.SIG_IGN)}
        for number, usual in previous.items():
            signal.signal(number, partial(self._on_signal, usual))
        try:
            yield
        finally:
            for number, usual in previous.items():
                signal.signal(number, usual)

    def _on_signal(self, usual: object, number: int, frame: FrameType | None) -> None:
        if self._busy:
            self._deferred = partial(self._on_signal, usual, number, frame)
            return
        self.save()  # now, as unwinding waits for the solves in progress
        if not callable(usual):
            raise SystemExit(128 + number)
        usual(number, frame)

    @contextmanager
    def _undisturbed(self) -> Iterator[None]:
        self._busy = True
        try:
            yield
        finally:
            self._busy = False
            deferred, self._deferred = self._deferred, None
            if deferred:
                deferred()


@contextmanager
def checkpointing(
    path: str | Path, inputs: Mapping[str, Any], resume: bool
) -> Iterator[Checkpoint]:
    """Reserve a checkpoint for a run, and save it however the run ends."""
    with claim_output(path, overwrite=True) as file:
        checkpoint = Checkpoint(file, inputs)
        if not file.exists():
            checkpoint.write(file)
        elif resume:
            checkpoint.restore(file)
        else:
            raise InputError(
                f"{file}: holds the work of an earlier run; continue it with --resume "
                "(resume=True in Python), or start afresh by deleting it or with --overwrite"
            )
        with checkpoint.saving_on_signals():
            try:
                yield checkpoint
            finally:
                checkpoint.save()


def read_checkpoint(path: Path) -> tuple[dict[str, Any], dict[str, Arrays]]:
    """The inputs that a file was made from, and its parts."""
    parts: dict[str, Arrays] = {}
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes())
            version, inputs = int(header["format_version"]), dict(header["inputs"])
            for name in archive.files:
                if "/" in name:
                    part, key = name.split("/", 1)
                    parts.setdefault(part, {})[key] = archive[name]
    except Exception as error:  # NumPy and zipfile raise many kinds on a damaged file
        cause = error.strerror if isinstance(error, OSError) and error.strerror else "is damaged"
        raise InputError(f"{path}: is not a checkpoint, or {cause}; {START_AFRESH}") from error
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: has format version {version}, and this release of cmbframe reads up to "
            f"{FORMAT_VERSION}; upgrade cmbframe"
        )
    return inputs, parts
