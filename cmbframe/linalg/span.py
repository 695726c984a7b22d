"""An orthonormal basis for a few templates.

Templates are fitted in three ways, as each stores what the others could not afford:

- Here, a few that fill the map, such as its offsets. Their Gram matrix is tiny, and the columns
  are used where they lie, as one copy of a large map's would take gigabytes.
- In :mod:`.templates`, thousands that are an operator, such as point sources. They fall into groups
  that do not overlap, and a pivoted factor keeps each one's amplitude and says which are redundant.
- In :mod:`.projection`, the millions of a time stream's filters. Blocks of time and detectors with
  the same flags share one fit, and no amplitude is ever wanted.

An ``Observation`` applies them from the last to the first, each to what the others leave. The dense
likelihood has its own QR factor, because its weight is ``S^-1`` and it needs the determinant.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.linalg.operator import add_scaled

_FEW, _WELL_CONDITIONED = 8, 0.01  # templates, and their Gram matrix's least eigenvalue


class Span(NamedTuple):
    """The orthonormal rows ``mix @ vectors``, without the zeros at their end.

    A map's offsets are only in I, and are nearly orthogonal already, so they need not be copied.
    """

    vectors: Sequence[Array]
    mix: Array

    @classmethod
    def of(cls, templates: Sequence[Array], project: Callable[[Array], Array] | None) -> Span:
        """That of the templates, or of what a projection leaves of them."""
        templates = [t for t in templates if t.any()]
        if project is None:
            reach = max((t.size - int(np.argmax(t[::-1] != 0)) for t in templates), default=0)
            templates = [t[:reach] for t in templates]
        norms = np.array([np.linalg.norm(t) for t in templates])
        if project is None and 0 < len(templates) <= _FEW:
            unit = cls(templates, np.diag(1 / norms))
            values, axes = np.linalg.eigh(unit.gram(1.0))
            if values[0] > _WELL_CONDITIONED:
                return cls(templates, (axes / np.sqrt(values)).T @ unit.mix)
        rows = np.array([t / norm for t, norm in zip(templates, norms, strict=True)])
        if project is not None and len(rows):
            rows = np.array([project(row) for row in rows])
            rows = rows[np.linalg.norm(rows, axis=1) > 1e-4]
        # Twice, because the Gram matrix squares the condition number; an SVD is far slower.
        for _ in range(2 if len(rows) else 0):
            values, axes = np.linalg.eigh(rows @ rows.T)
            keep = values > 1e-13 * values[-1]
            rows = (axes[:, keep] / np.sqrt(values[keep])).T @ rows
        return cls(list(rows), np.eye(len(rows)))

    @property
    def rank(self) -> int:
        return len(self.mix)

    @property
    def reach(self) -> int:
        """How many samples come before the zeros."""
        return self.vectors[0].size if self.vectors else 0

    def overlaps(self, samples: Array) -> Array:
        """Each row times the samples."""
        return np.asarray(self.mix @ [vector @ samples[: self.reach] for vector in self.vectors])

    def add_to(self, target: Array, amplitudes: Array) -> None:
        """Add the rows with these amplitudes to some samples, in place."""
        for factor, vector in zip(amplitudes @ self.mix, self.vectors, strict=True):
            add_scaled(target[: self.reach], factor, vector)

    def gram(self, weights: Array | float) -> Array:
        """The rows' products under a diagonal weight."""
        products = [self.overlaps(vector * weights) for vector in self.vectors]
        return np.asarray(self.mix @ np.reshape(products, self.mix.shape))

    def rows(self, size: int) -> Array:
        """The rows themselves, on that many samples."""
        rows = np.zeros((self.rank, size))
        rows[:, : self.reach] = self.mix @ np.reshape(self.vectors, (self.rank, self.reach))
        return rows
