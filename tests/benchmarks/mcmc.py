"""Effective samples a second in the worst band: the default sampler against plain Gibbs.

    python tests/benchmarks/mcmc.py sphere128 [--draws 100]

The problem is a name from ``problems.py``. Its bands are respaced to end where the
signal is 5% of the noise.

Gibbs is too slow for its effective size to be counted in minutes. But a reversible chain with the
lag-one correlation rho takes at least (1 + rho) / (1 - rho) steps for an independent draw, and
1 - rho is its mean squared step over twice the posterior's variance. So Gibbs's figure is an upper
bound, and its set-up and warm-up are not even counted, while the default sampler's are.
"""

import argparse
import warnings
from time import perf_counter

import arviz  # noqa: F401 (so that its import is not timed)
import numpy as np
import problems

import cmbframe as cf

CHAINS = 2
WARMUP = 25
GIBBS_DRAWS = 30


def with_noisy_bands(model):
    """The same number of bands, up to where the signal falls to 5% of the median noise."""
    sensitivity, family = model.sensitivity, model.pooled_parameters
    ratio = family.power(family.start).diagonal[0] / sensitivity.noise_power()[0]
    top = int(sensitivity.modes.ell[ratio >= 0.05].max()) + 1
    bands = np.linspace(2, top, len(model.spectrum.bands)).round().astype(int).tolist()
    return cf.Model(model.geometry, model.channels, model.spectrum.replace(bands=bands))


def timed(model, **options):
    began = perf_counter()
    result = cf.infer(model, cf.MCMC(chains=CHAINS, **options), seed=1)
    return result, perf_counter() - began


def compare(model, draws):
    result, seconds = timed(model, draws=draws, warmup=WARMUP)
    sizes = result["diagnostics"]["ess_bulk"].values
    variance = result["estimate"]["amplitude_error"].values.ravel() ** 2

    overhead = timed(model, sampler="gibbs", draws=4, warmup=0)[1]
    gibbs, total = timed(model, sampler="gibbs", draws=GIBBS_DRAWS + 4, warmup=0)
    step_s = (total - overhead) / (CHAINS * GIBBS_DRAWS)
    jumps = np.diff(gibbs["posterior"]["amplitude"].values[:, 4:, 0], axis=1)
    one_less_rho = np.mean(jumps**2, axis=(0, 1)) / (2 * variance)
    gibbs_steps = np.max((2 - one_less_rho) / one_less_rho)

    rate, gibbs_rate = sizes.min() / seconds, 1 / (gibbs_steps * step_s)
    print(f"{sizes.size} bands to l = {model.spectrum.bands[-1] - 1}")
    print(
        f"rescaling: {1e3 * seconds / (CHAINS * (draws + WARMUP)):.0f} ms a step, "
        f"{CHAINS * draws / sizes.min():.1f} steps a sample, {rate:.3g} samples/s "
        f"({seconds:.0f} s in all)"
    )
    print(
        f"gibbs:     {1e3 * step_s:.0f} ms a step, {gibbs_steps:.0f} steps a sample or more, "
        f"{gibbs_rate:.3g} samples/s at most"
    )
    print(f"gain:      {rate / gibbs_rate:.0f}x")
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problem")
    parser.add_argument("--draws", type=int, default=100)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "the chains are too short")
    compare(with_noisy_bands(problems.build(arguments.problem)), arguments.draws)
