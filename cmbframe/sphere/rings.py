"""Transforms between spherical harmonics and pixels on rings of constant latitude."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import ducc0
import numpy as np
from numpy.typing import ArrayLike

from cmbframe.interfaces import Array, Flags, Operator, threads_for
from cmbframe.sphere.harmonics import from_alm, multipoles, spins, to_alm
from cmbframe.sphere.mirrored import MirroredRings, is_large


def ring_synthesis(
    lmax: int, pixels: Flags, theta: Array, length: ArrayLike, phi0: ArrayLike = 0
) -> Operator:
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

    Examples
    --------
    >>> equator = ring_synthesis(0, np.ones((1, 4), bool), np.array([np.pi / 2]), 4)
    >>> (equator @ np.array([np.sqrt(4 * np.pi)])).round(9)  # the monopole
    array([1., 1., 1., 1.])
    """
    lengths = np.broadcast_to(length, theta.shape).astype(np.intp)
    used = np.logical_or.reduceat(pixels.any(axis=0), np.cumsum(lengths) - lengths)
    used[0] |= not used.any()  # ducc0 needs at least one ring
    kept = lengths[used].astype(np.uint64)
    rings = {
        "theta": theta[used],
        "phi0": np.broadcast_to(phi0, theta.shape)[used].astype(float),
        "nphi": kept,
        "ringstart": np.cumsum(kept) - kept,
    }
    pixels = pixels[:, np.repeat(used, lengths)]
    return _WholeRings(lmax, pixels.shape, rings).at(pixels)


class _WholeRings(Operator):
    """Synthesis of maps ``(stokes, pixel)``, on rings that are described as ducc0 takes them."""

    def __init__(self, lmax: int, maps: tuple[int, ...], rings: Mapping[str, Any]) -> None:
        self._lmax, self._maps, self._rings = lmax, maps, rings
        self.shape = (maps[0] * maps[1], maps[0] * (lmax + 1) ** 2)
        self._along = {key: value for key, value in rings.items() if key != "theta"}

    def apply(self, x: Array) -> Array:
        """The transform stops at the sky's last multipole, as a probe has only those of a band."""
        maps, modes = np.empty(self._maps), x.reshape(self._maps[0], -1)
        for spin, rows in spins(len(maps)):
            if (top := self._last_multipole(modes[rows])) < spin:
                maps[rows] = 0
                continue
            if self._suits(top):
                threads = threads_for(self.shape[0])
                fourier = self._mirrored.apply(modes[rows], top, threads)
                ducc0.sht.leg2map(leg=fourier, map=maps[rows], nthreads=threads, **self._along)
                continue
            alm, m = to_alm(modes[rows], self._lmax), np.arange(top + 1, dtype=np.uint64)
            layout = {"mstart": m * (2 * self._lmax + 1 - m) // 2, "mmax": top}
            ducc0.sht.synthesis(alm=alm, map=maps[rows], **layout, **self._settings(spin, top))
        return maps.ravel()

    def apply_adjoint(self, y: Array) -> Array:
        maps = y.reshape(self._maps).astype(float, copy=False)
        if self._suits(self._lmax):
            parts = [self._through_mirrored(maps[rows]) for _, rows in spins(len(maps))]
            return (np.concatenate(parts) if len(parts) > 1 else parts[0]).ravel()
        alm = np.zeros((len(maps), (self._lmax + 1) * (self._lmax + 2) // 2), complex)
        for spin, rows in spins(len(maps)):
            settings = self._settings(spin, self._lmax)
            ducc0.sht.adjoint_synthesis(alm=alm[rows], map=maps[rows], **settings)
        return from_alm(alm, self._lmax).ravel()

    def _through_mirrored(self, maps: Array) -> Array:
        threads = threads_for(self.shape[0])
        fourier = ducc0.sht.map2leg(map=maps, mmax=self._lmax, nthreads=threads, **self._along)
        return self._mirrored.apply_adjoint(np.ascontiguousarray(fourier), threads)

    def _suits(self, lmax: int) -> bool:
        return is_large(self._rings["theta"].size, lmax) and self._mirrored.suit(lmax)

    @cached_property
    def _mirrored(self) -> MirroredRings:
        return MirroredRings(self._rings["theta"])

    def _last_multipole(self, modes: Array) -> int:
        """The highest that is not zero; or -1."""
        if modes[:, self._lmax - 1 : self._lmax + 1].any():
            return self._lmax
        return int(multipoles(self._lmax)[np.asarray(modes.any(axis=0))].max(initial=-1))

    def _settings(self, spin: int, lmax: int) -> dict[str, object]:
        """Where the rings are far more than the modes need, ducc0 interpolates between fewer."""
        threads, is_dense = threads_for(self.shape[0]), self._rings["theta"].size > 1.5 * lmax
        own = {"spin": spin, "lmax": lmax, "nthreads": threads, "theta_interpol": is_dense}
        return {**own, **self._rings}
