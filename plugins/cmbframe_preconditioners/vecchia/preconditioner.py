"""When ``vecchia`` applies, what it costs, and when it is set up anew."""

from collections.abc import Callable

import numpy as np

from cmbframe import InputError
from cmbframe.interfaces import ApproximateInverse, Array, Preconditioner, System, block_diagonal

from ..forecast import Difficulty, crosses_a_seam
from ..uniform import by_multipole, signal_power, typical_depth
from .polarised import polarised_inverse
from .scalar import scalar_inverse

_AFFORDABLE = 2e9  # bytes; beyond them it must win by a wider margin
_STALE = 10  # the factor of change in signal plus noise that is worth a new set-up


class Vecchia(Preconditioner):
    """For one map of very uneven depth: a sparse inverse Cholesky factor, in data space.

    It knows each pixel's true noise and the mask, and costs no transform, but it is slow to set up
    and takes some 500 bytes for each observed pixel.
    """

    def prepare(self, system: System) -> Callable[[System], ApproximateInverse]:
        if not _serves(system):
            raise InputError(
                'the preconditioner "vecchia" needs a single map, on a geometry with `quadtree`, '
                '`positions` and, for Q and U, `pointing`; try "auto"'
            )
        first, total = _inverse(system), _total_power(system)

        def at(system: System) -> ApproximateInverse:
            change = abs(np.log(_total_power(system) / total)).max()
            return first if change < np.log(_STALE) else _inverse(system)

        return at

    def cost(self, system: System) -> float:
        if not _serves(system):
            return np.inf
        seen, difficulty = system.observations[0], Difficulty.of(system)
        iterations = difficulty.vecchia_iterations * (8 if crosses_a_seam(seen) else 1)
        # Its own work, and its set-up shared between some 20 solves, grow with the observed area.
        observed = 1 - difficulty.masked
        cost = iterations * (1 + 1.2 * observed) + 6 * observed
        return cost * max(1, self.memory(system) / _AFFORDABLE)

    def memory(self, system: System) -> float:
        return 500 * system.noise.shape[0]


def _serves(system: System) -> bool:
    seen, one = system.observations[0], np.zeros(1, np.intp)
    if len(system.observations) > 1 or seen.pixels is None or not seen.data.size:
        return False
    geometry = seen.geometry
    if "Q" in geometry.stokes and geometry.pointing(one) is None:
        return False
    return geometry.positions(one) is not None and geometry.quadtree(one) is not None


def _total_power(system: System) -> Array:
    """Signal plus noise over noise, in a dozen bands."""
    seen = system.observations[0]
    weight = typical_depth(seen)[:, None] * seen.transfer**2
    ell, ratio = by_multipole(system, weight * signal_power(system, 0))
    bands = np.array_split(ratio, min(12, ell.size), axis=1)
    return np.array([1 + band.mean(axis=1) for band in bands])


def _inverse(system: System) -> ApproximateInverse:
    """Temperature and polarisation are taken for independent."""
    seen, power, blocks = system.observations[0], _seen_power(system), []
    if "I" in seen.geometry.stokes and seen.depth[0].any():
        blocks.append(scalar_inverse(seen.geometry, seen.depth[0], power[0]))
    if "Q" in seen.geometry.stokes and seen.depth[-2:].any():
        blocks.append(polarised_inverse(seen.geometry, seen.depth[-2:], power[-2:]))
    return ApproximateInverse("data", block_diagonal(blocks))


def _seen_power(system: System) -> Array:
    """Each field's spectrum through the beam, at l = 0, 1, ..."""
    transfer = system.observations[0].transfer
    ell, signal = by_multipole(system, transfer**2 * signal_power(system, 0))
    known = (ell >= 2) | (ell == ell[-1])  # below l = 2 the offsets stand in for signal
    every = np.arange(max(ell[-1], 2) + 1)
    return np.array([np.interp(every, ell[known], values[known]) for values in signal])
