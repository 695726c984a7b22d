"""A time stream as a map-maker sees it: with its offset and filters, and no foregrounds."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse, special

from cmbframe._utils.arrays import Array, Indices
from cmbframe.interfaces import Diagonal, Geometry, Observation, Operator, Sparse
from cmbframe.model.instrument.channel import Channel
from cmbframe.model.instrument.coverage import Coverage
from cmbframe.model.instrument.scanning import by_pixel, observed_pixels
from cmbframe.model.instrument.timestream import TimestreamChannel

_FALSE_ALARM = 1e-6  # the chance of calling a plate reversed, if the noise is white
_MARGIN = 1.1  # and a further factor, for noise that ties neighbouring pixels together


class Stream:
    """One channel. Its samples are added to the ``coverage``.

    Attributes
    ----------
    remembers
        Whether it has time constants, so that a sample depends on more than its own pixel.
    """

    def __init__(
        self, channel: Channel, observation: Observation, geometry: Geometry, coverage: Coverage
    ) -> None:
        self.observation = observation = _without_foregrounds(observation, channel)
        assert observation.detectors is not None
        self._channel, self._geometry = channel, geometry
        self.remembers = observation.detectors.have_time_constants
        self._adjustment = _adjustment(channel, geometry.stokes)
        self._pixels = np.empty(observation.count, np.intp)
        self._weights = np.empty((observation.count, len(geometry.stokes)))
        for reading in observation.detectors.readings():
            pixels, _, rows = observed_pixels(geometry, reading)
            rows = self._adjustment.T @ rows
            coverage.add(pixels, rows, observation.noise.variance[reading.samples])
            self._pixels[reading.samples], self._weights[reading.samples] = pixels, rows.T

    @property
    def has_offset(self) -> bool:
        """Whether its templates hold a constant."""
        return bool(abs(self.observation.project(np.ones(self.observation.count))).max() < 1e-6)

    def pointing(self, used: Indices) -> Operator:
        """``P``, from values ``(stokes, used)`` in some pixels that include all that it reads."""
        stokes, size = len(self._geometry.stokes), self._geometry.n_pixels
        place = np.zeros(size, np.int32 if stokes * size < 2**31 else np.intp)
        place[used] = np.arange(used.size)
        if self.remembers:
            assert self.observation.detectors is not None
            whole = self.observation.detectors.operator(partial(by_pixel, self._geometry), True)
            spread = sparse.eye_array(size, format="csc")[:, used]
            return whole @ Sparse(sparse.kron(self._adjustment, spread, format="csc"))
        columns = place[self._pixels, None] + (used.size * np.arange(stokes)).astype(place.dtype)
        kind = np.int32 if columns.size < 2**31 else np.intp
        starts = np.arange(0, columns.size + 1, stokes, dtype=kind)
        entries = self._weights.ravel(), columns.ravel(), starts
        return Sparse(sparse.csr_array(entries, (self._pixels.size, stokes * used.size)))

    def filtered_part(self, pointing: Operator) -> Operator | None:
        """What the filters take from ``P^T N^-1 P``, if that needs no pass over the samples.

        So it is for white noise, where a template's sum over each pixel is all that matters.
        """
        noise, filters = self.observation.noise, self.observation.filters
        has_others = self.observation.templates or self.observation.fitted_sets
        if filters is None or filters.patterns.size or has_others:
            return None
        if not (isinstance(noise.root, Diagonal) and isinstance(pointing, Sparse)):
            return None
        root = filters.scatter(noise.variance**-0.5)
        is_even = np.ptp(noise.variance) == 0
        projector = filters.projector(filters.observed if is_even else root)
        return projector.fitted_part(self._by_detector(pointing.matrix, root))

    def prefers_reversed_plate(self, sky: Array, weighted: Array) -> bool:
        """Whether more polarisation is found if the plate is taken to turn the other way.

        ``sky`` is the map, and ``weighted`` is ``N^-1`` times what it leaves of this stream. Both
        senses read the data at four times the plate's frequency, where the noise is about white,
        so comparing them needs no true noise level. It is an F test.
        """
        channel, observed = self._channel, self.observation.samples.observed
        hwp = channel.stream.hwp if isinstance(channel, TimestreamChannel) else None
        if hwp is None or self._geometry.stokes == "I":
            return False
        response = self._weights[:, -2] + 1j * self._weights[:, -1]
        fitted = (response * (sky[-2] - 1j * sky[-1])[self._pixels]).real
        weighted = weighted + fitted / self.observation.noise.variance
        forward, modes = self._polarised_power(response, weighted)
        response *= np.exp(-8j * np.where(np.isfinite(hwp), hwp, 0))[np.nonzero(observed)[-1]]
        backward, modes_back = self._polarised_power(response, weighted)
        if not (modes and modes_back):
            return False
        least = _MARGIN * special.fdtri(modes_back, modes, 1 - _FALSE_ALARM)
        return bool(backward / modes_back > least * forward / modes)

    def _polarised_power(self, response: Any, weighted: Array) -> tuple[float, int]:
        """About the chi-square that a map of Q and U would remove, and its number of values.

        ``response`` is each sample's to Q, plus i times that to U.
        """
        weight = np.bincount(self._pixels, abs(response) ** 2 / self.observation.noise.variance)
        q, u = (np.bincount(self._pixels, weighted * r) for r in (response.real, response.imag))
        seen = weight > 0
        return float(2 * np.sum((q**2 + u**2)[seen] / weight[seen])), 2 * int(seen.sum())

    def _by_detector(self, matrix: Any, root: Array) -> Iterator[Any]:
        """Each detector's rows of ``N^-1/2 P``, with empty ones where it is not observed."""
        stokes = len(self._geometry.stokes)
        edges = stokes * np.cumsum([0, *np.count_nonzero(root, axis=1)])
        for own, (first, last) in zip(root, pairwise(edges), strict=True):
            starts = stokes * np.append(0, np.cumsum(own > 0)).astype(matrix.indices.dtype)
            values = matrix.data[first:last] * own[own > 0].repeat(stokes)
            entries = values, matrix.indices[first:last], starts
            yield sparse.csr_array(entries, (own.size, matrix.shape[1]))


def _without_foregrounds(observation: Observation, channel: Channel) -> Observation:
    """With only the channel's own templates: its offset, its filters and its modes below lmin."""
    sets = observation.template_sets
    own = tuple(
        one
        for one in sets
        if one.operator is observation.filters or (channel.lmin and one is sets[-1])
    )
    offset = {name: t for name, t in observation.templates.items() if name == "offset"}
    if len(own) == len(sets) and len(offset) == len(observation.templates):
        return observation
    return replace(observation, templates=offset, template_sets=own)


def _adjustment(channel: Channel, stokes: str) -> Array:
    """The channel's calibration and polarisation angle, as a matrix on the Stokes parameters."""
    matrix, angle = np.eye(len(stokes)), 2 * np.radians(channel.polarisation_angle_deg)
    if stokes != "I":
        matrix[-2:, -2:] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    return channel.calibration * matrix
