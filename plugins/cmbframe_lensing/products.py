"""What follows from an estimate of the field: maps, their spectrum, and a check of the fit."""

import warnings

import numpy as np
import xarray as xr

from cmbframe import CmbframeWarning, Likelihood
from cmbframe.interfaces import Array

from .sky import Filtered, unknown_field_of

_BINS = 16  # of the map's spectrum
_LEAST_MODES = 10  # in each of them
_CHI2_SLACK = 0.05  # a sample; the model is not linear, and the iteration stops short


def packed(found: Filtered, chi2: float) -> Array:
    """A reconstruction as one vector, which a checkpoint can hold."""
    return np.concatenate([[chi2], found.field, found.sky])


def describe(
    like: Likelihood, found: Array, is_quadratic: bool = False, holds_out: bool = False
) -> dict[str, xr.Dataset]:
    """A result's groups ``maps`` and ``reconstruction``, from what :func:`packed` gives."""
    unknown = unknown_field_of(like)
    (chi2,), field, sky = np.split(found, [1, 1 + unknown.modes.size])
    dof = sum(observation.dof for observation in like.model.observations)
    _warn_of_misfit(chi2, dof, holds_out)
    group = unknown.describe("quadratic" if is_quadratic else "iterated")
    group["chi2"] = (), chi2, {"long_name": "chi-square of the data"}
    group["dof"] = (), dof, {"long_name": "degrees of freedom"}
    return {"maps": _maps(like, field, sky), "reconstruction": group.merge(_power(like, field))}


def _maps(like: Likelihood, field: Array, sky: Array) -> xr.Dataset:
    model, unknown = like.model, unknown_field_of(like)
    maps = model.maps.label("mean", model.maps(sky), "delensed sky, Wiener-filtered")
    values = unknown.to_map(field * (unknown.modes.ell <= model.geometry.lmax))
    meaning = f"{unknown.name}, Wiener-filtered"
    maps[unknown.name] = model.geometry.dims, values, {"long_name": meaning}
    if "B" in (fields := np.array(list(model.modes.fields))):
        cmb = sky[: model.modes.size].reshape(model.modes.shape) * (fields == "E")[:, None]
        made = (unknown.operator(field) @ cmb.ravel()).reshape(cmb.shape)
        only_b = np.r_[(made * (fields == "B")[:, None]).ravel(), np.zeros(sky.size - cmb.size)]
        template = model.maps.label("template", model.maps(only_b), "B modes made from E")
        template = template.isel(component=0, drop=True)
        maps["b_template"] = template["template"]
        maps["b_template_scalar"] = template["template_eb"].sel(field="B", drop=True)
        maps["b_template_scalar"].attrs["long_name"] = "B modes made from E, as a scalar"
    return maps


def _power(like: Likelihood, field: Array) -> xr.Dataset:
    """The filtered field's spectrum in logarithmic bins, over the observed share of the sky."""
    unknown, lmax = unknown_field_of(like), like.model.geometry.lmax
    ell, fraction = unknown.modes.ell, like.model.sensitivity.sky_fraction
    bins = np.searchsorted(np.geomspace(max(2, lmax / 200), lmax + 1, _BINS + 1), ell, "right")
    share = np.broadcast_to(unknown.modes.share, ell.shape)
    squares = (unknown.map_factor(ell) * field) ** 2
    counts, ells, powers = (
        np.bincount(bins, share * values, _BINS + 2)[1:-1] for values in (1, ell, squares)
    )
    kept = counts * fraction >= _LEAST_MODES
    meaning = f"C_L of the map of the {unknown.name}, with its filter and noise left in"
    power = "map_ell", powers[kept] / counts[kept] / fraction, {"long_name": meaning}
    centres = "map_ell", ells[kept] / counts[kept], {"long_name": "mean multipole of the bin"}
    return xr.Dataset({"map_power": power}, {"map_ell": centres})


def _warn_of_misfit(chi2: float, dof: int, holds_out: bool) -> None:
    """Modes that are held out are fitted freely, which lowers the chi-square."""
    excess, allowed = chi2 / dof - 1, _CHI2_SLACK + 5 * np.sqrt(2 / dof)
    if excess > allowed or (-excess > allowed and not holds_out):
        causes = (
            "the noise is understated, the method's tolerance is loose, or the data hold "
            'foregrounds or power above lmax (which beyond_lmax = "start" allows for)'
            if excess > 0
            else "the noise is overstated"
        )
        warnings.warn(
            f"the model does not fit the data: chi-square is {chi2 / dof:.3g} per degree of "
            f"freedom, and the reconstruction mistakes a misfit for signal. Perhaps {causes}; "
            "check the units and the beam too",
            CmbframeWarning,
            stacklevel=2,
        )
