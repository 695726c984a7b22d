import sys
import unicodedata
from pathlib import Path

import healpy
import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from astropy.wcs import WCS

import cmbframe as cf
from cmbframe.methods.mcmc.summary import summarise
from cmbframe.results.export.writers import plain_names
from stored import model_of, result_of
from support import polarised


def dl_covariance(estimate):
    """From the amplitudes' covariance, and the D_l that an amplitude of 1 stands for."""
    unit = (estimate["dl"] / estimate["amplitude"]).values.ravel()
    return estimate["covariance"].values.reshape(unit.size, -1) * np.outer(unit, unit)


def test_healpy_reads_the_maps(tmp_path):
    result = result_of("polarised")
    cf.export(result, "fits", tmp_path / "run")
    maps, cards = healpy.read_map(tmp_path / "run_mean_cmb.fits", field=None, h=True)
    np.testing.assert_array_equal(maps, result["maps"]["mean"].values[0])
    assert dict(cards).items() >= {("POLCCONV", "COSMO"), ("TUNIT2", "uK_CMB")}
    b_map = result["maps"]["mean_eb"].sel(component="cmb", field="B")
    np.testing.assert_array_equal(healpy.read_map(tmp_path / "run_mean_eb_cmb_B.fits"), b_map)


@pytest.mark.filterwarnings("error:.*POLCCONV")
def test_pixell_reads_a_cut_out_with_its_place_and_the_sign_of_u(tmp_path):
    enmap, result = pytest.importorskip("pixell.enmap"), result_of("cut-out")
    cf.export(result, "fits", tmp_path / "run")
    read = enmap.read_map(str(tmp_path / "run_draws_draw_1_cmb.fits"))
    np.testing.assert_array_equal(read, result["maps"]["draws"].values[1, 0])
    np.testing.assert_allclose(np.degrees(read.pix2sky([2, 3])), [-25, 70])


def test_maps_lie_where_the_runs_input_did(cli, tmp_path):
    cards = {"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN", "CRVAL1": 30, "CRVAL2": 50, "BUNIT": "uK"}
    cards |= {"CDELT1": -4 / 60, "CDELT2": 4 / 60, "CRPIX1": 3, "CRPIX2": 7}
    fits.writeto(tmp_path / "in.fits", model_of("flat").channels[0].map, fits.Header(cards))
    (tmp_path / "run.toml").write_text("""
        seed = 1
        geometry = { kind = "flatsky", lmax = 2600 }
        method = { kind = "wiener" }
        [[channel]]
        map = "in.fits"
        beam = { kind = "gaussian", fwhm_arcmin = 6 }
        noise = { kind = "white", rms = 12 }
    """)
    assert cli("run", tmp_path / "run.toml", "--out", tmp_path / "run.nc")[0] == 0
    assert cli("export", tmp_path / "run.nc", "--format", "fits", "--out", tmp_path / "new")[0] == 0
    paths = tmp_path / "in.fits", tmp_path / "new/run_mean_cmb.fits"
    given, written = (WCS(fits.getheader(path)).pixel_to_world(19, 0) for path in paths)
    assert written.separation(given).arcsec < 1e-6


def test_a_components_name_cannot_leave_the_folder(tmp_path):
    written = cf.export(result_of("foreground"), "fits", tmp_path / "run")
    assert [path.name for path in written] == [
        "run_mean_cmb.fits",
        "run_mean_script_alert_x_script.fits",
    ]
    assert sorted(tmp_path.iterdir()) == written


def test_text_keeps_every_digit_of_band_powers_covariance_and_windows(tmp_path):
    result = result_of("polarised")
    cf.export(result, "text", tmp_path / "run")
    table = np.genfromtxt(tmp_path / "run_TE.txt", names=True, skip_header=1)
    for name in ("ell", "ell_min", "ell_max", "dl", "dl_error", "amplitude"):
        np.testing.assert_array_equal(table[name], result["estimate"].sel(spectrum="TE")[name])
    covariance = np.loadtxt(tmp_path / "run_covariance.txt")
    np.testing.assert_allclose(covariance, dl_covariance(result["estimate"]), rtol=1e-10)
    windows = np.loadtxt(tmp_path / "run_EE_windows.txt")[:, 1:].T
    np.testing.assert_array_equal(windows, result["windows"]["weight"].sel(spectrum="EE"))


@pytest.mark.parametrize("kind", ["parametric", "parametric chains"])
def test_text_lists_a_models_parameters(kind, tmp_path):
    cf.export(result_of(kind), "text", tmp_path / "run")
    names, *numbers = np.genfromtxt(tmp_path / "run_parameters.txt", str).T
    estimate = result_of(kind)["estimate"]
    expected = [[estimate[name + ending].item() for name in names] for ending in ("", "_error")]
    assert list(names) == ["amplitude", "tilt"]
    np.testing.assert_allclose(np.array(numbers, float), expected)


