"""Tasks of many solves on a Dask cluster."""

import pytest
import xarray as xr

import cmbframe as cf
from cmbframe.runtime.parallel.workers import DaskExecutor
from support import PROBES, sphere

distributed = pytest.importorskip("distributed")


@pytest.mark.parametrize("solver", [PROBES, cf.Solver(dense=True)], ids=["probes", "dense"])
def test_each_simulation_is_one_task_and_the_result_is_the_local_one(solver, monkeypatch):
    model = sphere(nside=2, rms=5, bands=(2, 6), lmax=5)
    model = cf.Model(model.geometry, model.channels[0].replace(fit=["noise_scale"]), model.spectrum)
    method = cf.ML(mc_error=1, errors="simulations", error_samples=9)
    batches, run_tasks = [], DaskExecutor.map

    def counted(self, task, items):
        batches.append(len(items))
        return run_tasks(self, task, items)

    monkeypatch.setattr(DaskExecutor, "map", counted)
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "threads_per_worker": 2}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(**options, n_workers=1, dashboard_address=None) as client:
        found = cf.infer(model, method, seed=1, solver=solver, client=client)
    assert 9 in batches
    assert solver.dense or sum(batches) < found["solver"]["iterations"].size / 2
    local = cf.infer(model, method, seed=1, solver=solver)
    xr.testing.assert_identical(found["estimate"].to_dataset(), local["estimate"].to_dataset())
    assert found["solver"]["iterations"].equals(local["solver"]["iterations"])
