"""Frequency laws."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property
from typing import Annotated, ClassVar, Literal, Self, TypeAlias

import ducc0
import numpy as np
from pydantic import AfterValidator, Field, PositiveFloat, model_validator
from scipy import constants, ndimage, spatial

from cmbframe import InputError
from cmbframe.interfaces import (
    T_CMB,
    Array,
    EmissionLaw,
    Flags,
    MapOption,
    TableOption,
    rayleigh_jeans_per_cmb,
)

_KELVIN_PER_GHZ = 1e9 * constants.h / constants.k


def _plain_number(value: Array) -> float | Array:
    return value if value.ndim else float(value)


_NumberOrMap: TypeAlias = Annotated[float | Array, MapOption(), AfterValidator(_plain_number)]


def _from_nearest(values: Array, missing: Flags) -> Array:
    """A map with its gaps filled from their edges, as a beam carries light out of the mask."""
    nside = round((values.size / 12) ** 0.5)
    if values.shape != (12 * nside**2,):
        nearest = ndimage.distance_transform_edt(missing, None, False, return_indices=True)
        return np.asarray(values[tuple(nearest)])
    grid, gaps, filled = (
        ducc0.healpix.Healpix_Base(nside, "RING"),
        np.flatnonzero(missing),
        values.copy(),
    )
    around = grid.neighbors(gaps)
    edge = np.unique(around[(around >= 0) & ~missing[around]])
    tree = spatial.KDTree(grid.pix2vec(edge))
    filled[gaps] = values[edge[tree.query(grid.pix2vec(gaps), eps=0.1)[1]]]
    return filled


class _Pivoted(EmissionLaw):
    """A law given as a Rayleigh-Jeans temperature, in any normalisation."""

    pivot_ghz: float = Field(gt=0, lt=1e4)
    """The frequency at which the foreground's amplitude is given, in uK_CMB."""

    @model_validator(mode="after")
    def _within_ranges(self) -> Self:
        if len({np.shape(getattr(self, name)) for name in self.ranges} - {()}) > 1:
            raise InputError(f"the maps of {' and '.join(self.ranges)} must have one shape")
        for name, (lower, upper) in self.ranges.items():
            values = np.ravel(getattr(self, name))
            values = values if np.isnan(values).all() else values[~np.isnan(values)]
            if (bad := values[~((lower <= values) & (values <= upper))]).size:
                raise InputError(f"{name}: must lie from {lower:g} to {upper:g}, got {bad[0]:g}")
        return self

    def unknown_pixels(self) -> Flags | None:
        gaps = list(self._gaps().values())
        return np.any(gaps, axis=0) if gaps else None

    def _gaps(self) -> dict[str, Flags]:
        missing = {name: np.isnan(getattr(self, name)) for name in self.ranges}
        return {name: flags for name, flags in missing.items() if flags.any()}

    @cached_property
    def _filled(self) -> Self:
        """The maps themselves keep their gaps, and with them their place on the sky."""
        filled = {k: _from_nearest(getattr(self, k), gaps) for k, gaps in self._gaps().items()}
        return self.model_copy(update=filled)

    @abstractmethod
    def rayleigh_jeans(self, frequency_ghz: Array) -> Array:
        """The law at these frequencies."""

    def emission(self, frequency_ghz: Array) -> Array:
        frequency = np.append(frequency_ghz, self.pivot_ghz)
        thermodynamic = self._filled.rayleigh_jeans(frequency) / rayleigh_jeans_per_cmb(frequency)
        return np.asarray(thermodynamic[..., :-1] / thermodynamic[..., -1:])


class PowerLaw(_Pivoted):
    """Synchrotron: a Rayleigh-Jeans temperature that goes as ``nu^beta``.

    Examples
    --------
    >>> PowerLaw(beta=-3, pivot_ghz=30).rayleigh_jeans(np.array([30.0, 60.0])).tolist()
    [1.0, 0.125]
    """

    beta: _NumberOrMap = -3.0
    """The index, in Rayleigh-Jeans units: a number or a map."""

    ranges: ClassVar[dict[str, tuple[float, float]]] = {"beta": (-8, 8)}

    def rayleigh_jeans(self, frequency_ghz: Array) -> Array:
        return np.asarray((frequency_ghz / self.pivot_ghz) ** np.expand_dims(self.beta, -1))


