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

_UNDERRATED = 2  # about the error over the root of r^T M r; only the progress bars use it


class Goal(NamedTuple):
    """When to stop iterating."""

    tolerance: float
    budget: int
    """The most iterations."""
    rough: float
    """After two iterations this multiple of the tolerance will do, and so will an estimate."""
    watch: Callable[[int, float, float], None]
    """Is told each iteration's number and bound, and about the bound at which it will stop."""
    overwrite: bool = False
    """Whether the data may be lost. The running residual is then trusted to the end."""


class Iterate(NamedTuple):
    """A value of the unknown, and what follows from it."""

    unknown: Array
    weighted: Array
    """``u``."""
    of_skies: Array
    """``B^T u``, without the direct components."""
    white: Callable[[Array], Array]
    """Gives ``x``, from the whole of ``B^T u``."""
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
            goal.watch(cg.iterations, error, goal.tolerance)
            cg.advance(self.apply(cg.direction(self.preconditioner.apply(residual))))
            error = float(np.sqrt(residual @ residual))
        state, _ = self._evaluate(state.unknown + cg.x, data, mean)
        return state._replace(iterations=cg.iterations)

    def _evaluate(
        self, unknown: Array | None, data: Array, mean: Array | None
    ) -> tuple[Iterate, Array]:
        root, response = self.system.root, self.system.response
        white = np.zeros(root.shape[1]) if unknown is None else np.asarray(unknown, float)
        misfit = data if unknown is None else data - self.system.gain.apply(white)
        weighted = self.system.weight.apply(misfit)
        filtered = response.apply_adjoint(weighted)
        residual = root.apply_adjoint(filtered) - white
        if mean is not None:
            residual += mean
        error = float(np.sqrt(residual @ residual))
        of_skies = self.system.without_direct(filtered)
        return Iterate(white, weighted, of_skies, lambda _: white, error), residual


class _Stop:
    """The bound that is enough for a solve in data space. A rough one goes by its estimate too."""

    def __init__(self, cg: ConjugateGradients, goal: Goal) -> None:
        self._cg, self._goal, self._wanted = cg, goal, goal.rough * goal.tolerance
        self._first, self._estimate, self._slack = 0.0, np.inf, np.inf

    def __call__(self, rho: float) -> float:
        """Given ``r^T M r``, or infinity if that is not known yet."""
        cg, goal = self._cg, self._goal
        if cg.iterations < 2 or not goal.rough:
            return goal.tolerance
        self._slack = max(_MOST_SLACK * (goal.rough >= 1), self._first / cg.distance(), 1)
        self._estimate = cg.estimated_error(rho) if rho < np.inf else np.inf
        return max(
            self._wanted * (self._slack if self._estimate < self._wanted else 1), goal.tolerance
        )

    def report(self, bound: float) -> None:
        """Note the bound before an iteration, and tell the watcher about where it will end."""
        self._first = self._first or bound
        estimate = self._estimate if self._estimate < np.inf else _UNDERRATED * self._cg.rho**0.5
        end = max(self._wanted * min(bound / estimate, self._slack), self._goal.tolerance)
        self._goal.watch(self._cg.iterations - 1, bound, end)


class DataForm(Form):
    """``S u = d - G w``, on the samples that the templates leave.

    With ``x = w + G^T u + c`` for any correction ``c``, and the residual ``r``, the duality gap is
    ``|x - x*|_A^2 + |u - u*|_S^2 = |c|^2 + |r - G c|^2_N^-1``. That is the bound. A preconditioner
    made from a Wiener filter gives the ``c`` that nearly minimises it; otherwise ``c = 0``.
    """

    def __init__(self, system: System, inverse: ApproximateInverse) -> None:
        super().__init__(system, inverse)
        self._error_bound_of = ErrorBound(system, inverse)
        self._from_filtered = system.skies.gain @ system.skies.root.T

    def apply(self, vector: Array) -> tuple[Array, Array]:
        """``S v``, templates and all; and ``B^T v`` for the components of the sky."""
        filtered = self.system.skies.response.apply_adjoint(vector)
        image = self._from_filtered.apply(filtered)
        image += self.system.whole_noise.apply(vector)
        return image, filtered

    def improve(self, start: Array | None, data: Array, mean: Array | None, goal: Goal) -> Iterate:
        residual, filtered = self._evaluate(start, data, mean, goal.overwrite)
        floor = _TRUSTED * np.sqrt(residual @ self.system.floor_weights[0].apply(residual))
        cg = ConjugateGradients(residual)
        stop = _Stop(cg, goal)
        while True:
            error, correction, guess, ends = self._error_bound_of(residual, stop, not goal.rough)
            if ends or cg.iterations >= goal.budget:
                break
            direction = cg.direction(self._project(guess()))
            del guess, correction  # a large map has room for few vectors
            stop.report(error)
            image, moved = self.apply(direction)
            add_scaled(filtered, cg.advance(image), moved)
            del image, moved
            self._project(residual, refine=False)  # the next iteration removes what this leaves
        del guess
        if start is not None:
            cg.x += start
        if goal.tolerance < floor and cg.iterations and not goal.overwrite:
            reached = max(2 * error * (ends and goal.rough > 0), goal.tolerance)
            residual, filtered = self._evaluate(cg.x, data, mean)
            error, correction, _, ends = self._error_bound_of(residual, lambda _: reached, True)

        def white(whole: Array) -> Array:
            terms = (term for term in (mean, correction) if term is not None)
            return sum(terms, self.system.root.apply_adjoint(whole))

        is_close = ends and goal.rough > 0 and bool(np.isfinite(error))
        return Iterate(cg.x, cg.x, filtered, white, error, cg.iterations, is_close)

    def _project(self, samples: Array, refine: bool = True) -> Array:
        parts = self.system.by_channel(samples)
        for observation, part in zip(self.system.observations, parts, strict=True):
            observation.project_in_place(part, refine)
        return samples

    def _evaluate(
        self, unknown: Array | None, data: Array, mean: Array | None, overwrite: bool = False
    ) -> tuple[Array, Array]:
        """The true residual, and ``B^T u`` for the components of the sky."""
        misfit = data if overwrite else data.astype(float)
        if unknown is None:
            filtered = np.zeros(self._from_filtered.shape[1])
        else:
            image, filtered = self.apply(np.asarray(unknown, float))
            misfit -= image
        if mean is not None:
            misfit -= self.system.gain.apply(mean)
        return self._project(misfit), filtered


FORMS: dict[str, type[Form]] = {"mode": ModeForm, "data": DataForm}
