"""Weighted sums of the channels' maps that are nearly independent of each other.

The weights depend on neither the place nor the multipole. So a sum is as local as its maps, and a
strong component that it cancels stays cancelled up to the mask's edge. Where unlike beams leave the
sums far from independent, filters take out the rest: see :mod:`.prediction`.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import minimize

from cmbframe.interfaces import Array, Indices

from .prediction import regression
from .spectra import Spectra

_MULTIPOLES = 24  # at which the covariance is sampled
_DEPTHS = (0.1, 0.5, 0.95)  # the quantiles at which it is
_BRIGHTNESS = (0.1, 0.6, 0.98)  # and those of any modulation
_STEPS = 150
_NEGLIGIBLE = 0.02  # signal over noise, in directions that need no tuning
_SOURCE = 3.0  # and in those that local weights must keep the same in every pixel
_CORRELATED = 4.0  # the condition from which filters are worth their transforms
_DEEP = 3.0  # the depth that they are made for, over the typical one
_SLIGHT = 0.3  # power over the white noise, which a filtered sum may hold and yet count as white


class Combinations(NamedTuple):
    """The sums for temperature, or for Q and U.

    Attributes
    ----------
    weights
        Shape ``(sum, channel)``. A sum's noise power is 1 where the depth is typical.
    level
        Each channel's typical inverse noise power.
    sources
        How many of the first sums hold the sky. For local weights, the others are orthonormal.
    condition
        About the ratio of the extreme eigenvalues of the sums' correlation matrix.
    filters
        Shape ``(field, l, sum, source)``: what is subtracted from each sum, of the first few.
    """

    weights: Array
    level: Array
    sources: int
    condition: float
    filters: Array

    @classmethod
    def of(
        cls, spectra: Spectra, depth: Array, brightness: Array, nyquist: float | None, local: bool
    ) -> Self:
        """Given the inverse noise power ``(channel, pixel)`` of some of the observed pixels.

        ``brightness`` is each component's power in those, over its mean. Filters end at the Nyquist
        multipole. Without one there are none. The weights may be the start of ``local`` ones.
        """
        level = np.sum(depth**2, axis=1) / np.sum(depth, axis=1)
        none = np.zeros((*spectra.noise.shape, 0))
        if len(level) == 1:
            return cls(np.sqrt(level)[None], level, 1, 1.0, none)
        relative = np.quantile(np.mean(depth / level[:, None], axis=0), _DEPTHS)
        levels = np.unique(np.quantile(brightness, _BRIGHTNESS, axis=1), axis=0)
        places = [
            (one, spectra._replace(roots=spectra.roots * np.sqrt(row)))
            for one in relative
            for row in levels
        ]
        ell, excess, modes = _covariances(places, level)
        total = excess + np.eye(len(level))
        if local:
            excess = _covariances([(one, own.shared()) for one, own in places], level)[1]
        directions = _directions(excess * modes[:, None, None] if local else excess)
        peaks = np.einsum("ki,nij,kj->nk", directions, excess, directions).max(axis=0)
        strong = peaks > (_SOURCE if local else _NEGLIGIBLE)
        components = (spectra.shared() if local else spectra).roots.shape[-1]
        sources = min(components, int(strong.sum()))
        basis = _tuned(
            directions, np.arange(sources) if local else np.flatnonzero(strong), total, modes
        )
        condition = _condition(basis @ total @ basis.T, modes)
        if nyquist is None or spectra.noise.any() or condition < _CORRELATED or not sources:
            return cls(basis * np.sqrt(level), level, sources, condition, none)
        basis = _tuned(directions, np.arange(sources), total, modes)
        roots = basis * np.sqrt(level) @ spectra.roots
        order = [*np.argsort(_mean_multipole(roots[:, :, :sources])), *range(sources, len(level))]
        basis, roots = basis[order], roots[:, :, order]
        filters = regression(_DEEP * roots @ roots.mT + basis @ basis.T, sources, nyquist)
        rows = np.tile(_rows(filters[:, ell], basis), (len(places), 1, 1, 1)).reshape(total.shape)
        condition = _condition(rows @ total @ rows.mT, modes)
        return cls(basis * np.sqrt(level), level, sources, condition, filters)

    def spectra(self, index: int, spectra: Spectra) -> tuple[Array, Array]:
        """The power ``(field, l)`` of the sky and of correlated noise in a sum, once filtered."""
        if not (own := self.filters[:, :, index]).any():
            return spectra.combined(self.weights[index])
        weights = self.weights[index] - own @ self.weights[: own.shape[-1]]
        signal = np.sum(np.einsum("flc,flcp->flp", weights, spectra.roots) ** 2, axis=-1)
        noise = np.maximum(weights**2 @ (1 / self.level) - 1, 0)
        return signal * (signal.max() > _SLIGHT), noise * (noise.max() > _SLIGHT)

    def following(self, start: Spectra, now: Spectra) -> Array:
        """Weights that see the components as before, after their brightness has changed.

        A component that is a million times the noise leaks into the other sums at the least change
        of its spectral index.
        """
        before, after = (np.sqrt(self.level)[:, None] * _brightest(s, start) for s in (start, now))
        old, new = np.linalg.norm(before, axis=0), np.linalg.norm(after, axis=0)
        after = after * old / np.where(new > 0, new, 1)
        fit = np.linalg.solve(np.eye(after.shape[1]) + after.T @ after, after.T)
        change = np.eye(len(after)) + (before * (new > 0) - after) @ fit
        return np.asarray(self.weights / np.sqrt(self.level) @ change * np.sqrt(self.level))


def _brightest(spectra: Spectra, start: Spectra) -> Array:
    """The roots ``(channel, component)``, each in the mode where it is strongest at the start."""
    flat = [s.roots.reshape(-1, *s.roots.shape[2:]) for s in (spectra, start)]
    modes = np.linalg.norm(flat[1], axis=1).argmax(axis=0)
    return np.asarray(flat[0][modes, :, np.arange(modes.size)].T)


def _covariances(places: list[tuple[float, Spectra]], level: Array) -> tuple[Indices, Array, Array]:
    """Some multipoles; matrices of the power over the white noise there; and their shares.

    Each place has its relative depth, and its spectra.
    """
    top = places[0][1].roots.shape[1] - 1
    ell = np.unique(np.geomspace(2, max(0.85 * top, 2), _MULTIPOLES).astype(int))

    def at(depth: float, spectra: Spectra) -> Array:
        roots = spectra.roots[:, ell] * np.sqrt(level)[:, None]
        noise = (spectra.noise[:, ell] * level)[..., None] * np.eye(len(level))
        return np.asarray(depth * (roots @ roots.mT) + noise)

    excess = np.array([at(*place) for place in places])
    share = np.broadcast_to(ell, excess.shape[:3]).ravel()  # between even in ln l and in modes
    return ell, excess.reshape(-1, *excess.shape[3:]), share / share.sum()


def _directions(excess: Array) -> Array:
    """Orthonormal rows, from the strongest signal to the weakest."""
    return np.asarray(np.linalg.eigh(excess.sum(axis=0))[1].T[::-1].copy())


def _tuned(directions: Array, chosen: Indices, total: Array, modes: Array) -> Array:
    """Rows of unit length, of which the chosen ones are mixed to be least correlated."""
    basis, some = directions.copy(), directions[chosen]
    if chosen.size > 1:
        basis[chosen] = _decorrelate(some @ total @ some.T, modes) @ some
    return np.asarray(basis / np.linalg.norm(basis, axis=1, keepdims=True))


def _condition(covariances: Array, modes: Array) -> float:
    values = np.linalg.eigvalsh(_correlation(covariances)[0])
    return float(np.sqrt(modes @ (values[:, -1] / values[:, 0].clip(1e-12)) ** 2))


def _mean_multipole(roots: Array) -> Array:
    """That of each sum's variance. The smoothest is the best continued, so it predicts the rest."""
    ell = np.arange(roots.shape[1])
    variance = np.sum(roots**2, axis=(0, 3)) * ell[:, None]
    return np.asarray(ell @ variance / variance.sum(axis=0))


