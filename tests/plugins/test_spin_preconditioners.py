"""Preconditioners for Q and U, where E is far stronger than B."""

import numpy as np
import pytest

import cmbframe as cf
from cmbframe._utils.threads import limit_threads
from cmbframe.testing import check_preconditioner
from cmbframe_car import CAR
from cmbframe_flatsky import FlatSky
from cmbframe_healpix import Healpix
from cmbframe_preconditioners import Auto, Extension, Modulated, Vecchia
from cmbframe_preconditioners.vecchia.spinors import SpinCorrelation, spinors
from cmbframe_ringset import RingSet
from solving import channel, curved_survey, cut_sphere, iterations, simulated, survey


def polar_survey():
    """Over a pole, where the axes of neighbouring pixels differ most."""
    geometry = Healpix(nside=32, lmax=64, stokes="QU")
    return survey(geometry, geometry.pointing(np.arange(geometry.n_pixels)).theta, 0.02, 275)


def flat_survey(**options):
    radius = np.hypot(*np.indices((40, 40)) - 19.5) / 20
    geometry = FlatSky(shape=40, pixel_arcmin=(12, 14), lmax=500, stokes="QU", **options)
    return survey(geometry, radius, 0.1, 30)


def car_survey():
    radius = np.hypot(*np.indices((36, 36)) - 17.5) / 18
    options = {"shape": (36, 36), "step_arcmin": (120, -150), "first_deg": (-70, 40)}
    return survey(CAR(lmax=60, stokes="QU", **options), radius, 0.02, 300)


def deep_poles(nside=32):
    z = Healpix(nside=nside, lmax=2).offsets()["dipole z"]
    return cut_sphere(nside, 0.05 * np.tile(1.01 - z**2, (2, 1)) ** 0.25, "QU")


@pytest.mark.parametrize(
    ("geometry", "accuracy"),
    [
        (Healpix(nside=5, lmax=12), 1e-3),
        (CAR(shape=(13, 24), step_arcmin=(900, -900), first_deg=(-90, 0), lmax=9), 1e-3),
        (RingSet(rings=12, phases=14, opening_deg=70, lmax=8), 1e-3),
        (FlatSky(shape=(60, 75), pixel_arcmin=(4, 3), lmax=1500, north_deg=25), 0.02),
        (FlatSky(shape=(60, 75), pixel_arcmin=(4, 3), lmax=1500, east="right"), 0.02),
    ],
)
def test_spinors_correlate_q_and_u_as_the_geometrys_modes_do(geometry, accuracy):
    geometry, x = geometry.replace(stokes="QU"), np.linspace(0, 1, geometry.lmax + 1)
    power = np.exp(-(((x - [[0.5], [0.4]]) / 0.2) ** 2)) * [[1], [0.3]] * (x * geometry.lmax > 1.5)
    pixels = np.flatnonzero(geometry.to_grid(np.ones(geometry.map_shape), 0))[:500]
    synthesis, spread = geometry.synthesis(), np.concatenate([*map(geometry.modes.spread, power)])
    axes, table = spinors(geometry.pointing(pixels)), ([power], np.pi, 1e-3 / geometry.lmax)
    order = np.r_[np.arange(pixels.size), 7]  # the last point's row is whole
    rows = SpinCorrelation(*table).among(order, axes, np.ones((pixels.size, 2)))[-1, ..., :-1]
    for stokes, found in enumerate(rows[:, 0] + 1j * rows[:, 1]):
        point = np.eye(1, synthesis.shape[0], stokes * geometry.n_pixels + pixels[7])[0]
        q, u = (synthesis @ (spread * (synthesis.T @ point))).reshape(2, -1)[:, pixels]
        assert abs(found - (q + 1j * u)).max() < accuracy * abs(q + 1j * u).max()


@pytest.mark.parametrize(
    "build",
    [
        lambda: curved_survey(stokes="QU", rms=0.02),
        polar_survey,
        lambda: flat_survey(east="right", north_deg=30),
        car_survey,
    ],
)
def test_a_deep_polarised_survey_costs_vecchia_few_iterations(build):
    model = build()
    assert Auto().choose(model.system()) == Vecchia()
    assert iterations(model, "vecchia") < iterations(model, "diagonal") / 8


def test_vecchia_is_sound_where_q_and_u_have_their_own_masks_and_noise(rng):
    """With enough pixels for a level of tiles above the dense one."""
    geometry = FlatSky(shape=(15, 17), pixel_arcmin=8, lmax=900, stokes="IQU")
    rms = 10 ** rng.uniform(-0.5, 1, (3, 15, 17))
    rms[rng.random(rms.shape) < 0.1] = np.inf
    check_preconditioner(Vecchia(), simulated(geometry, channel(rms, 15)), rng)


def test_vecchia_follows_noise_that_differs_between_q_and_u(rng):
    model = polar_survey()
    (seen,) = model.channels
    rms = seen.noise.rms * 3 ** rng.uniform(0, 2, (2, seen.noise.rms.size))
    unequal = simulated(model.geometry, channel(rms, 275, mask=seen.mask))
    assert iterations(unequal, "vecchia") <= iterations(model, "vecchia")


def test_vecchia_is_the_same_to_the_last_bit_on_any_number_of_threads():
    model, found = curved_survey(48, "QU", 0.02), []
    for threads in 1, 4:
        with limit_threads(threads):
            system = model.system()
            found.append(Vecchia().prepare(system)(system).operator @ model.data)
    assert np.array_equal(*found)


def test_vecchia_declines_q_and_u_on_a_geometry_with_no_pointing():
    class Unplaced(FlatSky):
        def pointing(self, pixels):
            return None

    system = simulated(
        Unplaced(shape=6, pixel_arcmin=4, lmax=900, stokes="QU"), channel(1, 8)
    ).system()
    assert Vecchia().cost(system) == np.inf
    with pytest.raises(cf.InputError, match="pointing"):
        Vecchia().prepare(system)


def test_a_cut_sphere_of_uneven_depth_costs_modulated_few_iterations():
    model = deep_poles()
    assert Auto().choose(model.system()) == Modulated()
    assert iterations(model, "modulated") < iterations(model, "diagonal") / 2.5


def test_modulated_serves_channels_on_different_grids(rng):
    geometry = FlatSky(shape=8, pixel_arcmin=10, lmax=500, stokes="QU")
    channels = [channel(0.3, 20, map=rng.normal(size=(2, n, n))) for n in (4, 8)]
    check_preconditioner(Modulated(), simulated(geometry, channels), rng)


def test_faint_polarisation_does_not_slow_the_temperature():
    """Continuing noise into the mask would."""
    both, alone = cut_sphere(rms=[3, 4, 4], stokes="IQU"), cut_sphere(rms=3)
    assert Auto().choose(both.system()) == Extension()
    assert iterations(both, "extension") <= iterations(alone, "extension") + 2
