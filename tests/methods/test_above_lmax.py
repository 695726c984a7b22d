"""A wrong start above lmax moves no parameter in silence. The skies are healpy's."""

from functools import cache

import healpy as hp
import numpy as np
import pytest
from scipy import linalg, stats

import cmbframe as cf
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.likelihood.dense import choose_dense
from cmbframe.likelihood.fisher import FisherEstimator
from cmbframe.likelihood.score import ScoreEstimator
from cmbframe.model.above_lmax import Tail, WithFreeTails
from cmbframe.runtime.run import Run
from cmbframe_foregrounds import GaussianField
from cmbframe_healpix import Healpix
from support import FALSE_ALARM

NSIDE, LMAX, TOP, RMS, FWHM = 8, 15, 150, 5, 250
EDGES, ELL = [2, 9, LMAX + 1], np.arange(TOP + 1)
TT = cf.lcdm()["TT"][: TOP + 1]
UNIT = np.array(hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2)))
MASK = abs(UNIT[2]) > 0.5
BEAM = {"kind": "gaussian", "fwhm_arcmin": FWHM, "pixel_window": False}
SKY = Healpix(lmax=LMAX, nside=NSIDE, beyond_lmax="start")
SHORT_CHAIN = cf.MCMC(chains=1, draws=4, warmup=0)
TAIL = "cmb_TT_above_lmax"


def smooth_sky(cl, seed):
    rng, (ell, m) = np.random.default_rng(seed), hp.Alm.getlm(TOP)
    real, imaginary = rng.standard_normal((2, ell.size))
    alm = np.where(m, (real + 1j * imaginary) / np.sqrt(2), real) * np.sqrt(cl)[ell]
    return hp.alm2map(hp.almxfl(alm, hp.gauss_beam(np.radians(FWHM / 60), TOP)), NSIDE)


def channel(sky, seed, rms=RMS, **more):
    data = sky + np.random.default_rng([seed, 1]).normal(0, RMS, sky.size)
    return cf.MapChannel(
        map=data, mask=1.0 * MASK, beam=BEAM, noise={"kind": "white", "rms": rms}, **more
    )


def cmb_model(below, above, sky=SKY):
    """The truth is LCDM. The start has these factors on it."""
    start = cf.lcdm()["TT"] * np.where(np.arange(10_001) > LMAX, above, below)
    return cf.Model(sky, channel(smooth_sky(TT, 1), 1), cf.BandPowers(start=start, bands=EDGES))


@cache
def exact_fit():
    """The two bands and the sky above, over LCDM, and their errors, by Legendre sums."""
    power = TT * hp.gauss_beam(np.radians(FWHM / 60), TOP) ** 2 * (2 * ELL + 1) / (4 * np.pi)
    cosines, parts = UNIT[:, MASK].T @ UNIT[:, MASK], np.digitize(ELL, EDGES)
    blind = linalg.null_space(np.r_[[np.ones(MASK.sum())], UNIT[:, MASK]])
    sums = (np.polynomial.legendre.legval(cosines, power * (parts == k)) for k in (1, 2, 3))
    slopes = np.array([blind.T @ found @ blind for found in sums])
    data, theta = cmb_model(1, 1).channels[0].map[MASK] @ blind, np.ones(3)
    for _ in range(12):
        inverse = linalg.inv(np.tensordot(theta, slopes, 1) + RMS**2 * np.eye(data.size))
        products, u = inverse @ slopes, inverse @ data
        covariance = linalg.inv(np.einsum("aij,bji->ab", products, products) / 2)
        theta += covariance @ (u @ slopes @ u - np.einsum("aii->a", products)) / 2
    return theta, np.sqrt(np.diag(covariance))


def over_lcdm(result, below, above):
    estimate, scale = result["estimate"], np.array([below, below, above])
    return (
        scale * np.r_[estimate["amplitude" + end].values[0], estimate[TAIL + end].item()]
        for end in ("", "_error")
    )


@pytest.mark.parametrize(("below", "above"), [(3, 3), (0.4, 0.4)])
def test_ml_fits_the_sky_above_lmax_when_the_start_is_wrong(below, above):
    result, (theta, errors) = cf.infer(cmb_model(below, above), seed=1), exact_fit()
    found, found_errors = over_lcdm(result, below, above)
    # The white remainder is planned for 0.15 sigma at the start, and the truth is 2.5 times that.
    assert abs((found - theta) / errors).max() < 0.4
    np.testing.assert_allclose(found_errors, errors, rtol=0.1)
    assert result["fit"]["p_value"] > 0.01


