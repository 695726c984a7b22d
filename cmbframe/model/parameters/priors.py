"""Priors on the parameters of a spectrum."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Literal, Self, TypeAlias

import numpy as np
from pydantic import PlainValidator, PositiveFloat, model_validator

from cmbframe._utils.arrays import Array, Flags
from cmbframe.errors import InputError, blame, suggest, warn
from cmbframe.interfaces import Options

_STEP = 1e-4  # of finite differences, relative to the parameter


class Prior(Options):
    """The prior on one parameter. Any kind can be cut off by ``lower`` and ``upper``.

    Examples
    --------
    >>> from cmbframe import BandPowers
    >>> belief = Prior(kind="gaussian", mean=1, sigma=0.1)
    >>> spectrum = BandPowers(bands=[2, 30, 100], prior={"TT 2-29": belief})
    """

    kind: Literal["uniform", "bounded", "jeffreys", "gaussian", "callable"] = "uniform"
    """Constant; constant with a bound required; 1 / x; a Gaussian; or ``log_density``."""
    lower: float | None = None
    """The least value allowed."""
    upper: float | None = None
    """The greatest value allowed."""
    mean: float | None = None
    """The Gaussian's centre."""
    sigma: PositiveFloat | None = None
    """The Gaussian's standard deviation."""
    log_density: Callable[[float], float] | None = None
    """The logarithm of the density, up to a constant. Only from Python."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key, kind in (("mean", "gaussian"), ("sigma", "gaussian"), ("log_density", "callable")):
            if getattr(self, key) is None and self.kind == kind:
                raise InputError(f"a {kind} prior needs `{key}`")
            if getattr(self, key) is not None and self.kind != kind:
                raise InputError(f'`{key}` belongs to kind = "{kind}", not "{self.kind}"')
        if self.kind == "bounded" and self.lower is None and self.upper is None:
            raise InputError("a bounded prior needs `lower`, `upper` or both")
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise InputError(f"lower = {self.lower:g} is not below upper = {self.upper:g}")
        if self.kind == "jeffreys" and not (self.lower or 0) > 0:
            raise InputError(
                "a Jeffreys prior that reaches zero makes the posterior improper, as noisy data "
                "never rule out zero power; give it `lower` above 0"
            )
        return self


LogDensity: TypeAlias = Callable[[Array], float]
Priors: TypeAlias = Prior | dict[str, Prior] | LogDensity


def _as_prior(value: Any) -> Prior:
    if callable(value):
        return Prior(kind="callable", log_density=value)
    return Prior.model_validate({"kind": value} if isinstance(value, str) else value)


def as_priors(value: Any) -> Priors:
    """One prior, priors by name or a joint log density, from any way of writing them."""
    if callable(value):
        density: LogDensity = value
        return density
    if not isinstance(value, Mapping) or "kind" in value or {"lower", "upper"} & set(value):
        return _as_prior(value)
    return {name: as_prior(name, prior) for name, prior in value.items()}


def as_prior(name: str, value: Any) -> Prior:
    """The prior on one named parameter, from any way of writing it."""
    with blame(name):
        return Prior(**value) if isinstance(value, Mapping) else _as_prior(value)


PriorOption: TypeAlias = Annotated[Priors, PlainValidator(as_priors)]
"""One prior for every parameter; priors by name; or the log density of the whole vector."""


class JointPrior:
    """The prior on a vector of parameters.

    Parameters
    ----------
    names
        The parameters. A prior named ``"TT"`` also serves ``"TT 2-9"``, unless that has its own.
    lower, upper
        The range that the parameters have with no prior.

    Attributes
    ----------
    lower, upper
        The range that the prior leaves.
    exponent
        Each parameter's prior has the factor ``theta^exponent``: -1 for Jeffreys, and else 0.
    power_law
        Whether that factor and the range are all there is to each parameter's prior.
    separable
        Whether the parameters are independent.
    """

    def __init__(
        self, priors: Priors, names: Sequence[str], start: Array, lower: Array, upper: Array
    ) -> None:
        self._names, self._scale = names, np.where(start, abs(start), 1)
        self._joint = priors if callable(priors) else None
        each = _by_parameter({} if callable(priors) else priors, names)
        self.lower = np.fmax(lower, np.array([p.lower for p in each], float))
        self.upper = np.fmin(upper, np.array([p.upper for p in each], float))
        self.exponent = np.array([-1.0 if p.kind == "jeffreys" else 0.0 for p in each])
        self._mean = np.array([p.mean or 0.0 for p in each])
        self._precision = np.array([p.sigma**-2 if p.sigma else 0.0 for p in each])
        self._functions = {i: p.log_density for i, p in enumerate(each) if p.log_density}
        self.separable = self._joint is None
        self.power_law: Flags = np.array(
            [self.separable and p.kind not in ("gaussian", "callable") for p in each]
        )
        self._check_start(start)
        self._warn_of_wider_bounds(each)

    def log_density(self, theta: Array) -> float:
        """Up to a constant, and ``-inf`` outside the range."""
        total = float(self.terms(theta).sum())
        if self._joint is None or total == -np.inf:
            return total
        return total + _checked(self._joint, theta.copy())

    def terms(self, theta: Array) -> Array:
        """The log density of each parameter's own prior."""
        inside = (theta >= self.lower) & (theta <= self.upper)
        terms = self.exponent * np.log(np.where(inside & (self.exponent != 0), theta, 1))
        terms -= self._precision * (theta - self._mean) ** 2 / 2
        for i, function in self._functions.items():
            terms[i] += _checked(function, float(theta[i])) if inside[i] else 0
        return np.where(inside, terms, -np.inf)

    def gradient(self, theta: Array) -> Array:
        """Of the log density. That of a function is found by finite differences."""
        if self._functions or self._joint:
            return self._differences(self.log_density, theta)
        jeffreys = self.exponent / np.where(self.exponent, theta, 1)
        return np.asarray(jeffreys - self._precision * (theta - self._mean))

    def curvature(self, theta: Array) -> Array:
        """The positive part of minus the Hessian: what the prior adds to a Fisher matrix."""
        if not (self._functions or self._joint):
            return np.diag(self._precision)
        scale = np.outer(self._scale, self._scale)
        hessian = self._differences(self.gradient, theta) * scale
        values, vectors = np.linalg.eigh(-(hessian + hessian.T) / 2)
        return np.asarray((vectors * np.maximum(values, 0)) @ vectors.T / scale)

    def _differences(self, function: Callable[[Array], Any], theta: Array) -> Array:
        slopes = []
        for i in range(theta.size):
            step = _STEP * max(abs(theta[i]), self._scale[i])
            below, above = straddle(theta, i, step, self.lower, self.upper)
            with np.errstate(invalid="ignore"):
                slopes.append(np.subtract(function(above), function(below)) / (above - below)[i])
        return np.where(np.isfinite(slopes), slopes, 0)  # beside a function's wall

    def _warn_of_wider_bounds(self, priors: Sequence[Prior]) -> None:
        """A prior can only narrow a parameter's own range."""
        for key, ends, sign in ("lower", self.lower, 1), ("upper", self.upper, -1):
            asked = np.array([getattr(prior, key) for prior in priors], float)
            if (beyond := np.flatnonzero(sign * asked < sign * ends)).size:
                i = beyond[0]
                warn(
                    f"the prior's {key} = {asked[i]:g} has no effect on {self._names[i]}, as the "
                    f"likelihood ends at {ends[i]:g}. The method qml has no bounds, and gives "
                    "negative band powers"
                )

    def _check_start(self, start: Array) -> None:
        if (outside := np.flatnonzero(self.terms(start) == -np.inf)).size:
            i = outside[0]
            raise InputError(
                f"the start, {self._names[i]} = {start[i]:g}, is outside the prior (which ranges "
                f"from {self.lower[i]:g} to {self.upper[i]:g}); move the start, or widen the prior"
            )
        if (fixed := np.flatnonzero(self.lower >= self.upper)).size:
            raise InputError(f"the prior leaves {self._names[fixed[0]]} only one value; widen it")
        if self.log_density(start) == -np.inf:
            raise InputError("the start is outside the prior, whose function gives -inf there")


def straddle(theta: Array, i: int, step: float, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The points a step below and above ``theta`` in parameter ``i``, within the bounds."""
    below, above = theta.copy(), theta.copy()
    below[i], above[i] = max(theta[i] - step, lower[i]), min(theta[i] + step, upper[i])
    return below, above


def _by_parameter(priors: Prior | Mapping[str, Prior], names: Sequence[str]) -> list[Prior]:
    if isinstance(priors, Prior):
        return [priors] * len(names)
    known, flat = {*names, *(name.split()[0] for name in names)}, Prior()
    if unknown := [name for name in priors if name not in known]:
        raise InputError(f"{unknown[0]!r} is not a free parameter; {suggest(unknown[0], known)}")
    return [priors.get(name, priors.get(name.split()[0], flat)) for name in names]


def _checked(function: Callable[[Any], float], argument: float | Array) -> float:
    found = function(argument)
    value = np.asarray(found)
    if value.size != 1 or value.dtype.kind not in "fiu" or not value.item() < np.inf:
        raise InputError(
            f"the prior's function gave {found!r:.60} at {argument}; expected the logarithm of "
            "a density: one number, or -inf"
        )
    return float(value.item())
