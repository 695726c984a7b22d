"""Noise that is independent from sample to sample."""

from __future__ import annotations

from typing import Annotated, Self

import numpy as np
from pydantic import (
    PositiveFloat,
    ValidationError,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from cmbframe import InputError
from cmbframe.interfaces import (
    Array,
    Covariance,
    Diagonal,
    Flags,
    Geometry,
    MapOption,
    Noise,
    Samples,
)

_LEVELS = ("rms", "variance", "inverse_variance", "hits")


class WhiteNoise(Noise):
    """Independent noise in each sample. Give its level in exactly one of four ways.

    Each takes one number, one for each Stokes parameter, or one for each sample. A sample is
    unobserved if its rms or variance is infinite, if it is zero in a map of the variance, or if its
    inverse variance or hit count is zero or missing.

    Examples
    --------
    >>> noise = WhiteNoise(hits=[4, 0, 1], sigma0=10)
    >>> samples = Samples(np.array([True, False, True]))
    >>> noise.covariance(samples).variance.tolist()
    [25.0, 100.0]
    """

    rms: Annotated[Array, MapOption("temperature", "stokes or single")] | None = None
    """Standard deviation, in uK."""
    variance: Annotated[Array, MapOption("variance", "stokes or single")] | None = None
    """Variance, in uK^2."""
    inverse_variance: Annotated[Array, MapOption("inverse_variance", "stokes or single")] | None = (
        None
    )
    """Inverse variance, in uK^-2."""
    hits: Annotated[Array, MapOption()] | None = None
    """Number of observations; the rms is sigma0 / sqrt(hits). HEALPix hits may have another nside
    than the map: they are summed into larger pixels, or shared out among smaller ones."""
    sigma0: PositiveFloat | tuple[PositiveFloat, ...] | None = None
    """The rms of one hit, in uK: one number, or one for each Stokes parameter."""

    @field_validator("sigma0", mode="wrap")
    @classmethod
    def _one_complaint(cls, value: object, handler: ValidatorFunctionWrapHandler) -> object:
        try:
            return handler(value)
        except ValidationError:
            raise InputError(
                f"must be a positive number, or one for each Stokes parameter, got {value!r:.60}"
            ) from None

    @model_validator(mode="after")
    def _one_level(self) -> Self:
        given = [name for name in _LEVELS if getattr(self, name) is not None]
        if len(given) != 1:
            found = " and ".join(given) or "none"
            raise InputError(f"give exactly one of {', '.join(_LEVELS)}; got {found}")
        if (self.hits is None) != (self.sigma0 is None):
            raise InputError("`hits` and `sigma0` go together")
        level = getattr(self, given[0])
        if level.ndim == 0 and not (level > 0 or (level == 0 and self._is_weight)):
            raise InputError(f"{given[0]} must be positive, got {level}")
        return self

    def unobserved(self, samples: Samples) -> Flags:
        level = self._level(samples)
        if self._is_weight:
            return np.asarray((level == 0) | np.isnan(level))
        return np.asarray(np.isposinf(level) | ((level == 0) & (self.variance is not None)))

    def covariance(self, samples: Samples) -> Covariance:
        level = self._level(samples)[samples.observed]
        bad = ~(np.isfinite(level) & (level > 0))
        if bad.any():
            raise InputError(
                f"{self._name} must be positive and finite wherever there are data, but is not in "
                f"{bad.sum()} of {bad.size} samples (the first is {level[bad][0]:g}); "
                "mask them or correct it"
            )
        if self._is_weight:
            return Uncorrelated(self._sigma0(samples) ** 2 / level)
        return Uncorrelated(level if self.rms is None else level**2)

    @property
    def _name(self) -> str:
        return next(name for name in _LEVELS if getattr(self, name) is not None)

    @property
    def _is_weight(self) -> bool:
        return self._name in ("inverse_variance", "hits")

    def _level(self, samples: Samples) -> Array:
        level = getattr(self, self._name)
        if self.hits is not None and samples.geometry is not None:
            level = _rebinned(self.hits, samples.geometry)
        return samples.arrange(level, self._name)

    def _sigma0(self, samples: Samples) -> Array | float:
        if not isinstance(self.sigma0, tuple):
            return self.sigma0 or 1
        if samples.geometry is None:
            raise InputError("sigma0: a time stream takes one number")
        if len(self.sigma0) != len(stokes := samples.geometry.stokes):
            raise InputError(f"sigma0 has {len(self.sigma0)} values, but stokes = {stokes!r}")
        return samples.arrange(np.array(self.sigma0), "sigma0")[samples.observed]


def _rebinned(hits: Array, geometry: Geometry) -> Array:
    """Counts on pixels that nest in the geometry's, or the reverse, as counts on the geometry's.

    Anything else is returned as it is, for :meth:`Samples.arrange` to take or refuse.
    """
    shape = hits.shape[-len(geometry.map_shape) :]
    if shape == geometry.map_shape or hits.shape in ((), (len(geometry.stokes),)):
        return hits
    try:
        other = geometry.for_map(shape)
        coarse, fine = sorted((geometry, other), key=lambda grid: grid.n_pixels)
        centres = fine.pointing(np.arange(fine.n_pixels))
        if centres is None:
            return hits
        parent = coarse.locate(centres)[0]
    except InputError:
        return hits
    children = np.bincount(parent, minlength=coarse.n_pixels)
    if np.ptp(children):
        return hits
    grids = np.nan_to_num(other.to_grid(hits, 0)).reshape(-1, other.n_pixels)
    if other is coarse:
        grids = grids[:, parent] / children[0]
    else:
        grids = np.array([np.bincount(parent, row, coarse.n_pixels) for row in grids])
    return geometry.to_map(grids).reshape(*hits.shape[: -len(shape)], *geometry.map_shape)


class Uncorrelated(Covariance):
    """A diagonal covariance."""

    def __init__(self, variance: Array) -> None:
        self.variance, self.root = variance, Diagonal(np.sqrt(variance))

    def apply(self, samples: Array) -> Array:
        return self.variance * samples

    def solve(self, samples: Array) -> Array:
        return samples / self.variance
