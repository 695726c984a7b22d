"""The templates of a channel's filters, arranged in blocks of time to be cheap to fit."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cmbframe._utils.arrays import Array, Flags, Indices
from cmbframe.linalg.operator import Operator
from cmbframe.linalg.projection import Block, Projector

_LONG_GAP = 8  # samples; a stretch with no templates of its own is cut at gaps this long
_MOST_GAPS = 3
_MOST_IN_A_BLOCK = 200  # templates, which a block holds as a dense matrix
_LARGEST = 2**20  # numbers in that matrix


class FilterTemplates(Operator):
    """``T`` of all filters of a channel, from their amplitudes to its observed samples.

    Parameters
    ----------
    observed
        Shape ``(detector, time)``, or ``(time,)`` for one detector.
    templates
        For each filter a matrix ``(time, template)``. Each detector has its own amplitudes.
    patterns
        Shape ``(detector, pattern)``. Each time has its own amplitudes.

    Attributes
    ----------
    blocks
        Stretches of time that do not overlap and that hold all observed samples, each with the
        templates that are confined to it.
    extended
        The other templates, as a sparse matrix ``(time, template)``.

    Examples
    --------
    >>> offsets = FilterTemplates(np.ones((2, 2), bool), [np.ones((2, 1))])
    >>> offsets.project(np.array([1.0, 3.0, 10.0, 20.0])).round(9), offsets.rank
    (array([-1.,  1., -5.,  5.]), 2)
    """

    def __init__(
        self, observed: Flags, templates: Sequence[Any] = (), patterns: Array | None = None
    ) -> None:
        self.observed = np.atleast_2d(observed)
        detectors, times = self.observed.shape
        self.patterns = np.zeros((detectors, 0)) if patterns is None else patterns
        self._any = np.asarray(self.observed.any(axis=0))
        parts = [_Columns.of(matrix, self._any) for matrix in templates]
        self._matrix = _side_by_side([part.matrix for part in parts], times)
        edges = _edges(parts, self._any)
        self.blocks, self.extended = _sort(_Columns.of(self._matrix, self._any), edges)
        self._split = detectors * self._matrix.shape[1]
        self.shape = int(self.observed.sum()), self._split + self.patterns.shape[1] * times

    def apply(self, x: Array) -> Array:
        own, shared = np.split(x, [self._split])
        detectors, times = self.observed.shape
        streams = (self._matrix @ own.reshape(detectors, -1).T).T
        return self.gather(streams + self.patterns @ shared.reshape(-1, times))

    def apply_adjoint(self, y: Array) -> Array:
        streams = self.scatter(y)
        own = (self._matrix.T @ streams.T).T
        return np.concatenate([own.ravel(), (self.patterns.T @ streams).ravel()])

    def scatter(self, samples: Array) -> Array:
        """Lay the last axis out as ``(detector, time)``, with zeros where nothing is observed."""
        streams = np.zeros((*samples.shape[:-1], *self.observed.shape))
        if samples.ndim == 1:  # several times faster than with an ellipsis
            streams[self.observed] = samples
        else:
            streams[..., self.observed] = samples
        return streams

    def gather(self, streams: Array) -> Array:
        """Undo :meth:`scatter`."""
        return streams[self.observed] if streams.ndim == 2 else streams[..., self.observed]

    def project(self, samples: Array) -> Array:
        """Remove the templates from the last axis, by an unweighted fit."""
        return self.gather(self._plain(self.scatter(samples)))

    @property
    def rank(self) -> int:
        """How many of the templates are independent on the observed samples."""
        return self._plain.rank

    def projector(self, scale: Array | Flags) -> Projector:
        """What removes these templates, times ``scale``, from arrays ``(detector, time)``."""
        return Projector(self.blocks, self.extended, self.patterns, scale)

    @cached_property
    def _plain(self) -> Projector:
        return self.projector(self.observed)


class _Columns(NamedTuple):
    """Templates, with the first and one past the last observed time at which each is not zero."""

    matrix: sparse.csc_array
    start: Indices
    stop: Indices

    @classmethod
    def of(cls, matrix: Any, observed: Flags) -> _Columns:
        """Those that are zero at all observed times are dropped."""
        whole = sparse.csc_array(matrix, dtype=float)
        kept = sparse.csc_array(sparse.diags_array(observed.astype(float)) @ whole)
        kept.eliminate_zeros()
        kept.sort_indices()
        used = np.flatnonzero(np.diff(kept.indptr))
        first, last = kept.indices[kept.indptr[used]], kept.indices[kept.indptr[used + 1] - 1]
        return cls(whole[:, used], first.astype(np.intp), last.astype(np.intp) + 1)

    def stretches(self, gaps: Indices) -> Indices:
        """Rows of start and stop, for each set of templates that overlap one another.

        Those that reach over several long gaps, which begin at ``gaps``, are no use as blocks.
        """
        order = np.argsort(self.start)
        start, reach = self.start[order], np.maximum.accumulate(self.stop[order])
        first = np.flatnonzero(start >= np.append(0, reach)[:-1])
        edges = np.column_stack([start[first], np.append(reach[first[1:] - 1], reach[-1:])])
        inside = np.diff(np.searchsorted(gaps, edges), axis=1)[:, 0]
        return np.asarray(edges[inside <= _MOST_GAPS])


def _side_by_side(matrices: Sequence[Any], rows: int) -> sparse.csc_array:
    return sparse.hstack([sparse.csc_array((rows, 0)), *matrices], format="csc")


def _edges(parts: Sequence[_Columns], observed: Flags) -> Indices:
    """The blocks: the stretches of the filter that has most, and the runs of samples between."""
    none = np.empty((0, 2), np.intp)
    times = np.flatnonzero(observed)
    gaps = times[:-1][np.diff(times) > _LONG_GAP] + 1
    finest = max((part.stretches(gaps) for part in parts), key=len, default=none)
    finest = finest if len(finest) > 1 else none
    before = np.searchsorted(finest[:, 0], times, "right")
    free = before == np.searchsorted(finest[:, 1], times, "right")
    times, before = times[free], before[free]
    if not times.size:
        return finest
    cuts = np.flatnonzero((np.diff(times) > _LONG_GAP) | (np.diff(before) > 0))
    runs = np.column_stack([times[np.append(0, cuts + 1)], times[np.append(cuts, -1)] + 1])
    edges = np.concatenate([finest, runs])
    return edges[np.argsort(edges[:, 0])]


def _sort(columns: _Columns, edges: Indices) -> tuple[list[Block], sparse.csr_array]:
    """Give each block the templates that lie within it. Equal ones share their memory."""
    home = np.searchsorted(edges[:, 0], columns.start, "right") - 1
    local = columns.stop <= edges[home, 1]
    counts = np.bincount(home[local], minlength=len(edges))
    local &= ((counts <= _MOST_IN_A_BLOCK) & (counts * np.diff(edges)[:, 0] <= _LARGEST))[home]
    order = np.flatnonzero(local)[np.argsort(home[local], kind="stable")]
    bounds = np.searchsorted(home[order], np.arange(len(edges) + 1))
    matrix, blocks = columns.matrix[:, order], []
    column = np.repeat(np.arange(order.size), np.diff(matrix.indptr))
    known: dict[tuple[int, bytes], Array] = {}
    for (start, stop), low, high in zip(edges.tolist(), bounds, bounds[1:], strict=False):
        entries = np.arange(matrix.indptr[low], matrix.indptr[high])
        entries = entries[(matrix.indices[entries] >= start) & (matrix.indices[entries] < stop)]
        dense = np.zeros((stop - start, high - low))
        dense[matrix.indices[entries] - start, column[entries] - low] = matrix.data[entries]
        blocks.append(Block(start, stop, known.setdefault((len(dense), dense.tobytes()), dense)))
    return blocks, sparse.csr_array(columns.matrix[:, ~local])
