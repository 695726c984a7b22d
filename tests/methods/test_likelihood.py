"""The public likelihood, by both paths, against dense algebra and on a sky that healpy made."""

import healpy as hp
import numpy as np
import pytest
import xarray as xr
from scipy import optimize

import cmbframe as cf
from cmbframe.testing import DenseReference
from cmbframe_foregrounds import GaussianField, PowerLaw
from cmbframe_healpix import Healpix
from support import multifrequency, z_limit

NSIDE, LMAX, FWHM = 8, 18, 500
BOTH_PATHS = pytest.mark.parametrize("dense", [True, False], ids=["dense", "probes"])
THETA = np.array([1.3, 0.8, 1.1])


def sky(seed, rms=12.0):
    rng, cl = np.random.default_rng(seed), cf.lcdm()["TT"][: LMAX + 1]
    _, m = hp.Alm.getlm(LMAX)
    white = rng.standard_normal((2, m.size)) * np.where(m, 0.5**0.5, [[1], [0]])
    alm = hp.almxfl(white[0] + 1j * white[1], cl**0.5 * hp.gauss_beam(np.radians(FWHM / 60), LMAX))
    return hp.alm2map(alm, NSIDE) + rms * rng.standard_normal(12 * NSIDE**2)


def channel(seed, rms=12.0, **options):
    return cf.MapChannel(
        map=sky(seed, rms),
        mask=abs(hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]) > 0.25,
        beam={"kind": "gaussian", "fwhm_arcmin": FWHM, "pixel_window": False},
        noise={"kind": "white", "rms": rms},
        **options,
    )


def masked_sphere(seed=1, **options):
    geometry = Healpix(nside=NSIDE, lmax=LMAX)
    return cf.Model(geometry, channel(seed, **options), cf.BandPowers(bands=[2, 8, 13, 19]))


def likelihood(model, dense, mc_error=0.2):
    solver = cf.Solver(dense=dense, preconditioner="dense")
    return cf.Likelihood(model, seed=1, solver=solver, mc_error=mc_error)


@BOTH_PATHS
@pytest.mark.parametrize("fit", [[], ["noise_scale"]])
def test_its_value_and_derivatives_are_those_of_dense_algebra(dense, fit):
    model = masked_sphere(fit=fit)
    like, exact = likelihood(model, dense, 0.05), DenseReference(model)
    theta = np.append(THETA, [1.05] * len(fit))
    covariance = np.linalg.inv(exact.fisher(theta))
    sigma = np.sqrt(np.diag(covariance))
    # Four times the Monte Carlo error that was asked for.
    assert np.all(abs(covariance @ (like.gradient(theta) - exact.score(theta))) < 0.2 * sigma)
    np.testing.assert_allclose(np.diag(np.linalg.inv(like.fisher(theta))) ** 0.5, sigma, rtol=0.1)
    moved = theta + sigma / 2 * (-1) ** np.arange(theta.size)
    change = exact.log_likelihood(moved) - exact.log_likelihood(theta)
    assert like.value(moved) - like.value(theta) == pytest.approx(change, abs=0.25)


@BOTH_PATHS
def test_its_value_is_that_of_log_likelihood(dense):
    model = masked_sphere()
    like = likelihood(model, dense)
    found = cf.log_likelihood(model, seed=1, solver=like.solver)
    assert like.value(like.start) == pytest.approx(found["log_likelihood"].item(), abs=0.01)
    assert like.value({"TT 2-7": 1.3}) == like.value([1.3, 1, 1])


def test_values_far_from_the_start_are_right_where_signal_dominates():
    """The trace then grows a thousandfold along the way to zero power."""
    model = masked_sphere(rms=2.0)
    like, exact = likelihood(model, False, 0.1), likelihood(model, True)
    like, exact = (one.with_data(np.zeros(one.data.size)) for one in (like, exact))
    for theta in [0, 1, 1], [30, 1, 0.01]:
        expected = exact.value(theta) - exact.value(exact.start)
        distance = np.sqrt(np.diag(exact.fisher(exact.start))) @ abs(np.log(np.add(theta, 1e-3)))
        found = like.value(theta) - like.value(like.start)
        assert found == pytest.approx(expected, abs=3 * 0.1 * distance)
        assert found == pytest.approx(expected, rel=0.1)


def test_probes_give_a_repeatable_value_whose_slope_is_the_gradient():
    model = masked_sphere()
    like, other = likelihood(model, False), likelihood(model, False)
    other.value([0.5, 2, 1])
    assert other.value(THETA) == like.value(THETA)
    np.testing.assert_array_equal(other.gradient(THETA), like.gradient(THETA))
    slope = [(like.value(THETA + h) - like.value(THETA - h)) / 0.02 for h in 0.01 * np.eye(3)]
    assert np.all(abs(slope - like.gradient(THETA)) < 0.03 * np.diag(like.fisher(THETA)) ** 0.5)


@BOTH_PATHS
def test_an_optimiser_finds_the_estimate_of_ml(dense):
    model = masked_sphere()
    like = likelihood(model, dense, 0.1)
    best = optimize.minimize(
        lambda theta: (-like.value(theta), -like.gradient(theta)),
        like.start,
        jac=True,
        method="L-BFGS-B",
        bounds=list(zip(like.lower, like.upper, strict=True)),
    )
    estimate = cf.infer(model, "ml", seed=2, solver=cf.Solver(dense=True))["estimate"]
    pulls = (best.x - estimate["amplitude"].values) / estimate["amplitude_error"].values
    assert abs(pulls).max() < (0.02 if dense else 0.4)


