from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from scipy import linalg

import cmbframe as cf
from cmbframe.interfaces import Effect, Linear
from cmbframe_beams import GaussianBeam
from cmbframe_flatsky import FlatSky
from cmbframe_foregrounds import PointSources
from cmbframe_healpix import Healpix
from cmbframe_noise import OneOverF, WhiteNoise
from cmbframe_scans import RasterScan

POINT = GaussianBeam(fwhm_arcmin=0, pixel_window=False)
DRIFTS = OneOverF(rms=3, knee_hz=0.05, alpha=1.5)


def random_stream(rng, count, highest=np.pi, rms=2):
    return cf.Timestream(
        signal=rng.normal(40, rms, count),
        theta=np.arccos(rng.uniform(np.cos(highest), 1, count)),
        phi=rng.uniform(0, 2 * np.pi, count),
        psi=rng.uniform(0, np.pi, count),
        flag=rng.random(count) < 0.1,
        sample_rate_hz=1,
    )


@pytest.mark.parametrize("stokes", ["I", "QU", "IQU"])
def test_the_map_is_the_dense_least_squares_fit_with_free_offsets(rng, stokes):
    streams = [random_stream(rng, count) for count in (150, 101)]
    channels = [cf.TimestreamChannel(timestream=s, beam=POINT, noise=DRIFTS) for s in streams]
    model = cf.Model(Healpix(nside=1, lmax=2, stokes=stokes), channels)
    result = cf.infer(model, "gls", seed=0)
    maps = result["maps"]

    rows, hits = [], 0
    for j, stream in enumerate(streams):
        pixels = np.eye(12)[hp.ang2pix(1, stream.theta, stream.phi)][stream.good]
        psi, offsets = stream.psi[stream.good, None], np.tile(np.eye(2)[j], (len(pixels), 1))
        weights = {"I": 1, "Q": np.cos(2 * psi), "U": np.sin(2 * psi)}
        rows.append(np.hstack([*(weights[s] * pixels for s in stokes), offsets]))
        hits += pixels.sum(axis=0)
    noises = [Linear((o.data.size,) * 2, o.noise.apply).as_matrix() for o in model.observations]
    whiten = np.linalg.inv(np.linalg.cholesky(linalg.block_diag(*noises)))
    design, data = whiten @ np.vstack(rows), whiten @ model.data
    fit, _, rank, _ = np.linalg.lstsq(design, data)
    assert result["fit"]["chi2"].item() == pytest.approx(np.sum((data - design @ fit) ** 2))
    assert result["fit"]["dof"] == data.size - rank
    fit = fit[:-2].reshape(-1, 12)
    if "I" in stokes:
        fit[0] -= fit[0].mean()
    np.testing.assert_allclose(maps["gls"], fit, atol=1e-5)
    np.testing.assert_array_equal(maps["hits"], hits)


def test_pixels_without_hits_or_without_enough_angles_are_nan(rng):
    stream = random_stream(rng, 600, highest=1.0)
    pixels = hp.ang2pix(2, stream.theta, stream.phi)
    stream = stream.replace(psi=np.where(pixels == 0, 0.3, stream.psi))
    channel = cf.TimestreamChannel(timestream=stream, beam=POINT, noise=WhiteNoise(rms=2))
    maps = cf.infer(cf.Model(Healpix(nside=2, lmax=2, stokes="IQU"), channel), "gls", seed=0)[
        "maps"
    ]
    hits, solved = maps["hits"].values, np.isfinite(maps["gls"]).all("stokes").values
    assert hits[0] > 10 and not solved[0] and not solved[hits < 3].any() and solved[1:12].all()
    # Many angles give Q and U twice the variance of I.
    expected = 2 / np.sqrt(hits[1:4]) * np.sqrt([[1], [2], [2]])
    np.testing.assert_allclose(maps["white_rms"][:, 1:4], expected, rtol=0.3)


def test_a_noiseless_raster_gives_back_the_flat_sky(rng):
    geometry = FlatSky(shape=(6, 8), pixel_arcmin=10, lmax=900, stokes="IQU", centre_deg=(30, 60))
    scan = RasterScan(
        width_deg=0.9, height_deg=0.9, sweeps=12, angles_deg=(0, 90), centre_deg=(30, 60)
    )
    noise = OneOverF(rms=1e-6, knee_hz=0.5)
    channel = cf.TimestreamChannel(
        scan=scan, sample_rate_hz=50, beam=POINT, noise=noise, sampling="nearest", hwp_hz=2.3
    )
    mock, sky = cf.Model(geometry, channel, cf.BandPowers(bands=(2, 900))).simulate(rng)
    error = (cf.infer(mock, "gls", seed=0)["maps"]["gls"] - sky[0]).values[:, :, 1:-1]
    np.testing.assert_allclose(error - [[[error[0, 0, 0]]], [[0]], [[0]]], 0, atol=1e-3)


def test_a_map_is_refused():
    channel = cf.MapChannel(map=np.ones(12), beam=POINT, noise=WhiteNoise(rms=1))
    with pytest.raises(cf.InputError, match="gls needs time streams"):
        cf.infer(cf.Model(Healpix(nside=1, lmax=2), channel), "gls", seed=0)


SMALL = Healpix(nside=2, lmax=4, stokes="IQU")


