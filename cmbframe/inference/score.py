"""The gradient of the log-likelihood, with its trace estimated by probes.

With ``Q = B^T S^-1 B`` and ``y = B^T S^-1 d``, the score is ``(y^T C_i y - tr Q C_i) / 2``. Nothing
is divided by the spectrum, so zero power is an ordinary value.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cmbframe.arrays import Array
from cmbframe.errors import InputError
from cmbframe.inference.run import Job, Run
from cmbframe.interfaces import System
from cmbframe.model.derivatives import Derivative, FieldDerivative, field_derivatives
from cmbframe.model.model import Model
from cmbframe.solve.solver import SkyPosterior, Solution


class Forecast:
    """The model's quick forecast at one value of the parameters, and their exact derivatives.

    Attributes
    ----------
    derivatives
        ``C_i``. They act on what :meth:`filtered` returns.
    pooled
        The same on the pooled modes.
    responses
        ``Q C_i`` there, of shape ``(stratum, pool, field, field)``.
    """

    def __init__(self, model: Model, theta: Array) -> None:
        self.model, self.theta = model, theta
        (own, others), sensitivity = model.split(theta), model.sensitivity
        self._power, self._slopes = model.pooled_parameters.power(own), model.others.slopes(others)
        self.filter = sensitivity.filter(self._power, others)
        fields = field_derivatives(model.others, others)
        self.derivatives: list[Derivative | FieldDerivative]
        self.derivatives = [*model.cmb_parameters.derivatives(own), *fields]
        of_fields = [d.pooled(sensitivity.foreground_power[d.p - 1]) for d in fields]
        self.pooled = [*model.pooled_parameters.derivatives(own), *of_fields]
        self.responses = [self._response(d) for d in self.pooled]

    def filtered(self, solution: Solution) -> Array:
        """``y = B^T S^-1 d`` for each direction that matters, of shape ``(field, mode)``."""
        parts = solution.filtered
        if self._slopes.size:
            along_slopes = replace(solution.system, mixing=self._slopes).response
            parts = np.concatenate([parts, along_slopes.apply_adjoint(solution.weighted)])
        return parts.reshape(-1, self.model.modes.ell.size)[: self.filter.shape[-1]]

    def observe(self, system: System, modes: Array) -> Array:
        """The samples of such a vector: the adjoint of ``B^T`` in :meth:`filtered`."""
        if self._slopes.size:
            system = replace(system, mixing=np.hstack([system.mixing, self._slopes]))
        return observe(system, modes)

    def _response(self, derivative: Derivative) -> Array:
        chosen, blocks = self.filter[:, derivative.support], derivative.matrix.blocks
        response = np.zeros_like(chosen)
        response[..., : len(blocks)] = chosen[..., : len(blocks)] @ blocks.T
        return response

    @cached_property
    def fisher(self) -> Array:
        """The Fisher matrix, without the mask's coupling of multipoles."""
        fisher = self.model.sensitivity.fisher(self.pooled, self.responses)
        if (blind := np.flatnonzero(~(np.diag(fisher) > 1e-150))).size:
            names = ", ".join(self.model.parameters.names[i] for i in blind)
            raise InputError(
                f"the data say nothing about {names}: the beam is zero there, or another parameter "
                "has made the power zero; drop it, fix it, or use mcmc"
            )
        return fisher

    @property
    def measured_modes(self) -> float:
        """How many modes the data measure, each counted by its Wiener weight."""
        sensitivity, n = self.model.sensitivity, len(self._power.blocks)
        weights = np.einsum("slfg,gfl->l", self.filter[..., :n, :n], self._power.blocks) / len(
            self.filter
        )
        return float(weights @ sensitivity.counts * sensitivity.sky_fraction)

    @cached_property
    def probe_scale(self) -> Array:
        """``diag(Q)^-1/2`` on the modes that have a free parameter, and 0 on the rest.

        Scaled so, a probe is as strong as signal plus noise, and no band's estimate is swamped by
        what leaks from another.
        """
        deepest = np.diagonal(self.filter[0], axis1=1, axis2=2).T
        free = np.zeros(deepest.shape, bool)
        for derivative in self.pooled:
            blocks = derivative.matrix.blocks
            free[: len(blocks), derivative.support] |= blocks.any(axis=1)
        scale = np.where(free & (deepest > 1e-200), np.maximum(deepest, 1e-200) ** -0.5, 0)
        return scale.take(self.model.sensitivity.pool, axis=1)


