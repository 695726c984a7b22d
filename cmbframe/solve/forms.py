"""The two linear systems that give the same posterior.

Both find ``x = w + G^T S^-1 (d - G w)`` for data ``d`` and a prior mean ``w``, and both bound the
energy-norm error ``|x - x*|_A`` from the residual alone. The same number bounds the error of
``u = S^-1 (d - G w)`` in the norm of ``S``, which is what the likelihood's gradient needs, also
where the spectrum is zero.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.interfaces import ApproximateInverse, System
from cmbframe.linalg.cg import ConjugateGradients
from cmbframe.linalg.operator import add_scaled
from cmbframe.solve.error_bound import ErrorBound

_TRUSTED = 1e-6
"""A running residual that has fallen by less than this is still far above its rounding error."""

_MOST_SLACK = 50.0
"""However small the estimate of the error, its bound must come this near to the tolerance.

If the bound was looser than that at the start, it need only fall by as much as the error has to.
That alone counts for a solve whose ``rough`` is below 1.
"""


class Goal(NamedTuple):
    """When to stop iterating."""

    tolerance: float
    budget: int
    """The most iterations."""
    rough: float
    """After two iterations this multiple of the tolerance will do, and so will an estimate."""
    watch: Callable[[int, float], None]
    """Is told each iteration's number and bound."""


class Iterate(NamedTuple):
    """A value of the unknown, and what follows from it."""

    unknown: Array
    white: Array
    """``x``."""
    weighted: Array
    """``u``."""
    filtered: Array
    """``B^T u``."""
    error: float
    """A rigorous upper bound on the energy-norm error."""
    iterations: int = 0
    is_close: bool = False
    """Whether it will do for a rough solve, even if the bound is above the tolerance."""


class Form(ABC):
    """A symmetric positive definite system, with its preconditioner."""

    def __init__(self, system: System, inverse: ApproximateInverse) -> None:
        self.system, self.preconditioner = system, inverse.operator

    @abstractmethod
    def improve(self, start: Array | None, data: Array, mean: Array | None, goal: Goal) -> Iterate:
        """Iterate until the goal is reached. ``None`` stands for zero."""

    def leeway(self, rough: float) -> float:
        """About the bound at which a solve stops, over its tolerance."""
        return 1.0


class ModeForm(Form):
    """``A x = G^T N^-1 d + w``, for the sky in units of its prior.

    The bound is ``|e|_A^2 = r^T A^-1 r <= r^T r``, because ``A >= I``.
    """

    def apply(self, vector: Array) -> Array:
        """Multiply by ``A``."""
        image = self.system.data_precision.apply(vector)
        image += vector
        return image

    def improve(self, start: Array | None, data: Array, mean: Array | None, goal: Goal) -> Iterate:
        state, residual = self._evaluate(start, data, mean)
        if not state.error > goal.tolerance:
            return state
        cg = ConjugateGradients(residual)
        error = state.error
        while cg.iterations < goal.budget and error > 0.999 * goal.tolerance:
            goal.watch(cg.iterations, error)
            cg.advance(self.apply(cg.direction(self.preconditioner.apply(residual))))
            error = float(np.sqrt(residual @ residual))
        state, _ = self._evaluate(state.unknown + cg.x, data, mean)
        return state._replace(iterations=cg.iterations)

    def _evaluate(
        self, unknown: Array | None, data: Array, mean: Array | None
    ) -> tuple[Iterate, Array]:
        root, response = self.system.root, self.system.response
        white = np.zeros(root.shape[1]) if unknown is None else unknown
        misfit = data if unknown is None else data - self.system.gain.apply(white)
        weighted = self.system.weight.apply(misfit)
        filtered = response.apply_adjoint(weighted)
        residual = root.apply_adjoint(filtered) - white
        if mean is not None:
            residual += mean
        error = float(np.sqrt(residual @ residual))
        return Iterate(white, white, weighted, filtered, error), residual


