"""The preconditioner for deep time streams of a small patch."""

import numpy as np
import pytest

import cmbframe as cf
from cmbframe.methods.effort import prepared_for
from cmbframe_healpix import Healpix
from cmbframe_preconditioners import LowRank


def ground_scan(stokes, rms, nside=16):
    """A field seen as it rises and as it sets, through filters and a shared atmosphere."""
    half = {"elevation_deg": 50, "duration_s": 1500}
    observations = [
        {"azimuth_deg": [105, 150], "lst_hours": -3.5} | half,
        {"azimuth_deg": [210, 255], "lst_hours": 2.6} | half,
    ]
    common = {"knee_hz": 0.2, "alpha": 2}
    channel = cf.TimestreamChannel(
        scan={"kind": "constant_elevation", "site": "atacama", "observations": observations},
        sample_rate_hz=1,
        focal_plane={"detectors": 4, "radius_deg": 5},
        beam={"kind": "gaussian", "fwhm_arcmin": 5000 / nside},
        noise={"kind": "one_over_f", "rms": rms, "knee_hz": 0.02, "common": common},
        filters=[{"kind": "polynomial", "order": 1}],
    )
    sky = Healpix(nside=nside, lmax=3 * nside, stokes=stokes)
    model = cf.Model(sky, channel, cf.BandPowers(bands=[2, 3 * nside + 1]))
    return model.simulate(np.random.default_rng(0)).model


@pytest.mark.parametrize(("stokes", "rms"), [("I", 0.5), ("QU", 0.003)])
def test_a_deep_tapered_scan_takes_few_iterations_at_any_spectrum(stokes, rms):
    model = ground_scan(stokes, rms)
    start = model.system()
    solver = prepared_for(cf.Solver(), model, cf.ML())
    assert isinstance(solver.preconditioner.choose(start), LowRank)
    prepared = solver.prepare(start)
    for factor in (1, 0.2, 3):
        assert prepared(model.system(factor * model.parameters.start)).solve(
            model.data
        ).info.iterations in range(1, 60)
    slow = cf.Solver(preconditioner="pseudo_inverse", max_iterations=60).prepare(start)(start)
    with pytest.raises(cf.ConvergenceError):
        slow.solve(model.data)


def test_its_answer_is_that_of_dense_algebra():
    model = ground_scan("IQU", 0.1, nside=4)
    system = model.system()
    found = cf.Solver(preconditioner="low_rank", tolerance=1e-3).prepare(system)(system)
    precision = np.eye(system.root.shape[1]) + system.data_precision.as_matrix()
    error = found.solve(model.data).white - np.linalg.solve(
        precision, system.gain.T @ (system.weight @ model.data)
    )
    assert error @ precision @ error < 1e-6


def test_a_shallow_scan_does_not_pay_for_its_set_up():
    model = ground_scan("QU", 30)
    solver = prepared_for(cf.Solver(), model, cf.Wiener())
    assert not isinstance(solver.preconditioner.choose(model.system()), LowRank)


def test_too_many_modes_are_refused_before_any_work(monkeypatch):
    monkeypatch.setattr("cmbframe_preconditioners.low_rank._MOST_BYTES", 1e3)
    system = ground_scan("I", 0.5).system()
    assert LowRank().cost(system) == np.inf
    with pytest.raises(cf.InputError, match="measure some"):
        LowRank().prepare(system)
