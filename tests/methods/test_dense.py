import json
import warnings

import numpy as np
import pytest

import cmbframe as cf
import cmbframe_foregrounds as fg
from cmbframe.interfaces import ModeMatrix
from cmbframe.likelihood.approximate import samples_of
from cmbframe.likelihood.dense import DenseLikelihood
from cmbframe.testing import DenseReference
from support import PROBES, dense_answer, multifrequency, patch, polarised, sphere

SYNCHROTRON = fg.GaussianField(
    name="synchrotron", sed=fg.PowerLaw(beta=-3, pivot_ghz=30), spectrum={"dl": 400, "slope": -0.6}
)


def few_samples():
    model = polarised("QU", nside=8, bands=(2, 9, 17))
    channel = model.channels[0].replace(mask=np.arange(768) < 60)
    return cf.Model(model.geometry, channel, model.spectrum)


MODELS = {
    "sphere": sphere,
    "flat": lambda: patch(size=12, padding=0.4),
    "IQU": lambda: polarised("IQU"),
    "few samples": few_samples,
    "foreground": lambda: multifrequency([SYNCHROTRON]),
}
SPACES = {"modes": (False, False), "both": (True, False), "samples": (True, True)}


def in_space(model, space):
    dense = DenseLikelihood(model)
    reduce, factorise = SPACES[space]
    dense.cost = dense.cost._replace(reduce_on_samples=reduce, factorise_on_samples=factorise)
    return dense


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("name", MODELS)
def test_it_is_the_reference_likelihood_in_every_space(name, space, rng):
    model = MODELS[name]()
    dense, reference, start = in_space(model, space), DenseReference(model), model.parameters.start
    moved = start * rng.uniform(0.9, 1.3, start.size)
    at_zero = np.where(np.arange(start.size) == 1, 0, moved)  # with TE, that spectrum is singular
    noise = 0 if dense.has_noise_determinant else np.linalg.slogdet(reference.noise)[1] / 2
    for theta in moved, model.parameters.pull_in(at_zero):
        fisher = reference.fisher(theta)
        scale = np.sqrt(np.diag(fisher))
        expected = reference.log_likelihood(theta)
        assert dense.log_likelihood(theta) - noise == pytest.approx(expected, abs=1e-6)
        np.testing.assert_allclose(
            dense.score(theta) / scale, reference.score(theta) / scale, atol=1e-6, rtol=1e-6
        )
        assert abs((dense.fisher(theta) - fisher) / np.outer(scale, scale)).max() < 1e-6


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("name", ["flat", "IQU", "few samples"])
def test_the_response_gives_the_mean_score_under_another_spectrum(name, space, rng):
    model = MODELS[name]()
    modes, theta, reference = model.modes, model.parameters.start, DenseReference(model)
    change = rng.normal(size=(len(modes.fields), len(modes.fields), modes.lmax + 1))
    change += change.transpose(1, 0, 2)
    gain = reference.response
    covariance = gain @ model.parameters.power(theta).as_matrix() @ gain.T + reference.noise
    precision = gain.T @ np.linalg.solve(covariance, gain)
    spread = ModeMatrix(np.array([[modes.spread(cl) for cl in row] for row in change])).as_matrix()
    power = [model.parameters.power(theta + step).as_matrix() for step in np.eye(theta.size)]
    slopes = np.array(power) - model.parameters.power(theta).as_matrix()
    expected = np.sum(slopes * (precision @ spread @ precision), axis=(1, 2)) / 2
    each_once = np.triu(change.T).T
    found = np.sum(in_space(model, space).response(theta) * each_once, axis=(1, 2, 3))
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8 * abs(expected).max())


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("name", MODELS)
def test_the_wiener_filter_and_the_filter_are_the_references(name, space, rng):
    model = MODELS[name]()
    dense, reference = in_space(model, space), DenseReference(model)
    theta = model.parameters.start * rng.uniform(0.9, 1.1, model.parameters.start.size)
    np.testing.assert_allclose(dense.wiener_filter(theta), reference.white_mean(theta), atol=1e-6)
    sky, system = rng.normal(size=model.modes.shape), model.system(theta)
    expected = reference.white_mean(theta, samples_of(system, sky))[: sky.size]
    found = system.priors[0].root.T @ dense.times_filter(theta, sky[None]).ravel()
    np.testing.assert_allclose(found, expected, atol=1e-6 * abs(expected).max())


def test_a_wiener_filter_that_misses_the_bound_is_solved_for(monkeypatch):
    model = patch(size=12)
    exact = cf.infer(model, seed=1)
    wiener_filter = DenseLikelihood.wiener_filter
    monkeypatch.setattr(DenseLikelihood, "wiener_filter", lambda *args: 1.1 * wiener_filter(*args))
    solved = cf.infer(model, seed=1)
    assert solved["solver/iterations"].item() > 0
    assert solved["fit/chi2"].item() == pytest.approx(exact["fit/chi2"].item(), abs=0.01)


@pytest.mark.parametrize("name", ["sphere", "flat", "few samples"])
def test_ml_on_a_small_problem_is_exact_unasked(name):
    model = MODELS[name]()
    result = cf.infer(model, seed=1)
    estimate, (theta, error) = result["estimate"], dense_answer(model)
    assert np.max(abs(estimate["amplitude"].values.ravel() - theta) / error) < 0.01
    np.testing.assert_allclose(estimate["amplitude_error"].values.ravel(), error, rtol=0.005)
    assert not estimate["amplitude_mc_error"].any()
    assert result["solver"]["iterations"].values.tolist() == [0]  # the Wiener filter's bound
    assert cf.infer(model, seed=1, solver=PROBES)["estimate"]["amplitude_mc_error"].all()


def test_a_large_problem_is_left_to_probes_and_refused_if_forced():
    model = patch(size=256)
    assert cf.Likelihood(model, seed=0).estimators.dense is None
    with pytest.raises(cf.InputError, match=r"solver.dense: .* would need .* GB"):
        cf.infer(model, seed=1, solver=cf.Solver(dense=True))


def test_warnings_are_stored_whether_they_are_shown_or_not():
    model = patch()
    assert json.loads(cf.infer(model, seed=1).attrs["warnings"]) == []
    channel = model.channels[0]
    wrong = channel.replace(noise=channel.noise.replace(rms=channel.noise.rms / 2))
    model = cf.Model(model.geometry, wrong, model.spectrum)
    with pytest.warns(cf.CmbframeWarning) as shown:
        stored = json.loads(cf.infer(model, seed=1).attrs["warnings"])
    assert stored == [str(warning.message) for warning in shown]
    with warnings.catch_warnings(action="ignore"):
        assert json.loads(cf.infer(model, seed=1).attrs["warnings"]) == stored
