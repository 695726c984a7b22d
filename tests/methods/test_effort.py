"""The forecast of a run's time, in applications of the model, against the work that it does."""

import pytest

import cmbframe as cf
from cmbframe.methods.effort import run_seconds
from cmbframe.solve import duration
from solving import patch


@pytest.mark.parametrize("method", [cf.Wiener(draws=8), cf.ML()], ids=["wiener", "ml"])
def test_the_forecast_is_within_a_factor_of_three_of_the_transforms_done(monkeypatch, method):
    """An iteration of `extension` takes three pairs of them, and a solve one more."""
    monkeypatch.setattr(duration, "_seconds", lambda *_: 1 / 3)
    model, solver = patch(), cf.Solver(preconditioner="extension", dense=False)
    iterations = cf.infer(model, method, seed=1, solver=solver)["solver/iterations"]
    done = float((3 * iterations + 1).sum())
    assert 1 / 3 < run_seconds(model, method, solver) / done < 3
