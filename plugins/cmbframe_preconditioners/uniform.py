"""The same instrument with no mask and even noise, whose posterior is diagonal in the modes."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from cmbframe.interfaces import (
    Array,
    Diagonal,
    Indices,
    ModeMatrix,
    Operator,
    SkyPrior,
    System,
    block_diagonal,
)


def signal_power(system: System, channel: int) -> Array:
    """The power of all components as a channel sees them before its beam, of ``modes.shape``."""
    pairs = zip(system.mixing[channel], system.priors, strict=True)
    return np.asarray(sum(a**2 * prior.power.diagonal for a, prior in pairs))


def by_multipole(system: System, values: Array) -> tuple[Array, Array]:
    """The whole multipoles that have modes, and the mean of ``(field, mode)`` values at each."""
    bins = np.rint(system.modes.ell).astype(np.intp)
    counts = np.bincount(bins)
    ell = np.flatnonzero(counts)
    sums = np.array([np.bincount(bins, row)[ell] for row in values])
    return ell.astype(float), sums / counts[ell]


def isotropic(system: System) -> System:
    """The system with each component's prior averaged over the sky."""
    if system.is_isotropic:
        return system
    return replace(system, priors=tuple(SkyPrior.isotropic(p.power) for p in system.priors))


class SignalToNoise:
    """``F^T U F`` for isotropic priors, with a row for each component and field.

    Parameters
    ----------
    weights
        For each channel, ``b_l^2 / N_l`` of shape ``modes.shape``. ``U`` is their sum with the
        components' brightness on both sides.
    """

    def __init__(self, system: System, weights: Sequence[Array]) -> None:
        roots = np.array([prior.power.sqrt().blocks for prior in system.priors])
        chosen, self._alike = _distinct(system.modes.ell, [roots, *weights])
        roots, seen = roots[..., chosen], np.array([weight[:, chosen] for weight in weights])
        coupling = np.einsum("jp,jq,jfm->pqfm", system.mixing, system.mixing, seen, optimize=True)
        size = roots.shape[0] * roots.shape[1]
        blocks = np.einsum("pfgm,pqfm,qfhm->pgqhm", roots, coupling, roots)
        self._matrix = ModeMatrix(blocks.reshape(size, size, -1))

    def map(self, function: Callable[[Array], Array]) -> ModeMatrix:
        """Apply a function to the eigenvalues."""
        return self._spread(self._matrix.map(lambda s: function(np.maximum(s, 0))).blocks)

    def posterior_covariance(self) -> ModeMatrix:
        """``(I + F^T U F)^-1``."""
        blocks = self._matrix.blocks
        if self._matrix.is_diagonal:
            return self.map(lambda s: 1 / (1 + s))
        inverse = np.linalg.inv(blocks.T + np.eye(len(blocks))).T
        return self._spread((inverse + inverse.swapaxes(0, 1)) / 2)

    def _spread(self, blocks: Array) -> ModeMatrix:
        return ModeMatrix(np.ascontiguousarray(blocks), self._alike)


def _distinct(ell: Array, arrays: Sequence[Array]) -> tuple[Indices | slice, Indices | None]:
    """Where modes of one multipole are alike, as on the sphere: one of each, and each mode's."""
    if arrays[0].size > ell.size:  # for a single field it would cost more than it saves
        _, chosen, alike = np.unique(ell, return_index=True, return_inverse=True)
        if all(np.array_equal(array[..., chosen[alike]], array) for array in arrays):
            return chosen, alike
    return slice(None), None


def posterior_diagonal(system: System, weights: Sequence[Array]) -> Operator:
    """``(I + F^T U F)^-1``; with an anisotropic prior, that of each component alone."""
    if system.is_isotropic:
        return SignalToNoise(system, weights).posterior_covariance()
    blocks: list[Operator] = []
    for p, prior in enumerate(system.priors):
        alone = replace(system, mixing=system.mixing[:, [p]], priors=(prior,))
        covariance = SignalToNoise(alone, weights).posterior_covariance()
        level = np.full(prior.root.shape[1], np.exp(np.log(covariance.diagonal).mean()))
        blocks.append(covariance if prior.is_isotropic else Diagonal(level))
    return block_diagonal(blocks)
