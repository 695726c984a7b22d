import healpy as hp
import numpy as np
import pytest
from scipy import linalg

import cmbframe as cf
from cmbframe.interfaces import Linear
from cmbframe_beams import GaussianBeam
from cmbframe_flatsky import FlatSky
from cmbframe_healpix import Healpix
from cmbframe_noise import OneOverF, WhiteNoise
from cmbframe_scans import RasterScan

POINT = GaussianBeam(fwhm_arcmin=0, pixel_window=False)
DRIFTS = OneOverF(rms=3, knee_hz=0.05, alpha=1.5)


def random_stream(rng, count, highest=np.pi):
    return cf.Timestream(
        signal=rng.normal(40, 10, count),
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
    maps = cf.infer(model, "gls", seed=0)["maps"]

    rows, hits = [], 0
    for j, stream in enumerate(streams):
        pixels = np.eye(12)[hp.ang2pix(1, stream.theta, stream.phi)][stream.good]
        psi, offsets = stream.psi[stream.good, None], np.tile(np.eye(2)[j], (len(pixels), 1))
        weights = {"I": 1, "Q": np.cos(2 * psi), "U": np.sin(2 * psi)}
        rows.append(np.hstack([*(weights[s] * pixels for s in stokes), offsets]))
        hits += pixels.sum(axis=0)
    noises = [Linear((o.data.size,) * 2, o.noise.apply).as_matrix() for o in model.observations]
    whiten = np.linalg.inv(np.linalg.cholesky(linalg.block_diag(*noises)))
    fit = np.linalg.lstsq(whiten @ np.vstack(rows), whiten @ model.data)[0][:-2].reshape(-1, 12)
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
