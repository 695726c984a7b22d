"""The method ``em``: the paper's Monte Carlo expectation maximisation."""

from typing import ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field, PositiveInt

from cmbframe.arrays import Array
from cmbframe.errors import warn
from cmbframe.inference.complete import CompleteData
from cmbframe.inference.estimator import Estimate, Estimator, fluctuation
from cmbframe.inference.fisher import FisherMeter, invert
from cmbframe.inference.guesses import data_minus_noise, flat_spectrum
from cmbframe.inference.newton import newton_target
from cmbframe.inference.run import Job, Run
from cmbframe.inference.score import Forecast, ScoreMeter
from cmbframe.solve.solver import Solution

Key = tuple[str | int, ...]


class Step(NamedTuple):
    """One iteration."""

    theta: Array
    """Where it ended."""
    gain: Array
    """The matrix that turned the score into the step."""
    noise: Array
    """The step's covariance due to the finite number of draws."""


class EM(Estimator):
    """``C_b <- C_b(mean field) + mean of C_b(fluctuation)``, a fixed number of times.

    It has the same maximum as ``ml``, but creeps towards it where noise dominates.
    """

    kind: ClassVar[str] = "em"

    iterations: PositiveInt = 20
    """How many steps to take."""
    draws: int = Field(default=5, ge=2)
    """Fluctuation maps in each step."""
    start: Literal["data", "flat", "spectrum"] = "data"
    """The first guess: the power of the data less that of simulated noise; the flat noise
    spectrum times a random number below 1; or the start spectrum."""

    def estimate(self, run: Run) -> Estimate:
        start, steps = self._iterate(run, run.model.data, ())
        history = np.array([start, *(step.theta for step in steps)])
        fisher = FisherMeter(run, precision=0.03)
        fisher.measure(Forecast(run.model, history[-1]))
        variance = np.zeros((start.size, start.size))
        for theta, step in zip(history, steps, strict=False):  # each step damps the earlier noise
            damping = np.eye(start.size) - step.gain @ fisher.follow(Forecast(run.model, theta))
            variance = damping @ variance @ damping.T + step.noise
        found = Estimate(history, np.sqrt(np.diag(variance)), fisher)
        self._warn_if_short(run, found)
        return found

    def repeat(self, run: Run, estimate: Estimate, data: Array, index: int) -> Array:
        return self._iterate(run, data, ("simulation", index))[1][-1].theta

    def _iterate(self, run: Run, data: Array, key: Key) -> tuple[Array, list[Step]]:
        start = theta = self._first_guess(run, data, run.rng(*key, "start"))
        steps = []
        for iteration in range(self.iterations):
            steps.append(em_step(run, data, theta, self.draws, (*key, "em", iteration)))
            theta = steps[-1].theta
            if not key:
                run.progress("em", iteration + 1, self.iterations)
        return start, steps

    def _first_guess(self, run: Run, data: Array, rng: np.random.Generator) -> Array:
        if self.start == "data":
            return data_minus_noise(run.model, data, rng)
        return flat_spectrum(run.model, rng) if self.start == "flat" else run.model.parameters.start

    def _warn_if_short(self, run: Run, found: Estimate) -> None:
        """Small steps do not show that EM has arrived, but one Newton step does."""
        forecast, family = Forecast(run.model, found.theta), run.model.parameters
        fisher = found.fisher.follow(forecast)
        covariance = invert(fisher)
        score = ScoreMeter(run, run.model.data).measure(forecast, 7, run.solver.tolerance, None)
        left = abs(newton_target(family, found.theta, score.value, fisher) - found.theta)
        short = left > np.sqrt(np.diag(covariance)) + 3 * score.mc_error(covariance)
        if short.any():
            warn(
                f"after {self.iterations} iterations, em is over an error bar from the maximum "
                f"in {', '.join(np.array(family.names)[short])}; take more, or use ml"
            )


def em_step(run: Run, data: Array, theta: Array, draws: int, key: Key) -> Step:
    """Average the sky's power over its posterior, and make that the spectrum."""
    complete = CompleteData(run.model.parameters, theta)

    def statistic(found: Solution) -> Array:
        return complete.statistic(found.sky)

    mean = Job(lambda sky, start: sky.solve(data, start=start), statistic, "data")
    jobs = [mean, *(fluctuation(run, (*key, index), statistic) for index in range(draws))]
    of_mean, *of_draws = run.solve(theta, jobs)
    gain = complete.inverse_information()
    noise = np.atleast_2d(np.cov(np.array(of_draws) @ gain, rowvar=False)) / draws
    return Step(complete.maximise(of_mean + np.mean(of_draws, axis=0)), gain, noise)
