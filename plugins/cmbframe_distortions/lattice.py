"""Regular periodic grids, and maps that must be made periodic on them.

Everything is in Hartley's modes, ``cas(l . x) = cos(l . x) + sin(l . x)``, which are real and
orthonormal. Moving their coefficients to a lattice of another size interpolates exactly.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from cmbframe.interfaces import Array, Flags, Geometry, Indices, Operator
from cmbframe.sphere import lattice_synthesis


class Lattice(NamedTuple):
    """A periodic grid of points, row by row."""

    shape: tuple[int, int]
    period: Array
    """Radians along each axis."""

    @property
    def waves(self) -> Indices:
        """Cycles a period of each mode, of shape ``(2, mode)``, in the order of an FFT."""
        sides = np.array(self.shape)[:, None]
        return np.asarray((np.indices(self.shape).reshape(2, -1) + sides // 2) % sides - sides // 2)

    @property
    def ell(self) -> Array:
        """The multipole of each of :attr:`waves`."""
        return np.asarray(np.hypot(*self.wave_vectors(self.waves)))

    def wave_vectors(self, waves: Indices) -> Array:
        return np.asarray(2 * np.pi * waves / self.period[:, None])

    def synthesis(self, waves: Indices, rows: int = 1) -> Operator:
        """From coefficients ``(row, wave)`` to values. Waves too short for the lattice alias."""
        return lattice_synthesis(waves, self.shape, rows) / float(np.sqrt(self.period.prod()))

    @property
    def pixel_area(self) -> float:
        return float(np.prod(self.period / self.shape))


def lattice_of(geometry: Geometry) -> Lattice | None:
    """The geometry's grid, if its ``positions`` are a regular lattice in a plane."""
    points = geometry.positions(np.arange(geometry.n_pixels))
    if points is None or points.shape[1] != 2:
        return None
    points = points - points[0]
    columns = int(np.count_nonzero(points[:, 0] == 0))
    shape = (len(points) // columns, columns)
    if min(shape) < 2 or shape[0] * shape[1] != len(points):
        return None
    step = np.array([points[columns, 0], points[1, 1]])
    regular = np.allclose(points / step, np.indices(shape).reshape(2, -1).T, rtol=0, atol=1e-6)
    return Lattice(shape, abs(step) * shape) if regular else None


def fill_border(grid: Array) -> Array:
    """Continue a map smoothly through the NaN between its opposite edges, one axis at a time."""
    rows, columns = (np.asarray(np.isfinite(grid).any(axis=axis)) for axis in (1, 0))
    inner = grid[np.ix_(rows, columns)]
    return _continue(_continue(inner, rows).T, columns).T


def _continue(known_rows: Array, known: Flags) -> Array:
    """The periodic columns of least roughness, ``|D^2 f + 4 D^4 f|`` for the difference ``D``.

    That is a cubic across the gap, which joins the map with no kink in its higher derivatives.
    """
    whole = np.empty((known.size, known_rows.shape[1]))
    whole[known] = known_rows
    if not known.all():
        curvature = (2 * np.sin(np.pi * np.arange(known.size) / known.size)) ** 2
        roughness = linalg.circulant(np.fft.ifft(curvature + 4 * curvature**2).real)
        whole[~known] = linalg.lstsq(roughness[:, ~known], -roughness[:, known] @ known_rows)[0]
    return whole
