import numpy as np
import pytest
import xarray as xr
from scipy import stats

import cmbframe as cf
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.likelihood.fisher import FisherEstimator
from cmbframe.likelihood.score import ScoreEstimator
from cmbframe.runtime.run import Run
from cmbframe.testing import DenseReference
from support import DENSE, FALSE_ALARM, PROBES, assert_matches, dense_answer, patch, sphere, z_limit

BOTH_PATHS = pytest.mark.parametrize(
    "solver", [PROBES, cf.Solver(dense=True)], ids=["probes", "dense"]
)


def with_start(model, factor):
    start = {"TT": factor * model.spectrum.start["TT"]}
    return cf.Model(model.geometry, model.channels, model.spectrum.replace(start=start))


def test_the_dense_score_is_the_gradient_of_the_dense_likelihood():
    dense, theta = DenseReference(sphere()), np.array([0.7, 1.2, 0.9])
    steps = 1e-5 * np.eye(3)
    slope = [
        (dense.log_likelihood(theta + h) - dense.log_likelihood(theta - h)) / 2e-5 for h in steps
    ]
    np.testing.assert_allclose(dense.score(theta), slope, rtol=1e-5)


@pytest.mark.parametrize("preconditioner", ["diagonal", "auto"])
def test_the_score_and_fisher_matrix_are_right_at_zero_power_too(preconditioner):
    model, theta = sphere(), np.array([1.3, 0.8, 0.0])
    dense, run = DenseReference(model), Run(model, cf.Solver(preconditioner=preconditioner), seed=0)
    score = ScoreEstimator(run, model.data).measure(
        ApproximateFisher(model, theta), 100, 1e-3, None
    )
    assert np.all(abs(score.value - dense.score(theta)) < z_limit(3) * score.mc_error(np.eye(3)))
    fisher = FisherEstimator(run, precision=1e-3).measure(ApproximateFisher(model, theta))
    np.testing.assert_allclose(fisher, dense.fisher(theta), rtol=2e-3, atol=1e-3)


@pytest.mark.parametrize(
    "model", [patch(), sphere(), patch(size=12, padding=0.4)], ids=["flat", "sphere", "padded"]
)
def test_it_finds_the_dense_maximum(model):
    result = cf.infer(model, cf.ML(mc_error=0.03), seed=1, solver=PROBES)
    assert_matches(result, *dense_answer(model))
    estimate = result["estimate"]
    assert np.all(estimate["amplitude_mc_error"] < 0.033 * estimate["amplitude_error"])
    theta = estimate["amplitude"].values[0]
    assert float(result["fit"]["chi2"]) == pytest.approx(DenseReference(model).chi2(theta), abs=2)


def test_a_maximum_at_zero_is_found_exactly():
    for seed in range(20):
        model = patch(seed, size=16, rms=40, bands=(2, 1000, 1900, 2600))
        amplitude, error = dense_answer(model)
        if DenseReference(model).score(amplitude)[-1] * error[-1] < -0.5:
            break
    result = cf.infer(model, cf.ML(mc_error=0.03), seed=1, solver=PROBES)
    assert amplitude[-1] == pytest.approx(0, abs=1e-9)
    assert result["estimate"]["amplitude"].values[0, -1] == 0
    assert_matches(result, amplitude, error)


@BOTH_PATHS
@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.filterwarnings("ignore:.*(power is|orders of magnitude)")
def test_it_recovers_from_a_start_that_is_far_off(factor, solver):
    model = sphere(bands=(2, 6, 10, 15))
    amplitude, error = dense_answer(model)
    found = cf.infer(with_start(model, factor), cf.ML(mc_error=0.1), seed=1, solver=solver)[
        "estimate"
    ]
    assert np.all(abs(found["amplitude"].values[0] * factor - amplitude) < 0.1 * z_limit(3) * error)


def test_the_monte_carlo_error_is_the_scatter_over_seeds():
    model, count = patch(size=12), 20
    exact = dense_answer(model)[0]
    estimates = [
        cf.infer(model, cf.ML(mc_error=0.1), seed=seed, solver=DENSE)["estimate"]
        for seed in range(count)
    ]
    squared = np.mean([(e["amplitude"].values[0] - exact) ** 2 for e in estimates], axis=0)
    claimed = np.mean([e["amplitude_mc_error"].values[0] ** 2 for e in estimates], axis=0)
    low, high = np.array(stats.chi2.interval(1 - FALSE_ALARM / 3, count)) / count
    assert np.all((low < squared / claimed) & (squared / claimed < high))