class DataForm(Form):
    """``S u = d - G w``, on the samples that the templates leave.

    With ``x = w + G^T u + c`` for any correction ``c``, and the residual ``r``, the duality gap is
    ``|x - x*|_A^2 + |u - u*|_S^2 = |c|^2 + |r - G c|^2_N^-1``. That is the bound. A preconditioner
    made from a Wiener filter gives the ``c`` that nearly minimises it; otherwise ``c = 0``.
    """

    def __init__(self, system: System, inverse: ApproximateInverse) -> None:
        super().__init__(system, inverse)
        self._error_bound_of = ErrorBound(system, inverse)
        self._from_filtered = system.gain @ system.root.T

    def apply(self, vector: Array) -> tuple[Array, Array | None]:
        """``S v``, templates and all; and ``B^T v``, unless correlated noise makes it costly."""
        if self.system.direct:
            return self.system.covariance.apply(vector), None
        filtered = self.system.response.apply_adjoint(vector)
        image = self._from_filtered.apply(filtered)
        image += self.system.noise.apply(vector)
        return image, filtered

    def improve(self, start: Array | None, data: Array, mean: Array | None, goal: Goal) -> Iterate:
        residual, filtered = self._evaluate(start, data, mean)
        floor = _TRUSTED * np.sqrt(residual @ self.system.floor_weights[0].apply(residual))
        cg, first = ConjugateGradients(residual), 0.0
        while True:
            slack = 1.0 if cg.iterations > 1 else 0
            if cg.estimated_error() < goal.rough * goal.tolerance:
                slack = max(_MOST_SLACK * (goal.rough >= 1), first / cg.distance())
            enough = goal.tolerance * max(slack * goal.rough, 1)
            error, correction, guess = self._error_bound_of(residual, enough, prove=not goal.rough)
            if not error > enough or cg.iterations >= goal.budget:
                break
            first = first or error
            goal.watch(cg.iterations, error)
            direction = cg.direction(self._project(guess()))
            del guess, correction  # a large map has room for few vectors
            image, moved = self.apply(direction)
            step = cg.advance(image)
            del image
            self._project(residual, refine=False)  # the next iteration removes what this leaves
            if moved is not None:
                add_scaled(filtered, step, moved)
        del guess
        weighted = cg.x if start is None else start + cg.x
        if goal.tolerance < floor and cg.iterations:
            residual, filtered = self._evaluate(weighted, data, mean)
            error, correction, _ = self._error_bound_of(residual, enough)
        elif self.system.direct and cg.iterations:
            filtered += self.system.response.apply_adjoint(cg.x)
        white = self.system.root.apply_adjoint(filtered)
        for term in (mean, correction):
            if term is not None:
                white += term
        return Iterate(weighted, white, weighted, filtered, error, cg.iterations, error <= enough)

    def leeway(self, rough: float) -> float:
        return max(rough * float(np.sqrt(_MOST_SLACK)), 1)

    def _project(self, samples: Array, refine: bool = True) -> Array:
        parts = self.system.by_channel(samples)
        for observation, part in zip(self.system.observations, parts, strict=True):
            observation.project_in_place(part, refine)
        return samples

    def _evaluate(
        self, unknown: Array | None, data: Array, mean: Array | None
    ) -> tuple[Array, Array]:
        """The true residual, and ``B^T u``."""
        root, response = self.system.root, self.system.response
        filtered, white, misfit = np.zeros(response.shape[1]), mean, data
        if unknown is not None:
            filtered = response.apply_adjoint(unknown)
            white = root.apply_adjoint(filtered) + (0 if mean is None else mean)
            misfit = data - self.system.noise.apply(unknown)
        if white is not None:
            misfit = misfit - self.system.gain.apply(white)
        return self.system.projector.apply(misfit), filtered


FORMS: dict[str, type[Form]] = {"mode": ModeForm, "data": DataForm}
