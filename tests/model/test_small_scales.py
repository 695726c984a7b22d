"""Skies that go on above lmax, made by healpy and judged by a likelihood that holds all of them."""

import healpy as hp
import numpy as np
import pytest
from scipy import linalg

import cmbframe as cf
from cmbframe.testing import check_draw_covariance
from cmbframe_flatsky import FlatSky
from cmbframe_foregrounds import GaussianField
from cmbframe_healpix import Healpix
from cmbframe_noise import DenseNoise, SpectrumNoise
from support import PROBES, assert_errors_follow, z_limit
from whole_sky import WholeSky, band_likelihood, healpy_sky, pixel_covariance

TOP = 300
START = {name: cl[: TOP + 1] for name, cl in cf.lcdm().items()}
AUTOS = np.array([START[name] for name in ("TT", "EE", "BB")])


def smoothed(fwhm_arcmin):
    return AUTOS * hp.gauss_beam(np.radians(fwhm_arcmin / 60), TOP) ** 2


def beam(fwhm_arcmin, pixel_window=False):
    return {"kind": "gaussian", "fwhm_arcmin": fwhm_arcmin, "pixel_window": pixel_window}


def problem(stokes, nside, edges, fwhm, rms, maps=1, seed=0, beyond_lmax="start", noise=None):
    """A model of masked healpy maps, and their true likelihood."""
    rows = slice(0, 1) if stokes == "I" else slice(1, 3)
    keep = abs(hp.pix2vec(nside, np.arange(12 * nside**2))[2]) > 0.25
    sky, rng = healpy_sky(smoothed(fwhm), nside, seed)[rows], np.random.default_rng(seed + 100)
    data = sky + rms * rng.standard_normal((maps, *sky.shape))
    channels = [
        cf.MapChannel(
            map=values.squeeze(),
            mask=keep,
            beam=beam(fwhm),
            noise=noise or {"kind": "white", "rms": rms},
        )
        for values in data
    ]
    geometry = Healpix(nside=nside, lmax=edges[-1] - 1, stokes=stokes, beyond_lmax=beyond_lmax)
    model = cf.Model(geometry, channels, cf.BandPowers(start=START, bands=edges))
    offsets = np.array([np.ones(keep.sum()), *hp.pix2vec(nside, np.flatnonzero(keep))])
    templates = linalg.block_diag(*[offsets] * maps) if stokes == "I" else ()
    samples = data[..., keep].ravel()
    white = rms**2 * np.eye(samples.size)
    cl = smoothed(fwhm)[rows]
    return model, band_likelihood(nside, keep, cl, edges, samples, white, templates, maps)


def assert_agrees(model, likelihood):
    result = cf.infer(model, cf.ML(mc_error=0.1), seed=1)
    (theta, error), estimate = likelihood.maximum(), result["estimate"]
    assert np.max(abs(estimate["amplitude"].values.ravel() - theta) / error) < 0.3
    np.testing.assert_allclose(estimate["amplitude_error"].values.ravel(), error, rtol=0.15)
    dof = result["fit/dof"].item()
    assert dof == likelihood.data.size
    assert abs(result["fit/chi2"].item() - likelihood.chi2(theta)) < np.sqrt(2 * dof)


@pytest.mark.parametrize(
    ("stokes", "nside", "edges", "fwhm", "rms", "maps"),
    [
        ("I", 8, (2, 8, 13, 17), 120, 3, 1),
        ("I", 8, (2, 10, 18, 25), 300, 1, 1),
        ("I", 4, (2, 6, 10), 30, 5, 2),
        ("QU", 4, (2, 5, 9), 240, 0.005, 1),
    ],
)
def test_ml_agrees_with_the_whole_sky(stokes, nside, edges, fwhm, rms, maps):
    assert_agrees(*problem(stokes, nside, edges, fwhm, rms, maps))


