"""The method ``ml``.

With probes, a run goes like this:

1. A few steps with three probes, loose solves and an approximate Fisher matrix get near the
   maximum. Their solves serve again later, if the estimate stays near the start.
2. Probes are added until the Monte Carlo error is below ``mc_error``. Three of them are solved
   again after a long step, each from its last solution, and one after a short step. They correct
   the others, which are solved once; see :mod:`cmbframe.likelihood.score`.
3. It ends with a step below ``mc_error / 2`` standard deviations; or with one below ``2 mc_error``,
   if the steps shrink so fast that less than ``mc_error / 4`` is left.
"""

from __future__ import annotations

from functools import partial
from itertools import islice
from typing import ClassVar

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt

from cmbframe._utils.arrays import Array
from cmbframe.errors import ConvergenceError, warn
from cmbframe.likelihood.approach import rough_steps
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.likelihood.chain_score import ChainScoreEstimator
from cmbframe.likelihood.estimators import FisherSource
from cmbframe.likelihood.likelihood import Likelihood
from cmbframe.likelihood.newton import FisherScoring
from cmbframe.likelihood.noisy_score import Score
from cmbframe.likelihood.non_gaussian.alternation import SkyChain
from cmbframe.likelihood.score import ScoreEstimator
from cmbframe.linalg.matrices import error_bars, invert
from cmbframe.methods.estimator import Estimate, Estimator, FarBrighterError
from cmbframe.model.model import Model

_APPROACH_STEPS = 15
_NEAR = 3  # standard deviations: a step as short as this lands within about one of the maximum
# The tolerance of the step after the approach, over that of the approach. It was tuned for speed.
# That step is never the last, so it moves the estimate by less than the last step's length.
_FINER = 0.06
_MARGIN = 0.5  # the last solves end when their estimated error is this share of the tolerance
_BRIGHTER = 10  # times the start, from which the set-up for the start makes solves slow
_EXACT_GOAL = 0.005  # standard deviations: an exact iteration ends with a step as short as this
_PATIENCE = 20  # steps, after which it settles for less, as the spectrum's function may be noisy


