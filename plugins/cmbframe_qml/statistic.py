"""The quadratic statistic ``q`` of some data, with or without each split's product with itself."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice
from time import perf_counter
from typing import Any, Protocol

import numpy as np

from cmbframe import Likelihood
from cmbframe.interfaces import Array, Flags, System

from . import polynomial
from .weights import Part, Weights, joined, splits

_PROBE_ERROR = 0.01  # the bound on a probe's error, over the norm of its solution


class Form(Protocol):
    """Products of weighted maps, as :meth:`cmbframe.Likelihood.quadratic_form` gives them."""

    system: System

    @property
    def is_power(self) -> Flags:
        """Whether each product of a map with itself is a sum of squares."""

    def summary(self, weighted: Array, channels: Sequence[int]) -> Array:
        """What the products need of these channels' weighted samples."""

    def products(self, summaries: Array) -> Array:
        """Of shape ``(row, row, parameter)``."""


@dataclass(frozen=True, eq=False)
class Statistic:
    """``q_i = u^T S_i u / 2``; or with splits, ``sum u_a^T S_i u_b / 2`` over ``a != b``.

    Noise that is independent between splits adds nothing to the mean of the second.

    Attributes
    ----------
    splits
        The parts of each split. Without splits, there is one list.
    polynomial
        The coefficients of the weights. If there are none, maps are solved to a tolerance.
    """

    form: Form
    splits: list[list[Part]]
    weights: Weights
    polynomial: Array = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, like: Likelihood, crossed: bool) -> Statistic:
        """That of the model's own parameters."""
        form, every = like.quadratic_form(like.start), Part(tuple(range(len(like.model.channels))))
        parts = [joined(split) for split in splits(like.model)] if crossed else [every]
        return cls(form, [[part] for part in parts], Weights(form.system))

    @property
    def is_crossed(self) -> bool:
        """Whether it is made of splits."""
        return len(self.splits) > 1

    @property
    def is_optimal(self) -> bool:
        """Whether it is the data's part of the likelihood's gradient."""
        return not (self.is_crossed or self.polynomial.size)

    def can_be_polynomial(self, like: Likelihood) -> bool:
        """Whether every preconditioner stands for ``S^-1``, and the response could be probed."""
        if not (self.is_crossed or like.model.in_mode_space):  # probes would miss the noise's part
            return False
        posteriors = [self.weights.posterior(like, part) for split in self.splits for part in split]
        return all(posterior.inverse.space == "data" for posterior in posteriors)

    def __call__(self, like: Likelihood, samples: Array, tolerance: float) -> Array:
        """``q`` for these samples."""
        return np.asarray(self.products(self.summary(like, samples, tolerance)[None])[0, 0])

    def summary(self, like: Likelihood, samples: Array, tolerance: float | None) -> Array:
        """Shape ``(split, number)``. With no ``tolerance``, it is relative to the samples' size."""
        found = []
        for split in self.splits:
            parts = [self._of_part(like, part, samples, tolerance) for part in split]
            found.append(sum(parts[1:], parts[0]))
        return np.array(found)

    def term_summaries(self, like: Likelihood, samples: Array, count: int) -> Array:
        """Those of a polynomial's first terms, of shape ``(term, split, number)``."""

        def of_part(part: Part) -> Array:
            terms = polynomial.terms(
                self.weights.posterior(like, part), self.weights.samples(part, samples)
            )
            return np.array(
                [self.form.summary(term, part.channels) for term in islice(terms, count)]
            )

        return np.stack([np.sum([*map(of_part, split)], axis=0) for split in self.splits], axis=1)

    def products(self, summaries: Array) -> Array:
        """``q`` between every two summaries, of shape ``(summary, summary, parameter)``."""
        found = self.form.products(summaries.sum(axis=1, dtype=float))
        for k in range(len(self.splits) * self.is_crossed):
            found -= self.form.products(summaries[:, k].astype(float))
        return found

    def _of_part(
        self, like: Likelihood, part: Part, samples: Array, tolerance: float | None
    ) -> Array:
        posterior, own = self.weights.posterior(like, part), self.weights.samples(part, samples)
        if self.polynomial.size:
            began, weighted = perf_counter(), polynomial.weigh(posterior, own, self.polynomial)
            like.note_solve(self.polynomial.size, np.nan, perf_counter() - began)  # it has no bound
        else:
            solution = (
                posterior.solve(own, tolerance=tolerance)
                if tolerance
                else _solve_probe(posterior, own)
            )
            like.note_solve(*solution.info)
            weighted = solution.weighted
        return self.form.summary(weighted, part.channels)


def _solve_probe(posterior: Any, samples: Array) -> Any:
    """The solution's norm is not known at first, but ``d^T N^-1 d`` is above its square."""
    norm = np.sqrt(samples @ posterior.system.inverse_noise.apply(samples)) or 1.0
    tolerance, start = _PROBE_ERROR * norm, None
    while True:
        solution = posterior.solve(samples, tolerance=tolerance, start=start)
        found = np.sqrt(max(samples @ solution.weighted, 0))
        if solution.info.error <= 2 * _PROBE_ERROR * found or tolerance < 1e-8 * norm:
            return solution
        tolerance, start = max(_PROBE_ERROR * found, tolerance / 100), solution.unknown
