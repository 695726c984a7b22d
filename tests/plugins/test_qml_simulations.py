"""The user's simulations: how they are read, checked, spread, resumed and shown."""

import tracemalloc

import healpy as hp
import numpy as np
import pytest
import xarray as xr

import cmbframe as cf
from cmbframe.report import Report
from cmbframe_healpix import Healpix
from cmbframe_qml import QML, QuadraticEstimator
from support import DENSE, z_limit

RUN = """seed = 1
geometry = { kind = "healpix", lmax = 5 }
spectrum = { bands = [2, 4, 6] }
method = { kind = "qml", nulls = true }
"""
CHANNEL = """[[channel]]
map = "sims/0/{0}.fits"
simulations = "sims/*/{0}.fits"
split_of = "sky"
beam = {{ kind = "gaussian", fwhm_arcmin = 0, pixel_window = false }}
noise = {{ kind = "white", rms = 20 }}
"""
COUNT = 11


def healpy_sky(spectra, nside, lmax, rng):
    """From ``C_l`` of T, or of T, E and B."""
    ell, m = hp.Alm.getlm(lmax)
    real, imaginary = rng.standard_normal((2, len(spectra), ell.size))
    white = np.where(m, (real + 1j * imaginary) / np.sqrt(2), real)
    return hp.alm2map(np.squeeze(white * np.sqrt([cl[ell] for cl in spectra])), nside)


def write(path, values, coord="G"):
    path.parent.mkdir(exist_ok=True, parents=True)
    hp.write_map(path, values, column_units="uK", dtype=float, coord=coord, overwrite=True)


@pytest.fixture
def run_file(tmp_path, rng):
    for index in range(COUNT):
        sky = healpy_sky([cf.lcdm()["TT"]], 2, 5, rng)
        for name in "ab":
            write(tmp_path / f"sims/{index}/{name}.fits", sky + rng.normal(0, 20, 48))
    (tmp_path / "run.toml").write_text(RUN + "".join(map(CHANNEL.format, "ab")))
    return tmp_path / "run.toml"


def test_each_is_analysed_as_the_map_is_and_shown(run_file, cli, tmp_path):
    status, shown, _ = cli("run", run_file, "--out", tmp_path / "result.nc")
    assert status == 0
    assert "scatter/error" in shown
    assert "Null tests together" in shown
    result = cf.open_result(tmp_path / "result.nc")
    found = result["simulations/amplitude"]
    assert found.dims == ("simulation", "spectrum", "band")
    assert found["key"].values.tolist() == [str(index) for index in range(COUNT)]
    np.testing.assert_allclose(found[0], result["estimate/amplitude"], atol=0.01)
    page = Report(result).html
    assert 'alt="Null tests"' in page
    assert 'alt="Simulations"' in page
    cf.export(result, "text", tmp_path / "out")
    table = np.loadtxt(tmp_path / "out_simulations.txt", usecols=1)
    np.testing.assert_allclose(table, found.mean("simulation")[0])


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: path.unlink(),
        lambda path: path.write_bytes(path.read_bytes()[:3000]),
        lambda path: write(path, np.zeros(192)),
        lambda path: write(path, np.full(48, np.nan)),
        lambda path: write(path, np.ones(48), coord="C"),
    ],
    ids=["missing", "damaged", "misshapen", "blank", "other frame"],
)
@pytest.mark.parametrize("command", ["run", "check"])
def test_a_bad_one_is_named_before_any_solve(run_file, cli, tmp_path, spoil, command, monkeypatch):
    monkeypatch.setattr(cf.Solver, "prepare", None)
    monkeypatch.setattr(cf.Likelihood, "fisher", None)
    spoil(tmp_path / "sims/7/b.fits")
    status, _, said = cli(command, run_file, *["--out", tmp_path / "out.nc"] * (command == "run"))
    assert status == 2
    assert "sims/7/b.fits" in said


