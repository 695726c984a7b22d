"""Predictions of a solve's cost in applications of ``A``, from which ``auto`` chooses.

The formulae follow each method's condition number. Their constants were fitted to measured solves,
and they are good to a factor of two or three.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from cmbframe.interfaces import Array, Indices, System

from .depth import depth_samples, extremes
from .stokes import stokes_parts

_OUTLIERS = 100  # conjugate gradients remove this many extreme modes at little cost
_STEEP = 3000  # a fall in an octave that no polynomial in the grid's Laplacian follows


@dataclass(frozen=True)
class Difficulty:
    """What makes a system hard. Each is the worst value of any channel.

    Attributes
    ----------
    signal, signal_at_lmax
        Signal over noise in the strongest modes, and in those at the band limit.
    aliased
        Signal over noise at the Nyquist multipole, if the sky goes on beyond it.
    steepness
        The most that the temperature's signal plus noise falls in an octave.
    contrast
        How far E stands above B and the noise.
    masked
        The share of the grid that is unobserved.
    depth_range
        The deepest pixels' weight over the shallowest's.
    """

    signal: float
    signal_at_lmax: float
    aliased: float
    steepness: float
    contrast: float
    masked: float
    depth_range: float

    @classmethod
    def of(cls, system: System, rows: slice = slice(None)) -> Self:
        """That of all fields, or of some rows of them. I has its own depth, as have Q and U."""
        parts = stokes_parts(system.modes.fields) if rows == slice(None) else [rows]
        multipoles = _Multipoles.of(system)
        found = [
            _measure(system, multipoles, j, part)
            for part in parts
            for j, observation in enumerate(system.observations)
            if observation.depth[part].any()
        ]
        worst = np.max([*found, (0, 0, 0, 1, 0, 0, 1)], axis=0)
        return cls(*map(float, worst))

    @property
    def diagonal_iterations(self) -> float:
        """The slow modes are those that fit under the mask, or into the shallows."""
        uneven = min(self.depth_range - 1, 4 * self.signal)
        taper = max(self.depth_range / 10, 1) ** 0.07
        return float(1 + taper * np.sqrt(25 * uneven + 120 * self.signal * self._holes))

    @property
    def modulated_iterations(self) -> float:
        """The slow modes are those at the mask's edge, or longer than a taper is wide."""
        gain = 0.2 + 0.8 * self.aliased / (10 + self.aliased)
        return float(3 + gain * self.diagonal_iterations * self.depth_range**0.08)

    @property
    def filter_iterations(self) -> float:
        """The filter knows one noise level; its extension is not band-limited, nor pure E."""
        root = np.sqrt(self.depth_range)
        uneven = (1 + root) ** 2 / (4 * root)
        edge = (1 + self.aliased + self._holes * self.signal_at_lmax / 3) ** 0.5
        edge *= (1 + self._holes * (self.steepness / _STEEP) ** 2) ** 0.3
        mixing = (1 + 10 * self._holes * self.contrast) ** 0.33
        return float((0.8 + 2.5 * self._holes**0.25 + 3 * (uneven**0.75 - 1)) * edge * mixing)

    @property
    def vecchia_iterations(self) -> float:
        """A steep spectrum, the split into E and B, and a band limit are each less than local."""
        steep = max(min(1.3 * (1 + self.signal / 3000) ** 0.25, 5), (1 + self.contrast) ** 0.3)
        return float(4 * steep * (1 + self.signal_at_lmax / 3) ** 0.4)

    @property
    def _holes(self) -> float:
        return min(1, max(10 * self.masked, self.aliased)) ** 2


class _Multipoles(NamedTuple):
    """The whole multipoles that have modes. One mode stands for all at each.

    ``powers`` has the shape ``(component, field, multipole)``.
    """

    ell: Indices
    mode: Indices
    counts: Indices
    powers: Array

    @classmethod
    def of(cls, system: System) -> Self:
        bins = np.rint(system.modes.ell).astype(np.intp)
        counts = np.bincount(bins)
        ell, mode = np.flatnonzero(counts), np.empty(counts.size, np.intp)
        mode[bins] = np.arange(bins.size)
        powers = np.array([prior.power.diagonal[:, mode[ell]] for prior in system.priors])
        return cls(ell, mode[ell], counts[ell], powers)


def _measure(system: System, each: _Multipoles, channel: int, rows: slice) -> tuple[float, ...]:
    observation, ell = system.observations[channel], each.ell.astype(float)
    depth = np.concatenate(depth_samples(observation)[rows])
    power = np.tensordot(system.mixing[channel] ** 2, each.powers, 1)
    ratio = (power * observation.transfer[:, each.mode] ** 2)[rows] * depth.mean()
    highest = ell >= 0.97 * ell[-1]
    top = np.average(ratio[:, highest], axis=1, weights=each.counts[highest]).max()
    contrast = strongest(ratio[-2] / (1 + ratio[-1]), each.counts) if len(ratio) > 1 else 0
    low, high = extremes(depth)
    masked = 1 - np.count_nonzero(observation.depth[rows]) / observation.depth[rows].size
    nyquist = np.pi / np.sqrt(np.mean(observation.geometry.pixel_area))
    goes_on = observation.geometry.beyond_lmax == "start"
    aliased = goes_on * np.interp(nyquist, ell, ratio.max(axis=0), right=0)
    has_temperature = system.modes.fields[rows][0] == "T"
    steep = steepness(ell, ratio[0]) if has_temperature else 1
    return strongest(ratio, each.counts), top, aliased, steep, contrast, masked, high / low


def strongest_noise(system: System) -> dict[int, float]:
    """By channel, the :func:`strongest` power of its correlated noise."""
    if not (powers := system.correlated_noise):
        return {}
    each = _Multipoles.of(system)
    return {j: strongest(power[:, each.mode], each.counts) for j, power in powers.items()}


def steepness(ell: Array, signal_to_noise: Array) -> float:
    """The most that signal plus noise falls from any multipole to its double."""
    total = 1 + signal_to_noise
    return float(np.max(total / np.interp(2 * ell, ell, total)))


def strongest(table: Array, counts: Indices) -> float:
    """The greatest value of any mode, outliers aside, given how many modes share each."""
    counts, order = np.broadcast_to(counts, table.shape).ravel(), np.argsort(-table.ravel())
    rank = min(_OUTLIERS, counts.sum() // 4) + 1
    return float(table.ravel()[order[np.searchsorted(np.cumsum(counts[order]), rank)]])
