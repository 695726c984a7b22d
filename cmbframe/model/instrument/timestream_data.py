"""The evenly spaced samples of one detector or a focal plane, and where they looked."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, Any, Self, TypeAlias

import numpy as np
from pydantic import Field, PlainValidator, PositiveFloat, ValidationInfo, model_validator

from cmbframe._utils.arrays import Array, Flags, Indices, as_array
from cmbframe.errors import InputError, warn
from cmbframe.interfaces import EachDetector, Options, Pointing

SERIES = ("signal", "theta", "phi", "psi", "hwp", "q_axis", "flag", "sweep", "azimuth")
SHARED_SERIES = ("hwp", "sweep", "azimuth")
DETECTOR_OPTIONS = ("polariser_deg", "efficiency", "time_constant_s")

_ROUNDING = 1e-6  # pi in single precision is larger than pi
_UNITS = {"signal": "uK", "flag": None, "sweep": None}  # the others are angles
_RANGES = {
    "theta": (0, np.pi),
    "phi": (-2 * np.pi, 4 * np.pi),
    "psi": (-4 * np.pi, 4 * np.pi),
    "q_axis": (-4 * np.pi, 4 * np.pi),
    "azimuth": (-2 * np.pi, 4 * np.pi),
}


def _as_series(values: Any, info: ValidationInfo) -> Array:
    """Our own read-only arrays are shared, as a stream may fill much of the memory."""
    is_ragged = isinstance(values, list | tuple) and values and np.ndim(values[0])
    if is_ragged and len(lengths := sorted({np.size(row) for row in values})) > 1:
        raise InputError(
            f"the detectors have unequal lengths, from {lengths[0]} to {lengths[-1]} samples; pad "
            "the shorter ones and flag the padding, or make each a channel of its own"
        )
    ours = type(values) is np.ndarray and values.dtype == float and not values.flags.writeable
    unit = _UNITS.get(str(info.field_name), "rad")
    series: Array = values if ours and values.flags.owndata else as_array(values, "it", unit)
    if series.ndim not in (1, 2):
        raise InputError(f"must have one value a sample, but has shape {series.shape}")
    return series


def _as_offsets(values: Any) -> Array:
    offsets = as_array(values, "it", "deg")
    if offsets.shape[1:] != (2,) or not offsets.size or not np.isfinite(offsets).all():
        raise InputError(f"needs a finite [x, y] for each detector, got shape {offsets.shape}")
    if np.hypot(*offsets.T).max() > 180:
        raise InputError("must lie within 180 degrees of the boresight; is it in arcminutes?")
    return offsets


Series: TypeAlias = Annotated[Array, PlainValidator(_as_series)]
Offsets: TypeAlias = Annotated[Array, PlainValidator(_as_offsets)]
Times: TypeAlias = Flags | Indices | slice
Numbers: TypeAlias = float | Sequence[float]


class Timestream(Options):
    """The samples of one detector, or of a focal plane.

    A series has the shape ``(time,)``, or ``(detector, time)`` if the detectors differ in it.
    Angles are in radians, and flagged samples may hold anything. A focal plane gives either each
    detector's pointing, or the boresight's with ``offsets_deg``, which takes far less memory.

    Examples
    --------
    >>> pair = Timestream(
    ...     signal=np.zeros((2, 3)), theta=[1.0] * 3, phi=[0.0, 0.1, 0.2], psi=[0.0] * 3,
    ...     offsets_deg=[[0, 0], [1, 0]], polariser_deg=[0, 90], sample_rate_hz=10,
    ... )
    >>> pair.shape, np.degrees(pair.pointing(1).theta - 1).round(9)
    ((2, 3), array([1., 1., 1.]))
    """

    signal: Series | None = None
    """The data in uK_CMB. Leave it out to describe a pointing to simulate."""
    theta: Series
    """Colatitude."""
    phi: Series
    """Longitude."""
    psi: Series | None = None
    """The angle of the detector's x axis, from south towards east. Default: 0."""
    hwp: Series | None = None
    """The angle of an ideal half-wave plate from the detectors' x axis, if there is one."""
    flag: Series | None = None
    """Samples that are not zero here are bad."""
    sweep: Series | None = None
    """A whole number that names each sweep."""
    azimuth: Series | None = None
    """The telescope's azimuth."""
    sample_rate_hz: PositiveFloat
    """Samples a second."""
    offsets_deg: Offsets | None = None
    """Each detector's [x, y] from the boresight, whose pointing theta, phi and psi then are."""
    polariser_deg: Annotated[Numbers, EachDetector()] = 0
    """The angle of the polariser from the detector's x axis."""
    efficiency: Annotated[Numbers, Field(ge=0, le=1), EachDetector()] = 1
    """The response to polarisation, over that to intensity."""
    time_constant_s: Annotated[Numbers, Field(ge=0), EachDetector()] = 0
    """The time in which the detector's response to the sky decays by a factor of e."""
    frame: str | None = None
    """The pointing's coordinates, such as "galactic". Maps that state others are refused."""
    demodulated: str | None = Field(default=None, pattern="^[IQU]+$")
    """For demodulated data, the one Stokes parameter that each stream holds, as in "IQUIQU".
    Those of Q and U are times `efficiency`, and have twice the noise power of their detector."""
    q_axis: Series | None = None
    """The angle of the axis of demodulated Q, from south towards east. Default: 0."""
    lowpass_hz: PositiveFloat | None = None
    """The frequency above which demodulation has removed the sky. A run warns if that matters."""

    @model_validator(mode="after")
    def _is_sound(self) -> Self:
        series = {name: getattr(self, name) for name in SERIES if getattr(self, name) is not None}
        if len({values.shape[-1] for values in series.values()}) > 1:
            sizes = ", ".join(f"{name} has {values.shape[-1]}" for name, values in series.items())
            raise InputError(f"the series have unequal lengths: {sizes} samples")
        if not all(values.size for values in series.values()):
            raise InputError("has no samples")
        if self.demodulated and self.hwp is not None:
            raise InputError("demodulated streams no longer depend on the plate; leave out `hwp`")
        if self.demodulated and np.any(self.time_constant_s):
            raise InputError("a time constant also turns Q into U; remove it before demodulating")
        if self.q_axis is not None and not self.demodulated:
            raise InputError("q_axis goes with `demodulated`")
        self._check_detectors(series)
        good = self.good
        anywhere = good if good.ndim == 1 else np.asarray(good.any(axis=0))
        for name, values in series.items():
            _check(name, values, good if values.ndim == good.ndim else anywhere)
        if self.hwp is not None:
            _require_radians(self.hwp, anywhere)
        return self

    def _check_detectors(self, series: dict[str, Array]) -> None:
        for name in SHARED_SERIES:
            if name in series and series[name].ndim > 1:
                raise InputError(f"{name} is the same for all detectors, and lies along time alone")
        counts = self._detector_counts()
        if len(set(counts.values())) > 1:
            sizes = ", ".join(f"{name} has {count}" for name, count in counts.items())
            raise InputError(f"the numbers of detectors differ: {sizes}")
        if self.signal is not None and self.signal.ndim == 1 and self.detectors > 1:
            raise InputError(
                f"signal is that of one detector, but {next(iter(counts))} has {self.detectors}"
            )
        if self.detectors > 1 and counts.keys() <= {"signal", "flag"}:
            name = next(iter(counts))
            raise InputError(
                f"{name} must have one value a sample, but has shape {series[name].shape}; for a "
                "focal plane, give theta and phi that shape too, or give offsets_deg"
            )
        if self.demodulated and len(self.demodulated) != self.detectors:
            raise InputError(f"demodulated needs a letter for each of {self.detectors} streams")
        if self.offsets_deg is not None and self.psi is None and self.offsets_deg.any():
            raise InputError("offsets_deg needs the boresight's `psi`")

    def _detector_counts(self) -> dict[str, int]:
        given = [(name, 2) for name in (*SERIES, "offsets_deg")]
        given += [(name, 1) for name in DETECTOR_OPTIONS]
        given += [("demodulated", 0)] if len(self.demodulated or "") > 1 else []
        return {n: len(getattr(self, n)) for n, ndim in given if np.ndim(getattr(self, n)) == ndim}

    @property
    def detectors(self) -> int:
        """How many there are."""
        return max(self._detector_counts().values(), default=1)

    @property
    def shape(self) -> tuple[int, ...]:
        """``(time,)`` if nothing is given for each detector, and else ``(detector, time)``."""
        times = self.theta.shape[-1]
        return (self.detectors, times) if self._detector_counts() else (times,)

    @property
    def good(self) -> Flags:
        """The samples that are not flagged, of shape :attr:`shape`."""
        good = np.ones(self.shape, bool)
        return good if self.flag is None else good & (self.flag == 0)

    def pointing(self, detector: int = 0, times: Times = slice(None)) -> Pointing:
        """Where a detector looks at some times. Flagged samples give whatever they hold."""
        psi = np.broadcast_to(0.0, self.theta.shape) if self.psi is None else self.psi
        theta, phi, psi = (
            (angle if angle.ndim == 1 else angle[detector])[times]
            for angle in (self.theta, self.phi, psi)
        )
        if theta.size and not (theta.min() >= 0 and theta.max() <= np.pi):
            theta = theta.clip(0, np.pi)
        if self.offsets_deg is None or not self.offsets_deg[detector].any():
            return Pointing(theta, phi, psi)
        x, y = np.radians(self.offsets_deg[detector])
        bearing = np.arctan2(y, x)
        with np.errstate(invalid="ignore"):
            return Pointing.compose(phi, theta, psi + bearing, np.hypot(x, y), -bearing)

    def in_frame(self, pointing: Pointing, frame: str | None) -> Self:
        """The same stream, given its ``theta``, ``phi`` and ``psi`` in other coordinates.

        The axis of demodulated Q stays where it is on the sky.
        """
        psi = None if self.psi is None and not self.demodulated else pointing.psi
        turned = self.replace(theta=pointing.theta, phi=pointing.phi, psi=psi, frame=frame)
        if not self.demodulated:
            return turned
        rows = range(self.detectors)
        change = np.array([turned.pointing(d).psi - self.pointing(d).psi for d in rows])
        axis = change.reshape(self.shape) + (0 if self.q_axis is None else self.q_axis)
        return turned.replace(q_axis=axis % (2 * np.pi))

    def good_pointing(self, detector: int = 0) -> Pointing:
        """A detector's pointing at every sample, with NaN where it is flagged."""
        pointing = self.pointing(detector)
        if self.flag is None:
            return pointing
        good = (self.flag if self.flag.ndim == 1 else self.flag[detector]) == 0
        return pointing if good.all() else Pointing(*(np.where(good, a, np.nan) for a in pointing))

    def polariser(self, stokes: str, keep: Times, detector: int = 0) -> Array:
        """Weights of I, Q and U in the detector's frame, as one column or a column a sample.

        They are ``1, e cos 2a, e sin 2a``, where a is the polariser's angle, or its mirror image
        in the plate's axis. A demodulated stream has either the first or the other two.
        """
        holds = self.demodulated[detector] if self.demodulated else "IQU"
        angle = np.radians([self.of_detector("polariser_deg", detector)])
        if self.hwp is not None and stokes != "I":
            angle = 2 * self.hwp[keep] - angle
        if holds in ("Q", "U") and stokes != "I":
            angle = angle + (holds == "U") * np.pi / 4 - self.pointing(detector, keep).psi
            if (axis := self.q_axis) is not None:
                angle += (axis if axis.ndim == 1 else axis[detector])[keep]
        efficiency = self.of_detector("efficiency", detector) * (holds != "I")
        q, u = efficiency * np.cos(2 * angle), efficiency * np.sin(2 * angle)
        rows = {"I": np.full_like(angle, "I" in holds), "Q": q, "U": u}
        return np.array([rows[name] for name in stokes])

    def of_detector(self, option: str, detector: int) -> float:
        """One detector's value of an option such as "efficiency"."""
        value = getattr(self, option)
        return float(value[detector] if np.ndim(value) else value)


