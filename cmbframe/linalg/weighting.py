"""Three ways to ``W = N^-1 - N^-1 T (T^T N^-1 T)^+ T^T N^-1``, for the templates of filters.

With ``P`` the projector that removes the templates, ``W = (P N P)^+``, which needs no ``N^-1``.
"""

import numpy as np
from scipy import linalg

from cmbframe._utils.arrays import Array
from cmbframe.errors import ConvergenceError
from cmbframe.linalg.cg import Controller, Function, conjugate_gradients
from cmbframe.linalg.filtering import FilterTemplates

_TOLERANCE = 1e-10  # of the error, in the norm of N, relative to the answer
_ROUNDING = 1e-15
_MOST_ITERATIONS = 3000
_TOO_WIDE = (
    "the noise covariance could not be inverted on the filtered samples, as its spectrum spans too "
    "wide a range; flatten it at the lowest frequencies"
)


def diagonal_weight(weights: Array, filters: FilterTemplates) -> Function:
    """For ``N^-1 = diag(weights)``: a weighted fit."""
    if not weights.size or np.ptp(weights) == 0:
        return lambda samples: weights[:1] * filters.project(samples)
    root = np.sqrt(weights)
    project = filters.projector(filters.scatter(root))
    return lambda samples: root * filters.gather(project(filters.scatter(root * samples)))


def dense_weight(matrix: Array, level: float, filters: FilterTemplates) -> Function:
    """For a small ``N``, which is overwritten. ``level`` is any typical variance."""
    diagonal = np.diag_indices_from(matrix)
    matrix[diagonal] -= level
    matrix = filters.project(filters.project(matrix).T)
    matrix[diagonal] += level  # P N P, and `level` on the templates
    try:
        root = linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
    except linalg.LinAlgError:
        raise ConvergenceError(_TOO_WIDE) from None
    inverse = np.tril(linalg.lapack.dpotri(root, lower=True, overwrite_c=True)[0])
    inverse += np.tril(inverse, -1).T
    weight = np.asfortranarray(filters.project(filters.project(inverse).T))
    return lambda samples: linalg.blas.dsymv(1.0, weight, samples)


def iterative_weight(noise: Function, guess: Function, filters: FilterTemplates) -> Function:
    """For any ``N``, by conjugate gradients. ``guess`` is roughly ``W``, and may be nonlinear."""

    def weigh(samples: Array) -> Array:
        floor = _ROUNDING * float(np.linalg.norm(samples))
        answer, _, converged = conjugate_gradients(
            lambda direction: filters.project(noise(direction)),
            filters.project(samples),
            lambda residual: filters.project(guess(residual)),
            Controller(_MOST_ITERATIONS, floor, lambda energy: _TOLERANCE**2 * energy),
            flexible=True,
        )
        if not converged:
            raise ConvergenceError(_TOO_WIDE)
        return answer

    return weigh
