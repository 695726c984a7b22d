"""The paper's Gamma: the parameters of a power spectrum."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, Self, TypeAlias

import numpy as np
import xarray as xr
from pydantic import Field, PlainValidator, ValidationInfo

from cmbframe.arrays import Array, Indices, as_array
from cmbframe.errors import InputError, blame
from cmbframe.interfaces import ModeMatrix, Modes, Options
from cmbframe.interfaces.options import files_of
from cmbframe.model.positivity import indefinite
from cmbframe.model.priors import JointPrior, Prior, PriorOption, Priors

if TYPE_CHECKING:
    from cmbframe.model.sensitivity import Sensitivity

SPECTRA = ("TT", "EE", "BB", "TE", "TB", "EB")


def lcdm() -> dict[str, Array]:
    """The built-in spectrum: Planck 2018's best fit, lensed, computed with CAMB.

    Returns ``C_l`` in uK^2 from l = 0 to 10000, under the keys TT, EE, BB and TE.
    """
    return dict(built_in("lcdm.txt"))


@cache
def built_in(file: str) -> dict[str, Array]:
    """The ``C_l`` in one of the package's tables of ``L TT EE BB TE``."""
    with files("cmbframe.model").joinpath(file).open() as table:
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
    if len(fields) > 1 and indefinite(table.T):
        ell = next(ell for ell in range(lmax + 1) if indefinite(table.T[ell : ell + 1]))
        raise InputError(
            f"at l = {ell} a cross spectrum is larger than the auto spectra allow, such as "
            "TE^2 > TT EE; check the order of the columns"
        )
    return table


class Factor(NamedTuple):
    """One term ``sign L L^T`` of a derivative."""

    sign: int
    size: int
    """The number of columns of ``L``."""
    apply: Callable[[Array], Array]
    """Multiplies by ``L``, and gives the shape ``(field, mode)``."""


@dataclass(frozen=True, eq=False)
class Derivative:
    """``C_i = dC / d theta_i``, kept only on the modes where it is not zero.

    It acts on the first rows of vectors of shape ``(field, mode)``.
    """

    support: Indices
    matrix: ModeMatrix

    def form(self, left: Array, right: Array) -> float:
        """``left^T C_i right``."""
        rows = len(self.matrix.blocks)
        chosen = right[:rows].take(self.support, axis=1).ravel()
        return float(left[:rows].take(self.support, axis=1).ravel() @ self.matrix.apply(chosen))

    def factors(self, scale: Array) -> list[Factor]:
        """``C_i`` as its positive and negative parts, with the fields measured in ``scale``.

        A cross spectrum's two factors differ only in the sign of one field. Given the same probe,
        their auto terms then cancel exactly.
        """
        rows = len(self.matrix.blocks)
        unit = scale[:rows, self.support].T
        inverse = np.divide(1, unit, out=np.zeros_like(unit), where=unit > 0)
        balanced = self.matrix.blocks.T * inverse[:, None] * inverse[..., None]

        def factor(sign: int) -> Factor:
            if rows == 1:
                values, vectors = sign * balanced[:, 0], np.ones_like(balanced)
            else:
                values, vectors = np.linalg.eigh(sign * balanced)
            leading = np.take_along_axis(vectors, (abs(vectors) > 1e-6).argmax(1)[:, None], 1)
            mode, which = np.nonzero(values > 1e-12 * abs(values).max(axis=1, keepdims=True))
            columns = (vectors * np.sign(leading))[mode, :, which] * unit[mode]
            columns *= np.sqrt(values[mode, which])[:, None]

            def apply(white: Array) -> Array:
                result = np.zeros(scale.shape)
                for row, weights in zip(result, columns.T * white, strict=False):
                    row[self.support] = np.bincount(mode, weights, self.support.size)
                return result

            return Factor(sign, mode.size, apply)

        return [found for found in map(factor, (1, -1)) if found.size]


class Bands(NamedTuple):
    """The structure of band powers, which samplers exploit."""

    edges: Indices
    of_mode: Indices
    """Each mode's band, or -1 for none."""
    of_parameter: Indices
    scaled_field: Indices
    """For each parameter, the field whose power it scales; or -1, if its spectrum is a cross
    spectrum or has one beside it."""
    cones: list[tuple[int, int, int, float]]
    """``(ee, te, tt, k)``: the parameters must obey ``ee >= k te^2 / tt``. They are given by
    their indices, with -1 for an amplitude that is fixed at 1."""


class Parameters(ABC):
    """A family of spectra ``C(theta)`` on a set of modes.

    Attributes
    ----------
    names
        What to call each parameter in a message.
    start, lower, upper
        The first guess and the bounds, which include the prior's.
    bands
        For band powers, their structure.
    """

    names: list[str]
    start: Array
    lower: Array
    upper: Array
    bands: Bands | None = None

    @cached_property
    def prior(self) -> JointPrior:
        """Uniform, unless :meth:`with_prior` says otherwise."""
        return JointPrior(Prior(), self.names, self.start, self.lower, self.upper)

    def with_prior(self, priors: Priors) -> Self:
        """Set the prior, and narrow the bounds to it."""
        with blame("prior"):
            self.prior = JointPrior(priors, self.names, self.start, self.lower, self.upper)
        self.lower, self.upper = self.prior.lower, self.prior.upper
        return self

    def feasible(self, theta: Array) -> bool:
        """Whether ``C(theta)`` is positive semi-definite, for a ``theta`` within the bounds."""
        return True

    def cuts(self, theta: Array) -> list[tuple[Array, float]]:
        """Half spaces ``normal . theta + offset >= 0`` that exclude an infeasible ``theta``."""
        return []

    def pull_in(self, theta: Array) -> Array:
        """A feasible point near one that is just outside, if there is a simple one."""
        return theta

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

    prior: PriorOption = Field(default_factory=Prior)
    """One prior for every parameter, or priors by name. Default: uniform."""

    @abstractmethod
    def bind(self, modes: Modes) -> Parameters:
        """The family on these modes."""

    def adapted(self, forecast: Callable[[], Sensitivity]) -> Self:
        """Fill in the defaults that depend on the data, calling ``forecast`` only if need be."""
        return self
