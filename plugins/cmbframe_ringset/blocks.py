"""Matrices on the sky's modes that are block diagonal in m.

Stepping one ring turns the sky about the pole and shifts time by one turn. Neither changes an
isotropic sky or stationary periodic noise, so two modes are coupled only if their m agree modulo
the number of rings.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from cmbframe import sphere
from cmbframe.interfaces import Array, Indices, ModeMatrix, System

Matrix: TypeAlias = NDArray[Any]
"""Complex, or real where it can be."""


@dataclass(frozen=True, eq=False)
class Block:
    """The complex ``a_lm`` that are coupled, in the order ``(component, field, m, l)``.

    Attributes
    ----------
    residue
        What the m are, modulo the number of rings.
    orders
        The m. A negative one stands for the conjugate of ``a_l|m|``.
    ell
        The l of each ``(m, l)``.
    copies
        2 if the block also stands for its conjugate, and 1 if it is its own.
    """

    residue: int
    orders: Indices
    ell: Indices
    copies: int

    def multiply(self, table: Array, matrix: Matrix) -> Matrix:
        """``F M``, where ``F`` is isotropic and given by its table ``(row, row, l)``."""
        rows = matrix.reshape(len(table), self.ell.size, -1)
        factor = table.take(self.ell, axis=2)[..., None]
        product = factor[:, 0] * rows[0]
        for column in range(1, len(table)):
            product += factor[:, column] * rows[column]
        return np.asarray(product.reshape(matrix.shape))

    def precision(self, root: Array, weight: Matrix) -> Matrix:
        """``A = I + F H F``, from the table of ``F`` and this block of ``H = B^T N^-1 B``."""
        matrix = self.multiply(root, self.multiply(root, weight).T).T
        matrix[np.diag_indices_from(matrix)] += 1
        return matrix


class Layout:
    """Cuts the real modes of some fields and components into blocks.

    Parameters
    ----------
    rows
        The number of fields, times that of components.
    count
        The number of rings. From ``2 lmax + 1`` on, each m is alone.
    """

    def __init__(self, lmax: int, rows: int, count: int) -> None:
        self.lmax, self.rows, self.count = lmax, rows, count
        signed, self.blocks = np.arange(-lmax, lmax + 1), []
        for residue in range(min(count // 2, lmax) + 1):
            orders = signed[signed % count == residue]
            ell = np.concatenate([np.arange(abs(m), lmax + 1) for m in orders])
            self.blocks.append(Block(residue, orders, ell, 1 if 2 * residue % count == 0 else 2))
        self.sizes = np.array([rows * block.ell.size for block in self.blocks])


class Transform:
    """From real modes to the blocks' complex coefficients, and back."""

    def __init__(self, layout: Layout) -> None:
        # A coefficient is (x[real] + i sign x[real + 1]) / sqrt(2), or x[real] at m = 0.
        real, sign = np.concatenate([_real_parts(block, layout) for block in layout.blocks], axis=1)
        values = np.array([np.where(sign, np.sqrt(0.5), 1), 1j * sign * np.sqrt(0.5)]).T
        entries = values.ravel(), np.array([real, real + abs(sign)]).T.ravel()
        shape = (real.size, layout.rows * (layout.lmax + 1) ** 2)
        self._forward = sparse.csr_array((*entries, 2 * np.arange(real.size + 1)), shape)
        copies = np.repeat([float(block.copies) for block in layout.blocks], layout.sizes)
        self._backward = (self._forward.conj().T * copies).tocsr()
        self._ends = np.cumsum(layout.sizes)[:-1]

    def split(self, modes: Array) -> list[Matrix]:
        """A vector, or the columns of a matrix, in each block."""
        return np.split(self._forward @ modes, self._ends)

    def join(self, parts: Sequence[Matrix]) -> Array:
        """Undo :meth:`split`."""
        return np.ascontiguousarray((self._backward @ np.concatenate(parts)).real)


def _real_parts(block: Block, layout: Layout) -> tuple[Indices, Indices]:
    """Where each coefficient's real part is among the real modes, and the sign of its m."""
    lmax = layout.lmax
    m = np.repeat(block.orders, lmax + 1 - abs(block.orders))
    place = abs(m) * (2 * lmax + 1 - abs(m)) // 2 + block.ell  # as in healpy
    real = np.where(m == 0, place, 2 * place - lmax - 1)
    offsets = (lmax + 1) ** 2 * np.arange(layout.rows)[:, None]
    return (real + offsets).ravel(), np.tile(np.sign(m), layout.rows)


def by_degree(matrices: Sequence[ModeMatrix], lmax: int) -> Array:
    """One isotropic matrix for each component, as a table ``(row, row, l)``."""
    n = len(matrices[0].blocks)
    table = np.zeros((n * len(matrices), n * len(matrices), lmax + 1))
    for p, matrix in enumerate(matrices):  # the modes with m = 0 come first
        table[p * n : p * n + n, p * n : p * n + n] = matrix.blocks[..., : lmax + 1]
    return table


def is_isotropic(system: System) -> bool:
    """Whether the sky is a sphere, on which every component's prior is isotropic."""
    modes = system.modes
    return system.is_isotropic and np.array_equal(modes.ell, sphere.multipoles(modes.lmax))


def probe_vector(size: int) -> Array:
    """A fixed vector with every frequency in it, on which to compare two operators."""
    return np.asarray(np.cos(np.arange(size) ** 2 * np.sqrt(2.0)))


def agree(found: Array, expected: Array) -> bool:
    """Whether two vectors are equal but for rounding and the off-grid transforms' error."""
    return bool(np.linalg.norm(found - expected) <= 1e-8 * np.linalg.norm(expected))


def gram(rows: Matrix) -> Matrix:
    """``conj(rows) rows^T``, for half the work of a product."""
    if not np.iscomplexobj(rows):
        return rows @ rows.T
    return hermitian(linalg.get_blas_funcs("herk", (rows,))(1, rows.T, trans=2))


def hermitian(upper: Matrix) -> Matrix:
    """The whole matrix, from the upper triangle that BLAS and LAPACK return."""
    return upper + np.triu(upper, 1).conj().T
