"""Pointing that an instrument recorded, or another code made."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import PrivateAttr, model_validator

import cmbframe
from cmbframe import InputError
from cmbframe.interfaces import Array, FileOption, Indices, Motion, Pointing, Scan, Schedule


class RecordedScan(Scan):
    """The pointing of a time-stream file, with its flags, sweeps and azimuth.

    Of a focal plane it takes the boresight, or the first detector if the file has no boresight.

    Examples
    --------
    >>> import cmbframe as cf
    >>> cf.write_timestream("scan.nc", cf.Timestream(theta=[1, 1], phi=[0, 0.1], sample_rate_hz=2))
    >>> RecordedScan(file="scan.nc").schedule()
    Schedule(sample_rate_hz=2.0, duration_s=1.0)
    """

    file: Annotated[Path, FileOption()]
    """A time stream. Its detector data are not read."""

    _stream: cmbframe.Timestream = PrivateAttr()

    @model_validator(mode="after")
    def _load(self) -> Self:
        stream = cmbframe.read_timestream(self.file, signal=False, mixed=True)
        flag = ~np.atleast_2d(stream.good).any(axis=0) if stream.theta.ndim == 1 else stream.flag
        self._stream = stream.replace(offsets_deg=None, flag=flag)
        object.__setattr__(self, "frame", self.frame or stream.frame)
        return self

    def pointing(self, time_s: Array) -> Pointing:
        index = self._index(time_s)
        return Pointing(*(angle[index] for angle in self._stream.good_pointing()))

    def motion(self, time_s: Array) -> Motion:
        index, series = self._index(time_s), (self._stream.sweep, self._stream.azimuth)
        return Motion(None, *(None if values is None else values[index] for values in series))

    def schedule(self) -> Schedule:
        rate = self._stream.sample_rate_hz
        return Schedule(rate, self._stream.shape[-1] / rate)

    def _index(self, time_s: Array) -> Indices:
        rate, count = self._stream.sample_rate_hz, self._stream.shape[-1]
        index = np.rint(time_s * rate).astype(np.intp)
        if np.any((abs(time_s * rate - index) > 1e-4) | (index < 0) | (index >= count)):
            raise InputError(
                f"{self.file} holds {count} samples at {rate:g} Hz, and no pointing between "
                "or beyond them; leave out the channel's sample_rate_hz and duration_s"
            )
        return index