def _check(name: str, values: Array, good: Flags) -> None:
    if (bad := np.argwhere(good & ~np.isfinite(values))).size:
        which = f" of detector {bad[0, 0]}" if values.ndim > 1 else ""
        if values.ndim > 1 and bad[0, 1] and not np.isfinite(values[bad[0, 0], bad[0, 1] :]).any():
            which += ", which ends there, as if the detectors had unequal lengths"
        raise InputError(
            f"{name} is NaN or infinite in {len(bad)} samples that are not flagged, first in "
            f"sample {bad[0, -1]}{which}; set `flag` to 1 there"
        )
    if name == "sweep" and (fractions := values[good] % 1).any():
        raise InputError(f"sweep must hold whole numbers, but has {values[good][fractions > 0][0]}")
    low, high = _RANGES.get(name, (-np.inf, np.inf))
    least, most = values.min(where=good, initial=high), values.max(where=good, initial=low)
    if least >= low - _ROUNDING and most <= high + _ROUNDING:
        return
    if name == "theta" and least < 0 and max(-least, most) <= np.pi / 2 + _ROUNDING:
        advice = "it looks like a latitude: give the colatitude, pi / 2 - latitude"
    elif max(-least, most) <= 360:
        advice = "if it is in degrees, convert it to radians"
    else:
        advice = "convert it to radians within one turn, or flag the samples that are wrong"
    raise InputError(
        f"{name} is out of range: it runs from {least:.4g} to {most:.4g}, and must lie between "
        f"{low:.4g} and {high:.4g} radians; {advice}"
    )


