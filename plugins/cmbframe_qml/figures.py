"""Figures of the checks on an estimate: null tests, and simulations."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from .findings import Simulated

_MOST_TICKS = 40
_MOST_NAMED = 10  # differences, each with its own colour; of more, those with the least p-values


def plot_nulls(result: xr.DataTree) -> Figure:
    """The spectra of the splits' differences, less their noise, in units of their errors."""
    nulls = result["nulls"].to_dataset()
    columns = min(nulls.sizes["spectrum"], 2)
    rows = -(-nulls.sizes["spectrum"] // columns)
    figure = Figure(figsize=(7 * columns, 3.4 * rows), layout="constrained")
    figure.suptitle(f"Null tests: p = {float(nulls['overall_p_value']):.2g} overall")
    spread = (nulls["ell_max"] - nulls["ell_min"] + 1).values / (2 * nulls.sizes["null"])
    for place, name in enumerate(nulls["spectrum"].values, 1):
        axes, own = figure.add_subplot(rows, columns, place), nulls.sel(spectrum=name)
        axes.axhspan(-1, 1, color="0.9")
        axes.axhline(0, color="0.3", lw=0.8)
        sigmas = (own["dl"] / own["dl_error"].where(own["dl_error"] > 0)).values
        p_values, count = own["p_value"].values, len(sigmas)
        named = np.argsort(p_values)[:_MOST_NAMED]
        for k, null in enumerate(own["null"].values):
            label = f"{null}: p = {p_values[k]:.2g}".replace("$", r"\$")
            style: dict[str, Any] = {"label": label} if k in named else {"color": "0.6"}
            axes.plot(own["ell"] + (k - (count - 1) / 2) * spread, sigmas[k], "o", ms=3.5, **style)
        axes.set(title=name, xlabel=r"multipole $\ell$", ylabel=r"excess power / $\sigma$")
        axes.legend(frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def plot_simulations(result: xr.DataTree) -> Figure:
    """The simulations' mean and scatter against the stated errors, and the data among them.

    Band powers are measured from the start spectrum, and other parameters from the simulations'
    mean.
    """
    found = Simulated.of(result)
    names, centre, data, errors, values = found
    sigmas, place, count = (values - centre) / errors, np.arange(len(names)), len(values)
    figure = Figure(figsize=(np.clip(0.3 * len(names), 7, 13), 6), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    for share, shade in (0.95, "0.88"), (0.68, "0.72"):
        low, high = np.quantile(sigmas, [(1 - share) / 2, (1 + share) / 2], axis=0)
        top.bar(place, high - low, 0.7, low, color=shade, label=f"{share:.0%} of {count}")
    top.axhline(0, color="0.3", lw=0.8)
    scatter = found.scatter / errors
    top.errorbar(place, sigmas.mean(axis=0), scatter / np.sqrt(count), fmt="k_", label="mean")
    top.plot(place, (data - centre) / errors, "o", color="C3", ms=4, label="data")
    top.use_sticky_edges = False
    top.set(ylabel="distance / stated error")
    top.legend(frameon=False, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))
    chance = 1 / np.sqrt(2 * max(count - 1, 1))
    bottom.axhspan(1 - chance, 1 + chance, color="0.9")
    bottom.axhline(1, color="0.3", lw=0.8)
    bottom.plot(place, scatter, "o", ms=4)
    bottom.set(ylabel="scatter / stated error", ymargin=0.2)
    step = -(-len(names) // _MOST_TICKS)
    bottom.set_xticks(place[::step], names[::step], rotation=90, fontsize="small", parse_math=False)
    return figure
