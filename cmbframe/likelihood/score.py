"""The gradient of the log-likelihood, with its trace estimated by probes.

With ``Q = B^T S^-1 B`` and ``y = B^T S^-1 d``, the score is ``(y^T C_i y - tr Q C_i) / 2``. Nothing
is divided by the spectrum, so zero power is an ordinary value.

Most probes need only one solve, and a rough one. With such a result ``c`` for each, the trace is
the mean of ``c`` over many, plus the mean of ``t - c`` over a few whose ``t`` is solved to the
tolerance. That is unbiased however rough these *controls* are, and even if they were found at other
parameters. Their faults show in the scatter of ``t - c``, which is part of the Monte Carlo error.
In the same way a single probe carries all the others over a short step.

The probes are shaped by the uniform-sky model, and are usually far quieter than simulated data.
They are noisier where that model is far out, as for B modes of zero power on a small, deep patch.
They then give way to simulations, of which about ``1 / mc_error^2`` are enough for any problem.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.interfaces import System
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.likelihood.noisy_score import Score
from cmbframe.likelihood.trace_probes import (
    TraceProbes,
    least_variance,
    random_signs,
    simulated_probe,
)
from cmbframe.runtime.run import Job, Run
from cmbframe.solve.solver import SkyPosterior, Solution

_ROUGHNESS = (0.1, 0.02, 0.005)  # the controls' tolerances to try, over a solution's norm
_MOST_PROBES = 16  # times 1 / mc_error^2, which is what a probe of ordinary variance needs
_EDGE_MODES = 6  # of n modes, about this many times sqrt(n) feel the edge
_FINE_SHARE = 0.65  # the most of the Monte Carlo error that may come from t - c
_ROUGH_SHARE, _OVERHEAD = 0.35, 3  # a rough solve's iterations; and those that any probe is worth
_SIMULATIONS = 1.5  # times 1 / mc_error^2: what it takes to show every parameter's error as small
_CARRIED = 2  # the root of 2 turns standard deviations into shares of power; the rest is a margin
_WASTED = 40  # rough probes that are tried in vain, times the iterations of a fine one


class _Controls(NamedTuple):
    """Traces, with the parameters and the tolerance at which they were found."""

    traces: Array
    approximate: ApproximateFisher
    tolerance: float
    rough: bool

    def carried_to(self, approximate: ApproximateFisher) -> Array:
        """The traces, for use at other parameters."""
        return _rescaled(self.traces, self.approximate, approximate)


class ScoreEstimator:
    """Measures the score of one data set, with the same probes every time.

    Parameters
    ----------
    key
        Names the probes' random streams.
    """

    least_probes = 5
    fine_probes = 3
    """How many of them are solved again at every step, if the others can be controls."""
    repeatable = True
    """Whether the same parameters always give the same score."""
    probe_name = "probe"
    """What tells these probes' warm starts from those of another kind."""
    rough: float = 0
    """How solves may stop on an estimate of their error; see ``SkyPosterior.solve``."""
    simulates = False
    """Whether the probes are simulated data."""

    def __init__(self, run: Run, data: Array, key: Sequence[str | int] = ()) -> None:
        self.run, self.data, self.key = run, data, tuple(key)
        self._used: set[Hashable] = set()
        self._tolerance = 0.0  # of the last measurement
        self._controls: _Controls | None = None
        self._first: _Controls | None = None
        self._shaped: tuple[ApproximateFisher, TraceProbes] | None = None
        self._roughness = list(_ROUGHNESS if self.repeatable else ())

    def measure(
        self, approximate: ApproximateFisher, probes: int, tolerance: float, stage: str | None
    ) -> Score:
        """The score at the approximation's parameters.

        The solves add an error of at most about ``tolerance`` standard deviations.
        """
        data, is_first, self._tolerance = self.data, not self._used, tolerance
        warm = ("probe", -1) if self.key else "data"  # a simulation leaves the data's start alone
        jobs = [self._job(lambda _: data, approximate.power, warm, tolerance)]
        jobs += self._probe_jobs(approximate, range(probes), tolerance)
        power, *traces = self.run.solve(approximate.theta, jobs, stage)
        if self.rough >= 1 and is_first and self.repeatable:  # from zero, these can be controls
            self._first = _Controls(np.array(traces), approximate, tolerance, rough=True)
        return self._with_controls(self._score(power, np.array(traces)), approximate)

    def carry(
        self,
        score: Score,
        between: tuple[ApproximateFisher, ApproximateFisher],
        covariance: Array,
        mc_error: float,
        tolerance: float,
        stage: str | None,
    ) -> Score | None:
        """A score after a short step, with all its traces moved as the first probe's are.

        A probe's noise changes by about the same share as the power in its band does. If that
        would take the error beyond ``mc_error``, the result is ``None``, and costs no solve.
        """
        before, after = between
        if type(score) is not Score or not self.repeatable or score.log_likelihood is not None:
            return None
        step = after.theta - before.theta
        share = _CARRIED * float(np.sqrt(abs(step @ after.fisher @ step) / after.fewest_modes))
        moved = replace(score, traces=_rescaled(score.traces, before, after), carried=share)
        moved = self._with_controls(moved, after)
        if share > 1 or np.any(moved.mc_error(covariance) > mc_error * np.diag(covariance) ** 0.5):
            return None
        one = self.measure(after, 1, tolerance, stage)
        return replace(moved, power=one.power, traces=moved.traces + one.traces - moved.traces[0])

    def measure_traces(
        self, approximate: ApproximateFisher, probes: int, tolerance: float, stage: str | None
    ) -> Score:
        """The same for data that are all zero, which take no solve."""
        traces, self._tolerance = (
            self._traces(approximate, range(probes), tolerance, stage),
            tolerance,
        )
        return self._with_controls(Score(np.zeros(traces.shape[1]), traces), approximate)

    def extend(
        self,
        score: Score,
        approximate: ApproximateFisher,
        probes: int,
        tolerance: float,
        stage: str | None,
    ) -> Score:
        """Add probes to a score measured at the same parameters."""
        more = self._traces(approximate, range(len(score.traces), probes), tolerance, stage)
        return replace(score, traces=np.concatenate([score.traces, more]))

    def refine(
        self,
        score: Score,
        approximate: ApproximateFisher,
        covariance: Array,
        mc_error: float,
        tolerance: float,
        stage: str | None,
    ) -> Score:
        """Add probes until the Monte Carlo error is below ``mc_error`` standard deviations.

        The scatter of a few probes can be small by chance, so there are at least half as many as
        the uniform-sky model asks for. If none is added, the same object is returned. Their number
        is limited, so the error may stay above the goal.
        """
        goal = mc_error * np.sqrt(np.diag(covariance))
        while True:
            least = self._least(approximate, mc_error)
            fine, errors = len(score.traces), score.errors_by_term(covariance)
            count = fine if score.controls is None else len(score.controls)
            excess = max(np.max(score.mc_error(covariance) / goal) ** 2, least / count)
            if excess <= 1 or fine > max(_MOST_PROBES / mc_error**2, 200):
                return score
            if self._should_simulate(score, covariance, mc_error):
                self.simulates, self._tolerance = True, tolerance
                self._controls, self._first, self._roughness = None, None, list(_ROUGHNESS)
                self._used -= {(self.probe_name, k) for k in range(fine)}
                traces = self._traces(approximate, range(self.fine_probes), tolerance, stage)
                score = replace(score, traces=traces)
            elif self._first is not None:
                self._controls, self._first = self._first, None
                self._keep_controls(score, approximate, covariance, goal, None)
            elif self._roughness and self._roughness_pays(count, count * excess):
                self._try_controls(score, approximate, covariance, goal, stage)
            elif self._controls is None and self.repeatable:
                if self._tolerance > tolerance:  # all controls must be solved alike
                    traces = self._traces(approximate, range(fine), tolerance, stage)
                    score, self._tolerance = replace(score, traces=traces), tolerance
                self._controls = _Controls(score.traces, approximate, tolerance, rough=False)
            elif self._renewal_pays(approximate, fine, np.max(errors[0] / goal)):
                assert self._controls is not None
                self._controls = self._controls._replace(
                    traces=score.traces[:0], approximate=approximate
                )
                self._add_controls(count, stage)
            elif self._controls is None or np.any(errors[0] > _FINE_SHARE * goal):
                more = _grown(fine, excess if self._controls is None else 1.5, 1.5)
                score = self.extend(score, approximate, more, tolerance, stage)
                if self._controls is not None and more > count:
                    self._controls = None  # they have stopped being of use
            else:
                if count > _MOST_PROBES / mc_error**2:
                    return score
                share = np.max(errors[1] ** 2 / (goal**2 - errors[0] ** 2))
                self._add_controls(_grown(count, max(share, least / count), 2), stage)
            score = self._with_controls(score, approximate)

    def fixed_probes(
        self, approximate: ApproximateFisher, covariance: Array, mc_error: float, tolerance: float
    ) -> Score:
        """The score of no data, by as many probes as keep a Newton step within ``mc_error``.

        Each is solved from zero, so that no earlier solve matters.
        """
        goal, count = mc_error * np.sqrt(np.diag(covariance)), self._least(approximate, mc_error)
        traces = self._from_zero(approximate, range(int(np.ceil(count))), tolerance)
        while True:
            score = self._score(np.zeros(goal.size), traces)
            excess = np.max(score.mc_error(covariance) / goal) ** 2
            if excess <= 1 or len(traces) > _MOST_PROBES / mc_error**2:
                return replace(score, is_simulated=self.simulates)
            if self._should_simulate(score, covariance, mc_error):
                self.simulates = True
                return self.fixed_probes(approximate, covariance, mc_error, tolerance)
            more = range(len(traces), _grown(len(traces), excess, 2))
            traces = np.concatenate([traces, self._from_zero(approximate, more, tolerance)])

    def repeat(self, score: Score, approximate: ApproximateFisher, tolerance: float) -> Score:
        """What the same :meth:`fixed_probes` give at other parameters."""
        self.simulates |= score.is_simulated
        traces = self._from_zero(approximate, range(len(score.traces)), tolerance)
        return replace(score, traces=traces)

    def information(self, fisher: Array, final: bool = False) -> Array:
        """The curvature that goes with the last score, given the Fisher matrix."""
        return fisher

    def probe_variance(self, approximate: ApproximateFisher) -> float:
        """About the variance that one probe leaves in an estimate, over the statistical one."""
        if self.simulates:
            return 1.0
        share = 1.0
        if approximate.model.depth_windows is not None:  # what they miss lies along the mask's edge
            share = min(_EDGE_MODES / np.sqrt(approximate.fewest_modes), 1)
        return share * (1 - approximate.sensitivity.sky_fraction)

    def probe(
        self, approximate: ApproximateFisher, index: int
    ) -> tuple[Callable[[System], Array], Callable[[Solution], Array]]:
        """A probe's samples, and its traces as a function of their solution."""
        if self.simulates:
            name = (*self.key, "simulated " + self.probe_name, index)
            return partial(simulated_probe, self.run, name), approximate.power_in_modes
        if self._shaped is None or self._shaped[0] is not approximate:
            self._shaped = (
                approximate,
                TraceProbes(approximate, self._shaped[1] if self._shaped else None),
            )
        run, key, probes = self.run, self.key, self._shaped[1]

        def signs() -> Array:
            return random_signs(run.rng(*key, "trace", index), probes.shape)

        return (
            lambda system: approximate.observe(system, probes.sky(signs())),
            lambda solution: probes.traces(index, signs(), approximate.filtered(solution)),
        )

    def _score(self, power: Array, traces: Array) -> Score:
        return Score(power, traces)

    def _from_zero(self, approximate: ApproximateFisher, probes: range, tolerance: float) -> Array:
        jobs = [self._job(*self.probe(approximate, k), None, tolerance) for k in probes]
        return np.array(list(self.run.solve(approximate.theta, jobs, "traces")))

    def _least(self, approximate: ApproximateFisher, mc_error: float) -> float:
        return max(0.5 * self.probe_variance(approximate) / mc_error**2, self.least_probes)

    def _should_simulate(self, score: Score, covariance: Array, mc_error: float) -> bool:
        """Whether the probes that are still wanted are surely more than simulations would be."""
        if self.simulates or not self.repeatable:
            return False
        sets = [rows for rows in (score.traces, score.controls) if rows is not None]
        found = [(len(r), least_variance(r @ covariance / 2, np.diag(covariance))) for r in sets]
        return any(variance > _SIMULATIONS + count * mc_error**2 for count, variance in found)

    def _with_controls(self, score: Score, approximate: ApproximateFisher) -> Score:
        controls = None if self._controls is None else self._controls.carried_to(approximate)
        return replace(score, controls=controls)

    def _roughness_pays(self, count: int, wanted: float) -> bool:
        """Whether rough solves of all the probes cost less than fine ones of those still wanted.

        The fewer iterations a solve takes, the likelier it is that their trial is in vain.
        """
        fine = max(1, *(info.iterations for info in self.run.log[-self.fine_probes :]))
        rough = (wanted + _WASTED / fine) * (_ROUGH_SHARE * fine + _OVERHEAD)
        return rough < (wanted - count) * (fine + _OVERHEAD)

    def _renewal_pays(self, approximate: ApproximateFisher, fine: int, error: float) -> bool:
        """Whether rough controls from other parameters cost less to solve here than to correct."""
        known = self._controls
        if known is None or not known.rough or known.approximate is approximate:
            return False
        return fine * ((error / _FINE_SHARE) ** 2 - 1) > _ROUGH_SHARE * len(known.traces)

    def _try_controls(
        self,
        score: Score,
        approximate: ApproximateFisher,
        covariance: Array,
        goal: Array,
        stage: str | None,
    ) -> None:
        """Try the next roughest controls on the probes that are already solved."""
        tolerance = self._roughness.pop(0) * np.sqrt(approximate.measured_modes)
        if tolerance < 3 * self.run.solver.tolerance:  # they would save little
            return
        before = self._controls
        self._controls = _Controls(score.traces[:0], approximate, tolerance, rough=True)
        self._add_controls(len(score.traces), stage)
        self._keep_controls(score, approximate, covariance, goal, before)

    def _keep_controls(
        self,
        score: Score,
        approximate: ApproximateFisher,
        covariance: Array,
        goal: Array,
        other: _Controls | None,
    ) -> None:
        """Go back to the other controls, unless the present ones follow the fine probes."""
        error = self._with_controls(score, approximate).errors_by_term(covariance)[0]
        if np.any(error > _FINE_SHARE * goal):
            self._controls = other
        else:
            self._roughness.clear()

    def _add_controls(self, count: int, stage: str | None) -> None:
        """Each starts from zero, as all must be found in the same way."""
        assert self._controls is not None
        traces, approximate, tolerance, rough = self._controls
        probes = [self.probe(approximate, index) for index in range(len(traces), count)]
        jobs = [self._job(*probe, None, tolerance, rough) for probe in probes]
        more = self.run.solve(approximate.theta, jobs, stage and f"{stage}, more probes")
        self._controls = self._controls._replace(traces=np.array([*traces, *more]))

    def _traces(
        self, approximate: ApproximateFisher, probes: range, tolerance: float, stage: str | None
    ) -> Array:
        jobs = self._probe_jobs(approximate, probes, tolerance)
        return np.array(list(self.run.solve(approximate.theta, jobs, stage)))

    def _probe_jobs(
        self, approximate: ApproximateFisher, probes: range, tolerance: float
    ) -> list[Job]:
        return [
            self._job(*self.probe(approximate, k), (self.probe_name, k), tolerance) for k in probes
        ]

    def _job(
        self,
        samples: Callable[[System], Array],
        keep: Callable[[Solution], Array],
        warm: Hashable | None,
        tolerance: float,
        rough: float = 0,
    ) -> Job:
        own_start = warm in self._used  # else the solution under that key is another estimator's
        rough = rough or self.rough
        self._used.add(warm)

        def solve(posterior: SkyPosterior, start: Array | None) -> Solution:
            data, start = samples(posterior.system), start if own_start else None
            own = data is not self.data
            return posterior.solve(
                data, start=start, tolerance=tolerance, rough=rough, overwrite=own
            )

        return Job(solve, keep, warm)


def _rescaled(traces: Array, before: ApproximateFisher, after: ApproximateFisher) -> Array:
    """Scaled as their noise is: by the root of the Fisher information."""
    ratio = np.sqrt(np.diag(after.fisher) / np.diag(before.fisher))
    return np.asarray(traces * np.append(ratio, np.ones(traces.shape[1] - ratio.size)))


def _grown(count: int, factor: float, most: float) -> int:
    """A count raised by a factor, or by ``most``; and by an even number, to fill two cores."""
    return count + 2 * max(int(np.ceil(count * (min(factor, most) - 1) / 2)), 1)
