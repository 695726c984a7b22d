"""The basis in which an isotropic sky is uncorrelated, and covariances in it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cmbframe._utils.arrays import Array, Indices
from cmbframe.linalg.operator import Diagonal, Operator

Kinds: TypeAlias = NDArray[np.integer]

_FEW_MODES, _MANY_MODES = 500, 5000


@dataclass(frozen=True, eq=False)
class Modes:
    """Real sky modes: the coefficient of a mode at multipole l has variance C_l.

    A sky is a flat vector that reshapes to ``shape = (field, mode)``.

    Attributes
    ----------
    ell
        Each mode's multipole, at most ``lmax``. It need not be an integer.
    fields
        ``"T"``, ``"EB"`` or ``"TEB"``.
    share
        Each mode's squared norm on the grid, ``diag(Y^T W Y)``, or one number for all. It is 1 for
        orthonormal modes, and less for those that reach beyond the grid, as waves longer than a
        patch do. Weight by it to count the grid's independent modes. Covariances do not need it.

    Examples
    --------
    >>> Modes(np.array([0.0, 1.5]), lmax=2).spread(np.array([0.0, 10.0, 20.0]))
    array([ 0., 15.])
    """

    ell: Array
    lmax: int
    fields: str = "T"
    share: Array | float = 1.0

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.fields), self.ell.size

    @property
    def size(self) -> int:
        return len(self.fields) * self.ell.size

    def spread(self, table: Array) -> Array:
        """Read a table indexed by l = 0, 1, ... at each mode, linearly between integers."""
        below = self.ell.astype(np.intp)
        slope = np.diff(table, append=table[-1])
        return table[below] + slope[below] * (self.ell - below)


class ModeMatrix(Operator):
    """A symmetric matrix that couples the fields of a mode, and never two modes.

    Parameters
    ----------
    blocks
        Shape ``(field, field, mode)``; or with ``kinds``, one block for each kind of mode.
    kinds
        Each mode's kind. See :meth:`compact`.

    Examples
    --------
    >>> ModeMatrix(np.array([[[4.0, 9.0]]])).sqrt().diagonal
    array([[2., 3.]])
    """

    def __init__(self, blocks: Array, kinds: Kinds | None = None) -> None:
        self.table, self.kinds = blocks, kinds
        size = len(blocks) * (blocks.shape[-1] if kinds is None else kinds.size)
        self.shape = (size, size)

    @property
    def blocks(self) -> Array:
        """Shape ``(field, field, mode)``."""
        return self.by_mode(self.table)

    def by_mode(self, values: Array) -> Array:
        """Spread a last axis like that of ``table`` over the modes."""
        return values if self.kinds is None else values.take(self.kinds, axis=-1, mode="clip")

    def compact(self) -> ModeMatrix:
        """The same matrix in far less memory, if it has many modes and most are alike."""
        if self.kinds is not None or len(self.table) == 1 or self.table.shape[-1] < _MANY_MODES:
            return self
        chosen, alike = distinct_columns(self.table.reshape(-1, self.table.shape[-1]))
        if 4 * chosen.size > alike.size:
            return self
        return ModeMatrix(self.table[..., chosen], alike.astype(np.min_scalar_type(chosen.size)))

    def apply(self, x: Array) -> Array:
        fields = x.reshape(len(self.table), -1)
        result = np.multiply(self.diagonal, fields, order="C")
        for row, column in self._couplings:
            result[row] += self.by_mode(self.table[row, column]) * fields[column]
        return result.ravel()

    def apply_adjoint(self, y: Array) -> Array:
        return self.apply(y)

    @property
    def T(self) -> Operator:
        return self

    def _scaling(self) -> Array | None:
        return self.diagonal.ravel() if self.is_diagonal else None

    @cached_property
    def _couplings(self) -> list[tuple[int, ...]]:
        pairs = permutations(range(len(self.table)), 2)
        return [pair for pair in pairs if self.table[pair].any()]

    @property
    def is_diagonal(self) -> bool:
        """Whether no two fields are coupled."""
        return not self._couplings

    @property
    def diagonal(self) -> Array:
        """Shape ``(field, mode)``."""
        return self.by_mode(np.diagonal(self.table).T)

    def map(self, function: Callable[[Array], Array]) -> ModeMatrix:
        """Apply a function to the eigenvalues. Those lost in rounding count as zero."""
        if self.is_diagonal:
            diagonal = function(np.diagonal(self.table).T)
            return ModeMatrix(np.eye(len(self.table))[..., None] * diagonal, self.kinds)
        chosen, alike = distinct_columns(self.table.reshape(-1, self.table.shape[-1]))
        values, vectors = np.linalg.eigh(self.table[..., chosen].T)
        values[abs(values) < 1e-14 * abs(values).max(axis=1, keepdims=True)] = 0
        blocks = np.einsum("mik,mk,mjk->ijm", vectors, function(values), vectors)
        return ModeMatrix(blocks.take(alike, axis=2), self.kinds)

    def sqrt(self) -> ModeMatrix:
        """The symmetric square root of the positive part. Every call gives the same object."""
        return self._root

    @cached_property
    def _root(self) -> ModeMatrix:
        return self.map(lambda v: np.sqrt(np.maximum(v, 0)))

    def pinv(self) -> ModeMatrix:
        """The inverse of the positive part, and zero on the rest."""
        return self.map(lambda v: np.divide(1, v, out=np.zeros_like(v), where=v > 0))


def distinct_columns(rows: Sequence[Array] | Array) -> tuple[Indices, Indices]:
    """One mode of each kind, and each mode's kind. Those of a multipole are mostly alike."""
    every = np.arange(rows[0].size)
    if every.size > _FEW_MODES:
        keys = sum(row * (1 + index / np.pi) for index, row in enumerate(rows))
        values = np.unique(keys)  # this and a search take a fraction of an indirect sort's time
        alike, chosen = np.searchsorted(values, keys), np.empty(values.size, np.intp)
        chosen[alike] = every
        if all(np.array_equal(row[chosen][alike], row) for row in rows):
            return chosen, alike
    return every, every


