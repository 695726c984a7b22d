"""The log-likelihood's derivatives at one point, resolved by multipole."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.interfaces import Modes


@dataclass(frozen=True)
class Expansion:
    """What a method has measured near its estimate. Priors are not included.

    Attributes
    ----------
    theta
        The parameters at which it was measured.
    response
        ``F_jl = tr(Q C_j Q P_l) / 2``, of shape ``(parameter, field, field, l)``, where ``P_l`` is
        the derivative of the CMB's covariance by one spectrum's ``C_l``.
    fisher
        ``F_ij``, symmetric.
    score
        The gradient of the log-likelihood, if it is known.
    """

    theta: Array
    response: Array
    fisher: Array
    score: Array | None = None


def multipole_power(modes: Modes, left: Array, right: Array | None = None) -> Array:
    """``left^T P_l right`` for every spectrum and multipole, of shape ``(field, field, l)``.

    The vectors have the shape ``(field, mode)``; rows after the CMB's are ignored. For a probe
    ``y = Q L z`` with ``C_j = L L^T``, half of ``y^T P_l y`` estimates ``F_jl``.
    """
    right, count = left if right is None else right, len(modes.fields)
    products = np.empty((count, count, modes.lmax + 1))
    for i, j in combinations_with_replacement(range(count), 2):
        terms = left[i] * right[j] + (left[j] * right[i] if i != j else 0)
        products[i, j] = products[j, i] = by_multipole(modes, terms)
    return products


def by_multipole(modes: Modes, values: Array) -> Array:
    """Sum the last axis, over modes, into whole multipoles: the adjoint of ``modes.spread``."""
    below = modes.ell.astype(np.intp)
    share, size = modes.ell - below, modes.lmax + 1
    rows = values.reshape(-1, below.size)
    if share.any():
        above = np.minimum(below + 1, modes.lmax)
        sums = [
            np.bincount(below, row * (1 - share), size) + np.bincount(above, row * share, size)
            for row in rows
        ]
    else:
        sums = [np.bincount(below, row, size) for row in rows]
    return np.reshape(sums, (*values.shape[:-1], size))
