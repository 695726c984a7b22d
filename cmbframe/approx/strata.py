"""Where on the sky each stratum of depth lies, as windows that multiply a sky's modes."""

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from cmbframe._utils.arrays import Array, Indices
from cmbframe.interfaces import Geometry, Observation, same_grid
from cmbframe.sphere.resampling import moved_weights

_HATS, _PLACES = 3, 4000
_DISTINCT = 0.01  # the least singular value of the windows that a fit may use
_TRIAL_PIXELS = (0.13, 0.381966, 0.77)  # how far along the list of pixels


class DepthWindows:
    """A few windows ``w`` whose sums follow any smooth function of a map's depth.

    Three add up to the mask, each on one range of the depth. The last is the depth itself, which
    is the weight wherever noise dominates.

    Parameters
    ----------
    grid
        The cheapest grid for the modes that the windows act on.
    windows
        Shape ``(window, pixel)``, times the pixels' areas.
    density
        For each field and whole multipole, its modes' mean square over the grid.
    sample
        Shape ``(window, place)``: their values at places of equal area, deepest first.
    share
        The map's area over the widest map's, which the strata divide.
    """

    def __init__(
        self, grid: Geometry, windows: Array, density: Array, sample: Array, share: float
    ) -> None:
        self.modes, self._windows, self._density = grid.modes, windows.astype(np.float32), density
        self._sample, self._share = sample, share
        self._synthesis = grid.synthesis()

    @classmethod
    def of(cls, geometry: Geometry, observations: Sequence[Observation]) -> Self | None:
        """Those of the deepest map, on a geometry's modes; unless these favour some pixels."""
        observation = max(observations, key=lambda one: one.depth.sum())
        grid, source = geometry.quadrature(), observation.geometry
        below = source.modes.ell[source.modes.ell <= geometry.lmax]
        source = source if source.lmax == geometry.lmax else source.extended(geometry.lmax)
        same_modes = all(np.array_equal(one.modes.ell, below) for one in (source, grid))
        if source.n_pixels != observation.geometry.n_pixels or not same_modes:
            return None
        depth = observation.depth / observation.depth.mean(axis=1, keepdims=True).clip(1e-300)
        depth = depth.mean(axis=0) / source.pixel_area
        some = np.flatnonzero(depth)[:: 1 + depth.size // 50_000]
        area, ranks = np.broadcast_to(source.pixel_area, depth.shape)[some], np.linspace(0, 1, 33)
        places = (np.arange(_PLACES) + 0.5) / _PLACES
        depth /= np.average(depth[some], weights=area)
        edges, sample = (
            np.quantile(-depth[some], at, weights=area, method="inverted_cdf")
            for at in (ranks, places)
        )
        windows, sample = (
            np.vstack([_hats(np.interp(-h, edges, ranks)), h]) for h in (depth, -sample)
        )
        windows *= (depth > 0) * source.pixel_area
        if not same_grid(grid, source):
            windows = moved_weights(windows, source, grid)
            windows *= grid.to_grid(np.ones(grid.map_shape), 0)
        density = _even_density(grid, np.flatnonzero(windows.any(axis=0)))
        share = observation.area / max(one.area for one in observations)
        return None if density is None else cls(grid, windows, density, sample, share)

    def interpolation(self, strata: int) -> Array:
        """The matrix ``(window, stratum)`` that fits values by stratum, deepest first."""
        own = max(round(self._share * strata), 1)  # the others lie outside this map
        means = [part.mean(axis=1) for part in np.array_split(self._sample, own, axis=1)]
        return np.pad(np.linalg.pinv(means, rcond=_DISTINCT), [(0, 0), (0, strata - own)])

    def __len__(self) -> int:
        return len(self._windows)

    def __call__(self, modes: Array) -> Iterator[Array]:
        """``Y^T W w Y`` times modes ``(field, mode)``, for each window in turn."""
        maps = self._synthesis.apply(modes.ravel()).reshape(len(modes), -1)
        for window in self._windows:
            yield self._synthesis.apply_adjoint((window * maps).ravel()).reshape(modes.shape)

    def diagonal(self, window: int, field: int) -> Array:
        """That of one such matrix at each mode, averaged over its pool."""
        density = self._density[field] * self._windows[window].sum(dtype=float)
        return np.asarray(density[self.modes.ell.astype(np.intp)])


def _hats(rank: Array) -> Array:
    centres = np.linspace(0, 1, _HATS)[:, None]
    return np.asarray(np.maximum(1 - abs(rank - centres) * (_HATS - 1), 0))


def _even_density(grid: Geometry, pixels: Indices) -> Array | None:
    """The mean of ``Y(p)^2`` over each mode's pool, if that is the same in some of these pixels."""
    pool, found = grid.modes.ell.astype(np.intp), []
    for share in _TRIAL_PIXELS:
        pixel = np.zeros((len(grid.stokes), grid.n_pixels), bool)
        pixel[:, pixels[int(share * pixels.size)]] = True
        synthesis = grid.synthesis(pixel)
        squares = sum(synthesis.apply_adjoint(unit) ** 2 for unit in np.eye(len(pixel)))
        sums = [np.bincount(pool, row) for row in np.reshape(squares, grid.modes.shape)]
        found.append(sums / np.bincount(pool).clip(1))
    is_even = np.ptp(found, axis=0).max() < 1e-9 * np.max(found)
    return found[0] if is_even else None
