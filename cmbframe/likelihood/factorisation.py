"""The exact likelihood's linear algebra at one spectrum.

Vectors and matrices here are on the varying modes of a reduction, ordered as ``(field, mode)``.
``Q = B^T S^-1 B`` and ``y = B^T S^-1 d``.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg

from cmbframe._utils.arrays import Array
from cmbframe.interfaces import ModeMatrix, Operator
from cmbframe.likelihood.reduction import (
    Reduction,
    SampleReduction,
    cholesky,
    log_determinant,
    rows_of,
    solve_lower,
)
from cmbframe.model.parameters.derivatives import Derivative

_FAINT = 1e-24  # the signal-to-noise ratio that stands for zero power


class Factorisation(ABC):
    """``S`` at one spectrum, factorised.

    Attributes
    ----------
    log_determinant
        ``ln det S``, lacking the noise's part if the reduction's does.
    """

    log_determinant: float
    shape: tuple[int, int]
    reduction: Reduction

    @abstractmethod
    def chi2(self, data: Array) -> float:
        """``d^T S^-1 d``."""

    @abstractmethod
    def filtered(self, data: Array) -> Array:
        """``y``, of shape ``(field, mode)``."""

    @property
    @abstractmethod
    def filter(self) -> Array:
        """``Q``, of shape ``(field, mode, field, mode)``."""

    def times_filter(self, skies: Array) -> Array:
        """``Q`` times each of some skies ``(sky, field, mode)``."""
        return np.asarray(np.tensordot(skies, self.filter, 2))

    def filter_blocks(self) -> Array:
        """The blocks of ``Q`` that couple a mode to itself: ``(field, field, mode)``."""
        return np.asarray(np.einsum("fmgm->fgm", self.filter))

    def response(self, derivative: Derivative) -> Array:
        """Those blocks of ``Q C_i Q / 2``."""
        (fields, modes), blocks = self.shape, derivative.matrix.blocks
        used = {p: self.filter[p, derivative.support] for p in np.flatnonzero(blocks.any((1, 2)))}
        found = np.zeros((fields, fields, modes))
        for p, q in zip(*np.nonzero(blocks.any(axis=2)), strict=True):
            for f, g in combinations_with_replacement(range(fields), 2):
                found[f, g] += blocks[p, q] @ (used[p][:, f] * used[q][:, g]) / 2
                found[g, f] = found[f, g]
        return found

    def fisher(self, derivatives: Sequence[Derivative]) -> Array:
        """``tr(Q C_i Q C_j) / 2``."""
        fisher = np.array([contract(self.response(d), derivatives) for d in derivatives])
        return np.asarray((fisher + fisher.T) / 2)


class ModeFactorisation(Factorisation):
    """``A = I + F^T Q_0 F`` with ``F F^T = C``, and from it ``Q = F^-T (I - A^-1) F^-1``.

    Zero power is raised to far below rounding, so that ``F`` has an inverse. Each row of ``A - I``
    is proportional to its own element of ``F``, so that no accuracy is lost in dividing by it.
    """

    def __init__(self, reduction: Reduction, power: ModeMatrix) -> None:
        self.reduction, self.shape = reduction, power.diagonal.shape
        floor = _FAINT / (np.diag(reduction.precision).max() or 1)
        self._root, self._unroot = _roots(power, floor)
        self._signal = _sandwich(reduction.precision, self._root)
        precision = self._signal.copy()
        precision[np.diag_indices_from(precision)] += 1
        self._lower = cholesky(precision)
        self.log_determinant = reduction.log_determinant + log_determinant(self._lower)

    def chi2(self, data: Array) -> float:
        chi2, modes = self.reduction.project(data)
        return chi2 - float(np.sum(solve_lower(self._lower, _times(modes, self._root)) ** 2))

    def filtered(self, data: Array) -> Array:
        source = _times(self.reduction.project(data)[1], self._root)
        white = linalg.cho_solve((self._lower, True), source, check_finite=False)
        return _times(white, self._unroot).reshape(self.shape)

    @cached_property
    def filter(self) -> Array:
        half = linalg.lapack.dpotri(self._lower, lower=True)[0]
        wiener = np.add(half.T, half, order="C")  # A^-1, with its diagonal doubled
        diagonal = np.diag(half)
        signal = np.diag(self._signal)
        # Where the signal is faint, 1 - A^-1 cancels, and A^-1 (A - I) does not.
        faint = np.einsum("ij,ij->i", wiener, self._signal) - diagonal * signal
        wiener *= -1
        np.fill_diagonal(wiener, np.where(signal < 1e-3, faint, 1 - diagonal))
        return _sandwich(wiener, self._unroot).reshape(self.shape * 2)


class SampleFactorisation(Factorisation):
    """``I + K C K^T = L L^T``, on the samples that a reduction has whitened."""

    reduction: SampleReduction

    def __init__(self, reduction: SampleReduction, power: ModeMatrix) -> None:
        self.reduction, self.shape = reduction, power.diagonal.shape
        signal = _times(reduction.gain, _roots(power, 0)[0])
        covariance = signal @ signal.T
        covariance[np.diag_indices_from(covariance)] += 1
        self._lower = cholesky(covariance)
        self.log_determinant = reduction.log_determinant + log_determinant(self._lower)

    def whiten_data(self, data: Array) -> Array:
        """``r = S^-1/2 d``."""
        return solve_lower(self._lower, self.reduction.whiten_data(data))

    def whiten_slope(self, slope: Operator) -> Array:
        """``S^-1/2 S_i S^-T/2``, for a symmetric ``S_i`` on the samples."""
        matrix = rows_of(slope)
        for _ in range(2):
            matrix = solve_lower(self._lower, self.reduction.whiten(matrix.T))
        return matrix

    def chi2(self, data: Array) -> float:
        return float(np.sum(self.whiten_data(data) ** 2))

    def filtered(self, data: Array) -> Array:
        return np.asarray(np.tensordot(self.whiten_data(data), self._gain, 1))

    @cached_property
    def filter(self) -> Array:
        gain = self._gain.reshape(len(self._gain), -1)
        return (gain.T @ gain).reshape(self.shape * 2)

    def times_filter(self, skies: Array) -> Array:
        return np.asarray(
            np.tensordot(np.tensordot(skies, self._gain, ((1, 2), (1, 2))), self._gain, 1)
        )

    def filter_blocks(self) -> Array:
        return np.asarray(np.einsum("nfm,ngm->fgm", self._gain, self._gain))

    def response(self, derivative: Derivative) -> Array:
        if not has_few_samples(len(self._gain), self._gain[0].size):
            return super().response(derivative)
        return self.slope_response(self._slope(derivative))

    def slope_response(self, slope: Array) -> Array:
        """:meth:`response`, for a parameter given by its whitened ``S_i``."""
        return np.asarray(
            np.einsum("nfm,ngm->fgm", self._gain, np.tensordot(slope, self._gain, 1)) / 2
        )

    def fisher(self, derivatives: Sequence[Derivative]) -> Array:
        if not has_few_samples(len(self._gain), self._gain[0].size):
            return super().fisher(derivatives)
        slopes = np.empty((len(derivatives), self._lower.size))
        for row, derivative in zip(slopes, derivatives, strict=True):
            row[:] = self._slope(derivative).ravel()
        return slopes @ slopes.T / 2

    @cached_property
    def _gain(self) -> Array:
        """``S^-1/2 B``, of shape ``(sample, field, mode)``."""
        gain = solve_lower(self._lower, self.reduction.gain)
        return np.ascontiguousarray(gain).reshape(-1, *self.shape)

    def _slope(self, derivative: Derivative) -> Array:
        """The whitened ``S_i = B C_i B^T``."""
        used = np.flatnonzero(derivative.matrix.blocks.any(axis=(1, 2)))
        gain = self._gain[:, used[:, None], derivative.support].reshape(len(self._gain), -1)
        return _times(gain, derivative.matrix.blocks[np.ix_(used, used)]) @ gain.T


def has_few_samples(samples: int, modes: int) -> bool:
    """Whether a matrix on the samples for each parameter is cheaper than one on the modes."""
    return 3 * samples < modes


def contract(blocks: Array, derivatives: Sequence[Derivative]) -> Array:
    """``tr(M C_i)`` for each derivative, given the diagonal blocks of a symmetric ``M``."""
    return np.array([np.vdot(blocks[..., d.support], d.matrix.blocks) for d in derivatives])


def _roots(power: ModeMatrix, floor: float) -> tuple[Array, Array]:
    """The blocks of an ``F`` with orthogonal columns, and of its inverse where it has one."""
    if power.is_diagonal:
        values, vectors = power.diagonal, np.eye(len(power.blocks))[..., None]
    else:
        found = np.linalg.eigh(power.blocks.T)
        values, vectors = found.eigenvalues.T, found.eigenvectors.transpose(1, 2, 0)
    root = np.sqrt(np.maximum(values, floor))
    return vectors * root, (vectors / np.where(root > 0, root, 1)).transpose(1, 0, 2)


def _times(rows: Array, blocks: Array) -> Array:
    """Multiply a row, or rows, by a matrix that couples only the fields of one mode."""
    fields = rows.reshape(*rows.shape[:-1], *blocks.shape[1:])
    product = fields * np.einsum("ffm->fm", blocks)
    for f, g in zip(*np.nonzero(blocks.any(axis=2)), strict=True):
        if f != g:
            product[..., g, :] += fields[..., f, :] * blocks[f, g]
    return np.asarray(product).reshape(rows.shape)


def _sandwich(matrix: Array, blocks: Array) -> Array:
    """``M^T matrix M``, for such an ``M``."""
    size, half = len(matrix), _times(matrix, blocks).reshape(*blocks.shape[1:], -1)
    product = half * np.einsum("ffm->fm", blocks)[..., None]
    for f, g in zip(*np.nonzero(blocks.any(axis=2)), strict=True):
        if f != g:
            product[g] += half[f] * blocks[f, g, :, None]
    return np.asarray(product).reshape(size, size)