def tenth_of_the_sky(rng, nside=16, rms=0.01):
    """A geometry, and a deep map of polarisation with no tensors."""
    keep = hp.pix2vec(nside, np.arange(3072))[0] > 0.8
    data = healpy_sky(smoothed(240), nside, seed=4)[1:] + rms * rng.standard_normal((2, 3072))
    channel = cf.MapChannel(
        map=data, mask=keep, beam=beam(240), noise={"kind": "white", "rms": rms}
    )
    return Healpix(nside=nside, lmax=24, stokes="QU", beyond_lmax="start"), channel


def test_e_above_lmax_does_not_leak_into_b_or_r_on_a_tenth_of_the_sky(rng):
    nside, rms, edges, cl = 16, 0.01, (2, 12, 25), smoothed(240)[1:, :121]
    sky, channel = tenth_of_the_sky(rng, nside, rms)
    data, keep = channel.map, channel.mask > 0
    samples = data[:, keep].ravel()
    bands = band_likelihood(nside, keep, cl, edges, samples, rms**2 * np.eye(samples.size))
    assert_agrees(cf.Model(sky, channel, cf.BandPowers(bands=edges)), bands)

    spectrum = cf.TensorRatio(r=0.01)
    tensor = [
        spectrum.tensor[name][:25] * hp.gauss_beam(np.radians(4), 24) ** 2 for name in ("EE", "BB")
    ]
    slope = pixel_covariance(nside, keep, tensor)
    (r,), (error,) = WholeSky(samples, bands.covariance(np.ones(4)), [slope]).maximum(start=0.01)
    estimate = cf.infer(cf.Model(sky, channel, spectrum), seed=1)["estimate"]
    assert abs(estimate["r"] - r) < 0.3 * error
    assert estimate["r_error"].item() == pytest.approx(error, rel=0.15)
    above = pixel_covariance(nside, keep, cl * (np.arange(121) > 24))
    without = WholeSky(samples, bands.covariance(np.ones(4)) - above, [slope])
    assert without.log_likelihood([r + 5 * error]) > without.log_likelihood([r])
    cut = cf.Likelihood(cf.Model(sky.replace(beyond_lmax="none"), channel, spectrum), seed=1)
    assert cut.gradient([r + 5 * error]) > 0, "with the sky cut at lmax, r takes up the leakage"


@pytest.mark.slow
def test_a_fit_that_the_leakage_drives_away_says_why(rng):
    sky, channel = tenth_of_the_sky(rng)
    model = cf.Model(sky.replace(beyond_lmax="none"), channel, cf.TensorRatio(r=0.01))
    warned = pytest.warns(cf.CmbframeWarning, match="the data show power above lmax")
    with warned, pytest.raises(cf.ConvergenceError):  # r would grow until rounding stops it
        cf.infer(model, cf.ML(max_iterations=3), seed=1)


def test_foregrounds_go_on_above_lmax_at_their_start(rng):
    ell, keep = np.arange(TOP + 1), np.ones(192, bool)
    own = (
        np.r_[0, 0, 2 * np.pi * 2000 / (ell[2:] * (ell[2:] + 1))]
        * smoothed(300)[0]
        / np.maximum(AUTOS[0], 1e-30)
    )
    field = GaussianField(
        sed={"kind": "power_law", "pivot_ghz": 30}, spectrum={"dl": 2000}, fit=["amplitude"]
    )
    channels = [
        cf.MapChannel(beam=beam(300), noise={"kind": "white", "rms": 5}, frequency_ghz=ghz)
        for ghz in (30, 60)
    ]
    sky = Healpix(nside=4, lmax=8, beyond_lmax="start")
    model = cf.Model(sky, channels, cf.BandPowers(bands=(2, 9)), [field])
    system, law = model.system(np.array([1.0, 3.0])), model.mixing[:, 1]
    gain = system.gain.T.as_matrix()
    expected = np.kron(np.ones((2, 2)), pixel_covariance(4, keep, smoothed(300)[:1]))
    expected += np.kron(
        np.outer(law, law), pixel_covariance(4, keep, [own * np.where(ell > 8, 1, 3)])
    )
    ratios = linalg.eigvalsh(expected + 25 * np.eye(384), gain.T @ gain + system.noise.as_matrix())
    assert abs(ratios - 1).max() < 0.3
    assert abs(np.sum(ratios - 1)) < 0.5 * np.sqrt(2 * 384)


