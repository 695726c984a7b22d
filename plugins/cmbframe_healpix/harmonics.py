"""Real spherical harmonic modes, and their relation to the complex a_lm of healpy and ducc0.

The modes are ``a_l0`` for every l, then ``sqrt(2) Re a_lm`` and ``sqrt(2) Im a_lm`` in turn for
m > 0, in healpy's order. Each has the variance C_l.
"""

import numpy as np
from numpy.typing import NDArray

from cmbframe.interfaces import Array

Alm = NDArray[np.complex128]


def multipoles(lmax: int) -> Array:
    """The l of each mode."""
    ell = np.arange(lmax + 1.0)
    twice = np.repeat(ell, 2)
    return np.concatenate([ell, *(twice[2 * m :] for m in range(1, lmax + 1))])


def to_alm(modes: Array, lmax: int) -> Alm:
    """Modes ``(field, mode)`` as ``a_lm``."""
    alm = np.empty((len(modes), (lmax + 1) * (lmax + 2) // 2), np.complex128)
    alm[:, : lmax + 1] = modes[:, : lmax + 1]
    np.multiply(modes[:, lmax + 1 :], np.sqrt(0.5), out=alm.view(float)[:, 2 * lmax + 2 :])
    return alm


def from_alm(alm: Alm, lmax: int) -> Array:
    """Undo :func:`to_alm`. It also turns the output of ducc0's adjoints into a true adjoint."""
    modes = np.empty((len(alm), (lmax + 1) ** 2))
    modes[:, : lmax + 1] = alm[:, : lmax + 1].real
    np.multiply(alm.view(float)[:, 2 * lmax + 2 :], np.sqrt(2), out=modes[:, lmax + 1 :])
    return modes


def spins(n_fields: int) -> list[tuple[int, slice]]:
    """The spin of each transform that T, EB or TEB needs, and the rows that it acts on."""
    scalar = [(0, slice(0, 1))] if n_fields != 2 else []
    return scalar + ([(2, slice(-2, None))] if n_fields > 1 else [])
