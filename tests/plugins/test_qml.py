"""The quadratic estimator, against dense algebra."""

import numpy as np
import pytest
import xarray as xr

import cmbframe as cf
from cmbframe.testing import DenseReference
from cmbframe_qml import QML, QuadraticEstimator
from pixel_space import PixelSpace
from support import DENSE, multifrequency, patch, polarised, sphere, z_limit

VECCHIA = cf.Solver(preconditioner="vecchia", dense=False)


def dense_step(model, data=None):
    dense, start = DenseReference(model), model.parameters.start
    covariance = np.linalg.inv(dense.fisher(start))
    return start + covariance @ dense.score(start, data), np.sqrt(np.diag(covariance))


def values(estimate, model, ending=""):
    keys = dict.fromkeys("amplitude" if " " in name else name for name in model.parameters.names)
    return np.concatenate([np.ravel(estimate[key + ending]) for key in keys])


def with_channels(model, **changes):
    channels = [channel.replace(**changes) for channel in model.channels]
    return cf.Model(model.geometry, channels, model.spectrum, model.foregrounds)


def with_dust():
    sed = {"kind": "power_law", "beta": -3, "pivot_ghz": 30}
    options = {"name": "galaxy", "sed": sed, "fit": ["amplitude", "beta"]}
    spectrum = {"dl": 3000, "pivot_ell": 5, "slope": -0.5}
    return multifrequency(
        [cf.Registry().create("foreground", "gaussian", spectrum=spectrum, **options)]
    )


def with_tilt():
    model = sphere(nside=4, bands=(2, 6, 10))
    return cf.Model(model.geometry, model.channels, cf.AmplitudeTilt(pivot_ell=5))


def time_stream():
    rng, sky = np.random.default_rng(0), sphere(nside=2, bands=(2, 6)).geometry
    stream = cf.Timestream(
        signal=rng.normal(0, 40, 300),
        theta=np.arccos(rng.uniform(-1, 1, 300)),
        phi=rng.uniform(0, 6, 300),
        sample_rate_hz=1,
    )
    beam, noise = {"kind": "gaussian", "fwhm_arcmin": 900}, {"kind": "white", "rms": 20}
    channel = cf.TimestreamChannel(timestream=stream, beam=beam, noise=noise)
    return cf.Model(sky, channel, cf.BandPowers(bands=(2, 4, 7))).simulate(rng).model


MODELS = {
    "parametric": with_tilt,
    "time stream": time_stream,
    "sphere": lambda: sphere(nside=4, bands=(2, 6, 10)),
    "patch": lambda: patch(size=10),
    "polarised": lambda: polarised("IQU", nside=3, bands=(2, 5, 8)),
    "foreground": with_dust,
    "noise level": lambda: with_channels(sphere(nside=4, bands=(2, 6, 10)), fit=["noise_scale"]),
}


@pytest.mark.parametrize("name", MODELS)
def test_it_is_one_newton_step_for_any_model(name):
    model = MODELS[name]()
    expected, error = dense_step(model)
    estimate = cf.infer(model, "qml", seed=1, solver=cf.Solver(dense=True))["estimate"]
    assert np.max(abs(values(estimate, model) - expected) / error) < 0.06
    np.testing.assert_allclose(values(estimate, model, "_error"), error, rtol=1e-3)


def test_by_probes_the_data_and_each_simulation_are_within_015_sigma_of_dense_algebra():
    model = polarised()
    mocks = [model.simulate(np.random.default_rng(seed)).model for seed in (1, 2)]
    model = with_channels(model, simulations=[mock.channels[0].map for mock in mocks])
    result = cf.infer(model, "qml", seed=1, solver=DENSE)
    found = [result["estimate/amplitude"], *result["simulations/amplitude"]]
    for amplitude, own in zip(found, [model, *mocks], strict=True):
        expected, error = dense_step(model, own.data)
        assert np.max(abs(amplitude.values.ravel() - expected) / error) < 0.15
    np.testing.assert_allclose(result["estimate/amplitude_error"].values.ravel(), error, rtol=0.1)


