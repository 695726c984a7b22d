"""The score and the information, with non-Gaussian foregrounds marginalised along a chain."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil

import numpy as np
from scipy import linalg

from cmbframe._utils.arrays import Array
from cmbframe.errors import warn
from cmbframe.interfaces import System
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.likelihood.noisy_score import Score
from cmbframe.likelihood.non_gaussian.alternation import SkyChain
from cmbframe.likelihood.score import ScoreEstimator
from cmbframe.solve.solver import Solution

_LEAST_SHARE = 0.05
_LEAST_PROBES = 15
_LEAST_SWEEPS = 150  # a shorter chain understates its own error


@dataclass(frozen=True)
class ChainScore(Score):
    """A score whose ``power`` is the mean of ``powers``, which has a row for each sweep."""

    powers: Array

    def mc_error(self, covariance: Array) -> Array:
        """The probes' standard error, and that of the chain."""
        of_chain = [error_of_mean(series) for series in (self.powers @ covariance / 2).T]
        return np.hypot(super().mc_error(covariance), of_chain)


class ChainScoreEstimator(ScoreEstimator):
    """The score is the time average of the score of the data less the fields.

    It runs ``stride`` sweeps for each of the trace's ``probes``, so more lessen both errors.
    """

    repeatable = False

    def __init__(self, chain: SkyChain, probes: ScoreEstimator) -> None:
        super().__init__(chain.run, chain.run.data)
        self._chain, self._powers = chain, np.empty((0, 0))
        self._probes = probes
        self.least_probes = max(_LEAST_PROBES, ceil(_LEAST_SWEEPS / chain.settings.stride))
        self.fine_probes = self.least_probes

    def measure(
        self, approximate: ApproximateFisher, probes: int, tolerance: float, stage: str | None
    ) -> Score:
        traces = self._traces(approximate, range(probes), tolerance, None)
        self._chain.warm_up(approximate.theta, self._chain.settings.stride)  # theta has moved
        self._powers = np.empty((0, traces.shape[1]))
        return self._averaged(approximate, traces, stage)

    def extend(
        self,
        score: Score,
        approximate: ApproximateFisher,
        probes: int,
        tolerance: float,
        stage: str | None,
    ) -> Score:
        traces = super().extend(score, approximate, probes, tolerance, None).traces
        return self._averaged(approximate, traces, stage)

    def probe(
        self, approximate: ApproximateFisher, index: int
    ) -> tuple[Callable[[System], Array], Callable[[Solution], Array]]:
        return self._probes.probe(approximate, index)

    def information(self, fisher: Array, final: bool = False) -> Array:
        """Louis's (1982) identity: not knowing the fields costs the variance of the score."""
        lost, vectors = linalg.eigh(np.atleast_2d(np.cov(self._powers / 2, rowvar=False)), fisher)
        if final and lost.max() > 1 - _LEAST_SHARE:
            warn(
                "the non-Gaussian foregrounds take nearly all the information on the spectrum, so "
                "its error bars may be too small; use mcmc"
            )
        root = fisher @ vectors
        return np.asarray(root * np.maximum(1 - lost, _LEAST_SHARE) @ root.T)

    def _averaged(
        self, approximate: ApproximateFisher, traces: Array, stage: str | None
    ) -> ChainScore:
        """Run the chain until it has made ``stride`` sweeps for each Hutchinson probe."""

        def power(_: Array, data: Array) -> Array:
            return approximate.power(self._chain.solve(approximate.theta, data))

        missing = self._chain.settings.stride * len(traces) - len(self._powers)
        more = self._chain.sweep(approximate.theta, missing, power, stage)
        self._powers = np.concatenate([self._powers, more])
        return ChainScore(self._powers.mean(axis=0), traces, self._powers)


def error_of_mean(series: Array) -> float:
    """The standard error of a chain's mean, ``sqrt(variance tau / n)``.

    The autocorrelation time ``tau`` is summed over pairs of lags while they are positive (Geyer's
    initial sequence), and is taken to be 1 or more. It errs high if ``n`` is only tens of ``tau``.
    """
    n, deviation = series.size, series - series.mean()
    total, lags = -deviation @ deviation, -1
    for lag in range(0, n // 4, 2):
        pair = sum(deviation[k:] @ deviation[: n - k] for k in (lag, lag + 1))
        if pair <= 0:
            break
        total, lags = total + 2 * pair, lags + 4
    # Taking out the mean has lowered each lag's term by the variance of that mean.
    return float(np.sqrt(max(total / (n - lags), deviation @ deviation / (n - 1)) / n))
