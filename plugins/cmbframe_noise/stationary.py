"""Noise in a time stream that is described by its power spectrum."""

from abc import abstractmethod
from typing import Annotated, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from cmbframe import InputError
from cmbframe.interfaces import Array, Covariance, Noise, Samples, TableOption

from .gaps import StationaryCovariance

_MAX_RANGE = 1e13  # beyond it the white level is lost in the rounding of the largest power


class StationaryNoise(Noise):
    """Noise whose statistics do not change with time. Implement :meth:`power`."""

    periodic: bool = False
    """Whether the end of the stream is correlated with its start, as if they were joined."""

    @abstractmethod
    def power(self, frequency_hz: Array) -> Array:
        """The spectrum in uK^2 at positive frequencies. White noise has its variance a sample."""

    def covariance(self, samples: Samples) -> Covariance:
        if (rate := samples.sample_rate_hz) is None:
            raise InputError("a spectrum in frequency describes a time stream, not a map")
        lowest = rate / max(samples.observed.size * (1 if self.periodic else 2), 2)
        self._require_invertible(np.geomspace(lowest, rate / 2, 2000))
        return StationaryCovariance(lambda f: self.power(f * rate), samples.observed, self.periodic)

    def _require_invertible(self, frequency: Array) -> None:
        with np.errstate(over="ignore"):
            power = self.power(frequency)
        if (bad := np.flatnonzero(~(power > 0))).size:
            raise InputError(
                f"the noise spectrum must be positive, but is {power[bad[0]]:g} at "
                f"{frequency[bad[0]]:.3g} Hz"
            )
        if not power.max() / _MAX_RANGE < power.min():
            raise InputError(
                f"the noise spectrum runs from {power.min():.3g} to {power.max():.3g} uK^2, too "
                "wide a range for double precision; flatten it, as `floor_hz` does for 1/f noise"
            )


class OneOverF(StationaryNoise):
    """White noise and drifts, with the spectrum ``rms^2 (1 + (knee_hz / f)^alpha)``."""

    rms: PositiveFloat
    """The white level in each sample, in uK."""
    knee_hz: NonNegativeFloat
    """The frequency at which the drifts equal the white noise."""
    alpha: float = Field(default=1, gt=0, le=10)
    """The slope of the drifts; positive."""
    floor_hz: NonNegativeFloat = 0
    """The spectrum is flat below this frequency."""

    def power(self, frequency_hz: Array) -> Array:
        ratio = self.knee_hz / np.maximum(frequency_hz, self.floor_hz)
        return self.rms**2 * (1 + ratio**self.alpha)


class TabulatedNoise(StationaryNoise):
    """Any spectrum: a power law between the rows of a table, and flat below the first."""

    table: Annotated[Array, TableOption(columns=2)]
    """Rows of frequency in Hz and power in uK^2, up to half the sample rate; or a file of them.
    A one-sided density in uK^2 / Hz must be multiplied by half the sample rate."""

    @model_validator(mode="after")
    def _is_a_spectrum(self) -> Self:
        frequency, power = self.table.T
        if frequency[0] < 0 or frequency[-1] <= 0 or (np.diff(frequency) <= 0).any():
            raise InputError("table: the frequencies must rise from row to row, from 0 or more")
        if (bad := np.flatnonzero((power <= 0) & (frequency > 0))).size:
            raise InputError(
                f"table: the noise spectrum must be positive, but is {power[bad[0]]:g} at "
                f"{frequency[bad[0]]:g} Hz"
            )
        return self

    def power(self, frequency_hz: Array) -> Array:
        frequency, power = self.table[self.table[:, 0] > 0].T
        if (needed := frequency_hz.max(initial=0)) > 1.01 * frequency[-1]:
            raise InputError(
                f"table: ends at {frequency[-1]:g} Hz, but must reach half the sample rate, "
                f"{needed:g} Hz"
            )
        return np.asarray(np.exp(np.interp(np.log(frequency_hz), np.log(frequency), np.log(power))))
