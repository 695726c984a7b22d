"""The mean and covariance of ``q``, from maps of the sky alone and of the noise alone.

For Gaussian data, the covariance of ``q(d, d)`` is twice the mean square of ``q(d, d')`` between
two independent maps. So n maps give about n^2 / 2 samples of it for n solves. They are taken in
blocks, which bounds the memory.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from cmbframe import Likelihood
from cmbframe.interfaces import Array

from .statistic import Statistic

_BLOCK = (16, 48)  # the fewest and the most maps of each kind, memory allowing
_BYTES = 4e8
_LEAST_BLOCKS = 4
_PAIRS = 20  # for each parameter, so that the covariance's inverse is not too high by over 5%


class Source(NamedTuple):
    """Maps of the sky or of the noise: the user's, or without end from the model."""

    samples: Callable[[Likelihood, int], Array]
    size: int | None = None


@dataclass(frozen=True)
class Moments:
    """What the maps showed.

    Attributes
    ----------
    rows
        ``q`` of each map, for the sky and for the noise.
    terms
        Shape ``(block, 3, parameter, parameter)``: each block's estimate of the covariance's parts
        from sky times sky, sky times noise, and noise times noise.
    pairs
        Shape ``(block, 3)``: the number of samples behind each.
    """

    rows: tuple[Array, Array]
    terms: Array
    pairs: Array

    @property
    def covariances(self) -> Array:
        """The three parts, from all blocks."""
        weights = self.pairs / self.pairs.sum(axis=0).clip(1)
        return np.asarray(np.einsum("bt,btij->tij", weights, self.terms))

    def error_of_mean(self, kind: int) -> Array:
        """The covariance of the mean of the sky's rows (0) or of the noise's (1)."""
        if len(rows := self.rows[kind]) < 2:
            return np.zeros(self.terms.shape[2:])
        return np.atleast_2d(np.cov(rows.T)) / len(rows)

    def roughness(self, to_estimate: Array) -> tuple[Array, Array]:
        """The estimates' variances; and the variance of each of their three parts, over theirs."""
        each = np.einsum("btij,ki,kj->btk", self.terms, to_estimate, to_estimate, optimize=True)
        weights = (self.pairs / self.pairs.sum(axis=0).clip(1))[..., None]
        mean, blocks = np.sum(weights * each, axis=0), np.count_nonzero(self.pairs, axis=0)
        scatter = np.sum(weights * (each - mean) ** 2, axis=0) / (blocks - 1).clip(1)[:, None]
        return mean.sum(axis=0), scatter / mean.sum(axis=0) ** 2


def measure(
    like: Likelihood,
    statistic: Statistic,
    sources: Sequence[Source],
    tolerance: float,
    to_estimate: Array,
) -> Moments:
    """Use all of the user's maps, and as many of the model's as ``like.mc_error`` needs.

    ``to_estimate`` turns ``q`` into the estimate, whose mean and error bars must converge.
    """
    count = len(to_estimate)
    one = statistic.form.summary(0 * like.data, range(len(like.model.channels)))
    room = _BYTES / (one.nbytes * len(statistic.splits))
    size = int(max(min(np.clip(count / 8, *_BLOCK), room), 2))
    least = max(_LEAST_BLOCKS, int(_PAIRS * count / (2 * size**2)) + 1)
    most = max(least, int(1.5 / like.mc_error**2 / size))
    task = partial(_block, statistic, sources, tolerance)
    wanted = np.array([least if s.size is None else -(-s.size // size) for s in sources])
    done, blocks, results = np.zeros(2, int), [], []
    while (wanted > done).any():
        items = [
            [
                range(
                    size * (a + k),
                    min(size * min(a + k + 1, b), size * b if source.size is None else source.size),
                )
                for a, b, source in zip(done, wanted, sources, strict=True)
            ]
            for k in range((wanted - done).max())
        ]
        results += like.map(task, items, "sky and noise")
        blocks += items
        moments, done = _collect(blocks, results, count), wanted
        factors = _growth(moments, sources, to_estimate, like.mc_error, statistic.is_crossed)
        wanted = np.maximum(np.minimum(np.ceil(done * factors.clip(1, 3)).astype(int), most), done)
    return moments


def sky_mean(like: Likelihood, statistic: Statistic, source: Source, tolerance: float) -> Array:
    """The mean of ``q`` over a fixed number of maps."""

    def task(like: Likelihood, index: int) -> Array:
        return statistic(like, source.samples(like, index), tolerance)

    return np.asarray(np.mean(like.map(task, range(source.size or 0), "unfiltered sky"), axis=0))


def _block(
    statistic: Statistic,
    sources: Sequence[Source],
    tolerance: float,
    like: Likelihood,
    indices: Sequence[range],
) -> Array:
    """The three parts of the covariance, and then each map's ``q``, as rows."""
    summaries = [
        statistic.summary(like, source.samples(like, index), tolerance).astype(np.float32)
        for source, own in zip(sources, indices, strict=True)
        for index in own
    ]
    products = statistic.products(np.array(summaries))
    is_noise = np.arange(len(products)) >= len(indices[0])
    first, second = np.triu_indices(len(products), 1)
    kind, rows = 1 * is_noise[first] + is_noise[second], []
    for term, factor in enumerate((2, 4, 2)):
        chosen = products[first[kind == term], second[kind == term]]
        rows.append(factor * chosen.T @ chosen / max(len(chosen), 1))
    return np.concatenate([*rows, np.diagonal(products).T])


def _collect(blocks: Sequence[Sequence[range]], results: Sequence[Array], count: int) -> Moments:
    terms, skies, noises, pairs = [], [], [], []
    for indices, result in zip(blocks, results, strict=True):
        a, b = map(len, indices)
        own, sky, noise = np.split(result.reshape(-1, count), [3 * count, 3 * count + a])
        terms.append(own.reshape(3, count, count))
        skies.append(sky)
        noises.append(noise)
        pairs.append([a * (a - 1) // 2, a * b, b * (b - 1) // 2])
    rows = np.concatenate(skies), np.concatenate(noises)
    return Moments(rows, np.array(terms), np.array(pairs))


def _growth(
    moments: Moments, sources: Sequence[Source], to_estimate: Array, goal: float, crossed: bool
) -> Array:
    """The factor by which each of the model's sources has too few maps."""
    variance, roughness = moments.roughness(to_estimate)
    endless = np.array([source.size is None for source in sources])
    averaged = endless & [True, not crossed]
    errors = [np.diag(to_estimate @ moments.error_of_mean(k) @ to_estimate.T) for k in (0, 1)]
    of_mean = np.array(errors) / variance * averaged[:, None] * averaged.sum() / goal**2
    roughness = roughness[[0, 2]] + roughness[1] * endless.all()  # else the user's maps limit it
    return np.asarray(endless * np.maximum(of_mean, roughness / max(goal, 0.05) ** 2).max(axis=1))
