import numpy as np
import pytest
from scipy import special

import cmbframe as cf
from cmbframe.interfaces import Linear, Samples
from cmbframe.model.input_checks import warn_of_mistakes
from cmbframe.testing import DenseReference, check_draw_covariance, check_noise
from cmbframe_car import CAR
from cmbframe_flatsky import FlatSky
from cmbframe_healpix import Healpix
from cmbframe_noise import DenseNoise, SpectrumNoise, StokesNoise
from cmbframe_wcs import WCSImage
from support import DENSE, assert_matches, dense_answer, polarised, sphere

ELL = np.arange(40.0)
RED = np.c_[ELL, 3 + 300 / (1 + ELL) ** 2]


def with_noise(model, noise, seed=0):
    changed = cf.Model(model.geometry, model.channels[0].replace(noise=noise), model.spectrum)
    return changed.simulate(np.random.default_rng(seed)).model


def random_blocks(rng, stokes, pixels):
    roots = rng.standard_normal((pixels, stokes, stokes + 2))
    return roots @ roots.swapaxes(1, 2)


@pytest.mark.parametrize("stokes", ["QU", "IQU"])
def test_stokes_noise_is_its_blocks_on_the_observed_samples(stokes, rng):
    n = len(stokes)
    blocks, samples = (
        random_blocks(rng, n, 12),
        Samples(rng.random((n, 12)) < 0.7, Healpix(nside=1, lmax=2, stokes=stokes)),
    )
    noise = StokesNoise(matrix=blocks.T[np.triu_indices(n)])
    check_noise(noise, samples, rng)
    whole = np.einsum("pij,pq->ipjq", blocks, np.eye(12)).reshape(12 * n, -1)
    seen = samples.observed.ravel()
    found = Linear((seen.sum(),) * 2, noise.covariance(samples).apply).as_matrix()
    np.testing.assert_allclose(found, whole[seen][:, seen])


def test_draws_are_exact_with_stokes_noise(rng):
    noise = StokesNoise(matrix=0.1 * random_blocks(rng, 3, 48).T[np.triu_indices(3)])
    check_draw_covariance(with_noise(polarised("IQU", nside=2, bands=(2, 6)), noise))


def test_pixels_whose_covariance_is_not_positive_are_named():
    qu = np.zeros((4, 5))
    qu[1, 2], qu[3, 0], qu[0, 0] = 1.5, np.nan, 7
    sky = FlatSky(shape=(4, 5), pixel_arcmin=4, lmax=2000, stokes="QU")
    observed = np.tile(sky.to_grid(1.0 * (qu != 7), 0) > 0, (2, 1))
    with pytest.raises(cf.InputError, match="in 2 pixels, the first at y, x = 1,2; 3,0"):
        StokesNoise(matrix=[1, qu, 1]).covariance(Samples(observed, sky))


def test_spectrum_noise_has_the_covariance_of_the_addition_theorem():
    model = sphere(nside=2, bands=(2, 7))
    channel = model.channels[0].replace(noise=SpectrumNoise(table=RED), marginalise_offsets=False)
    model = cf.Model(model.geometry, channel, model.spectrum)
    system, dense = model.system(np.zeros(1)), DenseReference(model)
    gain = (system.response @ system.root).as_matrix()
    unit = np.array(list(model.geometry.offsets().values()))[1:, model.observations[0].pixels[0]]
    ell, power = np.arange(7), RED[:7, 1]
    legendre = special.eval_legendre(ell, (unit.T @ unit)[..., None])
    expected = legendre @ ((2 * ell + 1) * (power - power[-1])) / (4 * np.pi)
    expected += np.eye(len(expected)) * power[-1] / model.geometry.pixel_area
    np.testing.assert_allclose(gain @ gain.T + dense.noise, expected, atol=1e-9)
    assert model.components == ["cmb"]


def test_depth_divides_spectrum_noise_in_each_pixel(rng):
    sky, depth = Healpix(nside=4, lmax=10), 10 ** rng.uniform(-3, 0, 192)
    beam, start = {"kind": "gaussian", "fwhm_arcmin": 900}, np.full(11, 1e-30)

    def covariance(depth):
        channel = cf.MapChannel(beam=beam, noise=SpectrumNoise(table=RED, depth=depth))
        system = cf.Model(sky, channel, cf.BandPowers(start=start, bands=(2, 11))).system()
        return (system.gain @ system.gain.T + system.noise).as_matrix()

    scale = np.sqrt(np.outer(depth, depth))
    np.testing.assert_allclose(covariance(depth) * scale, covariance(None), atol=1e-9)


def test_ml_is_exact_with_modulated_spectrum_noise(rng):
    model = sphere(nside=4, bands=(2, 6, 11))
    noise = SpectrumNoise(table=RED, depth=rng.uniform(0.5, 2, 192))
    check_noise(noise, model.observations[0].samples, rng)
    model = with_noise(model, noise)
    assert_matches(
        cf.infer(model, cf.ML(mc_error=0.04), seed=1, solver=DENSE), *dense_answer(model)
    )


