"""A proof of how far a solve in data space is from the answer."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.data_model.wiener_inverse import WienerInverse
from cmbframe.interfaces import ApproximateInverse, System


class Bound(NamedTuple):
    """What a residual in data space implies."""

    error: float
    """A rigorous bound on the energy-norm error, once the correction is added to ``x``.

    With a guide it is an estimate, unless a proof was asked for and it is small enough.
    """
    correction: Array | None
    guess: Callable[[], Array]
    """Gives the preconditioned residual."""
    is_enough: bool


class ErrorBound:
    """The duality gap ``|c|^2 + |r - G c|^2_N^-1``, at ``c = 0`` or at a Wiener filter's ``X r``.

    A proof takes the system's own ``G`` and ``N``, so no preconditioner can make the bound wrong.
    Where ``N`` is costly to invert it takes the floor of ``N``, which can only raise the bound.
    """

    def __init__(self, system: System, inverse: ApproximateInverse) -> None:
        self._inverse, (self._weight, weight) = inverse, system.floor_weights
        wiener = inverse.corrector if inverse.wiener is None else inverse.wiener
        self._fitter = None if wiener is None else WienerInverse(system, wiener, weight)
        self._guide = None
        if inverse.guide is not None and inverse.wiener is not None:
            self._guide = WienerInverse(inverse.guide, inverse.wiener, system.weight)

    def __call__(self, residual: Array, enough: Callable[[float], float], prove: bool) -> Bound:
        """``enough`` gives the bound that will do, from ``r^T M r``; or from infinity, at least.

        A corrector is tried only when it could bring the bound down to that. A guide's gap stands
        in for the bound while it is above that, or if no proof is wanted.
        """
        fitter, inverse = self._fitter, self._inverse
        if fitter is not None and inverse.wiener is not None:
            cheap = self._guide or fitter
            correction, weighted, gap = cheap.fit(residual)
            goal, finish = enough(gap), partial(cheap.finish, correction, weighted)
            if cheap is not fitter and prove and gap <= goal**2:
                del weighted, finish
                gap, finish = fitter.gap(residual, correction)[1], partial(cheap.apply, residual)
            return Bound(gap**0.5, correction, finish, not gap > goal**2)
        plain = float(np.sqrt(residual @ self._weight.apply(residual)))
        if not plain > enough(np.inf):
            return Bound(plain, None, partial(inverse.operator.apply, residual), True)
        guess = inverse.operator.apply(residual)
        goal = enough(rho := float(residual @ guess))
        if fitter is not None and plain > goal and inverse.slack**2 * rho < goal**2:
            correction, _, gap = fitter.fit(residual)
            if gap < plain**2:
                return Bound(gap**0.5, correction, lambda: guess, gap <= goal**2)
        return Bound(plain, None, lambda: guess, plain <= goal)
