"""The preconditioner ``modulated``: the paper's diagonal, made to follow the depth across the sky.

A wave of signal-to-noise ratio ``s`` at the mean depth, where the depth is ``rho`` times that, has
the posterior variance ``1 / (1 + s rho)``. That is fitted by ``a(s) + b(s) w(rho)``, which gives

    M = a + b^1/2 Y^T W w Y b^1/2

It is positive definite, and costs one pair of transforms on the geometry's cheapest grid: that of
``quadrature``, if it has one. It needs next to no set-up, and the priors must be isotropic.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import nnls

from cmbframe import InputError
from cmbframe.interfaces import (
    ApproximateInverse,
    Array,
    Diagonal,
    Geometry,
    Linear,
    Observation,
    Preconditioner,
    System,
    block_diagonal,
)

from .colour import weight_by_mode
from .depth import mean_depth, total_area
from .difficulty import Difficulty
from .uniform import SignalToNoise, signal_power

_BLUR = 2.0  # radians over which the depth is smoothed, times the typical multipole
_PIVOT = 2.0  # w is exact at this multiple of the typical s
_RATIOS = np.geomspace(1e-4, 1e8, 49)  # the values of s at which a and b are fitted
_TINY = 1e-100


class Modulated(Preconditioner):
    """For polarisation on most of the sky, or any data of modest signal-to-noise ratio.

    Examples
    --------
    >>> import cmbframe as cf
    >>> from cmbframe_healpix import Healpix
    >>> beam, noise = {"kind": "gaussian", "fwhm_arcmin": 1800}, {"kind": "white", "rms": 5}
    >>> channel = cf.MapChannel(beam=beam, noise=noise)
    >>> model = cf.Model(Healpix(nside=2, lmax=4), channel, cf.BandPowers(bands=[2, 5]))
    >>> system = model.system()
    >>> posterior = cf.Solver(preconditioner=Modulated()).prepare(system)(system)
    >>> posterior.solve(np.arange(48.0)).info.error < 0.1
    True
    """

    def prepare(self, system: System) -> Callable[[System], ApproximateInverse]:
        if not system.is_isotropic:
            raise InputError(
                'the preconditioner "modulated" needs isotropic priors; try "diagonal"'
            )
        weights = [
            mean_depth(observation)[:, None]
            * weight_by_mode(observation, system.modes)
            * observation.transfer**2
            for observation in system.observations
        ]
        ratios = np.array([w * signal_power(system, j) for j, w in enumerate(weights)]) + _TINY
        grid = system.observations[0].geometry.quadrature()
        depth, typical = _relative_depth(system, ratios, grid)
        window = 1 / (1 + _PIVOT * typical * depth)
        fit, synthesis = _Fit.of(depth, window), grid.synthesis()
        taper = Diagonal(np.tile(window * grid.pixel_area, len(grid.stokes)))
        weighted = synthesis.T @ taper @ synthesis
        if np.ndim(grid.modes.share):  # what the grid does not hold is unobserved, so has w = 1
            area = np.broadcast_to(grid.pixel_area, (len(grid.stokes), grid.n_pixels))
            beyond = Diagonal(np.ones(grid.modes.size)) - synthesis.T @ Diagonal(area) @ synthesis
            weighted = weighted + beyond @ beyond
        modulate = block_diagonal([weighted] * len(system.priors))

        def at(system: System) -> ApproximateInverse:
            ratio = SignalToNoise(system, weights)
            even, root = ratio.map(fit.a), ratio.map(lambda s: np.sqrt(fit.b(s)))
            local = root @ modulate @ root
            return ApproximateInverse("mode", Linear(even.shape, lambda x: even @ x + local @ x))

        return at

    def cost(self, system: System) -> float:
        if not system.is_isotropic:
            return np.inf
        grid = system.observations[0].geometry.quadrature()
        size = sum(
            max(observation.depth.size, observation.count) for observation in system.observations
        )
        transforms = len(system.priors) * len(grid.stokes) * grid.n_pixels / size
        transforms *= 5 if np.min(grid.modes.share) < 1 else 1
        return 2 + Difficulty.of(system).modulated_iterations * (1 + 0.9 * transforms)


class _Fit(NamedTuple):
    """``(1 + s) a`` and ``(1 + s) b`` at each of ``_RATIOS``."""

    even: Array
    local: Array

    @classmethod
    def of(cls, depth: Array, window: Array) -> Self:
        """Least squares of the relative error, at places typical of the sky and of the data."""
        stride, steps = depth.size // 10_000 | 1, np.linspace(0.005, 0.995, 100)
        rising = stride * np.argsort(depth[::stride])
        total = np.cumsum(depth[rising])
        ranks = (steps * rising.size).astype(int), np.searchsorted(total, steps * total[-1])
        places = rising[np.concatenate(ranks)]
        terms, ones = np.column_stack([np.ones(places.size), window[places]]), np.ones(places.size)
        fits = [nnls(terms * (1 + s * depth[places, None]) / (1 + s), ones)[0] for s in _RATIOS]
        even, local = np.transpose(fits)
        deepest = (1 + _RATIOS) / (1 + _RATIOS * depth.max())
        return cls(np.maximum(even, 0.3 * deepest), local)  # a > 0 makes M definite

    def a(self, ratio: Array) -> Array:
        return self._read(self.even, ratio)

    def b(self, ratio: Array) -> Array:
        return self._read(self.local, ratio)

    @staticmethod
    def _read(table: Array, ratio: Array) -> Array:
        return np.interp(np.log(ratio + _TINY), np.log(_RATIOS), table) / (1 + ratio)


def _relative_depth(system: System, ratios: Array, grid: Geometry) -> tuple[Array, float]:
    """``rho`` on the grid, as the waves that the data constrain see it; and their typical ``s``.

    ``ratios`` holds ``s`` for each channel, field and mode. A channel counts by its sum of them.
    """
    patterns = [_depth_modes(seen) for seen in system.observations]
    pattern = np.average(patterns, axis=0, weights=ratios.sum(axis=(1, 2)))
    ratio, ell = ratios.sum(axis=0), system.modes.ell
    where_seen = max(pattern @ pattern / total_area(grid), 1)  # the mean of rho, weighted by rho
    constrained = ratio * where_seen / (1 + ratio * where_seen)
    scale = 1 + np.average(ell**2, weights=constrained.sum(axis=0))
    blurred = pattern * np.exp(-(_BLUR**2) / 2 * ell**2 / scale)
    depth = np.maximum(grid.replace(stokes="I").synthesis() @ blurred, 0)
    return depth, float(np.exp(np.average(np.log(ratio), weights=constrained)))


def _depth_modes(observation: Observation) -> Array:
    """The modes of a channel's depth over its mean."""
    analysis = observation.geometry.replace(stokes="I").synthesis().T
    return analysis.apply(observation.depth.mean(axis=0) / (mean_depth(observation).mean() + _TINY))
