"""Noise covariances that are made from others."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from cmbframe._utils.arrays import Array, Flags
from cmbframe.data_model.system import SharedNoise
from cmbframe.errors import ConvergenceError
from cmbframe.interfaces import (
    Controller,
    Covariance,
    Diagonal,
    FilterTemplates,
    Linear,
    Observation,
    Operator,
    Sparse,
    conjugate_gradients,
)
from cmbframe.linalg.map_templates import JoinedTemplates
from cmbframe.linalg.operator import block_diagonal, side_by_side
from cmbframe.linalg.templates import TemplateFit

_CANCELLING = 1e3  # added variance over the maps' own, from which Woodbury's identity loses digits


class _Deviations(Diagonal):
    """The roots of some variances, taken only once they are needed."""

    def __init__(self, variance: Array) -> None:
        self._variance, self.shape = variance, (variance.size,) * 2

    @cached_property
    def weights(self) -> Array:  # type: ignore[override]
        return np.sqrt(self._variance)


class Independent(Covariance):
    """A diagonal covariance."""

    def __init__(self, variance: Array) -> None:
        self.variance, self.root = variance, _Deviations(variance)

    def apply(self, samples: Array) -> Array:
        return self.variance * samples

    def solve(self, samples: Array) -> Array:
        return samples / self.variance


class Scaled(Covariance):
    """A covariance whose rms is multiplied by a number."""

    def __init__(self, noise: Covariance, scale: float) -> None:
        self._noise, self._factor = noise, scale**2
        self.variance, self.root = self._factor * noise.variance, noise.root * scale

    def apply(self, samples: Array) -> Array:
        return self._factor * self._noise.apply(samples)

    def solve(self, samples: Array) -> Array:
        return self._noise.solve(samples) / self._factor

    def matrix(self) -> Array:
        return self._factor * self._noise.matrix()

    def weight(self, filters: FilterTemplates) -> Callable[[Array], Array]:
        weigh = self._noise.weight(filters)
        return lambda samples: weigh(samples) / self._factor

    def power(self, frequency: Array) -> Array:
        return self._factor * self._noise.power(frequency)


class WithPixelNoise(Covariance):
    """``N + H H^T``: maps' noise, and more that is independent between pixels but not maps.

    It is inverted by Woodbury's identity, in one step if ``N`` is diagonal.

    Parameters
    ----------
    noises, observed
        Each map's own covariance, and its observed pixels ``(stokes, n_pixels)``.
    roots
        For each map, its row of ``H`` in each of its samples, of shape ``(sample, rank)``.
    """

    def __init__(
        self, noises: Sequence[Covariance], observed: Sequence[Flags], roots: Sequence[Array]
    ) -> None:
        self._apply, self._solve = (
            block_diagonal([Linear((n.variance.size,) * 2, getattr(n, name)) for n in noises])
            for name in ("apply", "solve")
        )
        self._is_diagonal = all(isinstance(noise.root, Diagonal) for noise in noises)
        anywhere, rank = np.any(observed, axis=0), roots[0].shape[1]
        pixel = np.concatenate([np.flatnonzero(flags[anywhere]) for flags in observed])
        rows, own = np.concatenate(roots), np.concatenate([noise.variance for noise in noises])
        columns = (pixel[:, None] * rank + np.arange(rank)).ravel()
        shape = (pixel.size, rank * int(anywhere.sum()))
        starts = np.arange(pixel.size + 1) * rank
        self._extra = Sparse(sparse.csr_array((rows.ravel(), columns, starts), shape))
        self._blocks = np.tile(np.eye(rank), (int(anywhere.sum()), 1, 1))
        for i, k in np.ndindex(rank, rank):
            products = rows[:, i] * rows[:, k] / own
            self._blocks[:, i, k] += np.bincount(pixel, products, len(self._blocks))
        self._cancels = self._blocks.max(initial=0) > _CANCELLING
        self._blocks = np.asarray(np.linalg.inv(self._blocks), float)
        self.variance = own + np.sum(rows**2, axis=1)
        self.root = side_by_side([block_diagonal([noise.root for noise in noises]), self._extra])

    def apply(self, samples: Array) -> Array:
        return self._apply @ samples + self._extra @ self._extra.apply_adjoint(samples)

    def solve(self, samples: Array) -> Array:
        solved = self._woodbury(samples)
        if self._cancels:  # a second step removes the first one's rounding
            solved += self._woodbury(samples - self.apply(solved))
        return solved

    def _woodbury(self, samples: Array) -> Array:
        source = self._extra.apply_adjoint(self._solve @ samples)
        amplitudes = self._by_pixel(source) if self._is_diagonal else self._iterate(source)
        return self._solve @ (samples - self._extra @ amplitudes)

    def _by_pixel(self, source: Array) -> Array:
        by_pixel = source.reshape(self._blocks.shape[:2])
        return np.asarray(np.einsum("pik,pk->pi", self._blocks, by_pixel).ravel())

    def _iterate(self, source: Array) -> Array:
        normal = self._extra.T @ self._solve @ self._extra
        controller = Controller(2000, 1e-12 * float(np.linalg.norm(source)))
        found = conjugate_gradients(lambda x: x + normal @ x, source, self._by_pixel, controller)
        if not found.converged:
            raise ConvergenceError("the noise, with the sky above lmax, could not be inverted")
        return found.x


class JointNoise:
    """The noise of all channels, when some of them are correlated.

    Parameters
    ----------
    blocks
        The covariances of groups of channels, each with the numbers of its channels.
    """

    def __init__(
        self, observations: Sequence[Observation], blocks: Sequence[tuple[list[int], Covariance]]
    ) -> None:
        ends = np.cumsum([0, *(observation.data.size for observation in observations)])
        order = [np.arange(ends[j], ends[j + 1]) for group, _ in blocks for j in group]
        regroup = Sparse(sparse.eye_array(ends[-1], format="csr")[np.concatenate(order)])

        def joined(functions: Sequence[Callable[[Array], Array]]) -> Operator:
            pairs = zip(blocks, functions, strict=True)
            parts = [Linear((noise.variance.size,) * 2, function) for (_, noise), function in pairs]
            return regroup.T @ block_diagonal(parts) @ regroup

        weights = [
            observations[group[0]].weigh
            if len(group) == 1
            else _JointWeight([observations[j] for j in group], noise).weigh
            for group, noise in blocks
        ]
        self.operators = SharedNoise(
            joined([noise.apply for _, noise in blocks]),
            joined([noise.solve for _, noise in blocks]),
            regroup.T @ block_diagonal([noise.root for _, noise in blocks]),
            joined(weights),
        )
        if any(observation.weighs_by_iteration for observation in observations):
            inverse = joined([noise.floor.solve for _, noise in blocks])
            self.operators = self.operators._replace(inverse_floor=inverse)


class _JointWeight:
    """``N^-1`` of some correlated maps, with all their templates marginalised together."""

    def __init__(self, observations: Sequence[Observation], noise: Covariance) -> None:
        self._observations, self._noise = observations, noise

    def weigh(self, samples: Array) -> Array:
        return self._filtered(samples) if self._fit is None else self._fit.weigh(samples)

    @cached_property
    def _filtered(self) -> Callable[[Array], Array]:
        """With the maps' filters marginalised, but no other template."""
        filters = [observation.filters for observation in self._observations]
        if not any(filters):
            return self._noise.solve
        sizes = [observation.data.size for observation in self._observations]
        return self._noise.weight(JoinedTemplates(filters, sizes))

    @cached_property
    def _fit(self) -> TemplateFit | None:
        blocks, kept, size, first = [], [], self._noise.variance.size, 0
        for observation in self._observations:
            place = Sparse(sparse.eye_array(size, observation.data.size, k=-first))
            first, basis = first + observation.data.size, observation.template_basis
            if observation.fitted_sets:
                blocks += [place @ found.operator for found in observation.fitted_sets]
                kept.append(observation.set_fit.kept)
            if len(basis):
                blocks.append(place @ Linear(basis.T.shape, basis.T.dot, basis.dot))
                kept.append(np.ones(len(basis)))
        inverse = Linear((size, size), self._filtered)
        return TemplateFit(blocks, inverse, np.concatenate(kept)) if blocks else None
