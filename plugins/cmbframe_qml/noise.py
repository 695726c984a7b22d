"""The noise that the differences of splits show, as a correction to the stated noise.

Each band of a difference has few modes, so the correction is smoothed along ``l`` as far as the
data allow, and splits share it unless they clearly differ.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cmbframe import Likelihood
from cmbframe.interfaces import Array, Operator, synthesis_below

from .smoothing import smooth
from .stripes import Stripes, flatness
from .weights import skies

_SIMULATIONS = 48
_FREE = 900.0  # the prior variance of a level that is not known at all
_ALIKE = 10.0  # the odds that E and B, or two splits, have noise of one shape
_LEAST = 0.1  # of the least ratio in any of a split's differences


@dataclass(frozen=True, eq=False)
class ShownNoise:
    """The true noise over the stated one.

    Attributes
    ----------
    ell
        The multipoles at which it was measured.
    ratio
        That of the power, of shape ``(channel, field, ell)``. It is 1 where no difference shows it.
    level, shape
        Its mean for each split, and the dependence on ``l`` that the splits of a sky share.
    unevenness
        The factor by which stripes raise the variance of its spectrum, as `stripes` finds it.
    """

    ell: Array
    ratio: Array
    level: Array
    shape: Array
    unevenness: Array
    stripes: Stripes
    syntheses: list[Operator | None]
    mocks: Any

    def for_nulls(self, like: Likelihood) -> ShownNoise:
        """With no shape of a split's own; and with the stated one, if only two splits show it."""
        ratio = self.level * np.ones(self.ell.size)
        for group in skies(like.model).values():
            ratio[group] *= self.shape[group] if len(group) > 2 else 1
        return replace(self, ratio=ratio)

    def draw(self, rng: np.random.Generator) -> Array:
        """Samples of the stated noise, filtered to have the true spectrum."""
        system, samples = self.mocks.system, self.mocks.noise(rng)
        channels = system.by_channel(samples), system.observations, self.ratio, self.syntheses
        for noise, observation, ratio, synthesis in zip(*channels, strict=True):
            if synthesis is None:
                continue
            observed, top = observation.samples.observed, np.sqrt(ratio[:, -1:])
            top[-2:] = top[-2:].mean()  # Q and U have half of E and half of B
            gain = np.exp([self.at(system.modes.ell, row) for row in np.log(ratio) / 2])
            rms = np.sqrt(observation.noise.variance)
            area = np.broadcast_to(observation.geometry.pixel_area, observed.shape)[observed]
            modes = synthesis.apply_adjoint(noise * area / rms) * (gain - top).ravel()
            noise *= np.repeat(top, observed.sum(axis=1))
            noise += rms * synthesis.apply(modes)
        return np.asarray(samples)

    def at(self, ell: Array, values: Array) -> Array:
        """Values that were measured at :attr:`ell`, read at other multipoles."""
        return np.asarray(np.interp(np.log(ell.clip(1)), np.log(self.ell), values))


