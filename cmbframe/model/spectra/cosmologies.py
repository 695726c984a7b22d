"""The built-in parametric spectra."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import (
    Field,
    NonNegativeFloat,
    PositiveFloat,
    ValidationInfo,
    field_validator,
    model_validator,
)
from threadpoolctl import threadpool_limits

from cmbframe._utils.arrays import Array
from cmbframe._utils.threads import available_threads
from cmbframe.approx.sensitivity import Sensitivity
from cmbframe.errors import InputError, require_extra
from cmbframe.interfaces import ModeMatrix, Modes
from cmbframe.model.parameters.family import Parameters
from cmbframe.model.spectra.parametric import Formula, ParametricSpectrum
from cmbframe.model.spectra.spectrum import SPECTRA, Spectra, built_in, lcdm, spectrum_table
from cmbframe.model.spectra.tensors import tensors_alone

PLANCK_2018: dict[str, float] = {
    "H0": 67.32117,
    "ombh2": 0.0223828,
    "omch2": 0.1201075,
    "tau": 0.05430842,
    "As": 2.100549e-9,
    "ns": 0.9660499,
    "mnu": 0.06,
    "nnu": 3.046,
}
"""The maximum of Planck's TT,TE,EE+lowE+lensing likelihood (base_plikHM), as CAMB names it."""

_POSITIVE = (0.0, np.inf)
_POSITIVE_IN_CAMB = (
    *("As", "ombh2", "omch2", "H0", "cosmomc_theta", "thetastar", "tau", "zrei"),
    *("mnu", "omnuh2_active", "nnu", "YHe", "Alens", "r"),
)
_ALTERNATIVES = (
    ("H0", "cosmomc_theta", "thetastar"),
    ("tau", "zrei"),
    ("As", "logA"),
    ("mnu", "omnuh2_active"),
)
_LAST_TENSOR = 3000  # they are damped away long before
_CAMB_LOCK = threading.Lock()  # CAMB's Fortran has global state, and chains run in threads


class _Selective(ParametricSpectrum):
    """A formula with an option for each parameter's start, of which ``free`` picks some to vary."""

    free: tuple[str, ...]

    def first_guess(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in self.free}


class AmplitudeTilt(_Selective):
    """``C_l = amplitude start_l (l / pivot_ell)^tilt``, for every spectrum but the potential's.

    Examples
    --------
    >>> tilted = AmplitudeTilt(pivot_ell=2).evaluate(np.arange(5.0), {"tilt": 1})
    >>> (tilted["TT"][4] / lcdm()["TT"][4]).item()
    2.0
    """

    ranges: ClassVar = {"amplitude": _POSITIVE, "tilt": (-5.0, 5.0)}

    start: Spectra = Field(default_factory=lcdm)
    """The spectrum that is scaled and tilted. Default: the built-in LCDM spectrum."""
    amplitude: PositiveFloat = 1.0
    """The amplitude's start."""
    tilt: float = Field(default=0.0, ge=-5, le=5)
    """The tilt's start."""
    pivot_ell: PositiveFloat = 550.0
    """The multipole that the tilt leaves alone."""
    free: tuple[Literal["amplitude", "tilt"], ...] = Field(("amplitude", "tilt"), min_length=1)
    """The parameters that are free. The others stay at their start."""

    def evaluate(self, ell: Array, values: dict[str, float]) -> Mapping[str, Array]:
        amplitude, tilt = values.get("amplitude", self.amplitude), values.get("tilt", self.tilt)
        factor = amplitude * (np.maximum(ell, 1) / self.pivot_ell) ** tilt
        return {
            name: cl[: ell.size] * (factor[: cl.size] if name in SPECTRA else 1)
            for name, cl in self.start.items()
        }


