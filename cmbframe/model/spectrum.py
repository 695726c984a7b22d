"""The paper's Gamma: the parameters of a power spectrum."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self, TypeAlias

import numpy as np
import xarray as xr
from pydantic import PlainValidator, ValidationInfo

from cmbframe.arrays import Array, Indices, as_array
from cmbframe.errors import InputError
from cmbframe.interfaces import ModeMatrix, Modes, Options
from cmbframe.interfaces.options import files_of

if TYPE_CHECKING:
    from cmbframe.model.sensitivity import Sensitivity

SPECTRA = ("TT", "EE", "BB", "TE", "TB", "EB")


def lcdm() -> dict[str, Array]:
    """The built-in spectrum: Planck 2018's best fit, lensed, computed with CAMB.

    Returns ``C_l`` in uK^2 from l = 0 to 10000, under the keys TT, EE, BB and TE.
    """
    return dict(_lcdm())


@cache
def _lcdm() -> dict[str, Array]:
    with files("cmbframe.model").joinpath("lcdm.txt").open() as table:
        ell, *columns = np.loadtxt(table, unpack=True)
    return {
        name: as_array(np.r_[0, 0, 2 * np.pi * dl / (ell * (ell + 1))], name)
        for name, dl in zip(SPECTRA, columns, strict=False)
    }


def _as_spectra(value: Any, info: ValidationInfo) -> dict[str, Array]:
    if isinstance(value, str | Path) or (isinstance(value, Mapping) and "file" in value):
        if (reader := files_of(info)) is None:
            raise InputError("expected arrays; read a file with cmbframe.read_spectrum(...).cl")
        value = reader.spectrum(value)
    given = value if isinstance(value, Mapping) else {"TT": value}
    if unknown := [name for name in given if name not in SPECTRA]:
        raise InputError(f"unknown spectra {unknown}; expected some of {', '.join(SPECTRA)}")
    spectra = {name: as_array(cl, name) for name, cl in given.items()}
    for name, cl in spectra.items():
        if cl.ndim != 1:
            raise InputError(f"{name} must list C_l from l = 0, but has shape {cl.shape}")
    return spectra


Spectra: TypeAlias = Annotated[dict[str, Array], PlainValidator(_as_spectra)]
"""``C_l`` in uK^2 from l = 0, by name; TT alone as one array; or a file in a run file."""


def spectrum_table(spectra: Mapping[str, Array], fields: str, lmax: int) -> Array:
    """The spectra as a checked covariance of shape ``(field, field, l)``."""
    table = np.zeros((len(fields), len(fields), lmax + 1))
    for i, j in zip(*np.triu_indices(len(fields)), strict=True):
        name = fields[i] + fields[j]
        if name not in spectra:
            if i == j:
                raise InputError(f"has no {name} spectrum, only {', '.join(spectra)}")
            continue
        cl = spectra[name][: lmax + 1]
        if cl.size <= lmax:
            raise InputError(f"{name} ends at l = {cl.size - 1}, below lmax = {lmax}")
        if (bad := np.flatnonzero(~np.isfinite(cl) | ((cl < 0) & (i == j)))).size:
            raise InputError(f"{name} is {cl[bad[0]]:g} at l = {bad[0]}, which is not a power")
        table[i, j] = table[j, i] = cl
    return table


@dataclass(frozen=True, eq=False)
class Derivative:
    """``C_i = dC / d theta_i``, kept only on the modes where it is not zero."""

    support: Indices
    matrix: ModeMatrix

    def form(self, left: Array, right: Array) -> float:
        """``left^T C_i right``, for vectors of shape ``(field, mode)``."""
        chosen = right.take(self.support, axis=1).ravel()
        return float(left.take(self.support, axis=1).ravel() @ self.matrix.apply(chosen))


class Parameters(ABC):
    """A family of spectra ``C(theta)`` on a set of modes.

    Attributes
    ----------
    names
        What to call each parameter in a message.
    start, lower, upper
        The first guess and the bounds.
    """

    names: list[str]
    start: Array
    lower: Array
    upper: Array

    @abstractmethod
    def power(self, theta: Array) -> ModeMatrix:
        """``C(theta)``, in uK^2."""

    @abstractmethod
    def derivatives(self, theta: Array) -> list[Derivative]:
        """``dC / d theta_i`` for each parameter."""

    @abstractmethod
    def label(self, theta: Array, leading: tuple[str, ...] = ()) -> xr.Dataset:
        """Name the values ``(*leading, parameter)`` for a result."""

    @abstractmethod
    def label_estimate(self, theta: Array, covariance: Array, mc_error: Array) -> xr.Dataset:
        """Name the values, their covariance and their Monte Carlo error for a result."""


class Spectrum(Options):
    """A user's description of the free parameters, before it meets a geometry."""

    @abstractmethod
    def bind(self, modes: Modes) -> Parameters:
        """The family on these modes."""

    def adapted(self, forecast: Callable[[], Sensitivity]) -> Self:
        """Fill in the defaults that depend on the data, calling ``forecast`` only if need be."""
        return self
