"""The score and the information, with non-Gaussian foregrounds marginalised along a chain."""

import numpy as np
from scipy import linalg

from cmbframe.arrays import Array
from cmbframe.errors import warn
from cmbframe.inference.alternation import SkyChain
from cmbframe.inference.forecast import Forecast
from cmbframe.inference.score import Score, ScoreMeter

_LEAST_SHARE = 0.05


class ChainMeter(ScoreMeter):
    """The score is the time average of the score of the data less the fields.

    Each probe is paired with a stride of the chain, so the probes' scatter includes the chain's.
    """

    least_probes = 15
    repeatable = False

    def __init__(self, chain: SkyChain) -> None:
        super().__init__(chain.run, chain.run.model.data)
        self._chain, self._scores = chain, np.empty((0, 0))

    def information(self, fisher: Array, final: bool = False) -> Array:
        """Louis's (1982) identity: not knowing the fields costs the variance of the score."""
        lost, vectors = linalg.eigh(np.atleast_2d(np.cov(self._scores, rowvar=False)), fisher)
        if final and lost.max() > 1 - _LEAST_SHARE:
            warn(
                "the non-Gaussian foregrounds take nearly all the information on the spectrum, so "
                "its error bars may be too small; use mcmc"
            )
        root = fisher @ vectors
        return np.asarray(root * np.maximum(1 - lost, _LEAST_SHARE) @ root.T)

    def measure(
        self, forecast: Forecast, probes: int, tolerance: float, stage: str | None
    ) -> Score:
        traces = self._traces(forecast, range(probes), tolerance, None)
        self._chain.warm_up(forecast.theta, self._chain.settings.stride)
        self._scores = np.empty((0, traces.shape[1]))
        return Score(np.zeros(traces.shape[1]), self._paired(forecast, traces, stage))

    def extend(
        self, score: Score, forecast: Forecast, probes: int, tolerance: float, stage: str | None
    ) -> Score:
        more = self._traces(forecast, range(len(score.traces), probes), tolerance, None)
        return Score(
            score.power, np.concatenate([score.traces, self._paired(forecast, more, stage)])
        )

    def _paired(self, forecast: Forecast, traces: Array, stage: str | None) -> Array:
        def power(_: Array, data: Array) -> Array:
            return forecast.power(self._chain.solve(forecast.theta, data))

        stride = self._chain.settings.stride
        powers = self._chain.sweep(forecast.theta, stride * len(traces), power, stage)
        self._scores = np.concatenate([self._scores, powers / 2])
        return np.asarray(traces - powers.reshape(len(traces), stride, -1).mean(axis=1))
