"""Multiplying a sky by maps, from modes to modes."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from cmbframe._utils.arrays import Array, Indices
from cmbframe.data_model.band_limit import lower_modes
from cmbframe.data_model.modes import ModeMatrix, SkyPrior
from cmbframe.errors import InputError
from cmbframe.interfaces.geometry import Geometry
from cmbframe.linalg.operator import Diagonal, Linear, Operator


def multiplication(geometry: Geometry, maps: Array) -> Operator:
    """Multiply a sky's I, Q and U by each of some maps, and keep the modes of the products.

    The products are integrated on a grid that just resolves the modes, so they alias near the band
    limit. A distortion must not: integrate it on a finer grid that does not depend on ``lmax``.

    Parameters
    ----------
    maps
        Shape ``(map, *map_shape)``, at any resolution that the geometry has. Beyond their edges
        each takes its mean.

    Returns
    -------
    An operator from the geometry's modes to as many sets of them as there are maps.

    Examples
    --------
    >>> from cmbframe_healpix import Healpix
    >>> twice = multiplication(Healpix(nside=1, lmax=2), np.full((1, 12), 2.0))
    >>> (twice @ np.arange(9.0))[-3:]
    array([12., 14., 16.])
    """
    # A grid's quadrature may not be exact, so only the departure from the mean goes through it.
    mean = maps.reshape(len(maps), -1).mean(axis=1)
    grid, departure = _for_products(geometry, maps - mean.reshape(-1, *[1] * (maps.ndim - 1)))
    weights, synthesis = departure * grid.pixel_area, grid.synthesis()
    layers, size = len(geometry.stokes), geometry.modes.size

    def forward(modes: Array) -> Array:
        sky = synthesis.apply(modes).reshape(layers, -1)
        products = [synthesis.apply_adjoint((weight * sky).ravel()) for weight in weights]
        return np.asarray((np.array(products) + np.outer(mean, modes)).ravel())

    def adjoint(products: Array) -> Array:
        skies = products.reshape(len(weights), size)
        pairs = zip(weights, skies, strict=True)
        total = sum(weight * synthesis.apply(sky).reshape(layers, -1) for weight, sky in pairs)
        return np.asarray(synthesis.apply_adjoint(np.ravel(total)) + mean @ skies)

    return Linear((len(maps) * size, size), forward, adjoint)


def _for_products(geometry: Geometry, maps: Array) -> tuple[Geometry, Array]:
    """A grid that resolves the modes wherever the maps are, and the maps on it, zero elsewhere."""
    grid, source = geometry.quadrature(), geometry.for_map(maps.shape[1:])
    is_own = (grid.n_pixels, grid.map_shape) == (source.n_pixels, source.map_shape)
    if not is_own and not _is_flat(source):
        if (pointing := grid.pointing(np.arange(grid.n_pixels))) is None:
            raise InputError("a map of another shape needs a geometry that has `pointing`")
        with suppress(InputError):  # a patch cannot locate the rest of the sphere
            return grid, source.to_grid(maps, 0)[:, source.locate(pointing)[0]]

    # The maps' own pixels serve, if they are cut until the shortest wave spans two.
    parts = int(np.ceil(geometry.lmax * np.sqrt(np.max(source.pixel_area)) / np.pi))
    if parts > 1 and (found := source.subdivided(parts)):
        return found[0], np.where(found[1] >= 0, source.to_grid(maps, 0)[:, found[1]], 0)
    finer = np.asarray(np.kron(maps, np.ones([1] + [parts] * (maps.ndim - 1))))
    try:
        source, maps = (grid if is_own else geometry).for_map(finer.shape[1:]), finer
    except InputError:
        if not is_own or geometry.lmax > grid.ell_limit:
            raise
    return source, source.to_grid(maps, 0)


def values_at(values: Array, geometry: Geometry, grid: Geometry, pixels: Indices) -> Array:
    """A map, at any resolution that the geometry has, read in some pixels of a channel's grid."""
    source = geometry.for_map(values.shape)
    if _is_flat(grid):  # grids on one plane share a corner, from which their positions count
        places, side = grid.positions(pixels), np.sqrt(np.mean(grid.pixel_area))
        corners = source.positions(np.arange(source.n_pixels))
        assert places is not None and corners is not None
        y, x = source.to_map(corners.T)
        rows, columns = places.T + side / 2
        return np.asarray(values[y[:, 0].searchsorted(rows) - 1, x[0].searchsorted(columns) - 1])
    if (pointing := grid.pointing(pixels)) is not None:
        return np.asarray(source.to_grid(values, float(values.mean()))[source.locate(pointing)[0]])
    # Grids that do not know their places are taken to have the same edges.
    ratio = (np.mean(grid.pixel_area) / np.mean(source.pixel_area)) ** (1 / values.ndim)
    for axis, (side, own) in enumerate(zip(grid.map_shape, values.shape, strict=True)):
        values = values.take(np.minimum((np.arange(side) + 0.5) * ratio, own - 1).astype(int), axis)
    return np.asarray(grid.to_grid(values, float(values.mean()))[pixels])


