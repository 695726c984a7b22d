"""The built-in distortions as operators, against pixell, healpy and direct sums."""

import pickle
from functools import cached_property

import healpy as hp
import numpy as np
import pytest
from astropy.wcs import WCS
from pixell import curvedsky, enmap, lensing

import cmbframe as cf
from cmbframe import sphere
from cmbframe.interfaces import Diagonal, Distortion, Linear, Modes, Pointing, Sparse
from cmbframe.testing.distortions import check_distortion
from cmbframe_beams import GaussianBeam
from cmbframe_car import CAR
from cmbframe_distortions import DipoleModulation, Lensing, Rotation, reading
from cmbframe_flatsky import FlatSky
from cmbframe_healpix import Healpix
from cmbframe_ringset import RingSet

NO_BEAM = GaussianBeam(fwhm_arcmin=0)
PATCH = FlatSky(shape=(12, 15), pixel_arcmin=(5, 4), lmax=2000, padding=0, stokes="IQU")


def red_alm(lmax, rms, rng, slope=2):
    """A field whose gradient has this rms."""
    ell = sphere.multipoles(lmax)
    modes = rng.standard_normal(ell.size) * (ell > 0) / np.maximum(ell, 1) ** slope
    return sphere.to_alm(modes[None] * rms * np.sqrt(4 * np.pi / np.sum((ell * modes) ** 2)), lmax)[
        0
    ]


def red_patch(shape, rms, rng):
    k = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij"))
    field = np.fft.ifft2(np.fft.fft2(rng.standard_normal(shape)) / (k + 0.05) ** 3).real
    return rms * (field - field.mean()) / field.std()


def white_sky(geometry, rng):
    return (rng.standard_normal(geometry.modes.shape) * (geometry.modes.ell >= 2)).ravel()


def distorted_alm(distortion, geometry, sky):
    modes = (distortion.operator(geometry) @ sky).reshape(geometry.modes.shape)
    return sphere.to_alm(modes, geometry.lmax)


def assert_close(found, expected, precision):
    assert np.max(abs(found - expected)) < precision * np.sqrt(np.mean(abs(expected) ** 2))


class Backwards(Healpix):
    """A third party's sphere, with its modes in another order."""

    @cached_property
    def modes(self):
        return Modes(sphere.multipoles(self.lmax)[::-1], self.lmax, self.fields)

    @property
    def flip(self):
        order = np.arange(self.modes.size).reshape(self.modes.shape)[:, ::-1].ravel()
        return Sparse(np.eye(order.size)[order])

    def synthesis(self, pixels=None):
        return super().synthesis(pixels) @ self.flip

    def sampling(self, pointing, beam):
        usual = Modes(sphere.multipoles(self.lmax), self.lmax, self.fields)
        return sphere.sampling(usual, pointing, beam) @ self.flip


@pytest.mark.parametrize(
    "geometry",
    [
        Healpix(nside=4, lmax=8, stokes="IQU"),
        Backwards(nside=4, lmax=8, stokes="QU"),
        RingSet(rings=9, phases=10, opening_deg=70, lmax=5, stokes="QU"),
        CAR(shape=(3, 5), step_arcmin=(900, -900), first_deg=(-60, 10), lmax=6, stokes="IQU"),
        PATCH.replace(lmax=1400),
        FlatSky(shape=(13, 12), pixel_arcmin=4, lmax=1700, stokes="QU", east="right", north_deg=20),
    ],
    ids=["HEALPix", "another order", "ring set", "CAR", "periodic", "padded"],
)
def test_they_conform(geometry, rng):
    flat = isinstance(geometry, FlatSky)
    phi = red_patch(geometry.shape, 1e-6, rng) if flat else red_alm(7, 0.03, rng)
    for distortion in (
        Lensing(potential=phi, fit=["amplitude"]),
        Rotation(angle_deg=7, fit=["angle_deg"]),
        Rotation(angle_deg=phi * 10 / abs(phi).max(), fit=["amplitude"]),
        DipoleModulation(x=0.1, z=-0.2, fit=["x", "y", "z"]),
        DipoleModulation(amplitude=0.1, latitude_deg=20, fit=["amplitude", "longitude_deg"]),
    ):
        check_distortion(distortion, geometry, rng)


