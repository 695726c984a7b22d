"""Transforms between spherical harmonics and HEALPix pixels."""

import ducc0
import numpy as np

from cmbframe.interfaces import Array, Flags, Operator, threads_for
from cmbframe.sphere import from_alm, spins, to_alm


class Synthesis(Operator):
    """``s(n) = sum_lm a_lm Y_lm(n)`` at chosen pixels, skipping the rings that have none.

    Q and U come from E and B with spin 2, as in healpy.

    Parameters
    ----------
    pixels
        Shape ``(stokes, pixel)``, in RING order.
    """

    def __init__(self, nside: int, lmax: int, pixels: Flags) -> None:
        rings = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
        used = np.logical_or.reduceat(pixels.any(axis=0), rings["ringstart"].astype(np.intp))
        used[0] |= not used.any()  # ducc0 needs at least one ring
        self._pixels = pixels[:, np.repeat(used, rings["nphi"].astype(np.intp))]
        self._rings = {key: values[used] for key, values in rings.items()}
        self._rings["ringstart"] = np.cumsum(self._rings["nphi"]) - self._rings["nphi"]
        self._lmax, self._whole = lmax, bool(self._pixels.all())
        self.shape = (int(pixels.sum()), len(pixels) * (lmax + 1) ** 2)

    def apply(self, x: Array) -> Array:
        alm = to_alm(x.reshape(len(self._pixels), -1), self._lmax)
        maps = np.empty(self._pixels.shape)
        for spin, rows in spins(len(maps)):
            ducc0.sht.synthesis(alm=alm[rows], map=maps[rows], spin=spin, **self._settings())
        return maps.ravel() if self._whole else maps[self._pixels]

    def apply_adjoint(self, y: Array) -> Array:
        if self._whole:
            maps = y.reshape(self._pixels.shape).astype(float, copy=False)
        else:
            maps = np.zeros(self._pixels.shape)
            maps[self._pixels] = y
        alm = np.zeros((len(maps), (self._lmax + 1) * (self._lmax + 2) // 2), complex)
        for spin, rows in spins(len(maps)):
            ducc0.sht.adjoint_synthesis(
                alm=alm[rows], map=maps[rows], spin=spin, **self._settings()
            )
        return from_alm(alm, self._lmax).ravel()

    def _settings(self) -> dict[str, object]:
        return {"lmax": self._lmax, "nthreads": threads_for(self._pixels.size), **self._rings}
