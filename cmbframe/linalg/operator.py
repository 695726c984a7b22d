"""Linear maps between flat real vectors, known only by what they do."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any, overload

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from cmbframe._utils.arrays import Array, Flags

_STRETCH = 4096


class Operator(ABC):
    """A real matrix that is never stored.

    ``A @ x`` applies it to a one-dimensional float64 array, ``A @ B`` composes, ``A + B`` and
    ``2 * A`` add and scale, and ``A.T`` is the adjoint, which is not the inverse.
    Both directions leave their argument alone, return a
    new array, and may be called from several threads at once.

    Examples
    --------
    >>> from cmbframe.interfaces import Diagonal
    >>> double = Diagonal(np.full(2, 2.0))
    >>> (double.T @ double + 3 * double) @ np.ones(2)
    array([10., 10.])
    """

    shape: tuple[int, int]
    __array_ufunc__ = None  # so that a NumPy number times an operator is an operator

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """Return ``A x``."""

    @abstractmethod
    def apply_adjoint(self, y: Array) -> Array:
        """Return ``A^T y``."""

    @property
    def T(self) -> Operator:
        """The adjoint."""
        return Linear(self.shape[::-1], self.apply_adjoint, self.apply)

    @overload
    def __matmul__(self, other: Operator) -> Operator: ...
    @overload
    def __matmul__(self, other: Array) -> Array: ...
    def __matmul__(self, other: Operator | Array) -> Operator | Array:
        if other.shape[0] != self.shape[1]:
            raise ValueError(f"cannot multiply shapes {self.shape} and {other.shape}")
        if not isinstance(other, Operator):
            return self.apply(other)
        return _Product([*self._factors(), *other._factors()])

    def __add__(self, other: Operator) -> Operator:
        if not isinstance(other, Operator):
            return NotImplemented
        if other.shape != self.shape:
            raise ValueError(f"cannot add shapes {self.shape} and {other.shape}")
        left, right = self._scaling(), other._scaling()
        if left is not None and right is not None:
            return Diagonal(left + right)
        return Linear(
            self.shape,
            lambda x: self.apply(x) + other.apply(x),
            lambda y: self.apply_adjoint(y) + other.apply_adjoint(y),
        )

    def __sub__(self, other: Operator) -> Operator:
        return self + -other

    def __neg__(self) -> Operator:
        return self * -1

    def __mul__(self, factor: float) -> Operator:
        if not isinstance(factor, int | float | np.integer | np.floating):
            return NotImplemented
        if (weights := self._scaling()) is not None:
            return Diagonal(factor * weights)
        return self @ Diagonal(np.full(self.shape[1], float(factor)))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Operator:
        return self * (1 / divisor)

    def at(self, keep: Flags) -> Operator:
        """The flagged elements of its output."""
        return self if keep.all() else Select(keep) @ self

    def gram(self, weights: Array) -> Array | None:
        """``A^T diag(weights) A``, if there is a faster way to it than a column at a time."""
        return None

    def _factors(self) -> Sequence[Operator]:
        return (self,)

    def _scaling(self) -> Array | None:
        """The diagonal, if that is all there is."""
        return None

    def as_matrix(self) -> Array:
        """Build the dense matrix a column at a time. For small problems."""
        matrix = np.empty(self.shape)
        for column in range(self.shape[1]):
            matrix[:, column] = self.apply(np.eye(1, self.shape[1], column)[0])
        return matrix


class _Product(Operator):
    """Factors applied from the right. Neighbouring diagonals become one, to save passes.

    To the same end a diagonal moves to the short side of a selection.
    """

    def __init__(self, factors: Sequence[Operator]) -> None:
        self.shape, self._chain = (factors[0].shape[0], factors[-1].shape[1]), [factors[0]]
        for factor in factors[1:]:
            self._append(factor)

    def _append(self, factor: Operator) -> None:
        last = self._chain[-1]
        left, right = last._scaling(), factor._scaling()
        if left is not None and right is not None:
            self._chain[-1] = Diagonal(left * right)
        elif len(self._chain) > 1 and isinstance(last, Select) and right is not None:
            self._chain.pop()
            self._append(Diagonal(last.apply(right)))
            self._chain.append(last)
        elif len(self._chain) > 1 and isinstance(factor, _Spread) and factor.select is last:
            self._chain.pop()
        else:
            self._chain.append(factor)

    def apply(self, x: Array) -> Array:
        for factor in reversed(self._chain):
            x = factor.apply(x)
        return x

    def apply_adjoint(self, y: Array) -> Array:
        for factor in self._chain:
            y = factor.apply_adjoint(y)
        return y

    @property
    def T(self) -> Operator:
        return _Product([factor.T for factor in reversed(self._chain)])

    def _factors(self) -> Sequence[Operator]:
        return self._chain


class Linear(Operator):
    """An operator given by two functions; with no ``adjoint`` it is symmetric.

    Examples
    --------
    >>> total = Linear((1, 3), lambda x: x.sum(keepdims=True), lambda y: y.repeat(3))
    >>> total.T.as_matrix().ravel()
    array([1., 1., 1.])
    """

    def __init__(
        self,
        shape: tuple[int, int],
        forward: Callable[[Array], Array],
        adjoint: Callable[[Array], Array] | None = None,
    ) -> None:
        self.shape, self._forward, self._adjoint = shape, forward, adjoint or forward

    def apply(self, x: Array) -> Array:
        return self._forward(x)

    def apply_adjoint(self, y: Array) -> Array:
        return self._adjoint(y)


class Diagonal(Operator):
    """Elementwise weighting, ``(D x)_i = w_i x_i``.

    Examples
    --------
    >>> Diagonal(np.array([1.0, 2.0])) @ np.ones(2)
    array([1., 2.])
    """

    def __init__(self, weights: Array) -> None:
        self.weights = weights.ravel()
        self.shape = (weights.size, weights.size)

    def apply(self, x: Array) -> Array:
        return self.weights * x

    def apply_adjoint(self, y: Array) -> Array:
        return self.weights * y

    @property
    def T(self) -> Operator:
        return self

    def _scaling(self) -> Array:
        return self.weights


class Select(Operator):
    """Keep the flagged elements. The adjoint puts zeros in place of the others.

    Examples
    --------
    >>> Select(np.array([True, False, True])).T @ np.array([1.0, 2.0])
    array([1., 0., 2.])
    """

    def __init__(self, keep: Flags) -> None:
        self.keep = keep.ravel()
        self.shape = (int(keep.sum()), keep.size)

    def apply(self, x: Array) -> Array:
        return x[self.keep]

    def apply_adjoint(self, y: Array) -> Array:
        x = np.zeros(self.shape[1])
        x[self.keep] = y
        return x

    @property
    def T(self) -> Operator:
        return _Spread(self)


class _Spread(Operator):
    """The adjoint of a selection."""

    def __init__(self, select: Select) -> None:
        self.select, self.shape = select, select.shape[::-1]

    def apply(self, x: Array) -> Array:
        return self.select.apply_adjoint(x)

    def apply_adjoint(self, y: Array) -> Array:
        return self.select.apply(y)

    @property
    def T(self) -> Operator:
        return self.select


class Sparse(Operator):
    """A SciPy sparse matrix, or anything that converts to one.

    Examples
    --------
    >>> import scipy.sparse
    >>> Sparse(scipy.sparse.eye_array(2, k=1)) @ np.array([1.0, 2.0])
    array([2., 0.])
    """

    def __init__(self, matrix: Any) -> None:
        self.matrix = sparse.csr_array(matrix, dtype=float)
        self.shape = self.matrix.shape

    def apply(self, x: Array) -> Array:
        return np.asarray(self.matrix @ x)

    def apply_adjoint(self, y: Array) -> Array:
        return np.asarray(self.matrix.T @ y)


def before_selection(operator: Operator) -> tuple[Select, Operator] | None:
    """The two parts of ``Select(keep) @ whole``, if that is what the operator is."""
    last, *others = operator._factors()
    return (last, _Product(others)) if isinstance(last, Select) and others else None


def add_scaled(target: Array, factor: float, vector: Array) -> None:
    """``target += factor * vector``, without a temporary of their size."""
    if target.size and (result := blas.daxpy(vector, target, a=factor)) is not target:
        target[:] = result  # BLAS had to work on a copy


def mix_in_place(matrix: Array, rows: Array) -> Array:
    """``matrix @ rows`` for a square matrix, over the rows, in stretches that stay in the cache."""
    for start in range(0, rows.shape[1], _STRETCH):
        rows[:, start : start + _STRETCH] = matrix @ rows[:, start : start + _STRETCH]
    return rows


def split(vector: Array, sizes: Sequence[int]) -> list[Array]:
    """Cut a vector into consecutive views of the given sizes."""
    return [vector[start:stop] for start, stop in pairwise(accumulate(sizes, initial=0))]


def block_diagonal(blocks: Sequence[Operator]) -> Operator:
    """Let each block act on its own stretch of a concatenated vector.

    Examples
    --------
    >>> from cmbframe.interfaces import Diagonal
    >>> block_diagonal([Diagonal(np.array([2.0])), Diagonal(np.array([3.0]))]) @ np.ones(2)
    array([2., 3.])
    """
    if len(blocks) == 1:
        return blocks[0]
    rows, columns = zip(*(block.shape for block in blocks), strict=True)

    def forward(x: Array) -> Array:
        y = np.empty(sum(rows))
        for block, source, target in zip(blocks, split(x, columns), split(y, rows), strict=True):
            target[:] = block.apply(source)
        return y

    def adjoint(y: Array) -> Array:
        x = np.empty(sum(columns))
        for block, source, target in zip(blocks, split(y, rows), split(x, columns), strict=True):
            target[:] = block.apply_adjoint(source)
        return x

    return Linear((sum(rows), sum(columns)), forward, adjoint)


def side_by_side(blocks: Sequence[Operator]) -> Operator:
    """``[A B ...]``: each block acts on its own stretch of a vector, and the images are added."""
    if len(blocks) == 1:
        return blocks[0]
    columns = [block.shape[1] for block in blocks]

    def forward(x: Array) -> Array:
        first, *others = (b.apply(v) for b, v in zip(blocks, split(x, columns), strict=True))
        return sum(others, first)

    def adjoint(y: Array) -> Array:
        return np.concatenate([block.apply_adjoint(y) for block in blocks])

    return Linear((blocks[0].shape[0], sum(columns)), forward, adjoint)
