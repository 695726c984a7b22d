"""The optical depth from a low-resolution polarised map, with dense noise and a dust template.

    python docs/examples/tau.py FOLDER

It writes the data there as WMAP publishes its own, samples tau with the run file, and compares the
draws with a direct integration of the likelihood that uses only CAMB, healpy and NumPy.
"""

import shutil
import sys
import time
from functools import cache
from pathlib import Path

import camb
import healpy as hp
import matplotlib.pyplot as plt
import numpy as np
from astropy.io import fits
from scipy import interpolate, linalg

import cmbframe as cf

NSIDE, LMAX, FWHM_ARCMIN, TRUTH = 8, 23, 880, 0.06
PLANCK = {"H0": 67.32117, "ombh2": 0.0223828, "omch2": 0.1201075, "As": 2.100549e-9}
PLANCK |= {"ns": 0.9660499, "nnu": 3.046}
UNIT = np.array(hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2)))
SEEN = np.tile(abs(UNIT[2]) > 0.3, 2)


def power(tau: float) -> np.ndarray:
    """C_l of EE and BB, as rows."""
    settings = camb.set_params(**PLANCK, tau=tau, lmax=2000, lens_potential_accuracy=1)
    return camb.get_results(settings).get_total_cls(LMAX, CMB_unit="muK", raw_cl=True).T[1:3]


@cache
def modes() -> tuple[np.ndarray, np.ndarray]:
    """The smoothed Q and U map of each real E and B mode, as columns, and its field and l."""
    maps, labels = [], []
    beam = hp.gauss_beam(np.radians(FWHM_ARCMIN / 60), LMAX)
    for index, (ell, m) in enumerate(zip(*hp.Alm.getlm(LMAX), strict=True)):
        for field in (0, 1) if ell >= 2 else ():
            for phase in np.array([1, 1j]) / np.sqrt(2) if m else [1]:
                alm = np.zeros((3, hp.Alm.getsize(LMAX)), complex)
                alm[1 + field, index] = phase * beam[ell]
                maps.append(hp.alm2map(alm, NSIDE)[1:].ravel())
                labels.append((field, ell))
    return np.transpose(maps), np.transpose(labels)


def observe(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The data in uK, the dust template, and the noise: uneven, and correlated over 20 degrees."""
    synthesis, (field, ell) = modes()
    depth = np.tile(1 - 0.4 * UNIT[0] ** 2, 2)
    drifts = np.kron([[1, 0.3], [0.3, 1]], np.exp((UNIT.T @ UNIT - 1) / 0.06))
    noise = np.outer(depth, depth) * (0.2**2 * np.eye(depth.size) + 0.1**2 * drifts)
    dust = synthesis @ (rng.normal(size=ell.size) / ell**1.2) / np.tile(0.2 + abs(UNIT[2]), 2)
    sky = synthesis @ (np.sqrt(power(TRUTH)[field, ell]) * rng.normal(size=ell.size))
    return sky + 0.3 * dust + linalg.cholesky(noise).T @ rng.normal(size=sky.size), dust, noise


def write(folder: Path, data: np.ndarray, dust: np.ndarray, noise: np.ndarray) -> Path:
    """Save the maps, and the inverse noise in mK^-2, NESTED, with zeros in the mask."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, maps in (("qu", data), ("dust", dust)):
        columns = {"column_names": ["Q", "U"], "column_units": "uK", "dtype": float}
        hp.write_map(folder / f"{name}.fits", maps.reshape(2, -1), overwrite=True, **columns)
    inverse, kept = np.zeros(noise.shape, np.float32), np.ix_(SEEN, SEEN)
    inverse[kept] = 1e6 * linalg.inv(noise[kept])
    nested = hp.nest2ring(NSIDE, np.arange(UNIT.shape[1]))
    rows = np.r_[nested, nested + nested.size]
    cards = fits.Header({"BUNIT": "mK^-2", "ORDERING": "NESTED", "NSIDE": NSIDE})
    fits.writeto(folder / "ninv.fits", inverse[np.ix_(rows, rows)], cards, overwrite=True)
    return Path(shutil.copy(Path(__file__).with_suffix(".toml"), folder))


def integrate(data: np.ndarray, dust: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, ...]:
    """A grid of tau and the posterior density on it, with the dust's amplitude integrated out."""
    synthesis, (field, ell) = modes()
    synthesis, vectors = synthesis[SEEN], np.c_[data, dust][SEEN]

    def log_likelihood(tau: float) -> float:
        signal = (synthesis * power(tau)[field, ell]) @ synthesis.T
        lower = linalg.cholesky(signal + noise[np.ix_(SEEN, SEEN)], lower=True)
        d, t = linalg.solve_triangular(lower, vectors, lower=True).T
        return -(d @ d - (d @ t) ** 2 / (t @ t) + np.log(t @ t)) / 2 - np.log(np.diag(lower)).sum()

    nodes, tau = np.linspace(0.036, 0.1, 9), np.linspace(0.036, 0.1, 500)
    curve = interpolate.CubicSpline(nodes, [log_likelihood(node) for node in nodes])(tau)
    density = np.exp(curve - curve.max())
    return tau, density / np.trapezoid(density, tau)


def main(folder: Path) -> tuple[np.ndarray, float, float]:
    """Returns the draws of tau by chain, and the mean and width of the direct integration."""
    parts = observe(np.random.default_rng(1))
    run_file, start = write(folder, *parts), time.process_time()
    result = cf.load_run(run_file).run()
    seconds, draws = time.process_time() - start, result["posterior"]["tau"].values
    tau, density = integrate(*parts)
    mean = np.average(tau, weights=density)
    width = np.sqrt(np.average((tau - mean) ** 2, weights=density))
    print(f"mcmc:        tau = {draws.mean():.5f} +- {draws.std():.5f} in {seconds:.0f} s of CPU")
    print(f"integration: tau = {mean:.5f} +- {width:.5f}; the truth is {TRUTH}")
    figure, axis = plt.subplots(figsize=(5.5, 3.2), layout="constrained")
    axis.hist(draws.ravel(), 30, density=True, alpha=0.6, label="mcmc")
    axis.plot(tau, density, "k", label="direct integration")
    axis.axvline(TRUTH, color="C3", label="truth")
    axis.set(xlabel=r"$\tau$", ylabel="posterior density")
    axis.legend(frameon=False)
    figure.savefig(folder / "tau.png", dpi=100)
    cf.save_result(result, folder / "tau.nc", overwrite=True)
    return draws, mean, width


if __name__ == "__main__":
    main(Path(sys.argv[1]))
