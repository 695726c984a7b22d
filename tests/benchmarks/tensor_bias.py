"""The manual's fit of r through PySM's foregrounds: its time, its bias and its scatter.

    python tests/benchmarks/tensor_bias.py FOLDER HITS.fits PYSM_PATTERN [--nside N] [--count 20]

It fits one simulation with `ml`, or the run file that FOLDER already has. From that fit it then
takes Newton steps on other data, which share its traces and its Fisher matrix:

- The mean step over all CMBs and all noise is the bias. It needs no simulation of either,
  as the mean score is that of the foregrounds alone less that of the model's.
- `--count` simulations each of r = 0 and r = 0.01 give the scatter, and check the mean.
"""

import argparse
import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import cmbframe as cf
from cmbframe._utils.progress import progress_bars
from cmbframe._utils.threads import cores
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.likelihood.describe.sky import describe_sky
from cmbframe.likelihood.newton import newton_target
from cmbframe.likelihood.trace_probes import random_signs
from cmbframe.linalg.matrices import invert
from cmbframe.runtime.run import Job, Run

sys.path.insert(0, str(Path(__file__).parents[2] / "docs/examples"))
from tensor_foregrounds import Survey

PROBES, RATIOS, TOLERANCE = 3, (0.0, 0.01), 1.0


def powers(run, forecast, makers):
    """``u^T S_i u`` for the samples that each function makes from the system."""

    def job(make):
        def solve(posterior, _):
            return posterior.solve(make(posterior.system), tolerance=TOLERANCE, rough=True)

        return Job(solve, forecast.power)

    return np.array(list(run.solve(forecast.theta, list(map(job, makers)), "other data")))


def samples(model, maps):
    return np.concatenate([m[o.pixels] for m, o in zip(maps, model.observations, strict=True)])


def mean_step(run, found, survey, theta, probes):
    """The Newton step by each probe, and their covariance."""
    model = run.model
    forecast = ApproximateFisher(model, theta)

    def gaussian_foregrounds(index):
        def make(system):
            white = random_signs(run.rng("bias", index), (len(system.priors), model.modes.size))
            white[0] = white[len(model.components) :] = 0
            white[:, np.tile(model.modes.ell > survey.galaxy_lmax, 2)] = 0
            return system.gain @ white.ravel()

        return make

    makers = [lambda _: samples(model, survey.galaxy), *map(gaussian_foregrounds, range(probes))]
    true, *expected = powers(run, forecast, makers)
    covariance = invert(found.fisher.follow(forecast))
    return (true - np.array(expected)) @ covariance / 2, covariance


def bias(run, found, survey):
    """The mean of r for a true 0, its Monte Carlo error, and the statistical error.

    A first step takes the foregrounds' parameters, and so the weights, to their mean.
    """
    family, theta = run.model.parameters, found.theta.copy()
    theta[:2] = 0, 1
    (step,), _ = mean_step(run, found, survey, theta, 1)
    theta[2:] = np.maximum(theta + step, family.lower)[2:]
    steps, covariance = mean_step(run, found, survey, theta, PROBES)
    return steps[:, 0].mean(), steps[:, 0].std(ddof=1) / PROBES**0.5, covariance[0, 0] ** 0.5


def simulations(run, found, survey, count):
    """Estimates of r, of shape ``(true r, simulation)``.

    Both values of r share their random numbers, so that one solve starts from the other.
    """
    if not count:
        return []
    model, forecast = run.model, ApproximateFisher(run.model, found.theta)
    score = found.scores.measure(forecast, found.scores.fine_probes, 0.1, None)
    fisher, family = found.fisher.follow(forecast), model.parameters

    def estimates(index, branch):
        posterior, start, ends = branch.posterior(found.theta), None, []
        for r in RATIOS:
            data = samples(model, survey.observe(r, np.random.default_rng([1, index])))
            solution = posterior.solve(data, start=start, tolerance=TOLERANCE, rough=True)
            start, value = solution.unknown, replace(score, power=forecast.power(solution)).value
            ends.append(newton_target(family, found.theta, value, fisher)[0])
        print("simulation", index, np.round(1e3 * np.array(ends), 2), flush=True)
        return np.array(ends)

    tasks = [partial(estimates, index) for index in range(count)]
    return np.array(list(run.each(found.theta, tasks, "simulations"))).T


def main(folder, hits, pysm, nside, count, threads):
    survey = Survey(hits, pysm, nside)
    if not (folder / "run.toml").exists():
        survey.write(folder, 0, np.random.default_rng(0))
    began = time.perf_counter(), time.process_time()
    with cores(threads), progress_bars(True) as progress:
        job = cf.load_run(folder / "run.toml")
        run = Run(job.model, job.solver, job.seed, progress)
        found = job.method.estimate(cf.Likelihood.of(run))
        fit = describe_sky(run, found.theta, 0, None)["fit"]
        errors = (
            np.diag(invert(found.fisher.follow(ApproximateFisher(job.model, found.theta)))) ** 0.5
        )
        print(
            f"fit: {time.perf_counter() - began[0]:.0f} s, {time.process_time() - began[1]:.0f} "
            f"core-seconds, {len(run.log)} solves, {sum(i.iterations for i in run.log)} iterations;"
            f" chi-square {(fit.chi2 - fit.dof).item() / (2 * fit.dof.item()) ** 0.5:+.1f} sigma"
        )
        names = job.model.parameters.names
        for row in zip(names, found.theta, errors, found.mc_error, strict=True):
            print("{:40} {:.4g} +- {:.2g} (Monte Carlo {:.1g})".format(*row))
        row = bias(run, found, survey)
        print("the mean is r = {:.5f} +- {:.5f}, with an error of {:.5f}".format(*row))
        for r, values in zip(RATIOS, simulations(run, found, survey, count), strict=False):
            print(f"r = {r}: mean {np.mean(values):.5f}, scatter {np.std(values, ddof=1):.5f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("hits")
    parser.add_argument("pysm")
    parser.add_argument("--nside", type=int, default=256)
    parser.add_argument("--count", type=int, default=0)
    parser.add_argument("--threads", type=int)
    main(**vars(parser.parse_args()))
