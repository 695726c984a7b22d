"""Templates too many to hold as columns, and their marginalisation."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from cmbframe._utils.arrays import Array, Flags, Indices
from cmbframe.errors import InputError
from cmbframe.linalg.operator import Diagonal, Linear, Operator, Select, Sparse, side_by_side

FEW_TEMPLATES = 100
"""So many are held as named columns, and by default get errors on their amplitudes."""

_WELL_CONDITIONED = 1e-5  # the least pivot at which one subtraction is exact enough
_SLIGHT = 1e-8  # the share of the samples' power that a fit can remove with no second one
_SMALL_GROUP = 100  # templates; the inverse factors of such groups share one sparse matrix
_LARGEST_GROUP = 20_000  # templates that overlap; their Gram matrix then takes 3 GB


class TemplateFit:
    """The generalised least-squares fit of templates, ``t = (T^T W T)^-1 T^T W d``.

    Sparse templates with a diagonal weight fall into groups that share no sample, and each group
    is factorised alone.

    Parameters
    ----------
    blocks
        The parts of ``T``, side by side.
    weight
        ``W``.
    kept
        Which templates to fit. Default: a set that is independent, and spans the others to 1e-4.

    Attributes
    ----------
    rank, kept
        How many templates are fitted, and 1 for each of these.
    """

    def __init__(
        self, blocks: Sequence[Operator], weight: Operator, kept: Array | None = None
    ) -> None:
        self._blocks, self._templates, self._weight = blocks, side_by_side(blocks), weight
        gram = _gram(blocks, weight)
        self._norm = np.sqrt(np.maximum(gram.diagonal(), 0))
        if not np.isfinite(self._norm).all():
            raise InputError("a template is not finite in some of the observed samples")
        used = self._norm > 0 if kept is None else (self._norm > 0) & (kept > 0)
        self._scale = np.divide(1, self._norm, np.zeros_like(self._norm), where=used)
        least = 1e-8 if kept is None else 1e-14
        factors = [_factorise(*group, self._scale, least) for group in _groups(gram, used)]
        self._inverse = _Inverse(factors, used.size)
        self.kept = np.zeros(used.size)
        for factor in factors:
            self.kept[factor.order] = 1
        self.rank = int(self.kept.sum())
        self._twice = any(np.diag(f.upper).min() ** 2 < _WELL_CONDITIONED for f in factors)
        self._latest: TemplateFit | None = None

    def reweighted(self, weight: Operator) -> TemplateFit:
        """The fit of the same templates with another ``W``.

        It costs nothing if that is a diagonal multiple of this one's, or of the last one asked for.
        """
        for known in (self, self._latest):
            if known is not None and (ratio := _ratio(weight, known._weight)):
                fit = copy(known)
                fit._weight, fit._latest = weight, None
                fit._scale, fit._norm = known._scale / np.sqrt(ratio), known._norm * np.sqrt(ratio)
                return fit
        self._latest = fit = TemplateFit(self._blocks, weight, self.kept)
        return fit

    def amplitudes(self, weighted: Array) -> Array:
        """``t``, given ``W d``. Templates that the others span get zero."""
        return self._solve(self._templates.apply_adjoint(weighted))

    def fit(self, samples: Array) -> Array:
        """``t``, given ``d``."""
        return self.amplitudes(self._weight.apply(samples))

    def estimator(self, combination: Array) -> Array:
        """The weights ``k`` on the samples for which ``k . d = combination . t``."""
        return self._weight.apply(self._templates.apply(self._solve(combination)))

    def weigh(self, samples: Array, refine: bool = True) -> Array:
        """``W (d - T t)``: the weighted residual of the fit.

        If it may ``refine``, a second fit removes the rounding of a first that was not small.
        """
        weighted = self._weight.apply(samples)
        overlap = self._templates.apply_adjoint(weighted)
        amplitudes = self._solve(overlap)
        again = refine and self._twice and amplitudes @ overlap > _SLIGHT * (samples @ weighted)
        weighted -= self._weight.apply(self._templates.apply(amplitudes))
        if again:
            weighted -= self._weight.apply(self._templates.apply(self.amplitudes(weighted)))
        return weighted

    def orthonormal(self) -> Operator:
        """Columns that span the templates, and are orthonormal under ``W``."""
        root = Linear((self.kept.size,) * 2, self._inverse.root, self._inverse.root_adjoint)
        return self._templates @ Diagonal(self._scale) @ root @ Select(self.kept > 0).T

    def determined(self, absorbed: Sequence[Array] = ()) -> Flags:
        """The templates whose amplitudes do not depend on which others were left out.

        Parameters
        ----------
        absorbed
            Other patterns in the samples, with free amplitudes, that these templates span.
        """
        flags, left_out = self.kept > 0, (self.kept == 0) & (self._norm > 0)
        mixture = np.zeros(flags.size)
        mixture[left_out] = (1 + np.cos(np.arange(left_out.sum()) ** 2.0) / 2) / self._norm[
            left_out
        ]
        patterns = [p / np.sqrt(p @ self._weight.apply(p)) for p in absorbed]
        for pattern in (self._templates.apply(mixture), *patterns):
            flags &= abs(self.fit(pattern)) * self._norm < 1e-4
        return flags

    def _solve(self, overlap: Array) -> Array:
        return np.asarray(self._scale * self._inverse(self._scale * overlap))


class _Factor(NamedTuple):
    """Cholesky's factor of the scaled Gram matrix of the templates ``order``."""

    order: Indices
    upper: Array


