"""Focal planes with filters and shared noise, as whole models."""

from functools import partial

import healpy as hp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg
from scipy.spatial.transform import Rotation

import cmbframe as cf
from cmbframe.interfaces import Observation
from cmbframe.model.instrument import focal_plane
from cmbframe.model.instrument.scanning import by_pixel
from cmbframe.model.instrument.time_constant import LowPass, needed_samples
from cmbframe.testing import DenseReference, check_draw_covariance, check_operator
from cmbframe_foregrounds import Template
from cmbframe_healpix import Healpix
from support import PROBES, assert_matches, dense_answer

BEAM = {"kind": "gaussian", "fwhm_arcmin": 900, "pixel_window": False}
ATMOSPHERE = {
    "kind": "one_over_f",
    "rms": 1,
    "knee_hz": 0.02,
    "common": {"knee_hz": 0.1, "alpha": 2},
}
FILTERS = [{"kind": "polynomial", "order": 1}, {"kind": "ground", "bin_deg": 60}]


def sweeps(observations=4, duration_s=100):
    """Fast and wide, so that a few hundred samples cover much of the sky."""
    common = {"azimuth_deg": [20, 260], "elevation_deg": 35, "duration_s": duration_s}
    schedule = [
        common | {"lst_hours": 6.3 * k, "boresight_deg": 25 * k} for k in range(observations)
    ]
    options = {"site": "atacama", "speed_deg_s": 8, "turnaround_s": 3.3}
    return {"kind": "constant_elevation", "observations": schedule} | options


def channel_of(rng=None, detectors=4, gaps=0.04, scan=None, **options):
    options = {"beam": BEAM, "noise": ATMOSPHERE, "filters": FILTERS} | options
    plane = {"detectors": detectors, "radius_deg": 10}
    scan = scan or sweeps()
    stream = cf.TimestreamChannel(scan=scan, sample_rate_hz=1, focal_plane=plane, **options).stream
    if rng is not None:
        stream = stream.replace(flag=~stream.good | (rng.random(stream.shape) < gaps))
    return cf.TimestreamChannel(timestream=stream, **options)


def model_of(channel, stokes="QU", lmax=5, **options):
    cl = (np.arange(lmax + 1) >= 2) / np.maximum(np.arange(lmax + 1), 1) ** 2
    geometry = Healpix(nside=4, lmax=lmax, stokes=stokes)
    start = {"TT": 40 * cl, "EE": 4 * cl, "BB": 2 * cl}
    spectra = tuple(2 * field for field in geometry.fields)
    spectrum = cf.BandPowers(start=start, bands=(2, lmax + 1), spectra=spectra)
    return cf.Model(geometry, channel, spectrum, **options)


