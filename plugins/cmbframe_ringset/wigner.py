"""Wigner's small d matrices, which rotate spherical harmonics about the y axis."""

import numpy as np
from scipy import special

from cmbframe.interfaces import Array, Indices

MAX_DEGREE = 1500
"""Beyond this, first values that underflow would have grown large enough to matter."""


def wigner(lmax: int, m: Indices, angle: float) -> Array:
    """``d^l_mn(angle)`` of shape ``(m, l, n)``, for l up to lmax and n from -lmax to lmax.

    It runs the three-term recursion upwards from ``l = max(|m|, |n|)``.
    """
    n, ell = np.arange(-lmax, lmax + 1), np.arange(lmax + 1.0)[:, None]
    product, first = np.outer(m, n), _first_values(m[:, None], n, angle)
    root_m, root_n = (np.sqrt(np.maximum(ell**2 - k**2, 0)) for k in (m, n))
    over_m, over_n = (np.divide(1, r, np.zeros_like(r), where=r > 0) for r in (root_m, root_n))
    d = np.zeros((m.size, lmax + 1, n.size))
    for j in range(abs(m).min(), lmax + 1):
        inner = slice(lmax - j + 1, lmax + j)
        if j == 1:
            d[:, 1, lmax] = np.cos(angle) * d[:, 0, lmax]
        elif j > 1:
            new = (j * (j - 1) * np.cos(angle) - product[:, inner]) * d[:, j - 1, inner]
            old = d[:, j - 2, inner] * root_n[j - 1, inner]
            old *= root_m[j - 1, :, None] * (j / (2 * j - 1))
            new -= old
            new *= over_m[j, :, None] * ((2 * j - 1) / (j - 1))
            np.multiply(new, over_n[j, inner], out=d[:, j, inner])
        for edge in (lmax - j, lmax + j):
            d[:, j, edge] = first[:, edge] * (abs(m) <= j)
        for row in np.flatnonzero(abs(m) == j):
            d[row, j, inner] = first[row, inner]
    return d


def _first_values(m: Indices, n: Indices, angle: float) -> Array:
    """``d^l_mn`` at ``l = max(|m|, |n|)``, where it is a single term."""
    minus, plus = abs(m - n), abs(m + n)
    factorial = special.gammaln(np.array([minus + plus, minus, plus]) + 1)  # their logarithms
    log = (factorial[0] - factorial[1] - factorial[2]) / 2
    log += special.xlogy(minus, np.sin(angle / 2)) + special.xlogy(plus, np.cos(angle / 2))
    return np.asarray(np.where((m > n) & (minus % 2 == 1), -1, 1) * np.exp(log))
