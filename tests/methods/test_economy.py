"""The ways in which ml saves solves leave its accuracy as it was."""

import healpy as hp
import numpy as np
import pytest
from scipy import stats

import cmbframe as cf
import cmbframe_foregrounds as fg
from cmbframe.likelihood import fisher_probes
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.likelihood.fisher import FisherEstimator
from cmbframe.likelihood.score import ScoreEstimator
from cmbframe.linalg.matrices import error_bars, invert
from cmbframe.runtime.run import Run
from cmbframe.testing import DenseReference
from cmbframe_flatsky import FlatSky
from cmbframe_healpix import Healpix
from solving import curved_survey
from solving import patch as deep_patch
from support import DENSE, FALSE_ALARM, PROBES, patch, polarised, z_limit

EDGES = (2, *range(600, 2101, 125))


def fisher_and_solves(model):
    run, forecast = Run(model, PROBES, 1), ApproximateFisher(model, model.parameters.start)
    meter = FisherEstimator(run, 0.04)
    return meter.measure(forecast), meter.response(forecast), len(run.log)


@pytest.mark.parametrize("wide", [8, 0], ids=["every fifth", "every third"])
def test_bands_far_apart_share_probes(monkeypatch, wide):
    monkeypatch.setattr(fisher_probes, "_WIDE", wide)
    model = patch(size=96, rms=5, bands=EDGES)
    shared, response, solves = fisher_and_solves(model)
    monkeypatch.setattr(fisher_probes, "_MOST_SHARED_PROBES", 0)
    apart, reference, more = fisher_and_solves(model)  # by the same signs
    assert solves < 0.6 * more
    np.testing.assert_allclose(error_bars(shared), error_bars(apart), rtol=0.03)
    tilted = cf.lcdm()["TT"][:2601] * (1 + np.arange(2601) / 1e4)
    np.testing.assert_allclose(response[:, 0, 0] @ tilted, reference[:, 0, 0] @ tilted, rtol=0.06)


def test_the_loose_solves_of_fisher_probes_move_no_error_bar(monkeypatch):
    """The bound on the tuned factor: a third of the precision that was asked for."""
    model = curved_survey(nside=32, stokes="QU", rms=0.05)
    loose = fisher_and_solves(model)[0]
    monkeypatch.setattr(fisher_probes, "SECOND_ORDER", 0)
    proven = fisher_and_solves(model)[0]  # by the same signs
    assert not np.array_equal(loose, proven)
    np.testing.assert_allclose(error_bars(loose), error_bars(proven), rtol=0.04 / 3)


def test_bands_that_a_mask_couples_are_measured_apart(monkeypatch):
    """Narrow stripes move power by three bands."""
    model = patch(size=96, rms=5, bands=EDGES)
    striped = model.channels[0].replace(mask=np.indices((96, 96))[0] % 16 < 6)
    model = cf.Model(model.geometry, striped, model.spectrum)
    found = fisher_and_solves(model)[0]
    monkeypatch.setattr(fisher_probes, "_MOST_SHARED_PROBES", 0)
    apart = fisher_and_solves(model)[0]
    assert np.diag(apart, 3).max() > 0.03 * np.diag(apart).max()
    np.testing.assert_allclose(found, apart)


def test_nearly_degenerate_parameters_take_few_probes():
    """Knowing the tilt would shrink the amplitude's error eightfold."""
    start = patch(size=32, rms=5)
    model = cf.Model(start.geometry, start.channels, cf.AmplitudeTilt(pivot_ell=20))
    exact = DenseReference(model).fisher(model.parameters.start)
    assert exact[0, 0] * invert(exact)[0, 0] > 60
    found, _, solves = fisher_and_solves(model)
    np.testing.assert_allclose(error_bars(found), error_bars(exact), rtol=0.1)
    assert solves < 100


