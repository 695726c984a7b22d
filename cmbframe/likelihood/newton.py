"""Newton steps towards the maximum of the likelihood, within the parameters' bounds."""

from collections import deque
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from cmbframe._utils.arrays import Array
from cmbframe.linalg.matrices import degenerate, error_bars, require_definite
from cmbframe.model.parameters.family import Parameters

_MAX_CUTS = 60
_NEAR = 3.0  # standard deviations in each parameter, within which the likelihood is a parabola
_BRIGHTER, _CLEAR = 3, 30  # a power's step, over its value and its error, that holds others up
_SECANTS = 4  # how many of the last steps correct the curvature
_SOFTEST, _STIFFEST = 0.2, 100.0  # what a step may show the curvature to be, over that expected
_OVERSHOOT = 0.8  # the slope against a step at its end, over that along it at its start
_ROUNDING = 1e-4  # of an exact log-likelihood


class _Place(NamedTuple):
    """Parameters, with the log posterior's gradient, expected curvature and value there."""

    theta: Array
    gradient: Array
    fisher: Array
    value: float | None


class _Secant(NamedTuple):
    """A step, and how the gradient fell along it, per unit of the expected ``step^T F step``."""

    step: Array
    fall: Array


class FisherScoring:
    """Fisher scoring with three guards, as the Fisher matrix is only the mean curvature.

    The change of the gradient along the last few steps corrects the curvature (by damped BFGS
    updates), so that the iteration neither crawls nor oscillates. A step that overshoots is taken
    back, and shortened. And no step goes beyond where the covariance is about linear.

    Attributes
    ----------
    history
        Every value that the parameters have had.
    distance
        What the last step that was not a retreat returned.
    remainder
        A cautious estimate of the distance that is left after that step, from how the steps shrink.
    resolution
        In standard deviations: shorter steps say nothing about the curvature, as the score's own
        errors outweigh its change.
    """

    def __init__(self, family: Parameters, theta: Array) -> None:
        self.family, self.history, self.distance = family, [theta], np.inf
        self.resolution, self.remainder, self._lengths = 0.0, np.inf, np.zeros(theta.size)
        self._anchor: _Place | None = None
        self._secants: deque[_Secant] = deque(maxlen=_SECANTS)

    @property
    def theta(self) -> Array:
        return self.history[-1]

    def forget(self) -> None:
        """Do not compare the next score with the last, as it is measured differently."""
        self._anchor = None

    def restart(self) -> None:
        """Also drop what was learnt of the curvature, as the next Fisher matrix is a better one."""
        self._anchor = None
        self._secants.clear()

    def step(self, score: Array, fisher: Array, log_likelihood: float | None = None) -> float:
        """Move, and return the distance that was left to the maximum, in standard deviations.

        ``score`` is the likelihood's alone, and ``fisher`` includes the prior's curvature. With an
        exact ``log_likelihood``, no step that lowers the posterior is kept. A retreat along the
        last step returns infinity.
        """
        family, theta = self.family, self.theta
        require_definite(fisher, family.names)
        value = None if log_likelihood is None else log_likelihood + family.log_prior(theta)
        here = _Place(theta, *posterior_slope(family, theta, score, fisher), value)
        if self._anchor is not None:
            is_near = self._learn(self._anchor, here)
            if (share := _share_to_keep(self._anchor, here, self.resolution)) < 1:
                start = self._anchor.theta
                self.history.append(within_prior(family, start, start + share * (theta - start)))
                self._lengths = np.zeros(theta.size)
                return np.inf
            if not is_near:
                self._secants.clear()
        sigma, lower = error_bars(here.fisher), family.lower
        target = plain = newton_target(family, theta, here.gradient, here.fisher)
        if self._secants:
            target = newton_target(family, theta, here.gradient, self._corrected(here))
        # In a curved valley the corrected curvature is too high, and its short step proves nothing.
        lengths = np.maximum(abs(target - theta), abs(plain - theta)) / sigma
        before = self._lengths if self._anchor is not None else 0
        shrinkage = np.minimum(2 * lengths / np.maximum(before, 1e-100), 1)
        self.distance, self.remainder = float(lengths.max()), float(np.max(lengths * shrinkage))
        self._lengths = lengths
        trusted = _trusted(family, theta, here.fisher, target)
        if np.any((target < trusted[0]) | (target > trusted[1])):
            target = newton_target(family, theta, here.gradient, self._corrected(here), trusted)
        # Power that was clearly detected drops tenfold at most: at zero the weights are all wrong.
        far = np.isfinite(lower) & (theta - lower > sigma)
        target[far] = np.maximum(target[far], lower[far] + 0.1 * (theta - lower)[far])
        self.history.append(within_prior(family, theta, target))
        self._anchor = here
        return self.distance

    def _learn(self, start: _Place, end: _Place) -> bool:
        """Keep what a step shows of the curvature, if it is short enough; return whether it is."""
        step = end.theta - start.theta
        lengths = [step @ place.fisher @ step for place in (start, end)]
        if max(lengths) > _NEAR**2 * step.size or max(lengths) > 4 * min(lengths):
            return False
        if min(lengths) > self.resolution**2:
            self._secants.append(_Secant(step, (start.gradient - end.gradient) / np.mean(lengths)))
        return True

    def _corrected(self, here: _Place) -> Array:
        """The Fisher matrix, changed as little as agrees with the gradients of the last steps."""
        if self.family.idle(here.theta).any():
            return here.fisher
        curvature = here.fisher
        for step, fall in self._secants:
            length, pushed = step @ here.fisher @ step, curvature @ step
            expected, found = step @ pushed, length * (step @ fall)
            wanted = float(np.clip(found, _SOFTEST * expected, _STIFFEST * expected))
            # Powell's damping: mix in what was expected, until the curvature is within limits.
            trust = 1 if wanted == found else (wanted - expected) / (found - expected)
            change = trust * length * fall + (1 - trust) * pushed
            curvature = curvature + np.outer(change, change) / wanted
            curvature -= np.outer(pushed, pushed) / expected
        return here.fisher if degenerate(curvature, self.family.names) else curvature


