"""Real spherical harmonics as modes, and their complex form."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from cmbframe._utils.arrays import Array, Indices

Alm: TypeAlias = NDArray[np.complex128]


def multipoles(lmax: int) -> Array:
    """The l of each mode.

    Examples
    --------
    >>> multipoles(2)
    array([0., 1., 2., 1., 1., 2., 2., 2., 2.])
    """
    ell = np.arange(lmax + 1.0)
    twice = np.repeat(ell, 2)
    return np.concatenate([ell, *(twice[2 * m :] for m in range(1, lmax + 1))])


def orders(lmax: int) -> Indices:
    """The m of each mode."""
    m = np.arange(lmax + 1)
    return np.repeat(m, np.where(m, 2, 1) * (lmax + 1 - m))


def to_alm(modes: Array, lmax: int, mmax: int | None = None) -> Alm:
    """Modes ``(field, mode)`` as the complex ``a_lm`` of healpy and ducc0, up to ``mmax``.

    Examples
    --------
    >>> to_alm(np.ones((1, 9)), lmax=2).shape  # 9 real modes are 6 complex a_lm
    (1, 6)
    """
    orders = 1 + (lmax if mmax is None else mmax)
    alm = np.empty((len(modes), orders * (2 * lmax + 3 - orders) // 2), np.complex128)
    modes = modes if mmax is None else modes[:, : 2 * alm.shape[1] - lmax - 1]
    alm[:, : lmax + 1] = modes[:, : lmax + 1]
    np.multiply(modes[:, lmax + 1 :], np.sqrt(0.5), out=alm.view(float)[:, 2 * lmax + 2 :])
    return alm


def from_alm(alm: Alm, lmax: int, mmax: int | None = None) -> Array:
    """Undo :func:`to_alm`. It also turns the output of ducc0's adjoints into a true adjoint.

    Examples
    --------
    >>> from_alm(np.array([[1, 2, 3j]]), lmax=1).round(2)
    array([[1.  , 2.  , 0.  , 4.24]])
    """
    left_out = 0 if mmax is None else (lmax - mmax) * (lmax - mmax + 1)
    modes = np.empty((len(alm), (lmax + 1) ** 2 - left_out))
    modes[:, : lmax + 1] = alm[:, : lmax + 1].real
    np.multiply(alm.view(float)[:, 2 * lmax + 2 :], np.sqrt(2), out=modes[:, lmax + 1 :])
    return modes


def spins(n_fields: int) -> list[tuple[int, slice]]:
    """The spin of each transform that T, EB or TEB needs, and the rows that it acts on.

    Examples
    --------
    >>> [spin for spin, rows in spins(3)]
    [0, 2]
    """
    scalar = [(0, slice(0, 1))] if n_fields != 2 else []
    return scalar + ([(2, slice(-2, None))] if n_fields > 1 else [])
