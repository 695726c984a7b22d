"""Multiplying a sky by maps, from modes to modes."""

from __future__ import annotations

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.errors import InputError
from cmbframe.interfaces.geometry import Geometry
from cmbframe.linalg.operator import Linear, Operator


def multiplication(geometry: Geometry, maps: Array) -> Operator:
    """Multiply a sky's I, Q and U by each of some maps, and keep the modes of the products.

    The products are integrated on ``geometry.quadrature()``, so they alias near the band limit. A
    distortion must not: integrate it on a finer grid that does not depend on ``lmax``.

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
    grid, source = geometry.quadrature(), geometry.for_map(maps.shape[1:])
    # A grid's quadrature may not be exact, so only the departure from the mean goes through it.
    mean = maps.reshape(len(maps), -1).mean(axis=1)
    departure = source.to_grid(maps - mean.reshape(-1, *[1] * (maps.ndim - 1)), 0)
    if (grid.n_pixels, grid.map_shape) != (source.n_pixels, source.map_shape):
        if (pointing := grid.pointing(np.arange(grid.n_pixels))) is None:
            raise InputError("a map of another shape needs a geometry that has `pointing`")
        departure = departure[:, source.locate(pointing)[0]]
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
