"""Sums of channels whose weights follow each pixel's own depths.

Fixed weights give a few *sources*, which hold the sky, and other sums that hold little but noise.
If the channels' depths are not in proportion, the noise of those sums is correlated; and where a
channel is masked, they do not exist. So in each pixel the sources are fitted to the channels by
weighted least squares. They then hold the same sky everywhere, with noise that varies, which is
what a factor can take. The other sums become the fit's residuals, whitened together.

For splits of one map the source is the coadd, and this is exact for white noise.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from cmbframe.interfaces import Array

_BATCH = 500_000  # entries of the pixels' matrices that are worked on at once
_RIDGE = 1e-12
_LOST = 1e-4  # of its weight: a sum that the fit leaves less of counts as missing


class LocalSums(NamedTuple):
    """The sums in each sample.

    Attributes
    ----------
    weights
        Shape ``(sum, channel, sample)``. If Q and U are equally deep, it has Q's samples alone.
    depth
        Shape ``(sum, sample)``, likewise: the inverse variances.
    """

    weights: NDArray[np.float32]
    depth: Array

    @classmethod
    def of(cls, fixed: Array, sources: int, depth: Array) -> Self:
        """Given the fixed weights, of which the sources come first, and ``(channel, sample)``."""
        depth, mixing = _distinct(depth), np.asarray(np.linalg.inv(fixed), float)
        found = cls(np.empty((len(fixed), *depth.shape), np.float32), np.empty(depth.shape))
        step = 1 + _BATCH // fixed.size
        for start in range(0, depth.shape[1], step):
            batch = slice(start, start + step)
            weights, precision = _fit(mixing, sources, depth[:, batch].T)
            found.weights[..., batch], found.depth[:, batch] = (
                weights.transpose(1, 2, 0),
                precision.T,
            )
        return found

    def combine(self, maps: Array) -> Array:
        """From ``(channel, sample)`` to ``(sum, sample)``."""
        return self._times("kcn,csn->ksn", maps)

    def spread(self, sums: Array) -> Array:
        """The adjoint."""
        return self._times("kcn,ksn->csn", sums)

    def _times(self, rule: str, values: Array) -> Array:
        parts = values.astype(np.float32).reshape(len(values), -1, self.depth.shape[1])
        return np.asarray(np.einsum(rule, self.weights, parts), float).reshape(values.shape)


def inflation(fixed: Array, sources: int, depth: Array) -> Array:
    """How far the sources' noise is from independent, in each sample of ``(channel, sample)``.

    It is the greatest ratio of a source's variance to what that would be if the others were known.
    It is huge where too few channels are left to tell the sources apart.
    """
    if not depth.size:
        return np.zeros(0)
    distinct = _distinct(depth)
    precision = _precision(np.asarray(np.linalg.inv(fixed), float)[:, :sources], distinct.T)
    own = np.einsum("nkk->nk", precision)
    ratios = np.einsum("nkk->nk", _inverse(precision)) * own
    worst = np.where(own > 0, ratios, np.inf).max(axis=1, initial=1)
    return np.tile(worst, depth.shape[1] // distinct.shape[1])


def _distinct(depth: Array) -> Array:
    """The first half of the samples, if the second repeats it."""
    first, second = np.array_split(depth, 2, axis=1)
    return first if np.array_equal(first, second) else depth


def _precision(mixing: Array, depth: Array) -> Array:
    """``A^T N^-1 A`` in each sample."""
    products = mixing[:, :, None] * mixing[:, None]
    return np.asarray(np.tensordot(depth, products, 1))


def _inverse(precision: Array) -> Array:
    ridge = _RIDGE * np.einsum("nkk->n", precision) + 1e-300
    if precision.shape[1] == 1:
        return np.asarray(1 / (precision + ridge[:, None, None]))
    return np.asarray(np.linalg.inv(precision + ridge[:, None, None] * np.eye(precision.shape[1])))


def _fit(mixing: Array, sources: int, depth: Array) -> tuple[Array, Array]:
    """The weights ``(sample, sum, channel)``, and the sums' inverse variances."""
    precision, weighted = _precision(mixing, depth), mixing.T * depth[:, None]
    covariance, across = (
        _inverse(precision[:, :sources, :sources]),
        precision[:, sources:, :sources],
    )
    fitted = covariance @ weighted[:, :sources]
    others = precision[:, sources:, sources:]
    left, whole = others - across @ covariance @ across.mT, np.einsum("nkk->nk", others)
    values, vectors = np.linalg.eigh(left)
    least = (
        _LOST * whole.sum(axis=1, keepdims=True)
        + 1e-6 * _LOST * np.einsum("nkk->n", precision)[:, None]
    )
    whitening = vectors * np.maximum(values, least)[:, None] ** -0.5 @ vectors.mT
    kept = np.maximum(np.einsum("nkk->nk", left), least)
    residuals = whitening @ (weighted[:, sources:] - across @ fitted) / np.sqrt(kept)[..., None]
    depths = np.hstack([1 / np.einsum("nkk->nk", covariance), kept])
    return np.concatenate([fitted, residuals], axis=1), depths