class SachsWolfe(_Selective):
    """COBE's ``C_2 = 4 pi Q^2 / 5`` and ``C_l = C_(l-1) (2l + n - 3) / (2l + 3 - n)``. TT only.

    Examples
    --------
    >>> SachsWolfe().evaluate(np.arange(4.0), {"Q": 10, "n": 1})["TT"].round(1)
    array([  0. ,   0. , 251.3, 125.7])
    """

    ranges: ClassVar = {"Q": _POSITIVE, "n": (-3.0, 8.0)}
    units: ClassVar = {"Q": "uK"}

    Q: PositiveFloat = 18.0
    """The start of the quadrupole's rms, in uK."""
    n: float = Field(default=1.0, ge=-3, le=8)
    """The start of the primordial spectral index."""
    free: tuple[Literal["Q", "n"], ...] = Field(("Q", "n"), min_length=1)
    """The parameters that are free. The others stay at their start."""

    def evaluate(self, ell: Array, values: dict[str, float]) -> Mapping[str, Array]:
        quadrupole, n = values.get("Q", self.Q), values.get("n", self.n)
        ratios = (2 * ell[3:] + n - 3) / (2 * ell[3:] + 3 - n)
        return {"TT": np.r_[0, 0, np.cumprod(np.r_[4 * np.pi * quadrupole**2 / 5, ratios])]}


class TensorRatio(_Selective):
    """``C_l = start_l + r tensor_l``, with the start's BB multiplied by ``lensing``.

    Examples
    --------
    >>> family = TensorRatio(negative_r=True, lmin=30).bind(Modes(np.arange(301.0), 300, "EB"))
    >>> round(family.lower.item(), 3)
    -0.014
    """

    ranges: ClassVar = {"r": _POSITIVE, "lensing": _POSITIVE}

    start: Spectra = Field(default_factory=lcdm)
    """The lensed spectrum with no tensors. Default: the built-in LCDM spectrum."""
    tensor: Spectra = Field(default_factory=lambda: dict(built_in("tensor.txt")))
    """The tensors' spectrum for r = 1, taken as zero beyond its end. If it is a total that includes
    `start`, that is subtracted. Default: the built-in one, for a scale-invariant primordial
    spectrum and r at 0.05 / Mpc."""
    r: float = 0.0
    """The start of the tensor-to-scalar ratio."""
    lensing: NonNegativeFloat = 1.0
    """The start of the lensing B modes' amplitude."""
    free: tuple[Literal["r", "lensing"], ...] = Field(("r",), min_length=1)
    """The parameters that are free. The others stay at their start."""
    negative_r: bool = False
    """Whether r may go below zero, as far as the total power stays positive, to show a bias."""
    lmin: int | None = Field(default=None, ge=2)
    """The lowest multipole that a negative r acts on, and that limits it. Default: the lowest that
    any channel sees."""

    @field_validator("tensor")
    @classmethod
    def _without_scalars(cls, table: dict[str, Array], info: ValidationInfo) -> dict[str, Array]:
        return tensors_alone(table, info.data["start"]) if "start" in info.data else table

    @model_validator(mode="after")
    def _starts_in_range(self) -> Self:
        if self.r < 0 and not self.negative_r:
            raise InputError(f"r = {self.r:g} is negative; set negative_r = true to allow that")
        return self

    def adapted(self, forecast: Callable[[], Sensitivity]) -> Self:
        if not self.negative_r or self.lmin is not None:
            return self
        sensitivity = forecast()
        seen = sensitivity.modes.ell[(sensitivity.noise_power() < 1e100).any(axis=0)]
        return self.replace(lmin=max(int(seen.min()), 2) if seen.size else 2)

    def bind(self, modes: Modes) -> Parameters:
        if not self.negative_r:
            return super().bind(modes)
        return _SignedRatio(self, modes).with_prior(self.prior)

    def evaluate(self, ell: Array, values: dict[str, float]) -> Mapping[str, Array]:
        r, lensing = values.get("r", self.r), values.get("lensing", self.lensing)
        spectra = {name: cl[: ell.size].copy() for name, cl in self.start.items()}
        by_ell = np.where(ell < (self.lmin or 0), max(r, 0), r)
        for name, cl in spectra.items():
            tensor = self.tensor.get(name, np.empty(0))[: cl.size if name in SPECTRA else 0]
            cl *= lensing if name == "BB" else 1
            cl[: tensor.size] += by_ell[: tensor.size] * tensor
            if name == "BB" and r < 0:  # a finite difference may step over the limit
                np.maximum(cl, 0, out=cl)
        return spectra


