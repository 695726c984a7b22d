"""Time and memory against the number of pixels, for the Wiener filter and one draw.

    python tests/benchmarks/scaling.py [PROBLEM ...]

Each problem runs in a process of its own, so that its peak memory is its own.
"""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from time import perf_counter

import numpy as np
import problems

import cmbframe as cf
from cmbframe._utils.threads import cores
from cmbframe.runtime.run import Job, Run
from cmbframe.solve.memory import peak_bytes

FAMILIES = (
    ["flat256", "flat512", "flat1024", "flat2048"],
    ["sphere128", "sphere256", "sphere512", "sphere1024"],
)


def measure(name):
    """Pixels, iterations, seconds of set-up and of a solve, and GB used and predicted."""
    model = problems.build(name)
    run, theta = Run(model, cf.Solver(), seed=0), model.parameters.start
    jobs = [
        Job(lambda posterior, _: posterior.solve(model.data), lambda solution: solution.sky),
        Job(lambda posterior, _: posterior.draw(model.data, run.rng()), lambda found: found.sky),
    ]
    with cores(None):
        began = perf_counter()
        run.posterior(theta)
        prepared = perf_counter()
        list(run.solve(theta, jobs))
    seconds = prepared - began, (perf_counter() - prepared) / 2
    used = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    used *= 1 if sys.platform == "darwin" else 1024
    predicted = peak_bytes(model.system(), cf.Solver().preconditioner)
    iterations = max(info.iterations for info in run.log)
    return model.geometry.n_pixels, iterations, *seconds, used / 1e9, predicted / 1e9


def main(families):
    print("problem        pixels  iterations  set-up s   solve s   peak GB  predicted")
    for names in families:
        rows = []
        for name in names:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                rows.append(pool.submit(measure, name).result())
            print(
                "{:12}{:9}{:12}{:10.2f}{:10.3f}{:10.2f}{:11.2f}".format(name, *rows[-1]), flush=True
            )
        if len(rows) > 1:
            pixels, _, _, seconds, _, _ = np.log(rows).T
            print(f"a solve's time grows as pixels^{np.polyfit(pixels, seconds, 1)[0]:.2f}")


if __name__ == "__main__":
    main([sys.argv[1:]] if sys.argv[1:] else FAMILIES)
