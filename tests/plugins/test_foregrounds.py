import healpy as hp
import numpy as np
import pytest
from astropy import units
from astropy.modeling.physical_models import BlackBody
from scipy import integrate, stats

import cmbframe as cf
import cmbframe_foregrounds as fg
from cmbframe.testing import check_foreground
from cmbframe_flatsky import FlatSky
from cmbframe_healpix import Healpix
from support import FALSE_ALARM, multifrequency

GHZ = np.array([23.0, 70, 143, 353])
LAW = fg.PowerLaw(pivot_ghz=30)


def per_kelvin(frequency):
    """dB/dT of the CMB, by differences of astropy's black body."""
    hot, cold = (
        BlackBody((2.7255 + t) * units.K)(frequency * units.GHz).value for t in (1e-5, -1e-5)
    )
    return hot - cold


@pytest.mark.parametrize(
    ("law", "intensity"),
    [
        (fg.PowerLaw(beta=-3.1, pivot_ghz=23), lambda nu: nu**-1.1),
        (
            fg.ModifiedBlackBody(beta=1.6, temperature_k=20, pivot_ghz=23),
            lambda nu: nu**1.6 * BlackBody(20 * units.K)(nu * units.GHz).value,
        ),
        (
            fg.TabulatedLaw(table=[[10, 1], [1000, 1e-4]], unit="MJy/sr", pivot_ghz=23),
            lambda nu: nu**-2,
        ),
        (fg.TabulatedLaw(table=[[10, 1], [1000, 1e-4]], unit="K_RJ", pivot_ghz=23), np.ones_like),
        (fg.TabulatedLaw(table=[[10, -2], [1000, -2]], unit="K_CMB", pivot_ghz=23), per_kelvin),
    ],
)
def test_a_law_is_its_intensity_over_the_cmbs(law, intensity):
    expected = intensity(GHZ) / per_kelvin(GHZ)
    np.testing.assert_allclose(law.emission(GHZ), expected / expected[0], rtol=1e-6)


def test_free_free_has_the_known_index():
    nu = np.array([30.0, 44])
    temperature = fg.FreeFree(pivot_ghz=30).emission(nu) * per_kelvin(nu) / nu**2
    assert np.diff(np.log(temperature)) / np.diff(np.log(nu)) == pytest.approx(-2.13, abs=0.015)


def test_the_sz_effect_changes_sign_at_217_ghz():
    low, below, above = fg.ThermalSZ(pivot_ghz=0.1).emission(np.array([1, 217.3, 217.7]))
    assert low == pytest.approx(1, abs=1e-4)
    assert below > 0 > above


@pytest.mark.parametrize(("response", "power"), [("intensity", 0), ("rayleigh_jeans", -2)])
def test_a_bandpass_averages_the_law_as_the_detector_does(response, power):
    nu = np.linspace(80, 120, 401)
    dust = fg.GaussianField(sed=fg.ModifiedBlackBody(pivot_ghz=353), spectrum={"dl": 1})
    channel = (
        multifrequency([])
        .channels[0]
        .replace(bandpass={"table": np.c_[nu, 130 - nu], "response": response})
    )

    def seen(emission):
        return integrate.quad(
            lambda f: (130 - f) * f**power * per_kelvin(f) * emission(f), 80, 120
        )[0]

    expected = seen(lambda f: dust.emission(np.array([f]))[0]) / seen(lambda f: 1)
    assert channel.brightness(dust) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    "sky",
    [Healpix(nside=2, lmax=5), FlatSky(shape=(5, 6), pixel_arcmin=30, lmax=400, stokes="IQU")],
    ids=["sphere", "flat"],
)
def test_they_conform(sky, rng):
    level = rng.uniform(1, 2, sky.map_shape)
    for foreground in [
        fg.Template(map=level),
        fg.PointSources(positions_deg=[[0.3, 0.2]]),
        fg.GaussianField(sed=LAW, spectrum={"dl": 9, "ee": 2, "bb": 1, "te": 3, "slope": -0.6}),
        fg.PixelField(sed=LAW, rms=level),
        fg.LogNormalField(sed=LAW, median=level, sigma=0.7),
        fg.MaximumEntropyField(sed=LAW, default=level, alpha=2),
    ]:
        check_foreground(foreground, sky, rng)


def test_the_gaussian_spectrum_is_the_power_law_stated():
    sky = Healpix(nside=4, lmax=10)
    power = (
        fg.GaussianField(sed=LAW, spectrum={"dl": 400, "pivot_ell": 80, "slope": -0.6})
        .prior(sky)
        .power
    )
    ell = np.arange(2, 11)
    np.testing.assert_allclose(
        ell * (ell + 1) * power.diagonal[0, 2:11] / (2 * np.pi), 400 * (ell / 80) ** -0.6
    )
    assert not power.diagonal[0, :2].any()


def test_a_pixel_prior_gives_independent_pixels_of_the_stated_rms(rng):
    sky = FlatSky(shape=(3, 5), pixel_arcmin=4, lmax=3819, padding=0)  # no mode is cut
    rms = rng.uniform(1, 3, (3, 5))
    root = (sky.synthesis() @ fg.PixelField(sed=LAW, rms=rms).prior(sky).root).as_matrix()
    np.testing.assert_allclose(root @ root.T, np.diag(rms.ravel() ** 2), atol=1e-12)


def test_a_point_source_is_the_beam_at_its_position():
    sky, fwhm = Healpix(nside=16, lmax=47), np.radians(12)
    beam = {"kind": "gaussian", "fwhm_arcmin": 720, "pixel_window": False}
    channel = cf.MapChannel(beam=beam, noise={"kind": "white", "rms": 1})
    model = cf.Model(sky, channel, foregrounds=[fg.PointSources(positions_deg=[[-40, 25]])])
    angle = np.arccos(hp.ang2vec(-40, 25, lonlat=True) @ np.array(hp.pix2vec(16, np.arange(3072))))
    variance = fwhm**2 / (8 * np.log(2))
    expected = np.exp(-(angle**2) / (2 * variance)) / (2 * np.pi * variance)
    np.testing.assert_allclose(
        model.observations[0].templates["source 0"], expected, atol=0.005 * expected.max()
    )


@pytest.mark.parametrize("alpha", [0.02, 0.5, 40])
def test_entropic_draws_follow_the_entropic_density(alpha, rng):
    density = fg.MaximumEntropyField(sed=LAW, default=2, alpha=alpha).density(
        Healpix(nside=16, lmax=2)
    )
    grid = np.linspace(1e-9, 400, 400_001)
    cdf = integrate.cumulative_trapezoid(
        np.exp(alpha * (grid - 2 - grid * np.log(grid / 2))), grid, initial=0
    )
    assert (
        stats.kstest(density.draw(rng), lambda f: np.interp(f, grid, cdf / cdf[-1])).pvalue
        > FALSE_ALARM
    )


def test_the_log_normal_density_is_scipys(rng):
    density = fg.LogNormalField(sed=LAW, median=3, sigma=0.6).density(Healpix(nside=1, lmax=2))
    a, b = density.draw(rng), density.draw(rng)
    expected = np.sum(stats.lognorm.logpdf(a, 0.6, scale=3) - stats.lognorm.logpdf(b, 0.6, scale=3))
    assert density.log_density(a) - density.log_density(b) == pytest.approx(expected)
