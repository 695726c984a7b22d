import hashlib
import json
import mmap
import re
import resource
import subprocess
import sys

import healpy as hp
import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

import cmbframe as cf
from cmbframe._utils import paging
from cmbframe._utils.origins import stated_frame, without_origin
from cmbframe_beams import GaussianBeam
from support import patch, sphere

RUN = """
seed = 7

[geometry]
kind = "healpix"
lmax = 10

[spectrum]
bands = [2, 6, 11]

[[channel]]
map = "map.fits"
mask = "mask.fits"
beam = { kind = "gaussian", fwhm_arcmin = 900 }
noise = { kind = "white", rms = "rms.fits" }

[method]
kind = "ml"
"""


@pytest.fixture(scope="module")
def model():
    return sphere(nside=4, bands=(2, 6, 11))


@pytest.fixture
def write(model, tmp_path):
    """Write the model's files, and a run file with some changes."""
    channel = model.channels[0]
    maps = {
        "map": (1e-3 * np.nan_to_num(channel.map), "mK"),
        "mask": (channel.mask, ""),
        "rms": (channel.noise.rms, "uK"),
    }
    for name, (values, unit) in maps.items():
        hp.write_map(tmp_path / f"{name}.fits", values, coord="G", column_units=unit, dtype=float)

    def run_file(*changes, **options):
        text = RUN
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "run.toml").write_text(text, **options)
        return tmp_path / "run.toml"

    return run_file


def rewrite(path, values, **cards):
    hp.write_map(path, values, overwrite=True, dtype=float, **cards)


def test_it_gives_what_the_python_api_gives_and_records_its_inputs(write, model):
    path = write()
    result = cf.load_run(path).run()
    expected = cf.infer(model, seed=7)
    xr.testing.assert_allclose(result["estimate"].to_dataset(), expected["estimate"].to_dataset())
    assert result.attrs["run_file"] == RUN
    assert result.attrs["seed"] == 7
    digest = hashlib.sha256(path.with_name("map.fits").read_bytes()).hexdigest()
    assert json.loads(result.attrs["input_checksums"])["map.fits"] == digest
    for node in result.subtree:
        for name, variable in node.variables.items():
            assert variable.attrs["long_name"], f"{node.path}/{name}"


def test_every_problem_is_reported_at_once(write):
    path = write(
        "seed = 7", "sede = 7",
        "[2, 6, 11]", "[2, 6, 40]",
        "fwhm_arcmin", "fwhm_arcmn",
        '"mask.fits"', '"absent.fits"',
        '"ml"', '"ml"\nmc_error = -1\n[solver]\npreconditioner = "diagnal"',
    )  # fmt: skip
    with pytest.raises(cf.InputError) as caught:
        cf.load_run(path)
    message = str(caught.value)
    for expected in [
        f"{path} has 7 problems",
        "sede: unknown key; did you mean 'seed'?",
        "spectrum: bands: the last edge, 40, is above lmax + 1 = 11",
        "channel[0].beam.fwhm_arcmn: unknown key; did you mean 'fwhm_arcmin'?",
        "channel[0].beam.fwhm_arcmin: is required",
        "absent.fits: no such file",
        "method.mc_error: should be greater than 0, got -1",
        "solver.preconditioner: unknown preconditioner 'diagnal'; did you mean 'diagonal'?",
    ]:
        assert expected in message


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("[2, 6, 11]", "[2, 8, 6]", "edges must increase, but 6 follows 8"),
        ("[2, 6, 11]", "[2, 6, 6]", "edges must increase"),
        ("[2, 6, 11]", "[0, 2, 11]", "TT 0-1 would be empty"),
        ("lmax = 10", "lmax = 17", "beyond what the pixels can carry; lower it to 16"),
        ("lmax = 10", "lmax = 90000", "beyond what the pixels can carry"),
        ('"healpix"', '"flatsky"', r"map\.fits: .*not a two-dimensional image"),
        ("[[channel]]", "[channel]", "double brackets"),
        ("seed = 7", "seed = 7.5", "seed: .*should be a valid integer"),
        ("seed = 7", "seed = ", "not valid TOML.*line 2"),
        ('map = "map.fits"', "", r"channel\[0\]: has no data"),
        ('"map.fits"', '{ file = "map.fits", colum = 0 }', "did you mean 'column'"),
        ('"map.fits"', '{ file = "map.fits", unit = "MJy/sr" }', "frequency"),
        ('"map.fits"', '{ file = "map.fits", unit = "furlong" }', "furlong"),
        ('"map.fits"', '"mask.fits"', r"mask\.fits: states no unit.*unit ="),
    ],
)
def test_a_bad_setting_is_refused_with_its_cause(write, old, new, cause):
    with pytest.raises(cf.InputError, match=cause):
        cf.load_run(write(old, new))


