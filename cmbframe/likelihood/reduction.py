"""Reduce a small model to explicit matrices on the CMB modes whose power may change.

Write ``S = S_0 + B C B^T``, where ``B`` is the response to those modes and ``S_0`` holds all else:
noise, templates, foregrounds and the sky above lmax. ``S_0`` is factorised once, on the samples or
on the sky's white noise, whichever are fewer.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg

from cmbframe._utils.arrays import Array, Flags
from cmbframe.errors import ConvergenceError
from cmbframe.interfaces import ModeMatrix, Operator, SkyPrior, System

STORED_NUMBERS = 3e7
"""The most elements of ``G`` to hold at once."""


class Reduction(ABC):
    """What the data say about the varying modes before their power is known.

    Attributes
    ----------
    precision
        ``Q_0 = B^T S_0^-1 B``.
    log_determinant
        ``ln det S_0``, or ``ln det S_0 - ln det N`` if the samples were never held as a matrix.
    """

    log_determinant: float

    @property
    @abstractmethod
    def precision(self) -> Array: ...

    @abstractmethod
    def project(self, data: Array) -> tuple[float, Array]:
        """``d^T S_0^-1 d`` and ``B^T S_0^-1 d``."""

    @abstractmethod
    def weigh(self, data: Array) -> Array:
        """``S_0^-1 d``."""


class SampleReduction(Reduction):
    """``S_0 = L L^T`` as a matrix on the samples.

    Attributes
    ----------
    gain
        ``K``: the whitened ``B``, so that ``Q_0 = K^T K``.
    """

    def __init__(self, system: System, varying: Flags) -> None:
        unit, columns = _unit_system(system, varying)
        response, covariance = _signal_matrices(unit.gain, columns)
        covariance += noise_matrix(system)
        self._lower, self._projector = cholesky(covariance), system.projector
        self._templates, upper = np.linalg.qr(solve_lower(self._lower, template_basis(system)))
        self.log_determinant = log_determinant(self._lower) + log_determinant(upper)
        self.gain = self.whiten(response)

    def whiten(self, samples: Array) -> Array:
        """``L^-1`` times a vector or a matrix, less its part along the templates."""
        white = solve_lower(self._lower, samples)
        if self._templates.size:
            white -= self._templates @ (self._templates.T @ white)
        return white

    def whiten_data(self, data: Array) -> Array:
        """The same for data, whose templates may be so large that they are best removed first."""
        return self.whiten(self._projector.apply(data))

    @cached_property
    def precision(self) -> Array:
        return self.gain.T @ self.gain

    def project(self, data: Array) -> tuple[float, Array]:
        white = self.whiten_data(data)
        return float(white @ white), white @ self.gain

    def weigh(self, data: Array) -> Array:
        return solve_lower(self._lower, self.whiten_data(data), transposed=True)


class ModeReduction(Reduction):
    """``S_0^-1`` by Woodbury's identity, from ``G^T N^-1 G`` as a matrix."""

    def __init__(self, system: System, varying: Flags) -> None:
        self._system, self._own = _unit_system(system, varying)
        matrix, fixed = rows_of(self._system.data_precision), ~self._own
        self._precision, self.log_determinant = matrix, 0.0
        if fixed.any():
            self._lower = cholesky(matrix[np.ix_(fixed, fixed)] + np.eye(fixed.sum()))
            self._coupling = solve_lower(self._lower, matrix[np.ix_(fixed, self._own)])
            self._precision = matrix[np.ix_(self._own, self._own)]
            self._precision -= self._coupling.T @ self._coupling
            self.log_determinant = log_determinant(self._lower)

    @property
    def precision(self) -> Array:
        return self._precision

    def project(self, data: Array) -> tuple[float, Array]:
        data = self._system.projector.apply(data)
        weighted = self._system.weight.apply(data)
        chi2, modes = float(data @ weighted), self._system.gain.apply_adjoint(weighted)
        if self._own.all():
            return chi2, modes
        fixed = solve_lower(self._lower, modes[~self._own])
        return chi2 - float(fixed @ fixed), modes[self._own] - fixed @ self._coupling

    def weigh(self, data: Array) -> Array:
        weight, gain = self._system.weight, self._system.gain
        weighted = weight.apply(self._system.projector.apply(data))
        if self._own.all():
            return weighted
        fitted, source = np.zeros(self._own.size), gain.apply_adjoint(weighted)[~self._own]
        fitted[~self._own] = linalg.cho_solve((self._lower, True), source, check_finite=False)
        return weighted - weight.apply(gain.apply(fitted))