class _SignedRatio(Formula):
    """``r >= -slope lensing`` keeps BB positive, and a lower bound keeps T and E so."""

    def __init__(self, spectrum: TensorRatio, modes: Modes) -> None:
        super().__init__(spectrum, modes)
        ell = np.arange(modes.lmax + 1.0)
        start, whole = (
            spectrum_table(spectrum.evaluate(ell, values), modes.fields, modes.lmax)
            for values in ({"r": 0.0, "lensing": 1.0}, {"r": 1.0, "lensing": 1.0})
        )
        acting = np.s_[..., spectrum.lmin or 2 :]
        start, tensor, others = start[acting], (whole - start)[acting], len(modes.fields.strip("B"))
        self._slope = _room(start[others:, others:], tensor[others:, others:])
        self._given = {"r": spectrum.r, "lensing": spectrum.lensing}
        least = -_room(start[:others, :others], tensor[:others, :others])
        if "lensing" not in self.names and self._slope < np.inf:
            least = max(least, -self._slope * spectrum.lensing)
        if "r" in self.names:
            self.lower[self.names.index("r")] = least
        if spectrum.r < least or not self.feasible(self.start):
            raise InputError(f"the start, r = {spectrum.r:g}, makes the total power negative")

    def feasible(self, theta: Array) -> bool:
        return not self.cuts(theta)

    def cuts(self, theta: Array) -> list[tuple[Array, float]]:
        if self._slope == np.inf:
            return []
        weights = {"r": 1.0, "lensing": self._slope}
        normal = np.array([weights[name] for name in self.names])
        offset = sum(weights[n] * self._given[n] for n in weights if n not in self.names)
        return [(normal, offset)] if normal @ theta + offset < -1e-12 else []


def _room(start: Array, tensor: Array) -> float:
    """The greatest multiple of one covariance ``(field, field, l)`` that the other can lose."""
    if not tensor.any():
        return np.inf
    inverse_root = ModeMatrix(start).pinv().sqrt().blocks.T
    if (np.diagonal(tensor)[np.diagonal(start) == 0] > 0).any():
        return 0.0
    return float((1 - 1e-9) / np.linalg.eigvalsh(inverse_root @ tensor.T @ inverse_root).max())


