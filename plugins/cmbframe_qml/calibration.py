"""All that the estimate ``start + F^-1 (q - <q>)`` needs but the data's own ``q``."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from cmbframe import InputError, Likelihood
from cmbframe.interfaces import Array

from . import moments, transfer
from .accuracy import loosest_tolerance
from .labels import warn
from .maps import MapSet
from .moments import Moments, Source
from .noise import ShownNoise, shown_noise
from .response import measured_response
from .statistic import Statistic
from .weights import splits

NoiseBias = Literal["model", "splits", "simulations"]

_LEAST_MAPS = 5
_PLAIN_SKIES = 100  # for the transfer function, whose error acts only on departures from the start
_ROUGH = 0.15  # the relative error of an error bar that deserves a warning
_EXACT = 0.002  # sigma: what solves may add to an estimate that has no Monte Carlo error


class Calibration(NamedTuple):
    """The estimate is ``offset + matrix @ q``.

    Attributes
    ----------
    covariance
        That of the estimate, if the start is the truth.
    mc_error
        The error that finite numbers of probes and simulations put on it there.
    precision
        The relative error of ``matrix``.
    tolerance
        That to which further maps are solved.
    """

    offset: Array
    matrix: Array
    covariance: Array
    mc_error: Array
    precision: float
    tolerance: float


class Inputs:
    """Where a run's knowledge of the sky and of the noise comes from."""

    def __init__(self, like: Likelihood, noise_bias: NoiseBias) -> None:
        self._like, self.noise_bias = like, noise_bias
        self.signal_maps = MapSet(like.model, "signal_simulations")
        self.noise_maps = MapSet(like.model, "noise_simulations")
        if noise_bias == "simulations" and not self.noise_maps:
            raise InputError('noise_bias = "simulations" needs `noise_simulations` in each channel')
        if noise_bias != "simulations" and self.noise_maps:
            warn('noise_simulations are not used unless noise_bias = "simulations"')
        if noise_bias == "splits":
            splits(like.model)
        if self.signal_maps:
            transfer.free_spectra(like)
        for maps in self.used:
            if len(maps) < _LEAST_MAPS:
                raise InputError(f"{maps.key}: needs {_LEAST_MAPS} or more maps, got {len(maps)}")

    @property
    def used(self) -> list[MapSet]:
        """The user's maps of the sky and of the noise."""
        sets = [self.signal_maps, self.noise_maps][: 1 + (self.noise_bias == "simulations")]
        return [maps for maps in sets if maps]

    def check(self) -> None:
        """Read every map that will be needed."""
        for maps in self.used:
            maps.check(self._like)

    @property
    def are_modelled(self) -> bool:
        """Whether the model describes the data."""
        return self.noise_bias == "model" and not self.signal_maps

    @cached_property
    def differences(self) -> Any:
        """Those of the splits."""
        return self._like.differences(self._like.start)

    @cached_property
    def shown(self) -> ShownNoise | None:
        """The noise that the splits show, if that is what counts."""
        if self.noise_bias != "splits":
            return None
        if not (self.differences.pairs and self._like.data.any()):
            warn(
                "the error bars rest on the stated noise, as only the data of splits that are "
                "overlapping maps on one grid can show the true one; the estimate is unbiased"
            )
            return None
        return shown_noise(self._like, self.differences)

    def sources(self, mocks: Any) -> tuple[Source, Source]:
        """The sky and the noise. If the model describes both, one map holds them, for one solve."""
        if not self.are_modelled:
            return self.sky(mocks), self.noise(mocks)

        def whole(like: Likelihood, index: int) -> Array:
            return np.asarray(mocks.sky(rng := like.rng("sky", index), True) + mocks.noise(rng))

        return Source(whole), Source(whole, 0)

    def sky(self, mocks: Any, plain: bool = False) -> Source:
        """Maps of the sky alone; as the map-maker leaves it, unless ``plain``."""
        if self.signal_maps and not plain:
            return Source(self.signal_maps.samples, len(self.signal_maps))
        return Source(lambda like, index: mocks.sky(like.rng("sky", index), signs=True))

    def noise(self, mocks: Any) -> Source:
        """Maps of the noise alone."""
        if self.noise_bias == "simulations":
            return Source(self.noise_maps.samples, len(self.noise_maps))
        draw = self.shown.draw if self.shown else mocks.noise
        return Source(lambda like, index: draw(like.rng("noise", index)))


@dataclass(frozen=True)
class Response:
    """``F = d<q> / d theta``, and the same by multipole if it is not the likelihood's own."""

    fisher: Array
    by_multipole: Array | None
    precision: float

    @classmethod
    def of(cls, like: Likelihood, statistic: Statistic) -> Response:
        """Measure it."""
        precision = min(0.03, like.mc_error / 2)
        if not statistic.is_optimal:
            by_multipole, fisher = measured_response(like, statistic, 1.2 * precision)
            return cls(fisher, by_multipole, 1.2 * precision)
        return cls(like.fisher(like.start), None, 2 * precision)


