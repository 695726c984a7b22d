from dataclasses import replace

import numpy as np
import pytest

import cmbframe as cf
from chains import (
    assert_follows,
    calibration_ranks,
    draws_of,
    exact_quantiles,
    misses,
    powers,
    sample,
    tiny,
    uniformity,
    weighted_quantiles,
)
from cmbframe.interfaces import Sampler
from cmbframe.methods.mcmc.rescaling import Rescaler
from cmbframe.methods.mcmc.target import Posterior
from cmbframe.testing import DenseReference
from cmbframe_ringset import RingSet
from support import FALSE_ALARM, z_limit

pytest.importorskip("arviz")


@pytest.fixture(scope="module")
def model():
    return tiny()


@pytest.fixture(scope="module")
def exact(model):
    return exact_quantiles(model, [powers(40, 0.5, 55), powers(60, 2, 45)])


@pytest.fixture(scope="module")
def result(model):
    return sample(model, chains=4, draws=1500, warmup=50)


def test_the_default_finds_the_exact_quantiles_at_high_and_low_signal(model, result, exact):
    assert abs(misses(draws_of(result, model), exact)).max() < 0.04
    assert_follows(draws_of(result, model), exact, fewest=2500)


def test_gibbs_follows_the_exact_posterior(model, exact):
    result = sample(model, sampler="gibbs", chains=1, draws=3000, warmup=50)
    assert_follows(draws_of(result, model), exact, fewest=100)


def test_the_independence_sampler_follows_the_exact_posterior(model, exact):
    result = sample(model, sampler="independence", chains=1, draws=700, warmup=40)
    assert_follows(draws_of(result, model), exact, fewest=100)


def test_the_independence_sampler_takes_an_exact_likelihood_where_there_is_one():
    channel = cf.MapChannel(
        beam={"kind": "gaussian", "fwhm_arcmin": 600}, noise={"kind": "white", "rms": 60}
    )
    model = cf.Model(RingSet(lmax=5, rings=11, phases=11), channel, cf.BandPowers(bands=(2, 6)))
    model = model.simulate(np.random.default_rng(0)).model
    result = sample(model, sampler="independence", chains=1, draws=400, warmup=30)
    assert result["solver"].sizes["solve"] < 2 * 430  # the exchange algorithm needs five a step
    assert_follows(draws_of(result, model), exact_quantiles(model, [powers(30, 0.5, 150)]))


def test_the_maps_are_the_mean_and_scatter_over_sky_and_spectrum(model, result):
    dense, synthesis = DenseReference(model), model.geometry.synthesis().as_matrix()
    thetas = draws_of(result, model).reshape(-1, 2)[::10]
    means = np.array([synthesis @ dense.mean(theta) for theta in thetas])
    within = [np.diag(synthesis @ dense.covariance(theta) @ synthesis.T) for theta in thetas]
    deviation = np.sqrt(np.mean(within, axis=0) + means.var(axis=0))
    error = np.sqrt(deviation**2 / 6000 + means.var(axis=0) / len(thetas))
    mean, std = (result["maps"][name].values.ravel() for name in ("mean", "std"))
    assert np.max(abs(mean - means.mean(axis=0)) / error) < z_limit(mean.size)
    np.testing.assert_allclose(std, deviation, rtol=0.06)


def test_blackwell_rao_is_the_dense_likelihood(model, result):
    likelihood, dense = cf.BlackwellRao(result), DenseReference(model)
    shape, ell = cf.lcdm()["TT"], np.arange(10_001)

    def cl(low, high):
        return shape * np.where(ell < 1600, low, high)

    for theta in (0.4, 1.0), (2.0, 0.7), (0.8, 5.0):
        found = likelihood.log_likelihood(cl(*theta)) - likelihood.log_likelihood(cl(1, 2))
        exact = dense.log_likelihood(theta) - dense.log_likelihood((1, 2))
        error = np.sqrt(
            1 / likelihood.effective_draws(cl(*theta)) + 1 / likelihood.effective_draws(cl(1, 2))
        )
        assert error < 0.07
        assert abs(found - exact) < z_limit(3) * error


@pytest.mark.filterwarnings("ignore:few of the chains' skies count")
def test_blackwell_rao_marginalises_the_bands_left_out(model, result, exact):
    likelihood, grid = cf.BlackwellRao(result, lmax=1599), powers(40, 0.5, 200)[1:]
    density = np.exp([likelihood.log_likelihood(a * cf.lcdm()["TT"]) for a in grid])
    below = [
        np.trapezoid(np.interp(g := np.linspace(0, q, 300), grid, density), g) for q in exact[0]
    ]
    np.testing.assert_allclose(below, [0.025, 0.16, 0.5, 0.84, 0.975], atol=0.015)


@pytest.mark.parametrize(
    ("cl", "message"),
    [(np.ones(100), "from l = 0 to"), (-np.ones(3000), "not a power"), ({"EE": [1]}, "needs TT")],
)
def test_blackwell_rao_refuses_a_bad_spectrum(result, cl, message):
    with pytest.raises(cf.InputError, match=message):
        cf.BlackwellRao(result).log_likelihood(cl)


def test_arviz_reads_the_result(result, tmp_path):
    import arviz

    cf.save_result(result, tmp_path / "result.nc")
    table = arviz.summary(arviz.from_netcdf(tmp_path / "result.nc"), "amplitude", round_to="none")
    np.testing.assert_allclose(table["mean"], result["estimate"]["amplitude"].values[0])
    np.testing.assert_allclose(table["ess_bulk"], result["diagnostics"]["ess_bulk"])
    np.testing.assert_allclose(table["r_hat"], result["diagnostics"]["r_hat"])
    median = result["posterior"]["dl"].median(["chain", "draw"])
    np.testing.assert_allclose(result["intervals"]["dl"].sel(quantile=0.5), median)
    stored, cl = cf.BlackwellRao(cf.open_result(tmp_path / "result.nc")), cf.lcdm()
    assert stored.log_likelihood(cl) == cf.BlackwellRao(result).log_likelihood(cl)


