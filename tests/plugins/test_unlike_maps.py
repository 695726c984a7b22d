"""Preconditioning maps that have their own masks, hits and grids."""

import healpy as hp
import numpy as np
import pytest

import cmbframe as cf
from cmbframe.model.drawing import draw_data
from cmbframe.testing import check_preconditioner
from cmbframe_car import CAR
from cmbframe_healpix import Healpix
from cmbframe_preconditioners import Auto, Vecchia, auto
from cmbframe_preconditioners.vecchia import cover, preconditioner
from cmbframe_preconditioners.vecchia.local import LocalSums, inflation
from solving import channel, create

BANDS = {90: 1.0, 150: 1.0, 220: 2.0, 280: 5.0}  # GHz, and the noise over that of the first


def own_hits(nside, seed):
    """A tapered cap whose centre, ripples and holes depend on the seed."""
    rng, places = np.random.default_rng(seed), np.array(hp.pix2vec(nside, range(12 * nside**2)))
    centre = np.array([1, 0, 0]) + rng.normal(0, 0.07, 3)
    radius = np.arccos(centre @ places / np.linalg.norm(centre)) / 1.3
    hits = (np.cos(np.pi / 2 * radius) ** 2 + 0.01) * (radius < 1)
    hits *= 1 + 0.3 * np.sin(rng.normal(0, 4, 3) @ places)
    for source in rng.normal([1, 0, 0], 0.5, (3, 3)):
        hits[hp.query_disc(nside, source, 2 / nside)] = 0
    return hits


def survey(frequencies, seeds, stokes="QU", nsides=None, beta=1.5):
    """Deep maps of the CMB, and of dust if they have several frequencies."""
    nsides, channels = nsides or [16] * len(seeds), []
    for ghz, seed, nside in zip(frequencies, seeds, nsides, strict=True):
        hits = own_hits(nside, seed)
        rms = (0.01 if stokes == "QU" else 1) * BANDS[ghz] * nside / 16 / np.sqrt(hits.clip(1e-9))
        empty = np.zeros((len(stokes), hits.size))
        channels.append(channel(rms, 8000 / nsides[0], mask=hits > 0, frequency_ghz=ghz, map=empty))
    sed = {"kind": "modified_black_body", "beta": beta, "temperature_k": 20, "pivot_ghz": 353}
    spectrum = {"dl": 5000, "ee": 5, "bb": 2.5, "slope": -0.3, "pivot_ell": 16}
    dust = create("foreground", "gaussian", name="dust", sed=sed, spectrum=spectrum)
    lmax = 2 * nsides[0]
    geometry = Healpix(nside=nsides[0], lmax=lmax, stokes=stokes)
    foregrounds = [dust] * (len(set(frequencies)) > 1)
    return cf.Model(geometry, channels, cf.BandPowers(bands=(2, lmax + 1)), foregrounds)


def iterations(model, start=None):
    system = model.system()
    data = draw_data(system, np.random.default_rng(1))[1]
    prepared = cf.Solver(preconditioner="vecchia").prepare((start or model).system())
    return prepared(system).solve(data).info.iterations


def test_local_sums_keep_the_sky_and_whiten_the_noise(rng):
    fixed, depth = np.linalg.qr(rng.normal(size=(5, 5)))[0], rng.uniform(0.2, 5, (5, 7))
    depth[3, 2] = depth[[0, 4], 5] = 0
    sums = LocalSums.of(fixed, 2, depth)
    for weights, own, precision in zip(sums.weights.T, depth.T, sums.depth.T, strict=True):
        weights, seen = weights.T[:, own > 0], own > 0
        mixing = fixed.T[seen, :2]
        assert np.allclose(weights @ mixing, np.eye(5, 2), atol=1e-4)
        covariance = np.linalg.inv(mixing.T * own[seen] @ mixing)
        assert np.allclose(1 / precision[:2], covariance.diagonal())
        residual = np.diag(own[seen]) - own[seen, None] * mixing @ covariance @ mixing.T * own[seen]
        assert np.allclose(weights[2:].T * precision[2:] @ weights[2:], residual, atol=1e-4)


def test_sources_that_too_few_channels_see_have_a_huge_inflation():
    fixed = np.array([[1.0, 1], [1, -1]])
    even, one = inflation(fixed, 2, np.array([[1.0, 1], [1, 0]]))
    assert even == pytest.approx(1)
    assert one > 1e8


