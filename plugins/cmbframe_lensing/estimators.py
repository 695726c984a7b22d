"""The quadratic estimator of an unknown field, and the maximum of its posterior.

With the sky marginalised, the slope of the log-posterior is ``g(d) - <g> - f / C``. The first term
is :meth:`SkyFit.gradient`. Its mean over the model's own data, the *mean field*, is the slope of
the determinant; masks and uneven noise make it large. It is taken at zero field.
"""

from __future__ import annotations

import dataclasses
import threading
from collections import deque
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from cmbframe import ConvergenceError, InputError
from cmbframe.interfaces import Array

from .sky import Filtered, SkyFit, draw_part, unknown_field_of

if TYPE_CHECKING:
    from cmbframe import Likelihood

_USUAL_STEPS, _MOST_STEPS = 15, 100
_BATCHES = 8
_MEMORY = 10  # steps that L-BFGS remembers
_SKY_ERROR = 0.2  # what each filter's error may add to the field's, over the error allowed there
_ITERATIONS = 4  # of a filter, times the root of the sensitivity, until more prove to matter
_SETTLED, _SETTLING = 0.01, 10  # the last filter's error and iterations, at a tolerance of 1
_EARLY = 6  # filters may be this much looser while the field is far from the maximum


class _Kept:
    """The filters that an estimator's tasks share. Each process makes its own."""

    def __init__(self) -> None:
        self.fit: SkyFit | None = None
        self.lock = threading.Lock()

    def __reduce__(self) -> tuple[object, ...]:
        return _Kept, ()


