"""A regular sample of a geometry's pixels and modes, to cost a run that is too large to hold.

Each pixel keeps its own area and noise, and each mode its multipole, so every ratio is the whole
problem's. Only counts are short, by the factor :func:`thinning`. Nothing can be solved on it.
"""

from __future__ import annotations

from functools import cache, cached_property
from typing import Self

import numpy as np

from cmbframe._utils.arrays import Array, Flags, Indices
from cmbframe.errors import InputError
from cmbframe.interfaces import (
    Flatness,
    Geometry,
    Linear,
    Modes,
    Neighbours,
    Operator,
    Pointing,
    Select,
)
from cmbframe.sphere.own_grids import OwnGrid


class Thinned(Geometry):
    """Every ``step``-th pixel of a grid from ``start`` up to ``stop``, and mode of a multipole."""

    grid: Geometry
    start: int
    stop: int
    step: int

    @classmethod
    def of(cls, grid: Geometry, pixels: range) -> Self:
        """With the grid's own band limit and Stokes parameters."""
        options = {"stokes": grid.stokes, "beyond_lmax": grid.beyond_lmax}
        limit = {"lmax": grid.lmax} if grid.has_lmax else {}
        extent = {"start": pixels.start, "stop": pixels.stop, "step": pixels.step}
        return cls.model_validate({"grid": grid} | extent | options | limit)

    @cached_property
    def whole(self) -> Geometry:
        """The geometry that this is a sample of."""
        return self.grid.replace(stokes=self.stokes).extended(self.lmax)

    @cached_property
    def modes(self) -> Modes:
        ell, kept = self.whole.modes.ell, self._kept
        pool = ell.astype(np.intp)
        total = np.bincount(pool, np.broadcast_to(self.whole.modes.share, pool.shape))
        share = (total / np.bincount(pool[kept]).clip(1))[pool[kept]]
        return Modes(ell[kept], self.lmax, self.fields, share)

    @property
    def map_shape(self) -> tuple[int, ...]:
        return (len(range(self.start, self.stop, self.step)),)

    @cached_property
    def pixel_area(self) -> float | Array:
        area = self.grid.pixel_area
        return area[self._pixels].copy() if isinstance(area, np.ndarray) else area

    @property
    def ell_limit(self) -> float:
        return self.grid.ell_limit

    def synthesis(self, pixels: Flags | None = None) -> Operator:
        """It takes the time of the whole geometry's, which is all that it is good for."""
        chosen = self.flagged(pixels)

        @cache
        def whole() -> Operator:
            flags = np.zeros((len(chosen), self.grid.n_pixels), bool)
            flags[:, self._pixels] = chosen
            return self.whole.synthesis(flags) @ Select(np.tile(self._kept, len(chosen))).T

        shape = int(chosen.sum()), self.modes.size
        return Linear(shape, lambda x: whole().apply(x), lambda y: whole().apply_adjoint(y))

    def pixel_window(self) -> Array | float:
        window = self.whole.pixel_window()
        return window[..., self._kept] if isinstance(window, np.ndarray) else window

    def offsets(self) -> dict[str, Array]:
        return type(self.grid).offsets(self)

    def quadrature(self) -> Geometry:
        grid = self.whole.quadrature()
        return self.of(grid, range(0, grid.n_pixels, self.step))

    def flatness(self, depth: Array) -> Flatness | None:
        return self.whole.flatness(np.repeat(depth, self.step)[: self.grid.n_pixels])

    def neighbours(self, pixels: Indices) -> Neighbours | None:
        """Their true distances. They are not in the sample, so each pixel stands in for its own."""
        found = self.grid.neighbours(self._on_grid(pixels))
        return found and found._replace(pixel=np.where(found.pixel < 0, -1, pixels[:, None]))

    def quadtree(self, pixels: Indices) -> Indices | None:
        return self.grid.quadtree(self._on_grid(pixels))

    def positions(self, pixels: Indices) -> Array | None:
        return self.grid.positions(self._on_grid(pixels))

    def pointing(self, pixels: Indices) -> Pointing | None:
        return self.grid.pointing(self._on_grid(pixels))

    def coarsened(self, factor: int) -> None:
        if type(self.grid).coarsened is not Geometry.coarsened:
            raise InputError("a sample of the pixels cannot be averaged into larger ones")

    def subdivided(self, factor: int) -> None:
        raise InputError("a sample of the pixels cannot be cut into smaller ones")

    @property
    def _pixels(self) -> slice:
        return slice(self.start, self.stop, self.step)

    def _on_grid(self, pixels: Indices) -> Indices:
        return self.start + self.step * pixels

    @cached_property
    def _kept(self) -> Flags:
        pool = self.whole.modes.ell.astype(np.min_scalar_type(self.lmax))
        order, counts = np.argsort(pool, kind="stable"), np.bincount(pool)
        firsts = zip(np.cumsum(counts) - counts, counts, strict=True)
        kept = np.zeros(pool.size, bool)
        kept[np.concatenate([order[first : first + n : self.step] for first, n in firsts])] = True
        return kept


def thinning(geometry: Geometry) -> int:
    """How many pixels each of a geometry's stands for."""
    return geometry.step if isinstance(geometry, Thinned) else 1


def grid_area(geometry: Geometry) -> float:
    """The steradians of the model's whole grid, given a sample of it or a channel's own."""
    while isinstance(geometry, OwnGrid):
        geometry = geometry.sky
    return float(np.mean(geometry.pixel_area)) * geometry.n_pixels * thinning(geometry)