@pytest.mark.parametrize(
    "build",
    [
        lambda: patch(size=24, padding=0.4, bands=(2, 1200, 2601)),
        lambda: polarised("IQU", nside=6, bands=(6, 15)),
    ],
    ids=["padded", "polarised"],
)
def test_the_local_forecast_takes_noise_from_the_trace_and_leaves_its_mean(build):
    model, count = build(), 60
    theta, dense = model.parameters.start, DenseReference(model)
    covariance = invert(dense.fisher(theta))

    def measure():
        meter = ScoreEstimator(Run(model, DENSE, 0), model.data)
        return meter.measure(ApproximateFisher(model, theta), count, 0.01, None)

    score = measure()
    pulls = covariance @ (score.value - dense.score(theta)) / score.mc_error(covariance)
    assert abs(pulls).max() < stats.t.isf(FALSE_ALARM / (2 * theta.size), count - 1)
    model.depth_windows = None
    assert np.median(score.mc_error(covariance) / measure().mc_error(covariance)) < 0.65


def test_a_score_with_controls_scatters_about_the_dense_one_as_it_claims():
    """The controls are rough, and were found at another spectrum."""
    model, count = patch(size=24, padding=0.4, bands=(2, 1200, 2000)), 12
    first, theta = ApproximateFisher(model, np.ones(2)), np.array([1.1, 0.9])
    dense, solver = DenseReference(model), cf.Solver(dense=False, tolerance=0.05)
    covariance, pulls = invert(dense.fisher(theta)), []
    for seed in range(count):
        meter = ScoreEstimator(Run(model, solver, seed), model.data)
        meter.refine(meter.measure(first, 5, 0.05, None), first, covariance, 0.06, 0.05, None)
        score = meter.measure(ApproximateFisher(model, theta), 5, 0.05, None)
        assert len(score.controls) > 10
        pulls += list(covariance @ (score.value - dense.score(theta)) / score.mc_error(covariance))
    low, high = stats.chi2.interval(1 - FALSE_ALARM, 2 * count)
    assert low < np.sum(np.square(pulls)) < high
    assert abs(np.mean(pulls)) * np.sqrt(2 * count) < z_limit()


@pytest.mark.parametrize("preconditioner", ["vecchia", "extension"])
def test_a_rough_solve_is_within_its_tolerance_too(preconditioner):
    model = deep_patch()
    system = model.system()
    posterior = cf.Solver(preconditioner=preconditioner).prepare(system)(system)
    exact, bounded, rough = (
        posterior.solve(model.data, tolerance=tolerance, rough=rough)
        for tolerance, rough in [(1e-4, False), (0.5, False), (0.5, True)]
    )
    error = rough.weighted - exact.weighted
    assert np.sum((system.gain.T @ error) ** 2) + error @ (system.noise @ error) < 0.5**2
    assert rough.info.iterations <= bounded.info.iterations


def test_probes_that_were_solved_once_serve_at_the_next_step():
    """Three probes carry them there, to within the error that they claim."""
    model, tolerance = patch(size=24, padding=0.4, bands=(2, 1200, 2000)), 0.01
    first, second = (
        ApproximateFisher(model, np.ones(2)),
        ApproximateFisher(model, np.array([1.1, 0.9])),
    )
    run, covariance = Run(model, PROBES, 0), invert(first.fisher)
    meter = ScoreEstimator(run, model.data)
    score = meter.refine(meter.measure(first, 3, tolerance, None), first, covariance, 1, 0.01, None)
    assert len(score.controls) == 5
    before, carried = len(run.log), meter.measure(second, len(score.traces), tolerance, None)
    assert len(run.log) - before == 4
    anew = ScoreEstimator(run, model.data).measure(second, 5, tolerance, None)
    shift = covariance @ (carried.value - anew.value)
    assert np.all(abs(shift) < 0.2 * anew.mc_error(covariance))


def test_rough_probes_are_solved_anew_after_a_step_that_outdates_them():
    """That is cheaper than correcting them, and as true."""
    model, theta = patch(size=24, padding=0.4, bands=(2, 1200, 2000)), np.array([0.1, 8])
    first, second = (ApproximateFisher(model, at) for at in (np.ones(2), theta))
    dense, meter = DenseReference(model), ScoreEstimator(Run(model, PROBES, 0), model.data)
    goals, covariance = (0.05, 0.01, None), invert(dense.fisher(theta))
    meter.rough = 1
    score = meter.refine(meter.measure(first, 3, 0.05, None), first, invert(first.fisher), *goals)
    assert meter._controls.rough and len(score.controls) > 10
    score = meter.refine(meter.measure(second, 3, 0.01, None), second, covariance, *goals)
    assert meter._controls.approximate is second and len(score.traces) == 3
    pulls = covariance @ (score.value - dense.score(theta)) / score.mc_error(covariance)
    assert abs(pulls).max() < stats.t.isf(FALSE_ALARM / 4, len(score.controls) - 1)


