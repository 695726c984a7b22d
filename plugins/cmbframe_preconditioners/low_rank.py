"""The preconditioner ``low_rank``.

A small patch measures only a few thousand combinations of the sphere's modes. The weight
``W = R^T N^-1 R`` is applied to test skies until a factor ``W = Z^T Z`` holds all that is well
above the noise: a Nystrom approximation (Frangella, Tropp and Udell 2023), grown as a block
Cholesky factor. It sees filters, correlated noise and pointing as they are, which no binned map
does. The factor serves every spectrum.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np
from pydantic import PositiveInt
from scipy import linalg

from cmbframe import InputError
from cmbframe.interfaces import (
    ApproximateInverse,
    Array,
    Linear,
    ModeMatrix,
    Operator,
    Preconditioner,
    SkyPrior,
    System,
    limit_threads,
    threads_for,
)

from .colour import scrambled
from .depth import depth_samples
from .uniform import signal_power

_BLOCK = 32  # test skies at a time
_LEFT = 30  # signal over noise, in what the factor may leave to the iterations
_ITERATIONS = 20
_MOST_BYTES = 4e9
_LEAST_SOLVES = 3  # as the other preconditioners' costs are uncertain by about this factor


class LowRank(Preconditioner):
    """For deep time streams of a small patch: the inverse, on the modes that they measure.

    Its set-up takes a product with the model for each of those, and then any solve is short.

    Examples
    --------
    >>> import cmbframe as cf
    >>> cf.Solver(preconditioner="low_rank").preconditioner == LowRank()
    True
    """

    solves: PositiveInt = 20
    """How many solves the set-up is spread over, when `auto` compares costs."""

    def expecting(self, solves: int) -> Self:
        return self.replace(solves=max(solves, _LEAST_SOLVES))

    def prepare(self, system: System) -> Callable[[System], ApproximateInverse]:
        if (needed := self.memory(system)) > 4 * _MOST_BYTES:
            raise InputError(
                f'the preconditioner "low_rank" would take {needed / 1e9:.0f} GB, as the data '
                f'measure some {_rank(system):.0f} modes; try "auto"'
            )
        blocks = _factor(system)
        return lambda system: ApproximateInverse("mode", _inverse(blocks, system.root))

    def cost(self, system: System) -> float:
        are_maps = all(observation.pixels is not None for observation in system.observations)
        if are_maps or self.memory(system) > _MOST_BYTES:
            return np.inf
        return _ITERATIONS + _rank(system) / self.solves

    def memory(self, system: System) -> float:
        return 8 * _rank(system) * system.root.shape[0]


def _rank(system: System) -> float:
    """About the test skies needed: the modes above the noise, and those along the edge."""
    count = 0.0
    for j, observation in enumerate(system.observations):
        depth = [row.mean() if row.size else 0 for row in depth_samples(observation)]
        ratio = signal_power(system, j) * observation.transfer**2 * np.array(depth)[:, None]
        seen = np.mean(observation.depth > 0) * np.sum(system.modes.share * ratio / (1 + ratio))
        count += 0.8 * seen + 5 * np.sqrt(seen)
    return float(min(count + _BLOCK, system.root.shape[1]))


def _factor(system: System) -> list[Array]:
    """The rows of ``Z``, a block at a time."""
    fields, modes = system.modes.shape
    unit = SkyPrior.isotropic(ModeMatrix(np.eye(fields)[..., None] * np.ones(modes)))
    weight = replace(system, priors=(unit,) * len(system.priors), correlations={}).data_precision
    root, blocks, size = system.root, list[Array](), system.root.shape[1]
    with ThreadPoolExecutor(threads_for(system.noise.shape[0] + size)) as pool:
        for first in range(0, size + _BLOCK, _BLOCK):
            signs = (scrambled(size, first + k) for k in range(_BLOCK))
            skies = np.array([root.apply(row) for row in signs])
            images = np.array(list(pool.map(partial(_on_one_core, weight), skies)))
            floor = 1e-12 * np.sum(skies * images) / _BLOCK
            for block in blocks:
                images -= (skies @ block.T) @ block
            values, vectors = np.linalg.eigh(skies @ images.T)
            kept = values > max(floor, 1e-3)
            blocks.append((vectors[:, kept] / np.sqrt(values[kept])).T @ images)
            # A new row's squared length, in units of the prior, is typical of what was left.
            lengths = [np.sum(root.apply_adjoint(row) ** 2) for row in blocks[-1]]
            if not kept.all() or np.mean(lengths) < _LEFT:
                break
    return blocks


def _on_one_core(weight: Operator, sky: Array) -> Array:
    with limit_threads(1):
        return weight.apply(sky)


def _inverse(blocks: list[Array], root: Operator) -> Operator:
    """``(I + F^T Z^T Z F)^-1``, by Woodbury's identity."""
    edges = np.cumsum([0, *map(len, blocks)])
    gram = np.zeros((edges[-1],) * 2)
    for k, block in enumerate(blocks):
        pushed = np.reshape([root.apply(root.apply_adjoint(row)) for row in block], block.shape)
        gram[edges[k] : edges[k + 1], : edges[k + 1]] = np.hstack(
            [pushed @ earlier.T for earlier in blocks[: k + 1]]
        )
    diagonal = np.diag_indices_from(gram)
    gram[diagonal] = 1 + (1 + 1e-13) * gram[diagonal]  # definite despite rounding
    factor = linalg.cho_factor(gram, lower=True, overwrite_a=True, check_finite=False)

    def apply(white: Array) -> Array:
        sky, found = root.apply(white), np.zeros(root.shape[0])
        seen = np.concatenate([block @ sky for block in blocks])
        weights = np.split(linalg.cho_solve(factor, seen, check_finite=False), edges[1:-1])
        for own, block in zip(weights, blocks, strict=True):
            found += own @ block
        return white - root.apply_adjoint(found)

    return Linear((root.shape[1],) * 2, apply)
