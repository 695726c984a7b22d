"""Rough forecasts of iteration counts, from which ``auto`` chooses."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cmbframe.interfaces import System

from .uniform import mean_depth


@dataclass(frozen=True)
class Difficulty:
    """What makes a system hard."""

    peak: float
    masked: float
    spread: float

    @classmethod
    def of(cls, system: System) -> Self:
        peak, masked, spread = 0.0, 0.0, 1.0
        power = system.priors[0].power.diagonal
        for seen in system.observations:
            peak += (mean_depth(seen)[:, None] * seen.transfer**2 * power).max()
            depth = (seen.depth / seen.geometry.pixel_area)[seen.depth > 0]
            masked = max(masked, 1 - depth.size / seen.depth.size)
            if depth.size:
                spread = max(spread, depth.mean() * (1 / depth).mean())
        return cls(peak, masked, spread)

    @property
    def diagonal_iterations(self) -> float:
        return float(2 + 4 * np.sqrt(self.peak if self.masked else self.spread))

    @property
    def extension_iterations(self) -> float:
        return float(7 * np.sqrt(self.spread))

    @property
    def vecchia(self) -> float:
        return 40.0