def test_one_probe_carries_the_others_over_a_short_step_to_within_its_stated_error():
    model, count = patch(size=24, padding=0.4, bands=(2, 1200, 2000)), 8
    between = tuple(ApproximateFisher(model, np.array(t)) for t in ([1.0, 1.0], [1.08, 0.93]))
    covariance, pulls = invert(between[1].fisher), []
    for seed in range(count):
        meter = ScoreEstimator(run := Run(model, DENSE, seed), model.data)
        before, solves = meter.measure(between[0], 12, 0.01, None), len(run.log)
        carried = meter.carry(before, between, covariance, 1, 0.01, None)
        assert len(run.log) - solves == 2
        assert meter.carry(before, between, covariance, 1e-3, 0.01, None) is None
        anew = meter.measure(between[1], 12, 0.01, None)
        added = carried.mc_error(covariance) * np.sqrt(1 - 1 / (1 + 12 * carried.carried**2))
        pulls += list(covariance @ (carried.value - anew.value) / added)
    assert np.sum(np.square(pulls)) < stats.chi2.isf(FALSE_ALARM, 2 * count)


def test_a_slow_solve_does_not_pass_for_a_finished_one():
    """The preconditioner is set up for a far fainter sky, and the start is nearly right."""
    model = deep_patch()
    system = model.system(1e3 * model.parameters.start)
    posterior = cf.Solver(preconditioner="extension").prepare(model.system())(system)
    start, exact = (posterior.solve(30 * model.data, tolerance=t).weighted for t in (5, 1e-3))
    error = (
        posterior.solve(30 * model.data, start=start, tolerance=0.5, rough=True).weighted - exact
    )
    assert error @ (system.covariance @ error) < 1


@pytest.mark.filterwarnings("ignore:.*check the units")
def test_a_power_far_above_its_start_is_reached_in_few_steps():
    """The spectral index waits for it, as its own step would be 200 times too long."""
    sky = Healpix(nside=4, lmax=10, stokes="QU")
    beam, noise = {"kind": "gaussian", "fwhm_arcmin": 600}, {"kind": "white", "rms": 0.1}
    channels = [cf.MapChannel(frequency_ghz=ghz, beam=beam, noise=noise) for ghz in (30, 70, 143)]

    def model(channels, power, beta):
        spectrum, law = {"ee": 5 * power, "bb": 2 * power}, fg.PowerLaw(beta=beta, pivot_ghz=30)
        field = fg.GaussianField(name="s", sed=law, spectrum=spectrum, fit=["ee", "bb", "beta"])
        return cf.Model(sky, channels, cf.BandPowers(bands=[2, 11]), [field])

    seen = model(channels, 200, -2.9).simulate(np.random.default_rng(0)).model.channels
    near, far = (cf.infer(model(seen, power, -3), seed=1) for power in (200, 1))
    assert far["history"].sizes["iteration"] <= near["history"].sizes["iteration"] + 3
    shift = (far["estimate/s_beta"] - near["estimate/s_beta"]) / near["estimate/s_beta_error"]
    assert abs(shift) < 0.05


def test_where_noise_dominates_the_local_forecast_leaves_next_to_no_noise():
    """The weight is then the depth itself, however long a tail that has."""
    sky = Healpix(nside=8, lmax=20)
    z = sky.offsets()["dipole z"]
    noise = {"kind": "white", "rms": 3e3 * (1.01 - z**2) ** 0.4}
    channel = cf.MapChannel(
        mask=abs(z) > 0.2,
        beam={"kind": "gaussian", "fwhm_arcmin": 300},
        noise=noise,
        marginalise_offsets=False,
    )
    model = cf.Model(sky, channel, cf.BandPowers(bands=[2, 6, 10]))
    model = model.simulate(np.random.default_rng(0)).model
    forecast = ApproximateFisher(model, model.parameters.start)

    def error():
        score = ScoreEstimator(Run(model, PROBES, 0), model.data).measure(forecast, 30, 1e-3, None)
        return score.mc_error(invert(forecast.fisher))

    with_windows, model.depth_windows = error(), None
    assert np.all(with_windows < 0.1 * error())