def test_text_holds_the_full_response(tmp_path):
    result = result_of("polarised")
    cf.export(result, "text", tmp_path / "run")
    table = np.loadtxt(tmp_path / "run_BB_response.txt")[:, 1:].reshape(-1, 6, 2)
    np.testing.assert_array_equal(table.T, result["windows"]["response"].sel(spectrum="BB"))


@pytest.mark.parametrize(
    ("kind", "ending"),
    [("bands and dust", "joint_covariance"), ("tilt and dust chains", "covariance")],
)
def test_text_carries_the_foregrounds_parameters(kind, ending, tmp_path):
    cf.export(result_of(kind), "text", tmp_path / "run")
    estimate = result_of(kind)["estimate"]
    names, values, _ = np.genfromtxt(tmp_path / "run_parameters.txt", str, encoding="utf-8").T
    assert names[-2:].tolist() == ["\u03b2_amplitude", "\u03b2_beta"]
    assert list(map(float, values)) == [estimate[name].item() for name in names]
    covariance = np.loadtxt(tmp_path / f"run_{ending}.txt", encoding="utf-8")
    np.testing.assert_array_equal(covariance, estimate["joint_covariance"])


@pytest.mark.parametrize("format", ["sacc", "sacc_cl"])
def test_saccs_windows_turn_the_start_spectrum_into_its_band_powers(format, tmp_path):
    sacc, result = pytest.importorskip("sacc"), result_of("polarised")
    (path,) = cf.export(result, format, tmp_path / "run")
    data, estimate = sacc.Sacc.load_fits(str(path)), result["estimate"]

    def per_dl(ell):
        return np.ones(ell.size) if format == "sacc" else 2 * np.pi / np.maximum(ell * (ell + 1), 1)

    unit = np.tile(per_dl(estimate["ell"].values), 5)
    np.testing.assert_allclose(data.mean / unit, estimate["dl"].values.ravel())
    np.testing.assert_allclose(
        data.covariance.dense / np.outer(unit, unit), dl_covariance(estimate)
    )
    for name, kind, spins in [("TT", "00", "00"), ("TE", "0e", "02"), ("BB", "bb", "22")]:
        rows = data.indices(f"cl_{kind}", tuple(f"cmb_s{spin}" for spin in spins))
        window = data.get_bandpower_windows(rows)
        ell, start = window.values, model_of("polarised").spectrum.start[name]
        theory = (start[ell] * ell * (ell + 1) / (2 * np.pi) * per_dl(ell)) @ window.weight
        np.testing.assert_allclose(theory / unit[rows], estimate["dl_start"].sel(spectrum=name))


def test_sacc_cl_has_a_bandpass_that_can_be_integrated_by_its_steps(tmp_path):
    sacc = pytest.importorskip("sacc")
    data = sacc.Sacc.load_fits(str(*cf.export(result_of("polarised"), "sacc_cl", tmp_path / "run")))
    for tracer in data.tracers.values():
        weights = tracer.bandpass * np.gradient(tracer.nu)
        assert np.average(tracer.nu**-3, weights=weights) == pytest.approx(150.0**-3)


def test_sacc_has_the_bandpasses_and_multipoles_that_mflike_reads(tmp_path):
    sacc = pytest.importorskip("sacc")
    data = sacc.Sacc.load_fits(str(*cf.export(result_of("flat"), "sacc", tmp_path / "run")))
    for spin in "02":
        tracer = data.tracers[f"cmb_s{spin}"]
        assert tracer.nu.shape == tracer.bandpass.shape == (1,)
    assert data.get_bandpower_windows(data.indices("cl_00")).values[0] == 2


def test_mflike_finds_the_chi_square_of_the_band_powers(tmp_path, monkeypatch):
    mflike, result = pytest.importorskip("mflike"), result_of("polarised")
    cf.export(result, "sacc", tmp_path / "run")
    names, start = ["TT", "TE", "EE"], model_of("polarised").spectrum.start
    monkeypatch.setattr(mflike.TTTEEE, "install_options", {})  # its own data are not needed
    likelihood = mflike.TTTEEE(
        {
            "path": str(tmp_path),
            "data_folder": ".",
            "input_file": "run_sacc.fits",
            "data": {"experiments": ["cmb"], "spectra": [{"experiments": ["cmb", "cmb"]}]},
            "defaults": {
                "polarizations": names,
                "scales": {name: [0, 11] for name in names},
                "symmetrize": False,
            },
        }
    )
    ell = np.arange(11)
    dl = {name.lower(): 1.3 * start[name] * ell * (ell + 1) / (2 * np.pi) for name in names}
    found = likelihood.loglike(dl, np.zeros((3, 1, 1, 9)), calG_all=1, cal_cmb=1, calE_cmb=1)
    estimate = result["estimate"].sel(spectrum=names, spectrum_2=names)
    misfit = estimate["amplitude"].values.ravel() - 1.3
    chi2 = misfit @ np.linalg.solve(estimate["covariance"].values.reshape(6, 6), misfit)
    assert found - likelihood.logp_const == pytest.approx(-chi2 / 2)