@pytest.mark.parametrize(
    ("name", "values", "cards", "cause"),
    [
        (
            "rms",
            np.ones(192),
            {"coord": "E", "column_units": "uK"},
            r"rms\.fits is in the ecliptic frame",
        ),
        ("rms", -np.ones(192), {"column_units": "uK"}, r"rms must be positive(.|\n)*rms\.fits"),
        ("rms", np.ones(48), {"column_units": "uK"}, r"rms has shape \(48,\)"),
        ("mask", np.zeros(192), {}, r"every sample is masked(.|\n)*mask\.fits"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(write, name, values, cards, cause):
    path = write()
    rewrite(path.with_name(f"{name}.fits"), values, **cards)
    with pytest.raises(cf.InputError, match=cause):
        cf.load_run(path)


def test_an_apodised_mask_of_another_nside_is_cut_at_one_half(write):
    path, coarse = write(), np.linspace(0, 1, 48)
    rewrite(path.with_name("mask.fits"), coarse)
    rewrite(
        path.with_name("map.fits"),
        np.linspace(-60, 60, 192) * (-1) ** np.arange(192),
        column_units="uK",
    )
    with pytest.warns(cf.CmbframeWarning, match="loses 49% of the pixels"):
        found = cf.load_run(path).model.observations[0].pixels[0]
    np.testing.assert_array_equal(found, hp.ud_grade(coarse, 4) > 0.5)


@pytest.mark.parametrize(
    ("old", "new", "warning"),
    [
        ('mask = "mask.fits"', "", "exactly zero, and no mask is given"),
        ('"map.fits"', '{ file = "map.fits", unit = "uK" }', r"power is .*e-0[67] times"),
        ('"map.fits"', '{ file = "map.fits", unit = "K" }', r"power is .*e\+0[56] times"),
        ('"rms.fits"', '{ file = "rms.fits", unit = "mK" }', "check the units"),
    ],
)
def test_a_likely_slip_gives_a_warning(write, old, new, warning):
    with pytest.warns(cf.CmbframeWarning, match=warning):
        cf.load_run(write(old, new))


@pytest.mark.filterwarnings("always::cmbframe.CmbframeWarning")
def test_check_warns_of_signal_left_at_lmax(write, cli):
    status, _, errors = cli("check", write('"rms.fits"', "0.012"))
    assert status == 0 and "check the noise's unit" in " ".join(errors.split())


def test_a_run_gives_a_slip_once_and_stores_it(write):
    path = write('"map.fits"', '{ file = "map.fits", unit = "uK" }', '"ml"', '"wiener"')
    with pytest.warns(cf.CmbframeWarning) as caught:
        result = cf.load_run(path).run()
    assert sum("power is" in str(warning.message) for warning in caught) == 1
    assert result.attrs["warnings"].count("power is") == 1


@pytest.mark.parametrize(
    "options", [{"encoding": "utf-8-sig"}, {"encoding": "utf-16"}, {"newline": "\r\n"}]
)
def test_it_may_be_saved_as_windows_does(write, model, options):
    np.testing.assert_allclose(cf.load_run(write(**options)).model.data, model.data)


def test_paths_may_have_spaces_and_start_at_home(write, model, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "my maps").mkdir()
    path = write('"map.fits"', '"~/my maps/the map.fits"')
    (tmp_path / "map.fits").rename(tmp_path / "my maps/the map.fits")
    np.testing.assert_allclose(cf.load_run(path).model.data, model.data)


def test_a_map_in_intensity_is_converted_at_its_channels_frequency(write, model):
    path = write('map = "map.fits"', 'map = "map.fits"\nfrequency_ghz = 100')
    in_mjy = np.nan_to_num(model.channels[0].map) * 238.79e-6  # dB/dT at 100 GHz, in MJy/sr/uK
    rewrite(path.with_name("map.fits"), in_mjy, column_units="MJy/sr")
    np.testing.assert_allclose(cf.load_run(path).model.data, model.data, rtol=1e-4)


def test_it_can_name_a_plugin_of_a_scripts_registry(write):
    class Mine(GaussianBeam): ...

    registry = cf.Registry()
    registry.add("mine", Mine)
    assert (
        type(cf.load_run(write('"gaussian"', '"mine"'), registry=registry).model.channels[0].beam)
        is Mine
    )


def test_flat_maps_must_agree_on_their_pixels(write, tmp_path):
    model = patch()
    path = write(
        '"healpix"\nlmax = 10',
        '"flatsky"\nlmax = 2600\npadding = 0',
        "[2, 6, 11]",
        "[2, 2000]",
        "900",
        "6",
        '"rms.fits"',
        "12",
    )
    header = fits.Header(model.geometry.header() | {"BUNIT": "uK"})
    fits.writeto(tmp_path / "map.fits", model.channels[0].map, header, overwrite=True)
    fits.writeto(tmp_path / "mask.fits", model.channels[0].mask, overwrite=True)
    assert cf.load_run(path).model.geometry.pixel_arcmin == pytest.approx((4, 4))
    header["CDELT1"] *= -1
    fits.writeto(tmp_path / "mask.fits", model.channels[0].mask, header, overwrite=True)
    with pytest.raises(cf.InputError, match=r"mask\.fits has east = right"):
        cf.load_run(path)


VALUES = st.sampled_from(
    [
        "-1",
        "0",
        "1e400",
        "nan",
        "true",
        '""',
        '"map.fits"',
        "[]",
        "[[1], 2]",
        '["a", 1]',
        "{}",
        "{ kind = 3 }",
        "{ file = 1 }",
        "1979-05-27",
        '"\\u0000"',
    ]
)


@pytest.mark.filterwarnings("ignore::cmbframe.CmbframeWarning")
@given(data=st.data())
def test_any_value_for_any_key_gives_a_run_or_an_input_error(write, data):
    lines = (
        (RUN + "[solver]\ntolerance = 1\n")
        .replace("lmax = 10", 'lmax = 10\nstokes = "I"')
        .splitlines()
    )
    for _ in range(3):
        changed, index = (
            [*lines],
            data.draw(st.sampled_from([i for i, line in enumerate(lines) if "=" in line])),
        )
        parts = changed[index].split("= ")
        depth = data.draw(st.sampled_from([1, len(parts) - 1]))
        changed[index] = "= ".join([*parts[:depth], data.draw(VALUES)]) + " }" * (depth > 1)
        path = write(RUN, "\n".join(changed))
        try:
            assert cf.load_run(path).model.data.size
        except cf.InputError as error:
            assert str(path) in str(error)


@given(content=st.binary(max_size=200))
def test_any_bytes_give_an_input_error(tmp_path, content):
    (tmp_path / "bytes.toml").write_bytes(content)
    with pytest.raises(cf.InputError, match=r"bytes\.toml"):
        cf.load_run(tmp_path / "bytes.toml")


def test_a_run_too_large_for_memory_is_refused_before_allocating(write):
    path = write(
        "lmax = 10", "lmax = 16000\nnside = 8192", 'map = "map.fits"', "", '"rms.fits"', "5"
    )

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30,) * 2)

    command = [sys.executable, "-m", "cmbframe", "simulate", path, "--out", path.parent / "out"]
    done = subprocess.run(command, preexec_fn=cap, capture_output=True, text=True, check=False)
    assert done.returncode == 2
    assert "needs about" in done.stderr and "GB of memory" in done.stderr


def test_more_draws_than_memory_holds_are_refused_before_solving(write):
    with pytest.raises(cf.InputError, match=r"needs about .* TB of memory"):
        cf.load_run(write('"ml"', '"wiener"\ndraws = 1_000_000_000')).run()


def test_a_public_map_whose_header_has_the_wrong_unit_gives_a_warning(write, shared):
    path = write(
        '"map.fits"', f"'{shared}/data/formats/wmap_ilc_3yr_v2_r6_sim.fits'",
        '"rms.fits"', "5", "lmax = 10", "lmax = 128", "900", "60",
    )  # fmt: skip
    with pytest.warns(cf.CmbframeWarning) as caught:
        cf.load_run(path)
    assert any(re.search(r"power is .*e-0[67] times", str(w.message)) for w in caught)


@pytest.mark.parametrize("has_room", [True, False])
def test_maps_that_are_paged_out_give_the_same_result(write, monkeypatch, tmp_path, has_room):
    expected = cf.load_run(write()).run()
    monkeypatch.setattr(paging, "_LARGE", 1)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / ("" if has_room else "missing")))
    job = cf.load_run(write())
    values = job.model.channels[0].map
    before, found = values.copy(), job.run()
    assert isinstance(without_origin(values).base, mmap.mmap) == has_room
    assert stated_frame(values) == "galactic" and not values.flags.writeable
    assert np.array_equal(values, before)
    assert found["estimate"].identical(expected["estimate"])
    assert found.attrs["settings"] == expected.attrs["settings"]