def test_the_kit_finds_a_wrong_adjoint_aliasing_and_an_idle_option(rng):
    class Lopsided(Distortion):
        def operator(self, geometry):
            return Linear((geometry.modes.size,) * 2, lambda sky: np.roll(sky, 1))

    class Aliased(Distortion):
        def operator(self, geometry):
            grid = geometry.quadrature()
            gain = 1 + grid.positions(np.arange(grid.n_pixels))[:, 2] ** 6
            return grid.synthesis().T @ Diagonal(gain * grid.pixel_area) @ grid.synthesis()

    sky = Healpix(nside=4, lmax=8)
    for distortion, law in (
        (Lopsided(), "adjoint"),
        (Aliased(), "alias"),
        (DipoleModulation(amplitude=0.1, fit=["longitude_deg"]), "longitude_deg"),
    ):
        with pytest.raises(AssertionError, match=law):
            check_distortion(distortion, sky, rng)


@pytest.mark.filterwarnings("ignore:In the future")
def test_lensing_on_the_sphere_matches_pixell(rng):
    geometry, phi = Healpix(nside=16, lmax=40, stokes="IQU"), red_alm(40, 0.02, rng)
    sky = white_sky(geometry, rng)
    unlensed = sphere.to_alm(sky.reshape(3, -1), 40)
    shape, wcs = enmap.fullsky_geometry(shape=(200, 400), variant="fejer1")
    (lensed,) = lensing.lens_map_curved((3, *shape), wcs, phi, unlensed, epsilon=1e-10)
    expected = np.array(hp.resize_alm(curvedsky.map2alm(lensed, lmax=199), 199, 199, 40, 40))
    assert np.std(expected - unlensed) > 0.3 * np.std(unlensed)
    assert_close(distorted_alm(Lensing(potential=phi), geometry, sky), expected, 1e-6)
    halved = Lensing(potential=2 * phi, amplitude=0.5)
    assert_close(distorted_alm(halved, geometry, sky), expected, 1e-6)


def test_the_order_of_a_geometrys_modes_does_not_matter(rng):
    usual, other = (kind(nside=4, lmax=8, stokes="IQU") for kind in (Healpix, Backwards))
    sky, lens = white_sky(usual, rng), Lensing(potential=red_alm(8, 0.05, rng))
    found = other.flip @ lens.operator(other) @ other.flip @ sky
    assert_close(found, lens.operator(usual) @ sky, 1e-6)


@pytest.mark.parametrize(
    ("nside", "lmax", "precision"), [(8, 16, 1e-8), (8, 23, 1e-5), (16, 9, 1e-8)]
)
def test_a_healpix_map_of_the_potential_does_what_its_alm_do(nside, lmax, precision, rng):
    geometry, phi = Healpix(nside=8, lmax=16), red_alm(lmax, 0.01, rng)
    sky, as_map = white_sky(geometry, rng), Lensing(potential=hp.alm2map(phi, nside))
    expected = Lensing(potential=phi).operator(geometry) @ sky
    assert_close(as_map.operator(geometry) @ sky, expected, precision)


def test_so_does_a_map_in_the_geometrys_own_pixels_if_it_is_whole(rng):
    geometry = CAR(shape=(18, 36), step_arcmin=(600, -600), first_deg=(-85, 175), lmax=12)
    phi, sky = red_alm(12, 0.01, rng), white_sky(geometry, rng)
    as_map = geometry.to_map(geometry.synthesis() @ sphere.from_alm(phi[None], 12)[0])
    expected = Lensing(potential=phi).operator(geometry) @ sky
    assert_close(Lensing(potential=as_map).operator(geometry) @ sky, expected, 1e-7)
    with pytest.raises(cf.InputError, match="whole sphere"):
        Lensing(potential=as_map[:9]).operator(geometry.replace(shape=(9, 36)))


def finer(maps, factor):
    """Trigonometric interpolation of periodic maps, by SciPy."""
    from scipy.signal import resample

    for axis in (-2, -1):
        maps = resample(maps, factor * maps.shape[axis], axis=axis)
    return maps


def in_band(fine, geometry):
    """The part of finer maps that lies within the geometry's modes, on its pixels."""
    ny, nx = geometry.shape
    rows, columns = (np.rint(np.fft.fftfreq(n, 1 / n)).astype(int) for n in (ny, nx))
    spectrum = np.fft.fft2(fine, norm="forward")[:, rows][:, :, columns]
    return np.fft.ifft2(spectrum * geometry.in_band, norm="forward").real


def maps_of(geometry, sky):
    return geometry.to_map((geometry.synthesis() @ sky).reshape(len(geometry.stokes), -1))


def test_lensing_on_the_plane_matches_pixell(rng):
    sky, phi = white_sky(PATCH, rng), red_patch(PATCH.shape, 1e-6, rng)
    shape, wcs = enmap.geometry([0, 0], PATCH.pixel_radians / 9, (108, 135), proj="plain")
    gradient = enmap.grad(enmap.ndmap(finer(phi, 9), wcs))
    unlensed = enmap.ndmap(finer(maps_of(PATCH, sky), 9), wcs)
    lensed = unlensed.at(enmap.posmap(shape, wcs) + gradient, mode="fourier", border="cyclic")
    expected = in_band(lensed, PATCH)
    assert np.std(expected - maps_of(PATCH, sky)) > 0.3 * np.std(expected)
    assert_close(maps_of(PATCH, Lensing(potential=phi).operator(PATCH) @ sky), expected, 1e-5)