def ranges_of(result, folder):
    getdist = pytest.importorskip("getdist")
    cf.export(result, "getdist", folder / "run")
    samples = getdist.loadMCSamples(str(folder / "run_chain"), no_cache=True)
    names = samples.paramNames.list()
    return {name: (samples.ranges.getLower(name), samples.ranges.getUpper(name)) for name in names}


def test_getdist_gets_the_bounds_of_a_formula_and_of_the_foregrounds(tmp_path):
    assert ranges_of(result_of("tilt and dust chains"), tmp_path) == {
        "amplitude": (0, None),
        "tilt": (-5, 5),
        "\u03b2_amplitude": (1e-6, None),
        "\u03b2_beta": (-4, -2.5),
    }


@pytest.mark.filterwarnings("ignore:the chains are too short")
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, {"TT_2_10": (0, None), "TE_2_10": (None, None), "dl_EE_2_10": (0, None)}),
        ({"spectra": ["TE"]}, {"TE_2_10": (-2, 2)}),  # the start has TE^2 = TT EE / 4
        ({"spectra": ["EE"]}, {"EE_2_10": (0.25, None)}),
        (
            {"prior": {"TT": {"upper": 9}, "EE": {"lower": 0.1, "upper": 4}}},
            {"TT_2_10": (0, 9), "EE_2_10": (0.1, 4), "TE_2_10": (-12, 12)},
        ),
    ],
)
def test_getdist_gets_the_bounds_that_priors_and_te_put_on_bands(options, expected, tmp_path):
    family = polarised("IQU", bands=(2, 11), **options).parameters
    draws = np.random.default_rng(0).uniform(0.9, 1.1, (1, 50, family.start.size))
    found = ranges_of(xr.DataTree.from_dict(summarise(family, draws)), tmp_path)
    for name, bounds in expected.items():
        np.testing.assert_allclose(np.array(found[name], float), np.array(bounds, float), 1e-6)


def test_names_in_any_script_stay_legible_and_distinct():
    names = ["\u043f\u044b\u043b\u044c", "\u5c18\u57c3", "\u0927\u0942\u0932", "\u0927\u0941\u0932"]
    assert plain_names(names) == names
    assert plain_names(["a b", "a_b", "a_b_2", "n", "N", "/"]) == [
        *("a_b_3", "a_b", "a_b_2", "n", "N", "unnamed")
    ]
    same_file = ["\u00c9", "\u00e9", "e\u0301", "\u5c18" * 200 + "a", "\u5c18" * 200 + "b"]
    words = plain_names(same_file, ignore_case=True)
    assert len({unicodedata.normalize("NFD", word).casefold() for word in words}) == 5
    assert max(len(word.encode()) for word in words) < 110


@pytest.mark.parametrize(("format", "message"), [("sacc", "windows"), ("getdist", "bounds")])
def test_a_result_of_the_first_release_exports_and_says_what_it_lacks(format, message, tmp_path):
    pytest.importorskip(format)
    result = cf.open_result(Path(__file__).parent / "samples/format_1_mcmc.nc")
    with pytest.warns(cf.CmbframeWarning, match=f"earlier release.*{message}|{message}.*earlier"):
        assert all(path.stat().st_size for path in cf.export(result, format, tmp_path / "old"))


def test_getdist_reads_the_chains_and_none_from_an_earlier_export(tmp_path):
    getdist, result = pytest.importorskip("getdist"), result_of("chains")
    (tmp_path / "run_chain_3.txt").write_text("1 0 9 9 9 9 9 9\n")
    with pytest.raises(cf.InputError, match=r"run_chain_3\.txt: exists already"):
        cf.export(result, "getdist", tmp_path / "run")
    cf.export(result, "getdist", tmp_path / "run", overwrite=True)
    samples = getdist.loadMCSamples(str(tmp_path / "run_chain"), no_cache=True)
    assert len(samples.getSeparateChains()) == 2
    for name, variable in [("TT_5_7", "amplitude"), ("dl_TT_5_7", "dl")]:
        np.testing.assert_array_equal(
            samples[name], result["posterior"][variable][..., 0, 1].values.ravel()
        )
        assert samples.ranges.getLower(name) == 0
    assert samples.paramNames.numNonDerived() == 3


@pytest.mark.parametrize(
    ("format", "message"),
    [
        ("text", "no band powers"),
        ("sacc", "no band powers"),
        ("getdist", "the method mcmc"),
        ("fit", "did you mean 'fits'"),
    ],
)
def test_what_a_result_lacks_is_refused_and_nothing_is_written(format, message, cli, tmp_path):
    cf.save_result(result_of("cut-out"), tmp_path / "run.nc")
    status, _, errors = cli("export", tmp_path / "run.nc", "--format", format)
    assert status == 2 and message in errors and "run.nc" in errors
    assert len(list(tmp_path.iterdir())) == 1


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "sacc", None)
    with pytest.raises(cf.InputError, match=r'pip install "\.\[sacc\]"'):
        cf.export(result_of("flat"), "sacc", tmp_path / "run")
