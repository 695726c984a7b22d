import errno
import json
import multiprocessing
import os
import shutil
import signal
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import cmbframe as cf
from chains import tiny
from cmbframe.methods import driver
from cmbframe.methods.mcmc import chain
from cmbframe.methods.mcmc import method as mcmc
from cmbframe.runtime import checkpoint
from cmbframe.solve.solver import SkyPosterior
from cmbframe_preconditioners import Auto
from support import PROBES

pytestmark = [
    pytest.mark.filterwarnings("ignore:the chains are", "ignore:after .* iterations, em"),
    pytest.mark.filterwarnings("ignore:This process .* is multi-threaded"),
]
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and POSIX signals")

METHODS = {
    "ml": cf.ML(mc_error=0.5, draws=2),
    "em": cf.EM(iterations=4, draws=3),
    "mcmc": cf.MCMC(chains=2, warmup=3, draws=5),
}
SOLVER = cf.Solver(preconditioner="diagonal", dense=False)
SAMPLES = Path(__file__).with_name("samples")


@pytest.fixture(scope="module")
def model():
    return tiny(cf.BandPowers(bands=(2, 2501)), size=5)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.checkpoint"


@pytest.fixture
def eager(monkeypatch):
    """Save after every solve, and after every step of a chain."""
    monkeypatch.setattr(checkpoint, "INTERVAL_S", 0)
    monkeypatch.setattr(chain, "STRETCH_S", 0)


@pytest.fixture
def solves(monkeypatch):
    """Counts the solves really made, and calls `solves.hooks[n]` before the nth."""

    class Counter:
        count, hooks = 0, {}

    solve = SkyPosterior.solve

    def counted(*arguments, **options):
        Counter.count += 1
        Counter.hooks.get(Counter.count, lambda: None)()
        return solve(*arguments, **options)

    monkeypatch.setattr(SkyPosterior, "solve", counted)
    monkeypatch.setattr(driver, "check_band_limit", lambda *_: None)  # no checkpoint keeps those
    return Counter


def run(model, method, path=None, seed=1, resume=True, solver=SOLVER):
    return cf.infer(
        model, method, seed=seed, solver=solver, checkpoint=path, resume=resume and bool(path)
    )


def assert_same(result, expected):
    """Bit for bit, but for the wall times."""
    assert list(result.groups) == list(expected.groups)
    for group in expected.groups:
        left, right = (
            tree[group].to_dataset().drop_vars("seconds", errors="ignore")
            for tree in (result, expected)
        )
        assert left.identical(right), group


def in_child(function, *arguments):
    child = multiprocessing.get_context("fork").Process(target=function, args=arguments)
    child.start()
    return child


def files_at(moments, work, folder):
    """Copies of a folder at these seconds into a child's work. The last is left by a real kill.

    At the others the child is frozen, which leaves on the disk just what a kill would.
    """
    child = in_child(lambda: (work(folder), signal.pause()))
    copies = [folder.with_name(f"copy{index}") for index in range(len(moments) - 1)]
    try:
        for wait, copy in zip(np.diff(moments, prepend=0), copies, strict=False):
            time.sleep(wait)
            os.kill(child.pid, signal.SIGSTOP)
            os.waitpid(child.pid, os.WUNTRACED)
            shutil.copytree(folder, copy)
            os.kill(child.pid, signal.SIGCONT)
        time.sleep(moments[-1] - moments[-2])
    finally:
        child.kill()
        child.join()
    return [*copies, folder]


@needs_fork
@pytest.mark.parametrize("kind", METHODS)
def test_a_run_killed_at_any_moment_resumes_to_the_same_result(model, kind, tmp_path, rng):
    def saving_often(folder):
        checkpoint.INTERVAL_S, chain.STRETCH_S = 0.003, 0
        run(model, METHODS[kind], folder / "run.checkpoint")

    expected, began = run(model, METHODS[kind]), time.monotonic()
    in_child(saving_often, tmp_path).join()
    moments, sizes = np.sort(rng.uniform(0, 0.7 * (time.monotonic() - began), 20)), set()
    (tmp_path / "killed").mkdir()
    for folder in files_at(moments, saving_often, tmp_path / "killed"):
        path = folder / "run.checkpoint"
        sizes.add(path.exists() and path.stat().st_size)
        assert_same(run(model, METHODS[kind], path), expected)
    assert len(sizes) > 2  # it was caught at several stages


