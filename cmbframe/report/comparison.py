"""Forecasts side by side, as tables and as one figure."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from matplotlib.figure import Figure, SubFigure

from cmbframe._utils.arrays import Array
from cmbframe._utils.markup import Table
from cmbframe.errors import InputError
from cmbframe.report.canvas import ELL_LABEL, canvas, entitle
from cmbframe.results.contents import band_powers, geometry_of, group

Results: TypeAlias = Mapping[str, xr.DataTree]

_MAPS = ("hits", "cross_linking", "conditioning")
_MOST_PANELS = 8


def compare_forecasts(results: Results, errors: bool = True) -> Iterator[Table]:
    """A table with a column for each result: its errors, and how its scans cover the sky."""
    columns = [(_errors(one) if errors else {}) | _coverage(one) for one in results.values()]
    labels = dict.fromkeys(label for column in columns for label in column)
    if labels:
        rows = [[label, *(column.get(label, "-") for column in columns)] for label in labels]
        yield Table("Forecasts" if errors else "Coverage", ["", *results], rows)


def plot_forecasts(results: Results) -> Figure:
    """The errors of several forecasts, and below them each one's maps of its coverage.

    Parameters
    ----------
    results
        Results of :func:`~cmbframe.forecast`, by the names to show.

    Raises
    ------
    InputError
        If they hold no errors.

    Examples
    --------
    >>> import cmbframe as cf
    >>> from cmbframe_healpix import Healpix
    >>> beam, noise = {"kind": "gaussian", "fwhm_arcmin": 1800}, {"kind": "white", "rms": 5}
    >>> channel = cf.MapChannel(beam=beam, noise=noise)
    >>> model = cf.Model(Healpix(nside=2, lmax=4), channel, cf.BandPowers(bands=[2, 5]))
    >>> type(plot_forecasts({"ours": cf.forecast(model)})).__name__
    'Canvas'
    """
    spectra = dict.fromkeys(name for one in results.values() for name in _spectra(one))
    scalars = dict.fromkeys(name for one in results.values() for name in _scalars(one))
    if not (panels := [*spectra, *scalars][:_MOST_PANELS]):
        raise InputError("these results have no errors to compare")
    pictures = {name: found for name, one in results.items() if (found := _pictures(one))}
    rows = -(-len(panels) // 4)
    heights = [3.2 * rows if spectra else (1.2 + 0.25 * len(results)) * rows, 2.3 * len(pictures)]
    figure = canvas(12, sum(heights))
    parts: Any = figure.subfigures(2, height_ratios=heights) if pictures else [figure]
    for number, name in enumerate(panels, start=1):
        axes = parts[0].add_subplot(rows, min(len(panels), 4), number)
        (_draw_bands if name in spectra else _draw_bars)(axes, results, name)
    if pictures:
        _draw_maps(parts[1], pictures)
    return figure


def _spectra(result: xr.DataTree) -> list[str]:
    bands = band_powers(result)
    return [] if bands is None else bands["spectrum"].values.tolist()


def _scalars(result: xr.DataTree) -> dict[str, float]:
    estimate = group(result, "estimate")
    names = [str(n) for n in estimate if f"{n}_error" in estimate and not estimate[n].ndim]
    return {name: float(estimate[f"{name}_error"]) for name in names}


def _errors(result: xr.DataTree) -> dict[str, float]:
    errors = {f"sigma({name})": error for name, error in _scalars(result).items()}
    if (bands := band_powers(result)) is not None:
        for name in _spectra(result):
            own = bands.sel(spectrum=name)
            columns = (own[key].values.tolist() for key in ("ell_min", "ell_max", "dl_error"))
            for low, high, error in zip(*columns, strict=True):
                errors[f"sigma(D_l {name} {low}-{high}) [uK^2]"] = error
    return errors | _reconstruction(result)


def _reconstruction(result: xr.DataTree) -> dict[str, float]:
    """The errors of an unknown field's band powers, and the B power that delensing leaves."""
    estimate, own, rows = group(result, "estimate"), group(result, "reconstruction"), {}
    if "lensing_power_error" in estimate:
        keys = "lensing_ell_min", "lensing_ell_max", "lensing_power_error"
        for low, high, error in zip(*(estimate[key].values.tolist() for key in keys), strict=True):
            rows[f"sigma({own.attrs['field']} amplitude {low}-{high})"] = error
    if "bb_left_fraction" in own:
        rows[own["bb_left_fraction"].attrs["long_name"]] = own["bb_left_fraction"][-1].item()
    return rows


