"""Foregrounds whose brightness follows a map: on patches, and above lmax."""

import healpy as hp
import numpy as np
import pytest

import cmbframe as cf
from cmbframe.approx.small_scales import modulations
from cmbframe.interfaces import multiplication
from cmbframe.testing import check_operator
from cmbframe_car import CAR
from cmbframe_flatsky import FlatSky
from cmbframe_foregrounds import GaussianField, PixelField, PowerLaw
from cmbframe_healpix import Healpix
from cmbframe_wcs import WCSImage
from support import z_limit
from whole_sky import healpy_sky

CARDS = {"CTYPE1": "RA---ZEA", "CTYPE2": "DEC--ZEA", "CRVAL1": 0, "CRVAL2": -40}
CARDS |= {"CDELT1": -1, "CDELT2": 1, "CRPIX1": 12.5, "CRPIX2": 12.5}
IMAGE = {"shape": (24, 24), "lmax": 120, "stokes": "IQU"}
CUT_OUT = IMAGE | {"step_arcmin": (60, -60), "first_deg": (-12, 30)}
PATCHES = {
    "wcs on the sphere": lambda: WCSImage(wcs=CARDS, representation="sphere", **IMAGE),
    "wcs on the plane": lambda: WCSImage(wcs=CARDS, representation="plane", **IMAGE),
    "car on the sphere": lambda: CAR(representation="sphere", **CUT_OUT),
    "car on the plane": lambda: CAR(representation="plane", **CUT_OUT),
    "flat": lambda: FlatSky(pixel_arcmin=60, **IMAGE),
}


@pytest.mark.parametrize("lmax", [120, 400], ids=["resolved", "aliased"])
@pytest.mark.parametrize("name", PATCHES)
def test_a_map_multiplies_a_patch_pixel_by_pixel(name, lmax, rng):
    geometry = PATCHES[name]().extended(lmax)
    y, x = np.indices(geometry.map_shape) - 11.5
    factor = 1 + np.exp(-(x**2 + (y - 1) ** 2) / 32) * x / 2  # smooth, and 1 at the edges
    sky = rng.standard_normal(geometry.modes.shape) * (geometry.modes.ell < 50)
    product = multiplication(geometry, factor[None])
    before, after = (
        geometry.to_map((geometry.synthesis() @ modes).reshape(3, -1))
        for modes in (sky.ravel(), product @ sky.ravel())
    )
    assert np.std(after - factor * before) < 0.1 * np.std(after - before)
    if lmax == 120:
        check_operator(product, rng, 1e-7)


def galaxy(nside):
    return np.exp(2 * hp.pix2vec(nside, np.arange(12 * nside**2))[0])


@pytest.mark.parametrize("varies", ["modulation", "index"])
def test_the_sky_above_lmax_is_bright_only_where_the_foreground_is(varies, rng):
    """healpy makes a white field to l = 95, which two maps of 192 pixels hardly resolve."""
    ell, cmb = np.arange(96), cf.lcdm()["TT"][:96]
    cl, window = 2 * np.pi * 1e10 * (ell > 1) * ell / (ell + 1) / 80**2, hp.gauss_beam(0.1, 95)
    field, sky = (healpy_sky([c] * 3, 32, seed)[0] for seed, c in enumerate([cl, cmb]))
    envelope = galaxy(32) if varies == "modulation" else None
    law = PowerLaw(beta=-3 + np.log(galaxy(32)) / 2 if varies == "index" else -3, pivot_ghz=10)
    beam = {"kind": "gaussian", "fwhm_arcmin": np.degrees(6), "pixel_window": False}
    options = {"beam": beam, "noise": {"kind": "white", "rms": 30}}
    channels, variance, weight = [], [], (2 * ell + 1) / (4 * np.pi) * window**2
    for ghz in (40, 60):
        factor = law.emission(np.array([ghz]))[..., 0] * (1 if envelope is None else envelope)
        seen = hp.alm2map(hp.almxfl(hp.map2alm(sky + factor * field, iter=1), window), 4)
        noisy = seen + rng.normal(0, 30, 192)
        channels.append(cf.MapChannel(map=noisy, frequency_ghz=ghz, **options))
        variance.append(hp.ud_grade(factor, 4) ** 2 * (weight @ cl) + weight @ cmb + 30**2)
    foreground = GaussianField(sed=law, spectrum={"dl": 1e10, "slope": 2}, modulation=envelope)
    geometry = Healpix(nside=4, lmax=8, beyond_lmax="start")
    model = cf.Model(geometry, channels, cf.BandPowers(bands=[2, 9]), [foreground])
    covariance = model.system().covariance.as_matrix()
    np.testing.assert_allclose(np.diag(covariance), np.ravel(variance), rtol=0.25)
    chi2 = model.data @ np.linalg.solve(covariance, model.data)
    assert abs(chi2 - 384) < z_limit() * np.sqrt(2 * 384)


