"""The preconditioners ``none`` and ``diagonal``, which need no transform."""

from collections.abc import Callable

import numpy as np

from cmbframe.interfaces import ApproximateInverse, Diagonal, Preconditioner, System

from .depth import mean_depth
from .forecast import Difficulty
from .uniform import posterior_diagonal


class NoPreconditioner(Preconditioner):
    """Plain conjugate gradients in mode space."""

    def prepare(self, system: System) -> Callable[[System], ApproximateInverse]:
        identity = ApproximateInverse("mode", Diagonal(np.ones(system.root.shape[1])))
        return lambda _: identity


class DiagonalPreconditioner(Preconditioner):
    """The paper's: ``1 / (1 + C_l b_l^2 / N)``, with the weight ``1 / N`` averaged over the sky.

    It is exact for even noise and no mask. Fields and components are coupled within each mode.
    """

    def prepare(self, system: System) -> Callable[[System], ApproximateInverse]:
        weights = [mean_depth(seen)[:, None] * seen.transfer**2 for seen in system.observations]
        return lambda system: ApproximateInverse("mode", posterior_diagonal(system, weights))

    def cost(self, system: System) -> float:
        return Difficulty.of(system).diagonal_iterations
