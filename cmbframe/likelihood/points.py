"""Values of the parameters, as a user gives them."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from cmbframe._utils.arrays import Array, as_array
from cmbframe.errors import InputError, suggest
from cmbframe.model.parameters.family import Parameters

Values = ArrayLike | Mapping[str, ArrayLike]


def as_points(values: Values, family: Parameters, default: Array) -> Array:
    """Shape ``(point, parameter)``, from rows or from values by name, and defaults."""
    if isinstance(values, Mapping):
        if unknown := [name for name in values if name not in family.names]:
            raise InputError(
                f"{unknown[0]!r} is not a parameter; {suggest(unknown[0], family.names)}"
            )
        pairs = zip(family.names, default, strict=True)
        columns = [as_array(values.get(name, value), name).ravel() for name, value in pairs]
        if len({column.size for column in columns} - {1}) > 1:
            raise InputError("the parameters' arrays must all have one length")
        values = np.column_stack(np.broadcast_arrays(*columns))
    rows = np.atleast_2d(as_array(values, "the parameters"))
    if rows.shape[1:] != default.shape or not np.isfinite(rows).all():
        raise InputError(
            f"expected finite values of {', '.join(family.names)} along the last axis, "
            f"got shape {rows.shape}"
        )
    return rows
