"""What simulations say of MUSE's score: its mean, its scatter and its slope in the truth."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from cmbframe import ConvergenceError
from cmbframe.interfaces import Array

from .scores import Parameters, Score, Simulation

if TYPE_CHECKING:
    from cmbframe import Likelihood

_NUDGE = 4.0  # standard deviations; the score is nearly linear, and a long step is less noisy
_SKEWED, _MANY_SLOPES = 0.7, 12
_LONGEST_NUDGE = 0.5  # of the field's power, in which it is less so


class Calibration:
    """Simulations at the score's own parameters, which turn any data's score into an estimate.

    With ``H`` the slope of the mean score in the true parameters and ``J`` its covariance, the
    estimate is a step ``H^-1 (score - mean)`` from there, and has the covariance ``H^-1 J H^-T``.

    Attributes
    ----------
    scores
        Shape ``(simulation, parameter)``.
    """

    def __init__(self, like: Likelihood, score: Score, count: int, stage: str) -> None:
        self._like, self.score, self._parameters, self._stage = like, score, Parameters(like), stage
        self.scores = self._run([Simulation(n, score.point) for n in range(count)], "simulations")
        self._nudged = list(map(self._nudge, range(score.point.size)))
        self._slopes: list[list[Array]] = [[] for _ in self._nudged]
        self._measure_slopes(np.ones(score.point.size, int))
        # One sky can give far too small a slope in a parameter that has few modes.
        is_doubtful = np.diag(self.slope) < self.scores.var(axis=0, ddof=1) / 2
        self._measure_slopes(np.where(is_doubtful, 3, 1))

    @property
    def slope(self) -> Array:
        """``H``."""
        return np.transpose([np.mean(column, axis=0) for column in self._slopes])

    @property
    def covariance(self) -> Array:
        """That of an estimate, without the Monte Carlo error."""
        return np.atleast_2d(np.cov(self.step(self.scores), rowvar=False))

    @property
    def error(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    def step(self, scores: Array) -> Array:
        """From the score's parameters to the estimate, for scores ``(..., parameter)``."""
        return self._undo(scores - self.scores.mean(axis=0))

    def refine(self) -> None:
        """Measure each column of ``H`` until it adds less to the error bars' error than ``J``."""
        most = len(self.scores)
        # A parameter with few modes has a skewed score, and slopes that scatter by their mean. Two
        # or three of those can agree by chance, far from it.
        deviations = (self.scores - self.scores.mean(axis=0)) / self.scores.std(axis=0)
        ratio = np.diag(self.slope) / self.scores.var(axis=0)
        is_doubtful = (np.mean(deviations**3, axis=0) > _SKEWED) | (abs(ratio - 1) > 0.5)
        self._measure_slopes(np.minimum(np.where(is_doubtful, _MANY_SLOPES, 3), most))
        while True:
            counts, error = np.array(list(map(len, self._slopes))), self.error
            relative = np.max(self._slope_errors() * error / error[:, None], axis=0)
            # A few slopes may agree by chance, so take the upper quartile of their true variance.
            variance = counts * relative**2 * (counts - 1) / special.chdtri(counts - 1, 0.75)
            wanted = np.ceil(variance * 2 * most).astype(int)
            wanted = np.minimum(wanted, np.minimum(2 * counts, most))
            if not (wanted > counts).any():
                return
            self._measure_slopes(wanted)

    def mc_error(self, step: Array) -> Array:
        """That of an estimate: from the mean of the simulations, and from ``H`` along its step."""
        return np.sqrt(self.error**2 / len(self.scores) + self._slope_errors() ** 2 @ step**2)

    def _slope_errors(self) -> Array:
        """The standard errors of ``H^-1 H``."""
        columns = [self._undo(np.array(column)) for column in self._slopes]
        return np.transpose([c.std(axis=0, ddof=1) / np.sqrt(len(c)) for c in columns])

    def _undo(self, scores: Array) -> Array:
        try:
            return np.asarray(np.linalg.solve(self.slope, scores.T).T)
        except np.linalg.LinAlgError:
            raise ConvergenceError(
                "muse: the simulations cannot tell the parameters apart; free fewer of them"
            ) from None

    def _measure_slopes(self, counts: Array) -> None:
        """A finite difference compares two skies with the same phases, so their noise cancels."""
        wanted = [(j, n) for j, c in enumerate(self._slopes) for n in range(len(c), int(counts[j]))]
        found = self._run([Simulation(n, self._nudged[j]) for j, n in wanted], "response")
        for (j, n), score in zip(wanted, found, strict=True):
            self._slopes[j].append(
                (score - self.scores[n]) / (self._nudged[j] - self.score.point)[j]
            )

    def _nudge(self, j: int) -> Array:
        """The parameters with one of them moved. ``J`` is about the Fisher matrix."""
        point, parameters, scatter = self.score.point, self._parameters, self.scores[:, j].std()
        if not scatter > 0:
            raise ConvergenceError(f"muse: the data do not depend on {parameters.names[j]}; fix it")
        length = _NUDGE / scatter
        if j >= parameters.size:
            length = min(length, _LONGEST_NUDGE * max(point[j], 1))
        step = length * (np.arange(point.size) == j)
        ends = parameters.toward(point, step), parameters.toward(point, -step)
        return max(ends, key=lambda end: round(abs(end - point)[j] / length, 6))

    def _run(self, simulations: list[Simulation], what: str) -> Array:
        return np.array(self._like.map(self.score, simulations, f"{self._stage}: {what}"))
