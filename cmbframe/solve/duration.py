"""How long solving takes."""

from collections.abc import Callable
from time import perf_counter

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.interfaces import Preconditioner, System

_UNKNOWN_COST = 100  # applications a solve, for a preconditioner that declares no cost
_WARM = 0.6  # the cost of a solve that starts from an earlier one, or that may stop early


def solving_seconds(system: System, preconditioner: Preconditioner, solves: float) -> float:
    """About how long a run takes on this machine, as it is loaded now.

    One application of the system is timed, and multiplied by the cost that the preconditioner
    predicts for a solve. The set-up counts as one more solve.
    """
    cost = preconditioner.choose(system).cost(system)
    samples, times = system.observations[0].data, list[float]()
    if len(system.observations) > 1:
        samples = np.ones(system.noise.shape[0])
    # The first time may be that of compiling. The halves go apart, which takes less memory.
    while len(times) < 2 or (len(times) < 5 and sum(times) < 1):
        times.append(
            2 * _seconds(system.response.apply_adjoint, samples)
            + _seconds(system.noise.apply, samples)
        )
    applications = (cost if np.isfinite(cost) else _UNKNOWN_COST) * (2 + _WARM * (solves - 1))
    return applications * min(times)


def _seconds(work: Callable[[Array], Array], samples: Array) -> float:
    began = perf_counter()
    work(samples)
    return perf_counter() - began
