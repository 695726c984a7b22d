"""The method ``em``: Monte Carlo expectation maximisation."""

from __future__ import annotations

from functools import cache, partial
from typing import ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field, PositiveInt

from cmbframe._utils.arrays import Array
from cmbframe.errors import warn
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.likelihood.chain_score import ChainScoreEstimator
from cmbframe.likelihood.complete import CompleteData
from cmbframe.likelihood.estimators import FisherSource
from cmbframe.likelihood.likelihood import Likelihood
from cmbframe.likelihood.newton import (
    newton_target,
    posterior_slope,
    well_inside,
)
from cmbframe.likelihood.noisy_score import Score
from cmbframe.likelihood.non_gaussian.alternation import SkyChain
from cmbframe.likelihood.score import ScoreEstimator
from cmbframe.linalg.matrices import invert, require_definite
from cmbframe.methods.estimator import Estimate, Estimator
from cmbframe.methods.guesses import data_minus_noise, flat_spectrum
from cmbframe.runtime.run import Key, Run, fluctuation, wiener_filter
from cmbframe.solve.solver import Solution


class Step(NamedTuple):
    """One iteration."""

    theta: Array
    """Where it ended."""
    gain: Array
    """The matrix that turned the score into the step."""
    noise: Array
    """The step's covariance due to the finite number of draws."""


class EM(Estimator):
    """Expectation-maximisation: each band takes the mean power of posterior skies, repeatedly.

    It has the same maximum as ``ml``, but creeps towards it where noise dominates.

    Examples
    --------
    >>> import numpy as np, cmbframe as cf, cmbframe_healpix as healpix
    >>> beam, noise = {"kind": "gaussian", "fwhm_arcmin": 1200}, {"kind": "white", "rms": 5}
    >>> sky, channel = healpix.Healpix(nside=2, lmax=4), cf.MapChannel(beam=beam, noise=noise)
    >>> model = cf.Model(sky, channel, cf.BandPowers(bands=[2, 5]))
    >>> model = model.simulate(np.random.default_rng(0)).model
    >>> cf.infer(model, cf.EM(iterations=3), seed=1)["history"].sizes["iteration"]  # and the start
    4
    """

    kind: ClassVar[str] = "em"

    iterations: PositiveInt = 20
    """How many steps to take."""
    draws: int = Field(default=5, ge=2)
    """Fluctuation maps in each step; with a chain, that many strides of it."""
    start: Literal["data", "flat", "spectrum"] = "data"
    """The first guess: the power of the data less that of simulated noise; the flat noise
    spectrum times a random number below 1; or the start spectrum, which a parametric one
    always takes."""

    def estimate(self, like: Likelihood, chain: SkyChain | None = None) -> Estimate:
        run, estimators = like.run, like.estimators
        start, steps = self._iterate(like, (), chain)
        history = np.array([start, *(step.theta for step in steps)])
        approximate = ApproximateFisher(like.model, history[-1])
        fisher, scores = estimators.fisher(precision=0.03), estimators.score()
        fisher.measure(approximate)
        if chain and like.model.fields:
            scores = ChainScoreEstimator(chain, scores)
        score = scores.measure(approximate, max(7, scores.least_probes), run.solver.tolerance, None)
        self._warn_if_short(run, history[-1], score, scores.information(fisher.follow(approximate)))
        curvatures = [
            scores.information(fisher.follow(ApproximateFisher(run.model, t))) for t in history[:-1]
        ]
        return Estimate(history, _carried_noise(steps, curvatures), fisher, scores, score.value)

    def repeat(self, like: Likelihood, estimate: Estimate, index: int) -> Array:
        return self._iterate(like, ("simulation", index), None)[1][-1].theta

    def _iterate(
        self, like: Likelihood, key: Key, chain: SkyChain | None
    ) -> tuple[Array, list[Step]]:
        run, data, estimators = like.run, like.data, like.estimators
        if chain is not None:
            chain.warm_up(run.model.parameters.start)
            data = chain.cleaned(run.model.parameters.start)
        start = theta = self._first_guess(run, data, run.rng(*key, "start"))
        steps, information = [], cache(partial(estimators.fisher, precision=0.1))
        for iteration in range(self.iterations):
            step = em_step(run, data, theta, self.draws, (*key, "em", iteration), chain)
            if run.model.free:
                scores = estimators.score(data, (*key, "foregrounds", iteration))
                scores = ChainScoreEstimator(chain, estimators.score()) if chain else scores
                step = _with_others(step, scores, information(), self.draws)
            steps.append(step)
            theta = step.theta
            if not key:
                run.progress("em", iteration + 1, self.iterations)
        return start, steps

    def _first_guess(self, run: Run, data: Array, rng: np.random.Generator) -> Array:
        family = run.model.parameters
        if self.start == "spectrum" or family.bands is None:
            return family.start
        if self.start == "data":
            return well_inside(family, family.start, data_minus_noise(run.model, data, rng))
        return flat_spectrum(run.model, rng)

    def _warn_if_short(self, run: Run, theta: Array, score: Score, fisher: Array) -> None:
        """Small steps do not show that EM has arrived, but one Newton step does."""
        family, covariance = run.model.parameters, invert(fisher)
        slope = posterior_slope(family, theta, score.value, fisher)
        left = abs(newton_target(family, theta, *slope) - theta)
        short = left > np.sqrt(np.diag(covariance)) + 3 * score.mc_error(covariance)
        if short.any():
            warn(
                f"after {self.iterations} iterations, em is over an error bar from the maximum "
                f"in {', '.join(np.array(family.names)[short])}; take more, or use ml"
            )


