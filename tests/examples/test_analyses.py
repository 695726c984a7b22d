"""The worked analyses of foregrounds and polarisation."""

import runpy
import tomllib
from pathlib import Path

import healpy as hp
import numpy as np
import pytest

import cmbframe as cf
from cmbframe_foregrounds import GaussianField
from cmbframe_healpix import Healpix
from support import z_limit

EXAMPLES = Path(__file__).parents[2] / "docs/examples"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the model does not fit")
def test_the_cmb_from_five_wmap_bands_is_nearer_to_smica_than_an_ilc_is(shared, tmp_path):
    main = runpy.run_path(str(EXAMPLES / "wmap_foregrounds.py"))["main"]
    differences = main(shared / "data", tmp_path / "maps.png", quick=True)
    assert differences["cmbframe"].std() < differences["internal linear combination"].std() < 8
    assert min(values.std() for name, values in differences.items() if "band" in name) > 8


@pytest.mark.slow
def test_tau_from_a_dense_inverse_noise_and_a_dust_template_matches_direct_integration(tmp_path):
    draws, mean, width = runpy.run_path(str(EXAMPLES / "tau.py"))["main"](tmp_path)
    effective = cf.open_result(tmp_path / "tau.nc")["diagnostics"]["ess_bulk"].item()
    assert effective > 500
    assert abs(draws.mean() - mean) < z_limit(2) * width / np.sqrt(effective)
    assert abs(draws.std() / width - 1) < z_limit(2) / np.sqrt(effective)


def test_the_tensor_survey_recovers_r(tmp_path):
    z = hp.pix2vec(8, np.arange(768))[2]
    hp.write_map(tmp_path / "hits.fits", np.clip(z - 0.5, 0, None), dtype=float)
    main = runpy.run_path(str(EXAMPLES / "tensor_survey.py"))["main"]
    found, _, pseudo = main(tmp_path / "hits.fits", 8, 2, 2, tmp_path / "survey.png", (0, 1))
    for r, (values, errors) in found.items():
        assert np.all(abs(values - r) < z_limit(4) * errors)
    # Neither sky passes for the other, as it would if r stayed at its start.
    assert np.all(1 - found[0][0] > z_limit(4) * found[0][1])
    assert found[1][0].min() > z_limit(4) * found[0][1].max()
    assert [errors.shape for errors in pseudo.values()] == [(2,), (2,)]


def test_the_tensor_surveys_purified_estimator_finds_no_b_in_pure_e(rng):
    example, lmax = runpy.run_path(str(EXAMPLES / "tensor_survey.py")), 64
    sky = Healpix(nside=32, lmax=lmax, stokes="QU")
    pure_e = np.outer([1, 0], rng.standard_normal(sky.modes.ell.size))
    p = [1, 1j] @ (sky.synthesis() @ pure_e.ravel()).reshape(2, -1)
    windows = example["windows"](np.clip(sky.offsets()["dipole x"] - 0.3, 0, None) ** 2, lmax)
    plain, pure = (
        hp.alm2cl(example["pseudo_modes"](p, windows, lmax, purify)[1])[5:50].sum()
        for purify in (False, True)
    )
    assert pure < 0.01 * plain


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the data disagree with the start spectrum of dust")
@pytest.mark.filterwarnings("ignore:the model does not fit")  # PySM's sky is not Gaussian
def test_r_is_recovered_through_pysms_foregrounds(shared, tmp_path):
    main = runpy.run_path(str(EXAMPLES / "tensor_foregrounds.py"))["main"]
    pysm = shared / "data/pysm_d1s1/map_d1s1_equ_{:03d}ghz_r7_uKcmb_qu.fits"
    main(tmp_path, shared / "data/masks/nhits_SAT_r7.FITS", str(pysm), 64)
    estimate = cf.open_result(tmp_path / "result.nc")["estimate"]
    assert abs(estimate["r"]) < z_limit() * estimate["r_error"] < 0.04
    assert abs(estimate["dust_beta"] - 1.54) < 0.05


def test_the_foreground_examples_maps_have_the_power_that_its_run_file_states(tmp_path, rng):
    hp.write_map(tmp_path / "hits.fits", np.ones(12), dtype=float)
    hp.write_map(tmp_path / "galaxy.fits", np.zeros((2, 768)), dtype=float)
    example = runpy.run_path(str(EXAMPLES / "tensor_foregrounds.py"))
    survey = example["Survey"](tmp_path / "hits.fits", str(tmp_path / "galaxy.fits"), 16)
    run, ell = tomllib.loads(survey.write(tmp_path, 0, rng).read_text()), np.arange(2, 33)
    for channel in run["channel"]:
        q, u = hp.read_map(tmp_path / channel["map"], None)
        beam = hp.gauss_beam(np.radians(channel["beam"]["fwhm_arcmin"] / 60), 32)[ell]
        noise = np.loadtxt(tmp_path / channel["noise"]["table"], max_rows=33)[ell, 1]
        sky = cf.lcdm()["EE"][ell].copy()
        for table in run["foreground"]:  # the Galaxy's maps end at l = 20
            field, law = (
                GaussianField(sed=table["sed"], spectrum=table["spectrum"]),
                table["spectrum"],
            )
            dl = law["ee"] * (ell / law["pivot_ell"]) ** law["slope"] * (ell > 20)
            brightness = field.emission(np.array([channel["frequency_ghz"]], float))
            sky += brightness**2 * 2 * np.pi * dl / (ell * (ell + 1))
        expected = sky * beam**2 + noise
        ratio = hp.anafast([0 * q, q, u], lmax=32)[1, ell] / expected
        assert abs(np.average(ratio, weights=2 * ell + 1) - 1) < z_limit(6) * (2 / 1085) ** 0.5
