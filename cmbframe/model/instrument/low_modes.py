"""A map's lowest modes as templates, with a fast way to their Gram matrix."""

import numpy as np

from cmbframe._utils.arrays import Array, Flags
from cmbframe.interfaces import Diagonal, Geometry, Operator, Select, synthesis_below
from cmbframe.sphere.resampling import moved_weights

_FEW = 60  # modes, whose Gram matrix is as soon built a column at a time


class LowModes(Operator):
    """The synthesis of the flagged modes ``below`` of a geometry, at its flagged ``pixels``."""

    def __init__(self, geometry: Geometry, pixels: Flags, below: Flags) -> None:
        self._geometry, self._pixels = geometry, pixels
        self._synthesis = geometry.synthesis(pixels) @ Select(below).T
        self._below, self.shape = below, self._synthesis.shape

    def apply(self, x: Array) -> Array:
        return self._synthesis.apply(x)

    def apply_adjoint(self, y: Array) -> Array:
        return self._synthesis.apply_adjoint(y)

    def gram(self, weights: Array) -> Array | None:
        """A product of two modes has twice their band limit, and so needs the weights no further.

        They are therefore moved to the coarsest grid that holds that much. This is exact for
        harmonics, if Q and U have the same weights; a trial tells.
        """
        if self.shape[1] < _FEW or (coarse := self._coarse(weights)) is None:
            return None
        trial = np.cos(np.arange(self.shape[1]) ** 2.0)
        expected = self.apply_adjoint(weights * self.apply(trial))
        if abs(coarse @ trial - expected).max() > 1e-12 * abs(expected).max():
            return None
        matrix = coarse.as_matrix()
        return np.asarray((matrix + matrix.T) / 2)

    def _coarse(self, weights: Array) -> Operator | None:
        geometry, lmax = self._geometry, self._geometry.lmax
        doubled = geometry.extended(2 * lmax)
        grid = doubled.quadrature()
        below = np.tile(grid.modes.ell <= lmax, len(grid.fields))
        if grid.n_pixels >= geometry.n_pixels or below.sum() != self._below.size:
            return None
        maps = Select(self._pixels).apply_adjoint(weights).reshape(self._pixels.shape)
        moved = moved_weights(maps, doubled, grid)
        synthesis = synthesis_below(grid, lmax) @ Select(below).T @ Select(self._below).T
        return synthesis.T @ Diagonal(moved) @ synthesis
