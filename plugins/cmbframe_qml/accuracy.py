"""How far each further map must be solved.

The solver's tolerance bounds the error of every one of a map's modes. A band power averages over
many, and is far less demanding. So a few maps are solved exactly and then roughly, and the
loosest tolerance is taken at which none of their estimates has moved.
"""

import numpy as np

from cmbframe import Likelihood
from cmbframe.interfaces import Array

from .statistic import Statistic

_SIMULATIONS = 2  # beside the data
_LOOSEST = 0.16  # over the norm of a map's solution, which is the root of its number of samples
_RUNG = 2**0.75


def loosest_tolerance(
    like: Likelihood, statistic: Statistic, to_sigmas: Array, goal: float
) -> float:
    """That at which ``to_sigmas @ q`` moves by less than ``goal``."""
    tightest = min(like.solver.tolerance, goal)
    pilots = range(-1 if like.data.any() else 0, _SIMULATIONS)

    def solve(tolerance: float) -> Array:
        def task(like: Likelihood, index: int) -> Array:
            samples = (
                like.data if index < 0 else like.simulate(like.start, like.rng("pilot", index))
            )
            return statistic(like, samples, tolerance)

        return np.array(like.map(task, pilots, "choosing the tolerance"))

    exact = solve(tightest)
    tolerance = _LOOSEST * np.sqrt(like.data.size / len(statistic.splits))
    while tolerance > tightest:
        shift = abs((solve(tolerance) - exact) @ to_sigmas.T).max()
        if shift < goal:
            return float(tolerance)
        tolerance /= np.clip(np.sqrt(shift / goal), _RUNG, 10)  # a shift is at most quadratic in it
    return tightest
