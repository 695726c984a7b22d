"""How exactly each map must be weighted.

The solver's tolerance bounds the error of every one of a map's modes. A band power averages over
many, and is far less demanding. So a few maps are solved exactly and then cheaply, and the cheapest
way is taken that leaves their estimates close enough.
"""

import numpy as np

from cmbframe import Likelihood
from cmbframe.interfaces import Array

from . import polynomial
from .statistic import Statistic

_LARGE = 100_000  # samples, from which the cost of a solve matters more than 2% of an error bar
_LEAST_ROUGH = 0.1  # sigma; nearer than this, it is better to solve than to calibrate other weights
_MOST_TERMS = 9
_PILOT_ERROR = 1e-3  # over the norm of a map's solution, which is the root of its number of samples
_SIMULATIONS = 2  # beside the data
_LOOSEST = 0.16  # over that norm too
_RUNG = 2**0.75


def default_solve_error(like: Likelihood, crossed: bool) -> float:
    """The weights of splits have to be calibrated in any case, so they may as well be cheap."""
    if like.data.size > _LARGE:
        return 0.2
    return _LEAST_ROUGH if crossed else 0.02


def shortest_polynomial(like: Likelihood, statistic: Statistic, goal: float) -> Array:
    """The coefficients of weights whose estimates scatter by less than ``goal``; or none.

    They are fitted on one simulation, and judged on another.
    """
    if goal < _LEAST_ROUGH or not statistic.form.is_power.any():
        return np.empty(0)
    tolerance = _PILOT_ERROR * np.sqrt(like.data.size / len(statistic.splits))

    def pilot(like: Likelihood, index: int) -> Array:
        if not statistic.can_be_polynomial(like):
            return np.empty(0)
        samples = like.simulate(like.start, like.rng("pilot", index))
        rows = statistic.term_summaries(like, samples, _MOST_TERMS)
        exact = statistic.summary(like, samples, tolerance)
        # Each split counts alone, as their errors do not cancel in the cross products.
        by_split = np.concatenate([rows, exact[None]]).swapaxes(0, 1)
        products = np.sum([statistic.form.products(own) for own in by_split], axis=0)
        return np.asarray(products.T[statistic.form.is_power])

    first, second = (like.map(pilot, [index], "choosing the weights")[0] for index in range(2))
    for count in range(1, _MOST_TERMS + 1) if first.size else ():
        coefficients = polynomial.fit(first, count)
        if polynomial.scatter(second, coefficients).max() < goal:
            return coefficients
    return np.empty(0)


def loosest_tolerance(
    like: Likelihood, statistic: Statistic, to_sigmas: Array, goal: float
) -> float:
    """That at which ``to_sigmas @ q`` moves by less than ``goal``, if the maps are solved."""
    tightest = min(like.solver.tolerance, goal)
    if statistic.polynomial.size:
        return tightest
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
