"""Pickling tasks without the large objects that they all refer to."""

import io
import pickle
from collections.abc import Sequence
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from cmbframe.errors import InputError


class Manifest:
    """Numbers the arrays and instances sent so far, so that later pickles can point at them."""

    def __init__(self) -> None:
        self._parts: list[object] = []  # kept, so that no other object gets their ids
        self._numbers: dict[int, int] = {}

    def pack(self, values: Sequence[object]) -> bytes:
        """Pickle objects for :func:`unpack`, and number them and all their parts."""
        stream = io.BytesIO()
        pickler = _Pickler(stream, self._numbers)
        pickler.write(values)
        parts = list(pickler.met.values())
        pickler.write(parts)  # a pickler writes what it has met before as a reference
        self._numbers |= {id(part): number for number, part in enumerate(parts, len(self._parts))}
        self._parts += parts
        return stream.getvalue()

    def dumps(self, value: object) -> bytes:
        """Pickle a value for :func:`loads`, with a number in place of each part sent before."""
        stream = io.BytesIO()
        _Pickler(stream, self._numbers).write(value)
        return stream.getvalue()


def unpack(packed: bytes, earlier: Sequence[object]) -> list[object]:
    """All parts by number: the earlier ones, and those in a pack."""
    unpickler = _Unpickler(packed, earlier)
    unpickler.load()
    return [*earlier, *unpickler.load()]


def loads(pickled: bytes, parts: Sequence[object]) -> Any:
    """Undo :meth:`Manifest.dumps`."""
    return _Unpickler(pickled, parts).load()


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, stream: io.BytesIO, numbers: dict[int, int]) -> None:
        super().__init__(stream)
        self._numbers, self.met = numbers, dict[int, object]()

    def persistent_id(self, value: object) -> int | None:
        if id(value) in self._numbers:
            return self._numbers[id(value)]
        is_code = isinstance(value, type | FunctionType | ModuleType)
        if isinstance(value, np.ndarray) or (hasattr(value, "__dict__") and not is_code):
            self.met[id(value)] = value
        return None

    def write(self, value: object) -> None:
        try:
            self.dump(value)
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"the model cannot be sent to the workers: {error}; a plugin's options, "
                "operators and covariances must be picklable"
            ) from None


class _Unpickler(pickle.Unpickler):
    def __init__(self, pickled: bytes, parts: Sequence[object]) -> None:
        super().__init__(io.BytesIO(pickled))
        self._parts = parts

    def persistent_load(self, number: int) -> object:
        return self._parts[number]
