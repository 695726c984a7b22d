"""What a run found, in a few tables and lines, for the terminal and the page."""

from collections.abc import Iterator

import xarray as xr

from cmbframe._utils.markup import Table
from cmbframe.results.contents import group, method_of, stored_warnings


def summarise(result: xr.DataTree) -> Iterator[Table | str]:
    """A result's estimates, its goodness of fit, what the solver did, and its warnings."""
    yield from numbers(result)
    yield from (f"Warning: {message}" for message in stored_warnings(result))


def numbers(result: xr.DataTree) -> Iterator[Table | str]:
    """The summary without its warnings."""
    estimate = group(result, "estimate")
    if "band" in estimate.dims:
        yield from _band_tables(estimate)
    if rows := _parameter_rows(estimate):
        yield Table("Parameters", ["name", "value", "error", "MC error"], rows)
    if diagnostics := group(result, "diagnostics"):
        r_hat, ess = diagnostics["r_hat"].values.max(), diagnostics["ess_bulk"].values.min()
        yield f"Chains: R-hat up to {r_hat:.3f}, at least {ess:.0f} effective draws"
    if "p_value" in (fit := group(result, "fit")):
        chi2, dof, p_value = (float(fit[name]) for name in ("chi2", "dof", "p_value"))
        yield f"Goodness of fit: chi-square {chi2:.1f} for {dof:.0f} dof, p = {p_value:.2g}"
    if "log_likelihood" in fit:
        value, error = float(fit["log_likelihood"]), float(fit["log_likelihood_error"])
        yield f"Log-likelihood: {value:.2f} +- {error:.2f}"
    for part in method_of(result).summary(result):
        yield part if isinstance(part, str) else Table(*part)
    if (solver := group(result, "solver")).sizes.get("solve"):
        iterations = solver["iterations"].values
        yield f"Solver: {iterations.size} solves, {iterations.mean():.1f} iterations on average"


def _band_tables(estimate: xr.Dataset) -> Iterator[Table]:
    columns = {
        "amplitude": "amplitude",
        "amplitude_error": "error",
        "amplitude_mc_error": "MC error",
        "dl": "D_l [uK^2]",
        "dl_error": "error",
    }
    limits = zip(estimate["ell_min"].values, estimate["ell_max"].values, strict=True)
    bands = [f"{low}-{high}" for low, high in limits]
    for name in estimate["spectrum"].values:
        values = [estimate[column].sel(spectrum=name).values for column in columns]
        rows = list(zip(bands, *values, strict=True))
        yield Table(f"{name} band powers", ["l", *columns.values()], rows)


def _parameter_rows(estimate: xr.Dataset) -> list[list[object]]:
    names = [name for name in estimate if f"{name}_error" in estimate and not estimate[name].ndim]
    ends = ("", "_error", "_mc_error")
    return [[name, *(float(estimate[f"{name}{end}"]) for end in ends)] for name in names]