class _Inverse:
    """Solves with a block-diagonal matrix, given the factor of each block."""

    def __init__(self, factors: Sequence[_Factor], size: int) -> None:
        self._large = [factor for factor in factors if factor.order.size > _SMALL_GROUP]
        small = [factor for factor in factors if factor.order.size <= _SMALL_GROUP]
        rows = np.concatenate([np.empty(0, int), *(np.repeat(o, o.size) for o, _ in small)])
        columns = np.concatenate([np.empty(0, int), *(np.tile(o, o.size) for o, _ in small)])
        values = np.concatenate([[], *(linalg.lapack.dtrtri(u)[0].ravel() for _, u in small)])
        self._root = Sparse(sparse.coo_array((values, (rows, columns)), (size, size)))

    def __call__(self, vector: Array) -> Array:
        return self.root(self.root_adjoint(vector))

    def root(self, vector: Array) -> Array:
        """Multiply by the inverse of the factor."""
        solved = self._root.apply(vector)
        for order, upper in self._large:
            solved[order] = linalg.blas.dtrsv(upper, vector[order])
        return solved

    def root_adjoint(self, vector: Array) -> Array:
        """Multiply by its transpose."""
        solved = self._root.apply_adjoint(vector)
        for order, upper in self._large:
            solved[order] = linalg.blas.dtrsv(upper, vector[order], trans=1)
        return solved


def _gram(blocks: Sequence[Operator], weight: Operator) -> Any:
    """``T^T W T``: sparse if all its factors are, and otherwise dense, in Fortran's order."""
    matrices = [block.matrix for block in blocks if isinstance(block, Sparse)]
    if isinstance(weight, Diagonal) and len(matrices) == len(blocks):
        whole = sparse.hstack(matrices, "csr")
        return sparse.csr_array(whole.T @ (sparse.diags_array(weight.weights) @ whole))
    alone = len(blocks) == 1 and isinstance(weight, Diagonal)
    if alone and (own := blocks[0].gram(weight.apply(np.ones(weight.shape[0])))) is not None:
        return np.asfortranarray(own)
    templates = side_by_side(blocks)
    size = _affordable(templates.shape[1])
    gram, start = np.zeros((size, size), order="F"), 0
    among_sparse = np.repeat([isinstance(b, Sparse) for b in blocks], [b.shape[1] for b in blocks])
    if isinstance(weight, Diagonal) and matrices:
        known = _gram([Sparse(matrix) for matrix in matrices], weight).tocoo()
        places = np.flatnonzero(among_sparse)
        gram[places[known.row], places[known.col]] = known.data
    for block in blocks:
        if not (isinstance(weight, Diagonal) and isinstance(block, Sparse)):
            for k in range(block.shape[1]):
                column = weight.apply(block.apply(np.eye(1, block.shape[1], k)[0]))
                gram[start + k] = gram[:, start + k] = templates.apply_adjoint(column)
        start += block.shape[1]
    return gram


def _groups(gram: Any, used: Flags) -> Iterator[tuple[Indices, Array]]:
    """The templates in groups that do not overlap, each with its own dense Gram matrix."""
    members = np.flatnonzero(used)
    if not members.size:
        return
    if not sparse.issparse(gram):
        yield members, gram if used.all() else gram[np.ix_(members, members)].T
        return
    labels = connected_components(gram[members][:, members], directed=False)[1]
    members, start = members[np.argsort(labels, kind="stable")], 0
    gram = gram[members][:, members]
    rows = np.repeat(np.arange(members.size), np.diff(gram.indptr))
    for size in np.bincount(labels).tolist():
        own = slice(gram.indptr[start], gram.indptr[start + size])
        block = np.zeros((_affordable(size), size), order="F")
        block[rows[own] - start, gram.indices[own] - start] = gram.data[own]
        yield members[start : start + size], block
        start += size


def _factorise(members: Indices, gram: Array, scale: Array, least: float) -> _Factor:
    """Pivoted, so that it stops at the templates that the others span. It overwrites ``gram``."""
    gram *= scale[members]
    gram *= scale[members, None]
    upper, order, rank, _ = linalg.lapack.dpstrf(gram, tol=least, overwrite_a=True)
    upper = np.asfortranarray(upper[:rank, :rank])
    return _Factor(members[order[:rank] - 1], np.triu(upper) if rank <= _SMALL_GROUP else upper)


def _affordable(count: int) -> int:
    if count > _LARGEST_GROUP:
        raise InputError(
            f"{count} templates overlap one another, and {_LARGEST_GROUP} can be fitted together; "
            "mask some of the sources, or model the faint ones as a Gaussian foreground"
        )
    return count


def _ratio(weight: Operator, other: Operator) -> float:
    """The number by which two diagonal weights differ, or 0 if there is none."""
    if not (isinstance(weight, Diagonal) and isinstance(other, Diagonal) and other.weights.any()):
        return 0
    ratio = float(weight.weights.sum() / other.weights.sum())
    return ratio if np.allclose(weight.weights, ratio * other.weights, rtol=1e-13, atol=0) else 0
