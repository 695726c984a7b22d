"""The orthogonal projector that removes a channel's filters from its samples.

Each detector's templates are fitted block by block, and those that extend over many blocks through
a small Schur complement. Patterns across the focal plane are fitted time by time. Where detectors
differ in their flags or weights the two fits do not commute, and conjugate gradients join them.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cmbframe._utils.arrays import Array, Flags
from cmbframe.errors import ConvergenceError
from cmbframe.linalg.cg import Controller, conjugate_gradients
from cmbframe.linalg.operator import Linear, Operator

_SINGULAR = 1e-7  # a template of which the others leave less than this counts as one of them
_SINGULAR_GRAM = 1e-12  # the same for squares, which rounding limits
_WELL_CONDITIONED = 1e-3  # the least square at which one fit is exact enough
_TOLERANCE = 1e-13
_MOST_ITERATIONS = 2000


class Block(NamedTuple):
    """The times from ``start`` up to ``stop``, and the templates ``(time, template)`` in them."""

    start: int
    stop: int
    templates: Array


class Projector:
    """Removes ``scale * T`` from arrays ``(..., detector, time)`` that are zero where it is.

    Parameters
    ----------
    blocks, extended, patterns
        ``T``, as in :class:`FilterTemplates`.
    scale
        Shape ``(detector, time)``: zero where a sample is not observed, and else the root of its
        weight.
    """

    def __init__(
        self, blocks: Sequence[Block], extended: Any, patterns: Array, scale: Array | Flags
    ) -> None:
        self._templates, self._patterns = _Templates(blocks, extended), patterns
        self._scale, alike = scale, dict[bytes, list[int]]()
        for number, row in enumerate(scale):
            if row.any():
                shape = np.packbits(row) if row.dtype == bool else row / row.max()
                alike.setdefault(shape.tobytes(), []).append(number)
        self._fits = [(rows, _Fit(self._templates, scale[rows[0]])) for rows in alike.values()]

    def __call__(self, streams: Array) -> Array:
        """Project the streams, which are overwritten."""
        size = float(np.linalg.norm(streams)) if self._patterns.size else 0
        self._fit_detectors(streams)
        return self._fit_patterns(streams, _TOLERANCE * size) if size else streams

    @cached_property
    def rank(self) -> int:
        """The number of independent templates.

        A pattern times a function that the detectors' templates span is of both kinds.
        """
        own = sum(len(rows) * fit.rank for rows, fit in self._fits)
        if not self._patterns.size or not self._fits:
            return own
        ranks = self._at_each_time[1]
        levels = range(1, self._patterns.shape[1] + 1)
        both = sum(_Fit(self._templates, ranks >= k).rank for k in levels if ranks.max() >= k)
        return own + int(ranks.sum()) - both

    def independent(self) -> Array:
        """Combinations of the extended templates that add to the first detector's blocks."""
        return np.asarray(self._fits[0][1].whitening)

    def fitted_part(self, matrices: Iterable[Any]) -> Operator:
        """``sum_d X_d^T (1 - P_d) X_d``, for each detector's sparse ``X_d`` of shape ``(time, n)``.

        The sums over time are done once, so applying it takes no pass over the samples. Patterns
        are left out.
        """
        fits = {row: fit for rows, fit in self._fits for row in rows}
        parts = [fits[d].overlaps(x) for d, x in enumerate(matrices) if d in fits]
        local, extended = (sparse.vstack([part[k] for part in parts], "csr") for k in (0, 1))
        across, whitening = (sparse.block_diag([part[k] for part in parts], "csr") for k in (2, 3))

        def apply(vector: Array) -> Array:
            own = local @ vector
            others = whitening @ (whitening.T @ (extended @ vector - across.T @ own))
            return np.asarray(local.T @ (own - across @ others) + extended.T @ others)

        return Linear((local.shape[1],) * 2, apply)

    def _fit_detectors(self, streams: Array) -> None:
        for rows, fit in self._fits:
            for chunk in np.array_split(rows, min(len(rows), 1 + streams.size // 2**21)):
                part = streams[..., chunk, :]
                streams[..., chunk, :] = fit(part.reshape(-1, part.shape[-1])).reshape(part.shape)

    def _fit_patterns(self, streams: Array, tolerance: float) -> Array:
        """Least squares for the patterns' amplitudes, with the detectors' templates eliminated."""
        shape = (*streams.shape[:-2], self._patterns.shape[1], streams.shape[-1])

        def overlap(values: Array) -> Array:
            return np.ravel(self._patterns.T @ (self._scale * values))

        def pattern(amplitudes: Array) -> Array:
            image: Array = self._scale * (self._patterns @ amplitudes.reshape(shape))
            self._fit_detectors(image)
            return image

        def guess(pull: Array) -> Array:
            return np.ravel(
                np.einsum("tij,...jt->...it", self._at_each_time[0], pull.reshape(shape))
            )

        controller = Controller(_MOST_ITERATIONS, squared_error=lambda _: tolerance**2)
        if not conjugate_gradients(pattern, streams, guess, controller, restrict=overlap).converged:
            raise ConvergenceError(
                "the common mode could not be told from the other filters; the detectors are "
                "observed at too few of the same times"
            )
        return streams

    @cached_property
    def _at_each_time(self) -> tuple[Array, Array]:
        """The pseudo-inverse of the patterns' Gram matrix, and its rank."""
        pairs = self._patterns[:, :, None] * self._patterns[:, None]
        terms = (row[:, None, None] ** 2 * p for row, p in zip(self._scale, pairs, strict=True))
        values, vectors = np.linalg.eigh(sum(terms))
        kept = values > _SINGULAR_GRAM * values[:, -1:]
        inverse = np.divide(1, values, np.zeros_like(values), where=kept)
        return np.einsum("tik,tk,tjk->tij", vectors, inverse, vectors), kept.sum(axis=1)


class _Templates:
    """What all detectors share: the templates as sparse matrices, and the fits of whole blocks."""

    def __init__(self, blocks: Sequence[Block], extended: Any) -> None:
        self.blocks, self.extended = [b for b in blocks if b.templates.size], extended
        corners = np.cumsum([0, *(block.templates.shape[1] for block in self.blocks)])
        places = [(b.start, corner) for b, corner in zip(self.blocks, corners, strict=False)]
        shape = extended.shape[0], corners[-1]
        self.local = _placed([block.templates for block in self.blocks], places, shape)
        self._whole: dict[int, Array] = {}

    def whitening(self, scale: Array) -> Any:
        """``Z``, in blocks, such that the columns of ``scale * local @ Z`` are orthonormal."""
        parts = []
        for start, stop, templates in self.blocks:
            if (scale[start:stop] != 1).any():
                parts.append(_whitening(scale[start:stop, None] * templates))
                continue
            if id(templates) not in self._whole:
                self._whole[id(templates)] = _whitening(templates)
            parts.append(self._whole[id(templates)])
        corners = np.cumsum([(0, 0), *(part.shape for part in parts)], axis=0)
        return _placed(parts, corners[:-1].tolist(), tuple(corners[-1]))


class _Fit:
    """The least-squares fit of the templates in time, for detectors with one pattern of weights."""

    def __init__(self, templates: _Templates, scale: Array | Flags) -> None:
        self._scale = scale if scale.dtype == bool else scale / scale.max()
        self._local, self._extended = templates.local, templates.extended
        self._blocks = templates.whitening(self._scale.astype(float))
        weighted = sparse.diags_array(self._scale**2.0) @ self._extended
        self._overlap = self._blocks.T @ (self._local.T @ weighted)
        gram = (self._extended.T @ weighted).toarray()
        norm = np.sqrt(np.diag(gram))
        unit = np.divide(1, norm, np.zeros_like(norm), where=norm > 0)
        gram -= (self._overlap.T @ self._overlap).toarray()
        values, vectors = np.linalg.eigh(gram * unit * unit[:, None])
        kept = values > _SINGULAR_GRAM * max(len(values), 100)
        self.whitening = unit[:, None] * vectors[:, kept] / np.sqrt(values[kept])
        self.rank = int(self._blocks.shape[1] + kept.sum())
        squares = self._local.power(2).sum(axis=0) @ self._blocks.power(2)
        least = min(values[kept].min(initial=1), 1 / squares.max(initial=1))
        self._passes = 1 if least > _WELL_CONDITIONED else 2  # the second removes rounding

    def overlaps(self, matrix: Any) -> tuple[Any, Any, Any, Any]:
        """A matrix's overlaps with the blocks' orthonormal templates and with the extended ones.

        Then come the overlaps of those two, and what makes the rest of the second orthonormal.
        """
        local, extended = self._scaled_rows
        return local @ matrix, extended @ matrix, self._overlap, sparse.csr_array(self.whitening)

    @cached_property
    def _scaled_rows(self) -> list[Any]:
        scale = sparse.diags_array(self._scale.astype(float))
        return [(scale @ t).T.tocsr() for t in (self._local @ self._blocks, self._extended)]

    def __call__(self, streams: Array) -> Array:
        """What the fit leaves of ``(stream, time)``."""
        columns, scale = np.array(streams.T, order="C"), self._scale[:, None]
        for _ in range(self._passes if self.rank else 0):
            weighted = columns if scale.dtype == bool else scale * columns
            local = self._blocks.T @ (self._local.T @ weighted)
            extended = self._extended.T @ weighted - self._overlap.T @ local
            extended = self.whitening @ (self.whitening.T @ extended)
            fitted = self._local @ (self._blocks @ (local - self._overlap @ extended))
            fitted += self._extended @ extended
            fitted *= scale
            columns -= fitted
        return columns.T


def _whitening(templates: Array) -> Array:
    norm = np.linalg.norm(templates, axis=0)
    unit = np.divide(1, norm, np.zeros_like(norm), where=norm > 0)
    _, values, rows = np.linalg.svd(templates * unit, full_matrices=False)
    kept = values > _SINGULAR
    return np.asarray(unit[:, None] * rows[kept].T / values[kept])


def _placed(parts: Sequence[Array], corners: Sequence[Any], shape: tuple[int, ...]) -> Any:
    """A sparse matrix that has each dense part at its corner."""
    none = np.zeros((2, 0), np.intp)
    pairs = zip(parts, corners, strict=True)
    where = [np.indices(part.shape).reshape(2, -1) + np.reshape(at, (2, 1)) for part, at in pairs]
    values = np.concatenate([np.zeros(0), *(part.ravel() for part in parts)])
    return sparse.csr_array((values, tuple(np.hstack([none, *where]))), shape=shape)