def test_a_row_whose_probes_scatter_little_takes_fewer_than_were_planned():
    """The forecast allows for a mask's coupling, and a full sky has next to none."""
    sky, beam = Healpix(nside=8, lmax=9), {"kind": "gaussian", "fwhm_arcmin": 600}
    channel = cf.MapChannel(beam=beam, noise={"kind": "white", "rms": 20})
    model = cf.Model(sky, channel, cf.BandPowers(bands=[2, 10]))
    run, forecast = Run(model, PROBES, 1), ApproximateFisher(model, model.parameters.start)
    planned = fisher_probes.plan_row(forecast, 0, 0.008, 1)
    found = FisherEstimator(run, 0.008).measure(forecast)
    assert not planned.is_exact
    assert len(run.log) < planned.probes / 2
    np.testing.assert_allclose(found, DenseReference(model).fisher(), rtol=0.016)


def test_the_probes_of_a_frequency_law_scatter_less_than_their_forecast():
    """Its row is a difference of two terms in E and in B, each with signs of its own."""
    sky = Healpix(nside=4, lmax=10, stokes="QU")
    mask = abs(hp.pix2vec(4, np.arange(192))[2]) > 0.2
    beam = {"kind": "gaussian", "fwhm_arcmin": 600}
    channels = [
        cf.MapChannel(frequency_ghz=ghz, mask=mask, beam=beam, noise={"kind": "white", "rms": 0.1})
        for ghz in (30, 70, 143)
    ]
    law = fg.PowerLaw(beta=-3, pivot_ghz=30)
    spectrum = {"ee": 5, "bb": 2, "slope": -0.6}
    field = fg.GaussianField(name="synchrotron", sed=law, spectrum=spectrum, fit=["beta"])
    model = cf.Model(sky, channels, cf.BandPowers(bands=[2, 11]), [field])
    run, forecast = Run(model, PROBES, 1), ApproximateFisher(model, model.parameters.start)
    plan, count = fisher_probes.plan_row(forecast, 2, 0.03, 1), 40
    (rows,) = fisher_probes._estimates(run, forecast, [[plan]], [range(count)])
    own, exact = rows[:, 2] * forecast.fisher[2, 2] ** 0.5, DenseReference(model).fisher()[2, 2]
    assert abs(own.mean() - exact) < z_limit(1) * own.std() / count**0.5 + 0.01 * exact
    assert own.var() < fisher_probes._probe_statistics(forecast, 2)[0] * exact**2


def test_loose_probes_are_solved_again_before_they_serve_as_controls():
    model = deep_patch()
    forecast, run = ApproximateFisher(model, model.parameters.start), Run(model, PROBES, 1)
    meter, covariance = ScoreEstimator(run, model.data), invert(forecast.fisher)
    loose = meter.measure(forecast, 3, 30, None)
    score = meter.refine(loose, forecast, covariance, 1, 1e-3, None)
    tight = ScoreEstimator(run, model.data).measure(forecast, 5, 1e-3, None)
    moved = abs((score.controls - tight.traces) @ covariance) / error_bars(forecast.fisher)
    assert moved.max() < 0.01
    assert (
        np.max(abs((loose.traces - tight.traces[:3]) @ covariance) / error_bars(forecast.fisher))
        > 0.01
    )


