"""An approximate Wiener filter: extend each map into its mask, and filter as for even noise.

That noise is at the geometric mean of the extreme depths. Correlated noise is probed for the weight
that it leaves each multipole (:mod:`.colour`). The filter stops where the signal is far below the
noise. On large maps so do the transforms around it, except in the last check of the error bound.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cmbframe.interfaces import (
    Array,
    Diagonal,
    Linear,
    Observation,
    Operator,
    System,
    block_diagonal,
)

from .colour import scrambled, weight_by_mode
from .depth import share_polarisation, typical_depth
from .inpainting import continuation, fit_polynomial
from .stokes import TEMPERATURE, stokes_parts, synthesis_by_part
from .uniform import SignalToNoise, by_multipole, signal_power

_NEGLIGIBLE = 0.02  # signal over noise, at the depth that the filter assumes
_SPIN_COST = 3  # of a transform of Q and U, over one of I
_WORTHWHILE = 0.5  # the most that a guide's transforms may cost, over the system's
_LEAST_SAMPLES = 500_000  # with fewer, its set-up and the second look at the bound undo the gain


class WienerFilter:
    """``X = (I + F^T U F)^-1 F^T sum_j a_j b_j / N_j Y^T W E_j``, from maps to white modes.

    ``E`` extends a map, ``Y^T W`` analyses it, and ``U`` is the weight that even noise would give.

    Parameters
    ----------
    system
        Its observations' pixels are those of positive ``depth``, and its priors tune ``E``.
    colours
        For each channel, a factor on the weight of each mode.
    """

    @classmethod
    def of(cls, system: System) -> "WienerFilter":
        """That of a system of maps."""
        return cls(system, [weight_by_mode(o, system.modes) for o in system.observations])

    def __init__(self, system: System, colours: Sequence[Array]) -> None:
        pairs = list(zip(system.observations, colours, strict=True))
        gains = [
            typical_depth(observation)[:, None] * colour * observation.transfer
            for observation, colour in pairs
        ]
        self._weights = [
            gain * observation.transfer for gain, (observation, _) in zip(gains, pairs, strict=True)
        ]
        signal = sum(weight * signal_power(system, j) for j, weight in enumerate(self._weights))
        self._ell, ratios = by_multipole(system, np.asarray(signal))
        self._ratios = share_polarisation(ratios)
        self._limits = _limits(system, self._ell, ratios)
        for rows, limit in zip(stokes_parts(system.modes.fields), self._limits, strict=True):
            for weight in self._weights:
                weight[rows, system.modes.ell > limit] = 0
        self._extensions: dict[tuple[bytes, bool], Operator] = {}
        self._analysis = block_diagonal(list(map(self._analyse, system.observations, gains)))

    def _analyse(self, observation: Observation, gain: Array) -> Operator:
        """``diag(gain) Y^T W E``."""
        geometry, area = observation.geometry, observation.geometry.pixel_area
        extensions = [self._extension(observation, row) for row in range(len(observation.depth))]
        if np.ndim(area):
            extensions, area = [Diagonal(np.asarray(area)) @ one for one in extensions], 1
        parts = synthesis_by_part(geometry, self._limits)
        blocks = [synthesis.T @ block_diagonal(extensions[rows]) for rows, synthesis in parts]
        return Diagonal(gain * area) @ block_diagonal(blocks)

    def _extension(self, observation: Observation, row: int) -> Operator:
        """Channels with one mask share one extension, which keeps their signals alike."""
        geometry, observed = observation.geometry, observation.depth[row] > 0
        if (key := (observed.tobytes(), geometry.stokes[row] == "I")) not in self._extensions:
            area = float(np.mean(geometry.pixel_area))
            fit = fit_polynomial(self._ell, self._ratios[row], area)
            self._extensions[key] = continuation(geometry, observed, *fit)
        return self._extensions[key]

    def guide(self, system: System) -> tuple[Observation, ...] | None:
        """The maps with transforms that stop where the filter does, if that saves enough.

        A trial shows whether their response is a plain synthesis of their transfer.
        """
        rows = stokes_parts(system.modes.fields)
        work = [1 if part is TEMPERATURE else _SPIN_COST for part in rows]
        saving = np.average((np.array(self._limits) / system.modes.lmax) ** 2, weights=work)
        if saving > _WORTHWHILE or system.noise.shape[0] < _LEAST_SAMPLES or not system.is_plain:
            return None
        maps = tuple(map(self._low_pass, system.observations))
        low = system.modes.ell <= min(self._limits)
        sky = scrambled(system.modes.size) * np.tile(low, len(system.modes.fields))
        for given, cheap in zip(system.observations, maps, strict=True):
            samples = given.response.apply(sky)
            if np.linalg.norm(samples - cheap.response.apply(sky)) > 1e-9 * np.linalg.norm(samples):
                return None
        return maps

    def _low_pass(self, observation: Observation) -> Observation:
        parts = synthesis_by_part(observation.geometry, self._limits, observation.pixels)
        synthesis = block_diagonal([block for _, block in parts])
        return replace(observation, response=synthesis @ Diagonal(observation.transfer))

    def at(self, system: System) -> Operator:
        """``X`` for the system's priors, which must be isotropic, and its mixing."""
        analysis = system.mixed(self._analysis.T).T
        if system.distortion is not None:  # it is nearly orthogonal
            others = [Linear((system.modes.size,) * 2, np.copy)] * (len(system.priors) - 1)
            analysis = block_diagonal([system.distortion.T, *others]) @ analysis
        covariance = SignalToNoise(system, self._weights).posterior_covariance()
        return covariance @ system.root.T @ analysis


def _limits(system: System, ell: Array, ratios: Array) -> list[int]:
    """For I and for Q and U. Higher modes hold only noise, or are aliases of lower ones."""
    lmax, fields = system.modes.lmax, system.modes.fields
    resolved, limits = max(o.geometry.ell_limit for o in system.observations), []
    for rows in stokes_parts(fields):
        limit = min(ell[ratios[rows].max(axis=0) > _NEGLIGIBLE].max(initial=2) + 1, resolved)
        limits.append(int(limit) if limit < 0.85 * lmax else lmax)
    return limits
