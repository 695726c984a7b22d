"""The preconditioner interface."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np

from cmbframe.data_model.system import System
from cmbframe.data_model.wiener_inverse import WienerInverse
from cmbframe.linalg.operator import Operator
from cmbframe.options.base import Options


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

    def expecting(self, solves: int) -> Self:
        """Itself for a run of about so many solves, if that changes its :meth:`cost`."""
        return self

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
