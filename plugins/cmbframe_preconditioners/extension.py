"""Two preconditioners from one approximate Wiener filter.

Let ``X`` take data to white modes: extend each map smoothly into its mask, and filter it as if the
noise were even. The exact filter minimises both of

    (I - G X)^T N^-1 (I - G X) + X^T X   >=   S^-1
    (I - X G) (I - X G)^T + X N X^T      >=   A^-1

so they are positive definite for any ``X``, and their error is of second order in that of ``X``.
The first is ``extension``, and the second ``pseudo_inverse``. An iteration of either takes three
pairs of transforms. The filter knows one noise level, so both are slow on a tapered survey. Its
continuation is not band-limited, so the iterations also grow as the root of signal over noise at a
sharp band limit. The narrow pixels of CAR at high latitude cost a few more than HEALPix's.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cmbframe import InputError
from cmbframe.interfaces import (
    ApproximateInverse,
    Array,
    Diagonal,
    Linear,
    Observation,
    Operator,
    Preconditioner,
    System,
)

from .colour import scrambled, weight_by_mode
from .depth import typical_depth
from .difficulty import Difficulty, strongest_noise
from .uniform import isotropic
from .wiener import WienerFilter


class Extension(Preconditioner):
    """For maps: a Wiener filter of the map extended smoothly into its mask, in data space.

    Examples
    --------
    >>> import cmbframe as cf
    >>> from cmbframe_healpix import Healpix
    >>> beam, noise = {"kind": "gaussian", "fwhm_arcmin": 1800}, {"kind": "white", "rms": 5}
    >>> channel = cf.MapChannel(beam=beam, noise=noise)
    >>> model = cf.Model(Healpix(nside=2, lmax=4), channel, cf.BandPowers(bands=[2, 5]))
    >>> system = model.system()
    >>> posterior = cf.Solver(preconditioner=Extension()).prepare(system)(system)
    >>> posterior.solve(np.arange(48.0)).info.error < 0.1
    True
    """

    def prepare(self, system: System) -> Callable[[System], ApproximateInverse]:
        if not _all_maps(system):
            raise InputError('the preconditioner "extension" needs maps; try "pseudo_inverse"')
        wiener, start = WienerFilter.of(system), system.observations
        maps = wiener.guide(system) if system.is_isotropic else None

        def at(system: System) -> ApproximateInverse:
            model = isotropic(system)
            guide = (
                replace(model, observations=maps) if maps and model.observations == start else None
            )
            inverse = ApproximateInverse.from_wiener_filter(model, wiener.at(model), guide)
            # The filter of an averaged prior gives white modes that are not the system's.
            return inverse if model is system else inverse._replace(wiener=None)

        return at

    def cost(self, system: System) -> float:
        return 4 + 3.3 * _iterations(system) if _all_maps(system) else np.inf

    def memory(self, system: System) -> float:
        return _inpainting_bytes(system)


class PseudoInverse(Preconditioner):
    """For any data: the error covariance of a Wiener filter of the depth maps, in mode space.

    Examples
    --------
    >>> import cmbframe as cf
    >>> from cmbframe_healpix import Healpix
    >>> beam, noise = {"kind": "gaussian", "fwhm_arcmin": 1800}, {"kind": "white", "rms": 5}
    >>> channel = cf.MapChannel(beam=beam, noise=noise)
    >>> model = cf.Model(Healpix(nside=2, lmax=4), channel, cf.BandPowers(bands=[2, 5]))
    >>> system = model.system()
    >>> posterior = cf.Solver(preconditioner=PseudoInverse()).prepare(system)(system)
    >>> posterior.solve(np.arange(48.0)).info.error < 0.1
    True
    """

    def prepare(self, system: System) -> Callable[[System], ApproximateInverse]:
        if not system.is_isotropic:
            raise InputError(
                'the preconditioner "pseudo_inverse" needs isotropic priors; try "diagonal"'
            )
        maps = tuple(_as_white_map(observation, system) for observation in system.observations)
        wiener = WienerFilter(replace(system, observations=maps), [np.ones(1)] * len(maps))
        variance = np.concatenate(
            [1 / observation.depth[observation.depth > 0] for observation in maps]
        )

        def at(system: System) -> ApproximateInverse:
            gain = replace(system, observations=maps).gain
            return ApproximateInverse("mode", _error_covariance(gain, wiener.at(system), variance))

        return at

    def cost(self, system: System) -> float:
        if not system.is_isotropic:
            return np.inf
        if _all_maps(system):
            return 4 + 4.5 * _iterations(system)
        # A time stream's A costs much more than the maps' transforms. But around a small, tapered
        # patch it sees the sky between the pixels' centres, where the filter only extrapolates.
        difficulty = Difficulty.of(system)
        edge = 1 + 4 * difficulty.masked**4 * min(difficulty.signal / 1e4, 1)
        return 4 + 2.5 * edge * _iterations(system)

    def memory(self, system: System) -> float:
        return _inpainting_bytes(system)


def _inpainting_bytes(system: System) -> float:
    """What an extension keeps; or what its set-up takes, less the solver's vectors to come."""
    rows = [row for observation in system.observations for row in observation.depth]
    masked = max(int(np.count_nonzero(row == 0)) for row in rows)
    return max(120 * masked, 320 * masked - 48 * system.noise.shape[0])


def _iterations(system: System) -> float:
    difficulty = Difficulty.of(system)
    components = len(system.priors) ** 0.7  # the extension is tuned to their sum
    factors = _aliasing(system, difficulty) * _envelopes(system, difficulty) * components
    return float(difficulty.filter_iterations * factors)


def _envelopes(system: System, difficulty: Difficulty) -> float:
    """The factor from correlated noise whose level varies, which the filter takes for even."""
    powers = strongest_noise(system).items()
    excess = [p * typical_depth(system.observations[j]).max() for j, p in powers]
    return float((1 + max(excess, default=0) * min(difficulty.depth_range - 1, 1) / 30) ** 0.25)


def _aliasing(system: System, difficulty: Difficulty) -> float:
    """The factor on the filter's iterations from a grid that cannot analyse the strong modes."""
    if difficulty.signal_at_lmax < 1:
        return 1.0
    geometry, modes = system.observations[0].geometry, system.modes
    highest = scrambled(modes.size) * np.tile(modes.ell >= 0.97 * modes.ell.max(), modes.shape[0])
    synthesis = geometry.synthesis()
    weighted = (synthesis @ highest).reshape(modes.shape[0], -1) * geometry.pixel_area
    defect = np.linalg.norm(synthesis.T @ weighted.ravel() - highest) / np.linalg.norm(highest)
    return float(np.sqrt(1 + 20 * defect**2 * difficulty.signal_at_lmax))


def _all_maps(system: System) -> bool:
    return all(observation.pixels is not None for observation in system.observations)


def _as_white_map(observation: Observation, system: System) -> Observation:
    """A response to the pixels of ``depth`` that gives about the channel's ``R^T N^-1 R``."""
    transfer = observation.transfer * np.sqrt(weight_by_mode(observation, system.modes))
    response = observation.geometry.synthesis(observation.depth > 0) @ Diagonal(transfer)
    return replace(observation, response=response, transfer=transfer)


def _error_covariance(gain: Operator, wiener: Operator, variance: Array) -> Operator:
    def apply(white: Array) -> Array:
        weighted = wiener.apply_adjoint(white)
        missed = white - gain.apply_adjoint(weighted)
        return missed + wiener.apply(variance * weighted - gain.apply(missed))

    return Linear((gain.shape[1],) * 2, apply)
