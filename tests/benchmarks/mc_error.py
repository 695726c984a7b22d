"""Is ml's Monte Carlo error honest? Fit one mock with many seeds, and compare their scatter.

python tests/benchmarks/mc_error.py so-93 deep-iqu [--shrink 4] [--seeds 16]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from mocks import DESIGNS, write_mock

import cmbframe as cf


def scatter_over_error(name, shrink, seeds):
    """For each band; and its error bar's scatter, over that error bar."""
    with tempfile.TemporaryDirectory() as folder:
        model = cf.load_run(write_mock(name, Path(folder), shrink, 1)).model
    solver = cf.Solver(dense=False)
    fits = [cf.infer(model, seed=seed, solver=solver)["estimate"] for seed in range(seeds)]
    value, claimed, error = (
        np.array([fit[key].values.ravel() for fit in fits])
        for key in ("amplitude", "amplitude_mc_error", "amplitude_error")
    )
    free = abs(value).min(axis=0) > 1e-6  # a band on its bound does not scatter
    ratio = value.std(axis=0, ddof=1) / np.sqrt(np.mean(claimed**2, axis=0))
    return ratio[free], error.std(axis=0, ddof=1) / error.mean(axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="+", choices=DESIGNS)
    parser.add_argument("--shrink", type=int, default=4)
    parser.add_argument("--seeds", type=int, default=16)
    options = parser.parse_args()
    for name in options.names:
        ratio, spread = scatter_over_error(name, options.shrink, options.seeds)
        print(
            f"{name}: scatter over mc_error is {np.sqrt(np.mean(ratio**2)):.2f} in rms, and "
            f"{ratio.max():.2f} at most; error bars scatter by {spread.max():.1%} at most",
            flush=True,
        )


if __name__ == "__main__":
    main()
