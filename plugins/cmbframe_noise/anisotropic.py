"""Noise with a two-dimensional spectrum, as a scan leaves it in a map."""

from __future__ import annotations

from collections.abc import Callable
from typing import Annotated, Self

import numpy as np
from pydantic import model_validator

from cmbframe import InputError
from cmbframe.interfaces import (
    Array,
    Covariance,
    Diagonal,
    Excess,
    ExcessNoise,
    Flags,
    FourierGrid,
    FourierOption,
    Indices,
    MapOption,
    Noise,
    Samples,
)

from .white import Uncorrelated


class Spectrum2DNoise(Noise):
    """Noise that is stationary on the map's own FFT grid, and then divided by the root of `depth`.

    It is periodic, as the FFT is, and independent between I, Q and U. On a CAR grid every pixel
    counts as having the mean area.

    Examples
    --------
    >>> from cmbframe_flatsky import FlatSky
    >>> sky = FlatSky(shape=2, pixel_arcmin=60, padding=0, lmax=100)
    >>> noise = Spectrum2DNoise(power=np.full((2, 2), 9 * sky.pixel_area))
    >>> noise.covariance(Samples(sky.flagged(None), sky)).variance.round(6)
    array([9., 9., 9., 9.])
    """

    power: Annotated[Array, FourierOption(is_power=True)]
    """N(ly, lx) in uK^2 sr, in the order of numpy.fft.fft2 of the map: one table, or one for each
    Stokes parameter."""
    depth: Annotated[Array, MapOption()] | None = None
    """Relative inverse variance, such as hits. `power` holds where it is 1; zero is unobserved."""

    @model_validator(mode="after")
    def _is_positive(self) -> Self:
        if count := np.count_nonzero(self.power <= 0):
            raise InputError(
                f"power: {count} values are not positive. If a filter removed those modes, declare "
                "it in `filters`, and give them the power of their neighbours"
            )
        return self

    def unobserved(self, samples: Samples) -> Flags:
        depth = self._depth(samples)
        return np.asarray((depth == 0) | np.isnan(depth))

    def covariance(self, samples: Samples) -> Covariance:
        if samples.geometry is None:
            raise InputError("is for maps, not time streams")
        grid, depth = FourierGrid(samples.geometry), self._depth(samples)[samples.observed]
        if not np.all((depth > 0) & np.isfinite(depth)):
            raise InputError("depth must be positive and finite wherever there are data")
        try:
            variance = grid.checked(self.power) / np.prod(grid.sides)
        except InputError as error:
            raise InputError(f"power: {error}") from None
        stokes, least = np.nonzero(samples.observed)[0], variance.min(axis=(1, 2))
        floor = Uncorrelated(least[stokes] / depth)
        if not np.ptp(variance, axis=(1, 2)).any():
            return floor
        places = grid.places(samples.observed)
        return ExcessNoise(floor, _Periodic(grid, variance, places, stokes, depth**-0.5))

    def _depth(self, samples: Samples) -> Array:
        return samples.arrange(np.ones(()) if self.depth is None else self.depth, "depth")


class _Periodic(Excess):
    """What each Fourier mode has above the least ``variance``, times an envelope."""

    def __init__(
        self, grid: FourierGrid, variance: Array, places: Indices, stokes: Indices, envelope: Array
    ) -> None:
        self._grid, self._places, self._stokes, self._rms = grid, places, stokes, envelope
        least, scaling = variance.min(axis=(1, 2)), Diagonal(envelope)
        self._table = variance - least[:, None, None]
        self._covariance = scaling @ grid.multiplication(self._table, places, places) @ scaling
        self.root = scaling @ grid.multiplication(np.sqrt(self._table), places, None)
        # The geometric mean in a ring is off by the same factor along the scan as across it.
        self._ell, logarithms = grid.rings(np.log(variance))
        rings = np.exp(logarithms)
        level = rings.min(axis=1)
        self._spectrum = (rings - level[:, None]) * np.prod(grid.sides)
        self.white, self.envelope = np.maximum(level - least, 0)[stokes] * envelope**2, envelope

    def apply(self, samples: Array) -> Array:
        return self._covariance.apply(samples)

    def inverse(self, variance: Array) -> Callable[[Array], Array]:
        relative = variance / self._rms**2
        rows = (relative[self._stokes == s] for s in range(len(self._table)))
        floors = np.array([np.median(row) if row.size else 1 for row in rows])[:, None, None]
        inverse = self._grid.multiplication(1 / (self._table + floors), self._places, self._places)
        return (Diagonal(1 / self._rms) @ inverse @ Diagonal(1 / self._rms)).apply

    def power(self, ell: Array) -> Array:
        return np.array([np.interp(ell, self._ell, row) for row in self._spectrum])
