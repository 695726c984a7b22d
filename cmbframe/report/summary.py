"""Tables for the terminal."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import xarray as xr
from rich import box
from rich.console import RenderableType
from rich.table import Table
from rich.text import Text


def table(title: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> Table:
    """A plain table. Cells are taken literally, never as markup."""
    made = Table(title=Text(title), title_justify="left", title_style="bold", box=box.SIMPLE_HEAD)
    made.min_width = len(title)
    for heading in headings:
        made.add_column(Text(heading), overflow="fold")
    for row in rows:
        made.add_row(*(Text(f"{c:.4g}" if isinstance(c, float) else str(c)) for c in row))
    return made


def summarise(result: xr.DataTree) -> Iterator[RenderableType]:
    """A result's estimates, its goodness of fit, and what the solver did."""
    if "estimate" in result:
        estimate = result["estimate"].to_dataset()
        if "band" in estimate.dims:
            yield from _band_tables(estimate)
        if rows := _parameter_rows(estimate):
            yield table("Parameters", ["name", "value", "error", "MC error"], rows)
    if "diagnostics" in result:
        r_hat, ess = (np.asarray(result["diagnostics"][name]) for name in ("r_hat", "ess_bulk"))
        yield f"Chains: R-hat up to {r_hat.max():.3f}, at least {ess.min():.0f} effective draws"
    if "fit" in result:
        chi2, dof, p_value = (float(result["fit"][name]) for name in ("chi2", "dof", "p_value"))
        yield f"Goodness of fit: chi-square {chi2:.1f} for {dof:.0f} dof, p = {p_value:.2g}"
    iterations = np.asarray(result["solver/iterations"])
    if iterations.size:
        yield f"Solver: {iterations.size} solves, {np.mean(iterations):.1f} iterations on average"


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
        yield table(
            f"{name} band powers", ["l", *columns.values()], zip(bands, *values, strict=True)
        )


def _parameter_rows(estimate: xr.Dataset) -> list[list[object]]:
    names = [name for name in estimate if f"{name}_error" in estimate and not estimate[name].ndim]
    ends = ("", "_error", "_mc_error")
    return [[name, *(float(estimate[f"{name}{end}"]) for end in ends)] for name in names]