def calibrate(
    like: Likelihood,
    statistic: Statistic,
    response: Response,
    inputs: Inputs,
    solve_error: float,
    many_maps: bool,
) -> Calibration:
    """Find the mean and the covariance of ``q``."""
    prior = like.model.parameters.prior
    curvature = prior.curvature(like.start)
    inverse = inverted(response.fisher + curvature, like.names)
    centre = like.start + inverse @ (prior.gradient(like.start) * (np.diag(curvature) > 0))
    to_sigmas = inverse / np.sqrt(np.diag(inverse))[:, None]
    if inputs.are_modelled and statistic.is_optimal:
        mean, error = like.expected_quadratic(like.start)
        # Where bands are nearly degenerate, probes of the trace do worse than simulations.
        if _errors(to_sigmas, error).max() < 1.5 * like.mc_error:
            tolerance = min(like.solver.tolerance, like.mc_error)
            if many_maps:
                goal = solve_error if error.any() else min(solve_error, _EXACT)
                tolerance = loosest_tolerance(like, statistic, to_sigmas, goal)
            errors = _errors(inverse, error), response.precision * error.any()
            return Calibration(centre - inverse @ mean, inverse, inverse, *errors, tolerance)

    mocks = inputs.differences.mocks
    sources = inputs.sources(mocks)
    tolerance = tolerance_for(like, statistic, to_sigmas, solve_error, inputs)
    found, matrix = moments.measure(like, statistic, sources, tolerance, inverse), inverse
    if inputs.signal_maps:
        plain = inputs.sky(mocks, plain=True)._replace(size=_PLAIN_SKIES)
        expected = moments.sky_mean(like, statistic, plain, tolerance)
        matrix = inverse @ np.linalg.inv(
            transfer.mixing(like, found.rows[0].mean(axis=0), expected)
        )
    if inputs.shown and response.by_multipole is not None:
        found = with_unevenness(found, inputs.shown, abs(response.by_multipole).sum(axis=(1, 2)))
    own = from_moments(found, sources, matrix, statistic.is_crossed)
    covariance = own.covariance + inverse @ curvature @ inverse.T
    return Calibration(
        centre + own.offset, matrix, covariance, own.mc_error, response.precision, tolerance
    )


def tolerance_for(
    like: Likelihood, statistic: Statistic, to_sigmas: Array, goal: float, inputs: Inputs
) -> float:
    """That for simulations. Overstated noise makes the true errors smaller than the model's."""
    lowest = min(inputs.shown.level.min(), 1) if inputs.shown else 1
    return loosest_tolerance(like, statistic, to_sigmas / lowest, min(goal, 2 * like.mc_error))


def with_unevenness(found: Moments, shown: ShownNoise, weights: Array) -> Moments:
    """Scale the noise's own term, given each parameter's ``weights`` by multipole."""
    ell = np.arange(weights.shape[1], dtype=float)
    weights = weights / np.maximum(ell * (ell + 1), 1) + 1e-300  # of l(l+1)C_l
    factor = np.sqrt(weights @ shown.at(ell, shown.unevenness) / weights.sum(axis=1))
    terms = found.terms.copy()
    terms[:, 2] *= np.outer(factor, factor)
    return replace(found, terms=terms)


def from_moments(
    found: Moments, sources: tuple[Source, Source], matrix: Array, crossed: bool
) -> Calibration:
    """The estimate ``matrix @ (q - <q>)``. Its errors include the user's finite number of maps."""
    parts, mean, error = found.covariances, np.zeros(len(matrix)), np.zeros(matrix.shape)
    covariance = parts.sum(axis=0)
    for kind, source in enumerate(sources[: 1 if crossed or sources[1].size == 0 else 2]):
        mean += found.rows[kind].mean(axis=0)
        if source.size is None:
            error += found.error_of_mean(kind)
        else:
            error += parts[2 * kind] / source.size
            covariance += parts[2 * kind] / source.size
    rough = np.sqrt(found.roughness(matrix)[1].sum(axis=0).max()) / 2
    rough = max(rough, 1 / np.sqrt(2 * min(n for n in found.pairs.sum(axis=0) if n)))
    if rough > _ROUGH:
        warn(
            f"so few simulations give the error bars only to {rough:.0%}; use more, or wider bands"
        )
    covariance = matrix @ covariance @ matrix.T
    return Calibration(-matrix @ mean, matrix, covariance, _errors(matrix, error), 0.0, 0.0)


def inverted(fisher: Array, names: list[str]) -> Array:
    """The inverse of a response, or an error that names what it cannot measure."""
    if (blind := np.diag(fisher) <= 0).any():
        raise InputError(
            f"the estimator does not respond to {', '.join(np.array(names)[blind])}; hold that "
            "fixed. The cross products of splits do not depend on the noise, for one"
        )
    scale = np.sqrt(np.outer(np.diag(fisher), np.diag(fisher)))
    values, vectors = np.linalg.eigh(fisher / scale)
    if values[0] < 1e-10:
        tangled = ", ".join(np.array(names)[abs(vectors[:, 0]) > 0.3 * abs(vectors[:, 0]).max()])
        raise InputError(f"the data cannot tell {tangled} apart; use wider bands, or a prior")
    return np.asarray(vectors / values @ vectors.T / scale)


def _errors(matrix: Array, covariance: Array) -> Array:
    return np.asarray(np.sqrt(np.diag(matrix @ covariance @ matrix.T).clip(0)))