def _trusted(family: Parameters, theta: Array, fisher: Array, target: Array) -> tuple[Array, Array]:
    """How far a step may go in the parameters that the covariance is not linear in.

    A knee frequency or a noise level may halve or double its distance from a bound, or else move
    by what the data can barely tell. But their steps are too long by the factor by which the data
    are brighter than the model. So they wait while any power is still growing several times over.
    """
    above, below = theta - family.lower, family.upper - theta
    least = np.where(family.nonlinear, _NEAR / np.sqrt(np.diag(fisher)), np.inf)
    down, up = (
        np.maximum(np.minimum(a / 2, b), least) for a, b in ((above, below), (below, above))
    )
    growth = np.maximum(_BRIGHTER * above, _CLEAR * error_bars(fisher))
    if np.any(np.isinf(least) & (target - theta > growth)):
        down, up = (np.where(family.nonlinear, 1e-3 * least, reach) for reach in (down, up))
    return np.maximum(theta - down, family.lower), np.minimum(theta + up, family.upper)


def _share_to_keep(start: _Place, end: _Place, resolution: float) -> float:
    """1 for a good step; else about where along it the maximum lies."""
    step = end.theta - start.theta
    if max(step @ place.fisher @ step for place in (start, end)) < resolution**2:
        return 1
    first, last = start.gradient @ step, end.gradient @ step
    if start.value is not None and end.value is not None:
        if (gain := end.value - start.value) > -_ROUNDING:
            return 1
        return float(np.clip(first / (first - gain) / 2, 0.1, 0.5)) if first > 0 else 0.5
    if first <= 0 or last > -_OVERSHOOT * first:
        return 1
    return max(float(first / (first - last)), 0.2)


def posterior_slope(
    family: Parameters, theta: Array, score: Array, fisher: Array
) -> tuple[Array, Array]:
    """The gradient and curvature for a step. An idle parameter is moved by its prior alone."""
    idle = family.idle(theta)
    coupled = np.outer(~idle, ~idle) | np.eye(idle.size, dtype=bool)
    return np.where(idle, 0, score) + family.prior.gradient(theta), np.where(coupled, fisher, 0)


def within_prior(family: Parameters, theta: Array, target: Array) -> Array:
    """Halve a step until it ends on a valid spectrum that the prior allows."""
    target = family.pull_in(target)
    while not family.allows(target) and not np.allclose(target, theta, 1e-9, 0):
        target = (theta + target) / 2
    return target if family.allows(target) else theta


def well_inside(family: Parameters, theta: Array, target: Array) -> Array:
    """The same, but short of a singular spectrum, which EM could never leave."""
    allowed = within_prior(family, theta, target)
    return allowed if family.feasible(target) else 0.9 * allowed + 0.1 * theta


def newton_target(
    family: Parameters,
    theta: Array,
    score: Array,
    fisher: Array,
    limits: tuple[Array, Array] | None = None,
) -> Array:
    """The maximum of ``score . step - step^T F step / 2`` among valid spectra within the bounds.

    Valid spectra are a convex set, so while the answer is outside, planes are added to cut it off.
    ``limits`` are narrower bounds than the parameters' own.
    """
    low, high = limits or (family.lower, family.upper)
    scale = np.sqrt(np.diag(fisher))
    upper = linalg.cholesky(fisher / np.outer(scale, scale))
    goal = linalg.solve_triangular(upper, score / scale, trans="T")
    bounds = (low - theta) * scale, (high - theta) * scale
    best = optimize.lsq_linear(upper, goal, bounds, "bvls")
    on_bound = np.where(best.active_mask < 0, low, high)
    target = np.where(best.active_mask, on_bound, theta + best.x / scale)
    target = np.clip(target, low, high)

    # In z = step * scale, each plane is normal . z >= level.
    identity, levels = np.eye(theta.size), np.concatenate([bounds[0], -bounds[1]])
    normals, levels = np.vstack([identity, -identity])[levels > -np.inf], levels[levels > -np.inf]
    for _ in range(_MAX_CUTS):
        if not (cuts := family.cuts(target)):
            break
        normals = np.vstack([normals, *(normal / scale for normal, _ in cuts)])
        levels = np.append(levels, [-offset - normal @ theta for normal, offset in cuts])
        step = _least_squares_above(upper, goal, normals, levels)
        target = np.clip(theta + step / scale, low, high)
    return family.pull_in(target)


def _least_squares_above(upper: Array, goal: Array, normals: Array, levels: Array) -> Array:
    """Minimise ``|upper z - goal|`` with ``normals z >= levels`` (Lawson and Hanson, ch. 23)."""
    turned = linalg.solve_triangular(upper, normals.T, trans="T")
    planes = np.vstack([turned, levels - goal @ turned]) / np.linalg.norm(turned, axis=0)
    size = max(planes[-1].max(), 1e-300)  # of the largest violation, to keep the dual well scaled
    planes[-1] /= size
    last = np.eye(len(planes))[-1]
    residual = planes @ optimize.nnls(planes, last, maxiter=50 * planes.size)[0] - last
    return np.asarray(linalg.solve_triangular(upper, goal - size * residual[:-1] / residual[-1]))