@settings(max_examples=max(settings().max_examples // 4, 6))
@given(data=st.data())
def test_draws_have_the_posterior_covariance(data):
    rng = np.random.default_rng(data.draw(st.integers(0, 2**32 - 1)))
    more = st.sampled_from([{"kind": "common_mode"}, {"kind": "hwp", "harmonics": 1}, FILTERS[0]])
    channel = channel_of(
        rng,
        detectors=data.draw(st.integers(2, 3)),
        gaps=data.draw(st.sampled_from([0.1, 0, 0.3])),
        scan=sweeps(2, 20) | {"speed_deg_s": 25},
        filters=[
            FILTERS[0],
            {"kind": "ground", "bin_deg": 120},
            *data.draw(st.lists(more, max_size=1)),
        ],
        noise=ATMOSPHERE | {"periodic": data.draw(st.booleans())},
        hwp_hz=0.11,
        time_constant_s=data.draw(st.sampled_from([0, 0.7])),
        sampling=data.draw(st.sampled_from(["nearest", "exact"])),
    )
    model = model_of(channel, data.draw(st.sampled_from(["QU", "IQU"])), lmax=2)
    check_operator(model.observations[0].response, rng)
    check_draw_covariance(model, cf.Solver(preconditioner="dense"))


@pytest.fixture(scope="module")
def observed():
    """Polynomials, ground bins, a shared atmosphere, gaps and polarisation, all together."""
    rng = np.random.default_rng(3)
    model = model_of(channel_of(rng, detectors=2, scan=sweeps(3))).simulate(rng).model
    return model, *dense_answer(model)


def contaminated(model, rng, lost=("phi", "sweep", "azimuth")):
    """Drifts and pick-up 100 times the noise, and junk in all that is flagged."""
    stream = model.channels[0].stream
    sweep, bins = stream.sweep.astype(int), (np.degrees(stream.azimuth) // 60).astype(int)
    offset, slope, ground = 100 * rng.standard_normal((3, stream.detectors, 50))
    time = np.arange(sweep.size) / 30
    signal = stream.signal + offset[:, sweep] + slope[:, sweep] * time + ground[:, bins]
    off = ~stream.good.any(axis=0)
    junk = {key: np.where(off, np.nan, getattr(stream, key)) for key in lost}
    stream = stream.replace(signal=np.where(stream.good, signal, 1e30), **junk)
    return model_of(model.channels[0].replace(timestream=stream))


def test_ml_matches_the_dense_likelihood_under_drifts_and_pick_up(rng, observed):
    model, amplitude, error = observed
    solver = cf.Solver(preconditioner="dense", dense=False)
    result = cf.infer(contaminated(model, rng), cf.ML(mc_error=0.035), seed=1, solver=solver)
    assert_matches(result, amplitude, error)
    assert result["residuals/channel0"]["residual"].dims == ("detector", "time")


def test_drifts_and_pick_up_change_nothing(rng, observed):
    clean, dirty = (
        cf.infer(m, "ml", seed=1) for m in (observed[0], contaminated(observed[0], rng))
    )
    for group, name in (("estimate", "amplitude"), ("fit", "chi2")):
        np.testing.assert_allclose(dirty[group][name], clean[group][name], rtol=1e-6)


@pytest.mark.parametrize("solver", [None, PROBES])
def test_the_forecast_has_the_dense_fisher_errors(observed, solver):
    (channel,) = observed[0].channels
    model = model_of(channel.replace(timestream=channel.stream.replace(signal=None)))
    expected = np.sqrt(np.diag(np.linalg.inv(DenseReference(observed[0]).fisher())))
    found = cf.forecast(model, solver=solver)["estimate"]["amplitude_error"]
    np.testing.assert_allclose(found.values.ravel(), expected, rtol=0.1)


def test_the_likelihood_is_one_written_from_the_conventions(rng):
    """Only the pointing is shared: S is built from Legendre polynomials, and T by loops."""
    noise = ATMOSPHERE | {"periodic": True}
    model = (
        model_of(channel_of(rng, 3, scan=sweeps(2), noise=noise), "I", lmax=7).simulate(rng).model
    )
    stream = model.channels[0].stream
    detector, time = np.nonzero(stream.good)
    vectors = np.array([stream.pointing(d).directions() for d in range(3)])[detector, time]
    ell, frequency = np.arange(8), np.fft.rfftfreq(200).clip(1 / 200)
    cl = 40 * (ell >= 2) / np.maximum(ell, 1) ** 2 * hp.gauss_beam(np.radians(15), 7) ** 2
    total = np.polynomial.legendre.legval(vectors @ vectors.T, cl * (2 * ell + 1) / (4 * np.pi))
    lag, same = abs(time - time[:, None]), detector == detector[:, None]
    total += (
        same * np.fft.irfft(1 + 0.02 / frequency)[lag] + np.fft.irfft((0.1 / frequency) ** 2)[lag]
    )
    sweep, bins = stream.sweep[time], np.degrees(stream.azimuth[time]) // 60
    shapes = [(sweep == s) * time**k for s in np.unique(sweep) for k in (0, 1)]
    shapes += [bins == b for b in np.unique(bins)]
    free = linalg.null_space(
        np.array([1.0 * (detector == d) * t for d in range(3) for t in shapes])
    )
    data, total = free.T @ stream.signal[stream.good], free.T @ total @ free
    chi2 = data @ np.linalg.solve(total, data)
    expected = -(chi2 + np.linalg.slogdet(2 * np.pi * total)[1]) / 2
    fit = cf.infer(model, cf.Wiener(log_likelihood=True), seed=0)["fit"]
    assert fit["dof"] == data.size
    assert fit["log_likelihood"] == pytest.approx(expected, abs=1e-3)


def test_a_detector_looks_along_its_offset_and_carries_its_axes_there(rng):
    theta, phi, psi = rng.uniform(0, np.pi, (3, 20))
    stream = cf.Timestream(theta=theta, phi=phi, psi=psi, offsets_deg=[[3, -4]], sample_rate_hz=1)
    tilt = Rotation.from_rotvec(np.cross([0, 0, 1], [3, -4, 0]), degrees=True)
    expected = Rotation.from_euler("ZYZ", np.column_stack([phi, theta, psi])) * tilt
    found = stream.pointing(0)
    found = Rotation.from_euler("ZYZ", np.column_stack([found.phi, found.theta, found.psi]))
    assert (found.inv() * expected).magnitude().max() < 1e-12


@pytest.mark.parametrize("keep", [True, False])
@pytest.mark.parametrize("sampling", ["exact", "nearest"])
def test_a_focal_plane_is_its_detectors_one_by_one(rng, monkeypatch, keep, sampling):
    monkeypatch.setattr(focal_plane, "_GROUP", 1)
    monkeypatch.setattr(focal_plane, "_SAMPLES_A_MODE", 3)  # so that there are two groups
    each = {"gain": [1, 0.9, 1.2], "time_constant_s": [0, 0.5, 2], "efficiency": [1, 0.8, 0.7]}
    geometry, rms, mask = Healpix(nside=4, lmax=7, stokes="IQU"), [1, 2, 3], rng.random(192) < 0.8
    both = {"beam": BEAM, "filters": FILTERS, "sampling": sampling, "hwp_hz": 0.1, "mask": mask}
    foregrounds = [Template(map=rng.standard_normal(192))]
    channel = channel_of(rng, 3, noise={"kind": "white", "rms": rms}, **both, **each)
    whole = channel.replace(keep_pointing=keep).observe(geometry, foregrounds)
    stream, parts = channel.stream, []
    for d in range(3):
        shared = {"sweep": stream.sweep, "azimuth": stream.azimuth, "sample_rate_hz": 1}
        one = cf.Timestream(**stream.pointing(d)._asdict(), flag=stream.flag[d], **shared)
        options = {key: values[d] for key, values in each.items()} | both
        options |= {
            "noise": {"kind": "white", "rms": rms[d]},
            "polariser_deg": stream.polariser_deg[d],
        }
        parts.append(cf.TimestreamChannel(timestream=one, **options).observe(geometry, foregrounds))
    sky = rng.standard_normal(geometry.modes.size)
    for of in (
        lambda one: one.weigh_without_sets(one.response @ sky),
        lambda one: next(iter(one.templates.values())),
    ):
        np.testing.assert_allclose(of(whole), np.concatenate([of(p) for p in parts]), atol=1e-7)
    np.testing.assert_allclose(whole.depth, sum(part.depth for part in parts))
    check_operator(whole.response, rng)


@pytest.mark.parametrize("tau", [1e-3, 0.4, 6])
@pytest.mark.parametrize(("frequency", "error"), [(0.05, 1e-9), (0.25, 1e-3)])
def test_a_time_constant_is_a_single_pole_also_after_gaps(rng, tau, frequency, error):
    observed, time = np.zeros(900, bool), np.arange(900)
    observed[200:300] = observed[310:320] = observed[700:880] = True
    wave = np.exp(2j * np.pi * frequency * time)
    found = LowPass(observed, tau) @ wave.real[needed_samples(observed, tau)]
    expected = (wave / (1 + 2j * np.pi * frequency * tau)).real[observed]
    np.testing.assert_allclose(found, expected, atol=error)
    check_operator(LowPass(rng.random(60) < 0.7, tau), rng)


def test_a_time_constant_uses_flagged_pointing_only_where_it_is_credible(rng):
    geometry, slow = Healpix(nside=4, lmax=7), {"time_constant_s": 1, "filters": []}
    stream = channel_of(detectors=1, scan=sweeps(1)).stream
    sky, off = rng.standard_normal(64), ~stream.good[0]

    def response(**changes):
        channel = cf.TimestreamChannel(
            timestream=stream.replace(**changes), beam=BEAM, noise=ATMOSPHERE, **slow
        )
        return channel.observe(geometry, ()).response @ sky

    np.testing.assert_allclose(response(), response(flag=None)[~off], atol=1e-8)
    lost, absurd = (response(theta=np.where(off, junk, stream.theta)) for junk in (np.nan, -1e30))
    np.testing.assert_allclose(lost, absurd)
    np.testing.assert_allclose(lost, response(), atol=0.2 * lost.std())


def test_knees_slopes_gains_and_time_constants_are_fitted(rng):
    truth = {"gain": [1.0, 1.3], "time_constant_s": 0.8}
    noise = ATMOSPHERE | {"rms": 0.3, "common": {"knee_hz": 0.2, "alpha": 2}}
    channel = channel_of(detectors=2, scan=sweeps(3), noise=noise, **truth)
    stream = model_of(channel, "I", lmax=4).simulate(rng).model.channels[0].stream
    fit = dict.fromkeys(["time_constant_s", "common.knee_hz", "common.alpha"], "uniform")
    fit["gain"] = {"kind": "gaussian", "mean": 1.1, "sigma": 0.2}  # or the spectrum could be any
    start = {"noise": noise | {"common": {"knee_hz": 0.15, "alpha": 1.7}}, "time_constant_s": 0.6}
    channel = channel.replace(timestream=stream, name="a", fit=fit, gain=[1.0, 1.1], **start)
    estimate = cf.infer(model_of(channel, "I", lmax=4), "ml", seed=1)["estimate"]
    expected = {"time_constant_s": 0.8, "common_knee_hz": 0.2, "common_alpha": 2}
    for name, value in expected.items():
        assert abs(estimate[f"a_{name}"] - value) < 4 * estimate[f"a_{name}_error"] < value
    assert estimate["a_gain_1"] / estimate["a_gain_0"] == pytest.approx(1.3, rel=0.05)


def test_lmin_and_a_noise_scale_combine_with_the_filters(rng):
    channel = channel_of(rng, 2, scan=sweeps(2), lmin=3, noise_scale=1.5)
    model = model_of(channel, "I").simulate(rng).model
    dense, system = DenseReference(model), model.system()
    assert model.observations[0].dof == len(dense.noise)
    found = cf.Solver(tolerance=1e-6).prepare(system)(system).solve(model.data)
    np.testing.assert_allclose(found.sky, dense.mean(), atol=1e-5)


def test_gls_returns_the_pixels_whatever_the_filters_hide(rng):
    channel = channel_of(rng, scan=sweeps(8), sampling="nearest", hwp_hz=0.13, time_constant_s=0.3)
    model = model_of(channel)
    (observation,), sky = model.observations, rng.standard_normal(model.modes.size)
    noiseless = model_of(channel.with_samples(observation, observation.response @ sky))
    maps = cf.infer(contaminated(noiseless, rng, lost=()), cf.GLS(), seed=0)["maps"]
    expected = (model.geometry.synthesis() @ (observation.transfer.ravel() * sky)).reshape(2, -1)
    deep = maps["hits"].values > 20
    assert deep.sum() > 40 and maps["hits"].sum() == observation.count
    np.testing.assert_allclose(maps["gls"][:, deep], expected[:, deep], atol=1e-3)


@pytest.mark.parametrize("rms", [1, [1, 2, 0.5, 3]])
def test_gls_with_white_noise_needs_the_samples_only_to_check_it(rms, rng, monkeypatch):
    noise = {"kind": "white", "rms": rms}
    channel = channel_of(rng, scan=sweeps(8), sampling="nearest", hwp_hz=0.13, noise=noise)
    model = model_of(channel).simulate(rng).model
    (observation,), passes, weigh = model.observations, [], Observation.weigh
    monkeypatch.setattr(Observation, "weigh", lambda *given: passes.append(1) or weigh(*given))
    result = cf.infer(model, cf.GLS(tolerance=1e-10), seed=0)
    assert len(passes) == 2 < result["solver"]["iterations"].item() / 3

    pointing = observation.detectors.operator(partial(by_pixel, model.geometry), keep=True)
    design = np.hstack([pointing.as_matrix(), observation.filters.as_matrix()])
    root = observation.noise.variance**-0.5
    best = np.linalg.lstsq(design * root[:, None], observation.data * root, 1e-10)[0]
    deep = result["maps"]["hits"].values > 20
    assert deep.sum() > 20
    expected = best[: pointing.shape[1]].reshape(2, -1)
    np.testing.assert_allclose(result["maps"]["gls"][:, deep], expected[:, deep], atol=1e-5)


def plane(**changes):
    angles = dict.fromkeys(("theta", "phi", "psi"), np.ones((2, 30)))
    return cf.Timestream(**angles | {"signal": np.zeros((2, 30)), "sample_rate_hz": 1} | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"signal": [np.zeros(30), np.zeros(28)]}, "detectors have unequal lengths, from 28 to 30"),
        ({"signal": [np.zeros(30), np.r_[np.zeros(28), np.nan, np.nan]]}, "1, which ends there"),
        ({"signal": np.zeros((3, 30))}, "numbers of detectors differ: signal has 3, theta has 2"),
        ({"signal": np.zeros(30)}, "signal is that of one detector"),
        ({"polariser_deg": [0, 45, 90]}, "polariser_deg has 3"),
        ({"efficiency": [1, 1.2]}, "efficiency.*less than or equal to 1"),
        ({"sweep": np.zeros((2, 30))}, "sweep is the same for all detectors"),
        ({"sweep": np.linspace(0, 3, 30)}, "sweep must hold whole numbers"),
        ({"azimuth": np.linspace(0, 90, 30)}, "azimuth is out of range.*degrees"),
        ({"offsets_deg": [0, 1]}, r"\[x, y\] for each detector"),
        ({"offsets_deg": [[0, 0], [1, 0]], "psi": None}, "needs the boresight's `psi`"),
    ],
)
def test_a_bad_focal_plane_is_refused(changes, message):
    with pytest.raises(cf.InputError, match=message):
        plane(**changes)