def two_maps(foreground):
    beam, noise = {"kind": "gaussian", "fwhm_arcmin": 900}, {"kind": "white", "rms": 100}
    channels = [cf.MapChannel(beam=beam, noise=noise, frequency_ghz=ghz) for ghz in (30, 70)]
    sky = Healpix(nside=2, lmax=4, beyond_lmax="start")
    return cf.Model(sky, channels, cf.BandPowers(bands=[2, 5]), [foreground])


def test_a_modulation_of_ones_changes_nothing_at_any_parameters():
    options = {"sed": PowerLaw(pivot_ghz=30), "spectrum": {"dl": 2e6}, "vary": ["beta"]}
    field = GaussianField(fit=["amplitude", "slope"], **options)
    plain, ones = (
        two_maps(one).system(np.array([1, 2, -0.5, 3])).covariance.as_matrix()
        for one in (field, field.replace(modulation=np.ones(12)))
    )
    np.testing.assert_allclose(ones, plain, rtol=0, atol=1e-6 * plain.max())


def test_a_bright_prior_with_no_spectrum_says_that_it_ends_with_the_modes():
    field = PixelField(sed=PowerLaw(pivot_ghz=30), rms=3)
    two_maps(field)
    with pytest.warns(cf.CmbframeWarning, match="is left out above l = "):
        two_maps(field.replace(rms=3000))


def faint_at_small_scales(envelope):
    """A steep field, in maps that see the CMB much further."""
    beam = {"kind": "gaussian", "fwhm_arcmin": 500, "pixel_window": False}
    noise = {"kind": "white", "rms": 1}
    channels = [cf.MapChannel(beam=beam, noise=noise, frequency_ghz=ghz) for ghz in (30, 70)]
    spectrum = {"dl": 0.01, "slope": -5, "pivot_ell": 20}
    field = GaussianField(sed=PowerLaw(pivot_ghz=30), spectrum=spectrum, modulation=envelope)
    sky = Healpix(nside=8, lmax=16, beyond_lmax="start")
    return cf.Model(sky, channels, cf.BandPowers(bands=[2, 17]), [field]).system()


def test_a_modulation_ends_with_its_field_and_chi_square_does_not_notice(monkeypatch):
    """The plan allows 0.05 sigma for all that is cut short."""
    envelope = galaxy(128) ** 0.3
    whole = faint_at_small_scales(envelope)
    monkeypatch.setattr(modulations, "_LEAST_MODES", 0)
    short = faint_at_small_scales(envelope)
    assert whole.priors[1].modulation.lmax is None
    assert short.priors[1].modulation.lmax < 0.8 * short.modes.lmax
    check_operator(short.priors[1].root, np.random.default_rng(0), 1e-10)
    ratio = np.linalg.solve(short.covariance.as_matrix(), whole.covariance.as_matrix())
    assert 0 < abs(np.trace(ratio) - len(ratio)) < 0.05 * np.sqrt(2 * len(ratio))


def test_a_rough_modulation_is_followed_to_the_end(monkeypatch, rng):
    monkeypatch.setattr(modulations, "_LEAST_MODES", 0)
    assert faint_at_small_scales(rng.uniform(0, 2, 3072)).priors[1].modulation.lmax is None
