"""Pixels as the means that they are, where their true shapes matter.

An isotropic pixel window is right for the power on average. Near and above the Nyquist multipole
that is not enough: a pixel's window vanishes on the reciprocal lattice, which is just where power
aliases from. So the sky is drawn on sub-pixels and averaged.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cmbframe._utils.arrays import Flags, Indices
from cmbframe.interfaces import Diagonal, Geometry, Observation, Operator, Pointing, Sparse


class SubPixels(NamedTuple):
    """A map's observed pixels, each cut into parts.

    Attributes
    ----------
    observed
        The parts, of shape ``(stokes, n_pixels)`` on the finer grid.
    """

    grid: Geometry
    observed: Flags
    mean: Sparse

    @classmethod
    def of(cls, observation: Observation, factor: int, *, transported: bool) -> Self:
        """Cut each pixel ``factor`` by ``factor``. The geometry must offer that."""
        geometry, pixels = observation.geometry, observation.samples.observed
        found = geometry.subdivided(factor)
        assert found is not None
        grid, parent = found
        mean = pixel_mean(grid, geometry, parent, pixels[:, parent], pixels, transported)
        return cls(grid, pixels[:, parent], mean)

    def synthesis(self, lmax: int) -> Operator:
        """From the modes up to ``lmax`` to the mean of each pixel's parts."""
        return self.mean @ self.grid.extended(lmax).synthesis(self.observed)

    def apply(self, observation: Observation) -> Observation:
        """With the exact response. ``transfer`` keeps the isotropic window, as a guide."""
        ratio = np.divide(self.grid.pixel_window(), observation.geometry.pixel_window())
        response = self.synthesis(self.grid.lmax) @ Diagonal(observation.transfer * ratio)
        return replace(observation, response=response)


def pixel_mean(
    fine: Geometry,
    coarse: Geometry,
    parent: Indices,
    parts: Flags,
    wholes: Flags,
    transported: bool,
) -> Sparse:
    """From the flagged fine pixels to the mean over each flagged coarse one.

    If ``transported``, Q and U are carried along the geodesic to the coarse pixel's centre before
    they are added. A map-maker does not do that.
    """
    column = np.cumsum(parts).reshape(parts.shape) - 1
    row = np.cumsum(wholes).reshape(wholes.shape) - 1
    area, entries = np.broadcast_to(fine.pixel_area, parent.shape), []
    for layer, stokes in enumerate(fine.stokes):
        used = np.flatnonzero((parent >= 0) & wholes[layer, parent])
        into = parent[used]
        weight = area[used] / np.bincount(into, area[used])[into]
        if transported and stokes != "I":
            turn = weight * _transport(fine.pointing(used), coarse.pointing(into))
            weight, other, sign = turn.real, *((layer + 1, -1) if stokes == "Q" else (layer - 1, 1))
            entries.append((sign * turn.imag, row[layer, into], column[other, used]))
        entries.append((weight, row[layer, into], column[layer, used]))
    values, *where = map(np.concatenate, zip(*entries, strict=True))
    return Sparse(sparse.coo_array((values, where), (int(wholes.sum()), int(parts.sum()))))


def _transport(start: Pointing | None, end: Pointing | None) -> NDArray[np.complex128]:
    """The factor on ``Q + iU`` that refers it to the axes at the geodesic's other end."""
    if start is None or end is None:
        return np.ones(1, complex)
    half = (end.phi - start.phi) / 2
    middle, gap = (start.theta + end.theta) / 2, (start.theta - end.theta) / 2
    meridians = 2 * np.arctan2(np.sin(half) * np.cos(middle), np.cos(half) * np.cos(gap))
    return np.asarray(np.exp(2j * (start.psi - end.psi - meridians)))
