"""Noise in a time stream that is described by its power spectrum."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import Annotated, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, model_validator

from cmbframe import InputError
from cmbframe.interfaces import (
    Array,
    Covariance,
    EachDetector,
    Noise,
    Options,
    Samples,
    TableOption,
)

from .direct import Spectra
from .gaps import StationaryCovariance
from .shared import SharedCovariance

_MAX_RANGE = 1e13  # beyond it the white level is lost in the rounding of the largest power


class StationaryNoise(Noise):
    """Noise whose statistics do not change with time. Implement :meth:`power`.

    In a focal plane, each detector has its own noise of that spectrum. To add noise that they
    share, also implement :meth:`shared_modes` and :meth:`shared_power`.

    Examples
    --------
    >>> class Hum(StationaryNoise):
    ...     def power(self, frequency_hz):
    ...         return 4 + 100 / (1 + ((frequency_hz - 1.4) / 0.01) ** 2)
    >>> Hum().covariance(Samples(np.ones(50, bool), sample_rate_hz=10)).root.shape
    (50, 100)
    """

    periodic: bool = False
    """Whether the end of the stream is correlated with its start, as if they were joined."""

    @abstractmethod
    def power(self, frequency_hz: Array) -> Array:
        """A detector's own spectrum in uK^2, at positive frequencies.

        White noise has its variance a sample. The shape is ``(frequency,)``, or
        ``(detector, frequency)`` if the detectors differ.
        """

    def shared_modes(self, detectors: int) -> Array:
        """Shape ``(detector, mode)``: how strongly each shared stream enters each detector."""
        return np.empty((detectors, 0))

    def shared_power(self, frequency_hz: Array) -> Array:
        """Shape ``(mode, frequency)``: the spectra of the shared streams, in uK^2."""
        return np.empty((0, frequency_hz.size))

    def covariance(self, samples: Samples) -> Covariance:
        if samples.is_focal_plane:
            return self.joint_covariance(samples)
        own, shared, modes = self._spectra(samples, 1)

        def total(frequency: Array) -> Array:
            flat = frequency.ravel()
            return np.reshape(own(flat) + modes**2 @ shared(flat), frequency.shape)

        return StationaryCovariance(total, samples.observed, self.periodic)

    def joint_covariance(self, samples: Samples) -> Covariance:
        spectra = self._spectra(samples, len(samples.observed))
        return SharedCovariance(spectra, samples.observed, self.periodic)

    def _spectra(self, samples: Samples, detectors: int) -> Spectra:
        if (rate := samples.sample_rate_hz) is None:
            raise InputError("a spectrum in frequency describes a time stream, not a map")
        spectra = Spectra(
            lambda f: np.atleast_2d(self.power(f * rate)),
            lambda f: self.shared_power(f * rate),
            self.shared_modes(detectors),
        )
        lowest = 1 / max(samples.observed.shape[-1] * (1 if self.periodic else 2), 2)
        _require_invertible(spectra, np.geomspace(lowest, 0.5, 2000), rate)
        return spectra


def _require_invertible(spectra: Spectra, frequency: Array, rate: float) -> None:
    with np.errstate(over="ignore"):
        power, shared = spectra.own(frequency), spectra.shared(frequency)
    if len(power) not in (1, len(spectra.modes)):
        raise InputError(
            f"has spectra for {len(power)} detectors, but the channel has {len(spectra.modes)}"
        )
    for rows, bad in ((power, ~(power > 0)), (shared, ~(shared >= 0))):
        if bad.any():
            raise InputError(
                f"the noise spectrum must be positive, but is {rows[bad][0]:g} at "
                f"{rate * frequency[np.nonzero(bad)[1][0]]:.3g} Hz"
            )
    most = power.max() + np.max((spectra.modes**2).sum(axis=0) @ shared)
    if not most / _MAX_RANGE < power.min():
        raise InputError(
            f"the noise spectrum runs from {power.min():.3g} to {most:.3g} uK^2, too "
            "wide a range for double precision; flatten it, as `floor_hz` does for 1/f noise"
        )


class CommonMode(Options):
    """One stream in all detectors, such as the atmosphere, of power ``rms^2 (knee_hz / f)^alpha``.

    ``rms`` is that of the detectors' own noise, or its root mean square if they differ.
    """

    knee_hz: NonNegativeFloat
    """The frequency at which it equals one detector's white noise."""
    alpha: float = Field(default=1, gt=0, le=10)
    """Its slope; positive."""
    gains: Annotated[float | Sequence[float], EachDetector()] = 1.0
    """How strongly it enters the detectors: one number, or one for each."""


