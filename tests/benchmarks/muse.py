"""Check that `muse` is unbiased, and that its errors are the scatter, on independent mocks.

    python tests/benchmarks/muse.py FOLDER [--truths 0.7,0 1.3,0.02] [--seeds 40] [--shared]

A truth is the potential's amplitude and r. The mocks come from ``bench/make_lensed.py`` in the
folder that CMBFRAME_SHARED names. Each seed is a whole run, with a seed of its own for the
simulations. With --shared, one set of simulations at the truth gives every seed its last, linear
step, at a fiftieth of the cost. With --ml, lensing is Gaussian power and `ml` fits r.
FOLDER keeps the estimates, so the same command goes on where it stopped, and --seeds 0 only prints.
"""

import argparse
import json
import pickle
import time
from pathlib import Path

import numpy as np
from astropy.io import fits
from lensing import make_lensed, run_file

import cmbframe as cf
from cmbframe_lensing import Muse, muse

SPECTRUM = 'kind = "tensor_ratio"\nstart = "{}"\ntensor = "tensor.txt"'


def likelihood(folder, seed):
    path = run_file(folder, "muse", 'kind = "muse"', SPECTRUM.format("unlensed.txt"))
    return cf.Likelihood(cf.load_run(path).model, seed=seed)


def calibrated(like, point, simulations):
    """The score at these parameters, its slope, and its values on simulations."""
    added, method = like.model.unknown_field.unresolved(), Muse()
    estimator = muse.Estimator.of(like, added, method.tolerance, muse._MEAN_FIELD_ERROR)
    score = muse.Score.at(like, estimator, np.array(point))
    calibration = muse.Calibration(like, score, simulations, "muse")
    calibration.refine()
    return score, calibration.slope, calibration.scores


class Estimates:
    """Gives r, the amplitude and their errors, for the mock in a folder."""

    def __init__(self, folder, mode, truth, simulations):
        self.folder, self.mode, self.truth, self.like = folder, mode, truth, None
        self.simulations = simulations

    def __call__(self, seed):
        if self.mode == "ml":
            return self._by_ml(seed)
        if self.mode == "whole":
            calibration, step, _ = Muse(simulations=self.simulations)._solve(
                likelihood(self.folder, seed)
            )
            return [*(calibration.score.point + step), *calibration.error]
        kept = self.folder / "calibration.pickle"
        self.like = self.like or likelihood(self.folder, seed)
        if not kept.exists():
            kept.write_bytes(pickle.dumps(calibrated(self.like, self.truth, self.simulations)))
        score, slope, scores = pickle.loads(kept.read_bytes())
        maps = [fits.getdata(self.folder / f"{stokes}.fits") for stokes in "qu"]
        both = np.array([score(self.like.with_data([maps]), None), *scores]) - scores.mean(axis=0)
        step, *others = np.linalg.solve(slope, both.T).T
        return [*(score.point + step), *np.std(others, axis=0, ddof=1)]

    def _by_ml(self, seed):
        free = SPECTRUM.format("lcdm.txt") + '\nfree = ["r", "lensing"]\nnegative_r = true'
        path = run_file(self.folder, "ml", 'kind = "ml"', free)
        path.write_text(path.read_text().replace('[[distortion]]\nkind = "lensing"\n', ""))
        estimate = cf.infer(cf.load_run(path).model, "ml", seed=seed)["estimate"]
        return [estimate[key].item() for key in ("r", "lensing", "r_error", "lensing_error")]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--mock", default="deep-patch-small", choices=make_lensed.EXPERIMENTS)
    parser.add_argument("--truths", nargs="+", default=["0.7,0", "1.3,0.02", "1.3,0", "0.7,0.02"])
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--simulations", type=int, default=Muse().simulations)
    for mode in "shared", "ml":
        parser.add_argument(f"--{mode}", dest="mode", action="store_const", const=mode)
    options = parser.parse_args()
    mode = options.mode or "whole"
    print("| Truth | Seeds | Mean | Bias / error | Stated error | Scatter / error | Core-seconds |")
    print("|---" * 7 + "|")
    for truth in options.truths:
        amplitude, r = map(float, truth.split(","))
        folder = options.folder / f"{options.mock}-{mode}-{amplitude}-{r}"
        log = folder / "estimates.jsonl"
        estimates = Estimates(folder, mode, (r, amplitude), options.simulations)
        rows = list(map(json.loads, log.read_text().splitlines())) if log.exists() else []
        first = 1000 * round(10 * amplitude + 100 * r)  # other skies for each truth
        for seed in range(first + len(rows), first + options.seeds):
            make_lensed.write_experiment(options.mock, folder, seed, r, amplitude)
            began = time.process_time()
            rows.append([*estimates(seed), time.process_time() - began])
            with log.open("a") as file:
                print(json.dumps(rows[-1]), file=file)
        if not rows:
            continue
        found = np.array(rows)
        for k, (name, true) in enumerate({"r": r, "amplitude": amplitude}.items()):
            mean, error = found[:, k].mean(), np.sqrt(np.mean(found[:, k + 2] ** 2))
            scatter = found[:, k].std(ddof=1) if len(found) > 1 else np.nan
            figures = mean, (mean - true) / error, error, scatter / error, found[:, 4].max()
            cells = " | ".join(f"{figure:.3g}" for figure in figures)
            print(f"| {name} = {true} | {len(found)} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
