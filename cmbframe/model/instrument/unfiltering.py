"""A filter-and-bin map with its filter undone: the plain sky, and more noise."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse

from cmbframe._utils.arrays import Array, Flags, Indices
from cmbframe.errors import InputError
from cmbframe.interfaces import (
    Covariance,
    Excess,
    ExcessNoise,
    Samples,
    Select,
    Sparse,
)
from cmbframe.linalg.deconvolution import Deconvolution, Whitened
from cmbframe.linalg.map_templates import DenseTemplates

_SAME = 1e-12  # weights that differ by less, but for a factor, share a factorisation
_NEGLIGIBLE = 1e-7  # of a template, beside the others


class Unfiltering:
    """``d = R^+ m`` on the pixels where the map is known. It is the plain sky, with more noise.

    A pixel that is masked is then simply left out of ``d``, which marginalises the sky in it. Where
    the map is not even known, that sky still leaks along the scans, and makes a template.

    Parameters
    ----------
    whiten, colour
        ``H^1/2`` and its inverse.
    unknown
        The columns of the matrix that belong to no known pixel.
    """

    def __init__(
        self,
        known: Samples,
        filtering: Whitened,
        error: float,
        whiten: Any,
        colour: Any,
        unknown: Indices,
    ) -> None:
        self.known, self.error = known.observed, error
        self._filtering, self._whiten, self._colour = filtering, whiten, colour
        self._inverse = Deconvolution.of(filtering, error, _by_place(known))
        lost = [self._inverse.lost]
        if unknown.size:
            leaks = filtering.left @ filtering.matrix[:, unknown]
            lost.append(self._inverse.solve(_span(leaks.toarray())))
        self._lost = colour @ np.hstack(lost)
        self._templates: dict[bytes, DenseTemplates] = {}

    def serves(self, known: Flags, colour: Any) -> bool:
        """Whether these are its pixels, and this root of the noise is a multiple of its own."""
        if not np.array_equal(known, self.known):
            return False
        difference = colour * (self._colour.trace() / colour.trace()) - self._colour
        return bool(abs(difference).max() <= _SAME * self._colour.max())

    def undo(self, values: Array) -> Array:
        """``R^+ m``."""
        return np.asarray(self._colour @ self._inverse.solve(self._whiten @ values))

    def redo(self, values: Array) -> Array:
        """``R d``."""
        return np.asarray(self._colour @ self._filtering.times(self._whiten @ values))

    def templates(self, observed: Flags) -> DenseTemplates:
        """What the data say nothing of, in these pixels."""
        if (key := observed.tobytes()) not in self._templates:
            self._templates = {key: DenseTemplates(_span(self._lost, observed[self.known]))}
        return self._templates[key]

    def noise(self, observed: Flags, white: Covariance, everywhere: Covariance) -> Covariance:
        """That of ``d`` in these pixels, given the white noise in them and in all known ones."""
        if not self._inverse.extra.shape[1]:
            return white
        scale = pixel_roots(everywhere, self.known)[1].trace() / self._colour.trace()
        kept = observed[self.known]
        excess = _Stripes(self._inverse, self._whiten[kept], self._colour[kept])
        return ExcessNoise(white, excess, float(scale))


class _Stripes(Excess):
    """``R^+ H^-1 - H^-1``: the noise that undoing the filter adds."""

    def __init__(self, inverse: Deconvolution, whiten: Any, colour: Any) -> None:
        self._inverse, self._whiten, self._colour = inverse, whiten, colour
        self.root = Sparse(colour) @ inverse.extra

    def apply(self, samples: Array) -> Array:
        return np.asarray(self._colour @ self._inverse.excess(samples @ self._colour))

    def inverse(self, variance: Array) -> Callable[[Array], Array]:
        return lambda samples: self._whiten @ self._inverse.weigh(samples @ self._whiten)

    def loudest(self) -> Array:
        return np.asarray(self._colour @ self._inverse.loudest)


def _by_place(samples: Samples) -> Indices:
    """An order of the samples in which neighbours on the sky stay together."""
    assert samples.geometry is not None
    pixels = np.nonzero(samples.observed)[1]
    places = samples.geometry.quadtree(pixels)
    return np.argsort(pixels if places is None else places, kind="stable")


def _span(columns: Array, rows: Flags | slice = slice(None)) -> Array:
    """Orthonormal columns that span these ones, in some of their rows."""
    norms = np.linalg.norm(columns, axis=0)
    unit = columns[rows][:, norms > 0] / norms[norms > 0]
    if not unit.size:
        return np.zeros((len(unit), 0))
    basis, triangle, _ = linalg.qr(unit, mode="economic", pivoting=True)
    return np.asarray(basis[:, abs(np.diag(triangle)) > _NEGLIGIBLE])


def pixel_roots(white: Covariance, observed: Flags) -> tuple[Any, Any]:
    """``N^-1/2`` and ``N^1/2`` as sparse matrices, for noise that is independent between pixels."""
    kept = observed[:, observed.any(axis=0)]
    select, (stokes, count) = Select(kept), kept.shape
    units = [select @ np.repeat(row, count) for row in np.eye(stokes)]
    images = np.array([select.apply_adjoint(white.apply(unit)) for unit in units])
    blocks = images.reshape(stokes, stokes, count).T + np.eye(stokes) * ~kept.T[:, None]
    sample = (np.cumsum(kept, dtype=np.int32) - 1).reshape(kept.shape).T
    both = kept.T[:, :, None] & kept.T[:, None]
    where = tuple(side[both] for side in np.broadcast_arrays(sample[:, :, None], sample[:, None]))
    probe = np.random.default_rng(0).standard_normal(select.shape[0])
    image = sparse.csr_array((blocks[both], where)) @ probe
    if np.linalg.norm(image - white.apply(probe)) > 1e-10 * np.linalg.norm(image):
        raise InputError(
            'needs `noise` that is independent between pixels, such as kind = "white" or '
            '"stokes": that which binning with no filter would leave'
        )
    values, vectors = np.linalg.eigh(blocks)
    roots = ((vectors * values[:, None] ** power) @ vectors.mT for power in (-0.5, 0.5))
    whiten, colour = (sparse.csr_array((root[both], where)) for root in roots)
    whiten.eliminate_zeros()
    colour.eliminate_zeros()
    return whiten, colour
