"""Parameters of the instrument and of distortions, against the dense likelihood."""

import numpy as np
import pytest

import cmbframe as cf
import cmbframe_foregrounds as fg
from chains import assert_follows, exact_quantiles, sample, tiny
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.likelihood.dense import DenseLikelihood
from cmbframe.likelihood.joint_fisher import JointFisherEstimator
from cmbframe.runtime.run import Run
from cmbframe.testing import DenseReference
from cmbframe_distortions import Rotation
from support import DENSE, PROBES, multifrequency, patch, polarised, sphere, z_limit

EXACT = cf.Solver(dense=True)


def freed(model, fit, spectrum=None, distortions=(), **changes):
    """The model with these options of its first channel free, and perhaps misstated."""
    channels = [model.channels[0].replace(fit=fit, **changes), *model.channels[1:]]
    parts = spectrum or model.spectrum, model.foregrounds, distortions
    return cf.Model(model.geometry, channels, *parts)


def calibration_against_bands(sigma=0.15):
    """The bands take in every mode, so that only the prior tells them from the calibration."""
    prior = {"kind": "gaussian", "mean": 1.1, "sigma": sigma} if sigma else "uniform"
    return freed(patch(size=14, bands=(2, 1200, 2601)), {"calibration": prior})


def foreground_and_calibration():
    field = fg.GaussianField(
        name="synchrotron", sed=fg.PowerLaw(beta=-3, pivot_ghz=30), spectrum={"dl": 2000}
    )
    model = multifrequency([field], rms=4.0)
    parts = model.spectrum, [field.replace(fit=["amplitude"])]
    channels = [
        *model.channels[:2],
        model.channels[2].replace(fit=["calibration"], calibration=0.9),
    ]
    return cf.Model(model.geometry, channels, *parts)


KINDS = {
    "noise": lambda: freed(patch(size=14, bands=(2, 800, 1400)), ["noise_scale"], noise_scale=1.3),
    "calibration": calibration_against_bands,
    "beam": lambda: freed(
        patch(size=14, rms=3), ["fwhm_arcmin"], beam={"kind": "gaussian", "fwhm_arcmin": 4.5}
    ),
    "angle": lambda: freed(
        polarised(rms=0.1, spectra=["EE", "BB"]),
        ["polarisation_angle_deg"],
        polarisation_angle_deg=9,
    ),
    "rotation": lambda: freed(
        polarised(rms=0.1, spectra=["EE", "BB"]),
        ["noise_scale"],
        distortions=[Rotation(angle_deg=9, fit=["angle_deg"])],
    ),
    "foreground": foreground_and_calibration,
}


def posterior_maximum(model):
    """The reference's maximum, and its errors, with the prior."""
    dense, family = DenseReference(model), model.parameters
    theta = family.start
    for _ in range(60):
        curvature = dense.fisher(theta) + family.prior.curvature(theta)
        step = np.linalg.solve(curvature, dense.score(theta) + family.prior.gradient(theta))
        if step @ curvature @ step < 1e-5:
            return theta, np.sqrt(np.diag(np.linalg.inv(curvature)))
        theta = theta + 0.7 * step
    raise AssertionError("the reference has not converged")


def estimates(result, model):
    """The values, errors and Monte Carlo errors of all parameters."""
    found = result["estimate"]
    return [
        np.concatenate([np.ravel(found[name + end]) for name in ["amplitude", *model.free.names]])
        for end in ("", "_error", "_mc_error")
    ]


@pytest.mark.parametrize("kind", KINDS)
def test_ml_finds_the_dense_maximum_and_its_errors_on_both_paths(kind):
    model = KINDS[kind]()
    theta, error = posterior_maximum(model)
    assert np.max(abs(theta - model.parameters.start) / error) > 0.5  # the start would not pass
    found, errors, _ = estimates(cf.infer(model, seed=1, solver=EXACT), model)
    assert np.max(abs(found - theta) / error) < 0.02
    np.testing.assert_allclose(errors, error, rtol=0.01)
    result = cf.infer(model, cf.ML(mc_error=0.12), seed=1, solver=PROBES)
    found, errors, mc_error = estimates(result, model)
    assert np.all(mc_error < 0.135 * error)
    assert np.all(abs(found - theta) < z_limit(theta.size) * mc_error + 0.04 * error)
    np.testing.assert_allclose(errors, error, rtol=0.1)


