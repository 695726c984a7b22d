import healpy as hp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

import cmbframe as cf
from cmbframe import sphere
from cmbframe.testing import DenseReference, check_draw_covariance, check_operator
from cmbframe.testing.strategies import spectra
from cmbframe_beams import EllipticalBeam, GaussianBeam
from cmbframe_flatsky import FlatSky
from cmbframe_foregrounds import Template
from cmbframe_healpix import Healpix
from cmbframe_noise import OneOverF, WhiteNoise
from cmbframe_ringset import RingSet
from cmbframe_scans import LiteBirdScan, RasterScan, RingScan
from support import assert_matches, dense_answer

ROUND = GaussianBeam(fwhm_arcmin=600, pixel_window=False)
WHITE = WhiteNoise(rms=10)


def stream(count=30, **changes):
    pointing = LiteBirdScan().pointing(200.0 * np.arange(count))._asdict()
    return cf.Timestream(**pointing | {"signal": np.zeros(count), "sample_rate_hz": 1} | changes)


def observe(geometry, foregrounds=(), **options):
    channel = cf.TimestreamChannel(**{"beam": ROUND, "noise": WHITE} | options)
    return channel.observe(geometry, foregrounds)


@st.composite
def models(draw, kind):
    """Random scans, noise, gaps, beams and polarisers, small enough for dense algebra."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    stokes, lmax = draw(st.sampled_from(["I", "I", "QU", "IQU"])), draw(st.integers(2, 3))
    rings = {"rings": draw(st.integers(2, 4)), "phases": draw(st.integers(5, 7))}
    scan, fwhm = RingScan(**rings, precession_deg=draw(st.sampled_from([0, 0, 10]))), 1500
    if kind == "flatsky":
        geometry, fwhm = FlatSky(shape=(3, 4), pixel_arcmin=5, lmax=1400, stokes=stokes), 6
        geometry = geometry.replace(padding=draw(st.sampled_from([0, 0.2])))
        scan = RasterScan(
            width_deg=0.2, height_deg=0.1, sweeps=3, angles_deg=(0, 70), speed_deg_s=0.01
        )
    elif kind == "healpix":
        geometry = Healpix(nside=2, lmax=lmax, stokes=stokes)
        scan = draw(
            st.sampled_from([scan, LiteBirdScan(spin_period_s=47, precession_period_s=200)])
        )
    else:
        geometry = RingSet(lmax=lmax, stokes=stokes, **rings)
    pointing = scan.pointing(np.arange(rings["rings"] * rings["phases"]) * 60 / rings["phases"])
    flag = rng.random(pointing.theta.size) < draw(st.sampled_from([0, 0.2, 0.6]))
    flag[rng.integers(flag.size)] = False
    drifts = {"knee_hz": draw(st.floats(0, 1)), "alpha": draw(st.floats(0.5, 2.5))}
    channel = cf.TimestreamChannel(
        timestream=cf.Timestream(**pointing._asdict(), flag=flag, sample_rate_hz=1),
        beam=EllipticalBeam(fwhm_arcmin=fwhm, ellipticity=draw(st.sampled_from([1, 1.4]))),
        noise=OneOverF(rms=10 ** draw(st.floats(-1.5, 1)), periodic=draw(st.booleans()), **drifts),
        sampling=draw(st.sampled_from(["exact", "exact", "nearest"])),
        marginalise_offsets=draw(st.booleans()),
        hwp_hz=draw(st.sampled_from([None, 0.07])),
    )
    autos = tuple(2 * field for field in geometry.fields)
    spectrum = cf.BandPowers(
        start=draw(spectra(geometry)), bands=(2, geometry.lmax + 1), spectra=autos
    )
    return cf.Model(geometry, channel, spectrum).simulate(rng).model


@pytest.mark.parametrize("kind", ["flatsky", "healpix", "ringset"])
@settings(max_examples=settings().max_examples // 4)
@given(data=st.data())
def test_draws_have_the_posterior_covariance(kind, data):
    model = data.draw(models(kind))
    check_operator(model.observations[0].response, np.random.default_rng(0))
    check_draw_covariance(model)


def with_junk(model, rng):
    """The same data with an offset, and nonsense in everything that is flagged."""
    (channel,) = model.channels
    data, bad = channel.stream, ~channel.stream.good
    junk = rng.choice([np.nan, np.inf, 1e30, -7e4], bad.size)
    spoilt = {name: np.where(bad, junk, getattr(data, name)) for name in ("theta", "phi", "psi")}
    data = data.replace(signal=np.where(bad, junk, data.signal + 3e4), **spoilt)
    return cf.Model(model.geometry, channel.replace(timestream=data), model.spectrum)


def gappy(geometry, scan, rate, beam, noise, bands, rng):
    channel = cf.TimestreamChannel(scan=scan, sample_rate_hz=rate, beam=beam, noise=noise)
    flag = rng.random(channel.stream.theta.size) < 0.05
    flag[100:170] = True
    data = channel.stream.replace(flag=flag)
    channel = cf.TimestreamChannel(timestream=data, beam=beam, noise=noise)
    return cf.Model(geometry, channel, cf.BandPowers(bands=bands)).simulate(rng).model


@pytest.mark.parametrize("kind", ["flatsky", "healpix", "ringset"])
def test_ml_matches_the_dense_likelihood_with_gaps_an_offset_and_junk(rng, kind):
    noise = OneOverF(rms=20, knee_hz=0.03, alpha=1.5, periodic=kind != "healpix")
    if kind == "flatsky":
        geometry = FlatSky(shape=16, pixel_arcmin=4, lmax=1900, padding=0)
        scan = RasterScan(
            width_deg=1, height_deg=1, sweeps=12, angles_deg=(0, 90), speed_deg_s=0.02
        )
        clean = gappy(geometry, scan, 0.5, GaussianBeam(fwhm_arcmin=5), noise, (2, 1000, 1900), rng)
    else:
        geometry = Healpix(nside=4, lmax=12)
        scan, beam = RingScan(rings=20, phases=30, precession_deg=3), ROUND
        if kind == "ringset":
            geometry, scan = RingSet(lmax=12, rings=20, phases=30), RingScan(rings=20, phases=30)
            beam = EllipticalBeam(fwhm_arcmin=600, ellipticity=1.3)
        clean = gappy(geometry, scan, None, beam, noise, (2, 8, 13), rng)
    result = cf.infer(with_junk(clean, rng), cf.ML(mc_error=0.04), seed=1)
    assert_matches(result, *dense_answer(clean))


def test_the_wiener_filter_is_that_of_a_likelihood_written_from_the_conventions(rng):
    """Nothing but the pointing is shared: healpy gives R, and N comes from its spectrum."""
    pixels, observed = rng.integers(0, 48, 90), rng.random(90) < 0.8
    theta, phi = hp.pix2ang(2, pixels)
    data = cf.Timestream(
        signal=rng.normal(100, 11, 90), theta=theta, phi=phi, flag=~observed, sample_rate_hz=2
    )
    noise = OneOverF(rms=7, knee_hz=0.2, alpha=1.3, periodic=True)
    model = cf.Model(
        Healpix(nside=2, lmax=5), cf.TimestreamChannel(timestream=data, beam=ROUND, noise=noise)
    )
    found = cf.infer(model, "wiener", seed=0, solver=cf.Solver(tolerance=1e-6))["maps"]["mean"]

    ell, vectors = np.arange(6), np.array(hp.pix2vec(2, np.arange(48)))
    power, beam = (
        cf.lcdm()["TT"][:6] * (2 * ell + 1) / (4 * np.pi),
        hp.gauss_beam(np.radians(10), 5),
    )
    cross, auto = (
        np.polynomial.legendre.legval(vectors.T @ vectors, power * beam**n) for n in (1, 2)
    )
    spectrum = np.r_[1e9, 49 * (1 + (0.2 / np.fft.rfftfreq(90, 0.5)[1:]) ** 1.3)]  # a free offset
    total = (auto[np.ix_(pixels, pixels)] + linalg.circulant(np.fft.irfft(spectrum)))[observed][
        :, observed
    ]
    expected = cross[:, pixels[observed]] @ np.linalg.solve(total, data.signal[observed])
    np.testing.assert_allclose(found.values.ravel(), expected, atol=1e-3)


@pytest.mark.parametrize("sampling", ["exact", "nearest"])
@pytest.mark.parametrize("hwp_hz", [None, 0.13])
def test_a_detector_sees_what_its_mueller_matrices_give(rng, sampling, hwp_hz):
    geometry, psi = Healpix(nside=2, lmax=5, stokes="IQU"), rng.uniform(0, 6, 48)
    theta, phi = hp.pix2ang(2, np.arange(48))
    data = cf.Timestream(theta=theta, phi=phi, psi=psi, sample_rate_hz=2, efficiency=0.8)
    seen = observe(geometry, timestream=data, polariser_deg=30, hwp_hz=hwp_hz, sampling=sampling)
    sky = rng.standard_normal((3, 36))
    stokes = hp.alm2map(sphere.to_alm(sky * ROUND.transfer(geometry.modes.ell, "T"), 5), 2)

    def turn(angle):
        cos, sin = np.cos(2 * angle), np.sin(2 * angle)
        return np.array([[1, 0, 0], [0, cos, sin], [0, -sin, cos]])

    expected = []
    for t in range(48):
        axis = 2 * np.pi * (hwp_hz or 0) * t / 2
        plate = turn(-axis) @ np.diag([1, 1, -1]) @ turn(axis) if hwp_hz else np.eye(3)
        expected.append([1, 0.8, 0] @ turn(np.radians(30)) @ plate @ turn(psi[t]) @ stokes[:, t])
    np.testing.assert_allclose(seen.response @ sky.ravel(), expected, atol=1e-8)


def test_ml_matches_the_dense_likelihood_for_e_and_b_from_two_detectors(rng):
    geometry, scan = (
        RingSet(lmax=8, rings=12, phases=18, stokes="QU"),
        RingScan(rings=12, phases=18),
    )
    noise = OneOverF(rms=0.02, knee_hz=0.03, periodic=True)
    channels = [
        cf.TimestreamChannel(scan=scan, beam=ROUND, noise=noise, polariser_deg=0, hwp_hz=0.013),
        cf.TimestreamChannel(scan=scan, beam=ROUND, noise=noise, polariser_deg=45, efficiency=0.9),
    ]
    model = cf.Model(geometry, channels, cf.BandPowers(bands=(2, 9))).simulate(rng).model
    assert_matches(cf.infer(model, cf.ML(mc_error=0.05), seed=1), *dense_answer(model))


@pytest.mark.parametrize("geometry", [Healpix(nside=2, lmax=4), RingSet(lmax=4, rings=5, phases=9)])
def test_a_healpix_mask_removes_the_samples_that_fall_in_it(rng, geometry):
    mask, scan = rng.random(768) < 0.6, RingScan(rings=5, phases=9, opening_deg=85)
    seen = observe(geometry, scan=scan, mask=mask)
    pointing = scan.pointing(np.arange(45) * 60 / 9)
    expected = mask[hp.ang2pix(8, pointing.theta, pointing.phi)]
    # The first sample of a ring may lie on a pixel's edge.
    inside = np.arange(45) % 9 > 0
    np.testing.assert_array_equal(seen.samples.observed[inside], expected[inside])
    assert seen.depth.sum() == pytest.approx(seen.data.size / 100)


def test_a_template_is_read_along_the_pointing_and_leaves_no_trace(rng):
    dust, data = rng.standard_normal(192), stream(60, signal=rng.normal(0, 30, 60))
    dusty = data.replace(signal=data.signal + 500 * dust[hp.ang2pix(4, data.theta, data.phi)])
    means = []
    for version in (data, dusty):
        channel = cf.TimestreamChannel(timestream=version, beam=ROUND, noise=WHITE)
        model = cf.Model(Healpix(nside=2, lmax=5), channel, foregrounds=[Template(map=dust)])
        means.append(DenseReference(model).mean())
    np.testing.assert_allclose(*means, atol=1e-8)


@pytest.mark.filterwarnings("ignore:the map does not fit")  # the sky varies within such pixels
@pytest.mark.parametrize("method", [cf.Wiener(draws=1), cf.EM(iterations=2), cf.ML(), cf.GLS()])
@pytest.mark.parametrize("kind", ["healpix", "ringset"])
def test_a_fully_flagged_detector_is_skipped_with_a_warning(rng, method, kind):
    geometry = (
        Healpix(nside=2, lmax=6) if kind == "healpix" else RingSet(lmax=6, rings=9, phases=14)
    )
    instrument = {"beam": ROUND, "noise": OneOverF(rms=20, knee_hz=0.01, periodic=True)}
    good = cf.TimestreamChannel(scan=RingScan(rings=9, phases=14), **instrument)
    alone = cf.Model(geometry, good, cf.BandPowers(bands=(2, 7))).simulate(rng).model
    dead = cf.TimestreamChannel(timestream=stream(flag=np.ones(30)), name="dead", **instrument)
    with pytest.warns(cf.CmbframeWarning, match="'dead' is skipped: all its 30 samples"):
        both = cf.Model(geometry, [*alone.channels, dead], alone.spectrum)
    results = [cf.infer(model, method, seed=0)["maps"] for model in (alone, both)]
    name = "gls" if "gls" in results[0] else "mean"
    # Its noise still takes random numbers, so the Monte Carlo error may differ.
    np.testing.assert_allclose(
        results[0][name], results[1][name], atol=3 if method.kind == "em" else 1e-6
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"theta": np.linspace(1, 170, 30)}, "theta is out of range.*degrees"),
        ({"phi": np.linspace(0, 359, 30)}, "phi is out of range.*degrees"),
        ({"psi": np.linspace(-90, 90, 30)}, "psi is out of range.*degrees"),
        ({"theta": np.linspace(-1, 1, 30)}, "looks like a latitude"),
        ({"phi": np.zeros(29)}, "unequal lengths.*phi has 29"),
        ({"signal": np.r_[np.zeros(29), np.nan]}, "signal is NaN.*not flagged, first in sample 29"),
        ({"theta": np.r_[np.inf, np.zeros(29)]}, "theta is NaN or infinite"),
        ({"signal": np.zeros((2, 30))}, "one value a sample"),
        ({"sample_rate_hz": 0}, "sample_rate_hz: should be greater than 0"),
    ],
)
def test_a_bad_stream_is_refused(changes, message):
    with pytest.raises(cf.InputError, match=message):
        stream(**changes)


@pytest.mark.parametrize(
    ("geometry", "options", "message"),
    [
        (None, {}, "either `timestream`, or a `scan`"),
        (None, {"scan": LiteBirdScan()}, "sample_rate_hz: is required"),
        (None, {"scan": LiteBirdScan(), "sample_rate_hz": 1e5}, "change duration_s"),
        (None, {"timestream": stream(), "duration_s": 3}, "go with `scan`"),
        (None, {"timestream": "tod.nc"}, "read_timestream"),
        (Healpix(nside=1, lmax=2, stokes="QU"), {"timestream": stream(psi=None)}, "no `psi`"),
        (
            Healpix(nside=1, lmax=2),
            {
                "timestream": stream(psi=None),
                "beam": EllipticalBeam(fwhm_arcmin=900, ellipticity=2),
            },
            "no `psi`, which an asymmetric beam needs",
        ),
        (
            FlatSky(shape=10, pixel_arcmin=6, lmax=900),
            {"scan": RasterScan(width_deg=1.1, height_deg=0.5, sweeps=3), "sample_rate_hz": 50},
            "the scan leaves the flat patch",
        ),
        (
            FlatSky(shape=10, pixel_arcmin=6, lmax=900),
            {"timestream": stream(1, theta=[np.pi / 2], phi=[np.pi])},
            "the scan leaves the flat patch",
        ),
    ],
)
def test_a_bad_channel_is_refused(geometry, options, message):
    with pytest.raises(cf.InputError, match=message):
        observe(geometry, **options)
