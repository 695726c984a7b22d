"""Time whole runs of maps with their own masks, hits and grids, against maps that are alike.

    python tests/benchmarks/unlike.py own-hits ground-satellite splits [--shrink K] [--seed N]

own-hits          The six bands of so-sat, each with its own footprint, depth and source holes.
ground-satellite  Two of those, and a satellite's 30 and 353 GHz, wide and at half the nside.
splits            Four splits at 93 GHz with their own hits.

The control has one grid, mask and hit map for all. Each run is one `cmbframe run` of `ml`. With
CMBFRAME_SHARED set, the mocks come from that folder's ``bench/make_unlike.py``. Its splits
misstate their noise on purpose, so only their speed means anything.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import healpy as hp
import numpy as np
from experiments import pulls, timed_run
from mocks import ARCMIN, DESIGNS, FOOTPRINTS, write_design

SO = DESIGNS["so-sat"]
UNLIKE = {
    "own-hits": SO,
    "ground-satellite": SO._replace(
        ghz=(93, 145, 30, 353),
        fwhm_arcmin=(30, 28, 60, 60),
        depth_uk_arcmin=(2.5, 2.8, 210, 440),
        knee=(25, 25, 0, 0),
        steepness=(2.5, 3, 0, 0),
    ),
    "splits": SO._replace(
        ghz=(93,) * 4,
        fwhm_arcmin=(30,) * 4,
        depth_uk_arcmin=(5,) * 4,
        knee=(25,) * 4,
        steepness=(2.5,) * 4,
    ),
}
HEADINGS = ["Maps", "Seconds", "Ratio", "Iterations", "Peak GB", "Ratio"]
HEADINGS += ["Pulls: mean, rms", "Chi-square, sigma"]


def own_hits(design, j, shrink, seed):
    """A satellite's, if the noise is white. Else the survey moved, with its ripples and holes."""
    rng, fwhm = np.random.default_rng([seed, j]), shrink * design.fwhm_arcmin[j]
    nside = design.size // shrink
    if not design.knee[j]:
        return FOOTPRINTS["galaxy"](nside // 2, fwhm, rng)
    places = np.array(hp.pix2vec(nside, np.arange(12 * nside**2)))
    moved = hp.vec2pix(nside, *hp.Rotator(rot=rng.normal(size=3))(places))
    hits = FOOTPRINTS["survey"](nside, fwhm, rng)[moved]
    hits *= 1 + 0.3 * np.sin(rng.normal(0, 17, 3) @ places)
    for source in rng.normal(size=(nside // 2, 3)):
        hits[hp.query_disc(nside, source, 1.5 * fwhm * ARCMIN)] = 0
    return hits


def prepare(name, folder, shrink, seed, alike):
    if os.environ.get("CMBFRAME_SHARED"):
        script = Path(os.environ["CMBFRAME_SHARED"]) / "bench" / "make_unlike.py"
        arguments = [
            name,
            folder,
            "--seed",
            str(seed),
            "--shrink",
            str(shrink),
            *["--alike"] * alike,
        ]
        subprocess.run([sys.executable, script, *arguments], check=True)
        return folder / "run.toml"
    design = UNLIKE[name]
    hits = [own_hits(design, 0 if alike else j, shrink, seed) for j in range(len(design.ghz))]
    return write_design(design, folder, shrink, seed, hits)


def rows(name, folder, shrink, seed):
    control = None
    for label, alike in (f"{name}, alike", True), (name, False):
        own = folder / ("alike" if alike else "unlike")
        result, seconds, peak = timed_run(prepare(name, own, shrink, seed, alike))
        if result is None:
            yield [label, f"failed after {seconds:.0f}"]
            return
        control = control or (seconds, peak)
        chi2, dof = result["fit/chi2"].item(), result["fit/dof"].item()
        speed = [f"{seconds:.0f}", f"{seconds / control[0]:.2f}"]
        speed.append(str(result["solver/iterations"].sum().item()))
        memory = [f"{peak / 1e9:.1f}", f"{peak / control[1]:.2f}"]
        yield [label, *speed, *memory, pulls(result), f"{(chi2 - dof) / np.sqrt(2 * dof):+.1f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="+", choices=UNLIKE)
    parser.add_argument("--shrink", type=int, default=1, help="fewer pixels a side by this factor")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a folder for the mocks and the results")
    options = parser.parse_args()
    print("|", " | ".join(HEADINGS), "|\n" + "|---" * len(HEADINGS) + "|", flush=True)
    for name in options.names:
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(options.keep or scratch) / name
            for row in rows(name, folder, options.shrink, options.seed):
                print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
