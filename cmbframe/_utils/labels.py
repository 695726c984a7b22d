"""Labelled arrays: every variable of a result says what it is."""

from collections.abc import Sequence

import xarray as xr
from numpy.typing import ArrayLike

FORMAT_VERSION = 1
"""Of results and checkpoints."""

Groups = dict[str, xr.Dataset]
"""The groups of a result, by name."""


def labelled(
    dims: str | Sequence[str], values: ArrayLike, long_name: str, units: str | None = None
) -> xr.Variable:
    """A variable with its ``long_name``, and ``units`` if it has any."""
    return xr.Variable(dims, values, {"long_name": long_name} | ({"units": units} if units else {}))
