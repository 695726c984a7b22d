"""Reconstruct the lensing of deep mocks, and compare it with the truth.

    python tests/benchmarks/lensing.py deep-patch deep-cap [--seed N] [--keep FOLDER]

Each row is one `cmbframe run` on one thread, files and set-up included. The mocks come from
``bench/make_lensed.py`` in the folder that CMBFRAME_SHARED names. The comparison is made under a
window that rises from 15 to 60 arcmin inside the border.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from itertools import pairwise
from pathlib import Path
from unittest import mock

import healpy as hp
import numpy as np
from astropy.io import fits
from scipy import ndimage

import cmbframe as cf

BENCH = Path(os.environ["CMBFRAME_SHARED"]) / "bench"
sys.path.append(str(BENCH))
import make_lensed  # noqa: E402

EDGES, HELD_OUT = (40, 200, 500, 1000), (30, 300)
METHODS = {
    "quadratic": 'estimator = "quadratic"',
    "iterated": 'estimator = "map"',
    "held-out": f"hold_out = {list(HELD_OUT)}",
}


def run_file(folder, name, method, spectrum=None):
    """The mock's own, with an unknown potential and this method."""
    text = (folder / "run.toml").read_text().partition("[method]")[0]
    if spectrum:
        text = re.sub(r"\[spectrum\].*?\n\n", f"[spectrum]\n{spectrum}\n\n", text, flags=re.S)
    path = folder / f"{name}.toml"
    path.write_text(f'{text}[[distortion]]\nkind = "lensing"\n\n[method]\n{method}\n')
    return path


def run_command(path):
    """Returns the result, the seconds of user and system time, and the peak GB."""
    out = path.with_suffix(".nc")
    command = [sys.executable, "-m", "cmbframe", "run", path, "--out", out, "--overwrite"]
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, env=os.environ | threads)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{path} failed")
    return cf.open_result(out), usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e6


def rising(arcmin):
    return np.sin(np.pi / 2 * np.clip((arcmin - 15) / 45, 0, 1)) ** 2


class Patch:
    def __init__(self, folder, spec):
        inside = np.pad(ndimage.binary_fill_holes(fits.getdata(folder / "mask.fits")), 1)
        self.window = rising(spec.pixel_arcmin * ndimage.distance_transform_edt(inside))[1:-1, 1:-1]
        self.kappa = fits.getdata(folder / "kappa.fits")
        k = 2 * np.pi * np.fft.fftfreq(spec.size, np.radians(spec.pixel_arcmin / 60))
        self.ell = np.hypot(k[:, None], k)

    def modes(self, values):
        return np.fft.fft2(self.window * values)

    def b_left(self, true, template):
        """For maps of the scalar B."""
        chosen = (self.ell >= HELD_OUT[0]) & (self.ell <= HELD_OUT[1])
        before, after = (self.modes(b)[chosen] for b in (true, true - template))
        return np.sum(abs(after) ** 2) / np.sum(abs(before) ** 2)


def true_b(spec, seed):
    """The lensing B of a patch, from the periodic square of which it is a corner."""
    lens, skies = make_lensed.lens_plane, []

    def keeping(*arguments):
        skies.append(lens(*arguments))
        return skies[-1]

    with mock.patch.object(make_lensed, "lens_plane", keeping):
        make_lensed.patch_sky(spec, 0, 1, np.random.default_rng([seed, 1]))
    k = np.fft.fftfreq(len(skies[0]))
    b = np.fft.ifft2(np.fft.fft2(skies[0]) * np.exp(-2j * np.arctan2(k, k[:, None]))).imag
    return b[: 2 * spec.size : 2, : 2 * spec.size : 2]


class Cap:
    def __init__(self, folder, spec):
        cosine = make_lensed.CAP_CENTRE @ hp.pix2vec(spec.size, np.arange(12 * spec.size**2))
        self.window = rising(60 * np.degrees(make_lensed.CAP_RADIUS - np.arccos(cosine)))
        self.kappa, self.ell = hp.read_map(folder / "kappa.fits"), hp.Alm.getlm(EDGES[-1])[0]

    def modes(self, values):
        return hp.map2alm(self.window * values, lmax=EDGES[-1], iter=0)


def compare(sky, found):
    """The correlation in each band, and the error of the mean."""
    a, b = sky.modes(found), sky.modes(sky.kappa)
    bands = [(sky.ell >= low) & (sky.ell < high) for low, high in pairwise(EDGES)]
    norm = np.linalg.norm
    correlations = [np.vdot(a[c], b[c]).real / (norm(a[c]) * norm(b[c])) for c in bands]
    return correlations, np.average(found - sky.kappa, weights=sky.window)


def measure(name, folder, seed, methods):
    spec = make_lensed.EXPERIMENTS[name]
    if not (folder / "run.toml").exists():
        make_lensed.write_experiment(name, folder, seed)
    sky = (Patch if spec.pixel_arcmin else Cap)(folder, spec)
    for method in methods:
        if method == "held-out" and not spec.pixel_arcmin:
            continue
        path = run_file(folder, method, f'kind = "lensing"\n{METHODS[method]}')
        result, seconds, peak = run_command(path)
        correlations, mean = compare(sky, result["maps"]["convergence"].values)
        left = ""
        if method == "held-out":
            template = result["maps"]["b_template_scalar"].values
            left = f"{sky.b_left(true_b(spec, seed), template):.3f}"
        cells = [name, method, ", ".join(f"{c:.3f}" for c in correlations), f"{mean:+.4f}", left]
        print("|", " | ".join(cells), f"| {seconds:.1f} | {peak:.2f} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="+", choices=make_lensed.EXPERIMENTS)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--keep", type=Path, help="keep the mocks here, and use those that are")
    options = parser.parse_args()
    print("| Mock | Estimator | Correlations | Error of the mean | B left | Core-seconds | GB |")
    print("|---" * 7 + "|")
    with tempfile.TemporaryDirectory() as temporary:
        for name in options.names:
            folder = (options.keep or Path(temporary)) / f"{name}-{options.seed}"
            measure(name, folder, options.seed, options.methods)


if __name__ == "__main__":
    main()
