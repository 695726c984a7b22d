"""Masks as map-makers write them, and frames compared by meaning."""

import healpy as hp
import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import cmbframe as cf
from cmbframe._utils.frames import frame_of
from cmbframe.interfaces import same_grid
from cmbframe_car import CAR
from cmbframe_healpix import Healpix

LATITUDE = abs(hp.pix2ang(16, np.arange(3072), lonlat=True)[1])
APODISED = np.sin(np.pi / 2 * np.clip((LATITUDE - 15) / 25, 0, 1)) ** 2
WEIGHTS = (LATITUDE > 15) * (LATITUDE / 90) ** 2
PARTS = {"beam": {"kind": "gaussian", "fwhm_arcmin": 240}, "noise": {"kind": "white", "rms": 15}}


def sky(seed, count=1):
    rng = np.random.default_rng(seed)
    white = rng.normal(size=(count, 3072))
    cl = cf.lcdm()["TT"][:33] * 3072 / (4 * np.pi)
    maps = [hp.alm2map(hp.almxfl(hp.map2alm(w, 32, iter=0), np.sqrt(cl)), 16) for w in white]
    return np.squeeze(maps + rng.normal(0, 15, white.shape))


def model(geometry=None, **options):
    return cf.Model(geometry or Healpix(nside=16, lmax=8), cf.MapChannel(**PARTS | options))


@pytest.mark.parametrize(("mask", "kind"), [(APODISED, "apodised"), (WEIGHTS, "a weight map")])
def test_a_soft_mask_is_recognised_and_its_loss_is_said(mask, kind):
    lost = 1 - np.sum(mask > 0.5) / np.sum(mask > 1e-3)
    with pytest.warns(cf.CmbframeWarning, match=f"is {kind}.* loses {lost:.0%} of the pixels"):
        assert_array_equal(model(map=sky(0), mask=mask).data, sky(0)[mask > 0.5])
    assert_array_equal(model(map=sky(0), mask=mask, mask_threshold=0).data, sky(0)[mask > 0])


def test_a_hit_map_as_a_mask_loses_nothing():
    hits = np.ceil(100 * WEIGHTS)
    assert model(map=sky(0) * (hits > 0), mask=hits).data.size == np.count_nonzero(hits)


@pytest.mark.parametrize("mask", [APODISED, WEIGHTS, np.ceil(100 * WEIGHTS)])
def test_a_premasked_map_is_suspected_and_a_plain_one_is_not(mask):
    options = {"mask": mask, "mask_threshold": 0.2}
    for seed in range(5):
        model(map=sky(seed) * (mask > 0), **options)
        with pytest.warns(cf.CmbframeWarning, match="multiplied by that mask"):
            model(map=sky(seed) * mask, **options)
    model(map=sky(0) * mask, premasked=False, **options)
    with pytest.warns(cf.CmbframeWarning, match="does not fade"):
        model(map=sky(0), premasked=True, **options)


def test_a_declared_mask_is_divided_out_and_put_back_in_simulations(rng):
    maps, masks = sky(1, 3), np.array([APODISED, WEIGHTS, WEIGHTS])
    options = {"mask": APODISED, "polarisation_mask": WEIGHTS, "mask_threshold": 0}
    geometry = Healpix(nside=16, lmax=8, stokes="IQU")
    declared = model(geometry, map=maps * masks, premasked=True, **options)
    assert_allclose(declared.data, maps[masks > 0])
    plain = model(geometry, map=maps, **options)
    mocks = [one.simulate(np.random.default_rng(1)).model for one in (plain, declared)]
    assert_allclose(mocks[1].data, mocks[0].data)


@pytest.mark.parametrize("mask", [None, np.ones(48)])
def test_premasked_needs_the_mask_that_was_applied(mask):
    with pytest.raises(cf.InputError, match="premasked: needs"):
        model(map=sky(0), mask=mask, premasked=True)


def test_zeros_that_a_mask_keeps_get_a_warning():
    with pytest.warns(cf.CmbframeWarning, match="exactly zero, and the mask keeps them"):
        model(map=sky(0) * (LATITUDE > 30), mask=LATITUDE > 15)


