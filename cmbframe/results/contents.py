"""What a result holds, in one form whichever method made it. Figures and exports start here."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from cmbframe._utils.arrays import Array
from cmbframe.errors import InputError
from cmbframe.interfaces import Geometry
from cmbframe.methods.method import Method
from cmbframe.plugins import Registry

_BANDS = ("spectrum", "band")
_SAMPLES = ("chain", "draw")
_ONE_SIGMA = (0.158655, 0.5, 0.841345)

OLD_WINDOWS = (
    "its band windows are an earlier release's forecast, which leaves out the mask's coupling and "
    "can bias r by a third; run it again"
)


def group(result: xr.DataTree | Mapping[str, xr.Dataset], name: str) -> xr.Dataset:
    """A group of a result, which is empty if the result has none of that name."""
    found = result.get(name)
    if isinstance(found, xr.DataTree):
        found = found.to_dataset()
    if not isinstance(found, xr.Dataset):
        return xr.Dataset()
    if name == "posterior" and "band" in found.dims:  # for ArviZ's sake it may lack `ell`
        known = group(result, "estimate").coords.items()
        return found.assign_coords({key: c.variable for key, c in known if c.dims == ("band",)})
    return found


def band_powers(result: xr.DataTree | Mapping[str, xr.Dataset]) -> xr.Dataset | None:
    """The band powers of an estimate or of a chain, if there are any.

    Returns
    -------
    ``amplitude``, ``dl`` and ``dl_error`` on ``(spectrum, band)``, which for a chain are its mean
    and standard deviation; ``dl_low``, ``dl_middle`` and ``dl_high``, a 68% interval and its
    centre or median; and ``dl_covariance`` on ``(row, column)``, spectrum by spectrum.
    """
    estimate, posterior = group(result, "estimate"), group(result, "posterior")
    if "dl" in posterior and "band" in posterior["dl"].dims:
        draws = posterior["dl"].transpose(*_SAMPLES, *_BANDS).values
        bands = posterior[["amplitude", "dl"]].mean(_SAMPLES)
        draws = draws.reshape(-1, *bands["dl"].shape)
        error, interval = draws.std(axis=0, ddof=1), np.quantile(draws, _ONE_SIGMA, axis=0)
        covariance = np.atleast_2d(np.cov(draws.reshape(len(draws), -1), rowvar=False))
        if "dl_error" in estimate and (unknown := np.isinf(estimate["dl_error"].values)).any():
            error[unknown] = covariance[unknown.ravel(), unknown.ravel()] = np.inf
    elif "dl_error" in estimate and "band" in estimate.dims:
        bands, error = estimate[["amplitude", "dl"]], estimate["dl_error"].values
        interval = bands["dl"].values + np.multiply.outer([-1, 0, 1], error)
        covariance = _dl_covariance(estimate)
    else:
        return None
    named = zip(("dl_error", "dl_low", "dl_middle", "dl_high"), (error, *interval), strict=True)
    bands = bands.assign({name: (_BANDS, values) for name, values in named})
    return bands.assign(dl_covariance=(("row", "column"), covariance))


def _dl_covariance(estimate: xr.Dataset) -> Array:
    """The amplitudes' covariance, scaled by the ``D_l`` of each band's shape, sign included."""
    scale = (estimate["dl_error"] / estimate["amplitude_error"]).values.ravel()
    start, product = estimate["dl_start"], estimate["dl"] * estimate["amplitude"]
    scale = scale * np.where((start < 0) | (product < 0), -1, 1).ravel()
    return np.asarray(
        estimate["covariance"].values.reshape(scale.size, -1) * np.outer(scale, scale)
    )


def parameters(result: xr.DataTree) -> tuple[list[str], Array, Array]:
    """The names, values and covariance of all that a run fitted, with band powers as amplitudes.

    Those of the CMB's spectrum come first. A chain's values are its means.
    """
    estimate = group(result, "estimate")
    found = {}
    if "band" in estimate.dims:
        found = {
            " ".join(labels): part.item() for labels, part in slices(estimate["amplitude"], ())
        }
    if "joint_covariance" in estimate:
        names, covariance = (
            estimate["joint_parameter"].values.tolist(),
            estimate["joint_covariance"],
        )
    elif "covariance" in estimate:
        names, covariance = (
            list(found) or estimate["parameter"].values.tolist(),
            estimate["covariance"],
        )
    else:
        return [], np.empty(0), np.empty((0, 0))
    values = [found[name] if name in found else estimate[name].item() for name in names]
    return names, np.array(values), covariance.values.reshape(len(names), -1)


def columns(dataset: xr.Dataset, along: tuple[str, ...]) -> dict[str, Array]:
    """Every number that varies along these dimensions, by a name such as ``"TT 2-29"``.

    Band powers stand as their amplitudes.
    """
    found = {}
    for name, variable in dataset.data_vars.items():
        if name != "dl" and set(along) <= set(variable.dims):
            prefix = [] if name == "amplitude" and "band" in variable.dims else [str(name)]
            for labels, part in slices(variable, along):
                found[" ".join([*prefix, *labels])] = part.transpose(*along).values
    return found


def slices(
    variable: xr.DataArray, keep: tuple[str, ...]
) -> Iterator[tuple[list[str], xr.DataArray]]:
    """A variable at each value of its other dimensions, with a label for each of those values."""
    others = [str(dim) for dim in variable.dims if dim not in keep]
    for index in np.ndindex(*(variable.sizes[dim] for dim in others)):
        part = variable.isel(dict(zip(others, index, strict=True)))
        yield [_label(part, dim, at) for dim, at in zip(others, index, strict=True)], part


def _label(part: xr.DataArray, dim: str, index: int) -> str:
    if dim == "band" and "ell_min" in part.coords:
        return f"{part['ell_min'].item()}-{part['ell_max'].item()}"
    value = part[dim].item() if dim in part.coords else index
    return value if isinstance(value, str) else f"{dim} {value}"


def recorded(result: xr.DataTree, name: str) -> dict[str, Any]:
    """A table that the result's root keeps as JSON, such as ``settings``. It may be empty."""
    try:
        return dict(json.loads(result.attrs.get(name, "{}")))
    except (TypeError, ValueError):
        raise InputError(f"the result's attribute {name!r} is damaged") from None