def test_pulls_over_simulations_are_standard_normal():
    count, instrument = 100, patch(size=64, bands=(2, 1100, 1550, 1950))
    pulls, solver = [], PROBES
    for seed in range(count):
        mock = instrument.simulate(np.random.default_rng([seed, 1])).model
        estimate = cf.infer(mock, seed=seed, solver=solver)["estimate"]
        pulls.append((estimate["amplitude"].values[0] - 1) / estimate["amplitude_error"].values[0])
    assert np.all(abs(np.mean(pulls, axis=0)) * np.sqrt(count) < z_limit(3))
    assert abs(np.mean(pulls)) * np.sqrt(3 * count) < z_limit()
    low, high = stats.chi2.interval(1 - FALSE_ALARM, 3 * count)
    assert low < np.sum(np.square(pulls)) < high


@BOTH_PATHS
def test_values_under_the_mask_never_matter(solver):
    model = patch()
    channel = model.channels[0]
    hidden = channel.mask == 0
    junk = np.resize([np.nan, np.inf, -np.inf, 1e300, 0, -1], hidden.shape)
    noise = channel.noise.replace(rms=np.where(hidden, junk, channel.noise.rms))
    spoilt = channel.replace(map=np.where(hidden, junk, channel.map), noise=noise)
    clean, dirty = (
        cf.infer(cf.Model(model.geometry, c, model.spectrum), seed=1, solver=solver)
        for c in (channel, spoilt)
    )
    for group in ("estimate", "maps", "fit"):
        xr.testing.assert_identical(clean[group].to_dataset(), dirty[group].to_dataset())


@BOTH_PATHS
def test_a_monopole_and_dipole_never_matter(solver):
    model = sphere()
    offsets = np.array([2.7e6, 3000, -2000, 500]) @ np.array(
        list(model.geometry.offsets().values())
    )
    channel = model.channels[0].replace(map=model.channels[0].map + offsets)
    clean, offset = (
        cf.infer(m, seed=1, solver=solver)
        for m in (model, cf.Model(model.geometry, channel, model.spectrum))
    )
    xr.testing.assert_allclose(
        clean["estimate"].to_dataset(), offset["estimate"].to_dataset(), rtol=1e-3
    )


def test_the_result_does_not_depend_on_the_number_of_threads():
    model = patch(size=128)
    one, two = (cf.infer(model, cf.ML(draws=1), seed=3, threads=threads) for threads in (1, 2))
    for group in ("estimate", "maps"):
        xr.testing.assert_identical(one[group].to_dataset(), two[group].to_dataset())


@pytest.mark.parametrize(("factor", "cause"), [(0.5, "understated"), (2, "overstated")])
@pytest.mark.filterwarnings("ignore:the data show power above lmax")
def test_a_wrong_noise_level_gives_a_warning(factor, cause):
    model = patch(size=32)
    channel = model.channels[0]
    wrong = channel.replace(noise=channel.noise.replace(rms=factor * channel.noise.rms))
    with pytest.warns(cf.CmbframeWarning, match=f"does not fit.*{cause}"):
        cf.infer(cf.Model(model.geometry, wrong, model.spectrum), seed=1)


@BOTH_PATHS
@pytest.mark.filterwarnings("ignore:.*(power is|orders of magnitude)")
def test_running_out_of_steps_is_an_error(solver):
    with pytest.raises(cf.ConvergenceError, match="after 2 steps"):
        cf.infer(with_start(sphere(), 1e4), cf.ML(max_iterations=2), seed=1, solver=solver)


@BOTH_PATHS
def test_bands_that_a_small_survey_cannot_tell_apart_are_named(solver):
    model = sphere(bands=tuple(range(2, 15)))
    channel = model.channels[0].replace(mask=np.arange(432) < 6)
    with pytest.raises(cf.InputError, match=r"cannot tell the parameters TT .* apart"):
        cf.infer(cf.Model(model.geometry, channel, model.spectrum), seed=1, solver=solver)