@pytest.mark.parametrize(
    ("cards", "frame"),
    [
        ({"CTYPE1": "RA---TAN", "RADESYS": "FK5", "EQUINOX": 2000.0}, "equatorial"),
        ({"CTYPE1": "DEC--TAN", "RADESYS": "ICRS", "EQUINOX": 1950}, "equatorial"),
        ({"COORDSYS": "J2000"}, "equatorial"),
        ({"COORDSYS": "C", "EPOCH": 2013.5}, "equatorial"),
        ({"CTYPE1": "RA---TAN", "RADESYS": "FK4"}, "equatorial (FK4, 1950)"),
        ({"CTYPE1": "RA---TAN", "EQUINOX": 1950.0}, "equatorial (FK4, 1950)"),
        ({"CTYPE1": "RA---TAN", "EPOCH": 1950.0}, "equatorial (FK4, 1950)"),
        ({"COORDSYS": "B1950"}, "equatorial (FK4, 1950)"),
        ({"CTYPE1": "RA---TAN", "RADECSYS": "FK5", "EQUINOX": "J1975"}, "equatorial (FK5, 1975)"),
        ({"CTYPE1": "GLON-CAR", "RADESYS": "FK4"}, "galactic"),
        ({"CTYPE1": "SLON-TAN"}, "supergalactic"),
    ],
)
def test_a_frame_has_one_name_for_each_meaning(cards, frame):
    assert frame_of(cards, "a map") == frame


def in_frame(values, frame):
    return xr.DataArray(values, attrs={"frame": frame})


def test_arrays_from_python_keep_their_frames(tmp_path):
    hp.write_map(tmp_path / "map.fits", sky(0), coord="G", column_units="uK", dtype=float)
    galactic, mask = cf.read_map(tmp_path / "map.fits").values, LATITUDE > 15
    model(map=galactic, mask=in_frame(mask, "Galactic"))
    model(map=hp.Rotator(coord="GC").rotate_map_pixel(galactic), mask=in_frame(mask, "ICRS"))
    with pytest.raises(
        cf.InputError, match=r"noise\.hits is in the equatorial .*map is in the gal"
    ):
        model(map=galactic, noise={"kind": "white", "hits": in_frame(mask, "C"), "sigma0": 15})
    with pytest.raises(cf.InputError, match="item 2 is in the ecliptic"):
        model(map=[galactic, in_frame(sky(1), "E")])


def test_a_geometry_that_states_its_frame_is_compared_with_its_maps(rng):
    options = {"shape": (6, 8), "step_arcmin": (600, 600), "first_deg": (-20, 0), "lmax": 8}
    values = rng.normal(0, 30, (6, 8))
    model(CAR(**options), map=in_frame(values, "G"))
    model(CAR(frame="equatorial", **options), map=in_frame(values, "FK4"))
    with pytest.raises(cf.InputError, match="geometry is in the equatorial frame"):
        model(CAR(frame="equatorial", **options), map=in_frame(values, "G"))


TANGENT = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 350.0, "CRVAL2": -40.0}
TANGENT |= {"CRPIX1": 8.0, "CRPIX2": 8.0, "CDELT1": -0.1, "CDELT2": 0.1, "BUNIT": "uK"}


@pytest.mark.filterwarnings("ignore:at l = ")
@pytest.mark.parametrize("key", ["mask", "map"])
@pytest.mark.parametrize(
    ("cards", "agrees"),
    [
        ({"CRVAL1": -10.0}, True),
        ({"RADESYS": "FK5", "EQUINOX": 2000.0}, True),
        ({"CUNIT2": "arcmin", "CDELT2": 6.0, "CRVAL2": -2400.0}, True),
        ({"RADESYS": "FK4"}, False),
        ({"CRPIX1": 9.0}, False),
    ],
)
def test_images_are_compared_by_the_places_of_their_pixels(tmp_path, rng, key, cards, agrees):
    values = rng.normal(0, 50, (16, 16))
    fits.writeto(tmp_path / "a.fits", values, fits.Header(TANGENT))
    other = values if key == "map" else np.ones((16, 16))
    fits.writeto(tmp_path / "b.fits", other, fits.Header(TANGENT | cards))
    parts = 'beam = {kind = "gaussian", fwhm_arcmin = 10}\nnoise = {kind = "white", rms = 20}\n'
    (tmp_path / "run.toml").write_text(
        'geometry = {kind = "flatsky", lmax = 900}\nspectrum = {bands = [200, 900]}\n'
        f'[[channel]]\nmap = "a.fits"\n{parts}'
        + ('mask = "b.fits"' if key == "mask" else f'[[channel]]\nmap = "b.fits"\n{parts}')
    )
    if agrees:
        assert cf.load_run(tmp_path / "run.toml").model.geometry.centre_deg[0] == pytest.approx(
            350, 1e-3
        )
    elif key == "map":
        first, second = cf.load_run(tmp_path / "run.toml").model.observations
        assert (
            not same_grid(first.geometry, second.geometry) or (first.pixels != second.pixels).any()
        )
    elif "RADESYS" in cards:  # precession moves the mask partly off the map
        assert 0 < cf.load_run(tmp_path / "run.toml").model.data.size < 0.8 * values.size
    else:
        with pytest.raises(cf.InputError, match=r"b\.fits"):
            cf.load_run(tmp_path / "run.toml")
