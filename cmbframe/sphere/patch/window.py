"""The window of pixels whose shape and direction change across a map."""

import numpy as np
from scipy.ndimage import map_coordinates

from cmbframe.interfaces import Array, Indices

DIRECTIONS = (np.arange(128) + 0.5) * np.pi / 128
"""Those of a wave vector at which windows are tabulated."""
_FINENESS = 0.02  # the step in |k|, times a pixel's side


class WindowTable:
    """``sinc(k.a / 2) sinc(k.b / 2)`` for sample pixels with sides a and b.

    Parameters
    ----------
    sides
        Shape ``(pixel, side, component)``, in radians.
    limit
        The greatest ``|k|``.

    Attributes
    ----------
    values
        Shape ``(|k|, direction, pixel)``.
    """

    def __init__(self, sides: Array, limit: float) -> None:
        self._step = _FINENESS / float(np.linalg.norm(sides, axis=2).max())
        phases = (sides @ [np.cos(DIRECTIONS), np.sin(DIRECTIONS)]).T / (2 * np.pi)
        lengths = self._step * np.arange(int(limit / self._step) + 2)
        self.values = np.array([np.sinc(k * phases).prod(axis=1) for k in lengths])

    def read(self, table: Array, length: Array, column: Array) -> Array:
        """Interpolate a table ``(|k|, column)``, whose columns are periodic."""
        places = [length / self._step, column]
        return np.asarray(map_coordinates(table, places, order=1, mode="grid-wrap"))


def plane_window(sides: Array, vectors: Array) -> Array:
    """The root mean square over the pixels, with the sign of the mean, at these wave vectors.

    Examples
    --------
    >>> plane_window(np.eye(2)[None], np.array([[0.0, np.pi], [0.0, 0.0]])).round(2)
    array([1.  , 0.64])
    """
    length = np.hypot(*vectors)
    table, area = WindowTable(sides, length.max()), abs(np.linalg.det(sides))
    power, mean = (np.average(table.values**n, axis=2, weights=area) for n in (2, 1))
    column = np.arctan2(vectors[1], vectors[0]) % np.pi * DIRECTIONS.size / np.pi - 0.5
    return table.read(np.copysign(np.sqrt(power), mean), length, column)


def sphere_window(sides: Array, theta: Array, ell: Array, m: Indices) -> Array:
    """The root mean square over the pixels, of the waves that each harmonic has there.

    Locally a harmonic is a wave whose angle from the meridian obeys
    ``m = l sin(theta) sin(angle)``. So pixels and angles are pooled by ``m / l``.
    """
    table = WindowTable(sides, ell.max() + 1)
    ratio = np.outer(np.sin(DIRECTIONS), np.sin(theta)).ravel()
    edges = np.unique(np.quantile(ratio, np.linspace(0, 1, 33)[1:-1], method="lower"))
    edges = edges[edges < ratio.max()]
    pools = np.eye(edges.size + 1)[np.searchsorted(edges, ratio)]
    pools *= np.tile(abs(np.linalg.det(sides)) + 1e-300, DIRECTIONS.size)[:, None]
    power = table.values.reshape(len(table.values), -1) ** 2 @ (pools / pools.sum(axis=0))
    column = np.searchsorted(edges, m / (ell + 0.5)).astype(float)
    return table.read(np.sqrt(power), np.sqrt(ell * (ell + 1)), column)