def test_a_map_of_angles_on_the_plane_turns_each_point(rng):
    sky, angle = white_sky(PATCH, rng), red_patch(PATCH.shape, 10, rng)
    i, q, u = finer(maps_of(PATCH, sky), 9)
    turned = (q + 1j * u) * np.exp(2j * np.radians(finer(angle, 9)))
    expected = in_band(np.array([i, turned.real, turned.imag]), PATCH)
    assert_close(maps_of(PATCH, Rotation(angle_deg=angle).operator(PATCH) @ sky), expected, 1e-6)


def test_no_distortion_changes_nothing_up_to_the_corners_of_a_patch(rng):
    geometry = FlatSky(shape=(6, 8), pixel_arcmin=4, lmax=3819, padding=0, stokes="IQU")
    sky, flat = rng.standard_normal(geometry.modes.size), np.zeros((6, 8))
    for distortion in (Lensing(potential=flat), Rotation(angle_deg=flat), DipoleModulation()):
        assert_close(distortion.operator(geometry) @ sky, sky, 1e-8)


def pointing_at(geometry, y, x):
    """The directions of positions in pixels, with Q and U along the patch's axes."""
    longitude, latitude = np.radians(WCS(geometry.header()).wcs_pix2world(x.ravel(), y.ravel(), 0))
    pointing = Pointing(np.pi / 2 - latitude, longitude, 0 * latitude)
    return pointing._replace(psi=-geometry.locate(pointing)[1])


@pytest.mark.parametrize("lmax", [3500, 6000], ids=["resolved", "aliased"])
def test_waves_longer_than_the_patch_are_lensed_too(lmax, rng):
    """They fade out in the border, and the part of that above lmax limits the accuracy."""
    geometry = FlatSky(shape=(40, 48), pixel_arcmin=3, lmax=3500, stokes="IQU")
    geometry = geometry if lmax == 3500 else geometry.extended(lmax)
    assert np.min(geometry.modes.share) < 0.01
    ell, (y, x) = np.tile(geometry.modes.ell, 3), np.indices((60, 72))
    sky = rng.standard_normal(ell.size) * (ell < 1500) / (ell + 100)
    phase, step = 2 * np.pi * (2 * y / 60 + x / 72), np.radians(3 / 60)
    moved = [
        at + 2e-6 * np.cos(phase) * 2 * np.pi * k / step**2 for at, k in ((y, 2 / 60), (x, 1 / 72))
    ]
    inner = np.s_[1:39, 1:47]
    reading = geometry.sampling(pointing_at(geometry, *(at[inner] for at in moved)), NO_BEAM)
    lensed = Lensing(potential=2e-6 * np.sin(phase)).operator(geometry) @ sky
    assert np.std(lensed - sky) > 0.1 * np.std(sky)
    assert_close(maps_of(geometry, lensed)[:, *inner].ravel(), reading @ sky, 1e-3)


def test_a_potential_is_continued_smoothly_into_the_border(rng):
    """Cut from a larger field, it lenses the patch nearly as that field does."""
    geometry = FlatSky(shape=48, pixel_arcmin=3, lmax=3000)
    whole = finer(red_patch((24, 24), 2e-6, rng), 3)
    sky = white_sky(geometry, rng) * (geometry.modes.ell < 1500)
    exact, cut = (
        maps_of(geometry, Lensing(potential=phi).operator(geometry) @ sky)
        for phi in (whole, whole[:48, :48])
    )
    assert np.std(cut - exact) < 0.02 * np.std(exact - maps_of(geometry, sky))


@pytest.mark.parametrize("angle", ["number", "map"])
def test_rotation_and_modulation_on_the_sphere_match_healpy(angle, rng):
    geometry = Healpix(nside=8, lmax=12, stokes="IQU")
    sky, field = white_sky(geometry, rng), red_alm(5, 10, rng)
    i, q, u = hp.alm2map(sphere.to_alm(sky.reshape(3, -1), 12), 64)
    turned = (q + 1j * u) * np.exp(2j * np.radians(hp.alm2map(field, 64) if angle == "map" else 9))
    factor = 1 + 0.3 * hp.ang2vec(225, -20, lonlat=True) @ hp.pix2vec(64, np.arange(i.size))
    for distortion, maps in (
        (Rotation(angle_deg=field if angle == "map" else 9), [i, turned.real, turned.imag]),
        (
            DipoleModulation(amplitude=0.3, longitude_deg=225, latitude_deg=-20),
            [factor * i, factor * q, factor * u],
        ),
    ):
        expected = hp.map2alm(maps, lmax=90, iter=3)
        expected = hp.resize_alm(expected, 90, 90, 12, 12)
        assert_close(distorted_alm(distortion, geometry, sky), np.array(expected), 1e-5)


