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
_PER_HIT = ("sigma0", "depth_uk_arcmin", "net")
_ARCMIN = np.radians(1 / 60)


class WhiteNoise(Noise):
    """Independent noise in each sample. Give its level in exactly one way.

    `rms`, `variance`, `inverse_variance` and `hits` take one number, one for each Stokes parameter,
    or one for each sample. `hits` needs a scale: `sigma0`, `depth_uk_arcmin` or `net`. A sample is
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
    depth_uk_arcmin: PositiveFloat | tuple[PositiveFloat, ...] | None = None
    """A map's rms times a pixel's side: one number for all Stokes parameters, or one for each.
    With `hits` it holds where they are densest."""
    net: PositiveFloat | tuple[PositiveFloat, ...] | None = None
    """The noise-equivalent temperature in uK sqrt(s): one number, or in a time stream one for each
    detector. A map needs `hits` and `sample_rate_hz` too; its Q and U have twice I's variance."""
    sample_rate_hz: PositiveFloat | None = None
    """The rate of a map's `hits`, for `net`. Give 1 if they are in seconds."""

    @field_validator(*_PER_HIT, mode="wrap")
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
        given, scales = (
            [n for n in names if getattr(self, n) is not None] for names in (_LEVELS, _PER_HIT)
        )
        ways = given + [name for name in scales if name != "sigma0" and self.hits is None]
        if len(ways) != 1:
            found = " and ".join(ways) or "none"
            raise InputError(
                f"give exactly one of {', '.join(_LEVELS + _PER_HIT[1:])}; got {found}"
            )
        if len(scales) != 1 if self.hits is not None else self.sigma0 is not None:
            raise InputError(
                "`hits` and `sigma0` go together, or `hits` and one of `depth_uk_arcmin` and `net`"
            )
        if self.sample_rate_hz is not None and self.net is None:
            raise InputError("`sample_rate_hz` is only for `net`")
        if not given:
            return self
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
            return Uncorrelated(self._variance_of_one_hit(samples) / level)
        return Uncorrelated(level if self.rms is None else level**2)

    @property
    def _name(self) -> str:
        return next((name for name in _LEVELS if getattr(self, name) is not None), "hits")

    @property
    def _is_weight(self) -> bool:
        return self._name in ("inverse_variance", "hits")

    def _level(self, samples: Samples) -> Array:
        level = getattr(self, self._name)
        if level is None:  # an even depth, or a time stream's NET
            area = 1 if samples.geometry is None else samples.geometry.pixel_area
            return np.broadcast_to(np.asarray(area, float), samples.observed.shape)
        if self.hits is not None and samples.geometry is not None:
            level = _rebinned(self.hits, samples.geometry)
        return samples.arrange(level, self._name)

    def _variance_of_one_hit(self, samples: Samples) -> Array | float:
        geometry = samples.geometry
        if self.depth_uk_arcmin is not None:
            if geometry is None:
                raise InputError("depth_uk_arcmin: is for maps; a time stream takes `net`")
            density = np.where(samples.observed, self._level(samples) / geometry.pixel_area, 0)
            densest = np.repeat(density.max(axis=1), samples.observed.sum(axis=1))
            return np.asarray((self._each("depth_uk_arcmin", samples) * _ARCMIN) ** 2 * densest)
        if self.net is None:
            return 1.0 if self.sigma0 is None else self._each("sigma0", samples) ** 2
        if geometry is None:
            if self.sample_rate_hz is not None or samples.sample_rate_hz is None:
                raise InputError("net: a time stream has its own rate; remove `sample_rate_hz`")
            return self._each("net", samples) ** 2 * samples.sample_rate_hz
        if self.hits is None or self.sample_rate_hz is None or isinstance(self.net, tuple):
            raise InputError("net: a map takes one number, with `hits` and their `sample_rate_hz`")
        polarised = np.repeat(
            [name != "I" for name in geometry.stokes], samples.observed.sum(axis=1)
        )
        return np.where(polarised, 2.0, 1.0) * self.net**2 * self.sample_rate_hz

    def _each(self, name: str, samples: Samples) -> Array | float:
        """A number, or a list for the Stokes parameters or detectors, at each observed sample."""
        if not isinstance(values := getattr(self, name), tuple):
            return float(values)
        if samples.geometry is None and name == "sigma0":
            raise InputError("sigma0: a time stream takes one number")
        if samples.geometry is not None and len(values) != len(stokes := samples.geometry.stokes):
            raise InputError(f"{name} has {len(values)} values, but stokes = {stokes!r}")
        return samples.arrange(np.array(values), name)[samples.observed]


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