@dataclass(frozen=True, eq=False)
class Estimator:
    """Everything that an estimate of the field needs besides the data.

    Attributes
    ----------
    theta, added
        The parameters of the model that weights the data, and more power for its CMB.
    spectrum, fisher
        At each L, the field's prior variance and the information on it.
    tolerance
        The rms of the last step in the measured modes of the field, in standard deviations.
    sensitivity
        The field's error for a unit error of the sky's filter, both in standard deviations. The
        field is measured against the sky's power, and the filter against the noise alone, so in
        deep temperature maps it is large.
    """

    theta: Array
    added: Array
    spectrum: Array
    fisher: Array
    tolerance: float
    sensitivity: float = 1.0
    mean_field: Array | float = 0.0
    _kept: _Kept = dataclasses.field(default_factory=_Kept, init=False)

    @classmethod
    def of(cls, like: Likelihood, added: Array, tolerance: float, mc_error: float) -> Self:
        """At the start, with a mean field whose noise is ``mc_error`` of the reconstruction's.

        A simulation filters T and E apart from all the rest, which drops their product: that has no
        mean, and in deep polarisation maps nearly all of the variance.
        """
        unknown = unknown_field_of(like)
        power = unknown.experiment.power + added
        filtering = unknown.filtering(power)
        plain = cls(
            like.start, added, unknown.spectrum, unknown.fisher(power, filtering), tolerance
        )
        even = slice(len(like.model.modes.fields.strip("B")))
        first = np.einsum(
            "ijl,jkl,kml->iml", filtering[:, even], power[even, even], filtering[even]
        )
        weight = (2 * np.arange(plain.fisher.size) + 1) * plain._covariance()
        if not (information := weight @ plain.fisher) > 0:
            raise InputError(f"the data say nothing of the {unknown.name}; check its spectrum")
        variances = [weight @ unknown.fisher(power, part) for part in (first, filtering - first)]
        rms = np.sqrt(np.array(variances) / information) / mc_error
        counts = (rms * rms.sum()).astype(int) + 1  # the fewest in all that are enough
        draws = [_Draw(part, n, count) for part, count in enumerate(counts) for n in range(count)]
        # Batches are summed where they are made, so that the checkpoint holds few fields.
        batches = [draws[k::_BATCHES] for k in range(min(len(draws), _BATCHES))]
        sums = like.map(partial(plain._mean_field_sum, mc_error), batches, "mean field")
        sensitivity = like.map(plain._sensitivity, [0])[0].item()
        whole = replace(plain, sensitivity=sensitivity, mean_field=np.sum(sums, axis=0))
        whole._kept.fit = plain._kept.fit
        return whole

    def fit(self, like: Likelihood) -> SkyFit:
        """The sky's filters, which are set up once."""
        with self._kept.lock:
            self._kept.fit = self._kept.fit or SkyFit(like, self.theta, self.added)
            return self._kept.fit.on(like)

    def quadratic(self, fit: SkyFit, data: Array) -> tuple[Array, Filtered]:
        """One Newton step from zero, with the uniform sky's curvature; and the filter at zero."""
        found = fit.at_zero(data, 0)
        slope = fit.gradient(found) - self.mean_field
        return fit.unknown.modes.spread(self._covariance()) * slope, found

    def maximum(self, fit: SkyFit, data: Array) -> Filtered:
        """By L-BFGS (Carron and Lewis 2017), from the uniform sky's curvature."""
        modes = fit.unknown.modes
        prior, covariance = modes.spread(self.spectrum), modes.spread(self._covariance())
        inverse_prior = np.divide(1, prior, out=np.zeros(prior.size), where=prior > 0)
        goal = self.tolerance**2 * (measured := self._measured(fit))
        error = _SKY_ERROR * self.tolerance / self.sensitivity

        def evaluate(found: Filtered) -> _Point:
            pull = inverse_prior * found.field
            value = -found.chi2 / 2 - found.field @ (pull / 2 + self.mean_field)
            return _Point(found, float(value), fit.gradient(found) - self.mean_field - pull)

        here, failures = evaluate(fit.at_zero(data, _EARLY * error)), 0
        history, is_checked = deque[_Change](maxlen=_MEMORY), False
        limit = round(_ITERATIONS * np.sqrt(self.sensitivity))
        for number in range(_MOST_STEPS):
            step = _quasi_newton(here.slope, covariance, history)
            if not history:  # lensing that the filter does not expect makes the first slope noisy
                step /= max(float(step @ here.slope) / measured, 1) ** 0.5  # a sigma a mode at most
            if (distance := float(step @ here.slope)) <= goal:
                if is_checked or not here.found.is_cut_short:
                    return here.found
                limit, is_checked = 2 * limit, True  # would a better filter move the maximum?
                here = evaluate(fit.solve(here.found.field, data, error, here.found, limit))
                continue
            is_checked = False
            loose = error * min(np.sqrt(distance / goal), _EARLY)
            there = evaluate(fit.solve(here.found.field + step, data, loose, here.found, limit))
            if (here.slope - there.slope) @ step > 0:
                history.append(_Change.of(step, here.slope - there.slope))
            elif there.value <= here.value:  # nothing was learnt but that the step was too long
                history.append(_Change.of(step / 2, here.slope))
            gain = there.value - here.value
            if max(distance, -4 * gain) < measured:  # the filters' errors swamp a small gain
                gain = max(gain, float((here.slope + there.slope) @ step) / 2)
            here, failures = (there, 0) if gain > 0 else (here, failures + 1)
            if number >= _USUAL_STEPS and there.found.is_cut_short:  # the filters hold it back
                limit += 1 + limit // 4
            del there
            if failures == 2:  # the filters' errors mislead it
                error, limit, failures = error / 2, 2 * limit, 0
                here = evaluate(fit.solve(here.found.field, data, error, here.found, limit))
        raise ConvergenceError(
            f"the {fit.unknown.name} has not converged after {_MOST_STEPS} steps; check the start "
            "spectra, the beam and the noise, or raise the method's tolerance"
        )

    def settled(self, fit: SkyFit, data: Array, found: Filtered) -> Filtered:
        """The same field, with a filter that has converged at the mask's edges too.

        The field does not need that, but the longest B modes do, and with them r.
        """
        error, limit = _SETTLED * self.tolerance**2, round(_SETTLING / self.tolerance)
        return fit.solve(found.field, data, error, found, limit)

    def white(self, fit: SkyFit, field: Array) -> Array:
        """The field in units of its prior."""
        rms = np.sqrt(fit.unknown.modes.spread(self.spectrum))
        return np.divide(field, rms, out=np.zeros(rms.size), where=rms > 0)

    def chi2(self, fit: SkyFit, found: Filtered) -> float:
        """That of the data, the sky and the field. At the maximum it is about 1 a sample."""
        return found.chi2 + float(np.sum(self.white(fit, found.field) ** 2))

    def _covariance(self) -> Array:
        """The posterior variance at each L."""
        return np.asarray(self.spectrum / (1 + self.spectrum * self.fisher))

    def _measured(self, fit: SkyFit) -> float:
        """How many modes of the field the data measure."""
        modes = fit.unknown.modes
        each = modes.share * modes.spread(self._covariance() * self.fisher)
        return float(fit.sky_fraction * each.sum())

    def _sensitivity(self, like: Likelihood, _: object) -> list[float]:
        fit = self.fit(like)
        slope = fit.gradient_of_error(like.rng("sensitivity"))
        variance = fit.unknown.modes.spread(self._covariance()) @ slope**2
        return [max(float(np.sqrt(variance / self._measured(fit))), 1.0)]

    def _mean_field_sum(self, mc_error: float, like: Likelihood, draws: list[_Draw]) -> Array:
        fit = self.fit(like)
        total = np.zeros(fit.unknown.modes.size)
        for part, number, count in draws:
            data = draw_part(fit.system, part, like.rng("mean field", part, number))
            total += fit.gradient(fit.at_zero(data, _SKY_ERROR * mc_error)) / count
        return total


class _Draw(NamedTuple):
    """One of several simulations of a part, as :func:`draw_part` numbers them."""

    part: int
    number: int
    of: int


class _Point(NamedTuple):
    """A field, with the log-posterior and its slope there."""

    found: Filtered
    value: float
    slope: Array


class _Change(NamedTuple):
    """A step, and the fall of the slope along it."""

    step: Array
    fall: Array

    @classmethod
    def of(cls, step: Array, fall: Array) -> Self:
        """In single precision: it only guides later steps, and would take most of the memory."""
        return cls(step.astype(np.float32), fall.astype(np.float32))


def _quasi_newton(slope: Array, covariance: Array, history: deque[_Change]) -> Array:
    """The two loops of L-BFGS (Nocedal 1980)."""
    vector, shares = slope.copy(), []
    for step, fall in reversed(history):
        shares.append(step @ vector / (step @ fall))
        vector -= shares[-1] * fall
    vector *= covariance
    if history:
        step, fall = history[-1]
        vector *= step @ fall / (fall @ (covariance * fall))
    for (step, fall), share in zip(history, reversed(shares), strict=True):
        vector += (share - fall @ vector / (step @ fall)) * step
    return vector
