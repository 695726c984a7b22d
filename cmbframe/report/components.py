"""Figures of what the data hold besides the CMB: the foregrounds, and the residuals."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cmbframe._utils.arrays import Array
from cmbframe.errors import InputError
from cmbframe.report.canvas import DL_LABEL, ELL_LABEL, as_text, entitle, panels, plain_log_ticks
from cmbframe.results.contents import group

_FAINTEST = 1e-7  # of the brightest curve in a panel


def plot_foregrounds(result: xr.DataTree) -> Figure:
    """The Gaussian foregrounds' spectra and frequency laws, beside the CMB's start spectrum.

    The spectra are those in the channel where the foregrounds are faintest.

    Examples
    --------
    >>> import numpy as np, cmbframe as cf, cmbframe_healpix as healpix
    >>> from cmbframe_foregrounds import GaussianField
    >>> beam, noise = {"kind": "gaussian", "fwhm_arcmin": 1200}, {"kind": "white", "rms": 5}
    >>> channels = [cf.MapChannel(beam=beam, noise=noise, frequency_ghz=f) for f in (30, 70)]
    >>> law = {"kind": "power_law", "pivot_ghz": 30}
    >>> field = GaussianField(name="synchrotron", sed=law, spectrum={"dl": 900}, fit=["amplitude"])
    >>> sky, spectrum = healpix.Healpix(nside=2, lmax=4), cf.BandPowers(bands=[2, 5])
    >>> model = cf.Model(sky, channels, spectrum, [field]).simulate(np.random.default_rng(0)).model
    >>> plot_foregrounds(cf.infer(model, "ml", seed=1)).savefig("foregrounds.png")
    """
    found = group(result, "foregrounds")
    if "dl" not in found:
        raise InputError("this result has no spectra of foregrounds")
    seen = {end: found[f"dl{end}"] * found[f"brightness{end}"] ** 2 for end in ("", "_start")}
    levels = {end: dl.mean("ell").sum("spectrum") for end, dl in seen.items()}
    cleanest = int(levels[""].isel(component=slice(1, None)).sum("component").values.argmin())
    names, frequency = found["spectrum"].values, found["frequency"].values
    figure, places = panels(len(names) + 1, 2 if len(names) == 3 else 3, (4.6, 3.7))
    for name, place in zip(names, places, strict=False):
        axes = figure.add_subplot(place, xlabel=ELL_LABEL, ylabel=DL_LABEL)
        curves = {end: dl.sel(spectrum=name).isel(channel=cleanest) for end, dl in seen.items()}
        _draw_components(axes, found["ell"].values, curves, marker="")
        entitle(axes, f"{name} at {frequency[cleanest]:.3g} GHz")
    axes = figure.add_subplot(places[-1], xlabel="frequency [GHz]", ylabel=DL_LABEL)
    order = np.argsort(frequency)
    laws = {end: level.isel(channel=order) for end, level in levels.items()}
    _draw_components(axes, frequency[order], laws, marker="o")
    entitle(axes, f"{' + '.join(names)}, mean over multipoles")
    legend = axes.get_legend_handles_labels()
    title = "solid: at the estimate; dotted: at the start"
    figure.legend(*legend, title=title, loc="outside upper center", ncols=6, frameon=False)
    return figure


def plot_residuals(result: xr.DataTree) -> Figure:
    """The power of each channel's residual, over that of its noise.

    The fitted sky absorbs the noise where it is the brighter, so the ratio is below 1 there. A
    ratio above the grey range is power that the model lacks.

    Examples
    --------
    >>> import numpy as np, cmbframe as cf, cmbframe_healpix as healpix
    >>> beam, noise = {"kind": "gaussian", "fwhm_arcmin": 1200}, {"kind": "white", "rms": 5}
    >>> sky, channel = healpix.Healpix(nside=2, lmax=4), cf.MapChannel(beam=beam, noise=noise)
    >>> model = cf.Model(sky, channel, cf.BandPowers(bands=[2, 5]))
    >>> model = model.simulate(np.random.default_rng(0)).model
    >>> plot_residuals(cf.infer(model, "ml", seed=1)).savefig("residuals.png")
    """
    found = group(result, "residual_power")
    if "ratio" not in found:
        raise InputError("this result has no spectra of residuals")
    names, channels = found["spectrum"].values, found["channel"].values
    figure, places = panels(len(names), 3, (7, 3.6) if len(names) == 1 else (4.6, 3.7))
    ell, scatter, many = found["ell"].values, found["scatter"].values, len(channels) > 10
    colours = colormaps["turbo"].resampled(len(channels)) if many else colormaps["tab10"]
    for name, place in zip(names, places, strict=True):
        axes, ratios = figure.add_subplot(place), found["ratio"].sel(spectrum=name).values
        noise = "noise alone, within 2 sigma"
        axes.fill_between(ell, 1 - 2 * scatter, 1 + 2 * scatter, color="0.88", label=noise)
        axes.axhline(1, color="0.3", lw=0.8)
        for j, (channel, ratio) in enumerate(zip(channels, ratios, strict=True)):
            axes.plot(ell, ratio, "o-", ms=3, lw=1, color=colours(j), label=as_text(channel))
        if found.attrs["lmax"] < ell.max():
            axes.axvline(found.attrs["lmax"], color="0.3", lw=0.8, ls=":", label="lmax")
        if np.nan_to_num(ratios).max() > 10:
            axes.set_yscale("symlog", linthresh=1)
        axes.set(title=name, xlabel=ELL_LABEL, ylabel="residual power / noise power")
        axes.set_ylim(bottom=0)
    legend = axes.get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=2 + 2 * len(names), frameon=False)
    return figure


def _draw_components(axes: Axes, x: Array, curves: dict[str, xr.DataArray], marker: str) -> None:
    for p, name in enumerate(curves[""]["component"].values):
        fitted, start = (curves[end].isel(component=p).values for end in ("", "_start"))
        if p:
            axes.plot(x, fitted, color=f"C{p - 1}", marker=marker, ms=3.5, label=as_text(name))
            axes.plot(x, start, ":", color=f"C{p - 1}", lw=1.2)
        else:
            axes.plot(x, start, ":", color="k", label="CMB")
    values = np.ravel([line.get_ydata() for line in axes.lines])
    axes.set_xscale("log")
    plain_log_ticks(axes)
    if (shown := values[values > _FAINTEST * values.max()]).size:
        axes.set_yscale("log")
        axes.set_ylim(shown.min() / 2, 2 * shown.max())
