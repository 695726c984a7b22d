"""`check` forecasts a run of large maps from a sample of their pixels."""

import healpy as hp
import numpy as np
import pytest

import cmbframe as cf
from cmbframe.io.runfile import sampled as sampling
from cmbframe.io.runfile.loader import load_to_check
from cmbframe.methods import effort
from cmbframe.model.input_checks import signal_to_noise
from cmbframe.solve import duration

NSIDE = 64
RUN = """
geometry = { kind = "healpix", lmax = 128, beyond_lmax = "start" }

[[channel]]
map = "map.fits"
mask = "mask.fits"
beam = { kind = "gaussian", fwhm_arcmin = 150, pixel_window = false }
noise = { kind = "white", rms = "rms.fits" }
"""


def write(path, values):
    hp.write_map(path, values, dtype=float, column_units="uK", overwrite=True)


@pytest.fixture
def run_file(tmp_path, monkeypatch, rng):
    monkeypatch.setattr(sampling, "_LEAST_VALUES", 3000)
    monkeypatch.setattr(sampling, "_SLICE", 20_000)
    x, _, z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
    write(tmp_path / "map.fits", 2e4 + 50 * rng.standard_normal(x.size))
    write(tmp_path / "rms.fits", 20 + 10 * x)
    hp.write_map(tmp_path / "mask.fits", abs(z) > 0.3, dtype=float)
    (tmp_path / "run.toml").write_text(RUN)
    return tmp_path / "run.toml"


def test_a_sample_forecasts_what_the_whole_model_does(run_file, monkeypatch):
    sample, whole = load_to_check(run_file), cf.load_run(run_file)
    assert sample.model.data.size < whole.model.data.size / 10
    assert sample.model.modes.size < whole.model.modes.size / 10
    assert sample.model.modes.lmax == pytest.approx(whole.model.modes.lmax, rel=0.07)
    np.testing.assert_allclose(sample.model.spectrum.bands, whole.model.spectrum.bands, atol=3)
    ratios = (signal_to_noise(run.model)[1][:, :128] for run in (sample, whole))
    np.testing.assert_allclose(*ratios, rtol=0.03)
    assert sample.peak_bytes() - 2.5e8 == pytest.approx(whole.peak_bytes() - 2.5e8, rel=0.2)
    monkeypatch.setattr(duration, "_seconds", lambda *_: 1.0)
    times = [effort.run_seconds(run.model, run.method, run.solver) for run in (sample, whole)]
    assert times[0] == pytest.approx(times[1], rel=0.25)


def test_the_command_says_that_it_took_a_sample(cli, run_file):
    status, out, _ = cli("check", run_file)
    assert status == 0
    assert "one in 13" in out
    assert "Healpix(lmax=128" in out


def test_one_bad_pixel_outside_the_sample_is_found(run_file):
    rms = np.full(12 * NSIDE**2, 20.0)
    rms[13 * 3700 + 5] = -1
    write(run_file.with_name("rms.fits"), rms)
    with pytest.raises(cf.InputError, match="is not in 1 of 3"):
        load_to_check(run_file)


def test_a_unit_slip_is_found_in_the_sample(run_file, rng):
    write(run_file.with_name("map.fits"), 5e4 * rng.standard_normal(12 * NSIDE**2))
    with pytest.warns(cf.CmbframeWarning, match="check the units"):
        assert load_to_check(run_file).model.data.size < 4000


def test_what_a_sample_cannot_do_is_left_to_the_whole_model(run_file):
    hp.write_map(run_file.with_name("mask.fits"), np.arange(48) > 8, dtype=float, overwrite=True)
    assert load_to_check(run_file).model.data.size == 39 * (NSIDE // 2) ** 2