class FreeFree(_Pivoted):
    """Optically thin free-free emission, with the Gaunt factor of Draine (2011), eq. 10.9.

    Examples
    --------
    >>> FreeFree(pivot_ghz=30).emission(np.array([30.0, 60.0])).round(2).tolist()
    [1.0, 0.24]
    """

    electron_temperature_k: PositiveFloat = 7000
    """The plasma's temperature."""

    def rayleigh_jeans(self, frequency_ghz: Array) -> Array:
        reduced = frequency_ghz * (self.electron_temperature_k / 1e4) ** -1.5
        gaunt = np.log(np.exp(5.960 - np.sqrt(3) / np.pi * np.log(reduced)) + np.e)
        return np.asarray(gaunt / frequency_ghz**2)


class ModifiedBlackBody(_Pivoted):
    """Thermal dust: an intensity that goes as ``nu^beta B_nu(T)``.

    Examples
    --------
    >>> ModifiedBlackBody(pivot_ghz=353).emission(np.array([150.0])).round(2).tolist()
    [0.05]
    """

    beta: _NumberOrMap = 1.54
    """The emissivity index: a number or a map."""
    temperature_k: _NumberOrMap = 19.6
    """The dust's temperature: a number or a map."""

    ranges: ClassVar[dict[str, tuple[float, float]]] = {"beta": (-2, 6), "temperature_k": (3, 200)}

    def rayleigh_jeans(self, frequency_ghz: Array) -> Array:
        x = _KELVIN_PER_GHZ * frequency_ghz / np.expand_dims(self.temperature_k, -1)
        return np.asarray(frequency_ghz ** (np.expand_dims(self.beta, -1) + 1) / np.expm1(x))


class ThermalSZ(_Pivoted):
    """The non-relativistic Sunyaev-Zel'dovich effect: ``x coth(x / 2) - 4``, thermodynamic.

    Examples
    --------
    >>> ThermalSZ(pivot_ghz=143).emission(np.array([353.0])).round(1).tolist()
    [-2.2]
    """

    @model_validator(mode="after")
    def _off_the_null(self) -> Self:
        if abs(self.pivot_ghz - 217.5) < 3:
            raise InputError("pivot_ghz is at the effect's null, near 217 GHz; choose another")
        return self

    def rayleigh_jeans(self, frequency_ghz: Array) -> Array:
        x = _KELVIN_PER_GHZ * frequency_ghz / T_CMB
        return np.asarray((x / np.tanh(x / 2) - 4) * rayleigh_jeans_per_cmb(frequency_ghz))


class TabulatedLaw(_Pivoted):
    """A law from a table: a power law between rows if all are positive, and otherwise linear.

    Examples
    --------
    >>> law = TabulatedLaw(table=[[10, 4], [40, 1]], unit="K_RJ", pivot_ghz=10)
    >>> law.rayleigh_jeans(np.array([20.0])).round(6).tolist()
    [2.0]
    """

    unit: Literal["K_RJ", "K_CMB", "MJy/sr"]
    """The kind of brightness in the table."""
    table: Annotated[Array, TableOption(2, ("frequency_ghz", "brightness"))]
    """Rows of frequency and brightness, in any normalisation. Frequencies are in GHz, unless the
    table states another unit."""

    @model_validator(mode="after")
    def _is_a_curve(self) -> Self:
        if self._rising[0, 0] <= 0 or (np.diff(self._rising[:, 0]) <= 0).any():
            raise InputError("table: the frequencies must be positive and increase")
        if self.rayleigh_jeans(np.array([self.pivot_ghz]))[0] == 0:
            raise InputError("the table is zero at pivot_ghz; choose another")
        return self

    @property
    def _rising(self) -> Array:
        """A table by wavelength comes in falling order."""
        return self.table[::-1] if self.table[0, 0] > self.table[-1, 0] else self.table

    def rayleigh_jeans(self, frequency_ghz: Array) -> Array:
        known, values = self._rising.T
        self.require_covered(frequency_ghz, known[0], known[-1])
        if (values > 0).all():
            found = np.exp(np.interp(np.log(frequency_ghz), np.log(known), np.log(values)))
        else:
            found = np.interp(frequency_ghz, known, values)
        if self.unit == "K_CMB":
            return np.asarray(found * rayleigh_jeans_per_cmb(frequency_ghz))
        return np.asarray(found if self.unit == "K_RJ" else found / frequency_ghz**2)
