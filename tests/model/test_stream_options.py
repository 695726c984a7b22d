"""Demodulated streams, a plate's angle, a NET, and the options of a scan."""

import healpy as hp
import numpy as np
import pytest
import xarray as xr

import cmbframe as cf
from cmbframe.interfaces import Pointing, Samples
from cmbframe.io.readers.demodulation import thinned
from cmbframe_foregrounds import PointSources
from cmbframe_healpix import Healpix
from cmbframe_noise import OneOverF
from cmbframe_ringset import RingSet

POINT = {"kind": "gaussian", "fwhm_arcmin": 0, "pixel_window": False}
WIDE = {"kind": "gaussian", "fwhm_arcmin": 900}
WHITE = {"kind": "white", "rms": 2}
RINGS = {"rings": 10, "phases": 20, "opening_deg": 80}
TIME = np.arange(2000)


def pointing(rng, count):
    angles = np.arccos(rng.uniform(-1, 1, count)), *rng.uniform(0, 6.28, (2, count))
    return dict(zip(("theta", "phi", "psi"), angles, strict=True), sample_rate_hz=4)


@pytest.mark.parametrize("stokes", ["I", "QU", "IQU"])
def test_demodulated_q_and_u_have_root_two_times_the_noise(rng, tmp_path, stokes):
    where, sky, axis = pointing(rng, 1200), rng.normal(0, 30, (3, 12)), rng.uniform(0, 3, 1200)
    pixels = hp.ang2pix(1, where["theta"], where["phi"])
    turned = 0.8 * (sky[1] + 1j * sky[2])[pixels] * np.exp(-2j * axis)
    signal = np.array([turned.imag, sky[0, pixels], turned.real])
    signal += rng.normal(size=signal.shape) * 2 * np.sqrt([[2], [1], [2]])
    stream = cf.Timestream(**where, signal=signal, demodulated="UIQ", q_axis=axis, efficiency=0.8)
    cf.write_timestream(tmp_path / "tod.nc", stream)
    channel = cf.TimestreamChannel(
        timestream=cf.read_timestream(tmp_path / "tod.nc"),
        beam=POINT,
        noise=WHITE,
        marginalise_offsets=False,
    )
    model = cf.Model(Healpix(nside=1, lmax=2, stokes=stokes), channel)
    result, rows = cf.infer(model, "gls", seed=0), ["IQU".index(s) for s in stokes]
    rms = (2 / np.sqrt(np.bincount(pixels)) * np.c_[[1, 2**0.5 / 0.8, 2**0.5 / 0.8]])[rows]
    np.testing.assert_allclose(result["maps"]["white_rms"], rms)
    assert abs((result["maps"]["gls"] - sky[rows]) / rms).max() < 4.5
    assert 1e-4 < result["fit"]["p_value"] < 1 - 1e-4
    again = channel.with_samples(model.observations[0], model.data).stream
    np.testing.assert_allclose(again.signal[again.good], signal[again.good])
    np.testing.assert_allclose(model.samples_of([signal]), model.data)


@pytest.mark.parametrize(("cutoff", "step"), [(0.019, 26), (0.01, 26), (0.05, 10), (0.5, 1)])
def test_streams_are_thinned_no_further_than_their_own_bandwidth(rng, cutoff, step):
    spectrum = np.fft.rfft(rng.normal(size=(3, 20000))) * (np.fft.rfftfreq(20000) <= cutoff)
    signal, hwp = np.fft.irfft(spectrum), -2 * np.pi * 0.02 * np.arange(20000) % (2 * np.pi)
    found = thinned({"signal": signal, "flag": signal > 9, "hwp": hwp, "sample_rate_hz": 1})
    assert found["sample_rate_hz"] == 1 / step
    np.testing.assert_array_equal(found["signal"], signal[:, ::step])


def test_a_sky_that_the_demodulation_has_smoothed_is_warned_of():
    circle = {"theta": np.ones(60) * np.pi / 2, "phi": 0.1 * np.arange(60), "sample_rate_hz": 2}
    stream = cf.Timestream(**circle, demodulated="I", lowpass_hz=0.75)
    channel = cf.TimestreamChannel(timestream=stream, beam=POINT, noise=WHITE)
    cf.Model(Healpix(nside=8, lmax=19), channel)
    with pytest.warns(cf.CmbframeWarning, match="above l = 20"):  # 0.85 * 2 pi 0.75 / 0.2
        cf.Model(Healpix(nside=8, lmax=23), channel)


def test_a_netcdf_file_offers_the_same_choice_of_detectors(rng, tmp_path):
    signal = rng.normal(size=(3, 9))
    stream = cf.Timestream(**pointing(rng, 9), signal=signal, polariser_deg=[0, 45, 90])
    cf.write_timestream(tmp_path / "plain.nc", stream)
    named = xr.load_dataset(tmp_path / "plain.nc").assign_coords(detector=["a1", "b1", "a2"])
    named["frequency_ghz"] = ("detector", [90, 150, 91])
    named.assign_attrs(efficiency=[1, 0.9, 0.8]).to_netcdf(tmp_path / "tod.nc")
    for choice in ({"band": 90}, {"detectors": "a?"}, {"detectors": ["a2", "a1"]}):
        chosen = cf.read_timestream(tmp_path / "tod.nc", **choice)
        assert (chosen.polariser_deg, chosen.efficiency) == ((0, 90), (1, 0.8))
        np.testing.assert_array_equal(chosen.signal, signal[::2])
    with pytest.raises(cf.InputError, match="1 at 150 GHz"):
        cf.read_timestream(tmp_path / "tod.nc")


