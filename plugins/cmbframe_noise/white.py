"""Noise that is independent from sample to sample."""

from typing import Annotated, Self

import numpy as np
from pydantic import PositiveFloat, model_validator

from cmbframe import InputError
from cmbframe.interfaces import Array, Covariance, Diagonal, Flags, MapOption, Noise, Samples

_LEVELS = ("rms", "variance", "inverse_variance", "hits")


class WhiteNoise(Noise):
    """Independent noise in each sample. Give its level in exactly one of four ways.

    Each takes one number, one for each Stokes parameter, or one for each sample. A sample is
    unobserved if its rms or variance is infinite, or if its inverse variance or hit count is zero
    or missing.
    """

    rms: Annotated[Array, MapOption("temperature", "stokes or single")] | None = None
    """Standard deviation, in uK."""
    variance: Annotated[Array, MapOption("variance", "stokes or single")] | None = None
    """Variance, in uK^2."""
    inverse_variance: Annotated[Array, MapOption("inverse_variance", "stokes or single")] | None = (
        None
    )
    """Inverse variance, in uK^-2."""
    hits: Annotated[Array, MapOption()] | None = None
    """Number of observations; the rms is sigma0 / sqrt(hits)."""
    sigma0: PositiveFloat | None = None
    """The rms of one hit, in uK."""

    @model_validator(mode="after")
    def _one_level(self) -> Self:
        given = [name for name in _LEVELS if getattr(self, name) is not None]
        if len(given) != 1:
            found = " and ".join(given) or "none"
            raise InputError(f"give exactly one of {', '.join(_LEVELS)}; got {found}")
        if (self.hits is None) != (self.sigma0 is None):
            raise InputError("`hits` and `sigma0` go together")
        level = getattr(self, given[0])
        if level.ndim == 0 and not (level > 0 or (level == 0 and self._is_weight)):
            raise InputError(f"{given[0]} must be positive, got {level}")
        return self

    def unobserved(self, samples: Samples) -> Flags:
        level = self._level(samples)
        return (level == 0) | np.isnan(level) if self._is_weight else np.isposinf(level)

    def covariance(self, samples: Samples) -> Covariance:
        level = self._level(samples)[samples.observed]
        bad = ~(np.isfinite(level) & (level > 0))
        if bad.any():
            raise InputError(
                f"{self._name} must be positive and finite wherever there are data, but is not in "
                f"{bad.sum()} of {bad.size} samples (the first is {level[bad][0]:g}); "
                "mask them or correct it"
            )
        if self._is_weight:
            return Uncorrelated((self.sigma0 or 1) ** 2 / level)
        return Uncorrelated(level if self.rms is None else level**2)

    @property
    def _name(self) -> str:
        return next(name for name in _LEVELS if getattr(self, name) is not None)

    @property
    def _is_weight(self) -> bool:
        return self._name in ("inverse_variance", "hits")

    def _level(self, samples: Samples) -> Array:
        return samples.arrange(getattr(self, self._name), self._name)


class Uncorrelated(Covariance):
    """A diagonal covariance."""

    def __init__(self, variance: Array) -> None:
        self.variance, self._weight = variance, 1 / variance
        self.root = Diagonal(np.sqrt(variance))

    def apply(self, samples: Array) -> Array:
        return self.variance * samples

    def solve(self, samples: Array) -> Array:
        return self._weight * samples
