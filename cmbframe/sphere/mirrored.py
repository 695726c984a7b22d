"""Rings paired with their mirror images, for the sums of :mod:`.legendre`."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from math import isqrt
from typing import Any

import ducc0
import numpy as np

from cmbframe._utils.arrays import Array, Indices
from cmbframe.sphere.harmonics import Alm, from_alm, to_alm
from cmbframe.sphere.legendre import BLOCK, legendre_sums

_MIRRORED = 4e-15  # radians, within which two rings count as each other's image
_LOWEST = 64  # lmax over the orders that are left to ducc0; its square bounds the loss of digits
_LEAST_WORK = 3e7  # rings times lmax^2, which takes about 10 ms
_INTERPOLATION = 600  # multipoles' worth of time, in which ducc0 interpolates between fewer rings
_UNDERFLOW = 600  # e-folds, by which a block's last ring may lag behind its first
_SHARES = 8  # of the orders, for each thread


def is_large(rings: int, lmax: int) -> bool:
    """Whether a transform takes long enough for compiled code to be worth loading."""
    return rings * lmax**2 >= _LEAST_WORK


class MirroredRings:
    """Between modes and each ring's Fourier coefficients ``(field, ring, m)``."""

    def __init__(self, theta: Array) -> None:
        self._theta, mirrors = theta, _pairs(theta)
        polar = np.minimum(theta, np.pi - theta)[mirrors.max(axis=0)]
        order = np.argsort(-polar)[: np.count_nonzero(polar > 0)]  # a pole has only low orders
        padding = (0, -order.size % BLOCK)
        self._mirrors = np.ascontiguousarray(
            np.pad(mirrors[:, order], ((0, 0), padding), constant_values=-1)
        )
        self._polar = np.pad(polar[order], padding, "edge") if order.size else np.empty(0)

    def suit(self, lmax: int) -> bool:
        """Whether these sums are safe, and faster than ducc0's."""
        pairs, sines = self._polar.size, np.sin(self._polar).reshape(-1, BLOCK)
        if not pairs or lmax * (1 - lmax / pairs) > _INTERPOLATION:
            return False
        return bool(lmax * np.max(sines[:, -1] * np.log(sines[:, 0] / sines[:, -1])) < _UNDERFLOW)

    def apply(self, modes: Array, lmax: int, threads: int) -> Alm:
        """From T, or E and B, as far as ``lmax``."""
        fourier = np.zeros((len(modes), self._theta.size, lmax + 1), complex)
        low, settings = self._lowest(modes, lmax, threads)
        alm = to_alm(modes, isqrt(modes.shape[1]) - 1, low - 1)
        fourier[..., :low] = ducc0.sht.alm2leg(alm=alm, **settings)
        self._sums(low, modes, fourier, threads, forward=True)
        return fourier

    def apply_adjoint(self, fourier: Alm, threads: int) -> Array:
        """The modes, up to the last order."""
        lmax = fourier.shape[-1] - 1
        modes = np.empty((len(fourier), (lmax + 1) ** 2))
        low, settings = self._lowest(modes, lmax, threads)
        alm = np.zeros((len(modes), low * (2 * lmax + 3 - low) // 2), complex)
        ducc0.sht.leg2alm(leg=fourier[..., :low], alm=alm, **settings)
        lowest = from_alm(alm, lmax, low - 1)
        modes[:, : lowest.shape[1]] = lowest
        self._sums(low, modes, fourier, threads, forward=False)
        return modes

    def _lowest(self, modes: Array, lmax: int, threads: int) -> tuple[int, dict[str, Any]]:
        """The number of orders that ducc0 sums, and its settings."""
        low, whole = min(3 + lmax // _LOWEST, lmax + 1), isqrt(modes.shape[1])
        m = np.arange(low, dtype=np.uint64)
        layout = {"mval": m, "mstart": m * (2 * whole - 1 - m) // 2}
        settings = {"theta": self._theta, "spin": 2 * len(modes) - 2, "nthreads": threads}
        return low, {"lmax": lmax, **layout, **settings}

    def _sums(self, low: int, modes: Array, fourier: Alm, threads: int, forward: bool) -> None:
        sine, orders = np.sin(self._polar), np.arange(low, fourier.shape[-1])
        rings = np.array([np.cos(self._polar), sine, sine ** (2.0 - 2 * len(modes))])
        arrays = np.require(modes, float, ["C", "W"]), rings, self._mirrors, fourier.view(float)

        def add(own: Indices) -> None:
            legendre_sums(own, fourier.shape[-1] - 1, *arrays, forward)

        if threads == 1:
            add(orders)
            return
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(add, np.array_split(orders, _SHARES * threads)))


def _pairs(theta: Array) -> Indices:
    """Shape ``(2, pair)``: a northern ring and its southern image, with -1 for none."""
    north, south = np.flatnonzero(theta <= np.pi / 2), np.flatnonzero(theta > np.pi / 2)
    south = south[np.argsort(-theta[south])]
    images = np.append(np.pi - theta[south], np.inf)
    place = np.searchsorted(images, theta[north] - _MIRRORED)
    matched = np.flatnonzero(images[place] < theta[north] + _MIRRORED)
    matched = matched[np.unique(place[matched], return_index=True)[1]]
    partner = np.full(north.size, -1)
    partner[matched] = south[place[matched]]
    alone = np.setdiff1d(south, partner)
    return np.array([np.append(north, np.full(alone.size, -1)), np.append(partner, alone)])