@needs_fork
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_every_finished_solve(model, path, solves, number):
    expected = run(model, METHODS["ml"])
    total, solves.count = solves.count, 0
    solves.hooks = {10: lambda: os.kill(os.getpid(), number)}
    before = signal.signal(
        number, {signal.SIGINT: signal.default_int_handler}.get(number, signal.SIG_DFL)
    )
    try:
        with pytest.raises(KeyboardInterrupt if number == signal.SIGINT else SystemExit):
            run(model, METHODS["ml"], path)
    finally:
        assert signal.signal(number, before) in (signal.default_int_handler, signal.SIG_DFL)
    assert_same(run(model, METHODS["ml"], path), expected)
    assert solves.count == total + 1


def test_work_is_saved_as_it_goes(model, path, solves, eager):
    seen = []
    solves.hooks = {8: lambda: seen.append(checkpoint.read_checkpoint(path)[1]["journal"]["info"])}
    run(model, METHODS["em"], path)
    assert len(seen[0]) == 7


@pytest.mark.parametrize("sampler", ["rescaling", "independence"])
def test_a_finished_chain_can_be_extended(model, path, solves, sampler, monkeypatch):
    def uncounted(*arguments, windows=mcmc._windows):
        """A longer chain has another median, so its windows are measured anew."""
        before = solves.count
        groups, solves.count = windows(*arguments), before
        return groups

    monkeypatch.setattr(mcmc, "_windows", uncounted)
    short = METHODS["mcmc"].replace(sampler=sampler)
    expected = run(model, short.replace(draws=8))
    total = solves.count
    run(model, short, path)
    assert_same(run(model, short.replace(draws=8), path), expected)
    assert solves.count == 2 * total
    with pytest.raises(cf.InputError, match=r"has 8 draws already.*not shortened"):
        run(model, short, path)


def test_a_run_that_does_not_converge_keeps_its_work(model, path, solves):
    def fail():
        raise cf.ConvergenceError("too few iterations")

    expected = run(model, METHODS["ml"])
    total, solves.count, solves.hooks = solves.count, 0, {12: fail}
    with pytest.raises(cf.ConvergenceError):
        run(model, METHODS["ml"], path, solver=SOLVER.replace(max_iterations=500))
    assert_same(run(model, METHODS["ml"], path), expected)
    assert solves.count == total + 1


def test_a_run_resumes_though_auto_now_solves_in_the_other_space(model, path, solves, monkeypatch):
    """As it may after an upgrade, or once a plugin is installed."""

    def choose(name):
        chosen = cf.Registry().create("preconditioner", name)
        monkeypatch.setattr(Auto, "choose", lambda self, system: chosen)

    def fail():
        raise cf.ConvergenceError("too few iterations")

    choose("diagonal")
    expected = run(model, METHODS["ml"], solver=PROBES)["estimate"]
    solves.count, solves.hooks = 0, {12: fail}
    with pytest.raises(cf.ConvergenceError):
        run(model, METHODS["ml"], path, solver=PROBES)
    choose("extension")
    found = run(model, METHODS["ml"], path, solver=PROBES)["estimate"]
    shift = (found["amplitude"] - expected["amplitude"]) / expected["amplitude_error"]
    assert abs(shift).max() < 2 * cf.Solver().tolerance


@pytest.mark.filterwarnings("ignore:.*power is")
def test_ml_goes_on_when_it_is_allowed_more_steps(model, path):
    far = cf.Model(
        model.geometry, model.channels, model.spectrum.replace(start=30 * cf.lcdm()["TT"])
    )
    with pytest.raises(cf.ConvergenceError):
        run(far, cf.ML(max_iterations=2), path)
    assert_same(run(far, cf.ML(), path), run(far, cf.ML()))


