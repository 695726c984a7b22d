"""Transforms between plane waves and places on the plane."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import NDArray
from scipy.special import j0

from cmbframe.interfaces import Array, Flags, Indices, Operator, threads_for
from cmbframe.sphere import Waves, lattice_synthesis

from .plane import Plane


def plane_correlation(power: Array, distance: Array) -> Array:
    """That of the infinite plane, summed over rings in l narrow enough for these distances."""
    starts = np.arange(0, power.size, max(int(1 / max(distance.max(), 1e-4)), 1))
    ell = np.arange(power.size)
    rings = np.add.reduceat(power * ell, starts) / (2 * np.pi)
    middles = np.add.reduceat(ell, starts) / np.diff(starts, append=power.size)
    parts = np.array_split(distance, 1 + distance.size // 32)
    with ThreadPoolExecutor(threads_for(distance.size * rings.size)) as pool:
        return np.concatenate(list(pool.map(lambda r: j0(np.outer(r, middles)) @ rings, parts)))


def rows_needed(pixels: Flags, grid: tuple[int, int]) -> Flags:
    """The flags ``(stokes, pixel)``, as far as the last row of the grid that has any."""
    rows = 1 + int(np.flatnonzero(pixels.any(axis=0)).max(initial=0)) // grid[1]
    return pixels[:, : rows * grid[1]]


def wave_synthesis(
    plane: Plane, waves: Waves, grid: tuple[int, int], maps: int, rows: int
) -> Operator:
    """``sum_k a_k (cos k.x + sin k.x)`` on the first rows of a grid that tiles the plane."""
    pixel = plane.period / grid
    shift = (pixel - plane.pixel) / 2  # all grids share a corner, and so not their first centre
    turns = None if grid == plane.grid_shape else shift / waves.period
    lattice = lattice_synthesis(waves.lattice, grid, maps, rows, turns)
    if not waves.long.size:
        return lattice
    axes, places = waves.long_axes()
    centres = [shift[0] + pixel[0] * np.arange(rows), shift[1] + pixel[1] * np.arange(grid[1])]
    y, x = (_long_factor(plane, axis, axes[axis], centres[axis]) for axis in (0, 1))
    return _WithLongWaves(lattice, (1 - 1j) * y, x, places, maps)


def _long_factor(plane: Plane, axis: int, index: Array, centres: Array) -> NDArray[np.complex128]:
    """``exp(i k x)`` along one axis, of shape ``(pixel, index)``.

    A long wave is not periodic. It runs into the border from both sides of the map and fades out
    there, so that a map that is extended smoothly across either edge is analysed rightly.
    """
    period, extent = plane.period[axis], plane.extent[axis]
    images = centres - period * np.arange(2)[:, None]
    depth = (abs(images - plane.middle[axis]) - extent / 2) / (period - extent)
    window = np.cos(np.pi / 2 * np.clip(depth, 0, 1)) ** 2
    terms = window[..., None] * np.exp(2j * np.pi * images[..., None] / period * index)
    return np.asarray(terms.sum(axis=0))


class _WithLongWaves(Operator):
    """A lattice's synthesis plus ``Re(y table x^T)``, where the table holds the last modes."""

    def __init__(
        self,
        lattice: Operator,
        y: NDArray[np.complex128],
        x: NDArray[np.complex128],
        places: tuple[Indices, ...],
        maps: int,
    ) -> None:
        self._lattice, self._y, self._places = lattice, y, (slice(None), places[0], places[1])
        self._x, self._table = x.conj().view(float), (maps, y.shape[1], x.shape[1])
        self.shape = (lattice.shape[0], lattice.shape[1] + maps * places[0].size)

    def apply(self, x: Array) -> Array:
        table = np.zeros(self._table)
        whole, table[self._places] = np.hsplit(
            x.reshape(len(table), -1), [self._lattice.shape[1] // len(table)]
        )
        grids = self._lattice.apply(whole.ravel())
        grids += ((self._y @ table).view(float) @ self._x.T).ravel()
        return grids

    def apply_adjoint(self, y: Array) -> Array:
        maps = self._table[0]
        columns = (y.reshape(maps, len(self._y), -1) @ self._x).view(complex)
        long = (self._y.conj().T @ columns).real[self._places]
        return np.hstack([self._lattice.apply_adjoint(y).reshape(maps, -1), long]).ravel()
