"""Distortions in whole analyses, of skies that healpy and pixell made."""

import runpy
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pixell import curvedsky, enmap, lensing

import cmbframe as cf
from cmbframe import sphere
from cmbframe.testing import DenseReference, check_draw_covariance
from cmbframe.testing.strategies import models
from cmbframe_distortions import DipoleModulation, Lensing, Rotation
from cmbframe_flatsky import FlatSky
from cmbframe_healpix import Healpix
from support import z_limit

SHARP = {"kind": "gaussian", "fwhm_arcmin": 0, "pixel_window": False}


def spectra(lmax, **levels):
    ell = np.arange(lmax + 1)
    return {name: level * (ell >= 2) / np.maximum(ell, 1) ** 2 for name, level in levels.items()}


def draw_alm(cl, rng):
    lmax = cl.size - 1
    white = sphere.to_alm(rng.standard_normal((1, (lmax + 1) ** 2)), lmax)[0]
    return hp.almxfl(white, np.sqrt(cl))


def channel_of(maps, rms, rng, cut=0.15):
    height = hp.pix2vec(hp.get_nside(maps), np.arange(np.shape(maps)[-1]))[2]
    data = maps + rms * rng.standard_normal(np.shape(maps))
    noise = {"kind": "white", "rms": rms}
    return cf.MapChannel(map=data, mask=abs(height) > cut, beam=SHARP, noise=noise)


def assert_recovers(model, truth):
    dense, names = DenseReference(model), model.free.names
    best = dense.maximum()
    error = np.sqrt(np.diag(np.linalg.inv(dense.fisher(best))))[-len(names) :]
    estimate = cf.infer(model, seed=1, solver=cf.Solver(dense=True))["estimate"]
    found, found_error = (np.array([estimate[n + end] for n in names]) for end in ("", "_error"))
    assert np.max(abs(found - best[-len(names) :]) / error) < 0.15
    np.testing.assert_allclose(found_error, error, rtol=0.1)
    assert np.max(abs(found - truth) / error) < z_limit(len(names))
    assert np.max(abs(np.array(truth)) / error) > 1.2 * z_limit(len(names))


def test_a_birefringence_angle_is_recovered(rng):
    start = spectra(10, EE=1, BB=0.02)
    alm = [draw_alm(cl, rng) for cl in (0 * start["EE"], *start.values())]
    _, q, u = hp.alm2map(alm, 4)
    turned = (q + 1j * u) * np.exp(2j * np.radians(6))
    channel = channel_of([turned.real, turned.imag], 0.03, rng)
    sky, spectrum = (
        Healpix(nside=4, lmax=10, stokes="QU"),
        cf.BandPowers(start=start, bands=[2, 11]),
    )
    assert_recovers(cf.Model(sky, channel, spectrum, (), [Rotation(fit=["angle_deg"])]), [6])


def test_a_dipole_modulation_is_recovered(rng):
    cl, vector = spectra(13, TT=6000)["TT"], np.array([0.55, -0.3, 0.1])
    fine = hp.alm2map(draw_alm(cl, rng), 32) * (1 + vector @ hp.pix2vec(32, np.arange(12288)))
    channel = channel_of(hp.alm2map(hp.map2alm(fine, lmax=13), 6), 5, rng)
    parts = cf.BandPowers(start=cl, bands=[2, 14]), (), [DipoleModulation(fit=["x", "y", "z"])]
    assert_recovers(cf.Model(Healpix(nside=6, lmax=13), channel, *parts), vector)


@pytest.mark.filterwarnings("ignore:In the future")
def test_given_the_potential_a_lensed_sky_has_no_primordial_b(rng):
    lmax, start = 20, spectra(20, EE=1, BB=1e-3)
    phi = draw_alm(spectra(lmax, PP=2e-3)["PP"] / np.maximum(np.arange(lmax + 1), 1) ** 2, rng)
    unlensed = np.array([0 * phi, draw_alm(start["EE"], rng), 0 * phi])
    shape, wcs = enmap.fullsky_geometry(shape=(100, 200), variant="fejer1")
    (lensed,) = lensing.lens_map_curved((3, *shape), wcs, phi, unlensed, epsilon=1e-10)
    alm = hp.resize_alm(curvedsky.map2alm(lensed, lmax=99), 99, 99, lmax, lmax)
    channel = channel_of(hp.alm2map(alm, 8)[1:], 0.005, rng)
    sky, spectrum = (
        Healpix(nside=8, lmax=lmax, stokes="QU"),
        cf.BandPowers(start=start, bands=[2, 21]),
    )

    def b_modes(*distortions):
        estimate = cf.infer(cf.Model(sky, channel, spectrum, (), distortions), seed=1)["estimate"]
        return (estimate[k].sel(spectrum="BB").item() for k in ("amplitude", "amplitude_error"))

    (without, its_error), (given, error) = b_modes(), b_modes(Lensing(potential=phi))
    assert without > 2 * z_limit() * its_error
    assert given < z_limit() * error < 0.05 * without


