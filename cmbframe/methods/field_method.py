"""Methods that handle a distortion's unknown field, and how their results are shown."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import xarray as xr

from cmbframe.methods.method import Method

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS = 10  # of the table of the noise


class FieldMethod(Method):
    """A method that handles a distortion's unknown field, such as the lensing potential.

    It shows the group ``reconstruction`` and the field's band powers, in tables and a figure.

    Examples
    --------
    >>> import cmbframe as cf
    >>> issubclass(cf.FisherForecast, FieldMethod)
    True
    """

    infers_fields: ClassVar[bool] = True

    @classmethod
    def summary(
        cls, result: xr.DataTree
    ) -> Iterator[str | tuple[str, Sequence[object], list[Sequence[object]]]]:
        if "reconstruction" not in result:
            return
        group, bands = result["reconstruction"].to_dataset(), _bands(result)
        name, estimators = group.attrs["field"], group["estimator"].values.tolist()
        if bands is not None:
            limits = zip(
                *(bands[f"lensing_ell_{end}"].values for end in ("min", "max")), strict=True
            )
            values = [bands[f"lensing_power{end}"].values for end in ("", "_error", "_mc_error")]
            rows = zip([f"{low}-{high}" for low, high in limits], *values, strict=True)
            yield f"Band powers of the {name}", ["L", "amplitude", "error", "MC error"], list(rows)
        edges = np.unique(np.geomspace(2, group["ell"].values[-1] + 1.5, _ROWS + 1).astype(int))
        means = {
            f"{a}-{b - 1}": group.sel(ell=slice(a, b - 1)).mean("ell") for a, b in pairwise(edges)
        }
        yield (
            "Reconstruction noise",
            ["L", f"C_L of the {name}", *(f"N0 {estimator}" for estimator in estimators)],
            [[band, one["power"].item(), *one["noise"].values] for band, one in means.items()],
        )
        if "bb_left_fraction" in group:
            shares = zip(group["bb_left_fraction"].values, estimators, strict=True)
            left = ", ".join(f"{share:.2f} ({estimator})" for share, estimator in shares)
            yield f"Predicted {group['bb_left_fraction'].attrs['long_name']}: {left}"

    @classmethod
    def figures(cls, result: xr.DataTree) -> "dict[str, Figure]":
        from matplotlib.figure import Figure  # slow to import

        if "reconstruction" not in result:
            return {}
        group = result["reconstruction"].to_dataset()
        count = 1 + ("bb" in group)
        figure = Figure(figsize=(6 * count, 4.2), layout="constrained")
        _draw_field(figure.add_subplot(1, count, 1), group, _bands(result))
        if "bb" in group:
            _draw_b_modes(figure.add_subplot(1, count, 2), group)
        return {f"Spectrum of the {group.attrs['field']}": figure}


def _bands(result: xr.DataTree) -> xr.Dataset | None:
    has_bands = "estimate" in result and "lensing_power" in result["estimate"]
    return result["estimate"].to_dataset() if has_bands else None


def _draw_field(axes: Any, group: xr.Dataset, bands: xr.Dataset | None) -> None:
    ell, power = group["ell"].values, group["power"].where(group["power"] > 0)
    axes.loglog(ell, power, color="k", label="start")
    for k, estimator in enumerate(group["estimator"].values):
        noise = group["noise"].sel(estimator=estimator)
        axes.plot(ell, noise.where(np.isfinite(noise)), "--", c=f"C{k}", label=f"N0, {estimator}")
    if "map_power" in group:
        expected = power**2 / (power + group["noise"][-1])
        axes.plot(ell, expected, ":", color="C2", label="expected of the filtered map")
        axes.plot(group["map_ell"], group["map_power"], "o", c="C2", ms=4, label="filtered map")
    for b in range(0 if bands is None else bands.sizes["lensing_band"]):
        assert bands is not None
        band = bands.isel(lensing_band=b)
        own = power.sel(ell=slice(band["lensing_ell_min"].item(), band["lensing_ell_max"].item()))
        low, high = (band["lensing_power"] + s * band["lensing_power_error"] for s in (-1, 1))
        label = None if b else r"band power, $\pm 1 \sigma$"
        axes.fill_between(own["ell"], low * own, high * own, fc="C3", alpha=0.4, label=label)
    least = min(float(power.min()), float(group["noise"].min()))
    axes.set(xlabel="multipole $L$", ylabel="$C_L$", xlim=(max(2, ell[-1] / 200), ell[-1]))
    axes.set_ylim(least / 5, 5 * max(float(power.max()), float(group["noise"].min("ell").max())))
    axes.set_title(str(group.attrs["field"]), parse_math=False, fontsize="medium")
    axes.legend(frameon=False, fontsize="small")


def _draw_b_modes(axes: Any, group: xr.Dataset) -> None:
    ell = group["ell"].values
    axes.loglog(ell, group["bb"], color="k", label="made from E")
    for k, estimator in enumerate(group["estimator"].values):
        left = group["bb_left"].sel(estimator=estimator)
        axes.plot(ell, left, "--", color=f"C{k}", label=f"left by the {estimator} estimator")
    axes.set(xlabel=r"multipole $\ell$", ylabel=r"$C_\ell^{BB}$  [$\mu$K$^2$]")
    axes.set(xlim=(max(2, ell[-1] / 200), ell[-1]))
    axes.set_title("B modes, predicted for a uniform sky", fontsize="medium")
    axes.legend(frameon=False, fontsize="small")