class OneOverF(StationaryNoise):
    """White noise and drifts, with the spectrum ``rms^2 (1 + (knee_hz / f)^alpha)``.

    The white level is either ``rms`` or ``net``. In a focal plane, it, ``knee_hz`` and ``alpha``
    may list a value for each detector.

    Examples
    --------
    >>> noise = OneOverF(rms=2, knee_hz=0.1, common={"knee_hz": 1, "alpha": 2})
    >>> noise.power(np.array([0.1])), noise.shared_power(np.array([0.1]))
    (array([8.]), array([[400.]]))
    """

    rms: Annotated[float | Sequence[float], Field(gt=0), EachDetector()] | None = None
    """The white level in each sample, in uK."""
    net: Annotated[float | Sequence[float], Field(gt=0), EachDetector()] | None = None
    """Or that level in uK sqrt(s): `rms` over the root of the sample rate."""
    knee_hz: Annotated[float | Sequence[float], Field(ge=0), EachDetector()]
    """The frequency at which the drifts equal the white noise."""
    alpha: Annotated[float | Sequence[float], Field(gt=0, le=10), EachDetector()] = 1
    """The slope of the drifts; positive."""
    floor_hz: NonNegativeFloat = 0
    """The spectra are flat below this frequency."""
    common: CommonMode | None = None
    """One more stream, shared by all detectors of a file: { knee_hz, alpha, gains }."""

    @model_validator(mode="after")
    def _has_one_level(self) -> Self:
        if (self.rms is None) == (self.net is None):
            raise InputError("give exactly one of rms and net")
        return self

    def _spectra(self, samples: Samples, detectors: int) -> Spectra:
        if self.net is None or samples.sample_rate_hz is None:
            return super()._spectra(samples, detectors)
        EachDetector.values(self.net, detectors, "net")
        rms = np.multiply(self.net, np.sqrt(samples.sample_rate_hz)).tolist()
        return self.replace(rms=rms, net=None)._spectra(samples, detectors)

    @property
    def _rms(self) -> float | Sequence[float]:
        if self.rms is None:
            raise InputError("the power in a sample needs `rms`, as `net` lacks the sample rate")
        return self.rms

    def power(self, frequency_hz: Array) -> Array:
        rms, knee, alpha = (
            np.array(value)[:, None] if np.ndim(value) else np.array(value)
            for value in (self._rms, self.knee_hz, self.alpha)
        )
        ratio = knee / np.maximum(frequency_hz, self.floor_hz)
        return np.asarray(rms**2 * (1 + ratio**alpha))

    def shared_modes(self, detectors: int) -> Array:
        for name in ("rms", "knee_hz", "alpha"):
            EachDetector.values(getattr(self, name), detectors, name)
        if self.common is None:
            return super().shared_modes(detectors)
        return EachDetector.values(self.common.gains, detectors, "common.gains")[:, None]

    def shared_power(self, frequency_hz: Array) -> Array:
        if self.common is None:
            return super().shared_power(frequency_hz)
        ratio = self.common.knee_hz / np.maximum(frequency_hz, self.floor_hz)
        return np.asarray(np.mean(np.square(self._rms)) * ratio[None] ** self.common.alpha)


class TabulatedNoise(StationaryNoise):
    """Any spectrum: a power law between the rows of a table, and flat below the first.

    Examples
    --------
    >>> TabulatedNoise(table=[[0.01, 400], [1, 4]]).power(np.array([0.1])).round(9)
    array([40.])
    """

    table: Annotated[Array, TableOption(2, ("frequency_hz", "noise_power"))]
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
