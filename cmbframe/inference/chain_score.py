"""The score and the information, with non-Gaussian foregrounds marginalised along a chain."""

import numpy as np
from scipy import linalg

from cmbframe.arrays import Array
from cmbframe.errors import warn
from cmbframe.inference.alternation import SkyChain
from cmbframe.inference.score import Forecast, ScoreMeter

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

    def _solve(
        self, forecast: Forecast, indices: range, tolerance: float, stage: str | None
    ) -> list[Array]:
        def power(_: Array, data: Array) -> Array:
            y = forecast.filtered(self._chain.solve(forecast.theta, data))
            return np.array([d.form(y, y) for d in forecast.derivatives])

        probes, stride = range(max(indices.start, 0), indices.stop), self._chain.settings.stride
        traces = np.array(super()._solve(forecast, probes, tolerance, None))
        if indices.start < 0:  # the parameters have moved
            self._chain.warm_up(forecast.theta, stride)
            self._scores = np.empty((0, traces.shape[1]))
        powers = self._chain.sweep(forecast.theta, stride * len(probes), power, stage)
        self._scores = np.concatenate([self._scores, powers / 2])
        paired = traces - powers.reshape(len(probes), stride, -1).mean(axis=1)
        return [np.zeros(traces.shape[1]), *paired] if indices.start < 0 else list(paired)