def _rows(filters: Array, weights: Array) -> Array:
    """The weights of the filtered sums at each multipole."""
    return np.asarray(weights - filters @ weights[: filters.shape[-1]])


def _correlation(covariance: Array) -> tuple[Array, Array]:
    rms = np.sqrt(np.einsum("nii->ni", covariance))
    scale = rms[:, :, None] * rms[:, None]
    return covariance / scale, scale


def _decorrelate(covariances: Array, share: Array) -> Array:
    """The matrix that minimises the mean of ``tr R^-1``, for the correlation matrices ``R``."""
    size = covariances.shape[1]
    start = np.linalg.inv(np.linalg.cholesky(np.tensordot(share, covariances, 1)))
    whitened, own = start @ covariances @ start.T, np.arange(size)

    def objective(flat: Array) -> tuple[float, Array]:
        half = flat.reshape(size, size) @ whitened
        correlation, scale = _correlation(half @ flat.reshape(size, size).T)
        inverse = np.linalg.inv(correlation + 1e-12 * np.eye(size))
        value, slope = share @ np.einsum("nii->n", inverse), -inverse @ inverse
        slope[:, own, own] += inverse[:, own, own]
        gradient = 2 * np.tensordot(share, slope / scale @ half, 1)
        return float(np.log(value)), gradient.ravel() / value

    options = {"jac": True, "method": "L-BFGS-B", "options": {"maxiter": _STEPS}}
    return np.asarray(
        minimize(objective, np.eye(size).ravel(), **options).x.reshape(size, size) @ start
    )