def em_step(
    run: Run, data: Array, theta: Array, draws: int, key: Key, chain: SkyChain | None = None
) -> Step:
    """Average the CMB's power over its posterior, and make that the spectrum."""
    own, others = run.model.split(theta)
    complete = CompleteData(run.model.cmb_parameters, own)

    def statistic(found: Solution) -> Array:
        return complete.statistic(found.sky)

    if chain is None:
        jobs = [fluctuation(run, (*key, index), statistic) for index in range(draws)]
        of_mean, *of_draws = run.solve(theta, [wiener_filter(data, statistic), *jobs])
        samples = of_mean + np.array(of_draws)
    else:
        stride = chain.settings.stride
        rows = chain.sweep(theta, draws * stride, lambda sky, _: complete.statistic(sky))
        samples = rows.reshape(draws, stride, -1).mean(axis=1)
    gain, after = complete.inverse_information(), (0, others.size)
    noise = np.atleast_2d(np.cov(samples @ gain, rowvar=False)) / draws
    theta = np.concatenate([complete.maximise(samples.mean(axis=0)), others])
    return Step(theta, np.pad(gain, after), np.pad(noise, after))


def _with_others(
    step: Step, scores: ScoreEstimator, information: FisherSource, probes: int
) -> Step:
    """Follow with a scoring step in the parameters after the CMB's (ECME; Liu and Rubin 1994).

    Given the sky, a spectral index or a calibration is all but fixed, so EM proper would not move
    it. The spectrum moves along as far as it must to compensate, or the two would zigzag.
    """
    run, family, theta = scores.run, scores.run.model.parameters, step.theta
    approximate, first = ApproximateFisher(run.model, theta), run.model.cmb_parameters.start.size
    curvature = information.rough(approximate)
    require_definite(curvature, family.names)
    score = scores.measure(approximate, probes, run.solver.tolerance, None)
    covariance, others = invert(curvature), slice(first, None)
    along = covariance[:, others] @ invert(covariance[others, others])
    target = newton_target(family, theta, *posterior_slope(family, theta, score.value, curvature))
    target = theta + along @ (target - theta)[others]
    floor = np.where(np.isfinite(family.lower), 0.9 * family.lower + 0.1 * theta, -np.inf)
    gain = along @ covariance[others]
    kicks = score.mc_error(gain)
    noise = gain * np.max(kicks[others] ** 2 / np.diag(gain)[others])  # it has the gain's shape
    target = well_inside(family, theta, np.clip(target, floor, family.upper))
    return Step(target, step.gain + gain, step.noise + noise)


def _carried_noise(steps: list[Step], curvatures: list[Array]) -> Array:
    """The Monte Carlo error at the end: each step damps the earlier noise, and adds its own."""
    variance = np.zeros_like(steps[0].noise)
    for step, curvature in zip(steps, curvatures, strict=True):
        damping = np.eye(len(variance)) - step.gain @ curvature
        variance = damping @ variance @ damping.T + step.noise
    return np.sqrt(np.diag(variance))