@BOTH_PATHS
def test_other_data_give_what_their_own_model_would_for_one_more_solve(dense):
    like, own = likelihood(masked_sphere(1), dense), likelihood(masked_sphere(2), dense)
    like.value(THETA), like.gradient(THETA)
    solves, other = len(like.run.log), like.with_data([sky(2)])
    assert other.value(THETA) == pytest.approx(own.value(THETA), abs=1e-6)
    np.testing.assert_allclose(other.gradient(THETA), own.gradient(THETA), atol=1e-6)
    assert len(like.run.log) - solves == (0 if dense else 1)
    found, expected = (cf.ML().run(one) for one in (other, own))
    for group, name in ("estimate", "dl"), ("maps", "mean"), ("fit", "chi2"), ("channels", "chi2"):
        np.testing.assert_allclose(found[group][name], expected[group][name], atol=1e-4)


def test_the_quadratic_form_of_two_maps_is_bilinear():
    like = likelihood(masked_sphere(fit=["noise_scale"]), False)
    a, b, posterior = like.data, like.with_data([sky(2)]).data, like.posterior(like.start)
    of_a, of_b, of_sum = (posterior.solve(data, tolerance=1e-6) for data in (a, b, a + b))
    own = [like.quadratic(like.start, one) for one in (of_a, of_b, of_sum)]
    cross = like.quadratic(like.start, of_a, of_b)
    np.testing.assert_allclose(2 * cross, own[2] - own[0] - own[1], rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda like: like.value([1, 1]), "expected finite values of TT 2-7"),
        (lambda like: like.gradient([-1, 1, 1]), "TT 2-7 = -1 is outside its range"),
        (lambda like: like.fisher({"TT 2-8": 1}), "not a parameter"),
        (lambda like: like.with_data([sky(1), sky(2)]), "channel"),
        (lambda like: like.with_data([sky(1)[:5]]), "channel"),
        (lambda like: like.with_data(like.data * np.nan), "finite"),
        (lambda like: cf.Likelihood(like.model, seed=1, mc_error=0), "mc_error"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(cf.InputError, match=message):
        call(likelihood(masked_sphere(), True))


class Bootstrap(cf.Method):
    """Newton steps of the data and of simulations, as a plugin would take them."""

    def run(self, like):
        covariance = np.linalg.inv(like.fisher(like.start))
        steps = like.map(self.gradient, range(6), "simulations") @ covariance
        theta = like.start + covariance @ like.gradient(like.start)
        return {
            "estimate": like.label(theta, covariance),
            "simulations": xr.Dataset({"step": (("simulation", "parameter"), steps)}),
            **like.windows(like.start, theta),
            **like.describe_sky(like.start),
        }

    def gradient(self, like, index):
        return like.with_data(like.simulate(like.start, like.rng("mock", index))).gradient({})


def test_a_plugins_method_is_resumed_from_any_solve(tmp_path, monkeypatch):
    model, solver = masked_sphere(), cf.Solver(dense=False, preconditioner="dense")
    options = {"seed": 1, "solver": solver, "checkpoint": tmp_path / "kept", "resume": True}
    expected = cf.infer(model, Bootstrap(), seed=1, solver=solver)
    assert expected.attrs["method"] == "bootstrap"
    posterior = type(cf.Likelihood(model, seed=1, solver=solver).posterior({}))
    solve, left = posterior.solve, [0]

    def limited(*arguments, **keywords):
        left[0] -= 1
        if left[0] < 0:
            raise KeyboardInterrupt
        return solve(*arguments, **keywords)

    monkeypatch.setattr(posterior, "solve", limited)
    for attempt in range(30):
        left[0] = 15
        try:
            found = cf.infer(model, Bootstrap(), **options)
            break
        except KeyboardInterrupt:
            assert attempt < 29
    assert attempt > 2
    for group in "estimate", "simulations", "windows", "maps":
        assert found[group].equals(expected[group])


def with_synchrotron(fit):
    law = PowerLaw(beta=-3, pivot_ghz=30)
    model = multifrequency(
        [GaussianField(sed=law, spectrum={"dl": 3000}, fit=["amplitude", "beta"])]
    )
    channels = [*model.channels[:2], model.channels[2].replace(fit=fit)]
    return cf.Model(model.geometry, channels, model.spectrum, model.foregrounds)


def test_ml_splits_the_parameters_in_the_same_way():
    model = with_synchrotron(["calibration"])
    found, exact = cf.ML().estimate(likelihood(model, False)), DenseReference(model)
    covariance = np.linalg.inv(exact.fisher(found.theta))
    sigma, step = np.diag(covariance) ** 0.5, covariance @ exact.score(found.theta)
    assert np.all(found.mc_error < 0.3 * sigma)
    assert np.all(abs(step) < z_limit(sigma.size) * 0.2 * sigma)


def test_a_free_calibration_leaves_the_skys_parameters_their_own_probes():
    fixed, free = (likelihood(with_synchrotron(fit), False) for fit in ([], ["calibration"]))
    first, exact = len(fixed.names), DenseReference(free.model)
    assert free.names[:first] == fixed.names
    np.testing.assert_allclose(
        free.gradient(free.start)[:first], fixed.gradient(fixed.start), rtol=1e-3
    )
    covariance = np.linalg.inv(exact.fisher(free.start))
    sigma, step = np.diag(covariance) ** 0.5, free.gradient(free.start) - exact.score(free.start)
    assert np.all(abs(covariance @ step) < z_limit(sigma.size) * 0.2 * sigma)
    found = np.diag(np.linalg.inv(free.fisher(free.start))) ** 0.5
    np.testing.assert_allclose(found, sigma, rtol=0.12)  # four times the precision aimed for
