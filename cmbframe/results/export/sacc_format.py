"""Band powers as sacc, the format of the Simons Observatory's and LSST DESC's likelihoods."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cmbframe._utils.arrays import Array
from cmbframe._utils.atomic import atomic_path
from cmbframe.errors import InputError, require_extra, warn
from cmbframe.results.contents import OLD_WINDOWS, group, require_windows
from cmbframe.results.export.writers import Plan

_TRACERS = {"T": (0, "cmb_temperature"), "P": (2, "cmb_polarization")}
_NOMINAL_GHZ = 150.0  # mflike needs a bandpass, on which a spectrum in uK_CMB does not depend


def sacc_files(result: xr.DataTree, as_dl: bool) -> Plan:
    """Band powers in uK^2, with their covariance and windows.

    With ``as_dl`` they are ``D_l`` and the windows act on a theory's ``D_l``, as in mflike.
    Otherwise they are ``C_l`` at the bands' centres, and the windows act on ``C_l``.
    """
    bands, weight = require_windows(result)
    with require_extra("sacc", "the format sacc"):
        import sacc
    if "response" not in group(result, "windows"):
        warn(f"this result is exported, but {OLD_WINDOWS}")
    weight = weight.isel(multipole=slice(2 if as_dl else 0, None))  # mflike divides by l
    data, ell, centre = sacc.Sacc(), weight["multipole"].values, bands["ell"].values
    data.metadata["quantity"] = "l(l+1)C_l/2pi in uK^2" if as_dl else "C_l in uK^2"
    of_band = np.ones(centre.size) if as_dl else 2 * np.pi / np.maximum(centre * (centre + 1), 1)
    of_theory = np.ones(ell.size) if as_dl else ell * (ell + 1) / (2 * np.pi)
    for name in bands["spectrum"].values:
        window = weight.sel(spectrum=name).values * np.outer(of_band, of_theory)
        data.add_ell_cl(
            "cl_" + name.lower().replace("t", "0"),
            *(_tracer(data, field, ell, as_dl) for field in name),
            centre,
            bands["dl"].sel(spectrum=name).values * of_band,
            window=sacc.BandpowerWindow(ell, window.T),
        )
    if as_dl:  # mflike looks up the bandpass of both spins, whichever spectra it uses
        for field in "TE":
            _tracer(data, field, ell, as_dl)
    scale = np.tile(of_band, bands.sizes["spectrum"])
    data.add_covariance(bands["dl_covariance"].values * np.outer(scale, scale))
    return {"_sacc.fits" if as_dl else "_sacc_cl.fits": partial(_write, data)}


def bbpower_files(result: xr.DataTree) -> Plan:
    """The ``C_l`` of E and B between each two frequencies, as BBPower's ``cells_coadded``."""
    found = group(result, "frequency_spectra")
    if "dl" not in found or "BB" not in found["spectrum"]:
        raise InputError(
            "has no polarised spectra between frequencies; the method qml gives them, with "
            "frequency_spectra = true"
        )
    with require_extra("sacc", "the format bbpower"):
        import sacc
    data, ell, centre = sacc.Sacc(), found["multipole"].values, found["ell"].values
    names = found["tracer"].values.tolist()
    # BBPower sorts the tracers by name, and expects the first of a pair to come first.
    tracers = {name: f"band{k:0{len(str(len(names)))}}" for k, name in enumerate(names, 1)}
    data.metadata |= {"quantity": "C_l in uK^2"} | {new: old for old, new in tracers.items()}
    for name, nu, weights in zip(names, found["frequency"], found["bandpass"], strict=True):
        curve = _transmission(nu.dropna("node").values, weights.dropna("node").values)
        _add_tracer(data, tracers[name], "P", ell, *curve)
    of_band, places = 2 * np.pi / (centre * (centre + 1)), []
    numbers = np.arange(found["dl"].size).reshape(found["dl"].shape)
    for pair, row in np.ndindex(numbers.shape[:2]):
        one = found.isel(pair=pair, spectrum=row)
        name, first, second = (one[key].item() for key in ("spectrum", "tracer_1", "tracer_2"))
        if "T" not in name and (name != "BE" or first != second):
            window = one["weight"].values * np.outer(of_band, ell * (ell + 1) / (2 * np.pi))
            where = "cl_" + name.lower(), tracers[first], tracers[second], centre
            values = one["dl"].values * of_band
            data.add_ell_cl(*where, values, window=sacc.BandpowerWindow(ell, window.T))
            places += numbers[pair, row].tolist()
    covariance = found["covariance"].values.reshape(numbers.size, -1)[np.ix_(places, places)]
    scale = np.resize(of_band, len(places))
    data.add_covariance(covariance * np.outer(scale, scale))
    return {"_bbpower.fits": partial(_write, data)}


def _write(data: Any, path: Path) -> None:
    with atomic_path(path) as temporary:
        data.save_fits(str(temporary), overwrite=True)


def _tracer(data: Any, field: str, ell: Array, for_mflike: bool) -> str:
    """The CMB's tracer of a field, added at its first use."""
    name, curve = "cmb_s0" if field == "T" else "cmb_s2", (np.array([_NOMINAL_GHZ]), np.ones(1))
    if name not in data.tracers:
        _add_tracer(data, name, field, ell, *(curve if for_mflike else _transmission(*curve)))
    return name


def _add_tracer(data: Any, name: str, field: str, ell: Array, nu: Array, bandpass: Array) -> None:
    """Its beam is 1, as the beams are taken out."""
    spin, quantity = _TRACERS["T" if field == "T" else "P"]
    data.add_tracer(
        "NuMap",
        name,
        quantity=quantity,
        spin=spin,
        nu=nu,
        bandpass=bandpass,
        ell=ell,
        beam=np.ones(ell.size),
        map_unit="uK_CMB",
    )


def _transmission(nu: Array, weights: Array) -> tuple[Array, Array]:
    """The bandpass that BBPower turns into these weights of a Rayleigh-Jeans temperature.

    It multiplies by ``nu^2`` and by the step to the neighbouring frequencies, so it needs some.
    """
    if nu.size == 1:
        nu, weights = nu * np.array([0.99, 1, 1.01]), np.array([0.0, 1.0, 0.0])
    transmission = weights / (nu**2 * np.gradient(nu))
    return nu, transmission / transmission.max()