@pytest.mark.filterwarnings("ignore:the model does not fit")
def test_a_map_with_less_than_its_noise_has_negative_band_powers():
    model = sphere(nside=4, bands=(2, 6, 10))
    model = with_channels(model, map=1e-3 * model.channels[0].map)
    with pytest.warns(cf.CmbframeWarning):
        assert (cf.infer(model, "qml", seed=1)["estimate/amplitude"] < 0).all()


def test_it_has_the_windows_and_exports_of_ml(tmp_path):
    model = sphere(nside=4, bands=(2, 6, 10))
    result = cf.infer(model, "qml", seed=1)
    ell = np.arange(model.geometry.lmax + 1)
    change = 1.0 * (ell == 7)
    (moved,), _ = PixelSpace(model).responses(model.parameters.start, [{"TT": change}])
    by_window = result["windows/response"].values[0, :, 0, 7] * 7 * 8 / (2 * np.pi)
    np.testing.assert_allclose(by_window / result["estimate/dl_start"][0], moved, rtol=1e-3)
    assert "band_likelihood" in result
    assert "run_TT_windows.txt" in [
        path.name for path in cf.export(result, "text", tmp_path / "run")
    ]


@pytest.fixture(scope="module")
def cheap():
    """An estimator with weights so rough that solves stopped as early would be biased."""
    model = polarised(rms=0.05)
    return model, QML(solve_error=0.8, mc_error=0.1).prepare(model, seed=1, solver=VECCHIA)


def test_a_few_fixed_iterations_are_unbiased_and_have_honest_errors(cheap):
    model, estimator = cheap
    assert 0 < estimator.iterations < 4
    like, truth, count = cf.Likelihood(model, seed=2), np.array([1.3, 0.8, 0.7, 1.4]), 300

    def estimates(theta):
        draws = (like.simulate(theta, like.rng(k)) for k in range(count))
        return np.array([estimator(draw)["amplitude"].values.ravel() for draw in draws])

    error, found = np.sqrt(np.diag(estimator.covariance)), estimates(truth)
    # The shared errors are 0.1 sigma on the mean, and 5% on the response and the error bars.
    spread = np.sqrt(found.var(axis=0) / count + (0.1 * error) ** 2 + (0.05 * (truth - 1)) ** 2)
    assert np.max(abs(found.mean(axis=0) - truth) / spread) < z_limit(4)
    scatter = estimates(like.start).std(axis=0) / error
    assert np.max(abs(scatter - 1)) < z_limit(4) * np.hypot(0.05, np.sqrt(0.7 / count))


def test_a_saved_estimator_gives_the_same_estimates(cheap, tmp_path):
    (model, estimator), path = cheap, tmp_path / "estimator.npz"
    estimator.save(path)
    maps = [model.channels[0].map]
    loaded = QuadraticEstimator.load(path, with_channels(model, map=None), solver=VECCHIA)
    xr.testing.assert_allclose(loaded(maps), estimator(maps))
    with pytest.raises(cf.InputError, match="exists"):
        estimator.save(path)
    for other, solver in (with_channels(model, noise_scale=1.01), VECCHIA), (model, DENSE):
        with pytest.raises(cf.InputError, match="prepared for another model"):
            QuadraticEstimator.load(path, other, solver=solver)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(cf.InputError, match="cannot be read as a saved estimator"):
        QuadraticEstimator.load(path, model)


def test_a_prior_below_zero_power_is_warned_of():
    model = sphere(nside=2, bands=(2, 6))
    wider = cf.Model(model.geometry, model.channels, model.spectrum.replace(prior={"lower": -1}))
    with pytest.warns(cf.CmbframeWarning, match="lower = -1 has no effect on TT 2-5"):
        assert wider.parameters.lower == 0
