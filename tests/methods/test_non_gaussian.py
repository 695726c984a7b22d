"""Foregrounds with non-Gaussian priors, against quadrature and against the Gaussian solver."""

import numpy as np
import pytest
import xarray as xr
from scipy import signal, stats

import cmbframe as cf
import cmbframe_foregrounds as fg
from cmbframe.interfaces import Density
from cmbframe.likelihood.chain_score import ChainScore
from cmbframe.testing import DenseReference
from cmbframe_flatsky import FlatSky
from support import DENSE, FALSE_ALARM, dense_answer, multifrequency, z_limit

LAW = fg.PowerLaw(beta=-2, pivot_ghz=30)


class Normal(Density):
    def __init__(self, size, rms):
        self.start, self.rms = np.zeros(size), rms

    def log_density(self, field):
        return -field @ field / (2 * self.rms**2)

    def gradient(self, field):
        return -field / self.rms**2


class NormalInDisguise(fg.Diffuse):
    """What a user writes to add a prior."""

    rms: float

    def density(self, geometry):
        return Normal(geometry.n_pixels, self.rms)


def batch_error(samples, batches=20):
    """The standard error of the mean of a chain."""
    means = samples.reshape(batches, -1, *samples.shape[1:]).mean(axis=1)
    return means.std(axis=0, ddof=1) / np.sqrt(batches)


T_LIMIT = 5.6  # Student's t with 19 degrees of freedom exceeds it with a chance of 2e-5


@pytest.mark.parametrize(
    "foreground",
    [
        fg.LogNormalField(sed=LAW, median=5, sigma=1),
        fg.MaximumEntropyField(sed=LAW, default=5, alpha=0.1),
    ],
    ids=["log-normal", "entropy"],
)
def test_the_chain_matches_quadrature_on_two_pixels(foreground):
    sky = FlatSky(shape=(1, 2), pixel_arcmin=(4, 10), lmax=1100, padding=0)
    common = {
        "beam": {"kind": "gaussian", "fwhm_arcmin": 3},
        "noise": {"kind": "white", "rms": 4},
        "marginalise_offsets": False,
    }
    channels = [
        cf.MapChannel(map=[m], frequency_ghz=f, **common)
        for m, f in [([22, -3], 30), ([8, -6], 60)]
    ]
    model = cf.Model(sky, channels, cf.BandPowers(bands=(2, 1101)), [foreground])

    system, axis = model.system(), np.linspace(0.01, 80, 801)
    gain = (system.response @ system.root).as_matrix()
    grid = np.reshape(np.meshgrid(axis, axis), (2, -1))
    misfit = model.data[:, None] - model.field_responses[0].as_matrix() @ grid
    log = -np.sum(misfit * np.linalg.solve(gain @ gain.T + 16 * np.eye(4), misfit), axis=0) / 2
    if isinstance(foreground, fg.LogNormalField):
        log -= np.sum(np.log(grid) + np.log(grid / 5) ** 2 / 2, axis=0)
    else:
        log += 0.1 * np.sum(grid - grid * np.log(grid / 5), axis=0)

    method = cf.Wiener(draws=400, alternation={"stride": 2, "warmup": 60})
    draws = cf.infer(model, method, seed=1, solver=DENSE)["maps"]["draws"].values[:, 1, 0, 0]
    for function in (np.log, np.abs, np.square):
        exact = np.average(function(grid), axis=1, weights=np.exp(log - log.max()))
        assert np.all(
            abs(function(draws).mean(axis=0) - exact) < T_LIMIT * batch_error(function(draws))
        )


@pytest.fixture(scope="module")
def twins():
    """One Gaussian foreground, given to the linear solver and as a density."""
    options = {"nside": 2, "rms": 22, "frequencies": (30, 50), "bands": (2, 6)}
    linear = multifrequency([fg.PixelField(sed=LAW, rms=30)], **options)
    disguised = [NormalInDisguise(sed=LAW, rms=30)]
    return linear, cf.Model(linear.geometry, linear.channels, linear.spectrum, disguised)


