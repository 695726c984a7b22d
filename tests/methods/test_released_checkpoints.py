"""Checkpoints of earlier releases resume, though the methods now take other steps."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import cmbframe as cf
from cmbframe.runtime.checkpoint import read_checkpoint
from cmbframe.solve.solver import SkyPosterior
from released import CASES, SOLVER

pytestmark = pytest.mark.filterwarnings("ignore::cmbframe.CmbframeWarning")
BOTH_PATHS = pytest.mark.parametrize("dense", [None, False], ids=["dense", "probes"])


@pytest.fixture
def resume(tmp_path, monkeypatch):
    """Returns a case's result from its sample, and how many solves that really took."""
    solve, made = SkyPosterior.solve, []
    monkeypatch.setattr(SkyPosterior, "solve", lambda *a, **k: made.append(1) or solve(*a, **k))

    def run(name, dense=None, afresh=False, **changes):
        (make, method), path = CASES[name], tmp_path / f"format1_{name}.checkpoint"
        if not path.exists():
            shutil.copy(Path(__file__).with_name("samples") / path.name, path)
        made.clear()
        kept = {} if afresh else {"checkpoint": path, "resume": True}
        solver = SOLVER.replace(dense=dense)
        return cf.infer(make(), method.replace(**changes), seed=1, solver=solver, **kept), len(made)

    return run


def test_wiener_is_answered_from_the_record(resume):
    (found, solves), (fresh, all_solves) = resume("wiener"), resume("wiener", afresh=True)
    assert all_solves - solves == 4
    np.testing.assert_allclose(found["maps"]["draws"], fresh["maps"]["draws"], atol=1e-6)


@BOTH_PATHS
@pytest.mark.parametrize("name", ["em", "ml", "ml_stopped"])
def test_an_estimate_is_that_of_a_fresh_run(resume, name, dense):
    (found, solves), (fresh, all_solves) = resume(name, dense), resume(name, dense, afresh=True)
    if dense is False:
        assert solves <= all_solves - 4  # the first step, at least, was replayed
    for key in "amplitude", "amplitude_error":
        shift = (found["estimate"][key] - fresh["estimate"][key]) / fresh["estimate"][
            "amplitude_error"
        ]
        assert abs(shift).max() < 0.1
    np.testing.assert_allclose(found["maps"]["mean"], fresh["maps"]["mean"], atol=0.5)
    again, _ = resume(name, dense)  # from the file as this release has left it
    assert again["estimate"].equals(found["estimate"])


@pytest.mark.parametrize(("name", "replayed"), [("ml_foreground", 4), ("ml_noise", 0)])
def test_solves_are_replayed_only_where_the_steps_are_still_the_same(resume, name, replayed):
    (found, solves), (fresh, all_solves) = resume(name, False), resume(name, False, afresh=True)
    assert all_solves - solves == replayed
    shift = found["estimate"]["amplitude"] - fresh["estimate"]["amplitude"]
    assert abs(shift) < 0.1 * fresh["estimate"]["amplitude_error"]


def test_sweeps_that_were_made_for_other_steps_are_dropped(resume):
    found, sample = resume("ml_chain")[0], Path(__file__).with_name("samples")
    estimate = found["estimate"]  # the first release found 0.560 +- 0.194
    assert abs(estimate["amplitude"] - 0.560) < 5 * np.sqrt(2) * estimate["amplitude_mc_error"]
    before = read_checkpoint(sample / "format1_ml_chain.checkpoint")[1]["sky"]["maps"][0]
    size = np.linalg.norm(found["maps"]["mean"][0])
    assert size == pytest.approx(np.linalg.norm(before), rel=0.3)  # the old sums were dropped
    assert resume("ml_chain")[0]["maps"].equals(found["maps"])


@BOTH_PATHS
def test_a_chain_is_extended(resume, dense):
    parts = read_checkpoint(Path(__file__).with_name("samples") / "format1_mcmc.checkpoint")[1]
    draws = resume("mcmc", dense, draws=9)[0]["posterior"]["amplitude"].values[..., 0, 0]
    for index, chain in enumerate(draws):
        np.testing.assert_array_equal(chain[:5], parts[f"chain{index}"]["records/theta"][:, 0])
    assert np.unique(draws).size == 18
    assert draws.max() < 10 * draws[:, :5].max()


def test_a_chain_of_a_model_that_has_been_corrected_keeps_its_draws(resume):
    sample = Path(__file__).with_name("samples") / "format1_corrected_mcmc.checkpoint"
    chain = read_checkpoint(sample)[1]["chain0"]
    assert chain["sky"].size != CASES["corrected_mcmc"][0]().modes.size
    with pytest.warns(cf.CmbframeWarning, match="an earlier release made it.*keep their draws"):
        found = resume("corrected_mcmc", False, draws=9)[0]
    draws = found["posterior"]["amplitude"].values.ravel()
    np.testing.assert_array_equal(draws[:5], chain["records/theta"][:, 0])
    assert np.unique(draws).size == 9
    assert resume("corrected_mcmc", False, draws=9)[0]["posterior"].equals(found["posterior"])


def test_the_solves_of_a_model_that_has_been_corrected_are_done_again(resume):
    found, fresh = (
        resume("corrected_wiener", False)[0],
        resume("corrected_wiener", False, afresh=True)[0],
    )
    assert found["maps"].equals(fresh["maps"])
    assert "an earlier release made it" in found.attrs["warnings"]


def test_other_data_are_refused_though_the_checkpoint_is_old(tmp_path):
    make, method = CASES["corrected_wiener"]
    sample = Path(__file__).with_name("samples") / "format1_corrected_wiener.checkpoint"
    model, kept = make(), {"checkpoint": shutil.copy(sample, tmp_path), "resume": True}
    channel = model.channels[0].replace(map=2 * model.channels[0].map)
    with pytest.raises(cf.InputError, match="the inputs have changed"):
        cf.infer(
            cf.Model(model.geometry, channel, model.spectrum), method, seed=1, solver=SOLVER, **kept
        )
