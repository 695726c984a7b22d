"""An approximate Wiener filter: extend each map into its mask, and filter as for even noise."""

from collections.abc import Sequence

import numpy as np

from cmbframe.interfaces import (
    Array,
    Diagonal,
    Flags,
    Geometry,
    Linear,
    Operator,
    Select,
    System,
    block_diagonal,
)

from .inpainting import Inpainting, fit_polynomial
from .uniform import by_multipole, by_stokes, posterior_covariance, signal_power, typical_depth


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
        self._weights, analyses = [], []
        shared: dict[tuple[bytes, bool], Operator] = {}
        for channel, (seen, colour) in enumerate(zip(system.observations, colours, strict=True)):
            geometry, area = seen.geometry, seen.geometry.pixel_area
            gain = typical_depth(seen)[:, None] * colour * seen.transfer
            self._weights.append(gain * seen.transfer)
            ell, ratios = by_multipole(system, self._weights[-1] * signal_power(system, channel))
            rows = []
            for stokes, observed, ratio in zip(
                geometry.stokes, seen.depth > 0, by_stokes(ratios), strict=True
            ):
                # Channels with one mask share one extension, which keeps their signals alike.
                if (key := (observed.tobytes(), stokes == "I")) not in shared:
                    polynomial = fit_polynomial(ell, ratio, float(np.mean(area)))
                    shared[key] = _extension(geometry, observed, polynomial)
                rows.append(shared[key])
            analysis = geometry.synthesis().T
            if np.ndim(area):
                analysis = Diagonal(gain) @ analysis @ Diagonal(np.tile(area, len(rows)))
            else:
                analysis = Diagonal(gain * area) @ analysis
            analyses.append(analysis @ block_diagonal(rows))
        self._analysis = block_diagonal(analyses)

    def at(self, system: System) -> Operator:
        """``X`` for the system's priors, which must be isotropic, and its mixing."""
        analysis, mixing, size = self._analysis, system.mixing, system.modes.size
        if mixing.tolist() != [[1]]:
            unmix = Linear(
                (mixing.shape[1] * size, mixing.shape[0] * size),
                lambda channels: (mixing.T @ channels.reshape(-1, size)).ravel(),
                lambda skies: (mixing @ skies.reshape(-1, size)).ravel(),
            )
            analysis = unmix @ analysis
        return posterior_covariance(system, self._weights) @ system.root.T @ analysis


def _extension(geometry: Geometry, observed: Flags, polynomial: Array) -> Operator:
    has_edge = observed.any() and not observed.all()
    if has_edge and polynomial.size > 1 and geometry.neighbours(np.zeros(1, np.intp)) is not None:
        return Inpainting(geometry, observed, polynomial)
    return Select(observed).T
