"""NaMaster's half of many_maps.py. It needs only pymaster and healpy, in any interpreter.

    python many_maps_namaster.py FOLDER SIMULATIONS TIMED

It writes FOLDER/namaster.npz: the amplitudes ``(window, simulation, spectrum, band)`` with B
purified, and the seconds of a map, reading included, at the defaults and with ``n_iter = 0``.
"""

import sys
import time
import tomllib
from pathlib import Path

import healpy as hp
import numpy as np
import pymaster as nmt

LMAX = 500  # bins go on above the last band, so that what lies there is decoupled
QUICK = {"n_iter": 0, "n_iter_mask": 0}
# The relative depth at which the weight levels off; and the taper's degrees and shape.
WINDOWS = [(np.inf, 10, "C1"), (0.3, 10, "C1"), (0.3, 25, "C2"), (0.02, 5, "C1")]


def window(folder, saturation, degrees, shape):
    """Purification takes derivatives of it, so the hits are smoothed."""
    if not (kept := folder / f"window_{saturation}_{degrees}_{shape}.npy").exists():
        hits = hp.read_map(folder / "hits.fits").astype(float)
        smooth = hp.smoothing(hits, np.radians(1), iter=0).clip(0)
        taper = nmt.mask_apodization(1.0 * (hits > 0), degrees, shape)
        np.save(kept, taper * smooth / (1 + smooth / saturation))
    return np.load(kept)


class Master:
    """Amplitudes of the start spectra in the run's bands. The noise bias is left in."""

    def __init__(self, folder, weights, **options):
        run = tomllib.loads((folder / "run.toml").read_text())
        own, fwhm = run["spectrum"]["bands"], run["channel"][0]["beam"]["fwhm_arcmin"]
        edges, self.count = np.array([*own, 350, 400, 450, LMAX + 1]), len(own) - 1
        self.weights, beam = weights, hp.gauss_beam(np.radians(fwhm / 60), LMAX)
        self.options = {"purify_b": True, "beam": beam, "lmax": LMAX, "lmax_mask": LMAX} | options
        field = nmt.NmtField(weights, None, spin=2, **self.options)
        bins = nmt.NmtBin.from_edges(edges[:-1], edges[1:], is_Dell=True)
        self.workspace = nmt.NmtWorkspace.from_fields(field, field, bins)
        ell, _, ee, bb, _ = np.loadtxt(folder / "start.txt")[: LMAX - 1].T
        theory = np.pad(
            2 * np.pi * np.array([ee, 0 * ee, 0 * ee, bb]) / ell / (ell + 1), [(0, 0), (2, 0)]
        )
        self.unit = self.workspace.decouple_cell(self.workspace.couple_cell(theory))

    def __call__(self, path):
        field = nmt.NmtField(self.weights, hp.read_map(path, field=(0, 1)), **self.options)
        found = self.workspace.decouple_cell(nmt.compute_coupled_cell(field, field))
        return found[[0, 3], : self.count] / self.unit[[0, 3], : self.count]


def timing(master, paths):
    """The seconds of a map, and the amplitudes."""
    master(paths[0])
    began = time.perf_counter()
    rows = [master(path) for path in paths]
    return (time.perf_counter() - began) / len(paths), np.array(rows)


def amplitudes(folder, choice, paths):
    """With no iteration, which ``main`` compares with the defaults. Earlier work is kept."""
    kept = folder / "amplitudes_{}_{}_{}.npy".format(*choice)
    rows = list(np.load(kept)) if kept.exists() else []
    if len(rows) < len(paths):
        master = Master(folder, window(folder, *choice), **QUICK)
        for path in paths[len(rows) :]:
            rows.append(master(path))
            np.save(kept, rows)
    return rows[: len(paths)]


def main(folder, simulations, timed):
    paths = [folder / f"sims/{k}.fits" for k in range(max(simulations, timed))]
    found = {"version": nmt.__version__, "windows": [str(choice) for choice in WINDOWS]}
    if timed:
        weights = window(folder, *WINDOWS[0])
        slow, quick = (timing(Master(folder, weights, **c), paths[:timed]) for c in ({}, QUICK))
        found |= {"seconds": [slow[0], quick[0]], "shift": abs(slow[1] - quick[1]).max(axis=0)}
    if simulations:
        found["amplitudes"] = [amplitudes(folder, w, paths[:simulations]) for w in WINDOWS]
    np.savez(folder / "namaster.npz", **found)


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