def _require_radians(hwp: Array, good: Flags) -> None:
    """A plate's angle may count whole turns, so its range cannot show that it is in degrees.

    Its steps can: in radians they are small, unless the angle wraps within a turn or two.
    """
    times = np.flatnonzero(good)
    values = hwp[times]
    if abs(values).max(initial=0) <= 4 * np.pi + _ROUNDING:
        return
    steps, gaps = np.diff(values), np.diff(times)
    moves = abs(steps[(gaps == 1) & (steps != 0)])
    is_fast = moves.size and np.median(moves) > np.pi
    usual = np.median(steps / gaps) if steps.size else 0
    falls = -np.sign(usual) * (steps - usual * gaps)
    wraps = any((abs(falls - turn) < 1).any() for turn in (90, 180, 360) if np.ptp(values) <= turn)
    is_stepped = not (values % 11.25).any()
    if is_stepped or (abs(values).max() <= 360 and (is_fast or wraps)):
        raise InputError(
            f"hwp runs from {values.min():.4g} to {values.max():.4g}, and steps as an angle in "
            "degrees does; convert it to radians"
        )
    if is_fast:
        warn(
            f"hwp moves by {np.median(moves):.3g} radians a sample, which is over half a turn; if "
            "it is in degrees, convert it to radians, and if not, reduce it to one turn"
        )