def noise_matrix(system: System) -> Array:
    """``N``."""
    if system.shared_noise:
        return rows_of(system.noise)
    return np.asarray(linalg.block_diag(*(found.noise.matrix() for found in system.observations)))


def template_count(system: System) -> int:
    """How many independent templates there are."""
    return sum(observation.count - observation.dof for observation in system.observations)


def template_basis(system: System) -> Array:
    """Orthonormal columns that span what the projector removes."""
    size, count, projector = system.noise.shape[0], template_count(system), system.projector
    basis = np.random.default_rng(0).standard_normal((size, count))  # any start gives this span
    for _ in range(2 if count else 0):  # the second pass removes the first one's rounding
        rows = np.ascontiguousarray(basis.T)
        basis = np.linalg.qr(np.array([row - projector.apply(row) for row in rows]).T).Q
    return basis


def rows_of(operator: Operator) -> Array:
    """The transposed matrix of an operator, which is filled in the order of memory."""
    rows, unit = np.empty(operator.shape[::-1]), np.zeros(operator.shape[1])
    for index, row in enumerate(rows):
        unit[index] = 1
        row[:] = operator.apply(unit)
        unit[index] = 0
    return rows


def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix, which is overwritten."""
    lower, failed = linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed:
        raise ConvergenceError(
            "the data's covariance is not positive definite to rounding: the noise may be far too "
            "low for the signal, or the fit has run away to explain what the model lacks, such as "
            "power above lmax. Start nearer to the answer, or set solver.dense = false"
        )
    return np.asarray(lower)


def solve_lower(lower: Array, values: Array, transposed: bool = False) -> Array:
    """``L^-1 values``, or ``L^-T values``."""
    options = {"trans": int(transposed), "lower": True, "check_finite": False}
    return np.asarray(linalg.solve_triangular(lower, values, **options))


def log_determinant(factor: Array) -> float:
    """``ln det (L L^T)`` for a triangular ``L``."""
    return 2 * float(np.log(abs(np.diag(factor))).sum())


def _unit_system(system: System, varying: Flags) -> tuple[System, Flags]:
    """The system with unit power in the varying modes, and which of its white noise drives them."""
    cmb, *others = system.priors
    unit = np.eye(len(cmb.power.blocks))[..., None]
    prior = SkyPrior.isotropic(ModeMatrix(np.where(varying, unit, cmb.power.blocks)))
    system = replace(system, priors=(prior, *others))
    own = np.tile(varying, len(unit))
    return system, np.pad(own, (0, system.root.shape[1] - own.size))


def _signal_matrices(gain: Operator, own: Flags) -> tuple[Array, Array]:
    """The flagged columns of ``G``, and ``G G^T`` summed over the others."""
    samples, white = gain.shape
    if samples * white <= STORED_NUMBERS or own.all():
        matrix = rows_of(gain.T) if samples < white else rows_of(gain).T
        fixed = matrix[:, ~own]
        return matrix[:, own], fixed @ fixed.T
    response, covariance = np.empty((samples, own.sum())), np.empty((samples, samples))
    for index in range(samples):
        row = gain.apply_adjoint(np.eye(1, samples, index)[0])
        response[index] = row[own]
        covariance[index] = gain.apply(np.where(own, 0, row))
    return response, covariance
