"""A noise model: white, with an error that all samples share."""

import numpy as np
from pydantic import PositiveFloat

from cmbframe.interfaces import Array, Covariance, Linear, Noise, Samples
from cmbframe.testing import check_noise


class CommonMode(Noise):
    """``N = rms^2 I + common^2 1 1^T``."""

    rms: PositiveFloat
    """Each sample's own noise, in uK."""
    common: PositiveFloat
    """The shared noise, in uK."""

    def covariance(self, samples: Samples) -> Covariance:
        return RankOne(int(samples.observed.sum()), self.rms, self.common)


class RankOne(Covariance):
    """That matrix on the observed samples. Its root takes one white number more than it gives."""

    def __init__(self, size: int, rms: float, common: float) -> None:
        self.variance, self._common = np.full(size, rms**2), common
        self.root = Linear(
            (size, size + 1),
            lambda white: rms * white[:-1] + common * white[-1],
            lambda samples: np.append(rms * samples, common * samples.sum()),
        )

    def apply(self, samples: Array) -> Array:
        return self.variance * samples + self._common**2 * samples.sum()

    def solve(self, samples: Array) -> Array:
        shared = samples.sum() / (samples.size + self.variance / self._common**2)
        return (samples - shared) / self.variance


check_noise(CommonMode(rms=3, common=10), Samples(np.ones(30, bool)), np.random.default_rng(1))
