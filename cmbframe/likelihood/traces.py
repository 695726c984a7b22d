"""The part of the likelihood that does not depend on the data, as a smooth function.

The gradient of ``ln det S`` is ``tr S^-1 S_i``. It is measured with the same probes at all values
of the parameters, so an optimiser sees a smooth function. ``ln det S`` itself is the integral of
that very estimate along the line from the start, so that the value and its gradient agree far
better than either agrees with the truth.
"""

from typing import NamedTuple

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.errors import warn
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.likelihood.estimators import Estimators
from cmbframe.likelihood.noisy_score import Score
from cmbframe.linalg.matrices import invert

_INTERVALS = (1, 2, 4, 8, 16, 32, 64)  # each rule reuses the points of the one before


class Trace(NamedTuple):
    """``tr(S^-1 S_i) / 2`` for each parameter, and the covariance of its Monte Carlo error."""

    value: Array
    covariance: Array


class Traces:
    """Measures the traces, and remembers them. Their number of probes is set at the start."""

    def __init__(self) -> None:
        self._known: dict[bytes, Trace] = {}
        self._at_start: Score | None = None

    def at(self, estimators: Estimators, theta: Array) -> Trace:
        """The traces at these parameters. They do not depend on what was asked before."""
        if (key := theta.tobytes()) not in self._known:
            self._known[key] = self._measure(estimators, theta)
        return self._known[key]

    def _measure(self, estimators: Estimators, theta: Array) -> Trace:
        run, scores = estimators.run, estimators.score()
        if estimators.dense is not None:
            value = -estimators.dense.score(theta, np.zeros(run.data.size))
            return Trace(value, np.zeros((theta.size, theta.size)))
        approximate, tolerance = ApproximateFisher(run.model, theta), solve_tolerance(estimators)
        if np.array_equal(theta, run.model.parameters.start):
            covariance = invert(estimators.fisher(0.1).rough(approximate))
            score = scores.fixed_probes(approximate, covariance, estimators.mc_error, tolerance)
            self._at_start = score
        else:
            self.at(estimators, run.model.parameters.start)
            assert self._at_start is not None
            score = scores.repeat(self._at_start, approximate, tolerance)
        return Trace(-score.value, score.covariance)

    def integral(self, estimators: Estimators, theta: Array) -> float:
        """``(ln det S(theta) - ln det S(start)) / 2``, by Clenshaw and Curtis's nested rules."""
        model = estimators.run.model
        start = model.parameters.start
        if np.array_equal(theta, start):
            return 0.0
        ends = [np.diag(ApproximateFisher(model, end).fisher) for end in (start, theta)]
        line, step = _Line(np.sqrt(ends[1] / ends[0])), theta - start
        goal, before, change = 0.1 * estimators.mc_error, np.zeros(theta.size), np.inf
        for intervals in _INTERVALS:
            shares, weights = line.rule(intervals)
            points = [start, *(start + share * step for share in shares[1:-1]), theta]
            terms = weights @ [self.at(estimators, point).value for point in points] * step
            # Each doubling gains at least the factor that the one before it gained.
            change, earlier = float(abs(terms - before).sum()), change
            error = change * min(change / earlier, 1) if change else 0
            if intervals > 1 and error < goal:
                break
            before = terms
        else:
            warn(f"the log-likelihood at {theta} is only good to about {error:.1g}")
        return float(terms.sum())


def solve_tolerance(estimators: Estimators) -> float:
    """So tight that one more iteration of a solve makes no step that an optimiser would notice."""
    return min(estimators.run.solver.tolerance, estimators.mc_error / 10)


class _Line:
    """A variable along the line from the start, in which the traces are gentle.

    A trace goes as one over signal plus noise, so it has a pole where that would vanish: just
    beyond the line's end if a power falls by a large factor, and just before its start if one
    rises. For the share ``t`` of the line, ``u = ln((t + before) / (1 + beyond - t))`` takes the
    nearest two poles to infinity.

    Parameters
    ----------
    ratios
        For each parameter, its error at the start over that at the end.
    """

    def __init__(self, ratios: Array) -> None:
        self._beyond, self._before = (1 / max(r - 1, 0.01) for r in (max(ratios), 1 / min(ratios)))

    def rule(self, intervals: int) -> tuple[Array, Array]:
        """Shares of the line from 0 to 1, and their weights in an integral over it."""
        before, beyond, k = self._before, self._beyond, np.arange(intervals + 1)
        first, last = np.log(before / (1 + beyond)), np.log((1 + before) / beyond)
        angles = np.pi * (k / intervals)
        moments = np.divide(2, 1 - k**2, out=np.zeros(k.size), where=k % 2 == 0)
        weights = np.linalg.solve(np.cos(np.outer(k, angles)), moments) * (last - first) / 2
        logistic = 1 / (1 + np.exp(-first - (last - first) * (1 - np.cos(angles)) / 2))
        length = 1 + before + beyond
        return length * logistic - before, weights * length * logistic * (1 - logistic)
