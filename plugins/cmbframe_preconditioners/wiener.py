"""An approximate Wiener filter: extend each map into its mask, and filter as for even noise."""

from collections.abc import Sequence

import numpy as np

from cmbframe.interfaces import (
    Array,
    Diagonal,
    Flags,
    Geometry,
    Observation,
    Operator,
    Select,
    System,
    block_diagonal,
)

from .depth import share_polarisation, typical_depth
from .inpainting import Inpainting, fit_polynomial
from .uniform import SignalToNoise, by_multipole, signal_power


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

    def __init__(self, system: System, colours: Sequence[Array]) -> None:
        pairs = list(zip(system.observations, colours, strict=True))
        gains = [typical_depth(seen)[:, None] * colour * seen.transfer for seen, colour in pairs]
        self._weights = [gain * seen.transfer for gain, (seen, _) in zip(gains, pairs, strict=True)]
        signal = sum(weight * signal_power(system, j) for j, weight in enumerate(self._weights))
        self._ell, ratios = by_multipole(system, np.asarray(signal))
        self._ratios = share_polarisation(ratios)
        self._extensions: dict[tuple[bytes, bool], Operator] = {}
        self._analysis = block_diagonal(list(map(self._analyse, system.observations, gains)))

    def _analyse(self, seen: Observation, gain: Array) -> Operator:
        """``diag(gain) Y^T W E``."""
        geometry, area = seen.geometry, seen.geometry.pixel_area
        extend = block_diagonal([self._extension(seen, row) for row in range(len(seen.depth))])
        if np.ndim(area):
            extend, area = Diagonal(np.tile(area, len(seen.depth))) @ extend, 1
        return Diagonal(gain * area) @ geometry.synthesis().T @ extend

    def _extension(self, seen: Observation, row: int) -> Operator:
        """Channels with one mask share one extension, which keeps their signals alike."""
        geometry, observed = seen.geometry, seen.depth[row] > 0
        if (key := (observed.tobytes(), geometry.stokes[row] == "I")) not in self._extensions:
            area = float(np.mean(geometry.pixel_area))
            polynomial = fit_polynomial(self._ell, self._ratios[row], area)
            self._extensions[key] = _extension(geometry, observed, polynomial)
        return self._extensions[key]

    def at(self, system: System) -> Operator:
        """``X`` for the system's priors, which must be isotropic, and its mixing."""
        analysis = system.mixed(self._analysis.T).T
        covariance = SignalToNoise(system, self._weights).posterior_covariance()
        return covariance @ system.root.T @ analysis


def _extension(geometry: Geometry, observed: Flags, polynomial: Array) -> Operator:
    has_edge = observed.any() and not observed.all()
    if has_edge and polynomial.size > 1 and geometry.neighbours(np.zeros(1, np.intp)) is not None:
        return Inpainting(geometry, observed, polynomial)
    return Select(observed).T