def test_the_ranks_of_true_values_are_uniform():
    assert uniformity(calibration_ranks(40)) > FALSE_ALARM


def test_calibration_fails_without_the_rescaling_jacobian(monkeypatch):
    log_density = Rescaler._log_density

    def without(self, filters, *sums):
        volume = self._multipoles.counts[1:] @ np.log(filters.roots[1:, 0])  # ln det R
        return log_density(self, filters, *sums) - volume

    monkeypatch.setattr(Rescaler, "_log_density", without)
    assert uniformity(calibration_ranks(20)) < FALSE_ALARM


@pytest.mark.filterwarnings("ignore:no chain ever moved")
def test_calibration_fails_with_the_printed_acceptance_rule(monkeypatch):
    def printed(target, new, old, rng):
        before, after = (target.system(theta).priors[0].power.diagonal for theta in (old, new))
        return -np.log(after[before > 0] / before[before > 0]).sum() / 2

    monkeypatch.setattr(Posterior, "log_likelihood_ratio", printed)
    assert uniformity(calibration_ranks(12, sampler="independence")) < FALSE_ALARM


@pytest.mark.parametrize("sampler", ["rescaling", "gibbs"])
def test_priors_shape_the_posterior(sampler):
    prior = {
        "TT": {"kind": "jeffreys", "lower": 0.5, "upper": 20},
        "TT 1600-2500": {"kind": "gaussian", "mean": 1, "sigma": 0.4},
    }
    model = tiny(cf.BandPowers(bands=(2, 1600, 2501), prior=prior))
    grids = [np.geomspace(0.5, 20, 35), np.linspace(0, 2.8, 25)]
    exact = exact_quantiles(model, grids, lambda t: -np.log(t[0]) - (t[1] - 1) ** 2 / 0.32)
    result = sample(model, sampler=sampler, chains=1, draws=800, warmup=40)
    assert_follows(draws_of(result, model), exact, fewest=100)

    likelihood, dense, shape = cf.BlackwellRao(result), DenseReference(model), cf.lcdm()["TT"]
    found = likelihood.log_likelihood(1.4 * shape) - likelihood.log_likelihood(0.8 * shape)
    exact = dense.log_likelihood([1.4, 1.4]) - dense.log_likelihood([0.8, 0.8])
    assert found == pytest.approx(exact, abs=0.4)  # the prior is divided out


def test_a_function_with_a_joint_prior_follows_the_exact_posterior():
    def spectrum(ell, level, slope):
        return level * 1e-3 * (np.maximum(ell, 1) / 1200) ** -slope * (ell > 1)

    def prior(theta):
        level, slope = theta
        return -level / 4 - (slope - 4) ** 2 / 2 if level > 0 else -np.inf

    family = cf.FunctionSpectrum(
        function=spectrum, parameters={"level": 3, "slope": 4}, prior=prior
    )
    model = tiny(family)
    exact = exact_quantiles(model, [powers(25, 2, 35) + 1e-9, np.linspace(1, 8, 30)], prior)
    result = sample(model, chains=1, draws=350, warmup=40)
    assert_follows(draws_of(result, model), exact, fewest=100)
    assert "blackwell_rao" not in result
    with pytest.raises(cf.InputError, match="needs a result of mcmc with band powers"):
        cf.BlackwellRao(result)


POLARISED = {
    "EE and BB": ("QU", 1.0, cf.BandPowers(bands=(2, 2501))),
    "TT, TE and EE": ("IQU", 4.0, cf.BandPowers(bands=(2, 2501), spectra=("TT", "EE", "TE"))),
}


@pytest.mark.parametrize("case", POLARISED)
def test_polarised_spectra_follow_the_exact_posterior(case):
    stokes, rms, spectrum = POLARISED[case]
    model = tiny(spectrum, rms, size=5, stokes=stokes)
    draws = draws_of(sample(model, chains=1, draws=400, warmup=50), model)
    exact, worth = weighted_quantiles(model, draws)
    assert worth > 250
    assert_follows(draws, exact, fewest=100, reference_draws=worth)
    for theta in draws[0]:
        assert np.linalg.eigvalsh(model.parameters.power(theta).blocks.T).min() >= 0


def test_the_tensor_ratio_follows_the_exact_posterior():
    model = tiny(cf.TensorRatio(), 0.3, size=5, stokes="QU", pixel_arcmin=120)
    result = sample(model, chains=1, draws=300, warmup=40)
    assert_follows(draws_of(result, model), exact_quantiles(model, [powers(30, 0.01, 150)]), 100)


class Drifting(Sampler):
    """Gibbs, with a tuning value that would grow for ever."""

    def step(self, target, state, rng):
        state = target.draw_parameters(target.draw_sky(state, rng), rng)
        count = state.tuning.get("count", np.array(0.0))
        return replace(state, tuning={"count": count + 1}, stats={"count": float(count)})


def test_a_plugin_sampler_tunes_during_warm_up_only(model):
    registry = cf.Registry()
    registry.add("drifting", Drifting)
    sampler = registry.create("sampler", "drifting")
    result = sample(model, sampler=sampler, chains=2, draws=6, warmup=5)
    assert (result["sample_stats"]["count"] == 5).all()