def test_a_time_stream_sees_the_sky_above_lmax(rng):
    pixels = rng.permutation(768)[:400]
    keep, (theta, phi) = np.isin(np.arange(768), pixels), hp.pix2ang(8, np.sort(pixels))
    signal = healpy_sky(smoothed(600), 8, seed=5)[0, keep] + 3 * rng.standard_normal(400)
    channel = cf.TimestreamChannel(
        timestream=cf.Timestream(signal=signal, theta=theta, phi=phi, sample_rate_hz=1),
        beam=beam(600),
        noise={"kind": "white", "rms": 3},
    )
    edges, sky = (2, 7, 13), Healpix(nside=8, lmax=12, beyond_lmax="start")
    white, offset = 9 * np.eye(400), [np.ones(400)]
    likelihood = band_likelihood(8, keep, smoothed(600)[:1], edges, signal, white, offset)
    assert_agrees(cf.Model(sky, channel, cf.BandPowers(bands=edges)), likelihood)


def test_an_atmosphere_that_is_still_falling_at_lmax_gives_a_good_chi_square(rng):
    """A corner of a periodic square of 1 arcmin pixels, made with NumPy's FFT."""
    side, table = np.radians(1 / 60), np.arange(20_000.0)
    ell = 2 * np.pi * np.hypot(*np.meshgrid(*[np.fft.fftfreq(256, side)] * 2))
    noise = np.c_[table, (10 * side) ** 2 * (1 + (np.maximum(table, 10) / 3000) ** -3)]
    signal = cf.lcdm()["TT"] * hp.gauss_beam(1.4 * side, 10_000) ** 2
    power = np.interp(ell, table[:10_001], signal, right=0) + np.interp(ell, *noise.T)
    data = np.fft.ifft2(np.sqrt(power) * np.fft.fft2(rng.standard_normal(ell.shape))).real / side
    channel = cf.MapChannel(map=data[:96, :96], beam=beam(1.4), noise=SpectrumNoise(table=noise))

    def excess(beyond_lmax):
        sky = FlatSky(shape=96, pixel_arcmin=1, lmax=5000, beyond_lmax=beyond_lmax)
        fit = cf.infer(cf.Model(sky, channel), "wiener", seed=1)["fit"]
        return (fit["chi2"] - fit["dof"]) / np.sqrt(2 * fit["dof"])

    assert abs(excess("start")) < z_limit()
    with pytest.warns(cf.CmbframeWarning, match="does not fit"):
        assert excess("none") < -z_limit()


def test_a_band_limited_sky_does_not():
    model, likelihood = problem("I", 8, (2, 8, 13, 17), 120, 3, beyond_lmax="none")
    with pytest.warns(cf.CmbframeWarning), pytest.raises(AssertionError):
        assert_agrees(model, likelihood)


def test_the_remainder_adds_to_noise_that_is_not_diagonal():
    noise = DenseNoise(matrix=25 * np.eye(192))
    assert_agrees(*problem("I", 4, (2, 6, 10), 30, 5, maps=2, noise=noise))


def test_mcmc_has_the_whole_skys_quantiles():
    model, likelihood = problem("I", 4, (2, 10), 120, 5)
    result = cf.infer(model, cf.MCMC(chains=2, draws=400, warmup=60), seed=1)
    grid = np.linspace(0, 6, 300)
    density = np.array([likelihood.log_likelihood([amplitude]) for amplitude in grid])
    cumulative = np.cumsum(np.exp(density - density.max()))
    expected = np.interp([0.16, 0.5, 0.84], cumulative / cumulative[-1], grid + grid[1] / 2)
    found = np.quantile(result["posterior/amplitude"], [0.16, 0.5, 0.84])
    assert np.max(abs(found - expected)) < 0.3 * (expected[2] - expected[0]) / 2


