"""What null tests, splits and simulations say of an estimate, as tables."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from cmbframe.interfaces import Array

Table = tuple[str, Sequence[object], Iterable[Sequence[object]]]


class Simulated(NamedTuple):
    """The estimates of the data and of the simulations, with band powers as amplitudes.

    Attributes
    ----------
    centre
        The start for band powers, and the simulations' mean for other parameters.
    values
        Shape ``(simulation, parameter)``.
    """

    names: list[str]
    centre: Array
    data: Array
    errors: Array
    values: Array

    @classmethod
    def of(cls, result: xr.DataTree) -> Self:
        """From a result with the group ``simulations``."""
        estimate, group = result["estimate"].to_dataset(), result["simulations"].to_dataset()
        keys = [str(key) for key in group if key != "dl" and f"{key}_error" in estimate]
        data, errors = (
            np.concatenate([estimate[key + ending].values.ravel() for key in keys])
            for ending in ("", "_error")
        )
        values = np.hstack([group[key].values.reshape(len(group[key]), -1) for key in keys])
        names, centre = (
            [key for key in keys if key != "amplitude" or "dl" not in group],
            values.mean(axis=0),
        )
        if "dl" in group:
            bands = list(zip(estimate["ell_min"].values, estimate["ell_max"].values, strict=True))
            names[:0] = [f"{s} {a}-{b}" for s in estimate["spectrum"].values for a, b in bands]
            centre[: estimate["dl"].size] = (estimate["dl_start"] != 0).values.ravel()
        return cls(names, centre, data, errors, values)

    @property
    def scatter(self) -> Array:
        """The simulations' standard deviation. One alone has none."""
        if len(self.values) < 2:
            return np.full(self.data.size, np.nan)
        return np.asarray(self.values.std(axis=0, ddof=1))


def findings(result: xr.DataTree) -> Iterator[Table | str]:
    """Those of the groups that the result has."""
    if "noise" in result:
        ratio = np.sqrt(result["noise"].to_dataset()["ratio"].values)
        yield f"Noise in the splits: {ratio.min():.3g} to {ratio.max():.3g} times the stated rms"
    if "nulls" in result:
        nulls = result["nulls"].to_dataset()
        rows = zip(nulls["null"].values, *nulls["p_value"].values.T, strict=True)
        yield "Null p-values", ["difference", *nulls["spectrum"].values], list(rows)
        yield f"Null tests together: p = {float(nulls['overall_p_value']):.2g}"
    if "simulations" in result:
        names, _, data, errors, values = found = Simulated.of(result)
        columns = values.mean(axis=0), found.scatter / errors, np.mean(values < data, axis=0)
        headings = ["parameter", f"mean of {len(values)}", "scatter/error", "share below data"]
        yield "Simulations", headings, list(zip(names, *columns, strict=True))
