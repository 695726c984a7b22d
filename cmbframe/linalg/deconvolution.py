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
from cmbframe.linalg.triangular import InverseFactor

_LOST = 1e-8  # a mode of which less is left counts as removed
_SYMMETRIC = 1e-6  # the greatest relative asymmetry that counts as rounding
_MOST_FOR_SVD = 8000  # samples
_MOST_PIVOTS = 40_000  # three matrices of this size take 38 GB
_BATCH = 768  # rows that are tried as pivots together
_PIVOT_RANGE = 100  # the largest pivot of a batch over the smallest that is taken
_LOUD, _MOST_LOUD = 2.0, 128  # a mode's extra variance; and how many such a preconditioner gets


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
    def of(filtering: Whitened, error: float, order: Indices) -> Deconvolution:
        """For a matrix that is of the stated form to within this relative error.

        It is fastest if ``order`` lists the samples so that neighbours on the sky stay together.
        """
        if error <= _SYMMETRIC:
            return _ByPivots(filtering, error, order)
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

    def excess(self, values: Array) -> Array:
        """``W W^T`` times a vector."""
        return self.extra.apply(self.extra.apply_adjoint(values))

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

    def __init__(self, filtering: Whitened, error: float, order: Indices) -> None:
        self._filtering, least = filtering, max(_LOST, 30 * error)
        pivots, self._rows = _spanning_rows(filtering, least)
        self._square = self._rows[:, pivots]
        gram = _less_outer_product(self._square.toarray(), self._rows, order).T
        self.lost = np.zeros((filtering.size, 0))
        if (factor := self._factor_if_nothing_is_lost(gram, least)) is None:
            root = linalg.cholesky(self._square.toarray().T, lower=True, overwrite_a=True)
            lost = _null_space(gram, root, least)
            self.lost = self._rows.T @ _solve(root, lost, transposed=True)
            if lost.size:  # give the lost modes unit variance, in place of an infinite one
                gram = linalg.blas.dsyrk(1.0, root @ lost, 1.0, gram, lower=True, overwrite_c=True)
            del root
            factor = InverseFactor(linalg.cholesky(gram, lower=True, overwrite_a=True))
        self._factor = factor
        self.extra = Linear((filtering.size, pivots.size), self._spread, self._collect)

    def solve(self, values: Array) -> Array:
        found = values + self.excess(values)
        for _ in range(2):  # these steps, with the matrix itself, remove the factors' rounding
            left = values - self._filtering.times(found)
            found += left + self.excess(left)
        return found

    def excess(self, values: Array) -> Array:
        return np.asarray(self._rows.T @ self._factor.solve(self._rows @ values))

    def weigh(self, values: Array) -> Array:
        lost = self.lost @ (values @ self.lost) / 2
        return self._filtering.times(values) + lost + _SYMMETRIC * values

    @cached_property
    def loudest(self) -> Array:
        basis = self._leading(self._factor, _MOST_LOUD)[1]
        columns = self._spread(basis)
        values, vectors = np.linalg.eigh(columns.T @ columns)
        return np.asarray(columns @ vectors[:, values > _LOUD])

    def _spread(self, amplitudes: Array) -> Array:
        return np.asarray(self._rows.T @ self._factor.transposed_times(amplitudes))

    def _collect(self, values: Array) -> Array:
        return self._factor.times(self._rows @ values)

    def _factor_if_nothing_is_lost(self, gram: Array, least: float) -> InverseFactor | None:
        """This spares the search for lost modes, which costs several times more."""
        try:
            factor = InverseFactor(linalg.cholesky(gram, lower=True, check_finite=False))
        except linalg.LinAlgError:
            return None
        return factor if self._leading(factor, 1)[0] * least < 1 else None

    def _leading(self, factor: InverseFactor, count: int) -> tuple[float, Array]:
        """About the top eigenvalue, and leading vectors, of ``L^-1 B_JJ L^-T = I + W^T W``."""
        basis = np.random.default_rng(0).standard_normal((factor.size, min(factor.size, count)))
        for _ in range(3):
            image = factor.times(self._square @ factor.transposed_times(basis))
            basis, triangle = np.linalg.qr(image)
        return float(abs(triangle).max(initial=0)), basis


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


def _less_outer_product(square: Array, rows: Any, order: Indices) -> Array:
    """Subtract ``rows @ rows.T`` from the upper triangle of a matrix, in place.

    Samples that follow one another in ``order`` are neighbours, so few scans cross a tile of them,
    and only the rows on those scans take part in its product.
    """
    columns = rows.T.tocsr()
    for start in range(0, order.size if len(square) else 0, _BATCH):
        tile = columns[order[start : start + _BATCH]].toarray()
        used = np.flatnonzero(tile.any(axis=0))
        tile = tile.take(used, axis=1)
        product = tile.T @ tile
        for k, row in enumerate(used):
            square[row][used[k:]] -= product[k, k:]
    return square


def _spanning_rows(filtering: Whitened, least: float) -> tuple[Indices, Any]:
    """Pivots ``J``, and the rows ``B_J``.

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
    return pivots, rows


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