def test_a_gaussian_density_gives_the_gaussian_solvers_sky(twins):
    linear, sampled = twins
    dense, synthesis = DenseReference(linear), linear.geometry.synthesis().as_matrix()
    method = cf.Wiener(draws=200, alternation={"stride": 2, "warmup": 40, "sweeps": 400})
    cmb = cf.infer(sampled, method, seed=1, solver=DENSE)["maps"]["draws"].values[:, 0, 0]
    offsets = cmb - synthesis @ dense.mean()[:36]
    assert np.all(abs(offsets.mean(axis=0)) < 6.5 * batch_error(offsets))  # t, for 48 pixels
    ratio = np.mean(
        offsets**2 / np.diag(synthesis @ dense.covariance()[:36, :36] @ synthesis.T), axis=1
    )
    assert abs(ratio.mean() - 1) < T_LIMIT * batch_error(ratio)


SHORT = {"warmup": 40, "stride": 5, "sweeps": 40}


@pytest.mark.parametrize(
    "method",
    [cf.ML(mc_error=0.1), cf.EM(iterations=12, draws=6, start="spectrum")],
    ids=["ml", "em"],
)
def test_time_averages_give_the_gaussian_maximum_and_errors(twins, method):
    amplitude, error = dense_answer(twins[0])
    result = cf.infer(twins[1], method.replace(alternation=SHORT), seed=1, solver=DENSE)
    estimate = result["estimate"]
    mc_error = estimate["amplitude_mc_error"].item()
    assert abs(estimate["amplitude"].item() - amplitude[0]) < z_limit() * mc_error
    assert mc_error < 0.2 * error[0]
    assert estimate["amplitude_error"].item() == pytest.approx(error[0], rel=0.2)


@pytest.mark.parametrize("correlation", [0, 0.5, 0.85])
def test_the_monte_carlo_error_is_the_scatter_of_correlated_chains(rng, correlation):
    count, sweeps, probes = 500, 2000, 100
    noise = rng.standard_normal((2 * sweeps, count))
    powers = signal.lfilter([1], [1, -correlation], noise, axis=0)[sweeps:]
    score = ChainScore(powers.mean(axis=0), rng.standard_normal((probes, count)) / 2, powers)
    low, high = stats.chi2.interval(1 - FALSE_ALARM / 3, count)
    assert low < np.sum(score.value**2) / np.mean(score.mc_error(np.eye(count)) ** 2) < high


@pytest.mark.filterwarnings("ignore:.*(R-hat|effective)")
def test_mcmc_gives_the_gaussian_posterior(twins):
    dense, grid = DenseReference(twins[0]), np.linspace(0.01, 12, 300)
    weights = np.exp([dense.log_likelihood([a]) - dense.log_likelihood() for a in grid])
    result = cf.infer(twins[1], cf.MCMC(chains=1, draws=300, warmup=40), seed=1, solver=DENSE)
    logs = np.log(result["posterior"]["amplitude"].values.ravel())
    exact = np.average(np.log(grid), weights=weights)
    assert abs(logs.mean() - exact) < T_LIMIT * batch_error(logs)
    assert list(result["maps"]["component"].values) == ["cmb", "foreground"]


@pytest.mark.filterwarnings("ignore::cmbframe.CmbframeWarning")
def test_an_interrupted_chain_resumes_bit_for_bit(twins, tmp_path, monkeypatch):
    method = cf.EM(iterations=3, draws=2, alternation={"warmup": 5, "stride": 2, "sweeps": 20})
    whole, calls, gradient = cf.infer(twins[1], method, seed=1, solver=DENSE), [], Normal.gradient

    def failing(self, field):
        calls.append(None)
        if len(calls) == 200:
            raise KeyboardInterrupt
        return gradient(self, field)

    monkeypatch.setattr(Normal, "gradient", failing)
    with pytest.raises(KeyboardInterrupt):
        cf.infer(twins[1], method, seed=1, solver=DENSE, checkpoint=tmp_path / "kept")
    resumed = cf.infer(
        twins[1], method, seed=1, solver=DENSE, checkpoint=tmp_path / "kept", resume=True
    )
    for group in ("estimate", "maps", "channels"):
        xr.testing.assert_identical(whole[group].to_dataset(), resumed[group].to_dataset())
