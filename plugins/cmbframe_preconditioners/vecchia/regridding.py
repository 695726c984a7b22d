"""Maps estimated at the pixels of another grid, so that maps of both can be compared there.

Each estimate is the best unbiased sum of the nearest pixels (ordinary kriging), whose Q and U are
first turned to the new pixel's axes. Only the preconditioner sees these maps.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from cmbframe.interfaces import Array, Flags, Indices, Pointing, threads_for

from .spectra import Spectra
from .spinors import relative, spinors
from .stack import Layer, Stack

_NEIGHBOURS = 12
_INSIDE = 0.75  # pixels: the furthest that the nearest of them may be
_ROUNDING = 1e-7  # of the signal's variance, which the table is good to
_KNOTS, _BATCH = 2000, 5000


def regridded(
    layers: Sequence[Layer], target: Stack, spectra: Spectra, rows: slice
) -> Iterator[Layer]:
    """These layers of one grid, in those of the target's pixels that they cover."""
    pixels = np.flatnonzero(target.observed.any(axis=0))
    if (there := target.geometry.pointing(pixels)) is None:
        return
    for layer in layers:
        own = np.flatnonzero(layer.depth.all(axis=0))
        if own.size < _NEIGHBOURS or (here := layer.geometry.pointing(own)) is None:
            continue
        area = np.broadcast_to(layer.geometry.pixel_area, layer.geometry.n_pixels)[own]
        tree, places = cKDTree(here.directions(), balanced_tree=False), there.directions()
        reach, workers = _INSIDE * np.sqrt(area.max()), threads_for(pixels.size)
        inside = np.isfinite(tree.query(places, distance_upper_bound=reach, workers=workers)[0])
        if not inside.any():
            continue
        near = tree.query(places[inside], _NEIGHBOURS, workers=workers)[1]
        power = np.sum(spectra.roots[rows, :, layer.channel] ** 2, axis=-1).mean(axis=0)
        noise = np.mean(1 / layer.depth[:, own], axis=0)
        weights, error = _kriging(tree.data[near] - places[inside, None], noise[near], power)
        # Neighbouring estimates share their noise, so long waves have no less of it than before.
        new_area = np.broadcast_to(target.geometry.pixel_area, target.geometry.n_pixels)
        floor = 1 / np.mean(1 / (noise * area)[near], axis=1) / new_area[pixels[inside]]
        depth = np.zeros(target.observed.shape)
        depth[:, pixels[inside]] = 1 / np.maximum(error, floor)
        matrix = _matrix(layer, own[near], weights, _turns(there, inside, here, near))
        yield Layer(layer.channel, target.geometry, depth, layer.level, matrix)


def _kriging(offsets: Array, noise: Array, power: Array) -> tuple[Array, Array]:
    """The weights ``(place, neighbour)``, which add up to 1, and the variance of the error."""
    step = 2 * np.linalg.norm(offsets, axis=-1).max() / (_KNOTS - 1)
    chords, terms = step * np.arange(_KNOTS), power * (2 * np.arange(power.size) + 1) / (4 * np.pi)
    table = np.polynomial.legendre.legval(np.maximum(1 - chords**2 / 2, -1), terms)
    weights, error = np.empty(noise.shape), np.empty(len(noise))
    for start in range(0, len(noise), _BATCH):
        batch = slice(start, start + _BATCH)
        products = offsets[batch] @ offsets[batch].mT
        squares = np.einsum("nii->ni", products)
        apart = abs(squares[:, None] + squares[..., None] - 2 * products)
        # This is the covariance of the neighbours' differences from the sky at the place itself.
        to_place = np.interp(squares, chords**2, table)
        covariance = np.interp(apart, chords**2, table) + table[0]
        covariance -= to_place[:, None] + to_place[..., None]
        np.einsum("nii->ni", covariance)[:] += noise[batch] + _ROUNDING * table[0]
        solved = np.linalg.solve(covariance, np.ones((*squares.shape, 1)))[..., 0]
        error[batch] = 1 / solved.sum(axis=1)
        weights[batch] = solved * error[batch, None]
    return weights, error


def _turns(there: Pointing, inside: Flags, here: Pointing, near: Indices) -> Array:
    """The phases that carry each neighbour's ``Q + iU`` to the axes of its place."""
    a = relative(spinors(there)[:, inside, None], spinors(here)[:, near])[0]
    return np.asarray(np.exp(-4j * np.angle(a)))


def _matrix(layer: Layer, near: Indices, weights: Array, turns: Array) -> sparse.csr_array:
    """From the layer's samples to the new ones."""
    place = np.cumsum(layer.depth > 0).reshape(layer.depth.shape) - 1
    if len(place) == 1:
        values, columns = weights, place[0, near]
    else:
        real, imaginary = weights * turns.real, weights * turns.imag
        values = np.block([[real, -imaginary], [imaginary, real]])
        columns = np.tile(np.hstack([place[0, near], place[1, near]]), (2, 1))
    ends = np.arange(len(values) + 1) * values.shape[1]
    return sparse.csr_array((values.ravel(), columns.ravel(), ends), (len(values), place.max() + 1))
