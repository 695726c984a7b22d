"""Smoothing a noisy function of ``l`` as far as the data allow."""

import numpy as np

from cmbframe.interfaces import Array

_SCALES = np.array([0, 0, 0, 0, 0.01, 0.03, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2])  # equally likely


def smooth(values: Array, variance: Array, known: Array | float = 0.0, odds: float = 0.0) -> Array:
    """The posterior mean of some values, one for each band.

    The prior is a random walk about a level, and the sizes of both are marginalised.

    Parameters
    ----------
    variance
        That of each value's error.
    known
        A further term of the prior's covariance, for a shape that is expected.
    odds
        Those that there is neither a walk nor a level.
    """
    steps = np.arange(values.size)
    centring = np.eye(values.size) - 1 / values.size
    walk = centring @ np.minimum.outer(steps, steps) @ centring
    priors = np.array([a**2 + b**2 * walk + known for a in _SCALES for b in _SCALES])
    totals = priors + np.diag(variance + 1e-12)
    solved = np.linalg.solve(totals, values[:, None])[..., 0]
    evidence = -(solved @ values + np.linalg.slogdet(totals)[1]) / 2
    weights = np.exp(evidence - evidence.max())
    weights[0] *= 1 + odds * len(priors)
    return np.asarray(np.einsum("k,kij,kj->i", weights, priors, solved) / weights.sum())
