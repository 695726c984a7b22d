"""Plane waves as the modes of a small patch of sky."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from cmbframe.interfaces import Array, Flags, Indices

_LONG_REACH = 1.8  # times the handover: the index beyond which the lattice has all the power


@dataclass(frozen=True, eq=False)
class Waves:
    """The modes ``sqrt(share / area) (cos k.x + sin k.x)``, with ``k = 2 pi index / period``.

    Their covariance is a quadrature of ``int d^2k C(k) cos(k.r) / 4 pi^2``. Whole indices alone
    make it periodic, with no power on scales above the period. *Long waves*, of fractional index,
    take over the smallest wave vectors and remove both faults.

    Attributes
    ----------
    period
        Radians along y and x. Their product is ``area``.
    lattice
        Whole indices, of shape ``(2, mode)``, row by row in the order of an FFT.
    long
        The indices of the long waves, which follow the lattice among the modes.
    share
        Each mode's weight in the quadrature, in cells of the lattice.

    Examples
    --------
    >>> Waves.up_to(1.0, np.full(2, 2 * np.pi)).lattice
    array([[ 0,  0,  0,  1, -1],
           [ 0,  1, -1,  0,  0]])
    """

    period: Array
    lattice: Indices
    long: Array
    share: Array

    @classmethod
    def up_to(cls, limit: float, period: Array, reach: tuple[int, int] | None = None) -> Waves:
        """The lattice as far as ``|k| = limit``, and as far as the index ``reach`` on each axis."""
        most = (limit * period / (2 * np.pi)).astype(int) + 1
        most = most if reach is None else np.minimum(most, reach)
        y, x = (np.r_[0 : n + 1, -n:0] for n in most)
        ky, kx = _wave_number(y, period[0]), _wave_number(x, period[1])
        row, column = np.nonzero(np.sqrt(ky[:, None] ** 2 + kx**2) <= limit)
        return cls(period, np.array([y[row], x[column]]), np.empty((2, 0)), np.ones(row.size))

    def with_long_waves(self, limit: float, handover: float, core: int = 0) -> Waves:
        """The lattice with its centre refined, by long waves as far as ``|k| = limit``.

        They hand the power over to the lattice at about the index ``handover``. The longest are
        spaced by about ``|k| / (core + 1)``.
        """
        long, cells = _refined_centre(2 * np.pi / self.period.min(), handover, core)
        kept = np.r_[
            self.share * (1 - _long_part(self.lattice / handover)),
            cells * _long_part(long / handover),
        ]
        waves = Waves(self.period, self.lattice, long, kept)
        return waves.select((kept > 0) & (waves.length <= limit))

    def select(self, keep: Flags) -> Waves:
        """The flagged modes."""
        whole, long = np.split(keep, [self.lattice.shape[1]])
        return Waves(self.period, self.lattice[:, whole], self.long[:, long], self.share[keep])

    @property
    def index(self) -> Array:
        """The indices of all modes."""
        return np.hstack([self.lattice, self.long])

    @property
    def vectors(self) -> Array:
        """``k``, of shape ``(2, mode)``."""
        return _wave_number(self.index, self.period[:, None])

    @cached_property
    def length(self) -> Array:
        """``|k|``."""
        ky, kx = self.vectors
        return np.asarray(np.sqrt(ky**2 + kx**2))

    @property
    def amplitude(self) -> Array:
        """``sqrt(share / area)``."""
        return np.asarray(np.sqrt(self.share / self.period.prod()))

    def long_axes(self) -> tuple[list[Array], tuple[Indices, ...]]:
        """The long waves' distinct indices along y and x, and each wave's place among them."""
        axes, places = zip(*(np.unique(i, return_inverse=True) for i in self.long), strict=True)
        return list(axes), places


def resolved_share(sides: ArrayLike, ell: Array) -> Array:
    """The share of the waves at each multipole that rectangular pixels with these sides resolve.

    Examples
    --------
    >>> resolved_share([np.pi / 100] * 2, np.array([90, 120, 150])).round(2)
    array([1.  , 0.25, 0.  ])
    """
    outside = np.arccos(np.minimum(np.pi / np.outer(np.asarray(sides), ell + 1e-9), 1))
    return np.asarray(np.maximum(1 - outside.sum(axis=0) / (np.pi / 2), 0))


def _wave_number(index: Array | Indices, period: Array) -> Array:
    """Rounded as ``2 pi fftfreq`` is, since a mode may lie exactly at a band's edge."""
    return np.asarray(2 * np.pi * (index * (1.0 / period)))


def _long_part(scaled: Array) -> Array:
    """The long waves' part of the power. It falls smoothly, so the rest has short correlations."""
    radius = np.hypot(*scaled)
    return np.where(radius < _LONG_REACH, np.exp(-(radius**4)), 0)


def _refined_centre(fundamental: float, handover: float, core: int) -> tuple[Array, Array]:
    """Indices and cell areas: half steps, whose central cells are cut in nine until they are l < 1.

    Each level cuts the cells up to ``core`` steps from the centre.
    """
    points, cells, step, half = [], [], 0.5, int(2 * _LONG_REACH * handover)
    while True:
        level = np.indices((2 * half + 1,) * 2).reshape(2, -1) - half
        last = step * fundamental < 1 / (core + 1)
        points.append(step * (level if last else level[:, abs(level).max(axis=0) > core]))
        cells.append(np.full(points[-1].shape[1], step**2))
        if last:
            return np.hstack(points), np.concatenate(cells)
        step, half = step / 3, 3 * core + 1
