"""A prediction that needs no solve: each patch of sky is treated as if its depth were uniform.

The exact methods use it to choose default bands, to scale probes and to size first steps, none of
which biases an estimate. It also counts the modes behind each band, and so sets the skew of an
exported likelihood. That is exact for a whole sky of even depth, and ``describe.leakage`` corrects
it by measurement in bands of few modes. The figures of ``cmbframe check``, and the thresholds of
some warnings, are no better than it is.
"""

from collections.abc import Sequence
from copy import copy
from typing import Protocol, Self

import numpy as np
from scipy import sparse

from cmbframe._utils.arrays import Array
from cmbframe.approx.thinned import grid_area, thinning
from cmbframe.data_model.system import correlation_root
from cmbframe.errors import InputError
from cmbframe.interfaces import ModeMatrix, Modes, Observation, SkyPrior
from cmbframe.model.parameters.derivatives import Derivative

_STRATA = 8


class Mixture(Protocol):
    """What the forecast needs of the components after the CMB; see ``sky.components``."""

    start: Array
    names: list[str]

    @property
    def mode_roles(self) -> Sequence[str]: ...

    def priors(self, values: Array) -> list[SkyPrior]: ...

    def mixing(self, values: Array) -> Array: ...

    def slopes(self, values: Array) -> Array: ...

    def correlations(self, values: Array) -> dict[int, tuple[int, float]]: ...


