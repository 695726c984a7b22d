"""Transforms between spherical harmonics and pixels on rings of constant latitude."""

import ducc0
import numpy as np
from numpy.typing import ArrayLike

from cmbframe.interfaces import Array, Flags, Operator, threads_for
from cmbframe.sphere.harmonics import from_alm, spins, to_alm


class RingSynthesis(Operator):
    """``s(n) = sum_lm a_lm Y_lm(n)`` at chosen pixels, skipping the rings that have none.

    Q and U come from E and B with spin 2, as in healpy.

    Parameters
    ----------
    pixels
        Shape ``(stokes, pixel)``: ring after ring, each running east.
    theta
        The colatitude of each ring.
    length, phi0
        The number of pixels on a ring and the longitude of its first: one for all, or one for each.
    """

    def __init__(
        self, lmax: int, pixels: Flags, theta: Array, length: ArrayLike, phi0: ArrayLike = 0
    ) -> None:
        lengths = np.broadcast_to(length, theta.shape).astype(np.intp)
        used = np.logical_or.reduceat(pixels.any(axis=0), np.cumsum(lengths) - lengths)
        used[0] |= not used.any()  # ducc0 needs at least one ring
        self._pixels = pixels[:, np.repeat(used, lengths)]
        kept = lengths[used].astype(np.uint64)
        self._rings = {
            "theta": theta[used],
            "phi0": np.broadcast_to(phi0, theta.shape)[used].astype(float),
            "nphi": kept,
            "ringstart": np.cumsum(kept) - kept,
        }
        self._lmax, self._whole = lmax, bool(self._pixels.all())
        self.shape = (int(pixels.sum()), len(pixels) * (lmax + 1) ** 2)

    def apply(self, x: Array) -> Array:
        alm = to_alm(x.reshape(len(self._pixels), -1), self._lmax)
        maps = np.empty(self._pixels.shape)
        for spin, rows in spins(len(maps)):
            ducc0.sht.synthesis(alm=alm[rows], map=maps[rows], **self._settings(spin))
        return maps.ravel() if self._whole else maps[self._pixels]

    def apply_adjoint(self, y: Array) -> Array:
        if self._whole:
            maps = y.reshape(self._pixels.shape).astype(float, copy=False)
        else:
            maps = np.zeros(self._pixels.shape)
            maps[self._pixels] = y
        alm = np.zeros((len(maps), (self._lmax + 1) * (self._lmax + 2) // 2), complex)
        for spin, rows in spins(len(maps)):
            ducc0.sht.adjoint_synthesis(alm=alm[rows], map=maps[rows], **self._settings(spin))
        return from_alm(alm, self._lmax).ravel()

    def _settings(self, spin: int) -> dict[str, object]:
        threads = threads_for(self._pixels.size)
        return {"spin": spin, "lmax": self._lmax, "nthreads": threads, **self._rings}
