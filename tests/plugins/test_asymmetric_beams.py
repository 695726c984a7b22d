import ducc0
import healpy as hp
import numpy as np
import pytest
from astropy import wcs

import cmbframe as cf
from cmbframe import sphere
from cmbframe.interfaces import Diagonal, Pointing
from cmbframe.testing import check_beam, check_operator
from cmbframe_beams import EllipticalBeam, GaussianBeam, HarmonicBeam
from cmbframe_flatsky import FlatSky
from cmbframe_healpix import Healpix

PLANCK = "data/beams/mb_lfi_30_27_x_rescaled.alm"


def anywhere(rng, count):
    theta = np.r_[0, np.pi, np.arccos(rng.uniform(-1, 1, count - 2))]
    return Pointing(theta, *rng.uniform(-np.pi, 2 * np.pi, (2, count)))


def ellipse(beam, x, y):
    """The beam in real space, not normalised."""
    along = (x + 1j * y) * np.exp(-1j * np.radians(beam.angle_deg))
    variance = np.radians(beam.fwhm_arcmin / 60) ** 2 / (8 * np.log(2))
    squared = along.real**2 / beam.ellipticity + along.imag**2 * beam.ellipticity
    return np.exp(-squared / (2 * variance))


def rotated_overlap(alm, blm, lmax, pointing):
    """Rotate the beam to each pointing, and integrate it against the sky."""
    twice = np.where(hp.Alm.getlm(lmax)[1] > 0, 2, 1)
    overlaps = []
    for theta, phi, psi in zip(*pointing, strict=True):
        turned = blm.copy()
        hp.rotate_alm(turned, psi, theta, phi)
        overlaps.append(np.sum(twice * alm * turned.conj()).real)
    return overlaps


def test_a_round_beam_off_the_grid_matches_healpy_at_pixel_centres(rng):
    geometry, beam = Healpix(nside=4, lmax=10, stokes="IQU"), GaussianBeam(fwhm_arcmin=600)
    sky, psi = rng.standard_normal(geometry.modes.shape), rng.uniform(0, 6, 192)
    smoothed = sphere.to_alm(sky * beam.transfer(geometry.modes.ell, "T"), 10)
    i, q, u = hp.alm2map(smoothed, 4)
    turned = (q + 1j * u) * np.exp(-2j * psi)
    operator = geometry.sampling(Pointing(*hp.pix2ang(4, np.arange(192)), psi), beam)
    np.testing.assert_allclose(
        operator @ sky.ravel(), np.r_[i, turned.real, turned.imag], atol=1e-8
    )
    check_operator(operator, rng)


def test_total_convolution_with_a_round_beam_equals_synthesis(rng):
    geometry, pointing = Healpix(nside=4, lmax=10, stokes="IQU"), anywhere(rng, 30)
    sky = rng.standard_normal(geometry.modes.size)
    nearly = EllipticalBeam(fwhm_arcmin=600, ellipticity=1 + 1e-5)
    assert len(nearly.moments(np.arange(11.0), "T")) > 1
    expected = geometry.sampling(pointing, GaussianBeam(fwhm_arcmin=600)) @ sky
    np.testing.assert_allclose(geometry.sampling(pointing, nearly) @ sky, expected, atol=1e-4)


def test_any_beam_agrees_with_brute_force_rotation(rng, tmp_path):
    geometry, pointing = Healpix(nside=4, lmax=14), anywhere(rng, 20)
    sky, blm = rng.standard_normal(225), sphere.to_alm(rng.standard_normal((1, 225)), 14)[0]
    blm[hp.Alm.getlm(14)[1] > 5] = 0
    hp.write_alm(tmp_path / "blm.fits", blm, mmax=5, out_dtype=np.float64)
    operator = geometry.sampling(
        pointing, HarmonicBeam(file=tmp_path / "blm.fits", normalise=False)
    )
    expected = rotated_overlap(sphere.to_alm(sky[None], 14)[0], blm, 14, pointing)
    np.testing.assert_allclose(operator @ sky, expected, atol=1e-8)
    check_operator(operator, rng)


def test_plancks_beam_agrees_with_brute_force_rotation(rng, shared):
    geometry, pointing = Healpix(nside=64, lmax=128), anywhere(rng, 5)
    blm, mmax = hp.read_alm(shared / PLANCK, return_mmax=True)
    blm = hp.resize_alm(blm, 3000, mmax, 128, 128).astype(complex)
    blm /= blm[0].real * np.sqrt(4 * np.pi)
    sky = rng.standard_normal(129**2)
    expected = rotated_overlap(sphere.to_alm(sky[None], 128)[0], blm, 128, pointing)
    beam = HarmonicBeam(file=shared / PLANCK)
    np.testing.assert_allclose(geometry.sampling(pointing, beam) @ sky, expected, atol=1e-4)
    assert abs(geometry.sampling(pointing, beam.replace(mmax=0)) @ sky - expected).max() > 0.1
    check_beam(beam, 3000)


