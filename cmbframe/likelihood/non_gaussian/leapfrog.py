"""The integrator and the Metropolis test of Hamiltonian Monte Carlo."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from cmbframe._utils.arrays import Array

Found = TypeVar("Found", covariant=True)

_WILDEST_ENERGY = 50.0


@dataclass(frozen=True)
class Evaluation(Generic[Found]):
    """The log density at a position, its gradient, and whatever was found on the way."""

    value: float
    gradient: Array
    found: Found


def leapfrog(
    evaluate: Callable[[Array], Evaluation[Found] | None],
    start: Evaluation[Found],
    position: Array,
    momentum: Array,
    step: Array,
    count: int,
    wildest_jump: float = np.inf,
) -> tuple[Evaluation[Found] | None, float]:
    """The end of a path of ``count`` steps, and its chance of acceptance.

    ``momentum`` is standard normal, and ``step`` is the time step over the root of each
    coordinate's mass. ``evaluate`` gives ``None`` where the density is zero.

    A path whose energy diverges, or that jumps too far, is given up before it reaches absurd
    values. Those tests read the same in both directions, as detailed balance needs.
    """
    here, energies = start, [momentum @ momentum / 2 - start.value]
    for _ in range(count):
        momentum = momentum + step * here.gradient / 2
        position = position + step * momentum
        if not abs(step * momentum).max() < wildest_jump or not (there := evaluate(position)):
            return None, 0.0
        here, momentum = there, momentum + step * there.gradient / 2
        energies.append(momentum @ momentum / 2 - here.value)
        if not np.ptp(energies) < _WILDEST_ENERGY:
            return None, 0.0
    return here, float(np.exp(np.minimum(energies[0] - energies[-1], 0)))
