"""Preconditioned conjugate gradients."""

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.errors import ConvergenceError
from cmbframe.linalg.operator import add_scaled


class ConjugateGradients:
    """The recurrence for ``A x = b`` from zero. The caller applies the matrices, and stops it.

    Attributes
    ----------
    residual
        ``b - A x``, up to rounding. It is the array given, updated in place.
    """

    def __init__(self, residual: Array) -> None:
        self.x, self.residual, self.iterations = np.zeros_like(residual), residual, 0
        self._direction, self._rho = self.x, np.inf
        self._gains: list[float] = []

    def direction(self, guess: Array) -> Array:
        """The next search direction, which overwrites the preconditioned residual ``guess``."""
        self.iterations += 1
        rho = self._positive(self.residual @ guess, "preconditioner")
        if self.iterations > 1:
            add_scaled(guess, rho / self._rho, self._direction)
        self._direction, self._rho = guess, rho
        return guess

    def advance(self, image: Array) -> float:
        """Move along the direction, given ``A`` times it. Returns the step's length."""
        step = self._rho / self._positive(self._direction @ image, "system")
        add_scaled(self.x, step, self._direction)
        add_scaled(self.residual, -step, image)
        self._gains.append(step * self._rho)
        return step

    def distance(self) -> float:
        """The length of ``x`` in the norm of ``A``."""
        return float(np.sqrt(sum(self._gains)))

    def estimated_error(self) -> float:
        """The error in the norm of ``A``, as the last quarter of the iterations suggest it.

        Each iteration lowers its square by a known amount (Hestenes and Stiefel 1952). While
        convergence is steady, the last few together exceed all that are to come, and by the more
        the faster it is. It is no bound.
        """
        count = max(2, len(self._gains) // 4)
        recent, before = sum(self._gains[-count:]), sum(self._gains[-2 * count : -count])
        if not recent < 0.05 * sum(self._gains):
            return np.inf
        share = recent / (before - recent) if before > 2 * recent else 1
        return float(np.sqrt(recent * max(share, 0.25)))

    def _positive(self, value: Array, culprit: str) -> float:
        if not value > 0:
            raise ConvergenceError(
                f"conjugate gradients broke down at iteration {self.iterations}: the {culprit} is "
                "not positive definite; run the checks of cmbframe.testing on your plugins"
            )
        return float(value)
