"""Forecasts of a solve's cost in applications of ``A``, from which ``auto`` chooses.

The formulae follow each method's condition number. Their constants were fitted to measured solves,
and they are good to a factor of two or three.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cmbframe.interfaces import Array, Observation, System

from .colour import scrambled
from .uniform import depth_samples, extremes, signal_power

_OUTLIERS = 100  # conjugate gradients remove this many extreme modes at little cost


@dataclass(frozen=True)
class Difficulty:
    """What makes a system hard. Each is the worst value of any channel.

    Attributes
    ----------
    signal, signal_at_lmax
        Signal over noise in the strongest modes, and in those at the band limit.
    contrast
        How far E stands above B and the noise.
    masked
        The share of the grid that is unobserved.
    depth_range
        The deepest pixels' weight over the shallowest's.
    """

    signal: float
    signal_at_lmax: float
    contrast: float
    masked: float
    depth_range: float

    @classmethod
    def of(cls, system: System) -> Self:
        channels = [j for j, seen in enumerate(system.observations) if seen.data.size]
        worst = np.max([_measure(system, j) for j in channels] + [(0, 0, 0, 0, 1)], axis=0)
        return cls(*map(float, worst))

    @property
    def diagonal(self) -> float:
        """The slow modes are those that fit under the mask."""
        uneven = min(self.depth_range - 1, 4 * self.signal)
        return float(1 + np.sqrt(25 * uneven + 120 * self.signal * self._holes))

    @property
    def filter_iterations(self) -> float:
        """The filter knows one noise level; its extension is not band-limited, nor pure E."""
        root = np.sqrt(self.depth_range)
        uneven = (1 + root) ** 2 / (4 * root)
        edge = (1 + self._holes * self.signal_at_lmax / 3) ** 0.5
        mixing = (1 + 10 * self._holes * self.contrast) ** 0.33
        return float((0.8 + 2.5 * self._holes**0.25 + 3 * (uneven**0.75 - 1)) * edge * mixing)

    @property
    def vecchia_iterations(self) -> float:
        """A band limit and the split into E and B are not local."""
        edge = (1 + self.signal_at_lmax / 2) * (1 + self.signal_at_lmax / 50)
        return float(10 * edge**0.5 * (1 + self.contrast) ** 0.4)

    @property
    def _holes(self) -> float:
        return min(1, 10 * self.masked) ** 2


def _measure(system: System, channel: int) -> tuple[float, ...]:
    seen = system.observations[channel]
    depth = np.concatenate(depth_samples(seen))
    ratio = signal_power(system, channel) * seen.transfer**2 * depth.mean()
    top = ratio[:, system.modes.ell >= 0.97 * system.modes.ell.max()].mean(axis=1).max()
    contrast = _strongest(ratio[-2] / (1 + ratio[-1])) if len(ratio) > 1 else 0
    low, high = extremes(depth)
    masked = 1 - np.count_nonzero(seen.depth) / seen.depth.size
    return _strongest(ratio.ravel()), top, contrast, masked, high / low


def _strongest(values: Array) -> float:
    rank = min(_OUTLIERS, values.size // 4) + 1
    return float(np.partition(values, -rank)[-rank])


def crosses_a_seam(seen: Observation) -> bool:
    """Whether deep pixels touch where their positions jump, as at a periodic patch's edge."""
    deep = seen.depth[0] > 0.1 * seen.depth[0].max()
    pixels = np.flatnonzero(deep)
    pixels = pixels[:: pixels.size // 3000 | 1]
    if (found := seen.geometry.neighbours(pixels)) is None:
        return False
    own, slot = np.nonzero((found.pixel >= 0) & deep[found.pixel])
    here, there = map(seen.geometry.positions, (pixels[own], found.pixel[own, slot]))
    assert here is not None
    assert there is not None
    return bool(np.any(np.linalg.norm(here - there, axis=1) > 2 * found.distance[own, slot] + 1e-9))


def aliasing(system: System, difficulty: Difficulty) -> float:
    """The factor on the filter's iterations from a grid that cannot analyse the strong modes."""
    if difficulty.signal_at_lmax < 1:
        return 1.0
    geometry, modes = system.observations[0].geometry, system.modes
    highest = scrambled(modes.size) * np.tile(modes.ell >= 0.97 * modes.ell.max(), modes.shape[0])
    synthesis = geometry.synthesis()
    weighted = (synthesis @ highest).reshape(modes.shape[0], -1) * geometry.pixel_area
    defect = np.linalg.norm(synthesis.T @ weighted.ravel() - highest) / np.linalg.norm(highest)
    return float(np.sqrt(1 + 20 * defect**2 * difficulty.signal_at_lmax))
