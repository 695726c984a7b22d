"""A sample of tests/benchmarks/random_maxima.py."""

import numpy as np
import pytest

import cmbframe as cf
from cmbframe.likelihood.newton import FisherScoring
from cmbframe_healpix import Healpix
from maxima import fit, random_model
from support import PROBES, sphere, z_limit


@pytest.mark.parametrize("seed", range(12))
def test_exact_steps_end_on_the_maximum(seed):
    assert fit(random_model(seed), "dense").distance < 0.03


@pytest.mark.parametrize("seed", [0, 3, 4])
def test_steps_by_probes_end_near_the_maximum(seed):
    assert fit(random_model(seed), "probes").distance < 0.2 * z_limit(5)


def test_the_check_sees_a_fit_that_stops_short(monkeypatch):
    monkeypatch.setattr("cmbframe.methods.ml._shortest_step", lambda *_: np.inf)
    assert fit(random_model(1), "dense").distance > 0.1


@pytest.mark.parametrize("exact", [True, False], ids=["with values", "by slopes alone"])
@pytest.mark.parametrize("factors", [(30, 30), (0.1, 0.1), (12, 0.3)])
def test_scoring_converges_where_the_curvature_is_far_from_the_fisher_matrix(factors, exact):
    """Unguarded, it would diverge above a factor of 2, and take 60 steps at 0.1."""
    family, peak = cf.BandPowers(bands=(2, 5, 9)).bind(sphere().modes), np.array([1.4, 0.7])
    fisher, turn = 100 * np.eye(2), np.array([[0.8, -0.6], [0.6, 0.8]])
    curvature, scoring = turn * factors @ turn.T @ fisher, FisherScoring(family, family.start)
    for _ in range(15):
        score = curvature @ (peak - scoring.theta)
        scoring.step(score, fisher, -score @ (peak - scoring.theta) / 2 if exact else None)
    np.testing.assert_allclose(scoring.theta, peak, atol=1e-3)


def test_a_knee_is_found_from_a_start_that_is_far_off():
    """Plain Newton steps overshoot to where the knee is lost in the white noise."""

    def splits(**noise):
        fit = {key: {"shared": True} for key in ("noise_scale", "knee_ell", "slope")}
        beam = {"kind": "gaussian", "fwhm_arcmin": 600}
        return [cf.MapChannel(beam=beam, noise={"kind": "red", **noise}, fit=fit)] * 4

    sky, bands = Healpix(nside=8, lmax=20), cf.BandPowers(bands=(2, 21))
    truth = cf.Model(sky, splits(rms=45, knee_ell=8, slope=-2), bands)
    maps = [one.map for one in truth.simulate(np.random.default_rng(0)).model.channels]
    start = splits(rms=30, knee_ell=14, slope=-1.5)
    model = cf.Model(sky, [c.replace(map=m) for c, m in zip(start, maps, strict=True)], bands)
    found = cf.ML(mc_error=0.5).estimate(cf.Likelihood(model, seed=1, solver=PROBES))
    knees = found.history[:, model.parameters.names.index("knee_ell")]
    assert knees.min() > 5 and knees.max() < 15
    assert abs(knees[-1] - 8) < 2