@pytest.mark.parametrize("factor", [1e-2, 1e-4])
def test_a_sky_far_brighter_than_the_start_is_fitted_in_few_steps(factor):
    result = cf.infer(cmb_model(factor, factor), seed=1, solver=cf.Solver(dense=False))
    (found, found_errors), (theta, errors) = over_lcdm(result, factor, factor), exact_fit()
    assert abs((found - theta) / errors).max() < 0.6  # three Monte Carlo errors
    np.testing.assert_allclose(found_errors, errors, rtol=0.15)
    assert result["history"].sizes["iteration"] < 12


def test_factors_on_the_modes_alone_have_the_dense_score_and_fisher_matrix():
    """Those of a model that is planned for a brighter sky, and that has a foreground."""
    dust = GaussianField(
        name="dust", sed={"kind": "power_law", "beta": 2, "pivot_ghz": 100}, spectrum={"dl": 300}
    )
    sky = smooth_sky(TT, 1)
    channels = [channel(sky, k, frequency_ghz=ghz) for k, ghz in enumerate([70, 140])]
    plain = cf.Model(SKY, channels, cf.BandPowers(bands=EDGES), [dust])
    model = WithFreeTails(plain.replanned(np.array([[2], [5]])), [Tail(0, "T"), Tail(1, "T")], True)
    assert model.in_mode_space
    assert model.parameters.start.tolist() == [1, 1, 2, 5]
    theta, exact = np.array([1.1, 0.9, 1.5, 7]), choose_dense(model, True)
    approximate = ApproximateFisher(model, theta)
    run = Run(model, cf.Solver(dense=False), 1)
    found, fisher = FisherEstimator(run, 0.03).measure(approximate), exact.fisher(theta)
    np.testing.assert_allclose(np.diag(found), np.diag(fisher), rtol=0.2)  # 3 errors of 6%
    score, covariance = (
        ScoreEstimator(run, model.data).measure(approximate, 40, 0.01, None),
        linalg.inv(fisher),
    )
    pulls = covariance @ (score.value - exact.score(theta, model.data)) / score.mc_error(covariance)
    assert abs(pulls).max() < stats.t.isf(FALSE_ALARM / 8, 39)


@pytest.mark.parametrize(("above", "cause"), [(3, "overstated"), (0.4, "understated")])
def test_a_start_that_is_wrong_only_above_lmax_is_fitted_and_named(above, cause):
    with pytest.warns(cf.CmbframeWarning, match=f"{TAIL} was fitted.*{cause}") as said:
        result = cf.infer(cmb_model(1, above), seed=1)
    (found, _), (theta, errors) = over_lcdm(result, 1, above), exact_fit()
    assert len(said) == 1
    assert abs((found - theta) / errors).max() < 0.4