@pytest.mark.parametrize(("stokes", "maps"), [("I", 2), ("QU", 1)])
def test_draws_have_the_posteriors_covariance(stokes, maps):
    channel = cf.MapChannel(beam=beam(300), noise={"kind": "white", "rms": 0.1}, lmin=2 * maps - 1)
    geometry = Healpix(nside=1, lmax=3, stokes=stokes, beyond_lmax="start")
    model = cf.Model(geometry, [channel] * maps, cf.BandPowers(bands=(2, 4)))
    assert (model.system().shared_noise is not None) == (maps > 1)
    check_draw_covariance(model)


def test_a_simulation_has_the_small_scales_in_its_pixels_and_shares_them(rng):
    channel = cf.MapChannel(beam=beam(60), noise={"kind": "white", "rms": 0.1})
    geometry = Healpix(nside=8, lmax=8, beyond_lmax="start")
    model = cf.Model(geometry, [channel] * 2, cf.BandPowers(start=START, bands=(2, 9)))
    first, second = (channel.map for channel in model.simulate(rng).model.channels)
    covariance = pixel_covariance(8, np.ones(768, bool), smoothed(60)[:1])
    assert abs(first @ np.linalg.solve(covariance, first) - 768) < z_limit() * np.sqrt(2 * 768)
    assert abs(np.var(first - second) / 0.02 - 1) < z_limit() * np.sqrt(2 / 768)


def test_a_noise_spectrum_is_followed_above_lmax():
    ell = np.arange(33.0)
    excess = 30 / (1 + (ell / 12) ** 2) ** 2
    excess -= excess[-1]
    noise = SpectrumNoise(table=np.c_[ell, 0.5 + excess])
    geometry = Healpix(nside=8, lmax=10, beyond_lmax="start")
    model = cf.Model(
        geometry, cf.MapChannel(beam=beam(1500), noise=noise), cf.BandPowers(start=START)
    )
    system, everywhere = model.system(), np.ones(768, bool)
    expected = pixel_covariance(8, everywhere, [smoothed(1500)[0, :33] + excess])
    expected += 0.5 / geometry.pixel_area * np.eye(768)
    found = (system.gain @ system.gain.T + system.noise).as_matrix()
    assert abs(np.trace(np.linalg.solve(found, expected)) - 768) < 0.5 * np.sqrt(2 * 768)


def test_without_lmax_the_model_goes_on_until_the_noise_wins():
    channel = cf.MapChannel(beam=beam(600), noise={"kind": "white", "rms": 20})
    model = cf.Model(Healpix(nside=32), channel)
    ratio = smoothed(600)[0] / (400 * model.geometry.pixel_area)
    assert model.geometry.beyond_lmax == "start"
    assert 1e-3 < ratio[model.geometry.lmax] < 0.05
    assert cf.Model(Healpix(nside=32), channel, cf.BandPowers(bands=(2, 90))).geometry.lmax == 89


def test_a_start_spectrum_that_ends_too_soon_is_reported():
    channel = cf.MapChannel(beam=beam(60), noise={"kind": "white", "rms": 1})
    with pytest.warns(cf.CmbframeWarning, match="the start spectrum ends at l = 16"):
        cf.Model(
            Healpix(nside=8, lmax=16, beyond_lmax="start"),
            channel,
            cf.BandPowers(start=START["TT"][:17]),
        )