def test_a_spectrum_that_falls_to_zero_needs_a_floor():
    with pytest.raises(cf.InputError, match="floor_rms"):
        with_noise(sphere(), SpectrumNoise(table=[[0, 1], [10, 0], [50, 0]]))


def test_dense_noise_conforms_and_gives_exact_draws(rng):
    model, matrix = sphere(nside=2, bands=(2, 7)), 30 * random_blocks(rng, 48, 1)[0]
    seen = model.observations[0]
    check_noise(DenseNoise(matrix=matrix), seen.samples, rng)
    model = with_noise(model, DenseNoise(matrix=matrix))
    check_draw_covariance(model)
    np.testing.assert_allclose(
        model.observations[0].noise.apply(np.ones(seen.data.size)),
        matrix[seen.pixels[0]] @ seen.pixels[0],
    )


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [(np.eye(41), "shape"), (np.ones((48, 48)), "positive definite"), (np.tri(48), "symmetric")],
)
def test_a_bad_dense_matrix_is_refused(matrix, cause):
    with pytest.raises(cf.InputError, match=cause):
        with_noise(sphere(nside=2, bands=(2, 7)), DenseNoise(matrix=matrix))


@pytest.mark.parametrize("kind", ["spectrum", "red"])
def test_a_flat_map_has_the_stated_noise_in_every_mode_of_its_fft(kind):
    """The modes above the Nyquist frequency must not alias onto those below and add to them."""
    sky = FlatSky(shape=(96, 128), pixel_arcmin=8, padding=0, lmax=900, beyond_lmax="start")
    ly, lx = (2 * np.pi * np.fft.fftfreq(n, np.radians(8 / 60)) for n in sky.shape)
    ell, modes = np.arange(1.0, 9000), np.maximum(np.hypot(ly[:, None], lx), 2)
    noise = {
        "spectrum": {"table": np.c_[ell, sky.pixel_area * (1 + (ell / 3000) ** -2)]},
        "red": {"rms": 1, "knee_ell": 3000},
    }[kind]
    channel = cf.MapChannel(
        beam={"kind": "gaussian", "fwhm_arcmin": 20}, noise={"kind": kind} | noise
    )
    faint = cf.BandPowers(start={"TT": np.full(9000, 1e-20)}, bands=[2, 901])
    column = cf.Model(sky, channel, faint).system().covariance @ np.eye(1, modes.size)[0]
    ratio = (1 + (modes / 3000) ** -2) / np.fft.fft2(column.reshape(sky.shape)).real
    # The mean is the expected chi-square for each mode. The plan may cost half its scatter.
    assert abs(ratio.mean() - 1) < 0.5 * np.sqrt(2 / ratio.size)
    np.testing.assert_allclose(ratio[(modes > 2) & (modes < 900)], 1, atol=0.03)


@pytest.mark.parametrize(("unevenness", "lmin"), [(0, 0), (0.5, 200)])
def test_steep_noise_is_not_taken_for_a_wrong_unit(unevenness, lmin, rng):
    """Its mean has nearly all of its power, which an offset removes only at even depth."""
    sky = FlatSky(shape=8, pixel_arcmin=10, padding=0, lmax=800)
    rms = 8 * (1 + unevenness * np.cos(np.indices((8, 8))[0]))
    noise = {"kind": "red", "rms": rms, "knee_ell": 400, "slope": -4}
    channel = cf.MapChannel(beam={"kind": "gaussian", "fwhm_arcmin": 14}, noise=noise, lmin=lmin)
    bands = cf.BandPowers(bands=[2, 801])
    (mock,) = cf.Model(sky, channel, bands).simulate(rng).model.channels
    warn_of_mistakes(cf.Model(sky, mock, bands))
    with pytest.warns(cf.CmbframeWarning, match="check the units"):
        warn_of_mistakes(cf.Model(sky, mock.replace(map=mock.map / 1e6), bands))


@pytest.mark.parametrize("kind", ["car", "wcs"])
def test_a_curved_map_has_the_variance_of_the_noise_in_its_fft(kind):
    """With the modes above the Nyquist frequency too, its correlated part would be a third more."""
    step, limits = 30, {"lmax": 200, "beyond_lmax": "start"}
    sky = CAR(shape=(24, 24), step_arcmin=(step, -step), first_deg=(-6, 6), **limits)
    if kind == "wcs":
        sky = WCSImage(**WCSImage.options_from_map(sky.shape, sky.header()), **limits)
    side, ell = np.radians(step / 60), np.arange(3000.0)
    noise = {
        "kind": "spectrum",
        "table": np.c_[ell, side**2 * (1 + 9 * (1 - (ell / 505) ** 8).clip(0))],
    }
    beam = {"kind": "gaussian", "fwhm_arcmin": 90}
    faint = cf.BandPowers(start={"TT": np.full(3000, 1e-20)}, bands=[2, 201])
    covariance = cf.Model(sky, cf.MapChannel(beam=beam, noise=noise), faint).system().covariance
    k = 2 * np.pi * np.fft.fftfreq(200, side)
    expected = np.interp(np.hypot(k[:, None], k), *noise["table"].T).mean() / side**2
    assert (covariance @ np.eye(1, 576, 300)[0])[300] == pytest.approx(expected, rel=0.01)
