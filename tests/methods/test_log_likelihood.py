import numpy as np
import pytest
from scipy import stats

import cmbframe as cf
from cmbframe import log_likelihood
from cmbframe.likelihood import determinants
from cmbframe.runtime.run import Run
from cmbframe.testing import DenseReference
from cmbframe_healpix import Healpix
from support import FALSE_ALARM, PROBES, patch, polarised, sphere, z_limit


def reference(model, points):
    dense = DenseReference(model)
    constant = len(dense.noise) * np.log(2 * np.pi) / 2
    return np.array([dense.log_likelihood(theta) for theta in points]) - constant


def free_noise():
    model = sphere()
    return cf.Model(model.geometry, model.channels[0].replace(fit=["noise_scale"]), model.spectrum)


def stream():
    channel = cf.TimestreamChannel(
        scan={
            "kind": "satellite",
            "opening_deg": 50,
            "spin_period_s": 37,
            "precession_deg": 45,
            "precession_period_s": 230,
            "orbit_period_s": 700,
        },
        sample_rate_hz=1,
        duration_s=700,
        beam={"kind": "gaussian", "fwhm_arcmin": 1500},
        noise={"kind": "one_over_f", "rms": 10, "knee_hz": 0.05, "alpha": 1.5, "periodic": True},
    )
    model = cf.Model(Healpix(nside=4, lmax=6), channel, cf.BandPowers(bands=(2, 7)))
    return model.simulate(np.random.default_rng(0)).model


MODELS = {"flat": lambda: patch(size=14), "IQU": lambda: polarised("IQU"), "noise": free_noise}


@pytest.mark.parametrize("make", [*MODELS.values(), stream], ids=[*MODELS, "stream"])
def test_a_small_problem_is_exact(make):
    model = make()
    points = model.parameters.start * [[1], [1.1]]
    found = log_likelihood(model, points, seed=1)
    np.testing.assert_allclose(found["log_likelihood"], reference(model, points), atol=1e-6)
    assert not found["log_likelihood_error"].any()


@pytest.mark.parametrize("name", MODELS)
def test_probes_match_within_their_error_which_mostly_cancels_between_points(name):
    model = MODELS[name]()
    points = model.parameters.start * [[1], [1.1]]
    found, exact = log_likelihood(model, points, seed=1, solver=PROBES), reference(model, points)
    assert np.all(abs(found["log_likelihood"] - exact) < z_limit(6) * found["log_likelihood_error"])
    change, error = found["difference"][1], found["difference_error"][1]
    assert abs(change - (exact[1] - exact[0])) < z_limit(3) * error
    assert error < 0.4 * found["log_likelihood_error"][1] < 2


def test_the_stated_error_is_the_scatter_over_seeds():
    model, count = sphere(nside=4, bands=(2, 6, 11)), 24
    (exact,) = reference(model, [model.parameters.start])
    found = [log_likelihood(model, seed=k, probes=2, solver=PROBES) for k in range(count)]
    squared = np.sum([(f["log_likelihood"] - exact) ** 2 for f in found])
    low, high = stats.chi2.interval(1 - FALSE_ALARM, count)
    assert low < squared / np.mean([f["log_likelihood_error"] ** 2 for f in found]) < high


def test_lanczos_finds_the_determinant_of_correlated_noise_and_of_many_templates(monkeypatch):
    monkeypatch.setattr(determinants, "_DENSE_SAMPLES", 0)
    monkeypatch.setattr(determinants, "_DENSE_TEMPLATES", 0)
    for model in stream(), sphere():
        found = determinants.noise_determinant(Run(model, PROBES, 1), model.system(), 100)
        exact = np.linalg.slogdet(DenseReference(model).noise)[1]
        assert abs(found.value - exact) < z_limit(2) * found.error
        assert found.error < 3


@pytest.mark.filterwarnings("ignore:the chains are too short")
@pytest.mark.parametrize("method", [cf.ML(), cf.Wiener(), cf.MCMC(draws=5, warmup=2, chains=1)])
def test_a_result_holds_it_at_the_estimate_on_request(method):
    model = patch(size=10, bands=(2, 2000))
    assert "log_likelihood" not in cf.infer(model, method, seed=1)["fit"]
    result = cf.infer(model, method.replace(log_likelihood=True), seed=1)
    theta = result["estimate"]["amplitude"].values[0] if "estimate" in result else [1.0]
    assert result["fit"]["log_likelihood"].item() == pytest.approx(reference(model, [theta])[0])
    assert result["fit"]["log_likelihood_error"] == 0


def test_bad_points_are_named():
    with pytest.raises(cf.InputError, match="TT 2-5 = -1 is outside its range"):
        log_likelihood(sphere(), {"TT 2-5": [1, -1]}, seed=1)
    with pytest.raises(cf.InputError, match="is no covariance"):
        log_likelihood(polarised("IQU"), {"TE 2-5": 5}, seed=1)
