"""Simulation-based calibration of a sampler, with more simulations than the tests can afford.

    python tests/benchmarks/calibration.py rescaling [--count 300] [--thin 2]

Each simulation draws two amplitudes from their prior, and ranks them among 9 thinned posterior
draws. They are uniform if the sampler is right and ``thin`` is above its autocorrelation time.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1]))

from chains import calibration_ranks, uniformity

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sampler")
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--thin", type=int, default=2)
    given = parser.parse_args()
    ranks = calibration_ranks(given.count, given.thin, warmup=4 * given.thin, sampler=given.sampler)
    for column in ranks.T:
        print("ranks 0 to 9:", np.histogram(column, 10, (0, 1))[0])
    print(f"p-value of uniformity: {min(uniformity(ranks), 1):.2g}")
