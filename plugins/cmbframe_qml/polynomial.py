"""Weights that cost a few iterations: ``W = sum_k c_k (I - M S)^k M`` in place of ``S^-1``.

``M`` is the solver's preconditioner. A solve that is stopped early is not linear in the data, and
biases the estimate. With fixed coefficients ``W`` is linear and symmetric, so the estimator's mean,
response and covariance can be measured for these very weights. It is then unbiased however few the
terms are, and only its error bars grow.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cmbframe.interfaces import Array

_REWEIGHTINGS = 30


def terms(posterior: Any, samples: Array) -> Iterator[Array]:
    """``(I - M S)^k M d`` for k = 0, 1 and so on, with the templates projected out."""
    system, guess = posterior.system, posterior.inverse.operator

    def precondition(vector: Array) -> Array:
        return np.asarray(system.projector.apply(guess.apply(system.projector.apply(vector))))

    term = precondition(samples)
    while True:
        yield term
        term = term - precondition(system.covariance.apply(term))


def weigh(posterior: Any, samples: Array, coefficients: Array) -> Array:
    """``W d``."""
    total = np.zeros(samples.size)
    for coefficient, term in zip(coefficients, terms(posterior, samples), strict=False):
        total += coefficient * term
    return total


def fit(products: Array, count: int) -> Array:
    """The ``count`` coefficients that bring the worst parameter nearest to the exact weights.

    ``products`` has the shape ``(parameter, row, row)``. Its rows are the terms of one map, and
    then that map exactly weighted. Lawson's reweighting turns least squares into the least maximum.
    """
    products = products / products[:, -1:, -1:]
    gram, target = products[:, :count, :count], products[:, :count, -1]
    scale = np.sqrt(np.einsum("pkk->k", gram))
    weights = np.ones(len(products))
    for _ in range(_REWEIGHTINGS):
        normal = np.tensordot(weights, gram, 1) / np.outer(scale, scale)
        coefficients = np.linalg.lstsq(normal, weights @ target / scale, rcond=1e-13)[0] / scale
        weights *= np.sqrt(scatter(products, coefficients).clip(1e-6, 1e6))
        weights /= weights.sum()
    return np.asarray(coefficients)


def scatter(products: Array, coefficients: Array) -> Array:
    """For each parameter, the rms distance of its estimate from the exact one, in sigma.

    If the modes that the two weights give have the correlation ``rho``, the estimate keeps the
    share ``rho^4`` of the information.
    """
    own = slice(coefficients.size)
    power = coefficients @ products[:, own, own] @ coefficients
    squared = (products[:, -1, own] @ coefficients) ** 2 / (power * products[:, -1, -1])
    return np.asarray(np.sqrt((squared.clip(1e-12) ** -2 - 1).clip(0)))