@pytest.mark.parametrize("sigma", [0.002, 3])
def test_the_probes_resolve_a_calibration_that_only_its_prior_fixes(sigma):
    """At the wider prior, knowing the bands would shrink its error a hundredfold."""
    prior = {"kind": "gaussian", "mean": 1, "sigma": sigma}
    model = freed(
        patch(size=20, bands=(2, 1200, 2601)), {"calibration": prior, "noise_scale": "uniform"}
    )
    theta, meter = model.parameters.start, JointFisherEstimator(Run(model, PROBES, 1), 0.03)
    exact = DenseLikelihood(model)
    expected = np.linalg.inv(exact.fisher(theta) + model.parameters.prior.curvature(theta))
    found = np.linalg.inv(meter.measure(ApproximateFisher(model, theta)))
    np.testing.assert_allclose(np.diag(found) ** 0.5, np.diag(expected) ** 0.5, rtol=0.08)
    steps = np.array([cf.lcdm()["TT"][:2601] * (np.arange(2601) // 650 == k) for k in range(4)])
    response, reference = (
        r[:, 0, 0] @ steps.T
        for r in (meter.response(ApproximateFisher(model, theta)), exact.response(theta))
    )
    assert np.all(abs(response - reference) < 0.25 * abs(reference).max(axis=1, keepdims=True))


@pytest.mark.parametrize("solver", [EXACT, PROBES], ids=["dense", "probes"])
@pytest.mark.parametrize("method", ["ml", "em", "mcmc", "forecast"])
def test_a_calibration_with_no_prior_is_named_with_the_bands(method, solver):
    with pytest.raises(cf.InputError, match=r"cannot tell .*TT 2-1199.*channel0_calibration apart"):
        cf.infer(calibration_against_bands(None), method, seed=1, solver=solver)


def test_parameters_that_the_data_hardly_tell_apart_are_named():
    """Only the faint multipoles above the last band separate them."""
    model = freed(patch(size=20, rms=20, bands=(2, 1200, 2300)), ["calibration"])
    with pytest.warns(cf.CmbframeWarning, match=r"hardly tell .*TT 2-1199.*channel0_calibration"):
        cf.infer(model, "forecast", seed=1)


@pytest.mark.parametrize("kind", ["noise", "calibration"])
def test_em_reaches_the_maximum_too(kind):
    model = KINDS[kind]()
    theta, error = posterior_maximum(model)
    result = cf.infer(model, cf.EM(iterations=6, draws=20), seed=1, solver=PROBES)
    found, errors, mc_error = estimates(result, model)
    assert np.all(mc_error < 0.4 * error)
    assert np.all(abs(found - theta) < z_limit(3) * mc_error + 0.1 * error)
    np.testing.assert_allclose(errors, error, rtol=0.2)  # they are found at its own estimate


@pytest.mark.parametrize(("option", "solver"), [("calibration", DENSE), ("noise_scale", EXACT)])
def test_mcmc_follows_dense_integration(option, solver):
    spectrum = cf.BandPowers(bands=(2, 2501), prior={"lower": 0, "upper": 8})
    model = freed(tiny(spectrum, size=5), {option: {"kind": "gaussian", "mean": 1.2, "sigma": 0.2}})
    grids = np.linspace(0, 8, 45), np.linspace(0.3, 2.1, 19)
    quantiles = exact_quantiles(model, grids, model.parameters.prior.log_density)
    posterior = sample(model, solver=solver, chains=1, draws=400, warmup=30)["posterior"]
    draws = np.stack([posterior["amplitude"][..., 0, 0], posterior[f"channel0_{option}"]], axis=-1)
    assert_follows(draws, quantiles, fewest=40)


def test_a_beam_cannot_be_fitted_beside_a_non_gaussian_foreground():
    field = fg.LogNormalField(sed=fg.PowerLaw(beta=-2, pivot_ghz=30), median=5, sigma=1)
    model = multifrequency([field])
    with pytest.raises(cf.InputError, match="30 GHz_fwhm_arcmin changes how a channel sees"):
        cf.infer(freed(model, ["noise_scale", "fwhm_arcmin"]), seed=1)


@pytest.mark.parametrize("solver", [EXACT, PROBES], ids=["dense", "probes"])
def test_a_forecast_needs_no_data_and_gives_the_dense_errors(solver):
    model = freed(sphere(), ["noise_scale"], map=None)
    theta = model.parameters.start
    found, errors, _ = estimates(cf.infer(model, "forecast", seed=1, solver=solver), model)
    np.testing.assert_array_equal(found, theta)
    expected = np.diag(np.linalg.inv(DenseReference(model).fisher(theta))) ** 0.5
    np.testing.assert_allclose(errors, expected, rtol=0.1 if solver is PROBES else 1e-5)


def test_two_half_missions_give_the_spectrum_whatever_noise_they_state():
    """Their noise is misstated by 20% and -15%."""
    count, whole = 50, patch(size=10, rms=14, bands=(2, 1250, 2300))
    halves = [whole.channels[0].replace(name=name, map=None) for name in ("first", "second")]
    truth, pulls, ratios = cf.Model(whole.geometry, halves, whole.spectrum), [], []
    known = np.diag(np.linalg.inv(DenseReference(truth).fisher())) ** 0.5

    def fitted(channels, fit):
        pairs = zip(channels, (1.2, 0.85), strict=True)
        stated = [c.replace(noise=c.noise.replace(rms=f * c.noise.rms), fit=fit) for c, f in pairs]
        return cf.Model(whole.geometry, stated, whole.spectrum)

    method = cf.ML()
    for seed in range(count):
        mock = fitted(truth.simulate(np.random.default_rng(seed)).model.channels, ["noise_scale"])
        theta = method.estimate(cf.Likelihood(mock, seed=seed, solver=EXACT)).theta
        pulls.append((theta[:2] - 1) / known)
        ratios.append(theta[2:] * (1.2, 0.85))
    true_scales = [1, 1, 1 / 1.2, 1 / 0.85]
    errors = np.diag(np.linalg.inv(DenseReference(mock).fisher(np.array(true_scales)))) ** 0.5
    assert errors[0] < 1.1 * known[0]
    assert np.all(abs(np.mean(pulls, axis=0)) * known / errors[:2] < z_limit(2) / np.sqrt(count))
    assert np.all(abs(np.mean(ratios, axis=0) - 1) < z_limit(2) * 1.2 * errors[2:] / np.sqrt(count))
