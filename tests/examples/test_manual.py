"""Every Python block and every whole run file in the manual works, in a folder of small files."""

import re
import shlex
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

import cmbframe as cf
from cmbframe.io.map_writer import write_map
from cmbframe.io.runfile.loader import load_instrument
from cmbframe_healpix import Healpix

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RUN = """seed = 1
geometry = { kind = "healpix", lmax = 16 }
spectrum = { bands = [2, 9, 17] }
[[channel]]
map = "map.fits"
beam = { kind = "gaussian", fwhm_arcmin = 500 }
noise = { kind = "white", rms = 20 }
"""


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run_files(page):
    whole = [
        text for text in blocks(page, "toml") if {"geometry", "channel"} <= set(tomllib.loads(text))
    ]
    # test_tutorial installs the first of these, and test_reference_cases has the others' data.
    return [text for text in whole if not re.search("lissajous|cobe|SMICA", text)]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, sky = tmp_path_factory.mktemp("files"), Healpix(nside=8, lmax=16, stokes="IQU")
    beam, noise = (
        {"kind": "gaussian", "fwhm_arcmin": 500},
        {"kind": "white", "rms": [20, 0.05, 0.05]},
    )
    mock = cf.Model(sky, cf.MapChannel(beam=beam, noise=noise)).simulate(np.random.default_rng(0))
    iqu, z = mock.model.channels[0].map, sky.offsets()["dipole z"]
    write_map(folder / "iqu.fits", iqu, {}, "uK", stokes="IQU")
    for name, values in {
        "map": iqu[0],
        "30GHz": iqu[0],
        "rms": 20 + 0 * z,
        "dust": np.exp(-9 * z**2),
    }.items():
        write_map(folder / f"{name}.fits", values, {}, "uK")
    write_map(folder / "mask.fits", abs(z) > 0.2, {}, "")
    ell = np.arange(2, 3000)
    np.savetxt(
        folder / "start.txt",
        np.c_[ell, ell * (ell + 1) * cf.lcdm()["TT"][ell] / (2 * np.pi)],
        header="L TT",
    )
    np.savetxt(folder / "beam.txt", np.c_[np.arange(100), 0.99 ** np.arange(100)])
    (folder / "run.toml").write_text(RUN)
    cf.save_result(cf.load_run(folder / "run.toml").run(), folder / "result.nc")
    return folder


@pytest.fixture
def folder(files, tmp_path, monkeypatch):
    shutil.copytree(files, tmp_path, dirs_exist_ok=True)
    shutil.copytree(files, tmp_path / "mock")
    monkeypatch.syspath_prepend(ROOT / "docs/examples/cmbframe-lissajous")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.stem)
def test_the_python_blocks_run(page, folder):
    namespace = {"__name__": "manual"}
    np.random.seed(0)  # noqa: NPY002  (healpy draws from NumPy's global generator)
    for number, block in enumerate(blocks(page, "python"), start=1):
        exec(compile(block, f"{page.name}, block {number}", "exec"), namespace)


@pytest.mark.parametrize("page", [p for p in PAGES if run_files(p)], ids=lambda p: p.stem)
def test_the_run_files_describe_a_model(page, folder):
    for text in run_files(page):
        (folder / "manual.toml").write_text(text)
        assert load_instrument(folder / "manual.toml").model.data.size


def test_the_first_run_works_as_typed(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs/first-run.md"
    Path("instrument.toml").write_text(run_files(page)[0])
    for line in blocks(page, "sh")[1].splitlines():
        assert cli(*shlex.split(line)[1:])[0] == 0
    assert Path("result.html").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
