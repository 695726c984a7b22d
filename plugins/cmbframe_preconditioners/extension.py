"""Two preconditioners from one approximate Wiener filter.

Let ``X`` take data to white modes: extend each map smoothly into its mask, and filter it as if the
noise were even. The exact filter minimises both of

    (I - G X)^T N^-1 (I - G X) + X^T X   >=   S^-1
    (I - X G) (I - X G)^T + X N X^T      >=   A^-1

so they are positive definite for any ``X``, and their error is of second order in that of ``X``.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cmbframe import InputError
from cmbframe.interfaces import (
    ApproximateInverse,
    Array,
    Diagonal,
    Flags,
    Geometry,
    Linear,
    Observation,
    Operator,
    Preconditioner,
    Select,
    System,
    block_diagonal,
)

from .forecast import Difficulty
from .inpainting import P, Inpainting, fit_polynomial
from .uniform import isotropic, posterior_covariance, signal_to_noise, typical_depth


class Extension(Preconditioner):
    """For maps: a Wiener filter of the map extended smoothly into its mask, in data space."""

    def prepare(self, system: System) -> Callable[[System], ApproximateInverse]:
        if not _all_maps(system):
            raise InputError('the preconditioner "extension" needs maps; try "pseudo_inverse"')
        wiener = _WienerFilter(system)
        return lambda system: _in_data_space(system, wiener)

    def cost(self, system: System) -> float:
        return 3.3 * Difficulty.of(system).extension_iterations if _all_maps(system) else np.inf


class PseudoInverse(Preconditioner):
    """For any data: the error covariance of the same filter on the depth maps, in mode space."""

    def prepare(self, system: System) -> Callable[[System], ApproximateInverse]:
        if not all(prior.is_isotropic for prior in system.priors):
            raise InputError('the preconditioner "pseudo_inverse" needs isotropic priors')
        maps = tuple(_as_map(seen) for seen in system.observations)
        wiener = _WienerFilter(replace(system, observations=maps))
        variance = np.concatenate([1 / seen.depth[seen.depth > 0] for seen in maps])
        return lambda system: _in_mode_space(
            replace(system, observations=maps), wiener.at(system), variance
        )

    def cost(self, system: System) -> float:
        if not all(prior.is_isotropic for prior in system.priors):
            return np.inf
        return 3.5 * Difficulty.of(system).extension_iterations


def _all_maps(system: System) -> bool:
    return all(seen.pixels is not None for seen in system.observations)


def _as_map(seen: Observation) -> Observation:
    if seen.pixels is not None:
        return seen
    return replace(seen, response=seen.geometry.synthesis(seen.depth > 0) @ Diagonal(seen.transfer))


class _WienerFilter:
    """``X``, of which the inpainting does not depend on the spectrum."""

    def __init__(self, system: System) -> None:
        self._weights, self._analyses = [], []
        known: dict[tuple[bytes, bool], Operator] = {}
        for channel, seen in enumerate(system.observations):
            depth, area = typical_depth(seen)[:, None] * P.get("t", 1), seen.geometry.pixel_area
            self._weights.append(depth * seen.transfer**2)
            ell, ratio = signal_to_noise(system, channel, self._weights[-1])
            rows = []
            for stokes, observed in zip(seen.geometry.stokes, seen.depth > 0, strict=True):
                if (key := (observed.tobytes(), stokes == "I")) not in known:
                    signal = ratio[0] if stokes == "I" else ratio[-2:].mean(axis=0)
                    polynomial = fit_polynomial(ell, signal, float(np.mean(area)))
                    known[key] = _extension(seen.geometry, observed, polynomial)
                rows.append(known[key])
            analysis = seen.geometry.synthesis().T
            if np.ndim(area):
                analysis = analysis @ Diagonal(np.tile(area, len(rows)))
            else:
                depth = depth * area
            self._analyses.append(Diagonal(depth * seen.transfer) @ analysis @ block_diagonal(rows))

    def at(self, system: System) -> Operator:
        mixing, size = system.mixing, system.modes.size
        analysis = block_diagonal(self._analyses)
        if mixing.tolist() != [[1]]:
            analysis = (
                Linear(
                    (mixing.shape[1] * size, mixing.shape[0] * size),
                    lambda channels: (mixing.T @ channels.reshape(-1, size)).ravel(),
                    lambda skies: (mixing @ skies.reshape(-1, size)).ravel(),
                )
                @ analysis
            )
        return posterior_covariance(system, self._weights) @ system.root.T @ analysis


def _extension(geometry: Geometry, observed: Flags, polynomial: Array) -> Operator:
    has_edge = observed.any() and not observed.all()
    if has_edge and polynomial.size > 1 and geometry.neighbours(np.zeros(1, np.intp)) is not None:
        return Inpainting(geometry, observed, polynomial)
    return Select(observed).T


def _in_data_space(system: System, wiener: _WienerFilter) -> ApproximateInverse:
    model = isotropic(system)
    inverse = ApproximateInverse.from_wiener_filter(model, wiener.at(model))
    # The filter of an averaged prior gives white modes that are not the system's.
    return inverse if model is system else inverse._replace(wiener=None)


def _in_mode_space(system: System, wiener: Operator, variance: Array) -> ApproximateInverse:
    gain = system.response @ system.root

    def apply(white: Array) -> Array:
        weighted = wiener.apply_adjoint(white)
        missed = white - gain.apply_adjoint(weighted)
        return missed + wiener.apply(variance * weighted - gain.apply(missed))

    return ApproximateInverse("mode", Linear((gain.shape[1],) * 2, apply))
