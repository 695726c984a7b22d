"""Power spectra as users give them: tables of ``C_l``, and descriptions of what is free."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, PlainValidator, ValidationInfo

from cmbframe._utils.arrays import Array, as_array
from cmbframe._utils.origins import Origin, origin_of, with_origin
from cmbframe._utils.spectra import dl_per_cl as dl_per_cl
from cmbframe._utils.spectra import implausible_level, is_power_law, wrong_slope
from cmbframe.approx.sensitivity import Sensitivity
from cmbframe.errors import InputError, warn
from cmbframe.interfaces import Modes, Options
from cmbframe.model.parameters.family import Parameters
from cmbframe.model.parameters.priors import Prior, PriorOption
from cmbframe.model.spectra.positivity import indefinite
from cmbframe.options.markers import files_of
from cmbframe.plugins import PluginOption

SPECTRA = ("TT", "EE", "BB", "TE", "TB", "EB")
POTENTIAL = "PP"
"""The key of the lensing potential's ``C_L``, which may stand beside the CMB's spectra."""


def lcdm() -> dict[str, Array]:
    """The built-in spectrum: Planck 2018's best fit, lensed, computed with CAMB.

    Returns ``C_l`` in uK^2 from l = 0 to 10000, under the keys TT, EE, BB and TE.

    Examples
    --------
    >>> round(lcdm()["TT"][220] * 220 * 221 / (2 * np.pi), -2).item()  # the first peak
    5700.0
    """
    return dict(built_in("lcdm.txt"))


def unlensed_lcdm() -> dict[str, Array]:
    """The spectra of :func:`lcdm` before lensing, and under PP the potential's ``C_L``.

    Examples
    --------
    >>> pp, ell = unlensed_lcdm()["PP"], np.arange(10_001)
    >>> variance = np.sum((2 * ell + 1) * ell * (ell + 1) * pp) / (4 * np.pi)
    >>> round(60 * np.degrees(np.sqrt(variance)), 1).item()  # the rms deflection in arcmin
    2.4
    """
    return dict(built_in("unlensed.txt"))


@cache
def built_in(file: str) -> dict[str, Array]:
    """The ``C_l`` in one of the package's tables of ``L TT EE BB TE``, and perhaps ``PP``."""
    with files("cmbframe.model.spectra").joinpath(file).open() as table:
        ell, *columns = np.loadtxt(table, unpack=True)
    spectra = {}
    for name, dl in zip((*SPECTRA[:4], POTENTIAL), columns, strict=False):
        factor = (ell * (ell + 1)) ** (2 if name == POTENTIAL else 1)
        spectra[name] = as_array(np.r_[0, 0, 2 * np.pi * dl / factor], name)
    return spectra


def _as_spectra(value: Any, info: ValidationInfo) -> dict[str, Array]:
    if isinstance(value, str | Path) or (isinstance(value, Mapping) and "file" in value):
        if (reader := files_of(info)) is None:
            raise InputError("expected arrays; read a file with cmbframe.read_spectrum(...).cl")
        value = reader.spectrum(value)
    spectra = named_spectra(value)
    given = value.values() if isinstance(value, Mapping) else [value]
    if not all(map(origin_of, given)):  # what has an origin has been checked before
        _warn_if_implausible(spectra, info.field_name)
    return {name: with_origin(cl, Origin()) for name, cl in spectra.items()}


def _warn_if_implausible(spectra: Mapping[str, Array], key: str | None) -> None:
    if key != "start":  # any other table is a part of the spectrum, with a free amplitude
        return
    spectra = {name: cl for name, cl in spectra.items() if name != POTENTIAL}
    autos = [cl for name, cl in spectra.items() if name[0] == name[1]]
    if all(map(is_power_law, autos)):  # a toy, which need not look like the CMB
        return
    if found := wrong_slope(spectra, too_steep=True):
        warn(
            f"start: {found[0]} has the shape of D_l, not C_l (D_l would go as l^{found[1]:.1f}); "
            "if it is D_l, divide it by l (l + 1) / 2 pi"
        )
    elif level := implausible_level(spectra):
        warn(f"start: {level}; it must be C_l in uK^2")


def named_spectra(given: ArrayLike | Mapping[str, ArrayLike]) -> dict[str, Array]:
    """Lists of ``C_l`` in uK^2 by name, from such a mapping or from TT alone."""
    given = given if isinstance(given, Mapping) else {"TT": given}
    spectra = {name: _from_zero(cl, name) for name, cl in given.items()}
    for name, cl in spectra.items():
        if name not in (*SPECTRA, POTENTIAL):
            raise InputError(f"{name!r} is not one of the spectra {', '.join(SPECTRA)} or PP")
        if cl.ndim != 1:
            raise InputError(f"{name} must list C_l from l = 0, but has shape {cl.shape}")
    return spectra


def _from_zero(values: Any, name: str) -> Array:
    """A labelled array says at which multipoles its values lie."""
    cl = as_array(values, name, "uK^2")
    axes = getattr(values, "indexes", None) or {}
    if hasattr(values, "isna") and cl.ndim == 1:  # a pandas Series
        axes = {values.index.name: values.index}
    ell = next(
        (np.asarray(axes[key]) for key in ("l", "L", "ell", "multipole") if key in axes), None
    )
    if ell is None or cl.ndim != 1 or not cl.size:
        return cl
    if ell[0] not in (0, 1, 2) or np.any(np.diff(ell) != 1):
        raise InputError(f"{name} must have a value for every multipole from l = 0, 1 or 2")
    return as_array(np.r_[np.zeros(int(ell[0])), cl], name)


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
    if len(fields) > 1 and indefinite(table.T):
        ell = next(ell for ell in range(lmax + 1) if indefinite(table.T[ell : ell + 1]))
        raise InputError(
            f"at l = {ell} a cross spectrum is larger than the auto spectra allow, such as "
            "TE^2 > TT EE; check the order of the columns"
        )
    return table


def spread_table(table: Array, modes: Modes) -> Array:
    """Read a covariance ``(field, field, l)`` at each mode."""
    return np.array([[modes.spread(cl) for cl in row] for row in table])


class Spectrum(Options):
    """A user's description of the free parameters, before it meets a geometry."""

    plugin_kind: ClassVar[str] = "spectrum"

    prior: PriorOption = Field(default_factory=Prior)
    """One prior for every parameter, or priors by name. Default: uniform."""

    @abstractmethod
    def bind(self, modes: Modes) -> Parameters:
        """The family on these modes."""

    def start_spectra(self, fields: str, lmax: int) -> Mapping[str, Array]:
        """``C_l`` at the start by name, up to ``lmax`` or as far as it is known."""
        family = self.bind(Modes(np.arange(lmax + 1.0), lmax, fields))
        power = family.power(family.start).blocks
        pairs = zip(*np.triu_indices(len(fields)), strict=True)
        return {fields[i] + fields[j]: power[i, j] for i, j in pairs}

    def least_lmax(self) -> int:
        """The lowest ``lmax`` that its parameters allow."""
        return 2

    def adapted(self, forecast: Callable[[], Sensitivity]) -> Self:
        """Fill in the defaults that depend on the data, calling ``forecast`` only if need be."""
        return self


def as_spectrum(value: object, context: Mapping[str, Any] | None = None) -> Spectrum:
    """A spectrum from itself, its name, or ``{kind = name, ...}``; band powers by default."""
    value = {"kind": "bands", **value} if isinstance(value, Mapping) else value
    spectrum: Spectrum = PluginOption("spectrum").resolve(value, context)
    return spectrum