@dataclass(frozen=True, eq=False)
class SkyPrior:
    """A Gaussian sky component, ``s = C^1/2 x`` with ``x`` white.

    Attributes
    ----------
    root
        ``C^1/2``, from white noise of any length to sky modes in uK_CMB.
    power
        ``C`` if the component is isotropic, and otherwise its average over the sky.

    Examples
    --------
    >>> from cmbframe.interfaces import ModeMatrix
    >>> SkyPrior.isotropic(ModeMatrix(np.full((1, 1, 2), 4.0))).root @ np.ones(2)
    array([2., 2.])
    """

    root: Operator
    power: ModeMatrix

    @property
    def is_isotropic(self) -> bool:
        """Whether ``root`` is the symmetric root of ``power``."""
        return self.root is self.power.sqrt()

    @classmethod
    def isotropic(cls, power: ModeMatrix) -> Self:
        """The component with this power spectrum."""
        power = power.compact()
        return cls(power.sqrt(), power)

    @classmethod
    def of_pixels(cls, synthesis: Operator, rms: Array, area: float | Array, modes: Modes) -> Self:
        """The modes of independent pixels with these deviations, of shape ``(stokes, pixel)``."""
        level = np.sum((rms * area) ** 2, axis=1) / np.sum(np.broadcast_to(area, rms.shape[1:]))
        if len(level) > 1:
            level[-2:] = level[-2:].mean()  # Q and U share their power equally between E and B
        power = np.diag(level)[..., None] * np.ones(modes.ell.size)
        return cls(synthesis.T @ Diagonal(rms * area), ModeMatrix(power))

    @property
    def spectrum(self) -> ModeMatrix | None:
        """The power of the isotropic field that the component is made from, if there is one."""
        return self.power if self.is_isotropic else None

    def with_spectrum(self, spectrum: ModeMatrix) -> SkyPrior:
        """The component made from a field of another :attr:`spectrum`."""
        return self.isotropic(spectrum)

    def scaled(self, amplitude: float | Array) -> SkyPrior:
        """The component with its power multiplied, by one number or by one for each mode."""
        if (spectrum := self.spectrum) is not None:
            return self.with_spectrum(ModeMatrix(amplitude * spectrum.blocks))
        factor = Diagonal(np.sqrt(amplitude) * np.ones(self.power.blocks.shape[1:]))
        return type(self)(factor @ self.root, ModeMatrix(amplitude * self.power.blocks))
