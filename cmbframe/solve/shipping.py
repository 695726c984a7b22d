"""Pickling tasks without the large objects that they all refer to."""

import io
import pickle
from collections.abc import Sequence
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from cmbframe.errors import InputError


class Cargo:
    """Some objects pickled once, so that later pickles can point at them or at any of their parts.

    Attributes
    ----------
    payload
        What :func:`unpack` needs on the other side.
    """

    def __init__(self, values: Sequence[object]) -> None:
        stream = io.BytesIO()
        pickler = _Noting(stream)
        _dump(pickler, values)
        self._parts = list(pickler.seen.values())  # kept, so that no other object gets their ids
        _dump(pickler, self._parts)  # a pickler writes what it has met before as a reference
        self._numbers = {id(part): number for number, part in enumerate(self._parts)}
        self.payload = stream.getvalue()

    def dumps(self, value: object) -> bytes:
        """Pickle a value, with a number in place of each part of the cargo."""
        stream = io.BytesIO()
        _dump(_Pointing(stream, self._numbers), value)
        return stream.getvalue()


def unpack(payload: bytes) -> list[object]:
    """The parts of a cargo, by number."""
    unpickler = pickle.Unpickler(io.BytesIO(payload))
    unpickler.load()
    return list(unpickler.load())


def loads(pickled: bytes, parts: Sequence[object]) -> Any:
    """Undo :meth:`Cargo.dumps`."""

    class Resolving(pickle.Unpickler):
        def persistent_load(self, number: int) -> object:
            return parts[number]

    return Resolving(io.BytesIO(pickled)).load()


class _Noting(cloudpickle.Pickler):  # type: ignore[misc]
    """Lists the arrays and instances that it writes."""

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.seen: dict[int, object] = {}

    def persistent_id(self, value: object) -> None:
        is_code = isinstance(value, type | FunctionType | ModuleType)
        if isinstance(value, np.ndarray) or (hasattr(value, "__dict__") and not is_code):
            self.seen[id(value)] = value


class _Pointing(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, stream: io.BytesIO, numbers: dict[int, int]) -> None:
        super().__init__(stream)
        self._numbers = numbers

    def persistent_id(self, value: object) -> int | None:
        return self._numbers.get(id(value))


def _dump(pickler: pickle.Pickler, value: object) -> None:
    try:
        pickler.dump(value)
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"the model cannot be sent to the workers: {error}; a plugin's options, operators "
            "and covariances must be picklable"
        ) from None