class ML(Estimator):
    """The maximum-likelihood spectrum by Fisher scoring.

    Traces come from random probes, or from dense algebra where that is cheaper. With a prior, the
    result is the posterior's maximum.

    Examples
    --------
    >>> import numpy as np, cmbframe as cf, cmbframe_healpix as healpix
    >>> beam, noise = {"kind": "gaussian", "fwhm_arcmin": 1200}, {"kind": "white", "rms": 5}
    >>> sky, channel = healpix.Healpix(nside=2, lmax=4), cf.MapChannel(beam=beam, noise=noise)
    >>> model = cf.Model(sky, channel, cf.BandPowers(bands=[2, 5]))
    >>> model = model.simulate(np.random.default_rng(0)).model
    >>> estimate = cf.infer(model, cf.ML(mc_error=0.1), seed=1)["estimate"]
    >>> bool(abs(estimate["amplitude"] - 1) < 3 * estimate["amplitude_error"])
    True
    """

    kind: ClassVar[str] = "ml"

    mc_error: float = Field(default=0.2, gt=0, le=1)
    """The Monte Carlo error aimed for, in units of the statistical error. Cost grows as its
    inverse square."""
    max_iterations: PositiveInt = 60
    """A run that needs more Newton steps is an error."""
    draws: NonNegativeInt = 0
    """Posterior draws of the sky to keep, at the estimated spectrum."""

    @property
    def kept_draws(self) -> int:
        return self.draws

    def estimate(self, like: Likelihood, chain: SkyChain | None = None) -> Estimate:
        model, estimators = like.model, like.estimators
        scoring, scores = FisherScoring(model.parameters, like.start), estimators.score()
        fisher = estimators.fisher(precision=min(0.03, self.mc_error / 2))
        if chain is not None and model.fields:
            chain.warm_up(scoring.theta)
            self._approach(estimators.score(chain.cleaned(scoring.theta)), scoring, fisher)
            chain.warm_up(scoring.theta)
            scores = ChainScoreEstimator(chain, scores)
        elif estimators.dense is None:
            self._approach(scores, scoring, fisher, like.run.may_start_again)
        score = self._converge(like, scores, scoring, fisher, self.mc_error)
        curvature = scores.information(fisher.measure(ApproximateFisher(model, scoring.theta)))
        of_data = curvature - model.parameters.prior.curvature(scoring.theta)
        slope = score.value - of_data @ (scoring.theta - scoring.history[-2])
        mc_error = score.mc_error(invert(curvature))
        if (noisy := mc_error > 2 * self.mc_error * error_bars(curvature)).any():
            names = ", ".join(np.array(like.names)[noisy])
            warn(
                f"the probes scatter so much that the Monte Carlo error of {names} is over twice "
                "method.mc_error; set solver.dense = true if the problem is small, or use mcmc"
            )
        return Estimate(np.array(scoring.history), mc_error, fisher, scores, slope)

    def repeat(self, like: Likelihood, estimate: Estimate, index: int) -> Array:
        scores = like.estimators.score(key=("simulation", index))
        scoring = FisherScoring(like.model.parameters, estimate.theta)
        # An error of 0.2 widens the scatter by 2%, less than any practical sample can tell.
        self._converge(like, scores, scoring, estimate.fisher, max(self.mc_error, 0.2))
        return scoring.theta

    def _approach(
        self,
        scores: ScoreEstimator,
        scoring: FisherScoring,
        fisher: FisherSource,
        may_start_again: bool = False,
    ) -> None:
        """Get near the maximum cheaply: few probes, loose solves, and a rough curvature."""
        scores.rough, stage = True, partial(_stage, scores, scoring)
        steps = rough_steps(scoring, scores, fisher.rough, _rough_tolerance, stage)
        for step in islice(steps, _APPROACH_STEPS):
            if step.distance < _NEAR:
                break
            self._require_step_left(scoring)
            if may_start_again and _has_brightened(scores.run.model, scoring):
                raise FarBrighterError(scoring.theta)
        scoring.restart()

    def _converge(
        self,
        like: Likelihood,
        scores: ScoreEstimator,
        scoring: FisherScoring,
        fisher: FisherSource,
        mc_error: float,
    ) -> Score:
        """Step until the steps, and the error from the probes, are small beside the error bars.

        After the approach, the first step still uses loose solves. The last always uses the full
        tolerance.
        """
        tolerance = min(like.solver.tolerance, mc_error / 2)
        scoring.resolution = tolerance if like.estimators.dense is None else _EXACT_GOAL
        probes, distance, is_loose = scores.fine_probes, np.inf, scores.rough >= 1
        is_near = is_loose and scoring.distance < _NEAR
        last: tuple[Score, ApproximateFisher] | None = None
        while True:
            self._require_step_left(scoring)
            approximate, stage = (
                ApproximateFisher(like.model, scoring.theta),
                _stage(scores, scoring),
            )
            if scores.key:  # simulations share one measurement
                measured = fisher.follow(approximate)
            else:  # only what has gone stale is measured again
                measured = (fisher.measure if is_near else fisher.sketch)(approximate)
            loose = _FINER * _rough_tolerance(approximate) if is_loose else 0
            scores.rough = 1 if is_loose else _MARGIN
            curvature, score = measured, None
            if last is not None:
                between, goals = (last[1], approximate), (mc_error, tolerance, stage)
                score = scores.carry(last[0], between, invert(curvature), *goals)
            if score is None:
                first = scores.measure(approximate, probes, max(tolerance, loose), stage)
                curvature, scores.rough = scores.information(measured), _MARGIN
                score = scores.refine(
                    first, approximate, invert(curvature), mc_error, tolerance, stage
                )
                if score is not first or not scores.repeatable:
                    scoring.forget()
                last = score, approximate
            is_fine, is_loose, probes, before = not is_loose, False, len(score.traces), distance
            distance = scoring.step(score.value, curvature, score.log_likelihood)
            is_near = distance < 1
            if scores.repeatable:
                goal = _shortest_step(score, scoring, mc_error)
                arrived = distance < goal or (distance < 4 * goal and scoring.remainder < goal / 2)
            else:  # with fresh noise at every step, steps never vanish: wait for two within it
                arrived = max(before, distance) < 5 * mc_error
            if arrived and is_fine and not _errors_collapsed(like.model, scoring, fisher):
                return score

    def _require_step_left(self, scoring: FisherScoring) -> None:
        """The limit changes nothing else, so that a run can be resumed with a higher one."""
        if len(scoring.history) > self.max_iterations:
            raise ConvergenceError(
                f"ml is still {scoring.distance:.2g} standard deviations from the maximum after "
                f"{self.max_iterations} steps; raise method.max_iterations, or use wider bands"
            )


def _rough_tolerance(approximate: ApproximateFisher) -> float:
    """A small share of the norm of a probe's solution; but a band may take a third of the error."""
    return float(np.clip(0.02 * np.sqrt(approximate.measured_modes), 0.3, 2 * _NEAR))


def _has_brightened(model: Model, scoring: FisherScoring) -> bool:
    """Whether signal plus noise has grown by a large factor, as it widens some error bar."""
    ends = (ApproximateFisher(model, scoring.history[k]) for k in (0, -1))
    before, after = (np.diag(end.fisher) for end in ends)
    return bool(np.any(before > _BRIGHTER**2 * after))


def _shortest_step(score: Score, scoring: FisherScoring, mc_error: float) -> float:
    """The length of step, in standard deviations, below which the iteration has converged."""
    if score.log_likelihood is None:
        return mc_error / 2
    return min(mc_error / 2, _EXACT_GOAL * 1.3 ** np.clip(len(scoring.history) - _PATIENCE, 0, 99))


def _errors_collapsed(model: Model, scoring: FisherScoring, fisher: FisherSource) -> bool:
    """Whether the last step only looked short, by error bars far wider than those at its end.

    So it is on leaving ``Q = 0``, where a spectrum that goes as ``Q^2`` has no slope.
    """
    start, end = scoring.history[-2:]
    before, after = (error_bars(fisher.follow(ApproximateFisher(model, t))) for t in (start, end))
    return bool(np.any((before > 2 * after) & (abs(end - start) > after)))


def _stage(scores: ScoreEstimator, scoring: FisherScoring) -> str | None:
    """The progress bar's name. Simulations have one bar between them."""
    return None if scores.key else f"ml step {len(scoring.history)}"