class CambSpectrum(ParametricSpectrum):
    """The total spectrum from CAMB, which the extra ``camb`` installs.

    Any parametrisation of ``camb.set_params`` will do: ``H0``, ``cosmomc_theta`` or ``thetastar``;
    ``tau`` or ``zrei``; ``mnu`` or ``omnuh2_active``. ``logA = ln(1e10 As)`` may replace ``As``.
    The accuracy of lensing rises with lmax by CAMB's own rule, unless `fixed` sets it.

    Examples
    --------
    >>> CambSpectrum(parameters={"logA": 3.04, "zrei": 7.7}).first_guess()
    {'logA': 3.04, 'zrei': 7.7}
    """

    ranges: ClassVar = dict.fromkeys(_POSITIVE_IN_CAMB, _POSITIVE)
    step: ClassVar[float] = 5e-3  # CAMB's results are not smooth on much smaller scales
    fast: ClassVar = frozenset({"As", "logA", "ns", "nrun", "nrunrun", "r", "nt", "ntrun"})

    parameters: dict[str, float] = Field(min_length=1)
    """The free parameters at their start, by their names in ``camb.set_params``."""
    fixed: dict[str, bool | int | float | str | tuple[float, ...]] = Field(default_factory=dict)
    """Other arguments of ``camb.set_params``. Default: Planck 2018's best fit."""
    lensed: bool = True
    """If false, the spectra are unlensed, and come with the potential's, PP."""
    emulate: bool = True
    """Whether `ml`, `em` and `mcmc` use a polynomial fitted about the peak, and so call CAMB some
    tens of times in all. Its error is reported in the result's group `emulator`."""

    @model_validator(mode="after")
    def _says_each_thing_once(self) -> Self:
        if both := sorted(self.parameters.keys() & self.fixed.keys()):
            raise InputError(f"{both[0]} is in both `parameters` and `fixed`; remove one")
        for names in _ALTERNATIVES:
            if len(given := [n for n in names if n in self.parameters or n in self.fixed]) > 1:
                raise InputError(f"{' and '.join(given)} set the same thing; give one of them")
        return self

    def first_guess(self) -> dict[str, float]:
        return self.parameters

    def evaluate(self, ell: Array, values: dict[str, float]) -> Mapping[str, Array]:
        return self._compute(ell, [values])[0]

    def evaluate_together(
        self, ell: Array, points: Sequence[dict[str, float]]
    ) -> list[Mapping[str, ArrayLike]]:
        """The first point's transfer functions serve all, and so does its non-linear correction."""
        return [*self._compute(ell, points)]

    def _compute(self, ell: Array, points: Sequence[dict[str, float]]) -> list[dict[str, Array]]:
        with require_extra("camb", "a spectrum from CAMB"):
            import camb
        lmax, results, tables = ell.size - 1, None, []
        with _CAMB_LOCK, threadpool_limits(available_threads(), "openmp"):
            try:
                for values in points:
                    settings = camb.set_params(**self._arguments(values, lmax))
                    if results is None:
                        results = camb.get_results(settings)
                    else:
                        results.power_spectra_from_transfer(settings.InitPower, silent=True)
                    tables.append(self._spectra(results, lmax))
            except (camb.CAMBError, ValueError) as error:
                raise InputError(f"CAMB failed: {error}") from None
        return tables

    def _spectra(self, results: Any, lmax: int) -> dict[str, Array]:
        total = results.get_total_cls if self.lensed else results.get_unlensed_total_cls
        spectra = dict(zip(SPECTRA, total(lmax, CMB_unit="muK", raw_cl=True).T, strict=False))
        if not self.lensed:
            spectra["PP"] = results.get_lens_potential_cls(lmax, raw_cl=True)[:, 0]
        return spectra

    def _arguments(self, values: dict[str, float], lmax: int) -> dict[str, Any]:
        given: dict[str, Any] = {**self.fixed, **values}
        replaced = [names[0] for names in _ALTERNATIVES if given.keys() & set(names)]
        defaults: dict[str, Any] = {k: v for k, v in PLANCK_2018.items() if k not in replaced}
        if "logA" in given:
            given["As"] = 1e-10 * np.exp(given.pop("logA"))
        if "omnuh2_active" in given:
            defaults["mnu"] = None  # CAMB's own default is 0.06 eV
        # Lensing brings B modes down from far higher multipoles.
        defaults |= {"lmax": max(lmax + 150, 2500), "lens_potential_accuracy": _accuracy(lmax)}
        if "r" in given:  # CAMB's own tensors end at l = 600
            top = min(lmax, _LAST_TENSOR) + 200
            defaults |= {
                "WantTensors": True,
                "max_l_tensor": top,
                "max_eta_k_tensor": 4 * top + 2000,
            }
        if given.get("lmax", lmax) < lmax:
            raise InputError(f"fixed.lmax = {given['lmax']} is below the {lmax} that is needed")
        return defaults | given


def _accuracy(lmax: int) -> float:
    """``lens_potential_accuracy`` by the rule of CAMB 2, which older versions leave to the user.

    At 1 a call takes half as long and lensed BB is 0.4% low. Up to l = 100 that is under a third of
    the whole sky's cosmic variance.
    """
    return 1 if lmax <= 100 else max(4, (lmax - 1500) / 500)