@pytest.mark.filterwarnings("ignore:.*(chains|effective)")
@pytest.mark.parametrize(("method", "factor"), [("ml", 1), (SHORT_CHAIN, 1), (SHORT_CHAIN, 3)])
def test_only_a_wrong_start_adds_a_parameter(method, factor):
    assert (TAIL in cf.infer(cmb_model(factor, factor), method, seed=1)["estimate"]) == (factor > 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(chains|effective)")
@pytest.mark.parametrize(
    ("method", "dense"),
    [
        (cf.ML(), False),
        (cf.EM(iterations=30), None),
        (cf.MCMC(chains=2, draws=150, warmup=40), None),
    ],
)
def test_probes_em_and_chains_follow_it_too(method, dense):
    result = cf.infer(cmb_model(3, 3), method, seed=1, solver=cf.Solver(dense=dense))
    (found, found_errors), (theta, errors) = over_lcdm(result, 3, 3), exact_fit()
    # Three Monte Carlo errors of 0.2; a chain's mean also lies about 0.6 sigma above the peak.
    assert abs((found - theta) / errors).max() < (1.2 if method.kind == "mcmc" else 0.6)
    np.testing.assert_allclose(found_errors[1:], errors[1:], rtol=0.35)


def test_noise_that_the_splits_contradict_is_not_fitted_as_sky():
    def fit(rms):
        splits = [channel(smooth_sky(TT, 1), seed, rms, split_of="a") for seed in (1, 2)]
        start = cf.lcdm()["TT"] * 0.4
        return cf.infer(cf.Model(SKY, splits, cf.BandPowers(start=start, bands=EDGES)), seed=1)

    assert TAIL in fit(RMS)["estimate"]
    with pytest.warns(cf.CmbframeWarning) as caught:
        assert TAIL not in fit(RMS / 2)["estimate"]
    messages = " ".join(str(warning.message) for warning in caught)
    assert "contradicts the noise model" in messages and "holds fixed above" in messages


def test_a_method_that_cannot_or_may_not_refit_warns():
    class OneStep(cf.Method):
        def run(self, like):
            covariance = np.linalg.inv(like.fisher(like.start))
            theta = like.start + covariance @ like.gradient(like.start)
            return {"estimate": like.label(theta, covariance)}

    for method in OneStep(), cf.ML(fit_above_lmax=False):
        with pytest.warns(cf.CmbframeWarning) as said:
            assert TAIL not in cf.infer(cmb_model(3, 3), method, seed=1)["estimate"]
        assert "start spectrum of cmb TT, which this run holds fixed" in str(said[-1].message)


def dusty_model(factor):
    """The truth has an index of 1.5. The start has this factor on its power."""
    law = {"kind": "modified_black_body", "pivot_ghz": 353, "beta": 1.5}
    truth = GaussianField(name="dust", sed=law, spectrum={"dl": 3e5, "slope": 0})
    cmb, dust = smooth_sky(TT, 1), smooth_sky(6e5 * np.pi * (ELL > 1) / (ELL**2 + ELL).clip(1), 2)
    channels = [
        channel(cmb + truth.emission(np.array([ghz], float)) * dust, ghz, frequency_ghz=ghz)
        for ghz in (143, 217)
    ]
    start = truth.replace(spectrum={"dl": 3e5 * factor}, fit=["amplitude", "beta"])
    return cf.Model(SKY, channels, cf.BandPowers(bands=EDGES), [start])


@pytest.mark.parametrize("factor", [0.3, pytest.param(3, marks=pytest.mark.slow)])
def test_a_foregrounds_index_does_not_rest_on_its_start(factor):
    estimate = cf.infer(dusty_model(factor), seed=1)["estimate"]
    truths = {"dust_beta": 1.5, "dust_amplitude": 1 / factor, "dust_TT_above_lmax": 1 / factor}
    for name, truth in truths.items():
        assert abs(estimate[name] - truth) < 3 * estimate[f"{name}_error"]


@pytest.mark.slow
def test_a_second_fit_is_resumed_from_the_checkpoint(tmp_path):
    options = {"seed": 1, "solver": cf.Solver(dense=False), "checkpoint": tmp_path / "kept"}
    first, again = (cf.infer(cmb_model(3, 3), resume=r, **options) for r in (False, True))
    assert TAIL in first["estimate"]
    for name in ("estimate", "solver"):  # the solver's log has the first run's times
        assert first[name].to_dataset().identical(again[name].to_dataset())


def test_the_factors_give_the_covariance_of_a_start_that_has_them():
    """With polarisation, a foreground, and a remainder that two maps share."""
    sky = Healpix(nside=4, lmax=7, stokes="IQU", beyond_lmax="start")
    beam, noise = {"kind": "gaussian", "fwhm_arcmin": 200}, {"kind": "white", "rms": 0.01}
    channels = [cf.MapChannel(beam=beam, noise=noise, frequency_ghz=ghz) for ghz in (100, 217)]
    law = {"kind": "modified_black_body", "pivot_ghz": 353}

    def covariance(model, factors=()):
        system = model.system(np.r_[model.parameters.start[: -len(factors) or None], factors])
        return system.covariance @ np.random.default_rng(1).normal(size=model.data.size)

    def model(tt=1, ee=1, dust_bb=1):
        above, start = np.arange(10_001) > 7, cf.lcdm()
        factors = {"TT": tt, "EE": ee, "BB": 1, "TE": np.sqrt(tt * ee)}
        start = {name: cl * np.where(above, factors[name], 1) for name, cl in start.items()}
        spectrum = {"dl": 900, "ee": 90, "bb": 50, "bands": [8, 10**5], "bb_bands": [dust_bb]}
        dust = GaussianField(name="dust", sed=law, spectrum=spectrum)
        return cf.Model(sky, channels, cf.BandPowers(start=start, bands=[2, 8]), [dust])

    wider = WithFreeTails(model(), [Tail(0, "T"), Tail(0, "E"), Tail(1, "B")])
    assert wider.small_scales.shared
    assert wider.parameters.names[-2:] == ["cmb_EE_above_lmax", "dust_BB_above_lmax"]
    found, plain = covariance(wider, [1.1, 0.8, 1.3]), covariance(model())
    expected = covariance(model(1.1, 0.8, 1.3))
    for rows in np.arange(found.size).reshape(6, -1):
        assert np.std((found - expected)[rows]) < 1e-6 * np.std((plain - expected)[rows])


def test_a_bright_sky_is_not_blamed_on_power_above_lmax_when_ml_stops_short():
    sky = smooth_sky(30 * TT * (ELL <= 20), 1)
    model = cf.Model(
        Healpix(nside=NSIDE, lmax=20), channel(sky, 1), cf.BandPowers(bands=[2, 9, 21])
    )
    with pytest.raises(cf.ConvergenceError):  # and a warning would be an error
        cf.infer(model, cf.ML(max_iterations=1), seed=1)
