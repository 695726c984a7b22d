"""`qml` beside NaMaster on so-93: the seconds of each further map, and the scatter of each band.

    python tests/benchmarks/many_maps.py --namaster PYTHON [--simulations 200] [--timed 10]

PYTHON is an interpreter that has pymaster, which conda-forge calls namaster. `--simulations 0` only
times the two codes. With `--keep FOLDER`, the maps and the finished work serve a later run too.
Both codes read each map from its file, and may use all cores. The mock is that of
``bench/make_experiment.py`` in the folder CMBFRAME_SHARED.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

import cmbframe as cf
from cmbframe_qml import QML, QuadraticEstimator

sys.path.append(str(Path(os.environ["CMBFRAME_SHARED"]) / "bench"))
import make_experiment as mock
import yardstick

NAME = "so-93"


def write_maps(folder, count):
    spec, paths = mock.EXPERIMENTS[NAME], [folder / f"sims/{k}.fits" for k in range(count)]
    if not (folder / "run.toml").exists():
        mock.write_experiment(NAME, folder)
    (folder / "sims").mkdir(exist_ok=True)
    hits = mock.hit_map(spec, None)
    scale = np.where(hits > 0, hits, np.inf) ** -0.5
    for k, path in enumerate(paths):
        if not path.exists():
            ((sky, noise),) = mock.sphere_maps(spec, 0, np.random.default_rng([93, k]))
            mock.write(path, (sky + scale * noise) * (hits > 0), spec, "uK")
    return paths


def prepared(folder, model, solve_error):
    """All maps share the Monte Carlo error, so it changes neither the time nor the scatter."""
    path = folder / f"estimator_{solve_error}.npz"
    with suppress(cf.InputError):
        return QuadraticEstimator.load(path, model)
    began = time.process_time()
    estimator = QML(mc_error=0.2, solve_error=solve_error).prepare(model, seed=1)
    print(f"qml's set-up, to an mc_error of 0.2: {time.process_time() - began:.0f} core-seconds")
    estimator.save(path, overwrite=True)
    return estimator


def analyse(estimator, like, paths):
    """The amplitudes, the seconds of a map, and the resident megabytes after each."""
    memory = []

    def one(_, path):
        found = estimator([[cf.read_map(path, stokes=name) for name in "QU"]])["amplitude"].values
        memory.append(psutil.Process().memory_info().rss / 1e6)
        return found

    began = time.perf_counter()
    rows = like.map(one, paths)
    return np.array(rows), (time.perf_counter() - began) / len(paths), memory


def excess(ours, theirs):
    """By how many sigma our variance is the larger, on the same skies (Pitman and Morgan)."""
    r = np.corrcoef(ours + theirs, ours - theirs)[0, 1]
    return r * np.sqrt((ours.size - 2) / (1 - r**2))


def show_scatter(ours, error, theirs, edges):
    print("\nBand        qml: mean  error  scatter   NaMaster: best window  scatter  ratio  sigma")
    for s, b in np.ndindex(error.shape):
        own, best = ours[:, s, b], theirs[:, :, s, b].std(axis=1).argmin()
        other = theirs[best, :, s, b]
        print(
            f"{('EE', 'BB')[s]} {edges[b]:3}-{edges[b + 1] - 1:<7}"
            f"{own.mean():7.3f}{error[s, b]:7.3f}"
            f"{own.std(ddof=1):9.4f}{best:24}{other.std(ddof=1):9.4f}"
            f"{own.std() / other.std():7.2f}{excess(own, other):7.1f}"
        )


def main(folder, namaster, simulations, timed, solve_error):
    paths = write_maps(folder, max(simulations, timed, 2))
    model = cf.load_run(folder / "run.toml").model
    estimator, like = prepared(folder, model, solve_error), cf.Likelihood(model, seed=1)
    print(f"qml weights each map by {estimator.iterations} iterations", flush=True)
    analyse(estimator, like, paths[:2])
    seconds = analyse(estimator, like, paths[:timed])[1] if timed else None
    if simulations:
        ours, _, memory = analyse(estimator, like, paths[:simulations])
        np.save(folder / f"qml_{solve_error}.npy", ours)
        first, last = (np.mean(part) for part in np.array_split(memory, 4)[::3])
        print(f"Resident in the first and the last quarter of the maps: {first:.0f}, {last:.0f} MB")

    script = Path(__file__).with_name("many_maps_namaster.py")
    subprocess.run([namaster, "-E", script, folder, str(simulations), str(timed)], check=True)
    theirs = np.load(folder / "namaster.npz")
    print(f"NaMaster {theirs['version']}; its windows: {', '.join(theirs['windows'])}")
    error = np.sqrt(np.diag(estimator.covariance)).reshape(2, -1)
    if timed:
        one_pass = yardstick.seconds(NAME)
        names = "qml", "NaMaster, defaults", "NaMaster, n_iter = 0"
        for name, own in zip(names, [seconds, *theirs["seconds"]], strict=True):
            print(f"{name:<22}{own:7.3f} s a map {own / one_pass:6.1f} passes")
        shift = np.max(theirs["shift"] / error)
        print(f"Its iterations move its bands by at most {shift:.1g} of qml's errors")
    if simulations:
        show_scatter(ours, error, theirs["amplitudes"], model.spectrum.bands)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--namaster", required=True, metavar="PYTHON")
    parser.add_argument("--simulations", type=int, default=200)
    parser.add_argument("--timed", type=int, default=10)
    parser.add_argument("--solve-error", type=float, help="default: qml's own")
    parser.add_argument("--keep", type=Path)
    options = vars(parser.parse_args())
    with tempfile.TemporaryDirectory() as scratch:
        main(options.pop("keep") or Path(scratch), **options)
