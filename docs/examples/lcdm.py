"""The six parameters of LCDM from a masked IQU map that CAMB and healpy make.

    python docs/examples/lcdm.py FOLDER

It writes the map, its mask and the run file there, runs that, and draws the posterior.
"""

import shutil
import sys
from pathlib import Path

import camb
import healpy as hp
import matplotlib.pyplot as plt
import numpy as np

import cmbframe as cf

TRUTH = {"ombh2": 0.0222, "omch2": 0.124, "H0": 66.0, "tau": 0.065, "logA": 3.07, "ns": 0.955}
NSIDE, LMAX, FWHM_ARCMIN, RMS = 128, 256, 60, np.array([10, 2, 2])


def make_map(folder: Path, cut: float = 0.25) -> Path:
    """Write the data with |sin b| < cut masked, and return their run file."""
    values = dict(TRUTH)
    values["As"] = 1e-10 * np.exp(values.pop("logA"))
    settings = camb.set_params(**values, nnu=3.046, lmax=2500, lens_potential_accuracy=1)
    cl = camb.get_results(settings).get_total_cls(LMAX, CMB_unit="muK", raw_cl=True)
    np.random.seed(1)  # noqa: NPY002 (healpy draws from the global generator)
    beam = hp.gauss_beam(np.radians(FWHM_ARCMIN / 60), LMAX)
    maps = hp.alm2map([hp.almxfl(alm, beam) for alm in hp.synalm(cl.T, new=True)], NSIDE)
    maps += RMS[:, None] * np.random.default_rng(1).standard_normal(maps.shape)
    folder.mkdir(parents=True, exist_ok=True)
    cards = [("POLCCONV", "COSMO")]
    hp.write_map(folder / "iqu.fits", maps, column_units="uK", extra_header=cards, overwrite=True)
    height = hp.pix2vec(NSIDE, np.arange(maps.shape[1]))[2]
    hp.write_map(folder / "mask.fits", 1.0 * (abs(height) >= cut), overwrite=True)
    return Path(shutil.copy(Path(__file__).with_suffix(".toml"), folder))


def draw(result, path: Path) -> None:
    """Every pair of parameters: the draws, their 68% and 95% ellipses, and the truth."""
    draws = {name: result["posterior"][name].values.ravel() for name in TRUTH}
    figure, axes = plt.subplots(6, 6, figsize=(9, 9), sharex="col", layout="constrained")
    for (row, column), axis in np.ndenumerate(axes):
        x, y = list(TRUTH)[column], list(TRUTH)[row]
        axis.set_visible(column <= row)
        axis.locator_params(nbins=3)
        axis.set(xlabel=x if row == 5 else "", ylabel=y if column == 0 < row else "")
        axis.tick_params(labelleft=column == 0 < row)
        axis.tick_params("x", labelrotation=45)
        if row == column:
            axis.hist(draws[x], 20, color="C0")
            axis.axvline(TRUTH[x], color="C3")
            continue
        axis.plot(draws[x], draws[y], ".", color="C0", markersize=2, alpha=0.5)
        turn = np.linspace(0, 2 * np.pi, 100)
        circle = np.linalg.cholesky(np.cov(draws[x], draws[y])) @ [np.cos(turn), np.sin(turn)]
        for radius in (1.51, 2.45):
            axis.plot(*(radius * circle + [[draws[x].mean()], [draws[y].mean()]]), "k", lw=0.8)
        axis.plot(TRUTH[x], TRUTH[y], "+", color="C3", markersize=12, markeredgewidth=2)
    figure.savefig(path, dpi=80)


def main(folder: Path) -> None:
    result = cf.load_run(make_map(folder)).run()
    cf.save_result(result, folder / "lcdm.nc", overwrite=True)
    for name, truth in TRUTH.items():
        mean, error = (result["estimate"][name + end].item() for end in ("", "_error"))
        print(f"{name:6} {mean:.5g} +- {error:.2g}  (truth {truth})")
    draw(result, folder / "lcdm.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
