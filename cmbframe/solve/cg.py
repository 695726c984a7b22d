"""Preconditioned conjugate gradients."""

from collections.abc import Callable

import numpy as np

from cmbframe.arrays import Array
from cmbframe.errors import ConvergenceError

Function = Callable[[Array], Array]


def conjugate_gradients(
    apply: Function,
    precondition: Function,
    residual: Array,
    done: Callable[[Array], bool],
    max_iterations: int,
) -> tuple[Array, int]:
    """Solve ``apply(x) = residual`` from zero, until ``done`` accepts the running residual.

    Returns ``x`` and the number of iterations. It may have stopped at ``max_iterations``, and the
    running residual drifts by rounding, so the caller must check the true one.
    """
    x, residual = np.zeros_like(residual), residual.copy()
    direction, previous = np.zeros_like(residual), np.inf
    for iteration in range(1, max_iterations + 1):
        guess = precondition(residual)
        rho = float(residual @ guess)
        direction *= rho / previous
        direction += guess
        image = apply(direction)
        curvature = direction @ image
        if not (rho > 0 and curvature > 0):
            culprit = "system" if rho > 0 else "preconditioner"
            raise ConvergenceError(
                f"conjugate gradients broke down at iteration {iteration}: the {culprit} is not "
                "positive definite; run the checks of cmbframe.testing on your plugins"
            )
        x += rho / curvature * direction
        residual -= rho / curvature * image
        previous = rho
        if done(residual):
            return x, iteration
    return x, max_iterations
