"""Pixels as the means that they are, where their true shapes matter.

An isotropic pixel window is right for the power on average. Near and above the Nyquist multipole
that is not enough: a pixel's window vanishes on the reciprocal lattice, which is just where power
aliases from. So the sky is drawn on sub-pixels and averaged. Cutting a pixel n by n leaves
the share ``2 / n^2`` of the isotropic window's error.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cmbframe._utils.arrays import Flags, Indices
from cmbframe.errors import InputError
from cmbframe.interfaces import Geometry, MapResponse, Operator, Pointing, Sparse


class SubPixels(NamedTuple):
    """A map's observed pixels, each cut into parts.

    Attributes
    ----------
    pixels
        The pixels that are cut.
    parts
        Their parts, of shape ``(stokes, n_pixels)`` on the finer ``grid``.
    """

    grid: Geometry
    pixels: Flags
    parts: Flags
    mean: Sparse

    @classmethod
    def of(cls, response: Operator, factor: int, *, transported: bool) -> Self | None:
        """Cut each pixel ``factor`` by ``factor``, if the response is declared and its grid can."""
        if not isinstance(response, MapResponse):
            return None
        if (found := response.geometry.subdivided(factor)) is None:
            return None
        (grid, parent), pixels = found, response.pixels
        parts = pixels[:, parent] & (parent >= 0)
        mean = pixel_mean(grid, response.geometry, parent, parts, pixels, transported)
        return cls(grid, pixels, parts, mean)

    def synthesis(self, lmax: int, observed: Flags) -> Operator:
        """From the modes up to ``lmax`` to the mean of each observed pixel's parts."""
        return self.mean.at(observed[self.pixels]) @ self.grid.extended(lmax).synthesis(self.parts)

    def apply(self, response: Operator) -> MapResponse:
        """The response with each pixel's true shape in place of the isotropic window."""
        if not isinstance(response, MapResponse) or not np.array_equal(
            response.pixels, self.pixels
        ):
            raise InputError("fit: a fitted option changes which pixels the response reads")
        ratio = np.divide(self.grid.pixel_window(), response.geometry.pixel_window())
        after = self.mean if response.after is None else response.after @ self.mean
        return MapResponse(self.grid, self.parts, response.transfer * ratio, response.before, after)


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
