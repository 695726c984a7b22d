"""Gravitational lensing, by a known potential or an unknown one."""

from __future__ import annotations

from itertools import pairwise
from typing import Self

import numpy as np
from pydantic import Field, NonNegativeInt, field_validator, model_validator

from cmbframe import InputError
from cmbframe.interfaces import Array, Diagonal, Experiment, Geometry, Operator, UnknownField

from .mapped import FieldOption, OnSurface
from .potential import UnknownPotential
from .surface import Grid

_LARGEST_RMS = 0.2  # radians; the real sky's deflection is 8e-4
_TYPICAL_SPREAD = 300  # nine tenths of the real deflection's variance lie below this multipole
_MAP_UNITS = "give phi in radians squared, not the convergence"
_PP_UNITS = "PP is C_L of phi in Python, and [L(L+1)]^2 C_L / 2 pi in a file"


class Lensing(OnSurface):
    """The sky remapped by a potential's gradient: ``s(n) -> s(n + amplitude grad phi)``.

    The remapping is exact, not a series in ``phi``. On the sphere it follows geodesics, and Q and
    U are carried along them in parallel. With no ``potential``, that is an unknown Gaussian field
    with the start table's PP, which the methods ``lensing`` and ``muse`` infer.

    Examples
    --------
    >>> from cmbframe_flatsky import FlatSky
    >>> patch = FlatSky(shape=16, pixel_arcmin=4, lmax=2000, padding=0)
    >>> phi = 1e-6 * np.cos(2 * np.pi * np.indices((16, 16))[0] / 16)
    >>> Lensing(potential=phi).operator(patch).shape == (patch.modes.size,) * 2
    True
    """

    potential: FieldOption | None = None
    """phi, in radians squared. On the sphere, complex a_lm in healpy's layout or a map of the whole
    sky; on the flat sky, a map of the patch. A run file names the FITS file of either. Default:
    unknown."""
    amplitude: float = 1.0
    """The factor on the potential, not on its power."""
    accuracy: float = Field(default=1e-6, ge=1e-9, le=1e-2)
    """The rms error allowed in a lensed sky with a white spectrum, as a fraction of that sky. For
    an unknown potential the default is instead an error far below the data's noise."""
    bands: tuple[NonNegativeInt, ...] | None = Field(default=None, min_length=2)
    """For an unknown potential, the edges of the bands in which `muse` fits its spectrum. Default:
    one band."""

    @field_validator("potential")
    @classmethod
    def _varies(cls, potential: float | Array | None) -> Array | None:
        if isinstance(potential, float):
            raise InputError("expected a map or a_lm; a constant potential deflects nothing")
        return potential

    @model_validator(mode="after")
    def _is_known_or_not(self) -> Self:
        if self.potential is not None and self.bands:
            raise InputError("bands: they are for an unknown potential; remove `potential` or them")
        if self.potential is None and (self.fit or self.amplitude == 0):
            raise InputError(
                "an unknown potential has no amplitude to fit or to set to 0; the method `muse` "
                "fits its power in `bands`"
            )
        if any(high <= low for low, high in pairwise(self.bands or ())):
            raise InputError(f"bands: the edges must increase, got {list(self.bands or ())}")
        return self

    @property
    def has_unknown_field(self) -> bool:
        return self.potential is None

    @property
    def needs_unlensed_start(self) -> bool:
        return self.potential is None

    def unknown_field(self, experiment: Experiment) -> UnknownField:
        spectrum = self.amplitude**2 * experiment.spectra["PP"]
        if not (np.isfinite(spectrum) & (spectrum >= 0)).all():
            raise InputError("the start's PP must be finite, and nowhere negative")
        ell = np.arange(spectrum.size)
        _require_small(np.sum((2 * ell + 1) * ell * (ell + 1) * spectrum) / (4 * np.pi), _PP_UNITS)
        accuracy = self.accuracy if "accuracy" in self.model_fields_set else None
        surface = self._surface(experiment.geometry)
        return UnknownPotential(experiment, surface, spectrum, self.bands, accuracy)

    def operator(self, geometry: Geometry) -> Operator:
        if self.potential is None:
            self._surface(geometry)  # refuse a geometry that cannot be lensed, before any work
            return Diagonal(np.ones(geometry.modes.size))
        potential = self._field(geometry, "potential")
        power = np.sum((self.amplitude * potential.ell * potential.coefficients) ** 2)
        _require_small(power / self._surface(geometry).area, _MAP_UNITS)

        def build(grid: Grid, amplitude: float) -> Operator:
            return grid.remapping(amplitude * grid.gradient(potential), self.accuracy / 100)

        return self._converged(geometry, build, self.amplitude, self.accuracy)

    def spread(self, geometry: Geometry) -> int:
        if self.potential is None:
            return min(_TYPICAL_SPREAD, geometry.lmax)
        potential = self._field(geometry, "potential")
        return potential.reach(potential.ell**2)


def _require_small(variance: float, advice: str) -> None:
    if (rms := np.sqrt(variance)) > _LARGEST_RMS:
        raise InputError(
            f"the potential deflects by {np.degrees(rms):.3g} degrees rms, "
            f"and the real sky's by 0.04; {advice}"
        )