@pytest.mark.parametrize(("stokes", "nsides"), [("IQU", [2, 2, 2]), ("QU", [4, 2, 2])])
def test_vecchia_is_sound_for_maps_that_differ(stokes, nsides, rng):
    model = survey([90, 150, 280], [1, 2, 3], stokes, nsides)
    check_preconditioner(Vecchia(), model.simulate(rng).model, rng)


@pytest.mark.parametrize(
    ("frequencies", "stokes", "most"),
    [
        ([90, 90, 90], "QU", 1.3),
        ([90, 90, 90], "I", 1.3),
        ([90, 150, 220, 280], "QU", 2),
        ([90, 150, 280], "I", 2),
    ],
)
def test_own_masks_and_hits_cost_few_more_iterations(frequencies, stokes, most):
    count = len(frequencies)
    unlike, alike = (survey(frequencies, seeds, stokes) for seeds in (range(count), [0] * count))
    assert Auto().choose(unlike.system()) == Vecchia()
    assert iterations(unlike) <= most * iterations(alike)


def test_local_sums_follow_a_spectral_index():
    start, moved = (survey([90, 150, 280], range(3), beta=beta) for beta in (1.5, 1.7))
    assert iterations(moved, start) <= 1.3 * iterations(moved)


def cap_on(grid, ghz):
    """A deep, tapered cap about one place, on CAR pixels or on HEALPix in either frame."""
    centre, options = np.array([1.0, 0, 0]), {"frame": "equatorial"}
    if grid == "car":
        car = CAR(shape=(40, 40), step_arcmin=(180, -180), first_deg=(-58.5, 58.5), lmax=32)
        dec, ra = np.radians(np.meshgrid(*[np.linspace(-58.5, 58.5, 40)] * 2, indexing="ij"))
        radius, options["grid"] = np.arccos(np.cos(dec) * np.cos(ra)), car
    else:
        centre = hp.Rotator(coord="CG")(centre) if grid == "galactic" else centre
        radius, options["frame"] = np.arccos(centre @ hp.pix2vec(16, range(3072))), grid
    rms, empty = 0.01 * BANDS[ghz] / np.cos(1.5 * radius.clip(max=1)), np.zeros((2, *radius.shape))
    return channel(rms, 500, mask=radius < 1, frequency_ghz=ghz, map=empty, **options)


@pytest.mark.parametrize("grid", ["car", "galactic"])
def test_another_grid_or_frame_costs_few_more_iterations(grid, monkeypatch):
    """It is the comparison of the maps where they overlap that does it."""
    base = survey([150, 280], [0, 0])
    sky = base.geometry.replace(frame="equatorial")
    unlike, alike = (
        cf.Model(sky, [cap_on("equatorial", 150), cap_on(g, 280)], base.spectrum, base.foregrounds)
        for g in (grid, "equatorial")
    )
    count = iterations(unlike)
    assert count <= 1.5 * iterations(alike)
    monkeypatch.setattr(cover, "regridded", lambda *_: ())
    assert iterations(unlike) > 2 * count


class Treeless(Healpix):
    def quadtree(self, pixels):
        return None


def test_auto_says_why_it_is_left_with_a_slow_preconditioner(monkeypatch):
    served = survey([90, 150, 280], range(3))
    geometry = Treeless(nside=16, lmax=32, stokes="QU")
    model = cf.Model(geometry, served.channels, served.spectrum, served.foregrounds)
    Auto().prepare(model.system())  # so small a solve is soon over, and warnings are errors here
    monkeypatch.setattr(auto, "_LARGE", 1000)
    Auto().prepare(served.system())
    with pytest.warns(cf.CmbframeWarning, match="slow.*`quadtree`, which the geometry Treeless"):
        Auto().prepare(model.system())


def test_vecchia_names_the_memory_that_rules_it_out(monkeypatch):
    system = survey([90, 150, 280], range(3)).system()
    assert Vecchia().obstacle(system) is None
    monkeypatch.setattr(preconditioner, "_AFFORDABLE", 1e3)
    assert Auto().choose(system) != Vecchia()
    assert "GB; if you have them, choose it by name" in Vecchia().obstacle(system)
