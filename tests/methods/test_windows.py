from functools import cache

import numpy as np
import pytest

import cmbframe as cf
from cmbframe_healpix import Healpix
from pixel_space import PixelSpace
from stored import result_of
from support import multifrequency, patch, polarised

PROBES = cf.Solver(preconditioner="dense", dense=False)
EXACT = cf.Solver(preconditioner="dense", dense=True)


def cap():
    """E and B on a fifth of the sky, where B's lowest band is set by what leaks into it."""
    sky = Healpix(nside=8, lmax=20, stokes="QU")
    channel = cf.MapChannel(
        mask=sky.offsets()["dipole x"] > 0.6,
        beam={"kind": "gaussian", "fwhm_arcmin": 500},
        noise={"kind": "white", "rms": 0.003},
    )
    truth = cf.Model(sky, channel, cf.TensorRatio(r=0.03)).simulate(np.random.default_rng(0))
    return cf.Model(sky, truth.model.channels, cf.BandPowers(bands=(2, 10, 21)))


def with_dust():
    dust = cf.Registry().create(
        "foreground",
        "gaussian",
        name="dust",
        sed={"kind": "power_law", "beta": -3.0, "pivot_ghz": 30},
        spectrum={"dl": 4000, "pivot_ell": 10, "slope": -0.6},
        fit=["amplitude", "beta"],
    )
    return multifrequency([dust], frequencies=(30, 44), rms=15)


MODELS = {
    "patch": lambda: patch(size=14),
    "cap": cap,
    "IQU": lambda: polarised("IQU"),
    "dust": with_dust,
}
METHODS = {"ml": cf.ML(), "em": cf.EM(), "mcmc": cf.MCMC(chains=1, draws=40, warmup=10)}


@cache
def problem(name):
    model = MODELS[name]()
    return model, PixelSpace(model)


def smooth_changes(windows):
    """For each spectrum a tilt and a bump of 50%; and tensors, where there are B modes."""
    ell = windows["multipole"].values
    per_dl, x = 2 * np.pi / np.maximum(ell * (ell + 1), 1), ell / ell[-1]
    spectra = {str(dl.source.item()): dl.values * per_dl for dl in windows["dl_fiducial"]}
    shapes = 0.5 * (2 * x - 1), 0.5 * np.exp(-(((x - 0.4) / 0.2) ** 2))
    changes = [{name: cl * shape} for name, cl in spectra.items() if cl.any() for shape in shapes]
    if "BB" in spectra:
        changes.append({name: 0.01 * cl for name, cl in cf.TensorRatio().tensor.items()})
    return changes


def predicted(response, change):
    ell = response["multipole"].values
    return sum(
        response.sel(source=name).values @ (cl[: ell.size] * ell * (ell + 1) / (2 * np.pi))
        for name, cl in change.items()
        if name in response["source"]
    ).ravel()


@pytest.mark.filterwarnings("ignore::cmbframe.CmbframeWarning")  # short chains
@pytest.mark.parametrize(
    ("name", "method", "solver"),
    [
        *((name, "ml", solver) for name in MODELS for solver in (EXACT, PROBES)),
        ("dust", "em", PROBES),
        ("dust", "mcmc", EXACT),
        ("patch", "mcmc", PROBES),
    ],
    ids=lambda value: value if isinstance(value, str) else f"dense={value.dense}",
)
def test_windows_give_the_exact_response_to_smooth_changes(name, method, solver):
    model, exact = problem(name)
    result = cf.infer(model, METHODS[method], seed=1, solver=solver)
    found = (
        result["estimate"] if method != "mcmc" else result["posterior"].median(["chain", "draw"])
    )
    amplitudes, windows = found["amplitude"].values.ravel(), result["windows"].to_dataset()
    others = [found[other].item() for other in model.parameters.names[amplitudes.size :]]
    changes = smooth_changes(windows)
    right, error = exact.responses(np.append(amplitudes, others), changes)

    def worst(response):
        told = np.array([predicted(response / result["estimate"]["dl_start"], c) for c in changes])
        return np.max(abs(told - right[:, : amplitudes.size]) / error[: amplitudes.size])

    assert worst(windows["response"]) < (0.003 if solver.dense else 0.1)
    estimate, ell = result["estimate"].to_dataset(), windows["multipole"]
    inside = (estimate["ell_min"] <= ell) & (ell <= estimate["ell_max"])
    plain_mean = (windows["spectrum"] == windows["source"]) * inside / inside.sum("multipole")
    assert worst(plain_mean.transpose(*windows["response"].dims)) > 0.1


@pytest.mark.parametrize("kind", ["flat", "polarised", "chains"])
def test_windows_turn_the_start_spectrum_into_its_band_powers(kind):
    windows, start = result_of(kind)["windows"], result_of(kind)["estimate"]["dl_start"]
    found = (windows["weight"] * windows["dl_start"]).sum("multipole")
    np.testing.assert_allclose(found, start, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("kind", ["flat", "polarised"])
def test_the_response_and_its_offset_turn_the_estimated_spectrum_into_the_estimate(kind):
    windows = result_of(kind)["windows"]
    found = (windows["response"] * windows["dl_fiducial"]).sum(["source", "multipole"])
    np.testing.assert_allclose(
        found + windows["dl_offset"], result_of(kind)["estimate"]["dl"], 1e-6
    )
    assert windows["dl_offset"].values.any() == (kind == "flat")  # it has modes above its bands


@pytest.mark.parametrize(
    ("size", "bands", "share"), [(14, (2, 1400, 2000), 0.5), (32, (2, 2000), 0)]
)
def test_windows_add_few_solves_to_ml_and_none_for_wide_bands(size, bands, share, monkeypatch):
    model = patch(size=size, bands=bands, rms=3)

    def solves():
        return cf.infer(model, "ml", seed=1, solver=cf.Solver(dense=False))["solver"].sizes["solve"]

    with_windows = solves()
    monkeypatch.setattr("cmbframe.methods.estimator.band_windows", lambda *_: {})
    assert with_windows <= (1 + share) * solves()