@pytest.mark.parametrize("stokes", ["I", "QU"])
def test_the_low_multipoles_of_a_fine_map_come_from_large_pixels(stokes, rng):
    nside, edges, rms = 64, (2, 5, 9), 2 if stokes == "I" else 1
    sky = healpy_sky(smoothed(120), nside, seed=3)
    data = sky + rms * rng.standard_normal(sky.shape)
    channel = cf.MapChannel(
        map=data[0] if stokes == "I" else data[1:],
        beam=beam(120),
        noise={"kind": "white", "rms": rms},
    )
    geometry = Healpix(nside=nside, lmax=8, stokes=stokes, beyond_lmax="start")
    model = cf.Model(geometry, channel, cf.BandPowers(start=START, bands=edges))
    assert model.data.size <= len(stokes) * data[0].size / 16
    assert model.modes.lmax < 100
    result = cf.infer(model, cf.ML(mc_error=0.1), seed=1, solver=PROBES)
    assert result["maps/mean"].shape[-1] == 12 * nside**2

    # On the whole sphere the fine map's own multipoles are the maximum of the likelihood.
    rows, weight = (slice(0, 1) if stokes == "I" else slice(1, 3)), 2 * np.arange(9) + 1
    power = hp.anafast(data, lmax=100)[rows, :9] - rms**2 * geometry.pixel_area
    ratio = power[:, 2:] / smoothed(120)[rows, 2:9] * weight[2:]
    expected = np.add.reduceat(ratio, [0, 3], axis=1) / np.add.reduceat(weight[2:], [0, 3])
    estimate = result["estimate"]
    shift = (estimate["amplitude"].values - expected.clip(0)) / estimate["amplitude_error"].values
    assert abs(shift).max() < 0.5


def test_large_pixels_are_not_used_where_e_would_alias_into_deep_b():
    channel = cf.MapChannel(beam=beam(120), noise={"kind": "white", "rms": 0.01})
    geometry = Healpix(nside=64, lmax=8, stokes="QU", beyond_lmax="start")
    assert cf.Model(geometry, channel).data.size > 2 * geometry.n_pixels / 16


def degraded(top, lmax, fwhm=120):
    """A map averaged from nside 128 to 16, of a sky that ends at ``top``."""
    sky = hp.ud_grade(healpy_sky(smoothed(fwhm) * (np.arange(TOP + 1) <= top), 128, 1)[0], 16)
    return cf.MapChannel(
        map=sky + 8 * np.random.default_rng(2).standard_normal(sky.size),
        mask=abs(hp.pix2vec(16, np.arange(sky.size))[2]) > 0.25,
        beam=beam(fwhm, pixel_window=True),
        noise={"kind": "white", "rms": 8},
    ), cf.BandPowers(bands=np.linspace(2, lmax + 1, 5).astype(int).tolist())


@pytest.mark.parametrize("lmax", [32, 64])
def test_power_above_lmax_is_reported_only_where_the_data_have_it(lmax):
    geometry = Healpix(nside=16, lmax=lmax)
    cf.infer(cf.Model(geometry, *degraded(lmax, lmax)), seed=1)
    with pytest.warns(cf.CmbframeWarning) as caught:
        cf.infer(cf.Model(geometry, *degraded(TOP, lmax)), seed=1)
    assert any("the data show power above lmax" in str(w.message) for w in caught)


def test_a_degraded_map_is_right_up_to_four_nside():
    whole = cf.Model(Healpix(nside=16, lmax=64, beyond_lmax="start"), *degraded(TOP, 64))
    estimate = cf.infer(whole, seed=1)["estimate"]
    pulls = (estimate["amplitude"] - 1) / estimate["amplitude_error"]
    assert abs(pulls).max() < 3
    at_truth = cf.forecast(whole)["estimate/amplitude_error"]
    assert_errors_follow(estimate, at_truth)
    assert at_truth.values[0, -1] < 0.1


def test_below_lmin_a_channel_may_hold_anything(rng):
    edges = (5, 9, 13)
    model, _ = problem("I", 8, edges, 600, 3)
    channel, keep = model.channels[0], model.channels[0].mask > 0
    junk = 1e4 * healpy_sky(np.ones((3, 5)), 8, seed=9)[0]
    low = linalg.orth(pixel_covariance(8, keep, [np.ones(5)]), 1e-12).T
    white = 9 * np.eye(keep.sum())
    likelihood = band_likelihood(8, keep, smoothed(600)[:1], edges, channel.map[keep], white, low)
    spoilt = channel.replace(map=channel.map + junk, lmin=5)
    assert_agrees(cf.Model(model.geometry, spoilt, model.spectrum), likelihood)
