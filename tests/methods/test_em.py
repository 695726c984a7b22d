from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cmbframe as cf
from cmbframe.likelihood.complete import CompleteData
from cmbframe.methods.em import em_step
from cmbframe.methods.guesses import data_minus_noise, flat_spectrum
from cmbframe.runtime.run import Run
from cmbframe.testing import DenseReference
from cmbframe.testing.strategies import models
from support import PROBES, dense_answer, patch, sphere, z_limit


def exact_step(dense, theta):
    """EM's update, with the expectation from the dense posterior."""
    complete = CompleteData(dense.model.parameters, theta)
    values, vectors = np.linalg.eigh(dense.covariance(theta))
    skies = [dense.mean(theta), *(vectors * np.sqrt(abs(values))).T.copy()]
    return complete.maximise(sum(map(complete.statistic, skies)))


@given(models(), st.floats(-3, 3))
def test_the_exact_step_never_lowers_the_likelihood(model, log_start):
    dense, thetas = DenseReference(model), [np.array([10**log_start])]
    for _ in range(3):
        thetas.append(exact_step(dense, thetas[-1]))
    for before, after in pairwise(map(dense.log_likelihood, thetas)):
        assert after >= before - 1e-7 * (1 + abs(before))


def test_the_exact_iteration_climbs_to_the_dense_maximum():
    dense = DenseReference(sphere(nside=4, bands=(2, 5, 8, 11)))
    thetas = [np.array([5, 0.1, 1])]
    for _ in range(40):
        thetas.append(exact_step(dense, thetas[-1]))
    assert np.all(np.diff([dense.log_likelihood(theta) for theta in thetas]) > -1e-9)
    np.testing.assert_allclose(thetas[-1], dense.maximum(), rtol=1e-3)


def test_the_step_is_the_mean_power_of_the_sky_in_each_band(rng):
    model = sphere()
    ell, sky = model.modes.ell.astype(int), rng.standard_normal(model.modes.size)
    complete = CompleteData(model.parameters, np.array([2, 0.5, 7]))
    bands = [(ell >= low) & (ell < high) for low, high in pairwise(model.spectrum.bands)]
    expected = [np.mean(sky[band] ** 2 / cf.lcdm()["TT"][ell[band]]) for band in bands]
    np.testing.assert_allclose(complete.maximise(complete.statistic(sky)), expected)


def test_the_monte_carlo_step_estimates_the_exact_one():
    model, theta = patch(size=14), np.array([0.5, 2, 1])
    step = em_step(Run(model, cf.Solver(tolerance=0.01), seed=0), model.data, theta, 200, ())
    error = np.sqrt(np.diag(step.noise))
    assert np.all(abs(step.theta - exact_step(DenseReference(model), theta)) < z_limit(3) * error)


@pytest.mark.parametrize("start", ["data", "flat", "spectrum"])
def test_it_shares_the_dense_maximum_from_each_start(start):
    model = sphere(nside=4, rms=4, bands=(2, 5, 8, 11))
    amplitude, error = dense_answer(model)
    result = cf.infer(model, cf.EM(iterations=15, draws=8, start=start), seed=2, solver=PROBES)
    estimate = result["estimate"].to_dataset().sel(spectrum="TT")
    assert np.all(
        abs(estimate["amplitude"] - amplitude) < z_limit(9) * estimate["amplitude_mc_error"]
    )
    assert np.all(estimate["amplitude_mc_error"] < 0.2 * error)
    assert result["history"]["amplitude"].shape == (16, 1, 3)


def test_stopping_far_from_the_maximum_gives_a_warning():
    with pytest.warns(cf.CmbframeWarning) as caught:
        cf.infer(patch(size=32), cf.EM(iterations=1, start="flat"), seed=1)
    assert any("over an error bar from the maximum" in str(w.message) for w in caught)


def test_data_minus_noise_is_right_on_average(rng):
    model, count = patch(size=64, rms=16, bands=(2, 1000, 1400, 1800)), 30
    start = {"TT": cf.lcdm()["TT"] / 2}
    halved = cf.Model(model.geometry, model.channels, model.spectrum.replace(start=start))
    guesses = [data_minus_noise(halved, model.simulate(rng).model.data, rng) for _ in range(count)]
    error = np.std(guesses, axis=0, ddof=1) / np.sqrt(count)
    assert np.all(abs(np.mean(guesses, axis=0) - 2) < z_limit(3) * error)


def test_the_flat_start_is_below_the_noise_spectrum(rng):
    model = sphere(bands=tuple(range(2, 12)))
    cl = flat_spectrum(model, rng) * cf.lcdm()["TT"][2:11]
    np.testing.assert_allclose(cl, cl[0])
    assert 0 < cl[0] < np.mean(model.observations[0].noise.variance) * model.geometry.pixel_area
