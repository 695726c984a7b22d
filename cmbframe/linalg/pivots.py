"""The inverse of ``R = I - B``, from the few rows ``B_J`` that span a semi-definite ``B``.

With ``B = B_J^H B_JJ^-1 B_J``, Woodbury's identity gives ``R^-1 = I + W W^H``, where
``W = B_J^H L^-H`` and ``L L^H = B_JJ - B_J B_J^H``. The numbers may be real or complex.
"""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np
from scipy import linalg, sparse

from cmbframe._utils.arrays import Indices
from cmbframe.errors import InputError
from cmbframe.linalg.triangular import InverseFactor, Numbers, adjoint

_MOST_PIVOTS = 40_000  # three matrices of this size take 38 GB
_BATCH = 768  # rows that are tried as pivots together
_PIVOT_RANGE = 100  # the largest pivot of a batch over the smallest that is taken
_TILE = 256  # neighbouring samples whose outer products are summed together


class Hermitian(Protocol):
    """``R``, with eigenvalues from 0 to 1."""

    @property
    def size(self) -> int: ...

    def times(self, values: Numbers) -> Numbers: ...

    def rows(self, chosen: Indices) -> Any: ...


class PivotedInverse:
    """``W``, and the modes that ``R`` removes.

    Parameters
    ----------
    least
        A smaller eigenvalue of ``R``, or of ``B``, counts as zero.
    order
        The samples, listed so that neighbours on the sky stay together.

    Attributes
    ----------
    lost
        Columns that span the null space of ``R``. On them ``I + W W^H`` is arbitrary.
    """

    def __init__(self, matrix: Hermitian, least: float, order: Indices) -> None:
        pivots, self._rows = _spanning_rows(matrix, least)
        self.rank, self._square = pivots.size, self._rows[:, pivots]
        gram = _less_outer_product(self._square.toarray(order="F"), self._rows, order)
        self.lost: Numbers = np.zeros((matrix.size, 0))
        if (factor := self._factor_if_nothing_is_lost(gram, least)) is None:
            root = linalg.cholesky(self._square.toarray(order="F"), lower=True, overwrite_a=True)
            lost = _null_space(gram, root, least)
            self.lost = _adjoint_times(self._rows, _solve(root, lost, transposed=True))
            lost = root @ lost
            del root
            gram += lost @ adjoint(lost)  # unit variance for those, in place of an infinite one
            factor = InverseFactor(linalg.cholesky(gram, lower=True, overwrite_a=True))
        self._factor = factor

    def spread(self, amplitudes: Numbers) -> Numbers:
        """``W`` times a vector or columns."""
        return _adjoint_times(self._rows, self._factor.adjoint_times(amplitudes))

    def collect(self, values: Numbers) -> Numbers:
        """``W^H`` times them."""
        return self._factor.times(self._rows @ values)

    def excess(self, values: Numbers) -> Numbers:
        """``W W^H`` times them."""
        return _adjoint_times(self._rows, self._factor.solve(self._rows @ values))

    def leading(self, count: int) -> Numbers:
        """``W`` times about its leading right singular vectors."""
        return self.spread(self._iterate(self._factor, count)[1])

    def _factor_if_nothing_is_lost(self, gram: Numbers, least: float) -> InverseFactor | None:
        """This spares the search for lost modes, which costs several times more."""
        try:
            factor = InverseFactor(linalg.cholesky(gram, lower=True, check_finite=False))
        except linalg.LinAlgError:
            return None
        return factor if self._iterate(factor, 1)[0] * least < 1 else None

    def _iterate(self, factor: InverseFactor, count: int) -> tuple[float, Numbers]:
        """About the top eigenvalue, and leading vectors, of ``L^-1 B_JJ L^-H = I + W^H W``."""
        basis = np.random.default_rng(0).standard_normal((self.rank, min(self.rank, count)))
        for _ in range(3):
            image = factor.times(self._square @ factor.adjoint_times(basis))
            basis, triangle = np.linalg.qr(image)
        return float(abs(triangle).max(initial=0)), basis