@pytest.mark.parametrize(("start", "reused"), [(1.0, True), (30.0, False)])
def test_the_first_rough_probes_serve_as_controls_if_the_steps_stay_near(start, reused):
    model = deep_patch()
    run, theta = Run(model, PROBES, 1), model.parameters.start
    meter, forecast = ScoreEstimator(run, model.data), ApproximateFisher(model, theta)
    meter.rough = True
    first = meter.measure(ApproximateFisher(model, start * theta), 3, 0.5, None)
    meter.rough = False
    covariance = invert(forecast.fisher)
    score = meter.refine(
        meter.measure(forecast, 3, 0.1, None), forecast, covariance, 0.05, 0.1, None
    )
    is_first = score.controls is not None and np.allclose(score.controls[:3], first.traces)
    assert is_first == reused
    assert np.all(score.mc_error(covariance) <= 0.05 * error_bars(forecast.fisher))


def test_simulations_take_over_from_probes_that_are_noisier():
    """With no B power the uniform-sky model expects a weight that a small patch cannot give."""
    sky = Healpix(nside=8, lmax=12, stokes="QU", beyond_lmax="start")
    beam = {"kind": "gaussian", "fwhm_arcmin": 500, "pixel_window": False}
    mask = sky.offsets()["dipole x"] > 0.8
    channel = cf.MapChannel(mask=mask, beam=beam, noise={"kind": "white", "rms": 1e-4})
    model = cf.Model(sky, channel, cf.BandPowers(bands=[2, 7, 13]))
    model, theta = model.simulate(np.random.default_rng(0)).model, np.array([1.0, 1, 0, 0])
    dense, approximate = DenseReference(model), ApproximateFisher(model, theta)
    covariance = invert(dense.fisher(theta))
    sigma = np.sqrt(np.diag(covariance))
    meter = ScoreEstimator(run := Run(model, PROBES, 0), model.data)
    first = meter.measure(approximate, 3, 0.05, None)
    assert np.max(3 * (first.mc_error(covariance) / sigma) ** 2) > 10
    score = meter.refine(first, approximate, covariance, 0.2, 0.05, None)
    assert len(run.log) < 80
    assert np.all(score.mc_error(covariance) <= 0.2 * sigma)
    assert np.all(abs(covariance @ (score.value - dense.score(theta))) < z_limit(4) * 0.2 * sigma)

    fixed = ScoreEstimator(run, model.data).fixed_probes(approximate, covariance, 0.3, 0.05)
    assert len(fixed.traces) < 40
    again = ScoreEstimator(run, model.data).repeat(fixed, approximate, 0.05)
    np.testing.assert_allclose(again.value, fixed.value)


def test_the_local_forecast_follows_a_deep_map_within_a_wide_one():
    """Where noise dominates the weight is the depth, and nearly all of that is the deep map's."""
    sky, beam = Healpix(nside=8, lmax=20), {"kind": "gaussian", "fwhm_arcmin": 300}
    deep, wide = (
        cf.MapChannel(
            mask=sky.offsets()["dipole x"] > edge,
            beam=beam,
            noise={"kind": "white", "rms": rms},
            marginalise_offsets=False,
        )
        for edge, rms in [(0.5, 3e3), (-2, 1e5)]
    )
    model = cf.Model(sky, [deep, wide], cf.BandPowers(bands=[2, 6, 10]))
    model = model.simulate(np.random.default_rng(0)).model
    forecast = ApproximateFisher(model, model.parameters.start)

    def error():
        score = ScoreEstimator(Run(model, PROBES, 0), model.data).measure(forecast, 20, 1e-3, None)
        return score.mc_error(invert(forecast.fisher))

    with_windows, model.depth_windows = error(), None
    assert np.all(with_windows < 0.3 * error())


def test_waves_longer_than_a_patch_do_not_call_for_endless_probes():
    """With no power on those scales they seem to measure r, each as a sliver of a mode."""
    sky = FlatSky(shape=32, pixel_arcmin=12, lmax=800, stokes="QU")
    beam, noise = {"kind": "gaussian", "fwhm_arcmin": 16}, {"kind": "white", "rms": 0.08}
    spectrum = cf.TensorRatio(free=["r", "lensing"], negative_r=True)
    model = cf.Model(sky, cf.MapChannel(beam=beam, noise=noise), spectrum)
    plan = fisher_probes.plan_row(ApproximateFisher(model, np.array([-1e-4, 1])), 0, 0.03, 1)
    assert plan.probes <= 2 / (2 * 0.03) ** 2 + 1
