"""Simulation-based calibration of the samplers, with more simulations than the tests can afford.

    python tests/benchmarks/calibration.py [SAMPLER ...] [--cases CASE ...] [--count 140] [--thin N]

Each simulation draws the parameters from their prior, and ranks them among 4 thinned posterior
draws. The ranks are uniform if the sampler is right and ``thin`` is above its autocorrelation time.
A chain that is too narrow or too wide shows in the ranks' distance from the middle, which is tested
too.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np

import cmbframe as cf
from cmbframe_foregrounds import GaussianField

sys.path.append(str(Path(__file__).parents[1]))

from chains import calibration_ranks, tiny, two_bands, uniformity

THIN = {"rescaling": 3, "gibbs": 8, "independence": 4}
WALK = 8  # a foreground's parameters move by a random walk, in every sampler


def polarised():
    """TT, EE, BB and TE of one band. The prior reaches the limit TE^2 = TT EE."""
    prior = {key: {"lower": 0, "upper": 3} for key in ("TT", "EE", "BB", "TE")}
    model = tiny(cf.BandPowers(bands=(2, 2501), prior=prior), size=4, stokes="IQU")
    noise = {"kind": "white", "rms": [8, 0.1, 0.1]}
    return cf.Model(model.geometry, model.channels[0].replace(noise=noise), model.spectrum)


def foreground():
    """One band, and the amplitude and index of dust, from two frequencies."""
    model = tiny(cf.BandPowers(bands=(2, 2501), prior={"lower": 0, "upper": 3}), size=4)
    dust = GaussianField(
        name="dust",
        sed={"kind": "modified_black_body", "beta": 1.5, "pivot_ghz": 220},
        spectrum={"dl": 3000, "pivot_ell": 1000},
        fit={"amplitude": {"lower": 0, "upper": 3}, "beta": {"lower": 0.5, "upper": 2.5}},
    )
    channels = [model.channels[0].replace(frequency_ghz=ghz) for ghz in (150, 280)]
    return cf.Model(model.geometry, channels, model.spectrum, [dust])


CASES = {"temperature": two_bands, "polarised": polarised, "foreground": foreground}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("samplers", nargs="*", default=list(THIN))
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--count", type=int, default=140, help="for each sampler and case")
    parser.add_argument("--thin", type=int)
    given = parser.parse_args()
    for case in given.cases:
        for sampler in given.samplers:
            began, model = time.process_time(), CASES[case]()
            thin = given.thin or (WALK if model.free else THIN.get(sampler, 4))
            ranks = calibration_ranks(given.count, thin, 4, 3 * thin, model, sampler=sampler)
            p_values = [min(uniformity(values), 1) for values in (ranks, abs(2 * ranks - 1))]
            print(
                f"{case}, {sampler}: p = {p_values[0]:.2g} for the ranks, and {p_values[1]:.2g} "
                f"for their spread ({time.process_time() - began:.0f} core-seconds)"
            )
            for name, column in zip(model.parameters.names, ranks.T, strict=True):
                print(f"  {name:16}", np.histogram(column, 5, (0, 1))[0])


if __name__ == "__main__":
    main()
