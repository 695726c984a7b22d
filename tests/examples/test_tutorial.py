"""The plugin tutorial, followed step by step, and the worked example of each interface."""

import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import healpy as hp
import numpy as np
import pytest

import cmbframe as cf
from cmbframe.testing import DenseReference
from controls import assert_the_data_decide
from support import assert_errors_follow, z_limit

DOCS = Path(__file__).parents[2] / "docs"
PACKAGE = DOCS / "examples/cmbframe-lissajous"


def blocks(page, language):
    text = (DOCS / page).read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def run_example(name):
    return runpy.run_path(str(DOCS / f"examples/interfaces/{name}.py"))


def test_the_tutorial_shows_the_packages_own_files():
    shown = blocks("plugins.md", "python") + blocks("plugins.md", "toml")
    for name in ("cmbframe_lissajous.py", "test_lissajous.py", "pyproject.toml", "run.toml"):
        assert (PACKAGE / name).read_text() in shown
    assert len(shown[0].splitlines()) < 40


def test_the_package_installs_conforms_and_runs_from_a_run_file(cli, tmp_path, monkeypatch):
    pytest.importorskip("hatchling")
    folder = shutil.copytree(PACKAGE, tmp_path / "package")
    pip = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "-q",
        "--no-index",
        "--no-deps",
        "--no-build-isolation",
    ]
    subprocess.run([*pip, "--target", tmp_path / "installed", folder], check=True)
    monkeypatch.syspath_prepend(tmp_path / "installed")
    monkeypatch.chdir(folder)

    runpy.run_path("test_lissajous.py")["test_it_conforms"]()
    commands = [line.split() for line in blocks("plugins.md", "sh")[0].splitlines()]
    outcomes = [cli(*words[1:]) for words in commands if words[0] == "cmbframe"]
    assert [status for status, *_ in outcomes] == [0, 0, 0]
    assert "throw_deg" in outcomes[0][1]
    estimate = cf.open_result("result.nc")["estimate"]
    assert (abs(estimate["amplitude"] - 1) < z_limit(2) * estimate["amplitude_error"]).all()
    assert_the_data_decide(cf.load_run("mock/run.toml").model)
    at_truth = cf.forecast(cf.load_run("mock/run.toml").model)["estimate/amplitude_error"]
    assert_errors_follow(estimate, at_truth)
    assert (at_truth < 0.4).all()
    exec(blocks("plugins.md", "python")[-1], {})


@pytest.mark.parametrize("name", ["beam", "noise", "foreground", "geometry"])
def test_a_worked_example_passes_its_check(name):
    assert f"check_{name}" in run_example(name)


def test_the_exact_preconditioner_takes_one_iteration():
    result = run_example("preconditioner")["result"]
    assert result["solver/iterations"].values.tolist() == [1]


@pytest.mark.filterwarnings("ignore:.*chains:cmbframe.CmbframeWarning")
def test_the_random_walk_has_the_exact_posterior_mean():
    example = run_example("preconditioner") | run_example("sampler")
    model = cf.Model(example["sky"], example["model"].channels, cf.BandPowers(bands=(2, 9)))
    method = cf.MCMC(sampler=example["RandomWalk"](), chains=1, draws=400, warmup=10)
    solver = cf.Solver(preconditioner=example["Cholesky"]())
    estimate = cf.infer(model, method, seed=1, solver=solver)["estimate"]
    dense, grid = DenseReference(model), np.linspace(0.3, 3, 60)
    log_density = np.array([dense.log_likelihood(np.array([a])) for a in grid])
    mean = np.average(grid, weights=np.exp(log_density - log_density.max()))
    assert abs(estimate["amplitude"] - mean) < z_limit() * estimate["amplitude_mc_error"]


def test_a_method_in_under_30_lines_finds_the_estimate_of_ml(tmp_path):
    """It is SciPy's L-BFGS on the public likelihood, named in a run file, on healpy's map."""
    source, run_file = (DOCS / f"examples/interfaces/method.{end}" for end in ("py", "toml"))
    assert len(source.read_text().splitlines()) < 30
    assert source.read_text() in blocks("likelihood.md", "python")
    rng, pixels = np.random.default_rng(1), np.arange(hp.nside2npix(128))
    ell = hp.Alm.getlm(383)[0]
    alm = (rng.normal(size=ell.size) + 1j * rng.normal(size=ell.size)) / np.sqrt(2)
    alm[:384] = np.sqrt(2) * alm[:384].real
    sky = hp.alm2map(alm * np.sqrt(cf.lcdm()["TT"][ell]), 128, fwhm=np.radians(1.5))
    noise, seen = rng.normal(0, 30, pixels.size), abs(hp.pix2vec(128, pixels)[2]) > 0.25
    hp.write_map(tmp_path / "map.fits", sky + noise, column_units="uK", dtype=float)
    hp.write_map(tmp_path / "mask.fits", 1.0 * seen, dtype=float)
    registry = cf.Registry()
    registry.register(SimpleNamespace(**run_example("method")))
    run = cf.load_run(shutil.copy(run_file, tmp_path), registry=registry)

    result, ml = run.run(), cf.infer(run.model, "ml", seed=2)["estimate"]
    assert result.attrs["method"] == "climb" and {"maps", "fit", "windows"} <= set(result)
    distance = (result["estimate"]["amplitude"] - ml["amplitude"]) / ml["amplitude_error"]
    assert (abs(distance) < z_limit(4) * np.hypot(0.2, 0.2)).all()  # both have mc_error = 0.2
    # Each error bar is good to 3%.
    ratio = result["estimate"]["amplitude_error"] / ml["amplitude_error"]
    assert (abs(ratio - 1) < z_limit(4) * np.hypot(0.03, 0.03)).all()


def test_the_leakage_of_one_channel_is_recovered():
    estimate = run_example("effect")["estimate"]
    assert estimate["a_fraction_error"] < 0.002
    assert abs(estimate["a_fraction"] - 0.02) < z_limit() * estimate["a_fraction_error"]


@pytest.mark.parametrize("name", ["channel", "spectrum"])
def test_the_examples_of_the_cores_own_kinds_hold(name):
    assert run_example(name)["model"].data.size


def test_a_run_file_names_a_third_partys_channel_and_spectrum(tmp_path):
    registry = run_example("channel")["registry"]
    registry.add("suppressed", run_example("spectrum")["Suppressed"])
    (tmp_path / "run.toml").write_text("""
geometry = { kind = "healpix", nside = 1, lmax = 3 }
spectrum = { kind = "suppressed", scale = 5 }
[[channel]]
kind = "differences"
plus = [0, 1, 2]
minus = [5, 6, 11]
values = [30.0, -12.0, 4.0]
beam = { kind = "gaussian", fwhm_arcmin = 1800 }
noise = { kind = "white", rms = 10 }
""")
    model = cf.load_run(tmp_path / "run.toml", registry=registry).model
    assert (model.parameters.names, model.data.tolist()) == (["depth"], [30, -12, 4])