def _spanning_rows(matrix: Hermitian, least: float) -> tuple[Indices, Any]:
    """Pivots ``J``, and the rows ``B_J``.

    It is a pivoted Cholesky factorisation that never forms its tall factor. A few random probes
    show what each row has left, and rows are tried as pivots in proportion to that.
    """
    rng, size = np.random.default_rng(0), matrix.size  # any seed gives the same B
    probes = rng.standard_normal((size, 4))
    left = images = (probes - matrix.times(probes)) / 2
    pivots, root = np.zeros(0, np.intp), np.zeros((0, 0), images.dtype)
    rows = sparse.csr_array((0, size), dtype=images.dtype)
    while (norms := np.linalg.norm(left, axis=1)).max(initial=0) > least:
        if pivots.size > _MOST_PIVOTS:
            raise InputError(
                f"changes over {_MOST_PIVOTS} independent modes, which is more than can be "
                "factorised; make the map with larger pixels"
            )
        order = np.argsort(norms / rng.exponential(size=size))
        tried = np.sort(order[-min(_BATCH, size - pivots.size) :])
        new = sparse.eye_array(size, format="csr")[tried] - matrix.rows(tried)
        known = _solve(root, adjoint(new[:, pivots].toarray()))
        schur = new[:, tried].toarray() - adjoint(known) @ known
        if not (largest := schur.diagonal().real.max()) > least:
            break
        lower, order, rank = _pivoted_cholesky(schur, max(largest / _PIVOT_RANGE, least))
        taken, before = order[:rank], pivots.size
        root, old = np.zeros((before + rank,) * 2, root.dtype, order="F"), root
        root[:before, :before], root[before:, :before] = old, adjoint(known[:, taken])
        root[before:, before:] = np.tril(lower[:rank, :rank])
        del old
        pivots, rows = np.append(pivots, tried[taken]), sparse.vstack([rows, new[taken]], "csr")
        amplitudes = _solve(root, _solve(root, images[pivots]), transposed=True)
        left = images - _adjoint_times(rows, amplitudes)
        left[pivots] = 0
    return pivots, rows


def _less_outer_product(square: Numbers, rows: Any, order: Indices) -> Numbers:
    """Subtract ``rows @ rows^H`` from the lower triangle of a matrix, in place.

    Few scans cross a tile of neighbouring samples, and only the rows on those scans take part in
    its product.
    """
    columns = rows.T.tocsr()
    update = linalg.blas.zherk if np.iscomplexobj(square) else linalg.blas.dsyrk
    for start in range(0, order.size, _TILE):
        tile = columns[order[start : start + _TILE]].toarray()
        if (used := np.flatnonzero(tile.any(axis=0))).size:
            product = update(1.0, tile.take(used, axis=1).T, lower=True)
            for k, column in enumerate(used):
                square[:, column][used[k:]] -= product[k:, k]
    return square


def _null_space(gram: Numbers, root: Numbers, least: float) -> Numbers:
    """Orthonormal columns that ``root^-1 gram root^-H`` takes to less than about ``least``."""
    reduce = linalg.lapack.zhegst if np.iscomplexobj(gram) else linalg.lapack.dsygst
    count, matrix = len(root), reduce(gram, root, lower=True)[0]
    # A mode that is spread over all the pivots leaves a last one of `count` times its eigenvalue.
    lower, order, rank = _pivoted_cholesky(matrix, least * np.sqrt(count))
    null = np.zeros((count, count - rank), gram.dtype)
    null[order[:rank]] = -_solve(lower[:rank, :rank], adjoint(lower[rank:, :rank]), True)
    null[order[rank:]] = np.eye(count - rank)
    return np.asarray(np.linalg.qr(null).Q)


def _pivoted_cholesky(matrix: Numbers, least: float) -> tuple[Numbers, Indices, int]:
    """The lower factor, which may overwrite the matrix; the order of its rows; and its rank."""
    factorise = linalg.lapack.zpstrf if np.iscomplexobj(matrix) else linalg.lapack.dpstrf
    is_zero = not matrix.diagonal().real.max() > least  # LAPACK never tests the first pivot
    lower, order, rank, _ = factorise(matrix, least, True, True)
    return lower, np.arange(len(matrix)) if is_zero else order - 1, 0 if is_zero else rank


def _adjoint_times(rows: Any, values: Numbers) -> Numbers:
    return np.asarray(rows.T @ values.conj()).conj()


def _solve(lower: Numbers, values: Numbers, transposed: bool = False) -> Numbers:
    """``L^-1 values``, or ``L^-H values``."""
    if not values.size:
        return np.zeros(values.shape)
    options = {"trans": 2 * transposed, "lower": True, "check_finite": False}
    return np.asarray(linalg.solve_triangular(lower, values, **options))