def shown_noise(like: Likelihood, differences: Any) -> ShownNoise:
    """Compare the data's differences with those of the model's simulations."""
    edges, mocks = differences.edges, differences.mocks
    white = np.sqrt(np.concatenate([one.noise.variance for one in mocks.system.observations]))

    def power(modes: Array) -> Array:
        return np.asarray(differences.band_means(modes**2, edges).clip(1e-150))

    def simulate(like: Likelihood, index: int) -> Array:
        rng = like.rng("stated noise", index)
        floor = differences.modes(white * rng.standard_normal(white.size))
        noise = differences.modes(mocks.noise(rng))
        whole = noise + differences.modes(mocks.sky(rng))
        return np.array(
            np.broadcast_arrays(*map(power, (floor, noise, whole)), flatness(differences, whole))
        )

    data = differences.modes(like.data)
    found = like.map(simulate, range(_SIMULATIONS), "stated noise")
    floor, noise, simulated, flat = np.swapaxes(found, 0, 1)
    logarithm = np.log([power(data), *simulated]) - np.log(simulated).mean(axis=0)
    share = (noise.mean(axis=0) / simulated.mean(axis=0)).clip(1e-3, 1)  # the noise's

    model, fields = like.model, len(differences.fields)
    ratio = np.ones((len(model.channels), fields, len(edges) - 1))
    shape, level = ratio.copy(), ratio[..., :1].copy()
    for group in skies(model).values():
        chosen = [p for p, pair in enumerate(differences.pairs) if pair[0] in group]
        shares = np.zeros((len(chosen), len(ratio)))
        for row, p in zip(shares, chosen, strict=True):
            row[list(differences.pairs[p])] = differences.shares[p]
        for rows in field_sets(differences.fields) if chosen else ():
            own, of_noise = logarithm[:, chosen, rows], share[chosen, rows]
            shared, whole = (_of_noise(x, of_noise) for x in _smooth_parts(own))
            weights = of_noise**2 / own[1:].var(axis=0).clip(1e-12)
            ratio[group, rows] = _by_split(whole, shares[:, group])
            mean = np.average(np.log(whole), axis=(1, 2), weights=weights, keepdims=True)
            level[group, rows] = _by_split(np.exp(mean), shares[:, group])
            common = np.log(shared).mean(axis=0)
            shape[group, rows] = np.exp(common - np.average(common, weights=weights.sum(axis=0)))

    redness = np.mean(noise.mean(axis=0) / floor.mean(axis=0), axis=(0, 1))
    redness *= np.mean(shape / shape.min(axis=-1, keepdims=True), axis=(0, 1))
    stripes = Stripes(differences, flat[:, 0, 0], 1 - 1 / redness.clip(1))
    paired, lmax = set(np.ravel(differences.pairs)), model.geometry.lmax
    syntheses = [
        synthesis_below(one.geometry, lmax, one.pixels) if j in paired else None
        for j, one in enumerate(mocks.system.observations)
    ]
    ell = differences.band_means(differences.ell, edges)
    return ShownNoise(ell, ratio, level, shape, stripes.unevenness(data), stripes, syntheses, mocks)


def field_sets(fields: str) -> list[slice]:
    """T, and E with B: the fields that have one level of noise."""
    return [slice(0, 1)] * ("T" in fields) + [slice(-2, None)] * ("E" in fields)


def _smooth_parts(values: Array) -> tuple[Array, Array]:
    """From ``(1 + simulation, pair, field, band)``: what all pairs share, and the whole."""
    mean = values.mean(axis=(1, 2), keepdims=True)
    by_field, by_pair = (
        np.array(
            [_smooth(rows, odds=_ALIKE) for rows in (values - mean).mean(axis=axis).swapaxes(0, 1)]
        )
        for axis in (1, 2)
    )
    shared = _smooth(mean[:, 0, 0], _FREE) + by_field
    return shared[None], shared + by_pair[:, None]


def _smooth(rows: Array, known: float = 0.0, odds: float = 0.0) -> Array:
    """The first row, whose errors are the scatter of the others."""
    return smooth(rows[0], rows[1:].var(axis=0, ddof=1), known, odds)


def _of_noise(logarithm: Array, share: Array) -> Array:
    """The noise's ratio, from that of a difference of which it is this ``share``."""
    ratio = np.exp(logarithm)
    return np.asarray(np.maximum(1 + (ratio - 1) / share, _LEAST * ratio))


def _by_split(ratio: Array, shares: Array) -> Array:
    """Each split's ratio from those of ``(pair, ...)``. Two splits cannot be told apart."""
    mean = ratio.mean(axis=0)
    found = mean + np.tensordot(np.linalg.pinv(shares), ratio - mean, 1)
    return np.asarray(np.maximum(found, _LEAST * ratio.min(axis=0)))
