"""An isotropic sky's statistics, with the modes of equal multipole summed."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from cmbframe._utils.arrays import Array, Indices
from cmbframe.interfaces import Modes
from cmbframe.model.model import Model


class SkyDensity(NamedTuple):
    """``ln p(s | C)`` at each multipole."""

    log: Array
    rank: Indices
    """Of ``C``. Densities of different rank cannot be compared."""


class Multipoles:
    """The distinct multipoles of a model's modes: far fewer, and with nothing approximated.

    Matrices here have the shape ``(multipole, field, field)``, and skies ``(field, mode)``.

    Attributes
    ----------
    family
        The CMB's parameters, which lead the model's, on one mode of each multipole.
    example
        The index of one mode of each multipole.
    """

    def __init__(self, model: Model) -> None:
        modes = self.modes = model.modes
        self.ell, self.example, self.of_mode, self.counts = np.unique(
            modes.ell, return_index=True, return_inverse=True, return_counts=True
        )
        self.family = model.bind(Modes(self.ell, modes.lmax, modes.fields))

    def power(self, theta: Array) -> Array:
        """``C(theta)``."""
        return self.family.power(theta).blocks.T

    def cmb(self, sky: Array) -> Array:
        """The CMB's part of the modes of all components."""
        return sky[: self.modes.size].reshape(self.modes.shape)

    def outer(self, left: Array, right: Array) -> Array:
        """``sum of left right^T`` over each multipole's modes."""
        sums = np.empty((self.ell.size, len(left), len(right)))
        for i, row in enumerate(left):
            for j, column in enumerate(right):
                sums[:, i, j] = np.bincount(self.of_mode, row * column)
        return sums

    def apply(self, matrix: Array, sky: Array) -> Array:
        """Multiply each mode by its multipole's matrix."""
        result: Array = matrix[:, :, 0].T.take(self.of_mode, axis=1) * sky[0]
        for j in range(1, len(sky)):
            result += matrix[:, :, j].T.take(self.of_mode, axis=1) * sky[j]
        return result

    def density(self, power: Array, moments: Array) -> SkyDensity:
        """``-(tr(C^-1 sum s s^T) + n ln det C) / 2``, given the sums.

        It is ``-inf`` where ``C`` is not a covariance, or cannot have given that sky.
        """
        # As correlations, since B modes would be lost in the rounding of the temperature.
        variance = np.diagonal(power, axis1=1, axis2=2)
        scale = np.sqrt(np.where(variance > 0, variance, 1))
        outer = scale[:, :, None] * scale[:, None, :]
        values, vectors = eigen(power / outer)
        seen = np.diagonal(product(vectors.mT, moments / outer, vectors), axis1=1, axis2=2)
        alive = values > 1e-12
        safe = np.where(alive, values, 1)
        terms = alive * seen / safe + self.counts[:, None] * np.log(safe * scale**2)
        impossible = (values < -1e-12) | (~alive & (seen > 1e-9 * self.counts[:, None]))
        return SkyDensity(np.where(impossible, -np.inf, -terms / 2).sum(axis=1), alive.sum(axis=1))


class Scales:
    """The band powers that scale one field alone, for which ``p(theta | s)`` is inverse gamma.

    Attributes
    ----------
    index
        Which parameters they are.
    modes
        How many modes each scales.
    shape
        The shape of each inverse gamma, under the prior's power law. It is proper if above 0.
    """

    def __init__(self, multipoles: Multipoles) -> None:
        family, self._multipoles = multipoles.family, multipoles
        fields = np.full(family.start.size, -1)
        if family.bands is not None:
            fields = family.bands.scaled_field
        self.index = np.flatnonzero(fields >= 0)
        self._owner = np.full((multipoles.ell.size, len(multipoles.modes.fields)), self.index.size)
        self._inverse_start = np.zeros(self._owner.shape)
        derivatives = family.derivatives(family.start) if self.index.size else []
        for k, (i, field) in enumerate(zip(self.index, fields[self.index], strict=True)):
            support, power = derivatives[i].support, derivatives[i].matrix.blocks[field, field]
            self._owner[support, field], self._inverse_start[support, field] = k, 1 / power
        self.modes = self._sum(np.broadcast_to(multipoles.counts[:, None], self._owner.shape))
        self.shape = self.modes / 2 - 1 - family.prior.exponent[self.index]

    def amplitudes(self, moments: Array) -> Array:
        """A sky's own band powers, from its ``sum s s^T``."""
        return self._sum(np.diagonal(moments, axis1=1, axis2=2) * self._inverse_start) / self.modes

    def windows(self) -> Array:
        """Rows that turn ``C_l``, at l = 0, 1, ..., into the mean band power of its skies."""
        multipoles = self._multipoles
        below, lmax = multipoles.ell.astype(np.intp)[:, None], multipoles.modes.lmax
        weight = multipoles.counts[:, None] * self._inverse_start
        share = multipoles.ell[:, None] % 1  # that of the next integer
        windows = np.zeros((self.index.size + 1, lmax + 2))
        np.add.at(windows, (self._owner, below), weight * (1 - share))
        np.add.at(windows, (self._owner, below + 1), weight * share)
        return windows[:-1, :-1] / self.modes[:, None]

    def _sum(self, values: Array | Indices) -> Array:
        sums = np.bincount(self._owner.ravel(), values.ravel(), self.index.size + 1)
        return np.asarray(sums[:-1], float)


def product(*matrices: Array) -> Array:
    """Multiply stacks of matrices; for one field, as the numbers that they are."""
    multiply = np.multiply if matrices[0].shape[-1] == 1 else np.matmul
    return reduce(multiply, matrices)


def eigen(matrices: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of a stack of symmetric matrices."""
    if matrices.shape[-1] == 1:
        return matrices[:, 0], np.ones(matrices.shape)
    values, vectors = np.linalg.eigh(matrices)
    return values, vectors


def inverse(matrices: Array) -> Array:
    """The inverses of a stack of matrices."""
    return 1 / matrices if matrices.shape[-1] == 1 else np.asarray(np.linalg.inv(matrices), float)
