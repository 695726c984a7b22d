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
from cmbframe.linalg.pivots import PivotedInverse
from cmbframe.linalg.triangular import Numbers

_LOST = 1e-8  # a mode of which less is left counts as removed
_SYMMETRIC = 1e-6  # the greatest relative asymmetry that counts as rounding
_MOST_FOR_SVD = 8000  # samples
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
    """From the rows that span ``I - R``, which are no more than the filter's templates."""

    def __init__(self, filtering: Whitened, error: float, order: Indices) -> None:
        self._filtering, least = filtering, max(_LOST, 30 * error)
        self._form = form = _Spin(filtering) if _Spin.suits(filtering, error) else _Real(filtering)
        try:
            self._inverse = PivotedInverse(form, least, order[order < form.size])
        except linalg.LinAlgError:
            raise InputError("has negative eigenvalues, which no fitted filter leaves") from None
        self.lost = form.columns(self._inverse.lost)
        shape = filtering.size, form.parts * self._inverse.rank
        self.extra = Linear(shape, self._spread, self._collect)

    def solve(self, values: Array) -> Array:
        found = values + self.excess(values)
        for _ in range(2):  # these steps, with the matrix itself, remove the factors' rounding
            left = values - self._filtering.times(found)
            found += left + self.excess(left)
        return found

    def excess(self, values: Array) -> Array:
        return self._form.unpack(self._inverse.excess(self._form.pack(values)))

    def weigh(self, values: Array) -> Array:
        lost = self.lost @ (values @ self.lost) / 2
        return self._filtering.times(values) + lost + _SYMMETRIC * values

    @cached_property
    def loudest(self) -> Array:
        columns = self._form.columns(self._inverse.leading(_MOST_LOUD // self._form.parts))
        values, vectors = np.linalg.eigh(columns.T @ columns)
        return np.asarray(columns @ vectors[:, values > _LOUD])

    def _spread(self, amplitudes: Array) -> Array:
        return self._form.unpack(self._inverse.spread(self._form.pack(amplitudes)))

    def _collect(self, values: Array) -> Array:
        return self._form.unpack(self._inverse.collect(self._form.pack(values)))


class _Real:
    """``R`` as it is. :class:`_Spin` is the other form in which it can be factorised."""

    parts = 1

    def __init__(self, filtering: Whitened) -> None:
        self._filtering, self.size = filtering, filtering.size // self.parts

    def pack(self, values: Array) -> Numbers:
        return values

    def unpack(self, values: Numbers) -> Array:
        return values

    def columns(self, values: Numbers) -> Array:
        """Real columns with the same outer product."""
        return values

    def times(self, values: Numbers) -> Numbers:
        return self.pack(self._filtering.times(self.unpack(values)))

    def rows(self, chosen: Indices) -> Any:
        return self._filtering.rows(chosen)


class _Spin(_Real):
    """``R`` as a complex matrix on ``Q + iU``, which halves the work and the memory.

    It is one if both demodulated streams of each detector were filtered and weighted alike.
    """

    parts = 2

    @classmethod
    def suits(cls, filtering: Whitened, error: float) -> bool:
        """Whether ``R`` commutes with a turn of the polarisation, as nearly as it is symmetric."""
        if filtering.size % 2:
            return False
        form, probe = cls(filtering), np.random.default_rng(0).standard_normal(filtering.size)
        image, turned = form.times(form.pack(probe)), form.times(1j * form.pack(probe))
        return bool(
            np.linalg.norm(turned - 1j * image) <= (2 * error + 1e-12) * np.linalg.norm(image)
        )

    def pack(self, values: Array) -> Numbers:
        return np.asarray(values[: len(values) // 2] + 1j * values[len(values) // 2 :])

    def unpack(self, values: Numbers) -> Array:
        return np.concatenate([values.real, values.imag])

    def columns(self, values: Numbers) -> Array:
        return self.unpack(np.hstack([values, 1j * values]))

    def rows(self, chosen: Indices) -> Any:
        rows = self._filtering.rows(chosen)
        return rows[:, : self.size] - 1j * rows[:, self.size :]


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
