"""Figures of a result's maps."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from cmbframe._utils.arrays import Array
from cmbframe.errors import InputError, suggest
from cmbframe.interfaces import Geometry
from cmbframe.report.canvas import entitle, panels
from cmbframe.results.contents import group, require_geometry, sky_maps, slices

_MOST_PANELS = 18
_MOST_PIXELS = 1200  # along a picture's side


def plot_maps(
    result: xr.DataTree, name: str = "mean", *, geometry: Geometry | None = None
) -> Figure:
    """One variable of the group ``maps``: a panel for each component and Stokes parameter.

    Of several draws, it shows the first. A black line bounds the pixels that any channel observes.

    Parameters
    ----------
    geometry
        That of the run. It is needed only if it does not come from an installed plugin.

    Examples
    --------
    >>> import cmbframe as cf
    >>> from cmbframe_healpix import Healpix
    >>> beam, noise = {"kind": "gaussian", "fwhm_arcmin": 1800}, {"kind": "white", "rms": 5}
    >>> channel = cf.MapChannel(beam=beam, noise=noise)
    >>> model = cf.Model(Healpix(nside=2, lmax=4), channel, cf.BandPowers(bands=[2, 5]))
    >>> model = model.simulate(np.random.default_rng(0)).model
    >>> result = cf.infer(model, "ml", seed=1)
    >>> type(plot_maps(result)).__name__
    'Canvas'
    """
    geometry = require_geometry(result, geometry)
    maps = sky_maps(result, geometry)
    if name not in maps:
        raise InputError(f"this result has no maps {name!r}; {suggest(name, maps)}")
    variable = maps[name].isel(draw=0, missing_dims="ignore")
    parts = list(slices(variable, geometry.dims))[:_MOST_PANELS]
    pictures = [_thinned(geometry.image(part.values.astype(float))) for _, part in parts]
    outline = _observed(result, geometry)
    ratio = pictures[0].shape[0] / pictures[0].shape[1]
    figure, places = panels(len(parts), *_arrangement(variable, len(parts), ratio))
    unit = str(variable.attrs.get("units", "")).replace("uK", "\N{MICRO SIGN}K")
    for (labels, _), picture, place in zip(parts, pictures, places, strict=True):
        axes = figure.add_subplot(place, xticks=[], yticks=[], frame_on=False)
        cmap, low, high = _colours(picture)
        image = axes.imshow(picture, cmap, vmin=low, vmax=high, origin="lower")
        if outline is not None:
            axes.contour(*outline, [0.5], colors="k", linewidths=0.6)
        axes.set_aspect("equal" if 0.1 < ratio < 4 else "auto")
        entitle(axes, ", ".join([str(variable.attrs.get("long_name", name)), *labels]))
        figure.colorbar(image, shrink=0.85).set_label(unit, parse_math=False)
    return figure


def _observed(result: xr.DataTree, geometry: Geometry) -> tuple[Array, Array, Array] | None:
    """The coverage as a picture with its x and y, if it has an edge to draw."""
    if (observed := group(result, "coverage").get("observed")) is None:
        return None
    picture = _thinned(geometry.image(observed.values.astype(float)))
    if not ((picture == 0).any() and (picture == 1).any()):
        return None
    split = max(400 // max(picture.shape), 2)  # so that the line follows the pixels' edges
    y, x = ((np.arange(split * side) + 0.5) / split - 0.5 for side in picture.shape)
    return x, y, picture.repeat(split, 0).repeat(split, 1)


def _arrangement(
    variable: xr.DataArray, count: int, ratio: float
) -> tuple[int, tuple[float, float]]:
    """Panels in a row, and the size of each in inches, for pictures of this height over width."""
    parameters = variable.sizes.get("stokes", variable.sizes.get("field", 1))
    across = parameters if parameters > 1 else min(count, 2)
    width = (7.5, 5.6, 4.2)[across - 1]
    return across, (width, 0.8 * width * float(np.clip(ratio, 0.25, 1)) + 0.5)


def _thinned(picture: Array) -> Array:
    step = -(-max(picture.shape) // _MOST_PIXELS)
    return picture[::step, ::step]


def _colours(picture: Array) -> tuple[str, float, float]:
    """A colour map and its limits, which a few bright pixels do not set."""
    values = picture[np.isfinite(picture)]
    limit = float(np.quantile(abs(values), 0.998)) if values.any() else 1.0
    if values.any() and values.min() >= 0:
        return "viridis", float(values.min()), limit or float(values.max())
    return "RdBu_r", -limit, limit
