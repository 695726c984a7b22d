"""Values of the parameters, as a user gives them."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cmbframe._utils.arrays import Array, as_array
from cmbframe.errors import InputError, suggest
from cmbframe.model.model import Model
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


def allowed_points(values: Values, family: Parameters) -> Array:
    """The same, with the start as the default, if every point is in the parameters' range."""
    points = as_points(values, family, family.start)
    for theta in points:
        if (outside := np.flatnonzero((theta < family.lower) | (theta > family.upper))).size:
            i = outside[0]
            raise InputError(
                f"{family.names[i]} = {theta[i]:g} is outside its range, from "
                f"{family.lower[i]:g} to {family.upper[i]:g}"
            )
        if not family.feasible(theta):
            raise InputError(
                f"the spectrum at {theta} is no covariance: a cross spectrum is too high"
            )
    return points


def read_point(group: xr.Dataset | None, model: Model) -> Array:
    """The parameters in a labelled group such as ``estimate``, with the start for any it lacks."""
    family, count = model.parameters, model.cmb_parameters.start.size
    theta, has_bands = family.start.copy(), model.cmb_parameters.bands is not None
    if group is None:
        return theta
    if has_bands and "amplitude" in group and group["amplitude"].size == count:
        theta[:count] = group["amplitude"].values.ravel()
    for i, name in enumerate(family.names):
        if name in group and group[name].size == 1:
            theta[i] = group[name].item()
    return theta
