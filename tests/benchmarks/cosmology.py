"""LCDM from maps: `python tests/benchmarks/cosmology.py CASE FOLDER [DRAWS]`.

masked   The manual's example by mcmc: its time, and its effective samples.
closed   The same on the full sky, against the closed-form likelihood with CAMB itself.
ml       FOLDER/run.toml by ml, in band powers as it stands and then in the six parameters.
smica    The amplitude and tilt from Planck's map, in FOLDER/cases/smica.toml.
"""

import sys
import time
from pathlib import Path

import healpy as hp
import numpy as np

import cmbframe as cf
from cmbframe.interfaces import Modes
from cmbframe.methods.emulation import emulate

sys.path.insert(0, str(Path(__file__).parents[2] / "docs/examples"))
import lcdm

NAMES = list(lcdm.TRUTH)


def timed(label, work):
    wall, cpu = time.perf_counter(), time.process_time()
    result = work()
    print(
        f"{label}: {time.perf_counter() - wall:.0f} s, {time.process_time() - cpu:.0f} s of CPU, "
        f"{result['solver']['iterations'].size} solves of "
        f"{result['solver']['iterations'].mean():.0f} iterations"
    )
    if "emulator" in result:
        print("emulator:", result["emulator"].attrs, result["emulator"]["error"].values.round(3))
        for name in result["emulator"]["parameter"].values:
            mean, error = (result["estimate"][name + end].item() for end in ("", "_error"))
            print(f"  {name:6} {mean:.5g} +- {error:.2g}")
    return result


def sample(folder, cut, draws):
    job = cf.load_run(lcdm.make_map(folder, cut))
    method = job.method.replace(draws=draws) if draws else job.method
    result = timed("mcmc", lambda: cf.infer(job.model, method, seed=1))
    print("effective samples:", result["diagnostics"]["ess_bulk"].values.round())
    cf.save_result(result, folder / "lcdm.nc", overwrite=True)
    return job.model, result


def masked(folder, draws=None):
    lcdm.draw(sample(folder, 0.25, draws)[1], folder / "lcdm.png")


def closed(folder, draws=None):
    """Importance sampling of Wishart's likelihood, on a polynomial that CAMB then vouches for."""
    model, result = sample(folder, 0, draws)
    ell, rng = np.arange(lcdm.LMAX + 1), np.random.default_rng(0)
    tt, ee, bb, te, eb, tb = hp.anafast(model.channels[0].map, lmax=lcdm.LMAX, iter=3)
    measured = np.array([[tt, te, tb], [te, ee, eb], [tb, eb, bb]]).T[2:]
    beam = hp.gauss_beam(np.radians(lcdm.FWHM_ARCMIN / 60), lcdm.LMAX)
    noise = np.diag(lcdm.RMS**2) * hp.nside2pixarea(lcdm.NSIDE)

    def log_posterior(theta, table):
        total = (table * beam**2).T[2:] + noise
        terms = np.linalg.solve(total, measured).trace(axis1=1, axis2=2)
        value = -(ell[2:] + 0.5) @ (terms + np.linalg.slogdet(total)[1])
        return value + model.parameters.log_prior(theta)

    ours = np.column_stack([result["posterior"][name].values.ravel() for name in NAMES])
    other = emulate(model, cf.MCMC(), cf.Solver(), 2, lambda *_: None).polynomial
    z = rng.standard_t(8, (40_000, 6))
    points = ours.mean(axis=0) + 1.1 * z @ np.linalg.cholesky(np.cov(ours.T)).T
    weights = np.array([log_posterior(theta, other(theta)) for theta in points])
    weights = np.exp(weights + 4.5 * np.log1p(z**2 / 8).sum(axis=1) - weights.max())
    mean = np.average(points, 0, weights)
    width = np.sqrt(np.average((points - mean) ** 2, 0, weights))
    modes = Modes(ell * 1.0, lcdm.LMAX, "TEB")
    gaps = [
        log_posterior(theta, model.spectrum.table(theta, modes))
        - log_posterior(theta, other(theta))
        for theta in rng.choice(points, 12, p=weights / weights.sum())
    ]
    mc_error = np.array([result["estimate"][f"{name}_mc_error"] for name in NAMES]) / width
    print(f"the reference's ln L differs from CAMB's by {np.std(gaps):.3f} rms")
    print("shift in sigma:", ((ours.mean(axis=0) - mean) / width).round(3), "+-", mc_error.round(3))
    print("ratio of widths:", (ours.std(axis=0) / width).round(3))


def ml(folder):
    job = cf.load_run(folder / "run.toml")
    timed("band powers", lambda: cf.infer(job.model, "ml", seed=1))
    start = {"ombh2": 0.0224, "omch2": 0.12, "H0": 67.3, "tau": 0.054, "logA": 3.044, "ns": 0.966}
    parts = job.model.geometry, job.model.channels, cf.CambSpectrum(parameters=start)
    timed("LCDM", lambda: cf.infer(cf.Model(*parts, job.model.foregrounds), "ml", seed=1))


def smica(folder):
    job = cf.load_run(folder / "cases/smica.toml")
    sky = job.model.geometry.replace(beyond_lmax="start")
    channel = job.model.channels[0].replace(noise={"kind": "white", "rms": 2.5})
    spectrum = cf.CambSpectrum(parameters={"logA": 3.044, "ns": 0.966})
    timed("SMICA", lambda: cf.infer(cf.Model(sky, channel, spectrum), "ml", seed=1))


if __name__ == "__main__":
    case = {"masked": masked, "closed": closed, "ml": ml, "smica": smica}[sys.argv[1]]
    case(Path(sys.argv[2]), *map(int, sys.argv[3:]))