def _coverage(result: xr.DataTree) -> dict[str, Any]:
    """The means are over samples, so that they describe where the data are."""
    maps = group(result, "maps")
    if "cross_linking" not in maps:
        return {}
    hits = maps["hits"].values
    found: dict[str, Any] = {"observed samples": int(hits.sum())}
    if (geometry := geometry_of(result)) is not None:
        area = geometry.to_map(np.broadcast_to(geometry.pixel_area, geometry.n_pixels))
        found["sky fraction"] = float(area[hits > 0].sum() / (4 * np.pi))
    for name in _MAPS[1:]:
        if name in maps and (known := np.isfinite(values := maps[name].values)).any():
            mean = np.average(values[known], weights=hits[known])
            found[f"mean {maps[name].attrs['long_name']}"] = float(mean)
    return found


def _draw_bands(axes: Any, results: Results, spectrum: str) -> None:
    for number, (name, result) in enumerate(results.items()):
        if spectrum in _spectra(result) and (bands := band_powers(result)) is not None:
            own = bands.sel(spectrum=spectrum)
            edges = np.append(own["ell_min"], own["ell_max"][-1] + 1)
            error = np.where(np.isfinite(own["dl_error"]), own["dl_error"], np.nan)
            axes.stairs(error, edges, baseline=None, color=f"C{number}", lw=1.5, label=name)
    axes.set(yscale="log", xlabel=ELL_LABEL, ylabel=r"error of $D_\ell$  [$\mu$K$^2$]")
    entitle(axes, spectrum)
    for text in axes.legend(frameon=False, fontsize="small").get_texts():
        text.set_parse_math(False)


def _draw_bars(axes: Any, results: Results, parameter: str) -> None:
    errors = np.array([_scalars(result).get(parameter, np.nan) for result in results.values()])
    places, lengths = np.arange(errors.size), np.where(np.isfinite(errors), errors, 0)
    bars = axes.barh(places, lengths, color=[f"C{number}" for number in places])
    axes.bar_label(bars, ["" if np.isnan(error) else f" {error:.3g}" for error in errors])
    axes.set_yticks(places, list(results), parse_math=False)
    axes.set(xmargin=0.2, ylim=(errors.size - 0.5, -0.5))
    entitle(axes, f"error of {parameter}")


def _pictures(result: xr.DataTree) -> dict[str, Array]:
    maps, geometry = group(result, "maps"), geometry_of(result)
    if geometry is None or "cross_linking" not in maps:
        return {}
    grids = (maps[name].where(maps["hits"] > 0) for name in _MAPS if name in maps)
    return {grid.attrs["long_name"]: geometry.image(grid.values) for grid in grids}


def _draw_maps(figure: SubFigure, pictures: Mapping[str, Mapping[str, Array]]) -> None:
    """A row for each result, cropped to what any of them covers, with one scale a column."""
    titles = list(dict.fromkeys(title for own in pictures.values() for title in own))
    every = [picture for own in pictures.values() for picture in own.values()]
    grid = np.atleast_2d(figure.subplots(len(pictures), len(titles), squeeze=False))
    for column, title in enumerate(titles):
        shown = [own.get(title) for own in pictures.values()]
        top = 1 if column else max(np.nanmax(one, initial=1) for one in shown if one is not None)
        for axes, name, picture in zip(grid[:, column], pictures, shown, strict=True):
            axes.set(xticks=[], yticks=[], facecolor="0.92", visible=picture is not None)
            if picture is not None:
                image = axes.imshow(_cropped(picture, every), vmin=0, vmax=top, origin="lower")
                entitle(axes, f"{name}: {title}")
        figure.colorbar(image, ax=grid[:, column], shrink=0.7)


def _cropped(picture: Array, every: list[Array]) -> Array:
    covered = np.any([np.isfinite(one) for one in every if one.shape == picture.shape], axis=0)
    if not covered.any():
        return picture
    rows, columns = (np.flatnonzero(covered.any(axis=axis)) for axis in (1, 0))
    return picture[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
