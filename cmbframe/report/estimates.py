"""Figures of what a run found: the spectrum, its correlations, and the goodness of fit."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from cmbframe._utils.arrays import Array
from cmbframe.errors import InputError
from cmbframe.report.canvas import DL_LABEL, ELL_LABEL, canvas, panels, plain_log_ticks
from cmbframe.results.contents import band_powers, group, parameters

_MOST_TICKS = 24
_WIDE_RANGE = 40  # beyond this ratio, a linear axis would hide the smallest values


def plot_spectrum(result: xr.DataTree, theory: Mapping[str, Array] | None = None) -> Figure:
    """Band powers with 68% intervals, and their distance from the start spectrum.

    For a parametric model, it is the spectrum at the estimate. An axis turns logarithmic where the
    values, or the bands' widths, span decades.

    Parameters
    ----------
    theory
        ``C_l`` by name, to draw as a curve in place of the start spectrum.

    Examples
    --------
    >>> import numpy as np, cmbframe as cf, cmbframe_healpix as healpix
    >>> beam, noise = {"kind": "gaussian", "fwhm_arcmin": 1200}, {"kind": "white", "rms": 5}
    >>> sky, channel = healpix.Healpix(nside=2, lmax=4), cf.MapChannel(beam=beam, noise=noise)
    >>> model = cf.Model(sky, channel, cf.BandPowers(bands=[2, 5]))
    >>> model = model.simulate(np.random.default_rng(0)).model
    >>> plot_spectrum(cf.infer(model, "ml", seed=1)).savefig("spectrum.png")
    """
    bands, theory = band_powers(result), theory or {}
    if bands is None:
        return _plot_curves(group(result, "estimate"), theory)
    names = bands["spectrum"].values
    figure, places = panels(len(names), 2, (8, 5.5) if len(names) == 1 else (6, 4.6))
    for name, place in zip(names, places, strict=True):
        top, bottom = place.subgridspec(2, 1, height_ratios=(3, 1)).subplots(sharex=True)
        band, lmax = bands.sel(spectrum=name), int(bands["ell_max"].max())
        curve, start = _start_spectrum(result, name, band)
        if name in theory:
            draw_theory(top, theory[name], lmax, "theory")
        elif curve is not None:
            top.plot(np.arange(2, lmax + 1), curve[2 : lmax + 1], "k", lw=1, label="start spectrum")
        else:
            top.plot(band["ell"], start, "_", color="0.3", ms=12, label="start spectrum")
        _draw_bands(top, bottom, band, start)
        _scale_power(top, band["dl_low"].values, band["dl_high"].values, name)
        if lmax > _WIDE_RANGE * np.diff(band["ell"]).min(initial=lmax) and _widen(band):
            top.set(xscale="log", xlim=(0.85 * max(int(band["ell_min"][0]), 1), 1.1 * lmax))
            plain_log_ticks(bottom)
        top.set(title=name, ylabel=DL_LABEL)
        top.legend(frameon=False)
    return figure


def plot_correlations(result: xr.DataTree) -> Figure:
    """The correlation between each two band powers, or between each two parameters.

    Examples
    --------
    >>> import cmbframe as cf
    >>> from cmbframe_healpix import Healpix
    >>> beam, noise = {"kind": "gaussian", "fwhm_arcmin": 1800}, {"kind": "white", "rms": 5}
    >>> channel = cf.MapChannel(beam=beam, noise=noise)
    >>> model = cf.Model(Healpix(nside=2, lmax=4), channel, cf.BandPowers(bands=[2, 4, 5]))
    >>> model = model.simulate(np.random.default_rng(0)).model
    >>> result = cf.infer(model, "ml", seed=1)
    >>> type(plot_correlations(result)).__name__
    'Canvas'
    """
    names, covariance = _covariance(result)
    covariance = np.where(np.isfinite(covariance), covariance, np.nan)  # an error may be infinite
    error = np.sqrt(np.diag(covariance))
    correlation = covariance / np.maximum(np.outer(error, error), np.finfo(float).tiny)
    np.fill_diagonal(correlation, np.nan)  # its ones would wash out the rest
    limit = max(np.max(np.nan_to_num(abs(correlation))), 0.2)
    figure = canvas(7, 5.8)
    axes = figure.subplots()
    axes.set_facecolor("0.3")
    image = axes.imshow(correlation, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    step = -(-len(names) // _MOST_TICKS)
    ticks, labels = range(0, len(names), step), names[::step]
    axes.set_xticks(ticks, labels, rotation=90, fontsize="small", parse_math=False)
    axes.set_yticks(ticks, labels, fontsize="small", parse_math=False)
    figure.colorbar(image, label="correlation")
    return figure


def plot_fit(result: xr.DataTree) -> Figure:
    """The data's chi-square beside the distribution that the model predicts for it.

    Examples
    --------
    >>> import cmbframe as cf
    >>> from cmbframe_healpix import Healpix
    >>> beam, noise = {"kind": "gaussian", "fwhm_arcmin": 1800}, {"kind": "white", "rms": 5}
    >>> channel = cf.MapChannel(beam=beam, noise=noise)
    >>> model = cf.Model(Healpix(nside=2, lmax=4), channel, cf.BandPowers(bands=[2, 5]))
    >>> model = model.simulate(np.random.default_rng(0)).model
    >>> result = cf.infer(model, "ml", seed=1)
    >>> type(plot_fit(result)).__name__
    'Canvas'
    """
    fit = group(result, "fit")
    if "p_value" not in fit:
        raise InputError("this result has no goodness of fit to draw")
    chi2, dof, p_value = (float(fit[name]) for name in ("chi2", "dof", "p_value"))
    figure = canvas(6, 3.2)
    axes = figure.subplots()
    values = np.linspace(stats.chi2.ppf(1e-6, dof), stats.chi2.isf(1e-6, dof), 400)
    density = dof * stats.chi2.pdf(values, dof)
    axes.fill_between(values / dof, density, color="0.8", label="expected")
    axes.axvline(chi2 / dof, color="C3", label=f"data (p = {p_value:.2g})")
    axes.set(xlabel=rf"$\chi^2$ per degree of freedom ({dof:.0f} in all)", ylabel="density")
    axes.set_ylim(bottom=0)
    axes.legend(frameon=False)
    return figure


def draw_theory(axes: Axes, cl: Array, lmax: int, label: str) -> None:
    """Draw ``C_l`` as ``D_l``, from l = 2."""
    ell = np.arange(2, min(lmax + 1, cl.size))
    axes.plot(ell, ell * (ell + 1) * cl[ell] / (2 * np.pi), color="k", lw=1, label=label)


def _start_spectrum(result: xr.DataTree, name: str, band: xr.Dataset) -> tuple[Array | None, Array]:
    """The start spectrum at each multipole, if the result keeps that, and in each band."""
    windows = group(result, "windows")
    if "dl_start" not in windows:
        return None, group(result, "estimate")["dl_start"].sel(spectrum=name).values
    curve = windows["dl_start"].sel(spectrum=name).values
    edges = zip(band["ell_min"].values, band["ell_max"].values, strict=True)
    return curve, np.array([curve[low : high + 1].mean() for low, high in edges])


def _draw_bands(top: Axes, bottom: Axes, band: xr.Dataset, start: Array) -> None:
    ell, middle = band["ell"].values, band["dl_middle"].values
    below, above = middle - band["dl_low"].values, band["dl_high"].values - middle
    half_width = (band["ell_max"] - band["ell_min"] + 1) / 2
    top.errorbar(ell, middle, [below, above], half_width, "o", ms=3.5, label="estimate")
    towards_start = np.where(middle > start, below, above)
    bottom.axhspan(-1, 1, color="0.9")
    bottom.axhline(0, color="0.3", lw=0.8)
    bottom.plot(ell, (middle - start) / np.where(towards_start, towards_start, np.nan), "o", ms=3.5)
    bottom.set(xlabel=ELL_LABEL, ylabel=r"residual / $\sigma$", ymargin=0.15)


def _widen(band: xr.Dataset) -> bool:
    """Whether the bands grow so much that a linear axis would crowd the lowest."""
    widths = (band["ell_max"] - band["ell_min"] + 1).values
    return bool(widths.max() > 8 * widths[:2].mean())


def _scale_power(axes: Axes, low: Array, high: Array, name: str) -> None:
    """A logarithmic axis if the intervals span decades, with a linear part if any reaches zero."""
    sizes = np.maximum(abs(low), abs(high))
    if not (sizes := sizes[np.isfinite(sizes) & (sizes > 0)]).size:
        return
    least = sizes.min() if name[0] == name[1] else np.quantile(sizes, 0.25)  # TE crosses zero
    if sizes.max() < _WIDE_RANGE * least:
        return
    lowest, highest = axes.dataLim.intervaly
    if low.min() > 0.1 * least:
        axes.set(yscale="log", ylim=(max(lowest, 0.01 * least) / 1.5, 1.5 * highest))
    else:
        linear = 10 ** np.ceil(np.log10(least / 3))
        axes.set_yscale("symlog", linthresh=linear)
        axes.set_ylim(min(1.5 * lowest, -0.1 * linear), max(1.5 * highest, 0.1 * linear))


def _plot_curves(estimate: xr.Dataset, theory: Mapping[str, Array]) -> Figure:
    if "dl" not in estimate or estimate["dl"].dims != ("spectrum", "ell"):
        raise InputError("this result has no spectrum to draw")
    names = estimate["spectrum"].values
    figure, places = panels(len(names), 2, (6, 4))
    for name, place in zip(names, places, strict=True):
        axes, curve = figure.add_subplot(place), estimate["dl"].sel(spectrum=name)[2:]
        axes.plot(curve["ell"], curve, label="at the estimate")
        if name in theory:
            draw_theory(axes, theory[name], int(curve["ell"].max()), "theory")
        _scale_power(axes, curve.values, curve.values, name)
        axes.set(title=name, xlabel=ELL_LABEL, ylabel=DL_LABEL)
        axes.legend(frameon=False)
    return figure


def _covariance(result: xr.DataTree) -> tuple[list[str], Array]:
    """The names of the band powers and parameters, and their covariance."""
    names, _, covariance = parameters(result)
    if (bands := band_powers(result)) is not None:  # as dl, which a negative start reverses
        signs = np.where(bands["dl"] * bands["amplitude"] < 0, -1, 1).ravel()
        signs = np.pad(signs, (0, len(names) - signs.size), constant_values=1)
        covariance = covariance * np.outer(signs, signs)
    if len(names) < 2:
        raise InputError("this result has no two band powers or parameters to correlate")
    return names, covariance
