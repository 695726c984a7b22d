"""A model's distortions as one operator, at any values of their free options."""

from collections.abc import Sequence
from functools import reduce
from operator import matmul

from cmbframe._utils.arrays import Array
from cmbframe.errors import InputError, blame
from cmbframe.interfaces import Distortion, Geometry, Operator
from cmbframe.model.parameters.free import FreeParameters
from cmbframe.model.parameters.options import with_changes


class Distortions:
    """``D``, on the modes of ``sky``. The first distortion acts first."""

    def __init__(self, parts: Sequence[Distortion], sky: Geometry, free: FreeParameters) -> None:
        self._parts, self._sky, self._free = parts, sky, free
        self._at_start = [self._operator(k, part) for k, part in enumerate(parts)]

    def at(self, values: Array) -> Operator | None:
        """At these values of ``free``; ``None`` if there are no distortions."""
        operators = list(self._at_start)
        for k, part in enumerate(self._parts):
            if changes := self._free.changes(values, "distortion", k):
                operators[k] = self._operator(k, with_changes(part, changes))
        return reduce(matmul, operators[::-1]) if operators else None

    def _operator(self, number: int, distortion: Distortion) -> Operator:
        with blame(f"distortion[{number}]"):
            operator = distortion.operator(self._sky)
            if operator.shape != (expected := (self._sky.modes.size,) * 2):
                raise InputError(f"its operator has shape {operator.shape}, not {expected}")
        return operator