def test_an_interrupted_run_goes_on_from_the_simulation_that_it_had_reached(run_file, monkeypatch):
    model, path = cf.load_run(run_file).model, run_file.with_suffix(".checkpoint")
    expected, calls, values = cf.infer(model, "qml", seed=1), [], QuadraticEstimator.values

    def counted(*arguments):
        calls.append(1)
        if len(calls) == 7:
            raise KeyboardInterrupt
        return values(*arguments)

    monkeypatch.setattr(QuadraticEstimator, "values", counted)
    with pytest.raises(KeyboardInterrupt):
        cf.infer(model, "qml", seed=1, checkpoint=path)
    found = cf.infer(model, "qml", seed=1, checkpoint=path, resume=True)
    assert len(calls) == 1 + COUNT + 1  # the data, the simulations, and the one that was cut short
    fewer = [c.replace(simulations=c.simulations.items[:3]) for c in model.channels]
    shorter = cf.infer(cf.Model(model.geometry, fewer, model.spectrum), "qml", seed=1)
    assert found["solver"].sizes["solve"] - shorter["solver"].sizes["solve"] == COUNT - 3
    xr.testing.assert_identical(
        found["simulations"].to_dataset(), expected["simulations"].to_dataset()
    )
    write(run_file.parent / "sims/3/a.fits", np.ones(48))
    with pytest.raises(cf.InputError, match=r"simulations\[3\]: has changed"):
        cf.infer(model, "qml", seed=1, checkpoint=path, resume=True)


def test_dask_gives_the_local_result(run_file):
    distributed = pytest.importorskip("distributed")
    model, method = cf.load_run(run_file).model, QML(noise_bias="splits", mc_error=0.3)
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "threads_per_worker": 2}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(**options, n_workers=1, dashboard_address=None) as client:
        found = cf.infer(model, method, seed=1, solver=DENSE, client=client)
    local = cf.infer(model, method, seed=1, solver=DENSE)
    xr.testing.assert_identical(
        found["simulations"].to_dataset(), local["simulations"].to_dataset()
    )


@pytest.mark.slow
def test_they_are_held_one_at_a_time(tmp_path, rng):
    def peak(count):
        beam, noise = {"kind": "gaussian", "fwhm_arcmin": 0}, {"kind": "white", "rms": 20}
        files = [tmp_path / f"{index}.fits" for index in range(count)]
        for path in files:
            write(path, rng.normal(0, 20, size))
        channel = cf.MapChannel(
            map=rng.normal(0, 20, size), simulations=files, beam=beam, noise=noise
        )
        model = cf.Model(Healpix(nside=32, lmax=2), channel, cf.BandPowers(bands=[2, 3]))
        tracemalloc.start()
        cf.infer(model, "qml", seed=1, threads=1)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    size = 12 * 32**2
    assert peak(2) > peak(42) - 10 * 8 * size  # the forty more would take four times this


def test_signal_and_noise_simulations_undo_a_filter_that_the_model_lacks(rng):
    nside, lmax, count = 4, 7, 200
    ell, theta = np.arange(lmax + 1), hp.pix2ang(nside, np.arange(192))[0]
    cl, same_ring = (ell >= 2) / np.maximum(ell, 1) ** 2, 1.0 * (theta[:, None] == theta)
    keep = 0.8 * (np.eye(192) - same_ring / same_ring.sum(axis=0))  # each ring loses its mean

    def signal(ee=1.0, bb=1.0):
        return healpy_sky([0 * cl, ee * cl, 0.1 * bb * cl], nside, lmax, rng)[1:] @ keep

    def noise():
        return rng.normal(0, 0.3, (2, 192)) @ keep

    channel = cf.MapChannel(
        map=signal() + noise(),
        beam={"kind": "gaussian", "fwhm_arcmin": 0, "pixel_window": False},
        noise={"kind": "white", "rms": 0.15},
        simulations=[signal(1.5, 0.5) + noise() for _ in range(count)],
        signal_simulations=[signal() for _ in range(count)],
        noise_simulations=[noise() for _ in range(count)],
    )
    spectrum = cf.BandPowers(start={"EE": cl, "BB": 0.1 * cl}, bands=[2, 5, 8])
    model = cf.Model(Healpix(nside=nside, lmax=lmax, stokes="QU"), channel, spectrum)
    result = cf.infer(model, QML(noise_bias="simulations"), seed=1, solver=DENSE)
    found, error = result["simulations/amplitude"], result["estimate/amplitude_error"]
    np.testing.assert_allclose(result["estimate/amplitude_mc_error"], error / count**0.5, rtol=0.8)
    spread = np.sqrt((found.var("simulation") + 1.5**2 * error**2) / count)
    assert np.max(abs(found.mean("simulation") - [[1.5], [0.5]]) / spread) < z_limit(4)
