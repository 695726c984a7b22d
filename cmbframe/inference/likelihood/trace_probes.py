"""Random signs on the modes, shaped so that ``tr Q C_i`` is estimated with little noise.

For any invertible ``D``, ``(D^-1 z)^T C_i Q D z`` has that mean. With the forecast's ``Q^-1/2`` as
``D`` the matrix between the signs is nearly symmetric, and its noise has at most the covariance of
the score itself. Signs leave none from its diagonal. What couples the fields of one mode is
forecast and taken out, so only the coupling of modes by the mask and the uneven depth is left.
"""

from itertools import combinations

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.inference.likelihood.forecast import Forecast

_LEAST_EIGENVALUE = 1e-6  # of the fields' correlation matrix, which is singular with few channels


class TraceProbes:
    """The probes at one value of the parameters.

    Attributes
    ----------
    shape
        That of a probe's signs: ``(field, mode)``, for the fields that have a free parameter.
    """

    def __init__(self, forecast: Forecast) -> None:
        self._forecast, scale = forecast, forecast.pooled_probe_scale
        self._rows, pool = np.flatnonzero(scale.any(axis=1)), forecast.sensitivity.pool
        self._modes = np.flatnonzero(scale.any(axis=0)[pool])
        self._pool, self.shape = pool[self._modes], (self._rows.size, pool.size)
        self._left, self._right = _roots(self._among_rows(forecast.filter[0]), scale[self._rows].T)
        self._couplings = [self._coupling(j) for j in range(len(forecast.pooled))]

    def sky(self, signs: Array) -> Array:
        """``D z``."""
        return self._times(self._right, signs)

    def traces(self, signs: Array, filtered: Array) -> Array:
        """The estimates, given ``Q D z``."""
        left, products = self._times(self._left, signs), self._products(signs)
        found = [derivative.form(left, filtered) for derivative in self._forecast.derivatives]
        pairs = zip(self._forecast.pooled, self._couplings, strict=True)
        return np.subtract(found, [np.vdot(x, products[d.support]) for d, x in pairs])

    def _among_rows(self, blocks: Array) -> Array:
        return blocks[:, self._rows[:, None], self._rows]

    def _coupling(self, parameter: int) -> Array:
        """The forecast of ``D^-1 C_i Q D`` within a mode, for each pool of the parameter."""
        forecast = self._forecast
        support, response = forecast.pooled[parameter].support, forecast.responses[parameter]
        mean = self._among_rows(response.mean(axis=0)) * forecast.sensitivity.sky_fraction
        return np.asarray(self._left[support].mT @ mean.mT @ self._right[support])

    def _products(self, signs: Array) -> Array:
        """``z_a z_b`` for unlike fields, summed over each pool. Its mean is zero."""
        sensitivity, count = self._forecast.sensitivity, self._rows.size
        sums, chosen = np.zeros((sensitivity.counts.size, count, count)), signs[:, self._modes]
        share = np.broadcast_to(self._forecast.model.modes.share, self.shape[1])[self._modes]
        for a, b in combinations(range(count), 2):
            total = np.bincount(self._pool, chosen[a] * chosen[b] * share, len(sums))
            sums[:, a, b] = sums[:, b, a] = total
        return sums

    def _times(self, blocks: Array, signs: Array) -> Array:
        found = np.zeros((self._forecast.filter.shape[-1], self.shape[1]))
        chosen = signs[:, self._modes]
        for row, weights in zip(self._rows, blocks.transpose(1, 2, 0), strict=True):
            terms = zip(weights, chosen, strict=True)
            found[row, self._modes] = sum(w[self._pool] * z for w, z in terms if w.any())
        return found


def _roots(precision: Array, scale: Array) -> tuple[Array, Array]:
    """``D^-T`` and ``D`` for each pool, on the fields whose ``scale``, ``diag(Q)^-1/2``, is not 0."""
    correlation = precision * scale[:, :, None] * scale[:, None]
    own = np.arange(scale.shape[1])
    correlation[:, own, own] = 1
    values, vectors = np.linalg.eigh(correlation)
    root = np.sqrt(np.maximum(values, _LEAST_EIGENVALUE))[:, None]
    inverse = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
    left, right = vectors * root @ vectors.mT, vectors / root @ vectors.mT
    return inverse[:, :, None] * left, scale[:, :, None] * right
