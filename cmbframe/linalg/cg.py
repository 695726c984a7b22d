"""Preconditioned conjugate gradients: the recurrence, and a solver that a controller stops."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.errors import ConvergenceError
from cmbframe.linalg.operator import add_scaled

Function: TypeAlias = Callable[[Array], Array]

_SLOWEST = 5  # the most terms' worth that is expected of a series that hardly falls
_CONVERGING = 0.02  # the recent share of all progress; with more, slow modes may be hidden
_CAUTION = 1.2  # on surveys, the plain estimate of the error is good to about this factor


class Controller(NamedTuple):
    """When :func:`conjugate_gradients` stops. Either goal is enough.

    Examples
    --------
    >>> Controller(limit=100, squared_error=lambda energy: 1e-12 * energy).residual
    0.0
    """

    limit: int
    """The most iterations."""
    residual: float = 0.0
    """The goal for the length of ``r = b - A x``."""
    squared_error: Callable[[float], float] | None = None
    """The goal for ``r^T M r``, given ``x^T A x``. That is the squared error in the norm of ``A``,
    as far as the preconditioner ``M`` is its inverse."""


class Solution(NamedTuple):
    """Where conjugate gradients stopped, and whether that was at a goal."""

    x: Array
    iterations: int
    converged: bool


def conjugate_gradients(
    matrix: Function,
    target: Array,
    guess: Function,
    controller: Controller,
    *,
    flexible: bool = False,
    restrict: Function | None = None,
) -> Solution:
    """Solve ``A x = b`` from zero. ``A`` is positive definite, or semi-definite with b in range.

    Parameters
    ----------
    matrix, target
        Multiplication by ``A``; and ``b``.
    guess
        The preconditioner, which is roughly the inverse of ``A``. It returns a new array.
    flexible
        Whether the preconditioner may be nonlinear, as an inner iteration is.
    restrict
        A linear map, for the system ``restrict(matrix(x)) = restrict(target)``. ``target`` is then
        overwritten by ``target - matrix(x)``, which is what a fit leaves of its data.

    Examples
    --------
    >>> weights = np.array([1.0, 2.0, 4.0])
    >>> conjugate_gradients(lambda x: weights * x, np.ones(3), np.copy, Controller(9, 1e-9))
    Solution(x=array([1.  , 0.5 , 0.25]), iterations=3, converged=True)
    """
    cg = ConjugateGradients(restrict(target) if restrict else np.array(target, float), flexible)
    while not np.linalg.norm(cg.residual) <= controller.residual:
        rho = float(cg.residual @ (preconditioned := guess(cg.residual)))
        if controller.squared_error and rho <= controller.squared_error(cg.distance() ** 2):
            break
        if cg.iterations >= controller.limit or not rho > 0:
            return Solution(cg.x, cg.iterations, False)
        whole = matrix(direction := cg.direction(preconditioned))
        if not direction @ (image := restrict(whole) if restrict else whole) > 0:
            return Solution(cg.x, cg.iterations, False)
        step = cg.advance(image)
        if restrict:
            target -= step * whole
    return Solution(cg.x, cg.iterations, True)


class ConjugateGradients:
    """The recurrence for ``A x = b`` from zero. The caller applies the matrices, and stops it.

    The sky's solver drives it by hand, as its error bound shares work with the preconditioner.

    Attributes
    ----------
    residual
        ``b - A x``, up to rounding. It is the array given, updated in place.
    rho
        ``r^T M r``, for the last direction.
    """

    def __init__(self, residual: Array, flexible: bool = False) -> None:
        self.x, self.residual, self.iterations = np.zeros_like(residual), residual, 0
        self._direction, self.rho = self.x, np.inf
        self._gains: list[float] = []
        self._flexible = flexible
        self._last: Array | None = None  # A p / p^T A p, for the last direction p

    def direction(self, guess: Array) -> Array:
        """The next search direction, which overwrites the preconditioned residual ``guess``."""
        self.iterations += 1
        rho = self._positive(self.residual @ guess, "preconditioner")
        if self._last is not None:
            add_scaled(guess, -float(guess @ self._last), self._direction)
        elif self.iterations > 1:
            add_scaled(guess, rho / self.rho, self._direction)
        self._direction, self.rho = guess, rho
        return guess

    def advance(self, image: Array) -> float:
        """Move along the direction, given ``A`` times it. Returns the step's length."""
        step = self.rho / self._positive(self._direction @ image, "system")
        add_scaled(self.x, step, self._direction)
        add_scaled(self.residual, -step, image)
        self._gains.append(step * self.rho)
        if self._flexible:
            self._last = image * (step / self.rho)
        return step

    def distance(self) -> float:
        """The length of ``x`` in the norm of ``A``."""
        return float(np.sqrt(sum(self._gains)))

    def estimated_error(self, rho: float) -> float:
        """The error in the norm of ``A``, given ``r^T M r`` for the present residual.

        Each iteration lowers its square by a known amount (Hestenes and Stiefel 1952), and the next
        one by about the last step's length times ``rho``. The rest is a geometric series, at the
        rate of the last quarter of the iterations. A short step means a large condition number,
        and about its root of such gains still to come. It is no bound.
        """
        gains = [*self._gains, self._gains[-1] * abs(rho) / self.rho]
        count = max(1, len(gains) // 4)
        recent, before = sum(gains[-count:]), sum(gains[-2 * count : -count])
        if not recent < _CONVERGING * sum(gains):
            return np.inf
        later = recent * recent / max(before - recent, recent / _SLOWEST, 1e-300)
        return _CAUTION * float(np.sqrt(max(gains[-1] + later, np.sqrt(gains[-1] * abs(rho)))))

    def _positive(self, value: Array, culprit: str) -> float:
        if not value > 0:
            raise ConvergenceError(
                f"conjugate gradients broke down at iteration {self.iterations}: the {culprit} is "
                "not positive definite; run the checks of cmbframe.testing on your plugins"
            )
        return float(value)