@dataclass(frozen=True)
class Score:
    """``y^T C_i y`` for each parameter, and each probe's estimate of ``tr Q C_i``."""

    power: Array
    traces: Array

    @property
    def value(self) -> Array:
        return np.asarray(self.power - self.traces.mean(axis=0)) / 2

    def mc_error(self, covariance: Array) -> Array:
        """The standard error that the probes' scatter puts on a Newton step."""
        steps = self.traces @ covariance / 2
        return np.asarray(steps.std(axis=0, ddof=1) / np.sqrt(len(steps)))


class ScoreMeter:
    """Measures the score of one data set, with the same probes every time.

    Parameters
    ----------
    key
        Names the probes' random streams.
    """

    least_probes = 3
    repeatable = True
    """Whether the same parameters always give the same score."""

    def __init__(self, run: Run, data: Array, key: Sequence[str | int] = ()) -> None:
        self.run, self.data, self.key = run, data, tuple(key)
        self._seen: set[int] = set()

    def measure(
        self, forecast: Forecast, probes: int, tolerance: float, stage: str | None
    ) -> Score:
        """The score at the forecast's parameters.

        The solves add an error of at most about ``tolerance`` standard deviations.
        """
        power, *traces = self._solve(forecast, range(-1, probes), tolerance, stage)
        return Score(power, np.array(traces))

    def information(self, fisher: Array, final: bool = False) -> Array:
        """The curvature that goes with the last score, given the Fisher matrix."""
        return fisher

    def extend(
        self, score: Score, forecast: Forecast, probes: int, tolerance: float, stage: str | None
    ) -> Score:
        """Add probes to a score measured at the same parameters."""
        more = self._solve(forecast, range(len(score.traces), probes), tolerance, stage)
        return Score(score.power, np.concatenate([score.traces, more]))

    def _solve(
        self, forecast: Forecast, indices: range, tolerance: float, stage: str | None
    ) -> list[Array]:
        derivatives, scale = forecast.derivatives, forecast.probe_scale
        dual = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)

        def signs(index: int) -> Array:
            return random_signs(self.run.rng(*self.key, "trace", index), scale.shape)

        def job(index: int) -> Job:
            """Probe number ``index``, or the data for -1."""
            fresh = index not in self._seen  # then the warm start is another data set's

            def solve(posterior: SkyPosterior, start: Array | None) -> Solution:
                data = (
                    self.data
                    if index < 0
                    else forecast.observe(posterior.system, scale * signs(index))
                )
                return posterior.solve(data, start=None if fresh else start, tolerance=tolerance)

            def keep(solution: Solution) -> Array:
                filtered = forecast.filtered(solution)
                left = filtered if index < 0 else dual * signs(index)
                return np.array([d.form(left, filtered) for d in derivatives])

            return Job(solve, keep, "data" if index < 0 and not self.key else ("probe", index))

        results = list(self.run.solve(forecast.theta, [job(i) for i in indices], stage))
        self._seen.update(indices)
        return results


def random_signs(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Independent values of +1 and -1."""
    return np.asarray(2.0 * rng.integers(0, 2, shape, dtype=bool) - 1, float)


def observe(system: System, modes: Array) -> Array:
    """The samples of a sky that holds these modes in its first components, and nothing else."""
    sky = np.zeros(system.response.shape[1])
    sky[: modes.size] = modes.ravel()
    return system.response @ sky