def stored_warnings(result: xr.DataTree) -> list[str]:
    """The warnings that a result's run gave."""
    with suppress(TypeError, ValueError):
        if isinstance(found := json.loads(result.attrs.get("warnings", "[]")), list):
            return [str(message) for message in found]
    raise InputError("the result's attribute 'warnings' is damaged")


def method_of(result: xr.DataTree) -> type[Method]:
    """The class that made a result; or the base class, if no installed plugin offers it."""
    with suppress(InputError):
        found: type[Method] = Registry().get("method", str(result.attrs.get("method")))
        return found
    return Method


def geometry_of(result: xr.DataTree) -> Geometry | None:
    """The geometry of a result's maps, if an installed plugin can rebuild it."""
    options, registry = dict(recorded(result, "settings").get("geometry", {})), Registry()
    wanted = options.pop("class", None)
    for name in registry.names("geometry"):
        with suppress(InputError):
            if registry.get("geometry", name).__name__ == wanted:
                geometry: Geometry = registry.create("geometry", name, **options)
                return geometry
    return None


def sky_maps(result: xr.DataTree, geometry: Geometry) -> dict[str, xr.DataArray]:
    """The variables of ``maps`` that lie on the geometry's pixels."""
    maps, count = group(result, "maps"), len(geometry.dims)
    return {
        str(name): variable
        for name, variable in maps.data_vars.items()
        if variable.dims[-count:] == geometry.dims and variable.shape[-count:] == geometry.map_shape
    }


def require_geometry(result: xr.DataTree, geometry: Geometry | None = None) -> Geometry:
    """The geometry given, or else the result's own."""
    if found := geometry or geometry_of(result):
        return found
    name = recorded(result, "settings").get("geometry", {}).get("class", "unknown")
    raise InputError(
        f"no installed plugin can rebuild the result's geometry ({name}), which its maps need; "
        "install the plugin, or in Python pass `geometry`"
    )


def require_windows(result: xr.DataTree) -> tuple[xr.Dataset, xr.DataArray]:
    """A result's :func:`band_powers`, and the weight of each ``D_l`` in them."""
    bands, windows = band_powers(result), group(result, "windows")
    if bands is None or "weight" not in windows:
        raise InputError(
            "has no band powers with windows; the methods ml, qml, em and mcmc give them, unless "
            "the spectrum is parametric"
        )
    return bands, windows["weight"]