def test_a_patch_is_modulated_by_its_place_on_the_sky(rng):
    geometry = FlatSky(shape=32, pixel_arcmin=30, lmax=300, centre_deg=(90, 0))
    sky = white_sky(geometry, rng) * (geometry.modes.ell < 150)
    before, (y, x) = maps_of(geometry, sky), (np.indices((32, 32)) - 15.5) * np.radians(0.5)
    length = np.sqrt(1 + x**2 + y**2)  # east is to the left, so x runs towards longitude 0
    after = maps_of(geometry, DipoleModulation(x=0.3, y=0.1, z=-0.2).operator(geometry) @ sky)
    assert_close(after, before * (1 + (0.3 * x + 0.1 - 0.2 * y) / length), 1e-3)


def test_the_spread_is_the_fields_band_limit(rng):
    sky = Healpix(nside=8, lmax=16, stokes="QU")
    assert Lensing(potential=red_alm(11, 0.01, rng)).spread(sky) == 11
    assert Rotation(angle_deg=hp.alm2map(red_alm(4, 1, rng), 8)).spread(sky) == 4
    assert (DipoleModulation().spread(sky), Rotation(angle_deg=1).spread(sky)) == (1, 0)


def test_a_copy_forgets_a_replaced_potential_and_can_be_pickled(rng):
    geometry = Healpix(nside=4, lmax=8)
    lens, sky = Lensing(potential=red_alm(8, 0.05, rng)), white_sky(geometry, rng)
    lensed = lens.operator(geometry) @ sky
    assert_close(lens.replace(potential=0 * lens.potential).operator(geometry) @ sky, sky, 1e-8)
    assert_close(pickle.loads(pickle.dumps(lens)).operator(geometry) @ sky, lensed, 1e-12)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Lensing(potential=1e-4), "constant potential"),
        (lambda: Lensing(potential="phi.fits"), "expected an array"),
        (lambda: Lensing(potential=np.full(12, np.nan)), "finite"),
        (lambda: Lensing(potential=np.ones(7, complex)), "no set of a_lm"),
        (lambda: Lensing(potential=np.ones(13)).operator(Healpix(nside=1)), "neither a HEALPix"),
        (lambda: Lensing(potential=np.arange(48.0)).operator(Healpix(nside=2)), "radians squared"),
        (lambda: Lensing(potential=np.ones(6, complex)).operator(PATCH), "needs a map"),
        (lambda: Lensing(potential=np.ones((5, 5))).operator(PATCH), r"shape \(5, 5\)"),
        (lambda: Rotation(angle_deg=1).operator(Healpix(nside=1)), "polarisation"),
        (lambda: Rotation(angle_deg=np.ones(12), fit=["angle_deg"]), "fit `amplitude`"),
        (lambda: DipoleModulation(fit=["amplitude", "latitude_deg"]), "undefined at amplitude 0"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(cf.InputError, match=message):
        build()


@pytest.mark.parametrize(("spin", "rows"), [(0, 1), (1, 1), (1, 2), (2, 2), (3, 2)])
@pytest.mark.parametrize("dtype", [np.complex64, complex])
def test_a_band_of_latitude_is_read_as_the_whole_sphere_is(rng, spin, rows, dtype):
    lmax, where = 150, rng.uniform([1.8, 0], [2.0, 2 * np.pi], (300, 2))
    sky = rng.standard_normal((rows, (lmax + 1) ** 2)) * (sphere.multipoles(lmax) >= spin)
    alm, values = sphere.to_alm(sky, lmax), rng.standard_normal(600).view(complex)
    band, whole = reading.BandReader(lmax, where, 1e-4), reading.Reader(lmax, where, 1e-10)
    for found, exact in [
        (band.read(alm.astype(dtype), spin), whole.read(alm, spin)),
        (band.spread(values.astype(dtype), spin), whole.spread(values, spin)),
    ]:
        assert np.linalg.norm(found - exact) < 1e-4 * np.linalg.norm(exact)


def test_only_a_narrow_band_away_from_the_poles_is_read_on_its_own():
    def kind(low, high):
        return type(reading.reader(2000, np.array([[low, 0], [high, 1]]), 1e-4))

    assert kind(2.1, 2.8) is reading.BandReader
    assert kind(2.9, 3.1) is kind(0.5, 2.5) is reading.Reader
