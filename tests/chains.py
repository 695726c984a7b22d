"""Tiny problems for Markov chains, and their exact posteriors."""

import warnings

import numpy as np
from scipy import integrate, stats

import cmbframe as cf
from cmbframe.model.drawing import draw_data
from cmbframe.testing import DenseReference
from cmbframe_flatsky import FlatSky
from support import DENSE, z_limit

LEVELS = np.array([0.025, 0.16, 0.5, 0.84, 0.975])


def tiny(spectrum=None, rms=8.0, seed=0, size=7, stokes="I", pixel_arcmin=4):
    """A patch with a hole and uneven noise.

    By default the signal is 3 to 200 times the noise in the lower band, and in most of the upper
    band under a tenth of it.
    """
    y, x = np.indices((size, size))
    channel = cf.MapChannel(
        mask=(abs(x - 2) > 1) | (abs(y - 3.5) > 1),
        beam={"kind": "gaussian", "fwhm_arcmin": 6},
        noise={"kind": "white", "rms": rms * np.sqrt(1 + 0.6 * np.sin(2 * np.pi * x / size))},
    )
    sky = FlatSky(
        shape=size, pixel_arcmin=pixel_arcmin, lmax=10_000 // pixel_arcmin, padding=0, stokes=stokes
    )
    model = cf.Model(sky, channel, spectrum or cf.BandPowers(bands=(2, 1600, 2501)))
    return model.simulate(np.random.default_rng(seed)).model


def sample(model, seed=1, solver=DENSE, checkpoint=None, resume=False, **options):
    """Run mcmc. Tests judge a chain by its own effective size, so a short one is no fault."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the chains are too short")
        method = cf.MCMC(**options)
        return cf.infer(
            model, method, seed=seed, solver=solver, checkpoint=checkpoint, resume=resume
        )


def draws_of(result, model):
    """Shape (chain, draw, parameter)."""
    posterior = result["posterior"]
    names, columns = model.parameters.names, []
    if "dl" in posterior:
        columns = [*np.moveaxis(posterior["amplitude"].values, (0, 1), (2, 3))]
        columns = [band for spectrum in columns for band in spectrum]
    return np.stack(columns + [posterior[name].values for name in names[len(columns) :]], axis=-1)


def powers(top, knee, count=70):
    """A grid from 0 to `top`, even below `knee` and logarithmic above."""
    return knee * np.sinh(np.linspace(0, np.arcsinh(top / knee), count))


def exact_quantiles(model, grids, log_prior=lambda theta: 0.0):
    """Integrate the dense likelihood over a grid. Shape (parameter, level)."""
    dense, mesh = DenseReference(model), np.stack(np.meshgrid(*grids, indexing="ij"), axis=-1)
    log = np.apply_along_axis(lambda t: dense.log_likelihood(t) + log_prior(t), -1, mesh)
    quantiles = []
    for keep, grid in enumerate(grids):
        density = np.exp(log - log.max())
        for axis in reversed(range(len(grids))):
            density = density if axis == keep else np.trapezoid(density, grids[axis], axis=axis)
        total = integrate.cumulative_trapezoid(density, grid, initial=0)
        quantiles.append(np.interp(LEVELS, total / total[-1], grid))
    return np.array(quantiles)


def misses(draws, quantiles):
    """How far the share of draws below each exact quantile is from its level."""
    return (draws[..., None] < quantiles).mean(axis=(0, 1)) - LEVELS


def weighted_quantiles(model, draws, count=1500):
    """The exact quantiles by importance sampling of the dense likelihood, and their worth in draws.

    The chain only shapes the proposal, a wide Student's t in the logarithms of the powers.
    """
    family, dense, rng = model.parameters, DenseReference(model), np.random.default_rng(5)
    flat, positive = draws.reshape(-1, draws.shape[-1]), family.lower == 0
    knee = np.where(positive, np.median(flat, axis=0) / 2, flat.std(axis=0))
    bent = np.arcsinh(flat / knee)
    proposal = stats.multivariate_t(bent.mean(axis=0), 1.2 * np.cov(bent.T), df=6, seed=rng)
    points = proposal.rvs(count)
    theta = knee * np.sinh(points)
    valid = [family.prior.log_density(t) > -np.inf and family.feasible(t) for t in theta]
    points, theta = points[valid], theta[valid]
    log = [dense.log_likelihood(t) + family.prior.log_density(t) for t in theta]
    log += np.log(np.cosh(points)).sum(axis=1) - proposal.logpdf(points)
    weights = np.exp(log - log.max())
    quantiles = np.quantile(theta, LEVELS, axis=0, weights=weights, method="inverted_cdf")
    return quantiles.T, weights.sum() ** 2 / (weights @ weights)


def two_bands():
    return tiny(cf.BandPowers(bands=(2, 1900, 2501), prior={"lower": 0, "upper": 4}), size=5)


def calibration_ranks(count, thin=2, kept=9, warmup=8, model=None, **options):
    """Simulation-based calibration: where each true parameter falls among its posterior's draws.

    The model's prior must be uniform and bounded. The ranks are spread over (0, 1), on which they
    are uniform if the sampler is right.
    """
    rng, ranks, model = np.random.default_rng(7), [], model or two_bands()
    family = model.parameters
    options = dict(cf.MCMC(chains=1, warmup=warmup, draws=thin * kept, **options))
    for seed in range(count):
        truth = rng.uniform(family.lower, family.upper)
        while not family.feasible(truth):
            truth = rng.uniform(family.lower, family.upper)
        system = model.system(truth)
        data = system.by_channel(draw_data(system, rng)[1])
        channels = [*map(cf.MapChannel.with_samples, model.channels, model.observations, data)]
        mock = cf.Model(model.geometry, channels, model.spectrum, model.foregrounds)
        below = (draws_of(sample(mock, seed, **options), mock)[0, ::thin] < truth).sum(axis=0)
        ranks.append((below + rng.random(truth.size)) / (kept + 1))
    return np.array(ranks)


def uniformity(ranks):
    """The smallest Kolmogorov-Smirnov p-value of the parameters, times their number."""
    return len(ranks.T) * min(stats.kstest(column, "uniform").pvalue for column in ranks.T)


def assert_follows(draws, quantiles, fewest=150, reference_draws=np.inf):
    """The misses are within Monte Carlo error, and that error is small enough to mean something."""
    import arviz

    below = np.moveaxis(draws[..., None] < quantiles, (0, 1), (-2, -1)).astype(float)
    sizes = np.array([[arviz.ess(x, method="mean") for x in row] for row in below])
    assert np.median(sizes, axis=1).min() > fewest
    sizes = np.minimum(sizes, draws[..., 0].size)
    error = np.sqrt(LEVELS * (1 - LEVELS) * (1 / sizes + 1 / reference_draws))
    assert np.max(abs(misses(draws, quantiles)) / error) < z_limit(quantiles.size)
