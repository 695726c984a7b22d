"""The preconditioner interface."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from cmbframe.interfaces.operator import Operator
from cmbframe.interfaces.options import Options
from cmbframe.interfaces.system import System


class ApproximateInverse(NamedTuple):
    """A symmetric positive definite operator, and the space that it works in."""

    space: Literal["mode", "data"]
    """In mode space it stands for ``A^-1``, and in data space for ``S^-1``."""
    operator: Operator


class Preconditioner(Options):
    """A way to speed up conjugate gradients. It changes a solve's cost, never its accuracy."""

    @abstractmethod
    def prepare(self, system: System) -> Callable[[System], ApproximateInverse]:
        """Do the set-up that a whole run can share, given the system at the start spectrum.

        The function returned is called for each spectrum of the run, with a system that differs
        in its priors alone. Its result must not depend on earlier calls. Raise
        :class:`~cmbframe.InputError` for a system that this method cannot serve.
        """

    def cost(self, system: System) -> float:
        """Roughly how long a solve would take, in applications of ``A``.

        ``auto`` takes the cheapest preconditioner, and never one whose cost is infinite.
        """
        return np.inf
