"""Diffuse emission: a frequency law times a spatial prior."""

from typing import Annotated, Self

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat, model_validator

from cmbframe import InputError, PluginOption
from cmbframe.interfaces import (
    Array,
    EmissionLaw,
    Foreground,
    Geometry,
    MapOption,
    ModeMatrix,
    Options,
    Range,
    Samples,
    SkyPrior,
    TableOption,
)


class Diffuse(Foreground):
    """A field with one frequency law over the whole sky. Give it a ``prior`` or a ``density``."""

    sed: Annotated[EmissionLaw, PluginOption("sed")]
    """The frequency law."""

    def emission(self, frequency_ghz: Array) -> Array:
        return self.sed.emission(frequency_ghz)

    def emission_parameters(self) -> dict[str, Range]:
        ranges = self.sed.ranges.items()
        return {name: Range(getattr(self.sed, name), *limits) for name, limits in ranges}

    def with_emission(self, **values: float) -> Self:
        return self.replace(sed=self.sed.replace(**values))


class FieldSpectrum(Options):
    """``D_l = dl (l / pivot_ell)^slope shape(l)`` from l = 2, in uK_CMB^2 at the law's pivot."""

    dl: NonNegativeFloat | None = None
    """TT at the pivot."""
    ee: NonNegativeFloat | None = None
    """EE at the pivot."""
    bb: NonNegativeFloat | None = None
    """BB at the pivot."""
    te: float = 0.0
    """TE at the pivot."""
    pivot_ell: PositiveFloat = 80
    """The multipole at which the powers are given."""
    slope: float = 0.0
    """The index of D_l."""
    shape: Annotated[Array, TableOption(columns=2)] | None = None
    """Rows of l and a factor, linear in between, for a spectrum that is no power law."""

    @model_validator(mode="after")
    def _is_a_covariance(self) -> Self:
        if self.te**2 > (self.dl or 0) * (self.ee or 0):
            raise InputError("te^2 must not exceed dl * ee")
        shape = self.shape
        if shape is not None and ((np.diff(shape[:, 0]) <= 0).any() or shape.min() < 0):
            raise InputError("shape: l must increase, and the factor must not be negative")
        return self

    def power(self, geometry: Geometry) -> ModeMatrix:
        """The covariance of each mode."""
        keys = [{"T": "dl", "E": "ee", "B": "bb"}[field] for field in geometry.fields]
        if missing := [key for key in keys if getattr(self, key) is None]:
            raise InputError(
                f"spectrum: stokes = {geometry.stokes!r} needs {' and '.join(missing)}"
            )
        pivot = np.diag([float(getattr(self, key)) for key in keys])
        if geometry.fields == "TEB":
            pivot[0, 1] = pivot[1, 0] = self.te
        ell = np.arange(2, geometry.lmax + 1)
        cl = 2 * np.pi * (ell / self.pivot_ell) ** self.slope / (ell * (ell + 1))
        if self.shape is not None:
            if self.shape[0, 0] > 2 or self.shape[-1, 0] < geometry.lmax:
                raise InputError(f"spectrum: shape must cover l = 2 to {geometry.lmax}")
            cl *= np.interp(ell, *self.shape.T)
        return ModeMatrix(pivot[..., None] * geometry.modes.spread(np.r_[0, 0, cl]))


class GaussianField(Diffuse):
    """An isotropic Gaussian field: its prior is diagonal in harmonic space."""

    spectrum: FieldSpectrum
    """The angular spectrum: {dl, pivot_ell, slope}, with ee, bb and te for polarisation."""

    def prior(self, geometry: Geometry) -> SkyPrior:
        return SkyPrior.isotropic(self.spectrum.power(geometry))


class PixelField(Diffuse):
    """A Gaussian field whose prior is diagonal in pixel space, seen up to lmax."""

    rms: Annotated[Array, MapOption("temperature", "stokes or single")]
    """The prior's standard deviation in uK_CMB at the law's pivot: a number or a map."""

    def prior(self, geometry: Geometry) -> SkyPrior:
        rms = on_grid(self.rms, geometry, "rms", len(geometry.stokes))
        if (rms < 0).any():
            raise InputError("rms must not be negative")
        return SkyPrior.of_pixels(geometry.synthesis(), rms, geometry.pixel_area, geometry.modes)


def on_grid(values: Array, geometry: Geometry, name: str, rows: int = 1) -> Array:
    """A number or a map as grids ``(rows, n_pixels)``, with the map's mean in any border."""
    if not np.isfinite(values).all():
        raise InputError(f"{name} must be finite over the whole map, under the masks too")
    grids = Samples(np.ones((rows, geometry.n_pixels), bool), geometry).arrange(values, name)
    return np.where(np.isnan(grids), np.nanmean(grids, axis=1, keepdims=True), grids)