class Sensitivity:
    """What the data can tell about the CMB at each multipole.

    The observed sky is cut into strata of equal area, deepest first, and the modes are pooled by
    integer multipole.

    Attributes
    ----------
    modes
        One mode for each pool.
    counts
        The size of each pool, in whole modes of the grid.
    pool
        The pool of each of the model's modes.
    sky_fraction
        The share of the grid that is observed.
    """

    def __init__(
        self, modes: Modes, observations: Sequence[Observation], components: Mixture
    ) -> None:
        whole = modes.ell.astype(np.intp)
        self._share = np.broadcast_to(modes.share, whole.shape)
        counts: Array = np.asarray(np.bincount(whole, self._share), float)
        self.pool, self.counts = (np.cumsum(counts > 0) - 1)[whole], counts[counts > 0]
        # Clipped, so that rounding cannot move a pool across a band's edge.
        ell = np.maximum(self.average(modes.ell), np.flatnonzero(counts))
        self.modes = Modes(np.minimum(ell, modes.lmax), modes.lmax, modes.fields)
        self.sky_fraction = max(float(_covered(observation).max()) for observation in observations)
        if self.sky_fraction > 1.001:  # a map reaches beyond the model's grid, as its modes do
            self._share, self.counts = (x * self.sky_fraction for x in (self._share, self.counts))
        self._covered, self.sky_fraction = self.sky_fraction, min(self.sky_fraction, 1.0)
        self._area = grid_area(observations[0].geometry) * self._covered
        self._components = components
        self._pooled: dict[int, tuple[SkyPrior, Array]] = {}
        self._weights = np.array(
            [self._channel_weight(observation) for observation in observations]
        )

    @property
    def resolution(self) -> float:
        """The narrowest band in l that a survey of this area resolves."""
        return float(3 * np.pi / np.sqrt(self._area))

    def up_to(self, lmax: int) -> Self:
        """The same forecast, with only the pools up to a lower ``lmax``."""
        if lmax >= self.modes.lmax:
            return self
        lower, count = copy(self), int(np.searchsorted(self.modes.ell, lmax + 1))
        lower.modes = Modes(np.minimum(self.modes.ell[:count], lmax), lmax, self.modes.fields)
        lower.counts, lower._weights = self.counts[:count], self._weights[:, :, :count]
        priors = enumerate(self._components.priors(self._components.start))
        lower._pooled = {p: (s, self._pooled_power(p, s)[..., :count]) for p, s in priors}
        return lower

    def average(self, values: Array) -> Array:
        """Average the last axis, over the model's modes, within each pool."""
        rows = values.reshape(-1, self.pool.size)
        sums = [np.bincount(self.pool, row * self._share) for row in rows]
        return (np.array(sums) / self.counts).reshape(*values.shape[:-1], -1)

    def filter(self, power: ModeMatrix, values: Array | None = None) -> Array:
        """``Q = B^T S^-1 B``, of shape ``(stratum, pool, field, field)``.

        It is the CMB's part alone, unless ``values`` holds free foreground parameters. Then the
        fields of all directions follow (see :mod:`cmbframe.model.parameters.derivatives`).
        """
        n, others = len(self.modes.fields), self._components
        chosen = others.start if values is None else values
        mixing = np.hstack([others.mixing(chosen), others.slopes(chosen)])
        size = n * mixing.shape[1]
        pairs = mixing[:, :, None] * mixing[:, None]
        coupled = np.tensordot(pairs, self._weights, (0, 0))  # summed over channels
        weight = np.einsum("pqslf,fg->slpfqg", coupled, np.eye(n)).reshape(_STRATA, -1, size, size)
        prior = np.zeros(weight.shape[1:])
        pooled = [self._pooled_power(p, found) for p, found in enumerate(others.priors(chosen))]
        for p, blocks in enumerate([power.blocks, *pooled]):
            prior[:, p * n : p * n + n, p * n : p * n + n] = blocks.T
        if values is not None and (correlations := others.correlations(values)):
            prior = _correlated(prior, n, correlations)
        if size == 1:
            return np.asarray(weight / (1 + weight * prior))
        solved = np.asarray(np.linalg.solve(np.eye(size) + weight @ prior, weight), float)
        if values is None or not others.mode_roles:
            return solved[..., :n, :n]
        kept = np.r_[: n * (1 + len(others.names)), n * (1 + len(pooled)) : size]  # no noise
        return solved[..., kept[:, None], kept]

    def noise_power(self) -> Array:
        """The noise over the squared beam in the median stratum, of shape ``(field, pool)``."""
        n = len(self.modes.fields)
        weight = self.filter(ModeMatrix(np.zeros((n, n, self.counts.size))))[_STRATA // 2]
        return np.asarray(1 / np.maximum(np.diagonal(weight, axis1=1, axis2=2).T, 1e-200))

    def fisher(self, derivatives: Sequence[Derivative], responses: Sequence[Array]) -> Array:
        """``tr(Q C_i Q C_j) / 2``, given ``Q C_i`` on each derivative's support."""
        weight = self.counts * self.sky_fraction / (2 * _STRATA)
        return trace_products(derivatives, responses, weight)

    def choose_bands(self, power: ModeMatrix) -> tuple[int, ...]:
        """Up to 25 bands that the survey resolves and detects, ending where the noise wins."""
        ratio = np.diagonal(self.filter(power), axis1=2, axis2=3) * power.diagonal.T
        information = (ratio**2).mean(axis=0).max(axis=1) * self.counts * self.sky_fraction / 2
        ell = self.modes.ell.astype(np.intp)
        by_ell = np.bincount(ell, information * (ell >= 2), self.modes.lmax + 1)
        if not by_ell.any():
            raise InputError("bands: none can be chosen, as the start spectrum leaves no signal")
        total = np.concatenate([[0], np.cumsum(by_ell)])  # (signal / error)^2 below each edge
        top = int(np.argmax(total >= total[-1] - min(0.5, 0.01 * total[-1])))
        width = int(np.ceil(max(self.resolution, (top - 2) / 25)))
        edges = [2]
        while (edge := max(edges[-1] + width, np.searchsorted(total, total[edges[-1]] + 9))) < top:
            if top - edge < width / 2 or total[top] - total[edge] < 2:
                break
            edges.append(int(edge))
        return (*edges, top)

    def _pooled_power(self, place: int, prior: SkyPrior) -> Array:
        """Of shape ``(field, field, pool)``. Each component's latest is remembered."""
        known = self._pooled.get(place)
        if known is None or known[0] is not prior:
            known = self._pooled[place] = prior, self.average(prior.power.blocks)
        return known[1]

    def _channel_weight(self, observation: Observation) -> Array:
        """``b_l^2`` over the noise power, of shape ``(stratum, pool, field)``."""
        step = 1 + observation.depth.shape[1] // 50_000  # a sample is enough for a histogram
        strata, edges = [], np.linspace(0, 1, _STRATA + 1)
        area = np.broadcast_to(observation.geometry.pixel_area, observation.depth.shape[1:])
        for depth, covered in zip(observation.depth, _covered(observation), strict=True):
            chosen = np.flatnonzero(depth)[::step]
            chosen = chosen[np.argsort(-depth[chosen] / area[chosen])]
            unit = covered / (self._covered or 1) / (area[chosen].sum() or 1)
            rank, running = (np.cumsum(np.r_[0, v[chosen]]) * unit for v in (area, depth))
            strata.append(np.diff(np.interp(edges, rank, running)) * _STRATA)
        return np.asarray(
            np.einsum("fs,fl->slf", np.array(strata), self.average(observation.transfer**2))
        )


def _correlated(prior: Array, fields: int, correlations: dict[int, tuple[int, float]]) -> Array:
    """The covariance ``(pool, row, row)`` of independent components, once they are correlated."""
    mixer = correlation_root(correlations, prior.shape[1] // fields)
    root = np.zeros_like(prior)
    for start in range(0, prior.shape[1], fields):
        own = np.s_[:, start : start + fields, start : start + fields]
        root[own] = ModeMatrix(prior[own].T).sqrt().blocks.T
    return np.asarray(root @ np.kron(mixer @ mixer.T, np.eye(fields)) @ root)


def _covered(observation: Observation) -> Array:
    """The share of the model's grid on which each Stokes parameter is observed."""
    grid = observation.geometry
    return np.asarray(
        np.sum(grid.pixel_area * (observation.depth > 0), axis=1) * thinning(grid) / grid_area(grid)
    )


def trace_products(
    derivatives: Sequence[Derivative], terms: Sequence[Array], weight: Array
) -> Array:
    """``sum_k weight_k tr(X_ik X_jk)``, for terms ``(stratum, mode, field, field)`` on supports."""

    def rows(blocks: Sequence[Array]) -> sparse.csr_array:
        size = blocks[0].shape[0] * blocks[0].shape[2] ** 2
        values = [np.moveaxis(b, 1, 0).ravel() for b in blocks]
        columns = [(d.support[:, None] * size + np.arange(size)).ravel() for d in derivatives]
        starts = np.cumsum([0, *map(len, values)])
        shape = (len(blocks), weight.size * size)
        return sparse.csr_array((np.concatenate(values), np.concatenate(columns), starts), shape)

    pairs = zip(derivatives, terms, strict=True)
    transposed = [t.swapaxes(2, 3) * weight[d.support, None, None] for d, t in pairs]
    return np.asarray((rows(terms) @ rows(transposed).T).toarray())