def observed(rng, sky, rms=1e-4, angle=0.0, **options):
    """A channel of two detectors behind a plate, whose data are made here from a map."""
    count, polariser = 3000, np.radians([[10], [55]])
    stream = random_stream(rng, count).replace(flag=None, signal=None)
    hwp, (i, q, u) = 0.37 * np.arange(count), sky[:, hp.ang2pix(2, stream.theta, stream.phi)]
    turned = (q + 1j * u) * np.exp(2j * np.radians(angle))
    signal = i + (turned * np.exp(-2j * (stream.psi + 2 * hwp - polariser))).real
    signal += rng.normal(0, rms, signal.shape)
    stream = stream.replace(signal=signal, hwp=hwp, polariser_deg=[10, 55])
    return cf.TimestreamChannel(timestream=stream, beam=POINT, noise=WhiteNoise(rms=rms), **options)


def mapped(*channels, foregrounds=()):
    return cf.infer(cf.Model(SMALL, channels, None, foregrounds), "gls", seed=0)


@pytest.fixture
def sky(rng):
    maps = rng.normal(size=(3, 48))
    return maps - maps.mean(axis=1, keepdims=True)


@pytest.mark.parametrize("filters", [(), [{"kind": "hwp", "harmonics": [1]}]])
def test_each_channels_calibration_angle_and_noise_scale_are_undone(rng, sky, filters):
    first = observed(rng, 1.2 * sky, angle=20, calibration=1.2, polarisation_angle_deg=20)
    second = observed(rng, 0.5 * sky, gain=0.25, calibration=2, noise_scale=3)
    result = mapped(*(one.replace(filters=filters) for one in (first, second)))
    np.testing.assert_allclose(result["maps"]["gls"], sky, atol=1e-4)
    plain = mapped(first.replace(calibration=1))["maps"]["white_rms"]
    scaled = mapped(first.replace(noise_scale=3))["maps"]["white_rms"]
    np.testing.assert_allclose(scaled, plain * 3 / 1.2)


def test_they_are_undone_through_a_time_constant_too(rng, sky):
    options = {"calibration": 0.8, "polarisation_angle_deg": -30, "time_constant_s": 0.3}
    channel = observed(rng, sky, sampling="nearest", **options)
    mock, truth = cf.Model(SMALL, channel, cf.BandPowers(bands=(2, 5))).simulate(rng)
    error = cf.infer(mock, "gls", seed=0)["maps"]["gls"].values - truth.values[0]
    np.testing.assert_allclose(error - [[error[0].mean()], [0], [0]], 0, atol=1e-4)


def test_sources_stay_in_the_map_and_modes_below_lmin_do_not_matter(rng, sky):
    channel = observed(rng, sky, sampling="nearest", frequency_ghz=100)
    sources = PointSources(positions_deg=np.c_[np.arange(60) * 17.0, np.arange(60) * 2.5 - 80])
    found = mapped(channel, foregrounds=[sources])["maps"]["gls"]
    np.testing.assert_allclose(found, sky, atol=1e-4)
    stream = channel.stream
    dipole = 50 * hp.pix2vec(2, hp.ang2pix(2, stream.theta, stream.phi))[2]
    spoiled = channel.replace(timestream=stream.replace(signal=stream.signal + dipole))
    maps = [mapped(one.replace(lmin=2))["maps"]["gls"] for one in (channel, spoiled)]
    np.testing.assert_allclose(*maps, atol=1e-4)


class Doubled(cf.TimestreamChannel):
    def observe(self, geometry, foregrounds):
        seen = super().observe(geometry, foregrounds)
        return replace(seen, response=seen.response * 2)


def test_what_one_map_cannot_honour_is_said(rng, sky):
    channel = observed(rng, sky)
    for channels, message in [
        ([channel.replace(fit=["calibration"])], "takes calibration as given"),
        ([channel, observed(rng, sky).replace(beam=GaussianBeam(fwhm_arcmin=900))], "their beams"),
        ([Doubled(timestream=channel.stream, beam=POINT, noise=channel.noise)], "of a Doubled"),
    ]:
        with pytest.warns(cf.CmbframeWarning, match=message):
            mapped(*channels)
    with pytest.raises(cf.InputError, match="cannot undo `effects`"):
        mapped(channel.replace(effects=[Effect()]))


@pytest.mark.parametrize("stated_rms", [6, 60])
def test_a_reversed_plate_is_named_even_if_chi_square_hardly_shows_it(rng, sky, stated_rms):
    """The polarisation adds 3% to the variance of a sample, and the noise may be overstated."""
    right = observed(rng, sky, rms=5).replace(noise=WhiteNoise(rms=stated_rms))
    mapped(right)
    reversed_plate = right.replace(timestream=right.stream.replace(hwp=-right.stream.hwp))
    with pytest.warns(cf.CmbframeWarning, match=r"channel\[0\].*plate is reversed"):
        mapped(reversed_plate)


def test_a_map_that_does_not_fit_says_so(rng, sky):
    channel = observed(rng, sky, rms=0.1)
    assert 1e-3 < mapped(channel)["fit"]["p_value"] < 1 - 1e-3
    with pytest.warns(cf.CmbframeWarning, match="does not fit the time streams"):
        assert mapped(channel.replace(polariser_deg=[10, 10]))["fit"]["p_value"] < 1e-100
