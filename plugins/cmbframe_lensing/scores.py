"""MUSE's statistic, on the data and on simulations."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from cmbframe.interfaces import Array

from .estimators import Estimator
from .products import packed
from .sky import Filtered, SkyFit, unknown_field_of

if TYPE_CHECKING:
    from cmbframe import Likelihood

_LEAST_AMPLITUDE = 0.1  # with no power the field would stay zero, and its band could not come back


class Parameters:
    """The model's parameters, followed by the field's power in each band, over its start.

    Attributes
    ----------
    size
        How many are the model's.
    """

    def __init__(self, like: Likelihood) -> None:
        unknown = self._unknown = unknown_field_of(like)
        self._family, self.size, count = (
            like.model.parameters,
            like.start.size,
            len(unknown.bands) - 1,
        )
        bands = [f"{unknown.name} {low}-{high - 1}" for low, high in pairwise(unknown.bands)]
        self.names, self.start = [*like.names, *bands], np.r_[like.start, np.ones(count)]
        self._lower = np.r_[like.lower, np.full(count, _LEAST_AMPLITUDE)]
        self._upper = np.r_[like.upper, np.full(count, np.inf)]

    def amplitude(self, point: Array, ell: Array) -> Array:
        """The factor on the field's start spectrum at these multipoles."""
        return np.asarray(np.r_[1, point[self.size :], 1][self._unknown.band_of(ell) + 1])

    def allows(self, point: Array) -> bool:
        """Whether skies can be simulated there."""
        inside = np.all((point >= self._lower) & (point <= self._upper))
        return bool(inside and self._family.allows(point[: self.size]))

    def toward(self, point: Array, step: Array) -> Array:
        """As far along a step as is allowed, sliding along the bounds."""
        end = np.clip(point + step, self._lower, self._upper)
        end[: self.size] = self._family.pull_in(end[: self.size])
        tries = (np.clip(point + (end - point) / 2**k, self._lower, self._upper) for k in range(20))
        return next(filter(self.allows, tries), point)


class Simulation(NamedTuple):
    """A sky by its number. The same number gives the same random phases at any parameters."""

    number: int
    point: Array


@dataclass(frozen=True, eq=False)
class Score:
    """The gradient in the parameters of ``ln p(d, f)``, at the field ``f`` that maximises it.

    The sky is marginalised. Terms that do not depend on the data are left out, as only differences
    from simulations are used. Those go through the same iteration as the data, so stopping it
    early costs some precision and adds no bias.

    Attributes
    ----------
    point
        The parameters at which the gradient is taken.
    """

    estimator: Estimator
    point: Array

    @classmethod
    def at(cls, like: Likelihood, estimator: Estimator, point: Array) -> Self:
        """With the weights of these parameters, and the mean field of the start."""
        start, parameters = unknown_field_of(like).spectrum, Parameters(like)
        spectrum = start * parameters.amplitude(point, np.arange(float(start.size)))
        return cls(replace(estimator, theta=point[: parameters.size], spectrum=spectrum), point)

    def __call__(self, like: Likelihood, simulation: Simulation | None) -> Array:
        """The score of a simulation, or that of the data."""
        data = like.data if simulation is None else self._simulate(like, simulation)
        return self._measure(like, data)[0]

    def with_reconstruction(self, like: Likelihood, _: object) -> Array:
        """The data's score, followed by what :func:`packed` gives."""
        score, fit, found = self._measure(like, like.data)
        return np.append(score, packed(found, self.estimator.chi2(fit, found)))

    def _measure(self, like: Likelihood, data: Array) -> tuple[Array, SkyFit, Filtered]:
        estimator = self.estimator
        fit = estimator.fit(like)
        found, amplitudes = estimator.maximum(fit, data), self.point[like.start.size :]
        found = estimator.settled(fit, data, found)
        band, white = fit.unknown.band_of(fit.unknown.modes.ell), estimator.white(fit, found.field)
        of_field = np.bincount(band + 1, white**2, amplitudes.size + 2)[1:-1] / (2 * amplitudes)
        of_model = like.quadratic(estimator.theta, fit.solution(data, found))
        return np.r_[of_model, of_field], fit, found

    def _simulate(self, like: Likelihood, simulation: Simulation) -> Array:
        unknown, parameters, (number, point) = unknown_field_of(like), Parameters(like), simulation
        rng = like.rng("muse", number)
        field = unknown.draw(rng) * np.sqrt(parameters.amplitude(point, unknown.modes.ell))
        plain = like.model.system(point[: parameters.size])
        system = unknown.distorting(unknown.with_power(plain, self.estimator.added), field)
        signal = system.gain @ rng.standard_normal(system.gain.shape[1])
        return signal + system.noise_root @ rng.standard_normal(system.noise_root.shape[1])