@pytest.mark.parametrize(
    "hwp",
    [
        21.2 * TIME % 360,
        -0.7 * TIME % 360,
        0.7 * TIME % 360 - 180,
        1.3 * TIME % 90,
        TIME // 100 * 22.5,
        TIME // 500 * 22.5 + 3,
    ],
)
def test_a_plate_angle_in_degrees_is_refused(rng, hwp):
    where = pointing(rng, TIME.size) | {"flag": TIME % 514 < 9}
    with pytest.raises(cf.InputError, match="degrees"):
        cf.Timestream(**where, hwp=hwp)
    for radians in (np.radians(hwp), np.unwrap(np.radians(hwp)), 0.1 * (TIME % 700)):
        cf.Timestream(**where, hwp=radians)


def test_a_plate_that_turns_over_half_a_turn_a_sample_is_warned_of(rng):
    with pytest.warns(cf.CmbframeWarning, match="if it is in degrees"):
        cf.Timestream(**pointing(rng, TIME.size), hwp=3.6 * TIME)


def test_a_net_is_the_rms_over_the_root_of_the_sample_rate():
    samples = Samples(np.ones((2, 12), bool), sample_rate_hz=25)
    drifts = {"knee_hz": 1, "common": {"knee_hz": 2}}
    noises = OneOverF(net=[2, 3], **drifts), OneOverF(rms=[10, 15], **drifts)
    np.testing.assert_allclose(*(noise.covariance(samples).matrix() for noise in noises))
    with pytest.raises(cf.InputError, match="exactly one of rms and net"):
        OneOverF(knee_hz=1)


def ring_channel(**options):
    scan = {"kind": "ringset", **RINGS}
    return cf.TimestreamChannel(**{"scan": scan, "beam": WIDE, "noise": WHITE} | options)


def test_a_scans_option_is_fitted_to_data_that_had_another_value(rng):
    geometry, spectrum = Healpix(nside=2, lmax=4), cf.BandPowers(bands=[2, 5])
    channels = [ring_channel(name="a"), ring_channel(name="b", fit=["opening_deg"])]
    first, second = cf.Model(geometry, channels, spectrum).simulate(rng).model.channels
    wrong = second.replace(scan=second.scan.replace(opening_deg=78.0))
    estimate = cf.infer(cf.Model(geometry, [first, wrong], spectrum), "ml", seed=1)["estimate"]
    assert abs(estimate["b_opening_deg"] - 80) < 4 * estimate["b_opening_deg_error"] < 1.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fit": ["sample_rate_hz"], "sample_rate_hz": 2.0}, "the data record it"),
        ({"fit": ["duration_s"], "duration_s": 100.0}, "the data record it"),
        ({"fit": ["opening_deg"], "sampling": "nearest"}, 'needs sampling = "exact"'),
    ],
)
def test_an_option_that_could_not_be_recovered_is_refused_at_once(options, message):
    with pytest.raises(cf.InputError, match=message):
        ring_channel(**options)


def test_a_source_on_a_ring_set_has_the_whole_beam():
    sky, source = RingSet(**RINGS, lmax=6, beyond_lmax="start"), [[10.0, 50.0]]
    channel = ring_channel(marginalise_offsets=False)
    (seen,) = cf.Model(sky, channel, None, [PointSources(positions_deg=source)]).observations
    cosines = channel.good_pointing().directions() @ hp.ang2vec(10.0, 50.0, lonlat=True)
    terms = hp.gauss_beam(np.radians(15), 100) * (2 * np.arange(101) + 1)
    profile, (template,) = np.polynomial.legendre.legval(cosines, terms), seen.templates.values()
    np.testing.assert_allclose(template / template.max(), profile / profile.max(), atol=1e-5)


def test_the_ring_set_preconditioner_says_that_it_takes_no_focal_plane():
    channel = ring_channel(focal_plane={"detectors": 2, "radius_deg": 1})
    system = cf.Model(Healpix(nside=2, lmax=4), channel).system()
    with pytest.raises(cf.InputError, match="not a focal plane"):
        cf.Solver(preconditioner="ringset").prepare(system)


def test_demodulated_q_keeps_its_axis_in_another_frame(rng):
    stream = cf.Timestream(**pointing(rng, 50), offsets_deg=[[3, 0], [0, 9]], demodulated="QU")
    tilted = Pointing.compose(0.3, 1.0, stream.phi, stream.theta, stream.psi)
    turned = stream.in_frame(tilted, "galactic")
    for detector in (0, 1):  # the weights are those in the detector's own frame
        weights = [one.polariser("QU", slice(None), detector) for one in (stream, turned)]
        np.testing.assert_allclose(*weights, atol=1e-12)
