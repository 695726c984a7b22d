"""Random small models whose data need not obey them, and how near `ml` comes to their maxima."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import optimize

import cmbframe as cf
from cmbframe.model.drawing import draw_data
from cmbframe.testing import DenseReference
from cmbframe_healpix import Healpix

SPECTRA = ("bands", "amplitude and tilt", "sachs_wolfe", "r", "r and lensing", "polarised bands")
SOLVERS = {
    "dense": cf.Solver(dense=True),
    "probes": cf.Solver(dense=False, preconditioner="dense"),
}


def random_model(seed):
    """A cap of the sphere. The true sky and noise are up to 30 and 1.6 times off the model's."""
    rng, kind = np.random.default_rng([15, seed]), SPECTRA[seed % len(SPECTRA)]
    stokes = {"r": "QU", "r and lensing": "QU", "polarised bands": rng.choice(["QU", "IQU"])}
    sky = Healpix(nside=4, lmax=int(rng.integers(7, 10)), stokes=str(stokes.get(kind, "I")))
    edges = [2, *sorted(rng.choice([4, 6], rng.integers(0, 3), replace=False)), sky.lmax + 1]
    spectrum = {
        "amplitude and tilt": cf.AmplitudeTilt(pivot_ell=5),
        "sachs_wolfe": cf.SachsWolfe(),
        "r": cf.TensorRatio(r=rng.choice([0, 0.05])),
        "r and lensing": cf.TensorRatio(r=0.01, free=("r", "lensing")),
    }.get(kind) or cf.BandPowers(bands=[int(edge) for edge in edges])
    level = {"I": 30, "Q": 0.02 if kind.startswith("r") else 0.15}
    rms = [level.get(s, level["Q"]) * 10 ** rng.uniform(-1, 1) for s in sky.stokes[:2]]
    rms = {"I": rms, "QU": rms[:1] * 2, "IQU": rms + rms[1:]}[sky.stokes]
    channel = cf.MapChannel(
        mask=sky.offsets()["dipole x"] > rng.uniform(-1, 0.2),
        beam={"kind": "gaussian", "fwhm_arcmin": rng.uniform(300, 1200)},
        noise={"kind": "white", "rms": rms},
        fit=["noise_scale"] if rng.random() < 0.15 else [],
    )
    model = cf.Model(sky, channel, spectrum)
    system = model.system()
    modes, data = draw_data(system, rng)
    signal = system.response @ modes
    tilt = np.tile(np.maximum(model.modes.ell, 1) / 5, len(sky.stokes)) ** rng.uniform(-1, 1)
    true_signal = system.response @ (tilt * modes) * 10 ** rng.uniform(-0.75, 0.75)
    data = true_signal + (data - signal) * 1.6 ** rng.uniform(-1, 1)
    return cf.Model(sky, channel.with_samples(model.observations[0], data), spectrum)


class Outcome(NamedTuple):
    """How a fit ended."""

    distance: float
    """The farthest that a parameter is from the maximum, in its standard deviations."""
    loss: float
    """The log-likelihood that was left to gain."""
    steps: int
    on_bound: bool


def fit(model, path, mc_error=0.2):
    """Run ml, and let SciPy climb the reference likelihood from where it stopped."""
    with warnings.catch_warnings(action="ignore", category=cf.CmbframeWarning):
        result = cf.infer(model, cf.ML(mc_error=mc_error), seed=1, solver=SOLVERS[path])
    estimate, family = result["estimate"], model.parameters
    names = ["amplitude"] if "band" in estimate.dims else model.cmb_parameters.names
    theta, error = (
        np.concatenate([np.ravel(estimate[name + end]) for name in [*names, *model.free.names]])
        for end in ("", "_error")
    )
    dense = DenseReference(model)
    scale = np.minimum(np.diag(dense.fisher(family.off_bounds(theta))).clip(1e-20) ** -0.5, 30)
    cones = model.cmb_parameters.bands.cones if model.cmb_parameters.bands else []

    def at(step):
        return family.pull_in(np.clip(theta + scale * step, family.lower, family.upper))

    def room(step):
        t = theta + scale * step
        return [(t[ee] * t[tt] - k * t[te] ** 2) / scale[ee] / scale[tt] for ee, te, tt, k in cones]

    best = optimize.minimize(
        lambda step: -dense.log_likelihood(at(step)),
        np.zeros(theta.size),
        jac=lambda step: -dense.score(at(step)) * scale,
        method="SLSQP",
        bounds=optimize.Bounds((family.lower - theta) / scale, (family.upper - theta) / scale),
        constraints=[{"type": "ineq", "fun": room}] if cones else [],
        options={"ftol": 1e-7, "maxiter": 40},
    )
    loss = -best.fun - dense.log_likelihood(theta)
    distance = np.max(abs(at(best.x) - theta) / error) if loss > 0 else 0
    on_bound = ((theta == family.lower) | (theta == family.upper)).any()
    return Outcome(distance, max(loss, 0), result["history"].sizes["iteration"] - 1, on_bound)
