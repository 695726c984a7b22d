"""How scans cover each pixel: how often, in which directions, and at which polariser angles."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple, Self

import numpy as np

from cmbframe._utils.arrays import Array, Indices
from cmbframe.interfaces import Geometry, Observation
from cmbframe.model.instrument.scanning import observed_pixels


class Coverage(NamedTuple):
    """What the observed samples of all time streams add up to, in each pixel of a grid."""

    hits: Indices
    """Their number."""
    weight: Array
    """``P^T N^-1 P`` as if the noise were white, of shape ``(pixel, stokes, stokes)``."""

    @classmethod
    def of(cls, geometry: Geometry, observations: Sequence[Observation]) -> Self:
        """Observations that are not time streams are left out."""
        coverage = cls.empty(geometry)
        for observation in observations:
            for reading in observation.detectors.readings() if observation.detectors else ():
                pixels, _, rows = observed_pixels(geometry, reading)
                coverage.add(pixels, rows, observation.noise.variance[reading.samples])
        return coverage

    @classmethod
    def empty(cls, geometry: Geometry) -> Self:
        """That of no samples."""
        size, stokes = geometry.n_pixels, len(geometry.stokes)
        return cls(np.zeros(size, np.intp), np.zeros((size, stokes, stokes)))

    def add(self, pixels: Indices, rows: Array, variance: Array) -> None:
        """Count samples that have these weights ``(stokes, sample)`` in these pixels."""
        weighted, size = rows / variance, self.hits.size
        self.hits[:] += np.bincount(pixels, minlength=size)
        for i, j in combinations_with_replacement(range(len(rows)), 2):
            self.weight[:, i, j] += np.bincount(pixels, rows[i] * weighted[j], size)
            self.weight[:, j, i] = self.weight[:, i, j]

    def conditioning(self) -> Array:
        """The least eigenvalue of the weight of Q and U over the greatest, with I marginalised.

        It is 1 where the polariser angles are even, 0 where Q cannot be told from U, and NaN where
        there are no hits.
        """
        weight = self.weight[self.hits > 0]
        polarised = weight[:, -2:, -2:]
        scale = np.trace(polarised, axis1=1, axis2=2)
        if weight.shape[1] == 3:
            intensity = np.maximum(weight[:, :1, :1], 1e-300)
            polarised = polarised - weight[:, 1:, :1] * weight[:, :1, 1:] / intensity
        least, most = np.linalg.eigvalsh(polarised).T
        found = np.full(self.hits.size, np.nan)
        is_measured = least > 1e-12 * scale
        found[self.hits > 0] = np.divide(least, most, np.zeros(least.size), where=is_measured)
        return found


def cross_linking(geometry: Geometry, observations: Sequence[Observation]) -> Array:
    """``1 - |mean exp(2i a)|`` in each pixel, over the directions ``a`` in which it is crossed.

    It is 0 where all crossings are parallel, 1 where they are even, and NaN where there are none.
    """
    sums = np.zeros((3, geometry.n_pixels))
    for detectors in (one.detectors for one in observations if one.detectors):
        for reading, course in zip(detectors.readings(), detectors.courses(), strict=True):
            pixels, psi, _ = observed_pixels(geometry, reading)
            pixels, angle = pixels[~np.isnan(course)], 2 * (psi + course)[~np.isnan(course)]
            terms = None, np.cos(angle), np.sin(angle)
            sums += [np.bincount(pixels, term, geometry.n_pixels) for term in terms]
    aligned = np.divide(
        np.hypot(*sums[1:]), sums[0], np.full_like(sums[0], np.nan), where=sums[0] > 0
    )
    return np.asarray(np.maximum(1 - aligned, 0))
