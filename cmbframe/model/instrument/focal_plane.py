"""The detectors of a time stream, and their response to the sky."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate

import numpy as np
from pydantic import Field, PositiveInt

from cmbframe._utils.arrays import Array, Flags, Indices
from cmbframe.data_model.detectors import Reading
from cmbframe.interfaces import Diagonal, Linear, Operator, Options, Pointing, block_diagonal
from cmbframe.model.instrument.time_constant import LowPass, needed_samples
from cmbframe.model.instrument.timestream_data import Times, Timestream

_GROUP = 2**20  # samples that share one transform of the sky, at the least
_SAMPLES_A_MODE = 12  # and so many that the transform costs less than reading them
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


class FocalPlane(Options):
    """A ready-made focal plane: pairs of detectors with crossed polarisers, spread over a disc.

    The pairs lie on a sunflower spiral, and their polarisers are at 0 and 45 degrees in turn.

    Examples
    --------
    >>> FocalPlane(detectors=4, radius_deg=2).polariser_deg
    array([  0.,  90.,  45., 135.])
    """

    detectors: PositiveInt
    """How many there are."""
    radius_deg: float = Field(ge=0, le=90)
    """The radius of the field of view."""

    @property
    def offsets_deg(self) -> Array:
        """Shape ``(detector, 2)``."""
        pair = np.arange(self.detectors) // 2
        radius = self.radius_deg * np.sqrt(pair / max(pair[-1], 1))
        bearing = _GOLDEN_ANGLE * pair
        return np.column_stack([radius * np.cos(bearing), radius * np.sin(bearing)])

    @property
    def polariser_deg(self) -> Array:
        """Shape ``(detector,)``."""
        return np.resize([0.0, 90.0, 45.0, 135.0], self.detectors)


@dataclass(frozen=True, eq=False)
class DetectorGroups:
    """The detectors of a time stream, in groups that each share one transform of the sky.

    Attributes
    ----------
    observed
        Shape ``(detector, time)``.
    gains
        Each detector's factor on the sky.
    modes
        How many the sky has.
    """

    stream: Timestream
    observed: Flags
    gains: Array
    stokes: str
    modes: int

    @property
    def have_time_constants(self) -> bool:
        """Whether any sample depends on the sky at other times."""
        return bool(np.any(self.stream.time_constant_s))

    def readings(self) -> Iterator[Reading]:
        """One for each group, computed anew."""
        return map(self.reading, range(len(self._groups)))

    def reading(self, number: int) -> Reading:
        """That of one group."""
        group = self._groups[number]
        times = [self._times(d) for d in group]
        pointings = [self.stream.pointing(d, t) for d, t in zip(group, times, strict=True)]
        polarisers = [
            self.gains[d] * self.stream.polariser(self.stokes, t, d)
            for d, t in zip(group, times, strict=True)
        ]
        pointing, polariser = pointings[0], polarisers[0]
        if len(group) > 1:
            pointing = Pointing(*map(np.concatenate, zip(*pointings, strict=True)))
            shapes = [(len(self.stokes), own.theta.size) for own in pointings]
            polariser = np.hstack(list(map(np.broadcast_to, polarisers, shapes)))
        samples = slice(self._edges[group.start], self._edges[group.stop])
        if not any(map(self._tau, group)):
            return Reading(pointing, polariser, None, slice(None), samples)
        observed = [self.observed[d][needed_samples(self.observed[d], self._tau(d))] for d in group]
        readout = block_diagonal([self._low_pass(d) for d in group])
        return Reading(pointing, polariser, readout, np.concatenate(observed), samples)

    def courses(self) -> Iterator[Array]:
        """For each group's observed samples, the angle from the x axis to the way they move.

        It is NaN where a sample has no observed neighbour, or the detector stands still.
        """
        for group in self._groups:
            yield np.concatenate([self._course(d) for d in group])

    def operator(self, read: Callable[[Reading], Operator], keep: bool) -> Operator:
        """All groups' operators from one vector to their samples, stacked.

        Unless they are to be kept, each is made again whenever it is applied.
        """
        makers = [partial(self._operator, read, number) for number in range(len(self._groups))]
        first = makers[0]()
        if len(makers) == 1 and keep:
            return first
        if keep:
            makers = [partial(_same, part) for part in (first, *(make() for make in makers[1:]))]
        places = [slice(self._edges[g.start], self._edges[g.stop]) for g in self._groups]
        parts, size = list(zip(makers, places, strict=True)), self._edges[-1]

        def forward(vector: Array) -> Array:
            samples = np.empty(size)
            for make, place in parts:
                samples[place] = make().apply(vector)
            return samples

        def adjoint(samples: Array) -> Array:
            return np.asarray(sum(make().apply_adjoint(samples[place]) for make, place in parts))

        return Linear((size, first.shape[1]), forward, adjoint)

    def _operator(self, read: Callable[[Reading], Operator], number: int) -> Operator:
        reading = self.reading(number)
        return read(reading) if reading.readout is None else reading.readout @ read(reading)

    @cached_property
    def _edges(self) -> list[int]:
        return list(accumulate(self.observed.sum(axis=1).tolist(), initial=0))

    @cached_property
    def _groups(self) -> list[range]:
        detectors, times = self.observed.shape
        step = -(-max(_GROUP, _SAMPLES_A_MODE * self.modes) // times)
        return [range(first, min(first + step, detectors)) for first in range(0, detectors, step)]

    def _tau(self, detector: int) -> float:
        """The time constant in samples."""
        return self.stream.of_detector("time_constant_s", detector) * self.stream.sample_rate_hz

    def _low_pass(self, detector: int) -> Operator:
        observed, tau = self.observed[detector], self._tau(detector)
        return LowPass(observed, tau) if tau else Diagonal(np.ones(observed.sum()))

    def _times(self, detector: int) -> Times:
        """The times whose pointing a detector's samples depend on."""
        observed: Flags = self.observed[detector]
        if observed.all():
            return slice(None)
        if not (tau := self._tau(detector)) or not observed.any():
            return observed
        return _trusted(self.stream, detector, np.flatnonzero(needed_samples(observed, tau)))

    def _course(self, detector: int) -> Array:
        times = np.flatnonzero(self.observed[detector])
        theta, phi, psi = self.stream.pointing(detector, times)
        index, goes_on = np.arange(times.size), np.diff(times, append=-1) == 1
        other = np.where(goes_on, index + 1, index - np.roll(goes_on, 1))
        seen = Pointing.compose(-psi, -theta, phi[other] - phi, theta[other])
        return np.where((other != index) & (seen.theta > 1e-12), seen.phi, np.nan)


def _same(operator: Operator) -> Operator:
    return operator


def _trusted(stream: Timestream, detector: int, times: Indices) -> Indices:
    """The same times, but the nearest good one where a flagged sample's pointing is not credible.

    It is credible if it lies where the telescope could have moved at twice its greatest speed.
    """
    good = np.flatnonzero(np.isfinite(stream.good_pointing(detector).theta))
    nearest = good[np.rint(np.interp(times, good, np.arange(good.size))).astype(np.intp)]
    with np.errstate(invalid="ignore", over="ignore"):
        pointing = stream.pointing(detector)
        directions = pointing.directions()
        steps = np.linalg.norm(np.diff(directions[good], axis=0), axis=1)[np.diff(good) == 1]
        moved = np.linalg.norm(directions[times] - directions[nearest], axis=1)
        credible = moved <= 2 * steps.max(initial=0) * abs(times - nearest)
    for angle in (pointing.phi, pointing.psi):
        credible &= abs(angle[times]) < 5 * np.pi
    if stream.hwp is not None:
        credible &= np.isfinite(stream.hwp[times])
    return np.where(credible, times, nearest)
