"""Figures of a result."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from cmbframe.arrays import Array
from cmbframe.errors import InputError

DL_LABEL = r"$\ell(\ell+1)C_\ell/2\pi$  [$\mu$K$^2$]"
ELL_LABEL = r"multipole $\ell$"


def plot_spectrum(result: xr.DataTree, theory: Mapping[str, Array] | None = None) -> Figure:
    """Band powers with error bars, and their distance from the start spectrum.

    Parameters
    ----------
    theory
        ``C_l`` by name, to draw as a curve.
    """
    if "estimate" not in result or "dl" not in result["estimate"]:
        raise InputError("this result has no band powers to draw")
    estimate = result["estimate"].to_dataset()
    names = estimate["spectrum"].values
    figure = Figure(figsize=(3.5 + 4.5 * len(names), 5.5), layout="constrained")
    axes = figure.subplots(2, len(names), sharex=True, height_ratios=(3, 1), squeeze=False)
    for name, (top, bottom) in zip(names, axes.T, strict=True):
        band = estimate.sel(spectrum=name)
        ell, half_width = band["ell"], (band["ell_max"] - band["ell_min"] + 1) / 2
        if theory is not None and name in theory:
            draw_theory(top, theory[name], int(band["ell_max"].max()), "theory")
        else:
            top.plot(ell, band["dl_start"], "_", color="0.3", ms=12, label="start spectrum")
        top.errorbar(ell, band["dl"], band["dl_error"], half_width, "o", ms=3.5, label="estimate")
        top.set(title=name, ylabel=DL_LABEL)
        top.legend(frameon=False)
        bottom.axhspan(-1, 1, color="0.9")
        bottom.axhline(0, color="0.3", lw=0.8)
        bottom.plot(ell, (band["dl"] - band["dl_start"]) / band["dl_error"], "o", ms=3.5)
        bottom.set(xlabel=ELL_LABEL, ylabel=r"(estimate $-$ start) / $\sigma$")
    return figure


def plot_fit(result: xr.DataTree) -> Figure:
    """The data's chi-square beside the distribution that the model predicts for it."""
    chi2, dof, p_value = (float(result["fit"][name]) for name in ("chi2", "dof", "p_value"))
    figure = Figure(figsize=(6, 3.2), layout="constrained")
    axes = figure.subplots()
    values = np.linspace(*stats.chi2.ppf([1e-6, 1 - 1e-6], dof), 400)
    axes.fill_between(
        values / dof, dof * stats.chi2.pdf(values, dof), color="0.8", label="expected"
    )
    axes.axvline(chi2 / dof, color="C3", label=f"data (p = {p_value:.2g})")
    axes.set(xlabel=rf"$\chi^2$ per degree of freedom ({dof:.0f} in all)", ylabel="density")
    axes.set_ylim(bottom=0)
    axes.legend(frameon=False)
    return figure


def draw_theory(axes: Axes, cl: Array, lmax: int, label: str) -> None:
    """Draw ``C_l`` as ``D_l``, from l = 2."""
    ell = np.arange(2, min(lmax + 1, cl.size))
    axes.plot(ell, ell * (ell + 1) * cl[ell] / (2 * np.pi), color="k", lw=1, label=label)
