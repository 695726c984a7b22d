"""The preconditioner interface."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.interfaces.system import System
from cmbframe.linalg.operator import Operator
from cmbframe.options.base import Options


class WienerInverse(Operator):
    """``M = (I - G X)^T N^-1 (I - G X) + X^T X``, for an approximate Wiener filter ``X``.

    ``r^T S^-1 r`` is the least ``|x|^2 + |r - G x|^2_N^-1`` of any ``x``, and ``r^T M r`` is its
    value at ``x = X r``. So ``M >= S^-1`` whatever ``X`` is, with an error of second order.
    """

    def __init__(self, system: System, wiener: Operator, weight: Operator | None = None) -> None:
        self.shape = system.noise.shape
        self._weight, self._wiener = weight or system.weight, wiener
        self._gain = system.gain

    def fit(self, samples: Array) -> tuple[Array, Array, float]:
        """The first half of ``M r``: it gives ``x``, ``N^-1 (r - G x)`` and ``r^T M r``."""
        white = self._wiener.apply(samples)
        return white, *self.gap(samples, white)

    def gap(self, samples: Array, white: Array) -> tuple[Array, float]:
        """The last two of those, given ``x``."""
        misfit = self._gain.apply(white)
        np.subtract(samples, misfit, out=misfit)
        weighted = self._weight.apply(misfit)
        return weighted, float(white @ white + abs(misfit @ weighted))

    def finish(self, white: Array, weighted: Array) -> Array:
        """The second half."""
        result = self._wiener.apply_adjoint(white - self._gain.apply_adjoint(weighted))
        result += weighted
        return result

    def apply(self, x: Array) -> Array:
        return self.finish(*self.fit(x)[:2])

    def apply_adjoint(self, y: Array) -> Array:
        return self.apply(y)


class ApproximateInverse(NamedTuple):
    """A symmetric positive definite operator, and the space that it works in.

    Examples
    --------
    >>> from cmbframe.interfaces import Diagonal
    >>> ApproximateInverse("mode", Diagonal(np.ones(9))).operator.shape
    (9, 9)
    """

    space: Literal["mode", "data"]
    """In mode space it stands for ``A^-1``, and in data space for ``S^-1``."""
    operator: Operator
    wiener: Operator | None = None
    """The filter, if made by :meth:`from_wiener_filter`."""
    corrector: Operator | None = None
    """For any other in data space: a Wiener filter that only serves to tighten the bound."""
    slack: float = 1.0
    """About the corrector's bound over ``sqrt(r^T M r)``. It tells when to try it."""
    guide: System | None = None
    """With ``wiener``: the cheaper system that stands in for the true one, except in the bound."""

    @classmethod
    def from_wiener_filter(
        cls, system: System, wiener: Operator, guide: System | None = None
    ) -> ApproximateInverse:
        """The data-space preconditioner that follows from an approximation to ``G^T S^-1``.

        It is positive definite for any filter, and lets the solver prove its tolerance sooner.
        A ``guide`` must give nearly the same samples of whatever the filter returns.
        """
        return cls(
            "data", WienerInverse(guide or system, wiener, system.weight), wiener, guide=guide
        )


class Preconditioner(Options):
    """A way to speed up conjugate gradients. It changes a solve's cost, never its accuracy.

    Examples
    --------
    >>> import cmbframe as cf
    >>> from cmbframe.interfaces import ApproximateInverse, Diagonal
    >>> class Identity(Preconditioner):
    ...     def prepare(self, system):
    ...         inverse = ApproximateInverse("mode", Diagonal(np.ones(system.root.shape[1])))
    ...         return lambda system: inverse
    >>> cf.Solver(preconditioner=Identity()).preconditioner
    Identity()
    """

    plugin_kind: ClassVar[str] = "preconditioner"

    @abstractmethod
    def prepare(self, system: System) -> Callable[[System], ApproximateInverse]:
        """Do the set-up that a whole run can share, given the system at the start spectrum.

        The function returned is called for each spectrum of the run, with a system of the same
        sizes. Its priors and mixing may differ, and so may its beams and noise if those are fitted;
        a set-up that ignores them only slows the solve.
        Its result must not depend on earlier calls. Raise
        :class:`~cmbframe.InputError` for a system that this method cannot serve.
        """

    def cost(self, system: System) -> float:
        """Roughly how long a solve would take, in applications of ``A``.

        ``auto`` takes the cheapest preconditioner, and never one whose cost is infinite.
        """
        return np.inf

    def obstacle(self, system: System) -> str | None:
        """What keeps it from serving a system of the kind that it is best at, as a phrase.

        ``auto`` passes this on if it is left with a long solve.
        """
        return None

    def choose(self, system: System) -> Preconditioner:
        """The preconditioner that does the work for this system: itself, unless it delegates."""
        return self

    def memory(self, system: System) -> float:
        """Roughly the bytes that the set-up takes, if that is more than a few vectors."""
        return 0