SWEPT = plane(sweep=np.arange(30) // 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"filters": ["polynomial"]}, r"filters\[0\]: needs `sweep`, which the time stream lacks"),
        ({"filters": [FILTERS[1]]}, "needs `azimuth`"),
        ({"filters": ["hwp"]}, "needs `hwp`.*hwp_hz"),
        (
            {"timestream": SWEPT, "filters": ["common_mode", {"kind": "polynomial", "order": 2}]},
            r"filters\[1\]: leaves no samples",
        ),
        (
            {"filters": ["common_mode", {"kind": "common_mode", "gains": [1, -1]}]},
            "together they leave no samples",
        ),
        (
            {"timestream": plane(flag=[[0] * 30, [1] * 30]), "filters": ["common_mode"]},
            "only one detector",
        ),
        ({"gain": [1, 1, 1]}, "gain has 3 values, but there are 2 detectors"),
        ({"noise": ATMOSPHERE | {"knee_hz": [1, 2, 3]}}, "knee_hz has 3 values"),
        ({"noise": {"kind": "white", "rms": [1, 2, 3]}}, "one for each detector"),
    ],
)
def test_a_bad_channel_is_refused(options, message):
    options = {"timestream": plane(), "beam": BEAM, "noise": ATMOSPHERE} | options
    with pytest.raises(cf.InputError, match=message):
        model_of(cf.TimestreamChannel(**options))
