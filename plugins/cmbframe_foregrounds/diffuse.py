"""Diffuse emission: a frequency law times a spatial prior."""

from __future__ import annotations

from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import NonNegativeFloat, NonNegativeInt, PositiveFloat, model_validator

from cmbframe import InputError, PluginOption
from cmbframe.interfaces import (
    Array,
    Diagonal,
    EmissionLaw,
    Foreground,
    Geometry,
    MapOption,
    ModeMatrix,
    ModulatedPrior,
    Options,
    Range,
    Samples,
    SkyPrior,
    TableOption,
)

_AUTOS = ("dl", "ee", "bb")
_FACTORS = tuple(f"{key}_bands" for key in _AUTOS)


class Diffuse(Foreground):
    """A field times a frequency law. Give it a ``prior`` or a ``density``.

    Examples
    --------
    >>> from cmbframe.interfaces import ModeMatrix, SkyPrior
    >>> class Flat(Diffuse):
    ...     def prior(self, geometry):
    ...         return SkyPrior.isotropic(ModeMatrix(np.ones((1, *geometry.modes.shape))))
    >>> Flat(sed={"kind": "power_law", "pivot_ghz": 30}).emission(np.array([30.0]))
    array([1.])
    """

    sed: Annotated[EmissionLaw, PluginOption("sed")]
    """The frequency law."""

    def emission(self, frequency_ghz: Array) -> Array:
        return self.sed.emission(frequency_ghz)

    def emission_parameters(self) -> dict[str, Range]:
        values = {name: getattr(self.sed, name) for name in self.sed.ranges}
        return {n: Range(v, *self.sed.ranges[n]) for n, v in values.items() if not np.ndim(v)}

    def with_emission(self, **values: float) -> Self:
        return self.replace(sed=self.sed.replace(**values))


class FieldSpectrum(Options):
    """``D_l = dl (l / pivot_ell)^slope shape(l)`` from l = 2, in uK_CMB^2 at the law's pivot."""

    covariance_entries: ClassVar = (("dl", "te", "tb"), ("te", "ee", "eb"), ("tb", "eb", "bb"))

    dl: NonNegativeFloat | None = None
    """TT at the pivot."""
    ee: NonNegativeFloat | None = None
    """EE at the pivot."""
    bb: NonNegativeFloat | None = None
    """BB at the pivot."""
    te: float = 0.0
    """TE at the pivot."""
    eb: float = 0.0
    """EB at the pivot, with the sign that healpy's `anafast` gives."""
    tb: float = 0.0
    """TB at the pivot, with the sign that healpy's `anafast` gives."""
    pivot_ell: PositiveFloat = 80
    """The multipole at which the powers are given."""
    slope: float = 0.0
    """The index of D_l."""
    shape: Annotated[Array, TableOption(2, ("multipole", "factor"))] | None = None
    """Rows of l and a factor, linear in between, for a spectrum that is no power law."""
    bands: tuple[NonNegativeInt, ...] = ()
    """Edges of bands in which the power can be scaled: band b is bands[b] <= l < bands[b + 1].
    A cross spectrum is scaled by the geometric mean of its two factors."""
    dl_bands: tuple[NonNegativeFloat, ...] = ()
    """The factor on TT in each band. Default: ones."""
    ee_bands: tuple[NonNegativeFloat, ...] = ()
    """The factor on EE in each band. Default: ones."""
    bb_bands: tuple[NonNegativeFloat, ...] = ()
    """The factor on BB in each band. Default: ones."""

    @model_validator(mode="before")
    @classmethod
    def _unit_factors(cls, value: object) -> object:
        if isinstance(value, dict) and np.ndim(value.get("bands", 0)) == 1:
            return dict.fromkeys(_FACTORS, (1.0,) * (len(value["bands"]) - 1)) | value
        return value

    @model_validator(mode="after")
    def _is_a_covariance(self) -> Self:
        pivot = self._at_pivot()
        for key, (i, j) in {"te": (0, 1), "tb": (0, 2), "eb": (1, 2)}.items():
            if pivot[i, j] ** 2 > pivot[i, i] * pivot[j, j]:
                raise InputError(f"{key}^2 must not exceed {_AUTOS[i]} * {_AUTOS[j]}")
        if np.linalg.det(pivot) < -1e-12 * pivot.diagonal().prod():
            raise InputError("te, tb and eb are too large together for any field; lower one")
        counts = {len(getattr(self, key)) for key in _FACTORS}
        if (np.diff(self.bands) <= 0).any() or counts != {max(len(self.bands) - 1, 0)}:
            raise InputError("bands must increase, and have one factor each")
        shape = self.shape
        if shape is not None and ((np.diff(shape[:, 0]) <= 0).any() or shape.min() < 0):
            raise InputError("shape: l must increase, and the factor must not be negative")
        return self

    def power(self, geometry: Geometry) -> ModeMatrix:
        """The covariance of each mode."""
        rows = ["TEB".index(field) for field in geometry.fields]
        keys = [_AUTOS[row] for row in rows]
        if missing := [key for key in keys if getattr(self, key) is None]:
            raise InputError(
                f"spectrum: stokes = {geometry.stokes!r} needs {' and '.join(missing)}"
            )
        pivot = self._at_pivot()[np.ix_(rows, rows)]
        ell = np.arange(2, geometry.lmax + 1)
        cl = 2 * np.pi * (ell / self.pivot_ell) ** self.slope / (ell * (ell + 1))
        if self.shape is not None:
            if self.shape[0, 0] > 2 or self.shape[-1, 0] < geometry.lmax:
                raise InputError(f"spectrum: shape must cover l = 2 to {geometry.lmax}")
            cl *= np.interp(ell, *self.shape.T)
        blocks = pivot[..., None] * geometry.modes.spread(np.r_[0, 0, cl])
        if self.bands:
            band = np.searchsorted(self.bands, geometry.modes.ell, "right")
            root = np.sqrt([np.r_[1, getattr(self, f"{key}_bands"), 1][band] for key in keys])
            blocks *= root * root[:, None]
        return ModeMatrix(blocks)

    def _at_pivot(self) -> Array:
        """The covariance of T, E and B."""
        return np.array([[getattr(self, k) or 0.0 for k in row] for row in self.covariance_entries])


