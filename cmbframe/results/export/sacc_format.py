"""Band powers as sacc, the format of the Simons Observatory's and LSST DESC's likelihoods."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cmbframe._utils.atomic import atomic_path
from cmbframe.errors import require_extra, warn
from cmbframe.results.contents import OLD_WINDOWS, group, require_windows
from cmbframe.results.export.writers import Plan

_TRACERS = {"T": ("cmb_s0", 0, "cmb_temperature"), "P": ("cmb_s2", 2, "cmb_polarization")}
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

    def write(path: Path) -> None:
        with atomic_path(path) as temporary:
            data.save_fits(str(temporary), overwrite=True)

    return {"_sacc.fits" if as_dl else "_sacc_cl.fits": write}


def _tracer(data: Any, field: str, ell: np.ndarray, for_mflike: bool) -> str:
    """The tracer of a field, added at its first use. Its beam is 1, as the beams are taken out."""
    name, spin, quantity = _TRACERS["T" if field == "T" else "P"]
    if name not in data.tracers:
        nu, bandpass = ([_NOMINAL_GHZ], [1.0]) if for_mflike else _one_frequency(_NOMINAL_GHZ)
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
    return name


def _one_frequency(ghz: float) -> tuple[list[float], list[float]]:
    """A bandpass for BBPower, which weights each frequency by the step to its neighbours."""
    return [0.99 * ghz, ghz, 1.01 * ghz], [0.0, 1.0, 0.0]
