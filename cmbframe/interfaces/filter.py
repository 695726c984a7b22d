"""The filter interface."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from cmbframe._utils.arrays import Array, Flags
from cmbframe.data_model.fourier import FourierGrid
from cmbframe.errors import InputError
from cmbframe.options.base import Options

_SOURCES = {
    "sweep": "a variable `sweep` along time, or use a scan that has sweeps",
    "azimuth": "a variable `azimuth` along time, or use a scan such as constant_elevation",
    "hwp": "a variable `hwp` along time, or give the channel `hwp_hz`",
}


@dataclass(frozen=True, eq=False)
class Timeline:
    """What the detectors of a channel share, from which a filter makes its templates.

    At a time when no detector is observed, each series repeats its last good value.

    Attributes
    ----------
    observed
        Shape ``(time,)``: whether any detector is observed.
    sample_rate_hz
        Samples a second.
    detectors
        How many there are.
    sweep
        A whole number that names each sweep, if known.
    azimuth, hwp
        The angles of the telescope and of the half-wave plate in radians, if known.
    offsets_deg
        Shape ``(detector, 2)``: the detectors' places in the focal plane, if known.

    Examples
    --------
    >>> Timeline(np.ones(3, bool), sample_rate_hz=2).time_s
    array([0. , 0.5, 1. ])
    """

    observed: Flags
    sample_rate_hz: float
    detectors: int = 1
    sweep: Array | None = None
    azimuth: Array | None = None
    hwp: Array | None = None
    offsets_deg: Array | None = None

    @property
    def time_s(self) -> Array:
        """Seconds from the first sample."""
        return np.arange(self.observed.size) / self.sample_rate_hz

    def require(self, name: Literal["sweep", "azimuth", "hwp"]) -> Array:
        """One of the optional series.

        Raises
        ------
        InputError
            If the time stream lacks it, saying how to supply it.
        """
        values: Array | None = getattr(self, name)
        if values is None:
            raise InputError(
                f"needs `{name}`, which the time stream lacks; give its file {_SOURCES[name]}"
            )
        return values


class Filter(Options):
    """Templates whose amplitudes are marginalised from a time stream or a map, with a flat prior.

    The data are ``d = R s + T t + n``, and a filter gives columns of ``T``. The likelihood knows
    what they remove from the sky, so there is no transfer function. Templates may overlap, repeat
    or be zero. For time streams implement :meth:`templates`, :meth:`patterns` or both; and for
    maps, :meth:`stripes`. A filter's own options cannot be fitted.

    Examples
    --------
    >>> class Mains(Filter):
    ...     frequency_hz: float = 50
    ...     def templates(self, timeline):
    ...         phase = 2 * np.pi * self.frequency_hz * timeline.time_s
    ...         return np.column_stack([np.cos(phase), np.sin(phase)])
    >>> Mains().templates(Timeline(np.ones(1000, bool), sample_rate_hz=400)).shape
    (1000, 2)
    """

    plugin_kind: ClassVar[str] = "filter"

    def templates(self, timeline: Timeline) -> Any:
        """Functions of time, of which each detector has its own amplitudes.

        Returns
        -------
        numpy.ndarray or scipy.sparse.sparray or None
            Shape ``(time, template)``. Templates that are confined to stretches of time which do
            not overlap, such as sweeps, are nearly free however many there are.
        """
        return None

    def patterns(self, timeline: Timeline) -> Array | None:
        """Patterns across the focal plane, whose amplitudes are free at every sample.

        Returns
        -------
        numpy.ndarray or None
            Shape ``(detector, pattern)``.
        """
        return None

    def stripes(self, grid: FourierGrid) -> tuple[Array, Array] | None:
        """Functions along a map's columns, and along its rows. Each line has its own amplitudes.

        Returns
        -------
        tuple of numpy.ndarray, or None
            Of shapes ``(y, function)`` and ``(x, function)``. Either may have no function.
        """
        return None