@pytest.mark.parametrize("form", ["alm", "map"])
def test_a_run_file_reads_a_potential(form, rng, tmp_path):
    phi = draw_alm(spectra(8, PP=1e-5)["PP"], rng)
    if form == "alm":
        hp.write_alm(str(tmp_path / "phi.fits"), phi)
    else:
        hp.write_map(tmp_path / "phi.fits", hp.reorder(hp.alm2map(phi, 8), r2n=True), nest=True)
    hp.write_map(tmp_path / "map.fits", rng.normal(0, 60, 192), column_units="uK")
    (tmp_path / "run.toml").write_text("""seed = 1
geometry = { kind = "healpix", lmax = 8 }
distortion = [{ kind = "lensing", potential = "phi.fits" }]
[[channel]]
map = "map.fits"
beam = { kind = "gaussian", fwhm_arcmin = 900 }
noise = { kind = "white", rms = 50 }
""")
    model = cf.load_run(tmp_path / "run.toml").model
    sky = rng.standard_normal(model.modes.size)
    expected = Lensing(potential=phi).operator(model.geometry) @ sky
    assert model.geometry.nside == 4
    np.testing.assert_allclose(model.system().distortion @ sky, expected, atol=1e-5)


TINY = [
    Healpix(nside=1, lmax=3, stokes="IQU"),
    Healpix(nside=2, lmax=5),
    FlatSky(shape=(3, 4), pixel_arcmin=(4, 7), lmax=2900, padding=0, stokes="QU"),
    FlatSky(shape=(5, 4), pixel_arcmin=4, lmax=2400, padding=0.3),
]


@st.composite
def distorted_models(draw):
    model = draw(models(st.sampled_from(TINY)))
    sky, rng = model.geometry, np.random.default_rng(draw(st.integers(0, 99)))
    field = rng.standard_normal(sky.map_shape)
    choices = [
        Lensing(potential=0.03 * field * np.mean(sky.pixel_area), accuracy=1e-3),
        DipoleModulation(x=0.2, z=-0.4),
    ]
    if sky.stokes != "I":
        choices += [Rotation(angle_deg=20), Rotation(angle_deg=5 * field, accuracy=1e-3)]
    chosen = draw(st.lists(st.sampled_from(range(len(choices))), min_size=1, max_size=2))
    distortions = [choices[k].replace(name=f"d{n}") for n, k in enumerate(chosen)]
    return cf.Model(sky, model.channels, model.spectrum, (), distortions)


@settings(max_examples=settings().max_examples // 3)
@given(distorted_models())
def test_draws_of_distorted_skies_have_exactly_the_posterior_covariance(model):
    check_draw_covariance(model, cf.Solver(preconditioner="dense"))


def test_the_default_solver_meets_its_bound_on_a_lensed_patch_that_goes_on_above_lmax(rng):
    sky = FlatSky(shape=8, pixel_arcmin=5, lmax=1200, beyond_lmax="start", padding=0, stokes="QU")
    channel = cf.MapChannel(beam=SHARP | {"fwhm_arcmin": 10}, noise={"kind": "white", "rms": 0.3})
    lens = Lensing(potential=3e-7 * np.cos(np.pi / 4 * np.indices((8, 8)).sum(axis=0)))
    model = cf.Model(sky, channel, distortions=[lens]).simulate(rng).model
    found, dense = cf.Solver().prepare(model.system())(model.system()), DenseReference(model)
    error = found.solve(model.data).white - dense.white_mean()
    assert model.modes.lmax >= 1200 + lens.spread(sky) > 1900
    assert error @ dense.precision() @ error < 0.1**2


def test_the_manuals_new_systematic_is_recovered():
    example = Path(__file__).parents[2] / "docs/examples/interfaces/distortion.py"
    estimate = runpy.run_path(str(example))["estimate"]
    found, error = (estimate[f"leakage_level{end}"] for end in ("", "_error"))
    assert abs(found - 0.02) < z_limit() * error < 0.005