def test_a_full_disk_leaves_the_last_checkpoint_whole(model, path, solves, eager, monkeypatch):
    def no_space(file, **arrays):
        file.write(b"PK")
        raise OSError(errno.ENOSPC, "No space left on device")

    expected, savez = run(model, METHODS["em"]), np.savez
    solves.count, solves.hooks = 0, {6: lambda: monkeypatch.setattr(np, "savez", no_space)}
    with pytest.warns(cf.CmbframeWarning, match=r"No space left.*the last checkpoint is kept"):
        assert_same(run(model, METHODS["em"], path), expected)
    assert [file.name for file in path.parent.iterdir()] == [path.name]
    assert len(checkpoint.read_checkpoint(path)[1]["journal"]["info"]) == 5
    monkeypatch.setattr(np, "savez", savez)
    assert_same(run(model, METHODS["em"], path), expected)


def changed(model, spectrum=None, **channel):
    return cf.Model(
        model.geometry, model.channels[0].replace(**channel), spectrum or model.spectrum
    )


def test_changed_inputs_are_refused_by_name(model, path):
    method, nudged = METHODS["em"], model.channels[0].map.copy()
    nudged[0, 0] += 1e-6
    run(model, method, path)
    before = path.read_bytes()
    wider = {"kind": "gaussian", "fwhm_arcmin": 7}
    for message, arguments in {
        "seed was 1 and is 2": (model, method, path, 2),
        "method was EM and is ML": (model, cf.ML(), path),
        "method.draws was 3 and is 4": (model, method.replace(draws=4), path),
        r"channel\[0\].map was array": (changed(model, map=nudged), method, path),
        r"channel\[0\].beam.fwhm_arcmin was 6.0 and is 7.0": (
            changed(model, beam=wider),
            method,
            path,
        ),
        r"spectrum.bands was \[2, 2501\]": (
            changed(model, cf.BandPowers(bands=(2, 2000))),
            method,
            path,
        ),
    }.items():
        with pytest.raises(cf.InputError, match=f"inputs have changed: .*{message}"):
            run(*arguments)
    assert path.read_bytes() == before


def test_a_changed_function_is_refused(model, path):
    def scaled(factor):
        def function(ell, a):
            return factor * np.exp(a) * cf.lcdm()["TT"]

        return changed(model, cf.FunctionSpectrum(function=partial(function), parameters={"a": 0}))

    first, same = scaled(1), scaled(1)
    assert run(first, "ml", path)["estimate"].equals(run(same, "ml", path)["estimate"])
    with pytest.raises(cf.InputError, match="inputs have changed: the power of cmb"):
        run(scaled(1.01), "ml", path)


def test_a_checkpoint_is_neither_overwritten_nor_shared(model, path, solves):
    def second_run():
        with pytest.raises(cf.InputError, match="another run is writing it"):
            run(model, "wiener", path)

    solves.hooks = {1: second_run}
    run(model, "wiener", path)
    with pytest.raises(cf.InputError, match="holds the work of an earlier run"):
        run(model, "wiener", path, resume=False)


def test_a_damaged_file_or_a_pickle_is_refused(model, path):
    run(model, METHODS["mcmc"], path)
    whole = path.read_bytes()
    with np.load(path, allow_pickle=False) as archive:
        arrays = dict(archive)
    at = whole.index(arrays["chain0/sky"].tobytes()) + 20
    for damaged in b"", whole[:-200], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]:
        path.write_bytes(damaged)
        with pytest.raises(cf.InputError, match="is not a checkpoint, or is damaged"):
            run(model, METHODS["mcmc"], path)
    later = np.frombuffer(json.dumps({"format_version": 99, "inputs": {}}).encode(), "u1")
    for message, change in {
        "damaged": {"a/b": np.array([{}])},
        "upgrade": {"header": later},
    }.items():
        with path.open("wb") as file:
            np.savez(file, **arrays | change)
        with pytest.raises(cf.InputError, match=message):
            run(model, METHODS["mcmc"], path)


def test_a_format_1_checkpoint_still_opens():
    inputs, parts = checkpoint.read_checkpoint(SAMPLES / "format1.checkpoint")
    assert inputs["settings"]["method"] == "MCMC"
    kept = chain.Chain.unpack(1, parts["chain1"])
    assert kept.state.iteration == 8
    assert kept.records["theta"].shape == (5, 1)
