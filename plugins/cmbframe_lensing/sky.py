"""The undistorted sky at a given field, and the likelihood's gradient in that field."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import cached_property
from time import perf_counter
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from cmbframe import ConvergenceError, InputError, Solver
from cmbframe.interfaces import Array, Controller, System, UnknownField, conjugate_gradients

if TYPE_CHECKING:
    from cmbframe import Likelihood


def unknown_field_of(like: Likelihood) -> UnknownField:
    """The model's unknown field, if these methods can infer it."""
    if (unknown := like.model.unknown_field) is None:
        raise InputError(
            "method: it needs a distortion with an unknown field; add [[distortion]] with "
            'kind = "lensing" and no `potential`'
        )
    if like.model.fields:
        raise InputError(
            "method: an unknown field cannot be inferred beside a non-Gaussian foreground; mask "
            "that, or describe it as a template or a Gaussian field"
        )
    return unknown


class Filtered(NamedTuple):
    """The Wiener filter of some data at one value of the field."""

    field: Array
    system: System
    white: Array
    """The sky in units of its prior."""
    weighted: Array
    """``S^-1 d``."""
    chi2: float
    """``d^T S^-1 d``."""
    is_cut_short: bool = False
    """Whether the iteration stopped at its limit, and not at the error that was asked for."""

    @property
    def sky(self) -> Array:
        """The modes of all components, before the distortion."""
        return self.system.root @ self.white


