"""Noise that is correlated between the pixels of a map."""

from __future__ import annotations

from typing import Annotated, Self

import numpy as np
from pydantic import NonNegativeFloat, model_validator

from cmbframe import InputError
from cmbframe.interfaces import (
    Array,
    Covariance,
    Flags,
    Geometry,
    MapOption,
    ModeMatrix,
    Noise,
    Samples,
    SkyPrior,
    TableOption,
)

from .dense import DenseNoise as DenseNoise
from .dense import Factorised as Factorised
from .white import Uncorrelated


class SpectrumNoise(Noise):
    """Noise with an angular spectrum N_l, as from the atmosphere or from smoothing a map.

    The spectrum's lowest value is white, and so goes on to the pixel scale. The rest is a field.
    Both are divided by the root of `depth`. The table is followed up to lmax on a band-limited
    sky, and as far as it goes on one that continues.

    Examples
    --------
    >>> from cmbframe.interfaces import Samples
    >>> from cmbframe_healpix import Healpix
    >>> noise = SpectrumNoise(table=[[0, 9.0], [10, 1.0]])
    >>> samples = Samples(np.ones((1, 192), bool), Healpix(nside=4, lmax=10))
    >>> noise.field(samples).power.diagonal[0, [0, 5, 10]]
    array([8., 4., 0.])
    """

    table: Annotated[Array, TableOption(2, ("multipole", "noise_cl"))]
    """Rows of l and N_l in uK^2 sr, as in the map (not divided by the beam); linear in between.
    They start at l = 2 or below, or at the channel's `lmin`."""
    depth: Annotated[Array, MapOption()] | None = None
    """Relative inverse variance, such as hits. N_l holds where it is 1; zero is unobserved."""
    floor_rms: NonNegativeFloat = 0
    """More white noise, in uK a pixel, for a spectrum that falls to nothing."""

    @model_validator(mode="after")
    def _is_a_spectrum(self) -> Self:
        if (np.diff(self.table[:, 0]) <= 0).any() or (self.table[:, 1] < 0).any():
            raise InputError("table: l must increase, and N_l must not be negative")
        return self

    def unobserved(self, samples: Samples) -> Flags:
        depth = self._depth(samples)
        return np.asarray((depth == 0) | np.isnan(depth))

    def covariance(self, samples: Samples) -> Covariance:
        geometry, depth = _geometry(samples), self._depth(samples)
        if not np.all((depth > 0) & np.isfinite(depth) | ~samples.observed):
            raise InputError("depth must be positive and finite wherever there are data")
        if (first := self.table[0, 0]) > max(2, samples.lmin):
            raise InputError(
                f"table covers l = {first:g} to {self.table[-1, 0]:g}, not 2 to {geometry.lmax}; "
                f"extend it, or give the channel lmin = {np.ceil(first):g}"
            )
        white = self._floor(geometry) / geometry.pixel_area
        if not np.all(white + self.floor_rms > 0):
            raise InputError("N_l falls to zero, so the noise has no inverse; give `floor_rms`")
        area_scaled = np.broadcast_to(white, depth.shape)[samples.observed]
        return Uncorrelated(area_scaled / depth[samples.observed] + self.floor_rms**2)

    def field(self, samples: Samples) -> SkyPrior | None:
        geometry = _geometry(samples)
        ell, power = self.table.T
        floor = self._floor(geometry)
        excess = np.maximum(np.interp(geometry.modes.ell, ell, power, right=floor) - floor, 0)
        excess *= geometry.unaliased()  # a map's own spectrum already holds what its pixels alias
        if not excess.any():
            return None
        return SkyPrior.isotropic(ModeMatrix(np.eye(len(geometry.fields))[..., None] * excess))

    def envelope(self, samples: Samples) -> Array | None:
        return None if self.depth is None else self._depth(samples)[samples.observed] ** -0.5

    def _depth(self, samples: Samples) -> Array:
        return samples.arrange(np.ones(()) if self.depth is None else self.depth, "depth")

    def _floor(self, geometry: Geometry) -> float:
        """The least power among the modes; if the sky goes on, among all that pixels carry."""
        (ell, power), goes_on = self.table.T, geometry.beyond_lmax == "start"
        if ell[-1] < (2 if goes_on else geometry.lmax):
            raise InputError(
                f"table covers l = {ell[0]:g} to {ell[-1]:g}, not 2 to {geometry.lmax}"
            )
        where = np.append(ell[ell < geometry.ell_limit], geometry.ell_limit)
        return float(np.interp(where if goes_on else geometry.modes.ell, ell, power).min())


def _geometry(samples: Samples) -> Geometry:
    if samples.geometry is None:
        raise InputError("is for maps, not time streams")
    return samples.geometry
