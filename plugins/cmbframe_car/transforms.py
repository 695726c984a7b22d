"""Transforms between spherical harmonics and rings of equal length."""

import ducc0
import numpy as np

from cmbframe.interfaces import Array, Flags, Operator, threads_for
from cmbframe.sphere import from_alm, spins, to_alm


class Synthesis(Operator):
    """``s(n) = sum_lm a_lm Y_lm(n)`` at chosen pixels, skipping the rings that have none.

    Parameters
    ----------
    theta
        The colatitude of each ring.
    phi0
        The longitude of the first pixel of every ring.
    pixels
        Shape ``(stokes, ring, longitude)``.
    """

    def __init__(self, theta: Array, phi0: float, lmax: int, pixels: Flags) -> None:
        used = np.logical_or.reduce(pixels, axis=(0, 2))
        used[0] |= not used.any()  # ducc0 needs at least one ring
        rings, length = int(used.sum()), pixels.shape[2]
        self._pixels, self._lmax = pixels[:, used].reshape(len(pixels), -1), lmax
        self._rings = {
            "theta": theta[used],
            "phi0": np.full(rings, phi0),
            "nphi": np.full(rings, length, np.uint64),
            "ringstart": np.arange(0, rings * length, length, dtype=np.uint64),
        }
        self.shape = (int(pixels.sum()), len(pixels) * (lmax + 1) ** 2)

    def apply(self, x: Array) -> Array:
        alm = to_alm(x.reshape(len(self._pixels), -1), self._lmax)
        maps = np.empty(self._pixels.shape)
        for spin, rows in spins(len(maps)):
            ducc0.sht.synthesis(alm=alm[rows], map=maps[rows], **self._settings(spin))
        return maps[self._pixels]

    def apply_adjoint(self, y: Array) -> Array:
        maps = np.zeros(self._pixels.shape)
        maps[self._pixels] = y
        alm = [
            ducc0.sht.adjoint_synthesis(map=maps[rows], **self._settings(spin))
            for spin, rows in spins(len(maps))
        ]
        return from_alm(np.concatenate(alm), self._lmax).ravel()

    def _settings(self, spin: int) -> dict[str, object]:
        threads = threads_for(self._pixels.size)
        return {"spin": spin, "lmax": self._lmax, "nthreads": threads, **self._rings}
