"""Keeping a spectrum of several fields positive semi-definite at every multipole."""

from collections.abc import Sequence

import numpy as np

from cmbframe._utils.arrays import Array

_ROUNDING = 1e-9
_BISECTIONS = 30
_MARGIN = 1e-4  # cuts aim this far inside, so that finitely many of them reach a valid spectrum


def correlations(table: Array) -> Array:
    """Covariances ``(field, field, l)`` over their diagonal's roots, as ``(l, field, field)``."""
    root = np.sqrt(np.diagonal(table))
    root[root == 0] = np.sqrt(np.finfo(float).tiny)
    return table.T / root[:, None] / root[..., None]


def indefinite(matrices: Array) -> bool:
    """Whether any of the matrices ``(l, field, field)``, of order 1, has a negative eigenvalue."""
    if (np.diagonal(matrices, axis1=1, axis2=2) < 0).any():
        return True
    shifted = correlations(matrices.T) + _ROUNDING * np.eye(matrices.shape[-1])
    try:  # faster than finding the eigenvalues, and a chain asks at every step
        return not np.isfinite(np.linalg.cholesky(shifted)).all()
    except np.linalg.LinAlgError:
        return True


class Cone:
    """The amplitudes for which one band's spectrum is a covariance.

    Parameters
    ----------
    shape
        The spectra at unit amplitude, ``(field, field, l)``, over the band's multipoles.
    pairs
        The two fields of each free amplitude.
    """

    def __init__(self, shape: Array, pairs: Sequence[tuple[int, ...]]) -> None:
        self._fixed = correlations(shape)
        self._terms = np.zeros((len(pairs), *self._fixed.shape))
        for term, (i, j) in zip(self._terms, pairs, strict=True):
            term[:, i, j] = term[:, j, i] = self._fixed[:, i, j]
        self._fixed -= self._terms.sum(axis=0)
        self._cross = np.array([i != j for i, j in pairs])

    def contains(self, amplitudes: Array) -> bool:
        return not indefinite(self._matrices(amplitudes))

    def cut(self, amplitudes: Array, margin: float = _MARGIN) -> tuple[Array, float]:
        """A half space ``normal . a + offset >= 0`` that leaves out these invalid amplitudes.

        It is ``v^T C_l v >= 0``, for the direction and the multipole that are most negative.
        """
        shrink = 1 - margin * np.eye(self._fixed.shape[1])
        values, vectors = np.linalg.eigh(self._matrices(amplitudes) * shrink)
        ell = values[:, 0].argmin()
        weights = np.outer(vectors[ell, :, 0], vectors[ell, :, 0]) * shrink
        return np.sum(weights * self._terms[:, ell], (1, 2)), np.sum(weights * self._fixed[ell])

    def pull_in(self, amplitudes: Array) -> Array:
        """Shrink the free cross spectra just enough to be valid, or else to zero."""
        if self.contains(amplitudes):
            return amplitudes
        low, high = 0.0, 1.0
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            valid = self.contains(np.where(self._cross, middle, 1) * amplitudes)
            low, high = (middle, high) if valid else (low, middle)
        return np.where(self._cross, low, 1) * amplitudes

    def _matrices(self, amplitudes: Array) -> Array:
        return self._fixed + np.tensordot(amplitudes, self._terms, 1)
