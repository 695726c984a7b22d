"""Several channels with Gaussian foregrounds and templates, against dense algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

import cmbframe as cf
import cmbframe_foregrounds as fg
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.likelihood.fisher import FisherEstimator
from cmbframe.likelihood.score import ScoreEstimator
from cmbframe.runtime.run import Run
from cmbframe.testing import DenseReference, check_draw_covariance
from cmbframe.testing.strategies import geometries, models
from cmbframe_healpix import Healpix
from cmbframe_ringset import RingSet
from support import (
    DENSE,
    FALSE_ALARM,
    PROBES,
    assert_matches,
    dense_answer,
    multifrequency,
    z_limit,
)

SYNCHROTRON = fg.GaussianField(
    name="synchrotron", sed=fg.PowerLaw(beta=-3, pivot_ghz=30), spectrum={"dl": 400, "slope": -0.6}
)
DUST = fg.Template(
    name="dust", map=np.exp(-((3 * Healpix(nside=4, lmax=2).offsets()["dipole x"]) ** 2))
)


@pytest.mark.filterwarnings("ignore:the channels cannot tell")
@settings(max_examples=settings().max_examples // 2)
@given(
    models(geometries(("I", "I", "QU")), max_channels=3),
    st.sets(st.sampled_from(["gaussian", "pixel"]), min_size=1),
    st.floats(-2, 2),
)
def test_draws_of_all_components_have_the_joint_covariance(model, kinds, log_level):
    level = 10**log_level
    dl = level * model.geometry.lmax**2 * np.mean(model.geometry.pixel_area)
    fields = {
        "gaussian": SYNCHROTRON.replace(spectrum={"dl": dl, "ee": dl, "bb": dl / 2}),
        "pixel": fg.PixelField(sed=fg.ModifiedBlackBody(pivot_ghz=150), rms=level),
    }
    channels = [
        c.replace(frequency_ghz=f) for c, f in zip(model.channels, (40, 150, 90), strict=False)
    ]
    check_draw_covariance(
        cf.Model(model.geometry, channels, model.spectrum, [fields[k] for k in sorted(kinds)])
    )


def test_ml_finds_the_dense_maximum_with_a_foreground_and_a_template():
    model = multifrequency([SYNCHROTRON, DUST])
    assert_matches(
        cf.infer(model, cf.ML(mc_error=0.04), seed=1, solver=DENSE), *dense_answer(model)
    )


def test_channels_may_differ_in_resolution():
    model = multifrequency([SYNCHROTRON])
    coarse = model.channels[0].replace(map=np.zeros(48))
    model = cf.Model(
        model.geometry, [coarse, *model.channels[1:]], model.spectrum, model.foregrounds
    )
    model = model.simulate(np.random.default_rng(0)).model
    result = cf.infer(model, "wiener", seed=1, solver=cf.Solver(tolerance=1e-5))
    np.testing.assert_allclose(
        result["maps"]["mean"], model.maps(DenseReference(model).mean()), atol=1e-3
    )
    assert result["residuals/30 GHz"]["residual"].shape == (1, 48)


@pytest.mark.parametrize(
    "field",
    [
        SYNCHROTRON,
        fg.PixelField(name="synchrotron", sed=SYNCHROTRON.sed, rms=np.linspace(20, 90, 108)),
    ],
    ids=["harmonic", "pixel"],
)
def test_the_score_and_fisher_matrix_cover_amplitude_and_index(field):
    model = multifrequency(
        [field.replace(fit=["amplitude", "beta"])], nside=3, frequencies=(30, 44, 100), bands=(2, 8)
    )
    theta, run, dense = np.array([0.8, 1.3, -2.8]), Run(model, DENSE, 0), DenseReference(model)
    slope = [
        (dense.log_likelihood(theta + h) - dense.log_likelihood(theta - h)) / 2e-5
        for h in 1e-5 * np.eye(3)
    ]
    score = ScoreEstimator(run, model.data).measure(ApproximateFisher(model, theta), 40, 1e-3, None)
    assert np.all(abs(score.value - slope) < z_limit(3) * score.mc_error(np.eye(3)))
    found, exact = (
        FisherEstimator(run, 1e-3).measure(ApproximateFisher(model, theta)),
        dense.fisher(theta),
    )
    scale = np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
    np.testing.assert_allclose(found / scale, exact / scale, atol=3e-3)


@pytest.fixture(scope="module")
def unknown_index():
    """Data with beta = -3, and a model that starts from -2.6 and a third of the power."""
    true = multifrequency([SYNCHROTRON], nside=3, rms=5, frequencies=(30, 44, 100), bands=(2, 8))
    guess = SYNCHROTRON.with_emission(beta=-2.6).replace(
        spectrum={"dl": 130, "slope": -0.6}, fit=["amplitude", "beta"]
    )
    model = cf.Model(true.geometry, true.channels, true.spectrum, [guess])
    return model, *dense_answer(model)


def estimated(result, suffix=""):
    names = ["amplitude", "synchrotron_amplitude", "synchrotron_beta"]
    return np.array([result["estimate"][name + suffix].item() for name in names])


def test_ml_fits_amplitude_and_index_with_the_cmb(unknown_index):
    model, theta, error = unknown_index
    result = cf.infer(model, cf.ML(mc_error=0.04), seed=1, solver=DENSE)
    assert np.all(abs(estimated(result) - theta) < 0.15 * error)
    np.testing.assert_allclose(estimated(result, "_error"), error, rtol=0.1)
    assert abs(theta[2] + 3) < z_limit() * error[2]


def test_em_fits_them_too(unknown_index):
    model, theta, error = unknown_index
    result = cf.infer(model, cf.EM(iterations=12), seed=1, solver=DENSE)
    assert np.all(abs(estimated(result) - theta) < z_limit(3) * estimated(result, "_mc_error"))
    assert np.all(estimated(result, "_mc_error") < error)


@pytest.mark.filterwarnings("ignore:.*(R-hat|effective)")
@pytest.mark.parametrize(
    ("key", "prior", "values"),
    [
        ("beta", {"kind": "gaussian", "mean": -2.9, "sigma": 0.1}, np.linspace(-3.3, -2.5, 13)),
        ("amplitude", "uniform", np.linspace(0.05, 5, 20)),
    ],
)
def test_mcmc_samples_a_foregrounds_parameter_with_its_prior(key, prior, values):
    options = {"nside": 2, "rms": 12, "frequencies": (30, 70), "bands": (2, 6)}
    model = multifrequency([SYNCHROTRON.replace(fit={key: prior})], **options)
    dense = DenseReference(model)
    points = np.reshape(np.meshgrid(np.linspace(0.05, 4, 16), values), (2, -1)).T
    log = np.array([dense.log_likelihood(p) for p in points])
    log += stats.norm.logpdf(points[:, 1], -2.9, 0.1) if key == "beta" else 0
    weights = np.exp(log - log.max())
    mean = np.average(points[:, 1], weights=weights)
    deviation = np.sqrt(np.average((points[:, 1] - mean) ** 2, weights=weights))
    result = cf.infer(model, cf.MCMC(chains=1, draws=300, warmup=30), seed=1, solver=DENSE)
    draws = result["posterior"][f"synchrotron_{key}"].values
    effective = result["diagnostics"]["ess_mean"].sel(parameter=f"synchrotron_{key}").item()
    assert abs(draws.mean() - mean) < z_limit() * deviation / np.sqrt(effective)
    assert abs(draws.std() / deviation - 1) < z_limit() / np.sqrt(effective)


def test_template_amplitudes_residuals_and_chi_square_are_generalised_least_squares():
    model = multifrequency([SYNCHROTRON, DUST])
    channels = [
        c.replace(map=c.map + a * DUST.map)
        for c, a in zip(model.channels, (5, 30, 200), strict=True)
    ]
    model = cf.Model(model.geometry, channels, model.spectrum, model.foregrounds)
    result = cf.infer(model, "wiener", seed=1, solver=cf.Solver(tolerance=1e-4))

    system = model.system()
    gain, noise = (system.response @ system.root).as_matrix(), system.noise.as_matrix()
    templates = linalg.block_diag(
        *(np.array(list(o.templates.values())).T for o in model.observations)
    )
    inverse = np.linalg.inv(gain @ gain.T + noise)
    covariance = np.linalg.inv(templates.T @ inverse @ templates)
    amplitudes = covariance @ templates.T @ inverse @ model.data
    found = result["channels"].to_dataset().sel(template="dust")
    np.testing.assert_allclose(found["template_amplitude"], amplitudes[4::5], atol=0.01)
    np.testing.assert_allclose(
        found["template_error"], np.sqrt(np.diag(covariance))[4::5], rtol=0.01
    )
    assert np.all(
        abs(found["template_amplitude"] - [5, 30, 200]) < z_limit(3) * found["template_error"]
    )

    residual = system.by_channel(noise @ inverse @ (model.data - templates @ amplitudes))[1]
    seen = model.observations[1]
    np.testing.assert_allclose(
        result["residuals/70 GHz"]["residual"].values[seen.pixels], residual, atol=1e-3
    )
    assert found["chi2"].sel(channel="70 GHz") == pytest.approx(
        np.sum(residual**2 / seen.noise.variance), rel=1e-3
    )


def test_alternating_draws_agree_with_joint_ones():
    model = multifrequency([SYNCHROTRON], nside=2, rms=40, bands=(2, 6))
    dense, count = DenseReference(model), 150
    synthesis = linalg.block_diag(*[model.geometry.synthesis().as_matrix()] * 2)
    values, vectors = np.linalg.eigh(synthesis @ dense.covariance() @ synthesis.T)
    whiten = (vectors / np.sqrt(abs(values)))[:, values > 1e-9 * values[-1]]
    for alternate in (False, True):
        chain = {"gaussian": alternate, "stride": 5, "warmup": 20}
        result = cf.infer(model, cf.Wiener(draws=count, alternation=chain), seed=1, solver=DENSE)
        draws = result["maps"]["draws"]
        white = (draws.values.reshape(count, -1) - synthesis @ dense.mean()) @ whiten
        assert abs(white.mean(axis=0)).max() * np.sqrt(count) < z_limit(white.shape[1])
        low, high = stats.chi2.interval(1 - FALSE_ALARM / white.shape[1], count)
        assert np.all((low < np.sum(white**2, axis=0)) & (np.sum(white**2, axis=0) < high))


def test_alternation_that_crawls_gives_a_warning():
    model = multifrequency([SYNCHROTRON], nside=2, rms=0.3, frequencies=(30, 31), bands=(2, 6))
    chain = {"gaussian": True, "sweeps": 100, "warmup": 0}
    with pytest.warns(cf.CmbframeWarning, match="moves slowly in cmb"):
        cf.infer(model, cf.Wiener(alternation=chain), seed=1, solver=DENSE)


def test_a_missing_frequency_is_named():
    model = multifrequency([])
    channels = [model.channels[0], model.channels[1].replace(frequency_ghz=None)]
    with pytest.raises(cf.InputError, match=r"channel\[1\]: frequency_ghz: .* 'synchrotron'"):
        cf.Model(model.geometry, channels, foregrounds=[SYNCHROTRON])


def test_templates_that_the_data_cannot_tell_apart_are_named():
    with pytest.raises(cf.InputError, match="templates 'monopole', 'dust', 'twin' apart"):
        multifrequency([DUST, fg.Template(name="twin", map=3 * DUST.map + 1)])


def test_components_that_the_data_cannot_tell_apart_are_named():
    twins = [SYNCHROTRON.replace(name=name, fit=["amplitude"]) for name in ("a", "b")]
    with pytest.warns(cf.CmbframeWarning, match="cannot tell 'a' from 'b'"):
        model = multifrequency(twins)
    with pytest.raises(cf.InputError, match="a_amplitude, b_amplitude apart"):
        cf.infer(model, seed=1)


@pytest.mark.parametrize(
    "sky",
    [Healpix(nside=2, lmax=5), RingSet(rings=12, phases=12, lmax=5)],
    ids=["healpix", "rings"],
)
def test_time_streams_separate_a_foreground_and_a_source_too(sky):
    channels = [
        cf.TimestreamChannel(
            frequency_ghz=frequency,
            scan={"kind": "ringset", "rings": 12, "phases": 12},
            beam={"kind": "gaussian", "fwhm_arcmin": 1200},
            noise={"kind": "one_over_f", "rms": 15, "knee_hz": 0.02, "alpha": 1, "periodic": True},
        )
        for frequency in (30, 90)
    ]
    foregrounds = [SYNCHROTRON, fg.PointSources(positions_deg=[[40, 20]])]
    model = cf.Model(sky, channels, cf.BandPowers(bands=(2, 6)), foregrounds)
    model = model.simulate(np.random.default_rng(0)).model
    result = cf.infer(model, cf.ML(mc_error=0.04), seed=1, solver=PROBES)
    assert_matches(result, *dense_answer(model))
    fluxes = result["channels"]["template_amplitude"] / result["channels"]["template_error"]
    assert np.all(abs(fluxes) < z_limit(2))
