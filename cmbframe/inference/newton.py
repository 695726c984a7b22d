"""Newton steps towards the maximum of the likelihood, within the parameters' bounds."""

import numpy as np
from scipy import linalg, optimize

from cmbframe.arrays import Array
from cmbframe.inference.fisher import invert
from cmbframe.model.spectrum import Parameters


class Climber:
    """Fisher scoring, with the step length learnt from the last step (Barzilai and Borwein).

    The Fisher matrix is only the mean curvature, and a forecast of it is rougher still; the
    learnt length keeps the iteration from crawling or ringing where they differ from the truth.

    Attributes
    ----------
    history
        Every value that the parameters have had.
    """

    def __init__(self, family: Parameters, theta: Array) -> None:
        self.family, self.history = family, [theta]
        self._score: Array | None = None

    @property
    def theta(self) -> Array:
        return self.history[-1]

    def forget(self) -> None:
        """Do not compare the next score with the last, as it is measured differently."""
        self._score = None

    def step(self, score: Array, fisher: Array) -> float:
        """Move, and return the distance that was left to the maximum, in standard deviations."""
        theta, lower = self.theta, self.family.lower
        sigma = np.sqrt(np.diag(invert(fisher)))
        target = newton_target(self.family, theta, score * self._length(score, fisher), fisher)
        distance = float(np.max(abs(target - theta) / sigma))
        # Power that was clearly detected drops tenfold at most: at zero the weights are all wrong.
        far = np.isfinite(lower) & (theta - lower > sigma)
        target[far] = np.maximum(target[far], lower[far] + 0.1 * (theta - lower)[far])
        self.history.append(target)
        self._score = score
        return distance

    def _length(self, score: Array, fisher: Array) -> float:
        if self._score is None:
            return 1.0
        moved = self.history[-1] - self.history[-2]
        expected, found = moved @ fisher @ moved, moved @ (self._score - score)
        if not 0 < expected < 9 * moved.size or found <= 0:  # too far to be a parabola
            return 1.0
        return float(np.clip(expected / found, 0.3, 2))


def newton_target(family: Parameters, theta: Array, score: Array, fisher: Array) -> Array:
    """The maximum of ``score . step - step^T F step / 2`` within the bounds."""
    scale = np.sqrt(np.diag(fisher))
    upper = linalg.cholesky(fisher / np.outer(scale, scale))
    goal = linalg.solve_triangular(upper, score / scale, trans="T")
    bounds = (family.lower - theta) * scale, (family.upper - theta) * scale
    best = optimize.lsq_linear(upper, goal, bounds, "bvls")
    on_bound = np.where(best.active_mask < 0, family.lower, family.upper)
    target = np.where(best.active_mask, on_bound, theta + best.x / scale)
    return np.clip(target, family.lower, family.upper)
