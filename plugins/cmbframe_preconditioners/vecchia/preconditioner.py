"""When ``vecchia`` applies, what it costs, and when it is set up anew."""

from collections.abc import Callable

import numpy as np

from cmbframe import InputError
from cmbframe.interfaces import (
    ApproximateInverse,
    Array,
    Observation,
    Preconditioner,
    System,
    block_diagonal,
)

from ..depth import typical_depth
from ..forecast import Difficulty
from ..uniform import by_multipole, signal_power
from .polarised import polarised_inverse
from .scalar import scalar_inverse

_BYTES = {"I": 500, "Q": 1500, "U": 1500}  # for each observed pixel, during the set-up
_AFFORDABLE = 2e9  # bytes; beyond them it must win by a wider margin
_STALE = 10  # the factor of change in signal plus noise that is worth a new set-up


class Vecchia(Preconditioner):
    """For one map of very uneven depth: a sparse inverse Cholesky factor, in data space.

    It knows each pixel's true noise and the mask, and costs no transform, but it is slow to set up
    and takes much memory.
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
        iterations = difficulty.vecchia_iterations * (8 if _crosses_a_seam(seen) else 1)
        # Its own work, and its set-up shared between some 20 solves, grow with the observed area.
        work, setup = (1.5, 9) if seen.geometry.stokes == "I" else (3, 40)
        cost = 6 + iterations + (iterations * work + setup) * (1 - difficulty.masked)
        return cost * max(1, self.memory(system) / _AFFORDABLE)

    def memory(self, system: System) -> float:
        seen = system.observations[0]
        rows = zip(seen.geometry.stokes, seen.depth, strict=True)
        return sum(_BYTES[stokes] * int(np.count_nonzero(depth)) for stokes, depth in rows)


def _serves(system: System) -> bool:
    seen, one = system.observations[0], np.zeros(1, np.intp)
    if len(system.observations) > 1 or seen.pixels is None or not seen.data.size:
        return False
    geometry = seen.geometry
    if "Q" in geometry.stokes and geometry.pointing(one) is None:
        return False
    return geometry.positions(one) is not None and geometry.quadtree(one) is not None


def _crosses_a_seam(seen: Observation) -> bool:
    """Whether deep pixels touch where their positions jump, as at a periodic patch's edge."""
    deep = seen.depth[0] > 0.1 * seen.depth[0].max()
    pixels = np.flatnonzero(deep)
    pixels = pixels[:: pixels.size // 3000 | 1]
    if (found := seen.geometry.neighbours(pixels)) is None:
        return False
    own, slot = np.nonzero((found.pixel >= 0) & deep[found.pixel])
    here, there = map(seen.geometry.positions, (pixels[own], found.pixel[own, slot]))
    assert here is not None
    assert there is not None
    return bool(np.any(np.linalg.norm(here - there, axis=1) > 2 * found.distance[own, slot] + 1e-9))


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