class SkyFit:
    """Wiener filters of one model, at any value of its unknown field.

    They are solved for the unlensed modes. Lensing hardly changes the diagonal of that system,
    so one preconditioner serves every field, and the last field's sky is a good start.

    Parameters
    ----------
    added
        Power ``(field, field, l)`` to add to the CMB's.
    """

    def __init__(self, like: Likelihood, theta: Array, added: Array) -> None:
        self.unknown, self._like = unknown_field_of(like), like
        self.system = self.unknown.with_power(like.model.system(theta), added)
        self._solver = Solver.model_validate({"preconditioner": "diagonal"})
        # That preconditioner spreads the depth over the whole grid. The few iterations of a warm
        # start do better with the depth of the observed part, as they hardly reach the rest.
        self.sky_fraction = like.model.sensitivity.sky_fraction
        deep = replace(self.system, mixing=self.system.mixing / np.sqrt(self.sky_fraction))
        self._guess = self._solver.preconditioner.prepare(deep)(deep).operator
        self._whitening = self.system.priors[0].power.sqrt().pinv()
        signs = np.random.default_rng(0).choice([-1.0, 1.0], self._guess.shape[0])
        self._measured_modes = max(self.sky_fraction * (signs @ (signs - self._guess @ signs)), 1)

    def on(self, like: Likelihood) -> Self:
        """The same filters, and the solver's set-up for them, in another task."""
        _ = self._posterior
        other = copy(self)
        other._like = like
        return other

    @cached_property
    def _posterior(self) -> Any:
        return self._like.posterior(self._like.start, self.system)

    def at_zero(self, data: Array, error: float) -> Filtered:
        """With no distortion, by the run's own solver; with no ``error``, to its proven bound."""
        like, zero = self._like, np.zeros(self.unknown.modes.size)
        tolerance = max(like.solver.tolerance, error * np.sqrt(self._measured_modes))
        found = self._posterior.solve(data, tolerance=tolerance, rough=error > 0)
        like.run.log.append(found.info)
        return Filtered(zero, self.system, found.white, found.weighted, found.chi2(data))

    def solve(
        self, field: Array, data: Array, error: float, start: Filtered, limit: int
    ) -> Filtered:
        """Filter until the measured modes have about this rms ``error``, in standard deviations.

        It is the least-squares fit of ``(G x, x)`` to ``(d, 0)``. What that leaves is kept up to
        date, and gives the weighted data and the chi-square with no further transform.

        A few iterations filter the sky inside the mask's edges. The edges themselves can take
        hundreds, and so there is a ``limit``.
        """
        began, white = perf_counter(), self._carried(start, field)
        system = self.unknown.distorting(self.system, field)
        left = np.r_[data - system.gain @ white, -white]
        misfit, bounds, most = left[: data.size], [0.0], self._like.solver.max_iterations

        def guess(residual: Array) -> Array:
            bounds.append(float(np.linalg.norm(residual)))
            return self._guess.apply(residual)

        step, iterations, converged = conjugate_gradients(
            lambda x: np.concatenate([system.gain.apply(x), x]),
            left,
            guess,
            Controller(min(limit, most), squared_error=lambda _: error**2 * self._measured_modes),
            restrict=lambda v: (
                system.gain.apply_adjoint(system.weight.apply(v[: data.size])) + v[data.size :]
            ),
        )
        if not converged and iterations < limit:
            raise ConvergenceError(
                f"the filter of the distorted sky has not converged after {iterations} iterations; "
                "raise solver.max_iterations, or the method's tolerance"
            )
        self._like.run.log_rows(np.array([iterations, bounds[-1], perf_counter() - began]))
        white, weighted = white + step, system.weight @ misfit
        chi2 = float(white @ white + misfit @ weighted)
        return Filtered(field, system, white, weighted, chi2, not converged)

    def _carried(self, start: Filtered, field: Array) -> Array:
        """The sky that looks at this field about as the start's does at its own.

        Iterations would find that too, but only slowly at the edges of the mask.
        """
        if np.array_equal(field, start.field):
            return start.white
        size, change = self.system.modes.size, np.zeros(start.white.size)
        sky = start.sky[:size]
        change[:size] = self._whitening @ (self.unknown.operator(start.field - field) @ sky - sky)
        return np.asarray(start.white + change - self._guess @ change)

    def gradient(self, found: Filtered) -> Array:
        """That of ``-d^T S^-1 d / 2``: the weighted data times the Wiener-filtered sky's slope."""
        return self._gradient(found.field, found.sky, found.weighted)

    def gradient_of_error(self, rng: np.random.Generator) -> Array:
        """What a filter adds to the gradient, if it is wrong by one standard deviation a mode."""
        system, white = self.system, rng.standard_normal(self._guess.shape[0])
        noise = system.noise_root @ rng.standard_normal(system.noise_root.shape[1])
        sky = system.root @ (white - self._guess @ white)
        return self._gradient(np.zeros(self.unknown.modes.size), sky, system.weight @ noise)

    def _gradient(self, field: Array, sky: Array, weighted: Array) -> Array:
        size, weights = self.system.modes.size, self.system.response.apply_adjoint(weighted)
        return self.unknown.gradient(field, sky[:size], weights[:size])

    def solution(self, data: Array, found: Filtered) -> Any:
        """The filter as the core's ``Solution``, by which ``Likelihood.quadratic`` measures power.

        ``F^T filtered`` should be the whitened sky, but has that sky's error times the signal to
        noise. One more step of the preconditioner removes this.
        """
        system, at = found.system, 0
        posterior = self._solver.prepare(self.system)(system)
        solution = posterior.solve(data, start=found.white, tolerance=np.inf)
        filtered = solution.filtered.copy()
        residual = system.root.T @ filtered - found.white
        excess, parts = residual - self._guess @ residual, filtered.reshape(len(system.priors), -1)
        for p, (prior, part) in enumerate(zip(system.priors, parts, strict=True)):
            if prior.is_isotropic and not (p and system.correlations):
                part -= prior.power.sqrt().pinv() @ excess[at : at + part.size]
            at += prior.root.shape[1]
        return replace(solution, of_skies=system.without_direct(filtered))


def draw_part(system: System, part: int, rng: np.random.Generator) -> Array:
    """Samples of the CMB's T and E (part 0), or of its B, the foregrounds and the noise (1)."""
    modes, white = system.modes, rng.standard_normal(system.root.shape[1])
    end = len(modes.fields.strip("B")) * modes.ell.size
    white[slice(end) if part else slice(end, None)] = 0
    samples = system.gain @ white
    if part:
        samples += system.noise_root @ rng.standard_normal(system.noise_root.shape[1])
    return samples