class GaussianField(Diffuse):
    """A Gaussian field with an angular spectrum: isotropic, or with an rms that follows a map.

    Examples
    --------
    >>> dust = GaussianField(
    ...     name="dust",
    ...     sed={"kind": "modified_black_body", "pivot_ghz": 353},
    ...     spectrum={"ee": 56, "bb": 28, "slope": -0.2},
    ...     fit=["ee", "bb", "beta"],
    ...     vary=["beta"],
    ... )
    >>> list(dust.fit)
    ['ee', 'bb', 'beta']
    """

    spectrum: FieldSpectrum
    """The angular spectrum: {dl, pivot_ell, slope}, and for polarisation {ee, bb, te, eb, tb}."""
    modulation: Annotated[Array, MapOption()] | None = None
    """A map that multiplies the field, such as its smoothed brightness. The spectrum holds where
    it is 1."""

    def prior(self, geometry: Geometry) -> SkyPrior:
        power, factor = self.spectrum.power(geometry), self.modulation
        if factor is None:
            return SkyPrior.isotropic(power)
        if not (factor.ndim and np.all(factor >= 0)):
            raise InputError("modulation must be a map, finite and not negative, under masks too")
        return ModulatedPrior.of(power, geometry, factor)


class PixelField(Diffuse):
    """A Gaussian field whose prior is diagonal in pixel space, seen up to lmax.

    Examples
    --------
    >>> from cmbframe_healpix import Healpix
    >>> field = PixelField(sed={"kind": "power_law", "pivot_ghz": 30}, rms=20)
    >>> field.prior(Healpix(nside=1, lmax=2)).root.shape
    (9, 12)
    """

    rms: Annotated[Array, MapOption("temperature", "stokes or single")]
    """The prior's standard deviation in uK_CMB at the law's pivot: a number or a map."""

    def prior(self, geometry: Geometry) -> SkyPrior:
        rms = on_grid(self.rms, geometry, "rms", len(geometry.stokes))
        if (rms < 0).any():
            raise InputError("rms must not be negative")
        synthesis, modes = geometry.synthesis(), geometry.modes
        prior = SkyPrior.of_pixels(synthesis, rms, geometry.pixel_area, modes)
        if geometry.lmax <= geometry.ell_limit:
            return prior
        resolved = modes.ell**2 <= 4 * np.pi / np.mean(geometry.pixel_area)  # as many as pixels
        keep = Diagonal(np.tile(resolved, len(modes.fields)).astype(float))
        return SkyPrior(keep @ prior.root, ModeMatrix(prior.power.blocks * resolved))


def on_grid(values: Array, geometry: Geometry, name: str, rows: int = 1) -> Array:
    """A number or a map as grids ``(rows, n_pixels)``, with the map's mean in any border."""
    if not np.isfinite(values).all():
        raise InputError(f"{name} must be finite over the whole map, under the masks too")
    grids = Samples(np.ones((rows, geometry.n_pixels), bool), geometry).arrange(values, name)
    return np.where(np.isnan(grids), np.nanmean(grids, axis=1, keepdims=True), grids)