def _is_flat(geometry: Geometry) -> bool:
    """Whether its pixels lie in a plane, so that its pointing is not where they are on the sky."""
    position = geometry.positions(np.zeros(1, np.intp))
    return position is not None and position.shape[1] == 2


class Modulation(Operator):
    """:func:`multiplication` by one map. It is built when first applied.

    Modes above any ``lmax`` are multiplied by the map's rms, which takes no transform.
    """

    def __init__(self, geometry: Geometry, envelope: Array, lmax: int | None = None) -> None:
        self.geometry, self.envelope, self.shape = geometry, envelope, (geometry.modes.size,) * 2
        self.mean_square, self.lmax = float(np.mean(envelope**2)), lmax

    def values_in(self, grid: Geometry, pixels: Indices) -> Array:
        """The map in some pixels of any grid."""
        return values_at(self.envelope, self.geometry, grid, pixels)

    @cached_property
    def _product(self) -> Operator:
        if self.lmax is None:
            return multiplication(self.geometry, self.envelope[None])
        lower, below = lower_modes(self.geometry, self.lmax)
        product = below.T @ multiplication(lower, self.envelope[None]) @ below
        return product + Diagonal(np.sqrt(self.mean_square) * ~below.keep)

    def apply(self, x: Array) -> Array:
        return self._product.apply(x)

    def apply_adjoint(self, y: Array) -> Array:
        return self._product.apply_adjoint(y)


@dataclass(frozen=True, eq=False)
class ModulatedPrior(SkyPrior):
    """An isotropic field times a map. Build it with :meth:`of`.

    As it says what it is, the model can follow it above ``lmax``.

    Examples
    --------
    >>> from cmbframe_healpix import Healpix
    >>> white, sky = ModeMatrix(np.ones((1, 1, 9))), Healpix(nside=1, lmax=2)
    >>> float(ModulatedPrior.of(white, sky, np.full(12, 3.0)).power.diagonal[0, 0])
    9.0
    """

    field: ModeMatrix
    modulation: Modulation

    @classmethod
    def of(cls, spectrum: ModeMatrix, geometry: Geometry, envelope: Array) -> Self:
        """The field of this spectrum, times a map at any resolution that the geometry has."""
        return cls._product(Modulation(geometry, envelope), spectrum)

    @property
    def spectrum(self) -> ModeMatrix:
        return self.field

    def with_spectrum(self, spectrum: ModeMatrix) -> Self:
        return self._product(self.modulation, spectrum)

    def modulated_up_to(self, lmax: int) -> Self:
        """The field with its higher modes equally bright everywhere."""
        whole = self.modulation
        return self._product(Modulation(whole.geometry, whole.envelope, lmax), self.field)

    @classmethod
    def _product(cls, modulation: Modulation, field: ModeMatrix) -> Self:
        power = ModeMatrix(modulation.mean_square * field.table, field.kinds)
        return cls(modulation @ field.sqrt(), power, field, modulation)
