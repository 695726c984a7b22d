import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

import cmbframe as cf
from cmbframe.sphere import from_alm, to_alm
from cmbframe.testing import check_geometry
from cmbframe_beams import GaussianBeam
from cmbframe_healpix import Healpix
from cmbframe_healpix.window import pixel_window


@pytest.mark.parametrize("stokes", ["I", "QU", "IQU"])
@pytest.mark.parametrize(("nside", "lmax"), [(1, 2), (3, 8), (4, 9)])
def test_it_conforms(nside, lmax, stokes, rng):
    check_geometry(Healpix(nside=nside, lmax=lmax, stokes=stokes), rng)


def test_synthesis_matches_healpy_signs_included(rng):
    sky = Healpix(nside=8, lmax=20, stokes="IQU")
    modes = rng.standard_normal(sky.modes.shape)
    expected = hp.alm2map(to_alm(modes, 20), 8, pol=True)
    np.testing.assert_allclose(sky.synthesis() @ modes.ravel(), expected.ravel(), atol=1e-11)
    polarised = sky.replace(stokes="QU").synthesis() @ modes[1:].ravel()
    np.testing.assert_allclose(polarised, expected[1:].ravel(), atol=1e-11)


def test_each_single_mode_is_sampled_as_healpy_maps_it():
    """A sky of one mode is summed in closed form."""
    sky = Healpix(nside=2, lmax=5, stokes="IQU")
    pencil = GaussianBeam(fwhm_arcmin=1e-6, pixel_window=False)
    matrix = sky.sampling(sky.pointing(np.arange(48)), pencil).as_matrix()
    for column, unit in zip(matrix.T, np.eye(sky.modes.size), strict=True):
        expected = hp.alm2map(to_alm(unit.reshape(3, -1), 5), 2)
        np.testing.assert_allclose(column, expected.ravel(), atol=1e-12)


def test_the_mean_square_of_the_modes_is_healpys_spectrum(rng):
    ell = Healpix(nside=8, lmax=20).modes.ell.astype(int)
    modes = rng.standard_normal((1, ell.size))
    cl = np.bincount(ell, modes[0] ** 2) / np.bincount(ell)
    np.testing.assert_allclose(cl, hp.alm2cl(to_alm(modes, 20)[0]))


def test_synthesis_matches_the_fortran_synfast(shared):
    folder = shared / "data/healpix_reference"
    maps = hp.read_map(folder / "map.fits", field=(0, 1, 2))
    alm = hp.read_alm(folder / "alm.fits", hdu=(1, 2, 3)).astype(complex)
    sky = Healpix(nside=hp.get_nside(maps), lmax=256, stokes="IQU")
    ours = (sky.synthesis() @ from_alm(alm, 256).ravel()).reshape(3, -1)
    assert np.all(abs(ours - maps).max(axis=1) < 1e-4 * maps.std(axis=1))


@pytest.mark.parametrize("nside", [16, 32, 128, 512, 2048])
def test_pixel_windows_match_the_healpix_tables(shared, nside):
    table = fits.getdata(shared / f"data/pixel_windows/pixel_window_n{nside:04d}.fits")
    for column, spin in enumerate([0, 2]):
        expected = table.field(column).ravel()[2:]
        np.testing.assert_allclose(pixel_window(nside, 4 * nside, spin)[2:], expected, atol=1e-3)


def test_the_pixel_window_is_the_power_lost_by_averaging_subpixels():
    sky, fine, ell = Healpix(nside=2, lmax=6), Healpix(nside=64, lmax=6), 5
    units = np.eye(49)[sky.modes.ell == ell]
    power = sum(np.mean(hp.ud_grade(fine.synthesis() @ unit, 2) ** 2) for unit in units)
    expected = np.sqrt(4 * np.pi * power / (2 * ell + 1))
    assert pixel_window(2, 6)[ell] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("nside", [2, 8, 32])
def test_a_mask_of_another_nside_keeps_only_whole_pixels(nside, rng):
    mask = rng.random(12 * nside**2) < 0.95
    expected = hp.ud_grade(mask.astype(float), 8) == 1
    np.testing.assert_array_equal(Healpix(nside=8, lmax=8).regrid_mask(mask), expected)


def test_a_map_of_impossible_size_is_refused():
    with pytest.raises(cf.InputError, match=r"\(100,\).*12 nside\^2"):
        Healpix(nside=2, lmax=4).for_map((100,))
