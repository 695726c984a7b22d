"""The inverse of a filter-and-bin map-maker, in units in which plain binning leaves unit noise.

The map is ``m = R s + n``, where ``R`` is symmetric with eigenvalues from 0 to 1, and the noise has
the covariance ``R``. So ``d = R^+ m`` is the sky plus noise of covariance ``R^+ = I + W W^T``, but
for the modes that ``R`` removes altogether.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from cmbframe._utils.arrays import Array, Indices
from cmbframe.errors import InputError
from cmbframe.linalg.operator import Linear, Operator

_LOST = 1e-8  # a mode of which less is left counts as removed
_SYMMETRIC = 1e-6  # the greatest relative asymmetry that counts as rounding
_MOST_FOR_SVD = 8000  # samples
_MOST_PIVOTS = 40_000  # three matrices of this size take 38 GB
_BATCH = 768  # rows that are tried as pivots together
_PIVOT_RANGE = 100  # the largest pivot of a batch over the smallest that is taken
_LOUD, _MOST_LOUD = 2.0, 256  # a mode's extra variance; and how many such a preconditioner gets


class Whitened(NamedTuple):
    """``R = left @ matrix @ right``, kept in sparse factors so that the large one is not copied."""

    left: Any
    matrix: Any
    right: Any

    @property
    def size(self) -> int:
        return int(self.left.shape[0])

    def times(self, values: Array) -> Array:
        """``R`` times a vector, or columns."""
        return np.asarray(self.left @ (self.matrix @ (self.right @ values)))

    def rows(self, chosen: Indices) -> Any:
        """Some rows of ``R``, as a sparse matrix."""
        return sparse.csr_array(self.left[chosen] @ self.matrix @ self.right)

    def asymmetry(self) -> float:
        """About ``|R - R^T| / |R|``, in the Frobenius norm."""
        probe = np.random.default_rng(0).standard_normal(self.size)
        image, back = self.times(probe), probe @ self.left @ self.matrix @ self.right
        return float(np.linalg.norm(image - back) / (np.linalg.norm(image) or 1))

    def largest(self, steps: int = 25) -> float:
        """The greatest eigenvalue, from below, by the Rayleigh-Ritz method on a Krylov space."""
        vector, basis, images = np.random.default_rng(0).standard_normal(self.size), [], []
        for _ in range(min(steps, self.size)):
            basis.append(vector / np.linalg.norm(vector))
            images.append(vector := self.times(basis[-1]))
            for _ in range(2):
                vector = vector - (np.array(basis) @ vector) @ np.array(basis)
            if not np.linalg.norm(vector) > 1e-8 * np.linalg.norm(images[-1]):
                break
        return float(np.linalg.eigvals(np.array(basis) @ np.array(images).T).real.max())


class Deconvolution(ABC):
    """``R^+``, and what goes with it.

    Attributes
    ----------
    extra
        ``W``.
    lost
        Columns that span the modes which ``R`` removes. On them ``I + W W^T`` is arbitrary.
    """

    extra: Operator
    lost: Array

    @staticmethod
    def of(filtering: Whitened, error: float) -> Deconvolution:
        """For a matrix that is of the stated form to within this relative error."""
        if error <= _SYMMETRIC:
            return _ByPivots(filtering, error)
        if filtering.size > _MOST_FOR_SVD:
            raise InputError(
                f"is off by {error:.1g} from a filter that was fitted and binned with the weights "
                f"of `noise`, which is allowed for {_MOST_FOR_SVD} samples, not {filtering.size}. "
                'Give the map-maker\'s own white covariance, with noise kind = "stokes", and have '
                "it filter and bin the same samples"
            )
        return _BySingularValues(filtering)

    @abstractmethod
    def solve(self, values: Array) -> Array:
        """``R^+`` times a vector or columns, give or take the lost modes."""

    @abstractmethod
    def weigh(self, values: Array) -> Array:
        """Roughly ``(I + W W^T)^-1`` times a vector."""

    @property
    @abstractmethod
    def loudest(self) -> Array:
        """``W`` times its leading right singular vectors."""


class _ByPivots(Deconvolution):
    """From the rows ``B_J`` that span ``B = I - R``, which are no more than the filter's templates.

    With ``B = B_J^T B_JJ^-1 B_J``, Woodbury's identity gives ``W = B_J^T L^-T``, where
    ``L L^T = B_JJ - B_J B_J^T``.
    """

    def __init__(self, filtering: Whitened, error: float) -> None:
        self._filtering, least = filtering, max(_LOST, 30 * error)
        self._pivots, self._rows, root = _spanning_rows(filtering, least)
        gram, count = self._rows[:, self._pivots].toarray(order="F"), len(root)
        columns = self._rows.tocsc()
        for start in range(0, filtering.size if count else 0, _BATCH):
            part = columns[:, start : start + _BATCH].toarray(order="F")
            gram = linalg.blas.dsyrk(-1.0, part, 1.0, gram, lower=True, overwrite_c=True)
        del columns
        lost = _null_space(gram, root, least)
        self.lost = self._rows.T @ _solve(root, lost, transposed=True)
        if lost.size:  # give the lost modes unit variance, in place of an infinite one
            gram = linalg.blas.dsyrk(1.0, root @ lost, 1.0, gram, lower=True, overwrite_c=True)
        del root
        self._lower = linalg.cholesky(gram, lower=True, overwrite_a=True, check_finite=False)
        self.extra = Linear((filtering.size, count), self._spread, self._collect)

    def solve(self, values: Array) -> Array:
        found = self._covariance(values)
        for _ in range(2):  # these steps, with the matrix itself, remove the factors' rounding
            found += self._covariance(values - self._filtering.times(found))
        return found

    def weigh(self, values: Array) -> Array:
        lost = self.lost @ (values @ self.lost) / 2
        return self._filtering.times(values) + lost + _SYMMETRIC * values

    @cached_property
    def loudest(self) -> Array:
        square, count = self._rows[:, self._pivots], len(self._lower)
        basis = np.random.default_rng(0).standard_normal((count, min(count, _MOST_LOUD)))
        for _ in range(3):  # subspace iteration on L^-1 B_JJ L^-T = I + W^T W
            basis = _solve(self._lower, square @ _solve(self._lower, basis, transposed=True))
            basis = np.linalg.qr(basis).Q
        columns = self._spread(basis)
        values, vectors = np.linalg.eigh(columns.T @ columns)
        return np.asarray(columns @ vectors[:, values > _LOUD])

    def _covariance(self, values: Array) -> Array:
        return values + self._spread(self._collect(values))

    def _spread(self, amplitudes: Array) -> Array:
        return np.asarray(self._rows.T @ _solve(self._lower, amplitudes, transposed=True))

    def _collect(self, values: Array) -> Array:
        return _solve(self._lower, self._rows @ values)


class _BySingularValues(Deconvolution):
    """For a matrix that is not quite symmetric. The sky is exact, and the noise that of ``|R|``."""

    def __init__(self, filtering: Whitened) -> None:
        left, values, right = linalg.svd(filtering.rows(np.arange(filtering.size)).toarray())
        kept = values > _LOST
        self._left, self._values, self._right = left[:, kept], values[kept], right[kept]
        self.lost, weakened = right[~kept].T, self._values < 1
        self._extra = self._right[weakened].T * np.sqrt(1 / self._values[weakened] - 1)
        self.extra = Linear(self._extra.shape, self._extra.dot, self._extra.T.dot)

    def solve(self, values: Array) -> Array:
        return np.asarray((values.T @ self._left / self._values @ self._right).T)

    def weigh(self, values: Array) -> Array:
        return np.asarray(
            values - (self._right @ values * (1 - self._values).clip(0)) @ self._right
        )

    @cached_property
    def loudest(self) -> Array:
        columns = self._extra[:, -_MOST_LOUD:]
        return np.asarray(columns[:, np.sum(columns**2, axis=0) > _LOUD])


def _spanning_rows(filtering: Whitened, least: float) -> tuple[Indices, Any, Array]:
    """Pivots ``J``, the rows ``B_J``, and the lower Cholesky factor of ``B_JJ``.

    It is a pivoted Cholesky factorisation that never forms its tall factor. A few random probes
    show what each row has left, and rows are tried as pivots in proportion to that.
    """
    rng, size = np.random.default_rng(0), filtering.size  # any seed gives the same B
    probes = rng.standard_normal((size, 4))
    left = images = (probes - filtering.times(probes)) / 2
    pivots, rows, root = np.zeros(0, np.intp), sparse.csr_array((0, size)), np.zeros((0, 0))
    while (norms := np.linalg.norm(left, axis=1)).max(initial=0) > least:
        if pivots.size > _MOST_PIVOTS:
            raise InputError(
                f"changes over {_MOST_PIVOTS} independent modes, which is more than can be "
                "factorised; make the map with larger pixels"
            )
        order = np.argsort(norms / rng.exponential(size=size))
        tried = np.sort(order[-min(_BATCH, size - pivots.size) :])
        new = sparse.eye_array(size, format="csr")[tried] - filtering.rows(tried)
        known = _solve(root, new[:, pivots].toarray().T)
        schur = new[:, tried].toarray() - known.T @ known
        if not (largest := schur.diagonal().max()) > least:
            break
        lower, order, rank, _ = linalg.lapack.dpstrf(
            schur, max(largest / _PIVOT_RANGE, least), True
        )
        taken, before = order[:rank] - 1, pivots.size
        root, old = np.zeros((before + rank,) * 2, order="F"), root
        root[:before, :before], root[before:, :before] = old, known[:, taken].T
        root[before:, before:] = np.tril(lower[:rank, :rank])
        del old
        pivots, rows = np.append(pivots, tried[taken]), sparse.vstack([rows, new[taken]], "csr")
        left = images - rows.T @ _solve(root, _solve(root, images[pivots]), transposed=True)
        left[pivots] = 0
    return pivots, rows, root


def _null_space(gram: Array, root: Array, least: float) -> Array:
    """Orthonormal columns that ``root^-1 gram root^-T`` takes to less than about ``least``."""
    if not (count := len(root)):
        return np.zeros((0, 0))
    matrix = linalg.lapack.dsygst(gram, root, lower=True)[0]
    # A mode that is spread over all the pivots leaves a last one of `count` times its eigenvalue.
    lower, order, rank, _ = linalg.lapack.dpstrf(matrix, least * np.sqrt(count), True, True)
    rank = rank if lower[0, 0] ** 2 > least else 0  # LAPACK never tests the first
    null = np.zeros((count, count - rank))
    if rank < count:
        null[order[:rank] - 1] = -_solve(lower[:rank, :rank], lower[rank:, :rank].T, True)
        null[order[rank:] - 1] = np.eye(count - rank)
    return np.asarray(np.linalg.qr(null).Q)


def _solve(lower: Array, values: Array, transposed: bool = False) -> Array:
    """``L^-1 values``, or ``L^-T values``."""
    if not values.size:
        return np.zeros(values.shape)
    options = {"trans": int(transposed), "lower": True, "check_finite": False}
    return np.asarray(linalg.solve_triangular(lower, values, **options))