def test_an_elliptical_beam_agrees_with_a_sum_over_the_sphere_for_polarisation_too(rng):
    geometry, pointing = Healpix(nside=4, lmax=80, stokes="IQU"), anywhere(rng, 4)
    beam = EllipticalBeam(fwhm_arcmin=150, ellipticity=1.6, angle_deg=25)
    sky = rng.standard_normal(geometry.modes.shape)
    x, y = np.radians(np.mgrid[-6:6:40j, -6:6:40j]).reshape(2, -1)
    weights, bearing = ellipse(beam, x, y) / ellipse(beam, x, y).sum(), np.arctan2(y, x)
    expected = []
    for theta, phi, psi in zip(*pointing, strict=True):
        around = Pointing.compose(phi, theta, psi + bearing, np.hypot(x, y), -bearing)
        values = geometry.sampling(around, GaussianBeam(fwhm_arcmin=0)) @ sky.ravel()
        expected.append(values.reshape(3, -1) @ weights)
    operator = geometry.sampling(pointing, beam)
    # The ellipse is defined in harmonic space, and differs by terms of order sigma^2 = 3e-4.
    scale = np.std(expected)
    np.testing.assert_allclose(operator @ sky.ravel(), np.ravel(expected, "F"), atol=5e-3 * scale)
    check_operator(operator, rng)
    check_beam(beam, 500)


@pytest.mark.parametrize(
    ("east", "north"), [("left", 0), ("right", 0), ("left", 35), ("right", -110)]
)
def test_the_flat_sky_off_the_grid_matches_its_pixels_and_their_wcs(rng, east, north):
    geometry = FlatSky(
        shape=(6, 9), pixel_arcmin=(30, 20), lmax=330, stokes="IQU", east=east, north_deg=north
    ).replace(centre_deg=(350, -40))
    y, x = np.indices(geometry.shape).reshape(2, -1)
    longitude, latitude = np.radians(wcs.WCS(geometry.header()).wcs_pix2world(x, y, 0))
    pointing = Pointing(np.pi / 2 - latitude, longitude, rng.uniform(0, 6, x.size))
    pixels, psi = geometry.locate(pointing)
    np.testing.assert_array_equal(pixels, y * geometry.grid_shape[1] + x)
    beam, sky = GaussianBeam(fwhm_arcmin=40), rng.standard_normal(geometry.modes.size)
    sky *= np.tile(geometry.modes.ell > 0, 3)  # E and B mean nothing without a wave vector
    smooth = Diagonal(np.tile(beam.transfer(geometry.modes.ell, "T"), 3))
    i, q, u = (geometry.synthesis() @ smooth @ sky).reshape(3, -1)[:, pixels]
    turned, operator = (q + 1j * u) * np.exp(-2j * psi), geometry.sampling(pointing, beam)
    np.testing.assert_allclose(operator @ sky, np.r_[i, turned.real, turned.imag], atol=1e-6)
    check_operator(operator, rng)


@pytest.mark.parametrize("turning", [False, True])
def test_a_lopsided_beam_on_the_flat_sky_agrees_with_a_sum_over_the_plane(rng, tmp_path, turning):
    """The beam is an ellipse off its axis, so that it has odd moments."""
    geometry = FlatSky(shape=24, pixel_arcmin=60, lmax=150, stokes="IQU", north_deg=20)
    shape, shift = EllipticalBeam(fwhm_arcmin=60, ellipticity=1.5, angle_deg=30), (0.004, -0.002)
    x, y = np.radians(np.mgrid[-3:3:40j, -3:3:40j]).reshape(2, -1)
    weights, bearing = ellipse(shape, x - shift[0], y - shift[1]), np.arctan2(y, x)
    weights /= weights.sum()
    where = np.transpose([np.hypot(x, y), bearing % (2 * np.pi)])
    blm = ducc0.sht.adjoint_synthesis_general(
        map=weights[None], spin=0, lmax=150, loc=where, epsilon=1e-9
    )
    hp.write_alm(tmp_path / "blm.fits", blm[0], mmax=10)
    bearings = rng.uniform(0, 6, 3)
    angles = rng.uniform(0, 6, 3) if turning else 1.0
    pointing = Pointing.compose(0, np.pi / 2, bearings, 0.01, angles - bearings)
    sky, expected = rng.standard_normal(geometry.modes.shape) * (geometry.modes.ell > 20), []
    for theta, phi, psi in zip(*pointing, strict=True):
        around = Pointing.compose(phi, theta, psi + bearing, np.hypot(x, y), -bearing)
        values = geometry.sampling(around, GaussianBeam(fwhm_arcmin=0)) @ sky.ravel()
        expected.append(values.reshape(3, -1) @ weights)
    operator = geometry.sampling(pointing, HarmonicBeam(file=tmp_path / "blm.fits"))
    # Plane waves and spherical harmonics differ by half a multipole in 100.
    scale = np.std(expected)
    np.testing.assert_allclose(operator @ sky.ravel(), np.ravel(expected, "F"), atol=0.015 * scale)
    check_operator(operator, rng)


def test_a_bad_beam_file_is_refused(tmp_path):
    (tmp_path / "bl.txt").write_text("0 1\n1 0.9\n")
    with pytest.raises(cf.InputError, match=r"bl\.txt: is not a FITS table of b_lm"):
        HarmonicBeam(file=tmp_path / "bl.txt")
    hp.write_alm(tmp_path / "short.fits", np.ones(6, complex))
    with pytest.raises(cf.InputError, match="ends at l = 2"):
        HarmonicBeam(file=tmp_path / "short.fits").transfer(np.arange(9.0), "T")
    hp.write_alm(tmp_path / "zero.fits", np.zeros(6, complex))
    with pytest.raises(cf.InputError, match="b_00 is not positive"):
        HarmonicBeam(file=tmp_path / "zero.fits")
