"""A time stream as a map-maker sees it: with its offset and filters, and no foregrounds."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from cmbframe._utils.arrays import Array, Indices
from cmbframe.interfaces import Diagonal, Geometry, Observation, Operator, Sparse
from cmbframe.model.instrument.coverage import Coverage
from cmbframe.model.instrument.scanning import by_pixel, observed_pixels


class Stream:
    """One channel. Its samples are added to the ``coverage``.

    Attributes
    ----------
    remembers
        Whether it has time constants, so that a sample depends on more than its own pixel.
    """

    def __init__(self, observation: Observation, geometry: Geometry, coverage: Coverage) -> None:
        if observation.templates.keys() - {"offset"}:
            offset = {name: t for name, t in observation.templates.items() if name == "offset"}
            observation = replace(observation, templates=offset)
        assert observation.detectors is not None
        self.observation, self._geometry = observation, geometry
        self.remembers = observation.detectors.have_time_constants
        self._pixels = np.empty(observation.count, np.intp)
        self._weights = np.empty((observation.count, len(geometry.stokes)))
        for reading in observation.detectors.readings():
            pixels, _, rows = observed_pixels(geometry, reading)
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
            columns = (used + size * np.arange(stokes)[:, None]).ravel()
            return whole @ Sparse(sparse.eye_array(stokes * size, format="csc")[:, columns])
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
        if filters is None or filters.patterns.size or self.observation.templates:
            return None
        if not (isinstance(noise.root, Diagonal) and isinstance(pointing, Sparse)):
            return None
        root = filters.scatter(noise.variance**-0.5)
        is_even = np.ptp(noise.variance) == 0
        projector = filters.projector(filters.observed if is_even else root)
        return projector.fitted_part(self._by_detector(pointing.matrix, root))

    def _by_detector(self, matrix: Any, root: Array) -> Iterator[Any]:
        """Each detector's rows of ``N^-1/2 P``, with empty ones where it is not observed."""
        stokes = len(self._geometry.stokes)
        edges = stokes * np.cumsum([0, *np.count_nonzero(root, axis=1)])
        for own, (first, last) in zip(root, pairwise(edges), strict=True):
            starts = stokes * np.append(0, np.cumsum(own > 0)).astype(matrix.indices.dtype)
            values = matrix.data[first:last] * own[own > 0].repeat(stokes)
            entries = values, matrix.indices[first:last], starts
            yield sparse.csr_array(entries, (own.size, matrix.shape[1]))
