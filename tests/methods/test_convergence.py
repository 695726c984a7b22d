"""A sample of tests/benchmarks/random_maxima.py."""

import numpy as np
import pytest

import cmbframe as cf
from cmbframe.likelihood.newton import FisherScoring
from maxima import fit, random_model
from support import sphere, z_limit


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
