"""The sky's posterior at a fixed spectrum: its mean, and draws from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from time import perf_counter
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from cmbframe._utils.arrays import Array
from cmbframe._utils.paging import page_out
from cmbframe._utils.progress import watching_solve
from cmbframe.errors import ConvergenceError, InputError
from cmbframe.interfaces import ApproximateInverse, Diagonal, Options, Preconditioner, System
from cmbframe.plugins import PluginOption
from cmbframe.solve.filtered import prepare_through_filters
from cmbframe.solve.forms import FORMS, Goal
from cmbframe.solve.memory import MAPPED_BYTES, keep_freed_memory, release_freed_memory

_LARGE = 200_000  # samples, from which the set-up leaves much freed memory behind


class Solver(Options):
    """How linear systems are solved.

    Examples
    --------
    >>> Solver(preconditioner="diagonal", dense=False).tolerance
    0.1
    """

    preconditioner: Annotated[Preconditioner, PluginOption("preconditioner")] = Field(
        default="auto",
        validate_default=True,
    )
    """The preconditioner, by name or as an object."""
    tolerance: PositiveFloat = 0.1
    """Energy-norm error: every linear function of the sky is within this many posterior standard
    deviations of its exact value."""
    max_iterations: PositiveInt = 20_000
    """A solve that needs more is an error."""
    dense: bool | None = None
    """Whether to find the likelihood, its gradient and the Fisher matrix exactly, by dense algebra,
    in place of probes. Default: where that is the cheaper."""

    def prepare(self, system: System) -> Callable[[System], SkyPosterior]:
        """Do the set-up once; the function returned gives the posterior at any spectrum."""
        keep_freed_memory()
        approximate = prepare_through_filters(self.preconditioner.prepare, _uncorrelated(system))
        if system.noise.shape[0] > _LARGE:
            release_freed_memory()
            page_out([observation.depth for observation in system.observations])
        return lambda system: SkyPosterior(system, _for_system(approximate, system), self)


def _uncorrelated(system: System) -> System:
    return replace(system, correlations={}) if system.correlations else system


def _for_system(
    approximate: Callable[[System], ApproximateInverse], system: System
) -> ApproximateInverse:
    """A preconditioner for independent components serves correlated ones, within ``1 +- rho``."""
    found = approximate(_uncorrelated(system))
    if not system.correlations:
        return found
    back = system.correlator(inverse=True)
    if found.wiener is not None:
        return ApproximateInverse.from_wiener_filter(system, back @ found.wiener)
    return (
        found._replace(operator=back @ found.operator @ back.T) if found.space == "mode" else found
    )


class SolveInfo(NamedTuple):
    """What a solve took."""

    iterations: int
    error: float
    """The bound on the energy-norm error that it reached; for a rough solve, perhaps a guide's."""
    seconds: float


@dataclass(frozen=True, eq=False)
class Solution:
    """The answer to one solve.

    Attributes
    ----------
    weighted
        ``u = S^-1 d``, the inverse-variance weighted samples.
    of_skies
        The part of :attr:`filtered` that belongs to ``system.skies``. It takes no transform.
    unknown
        What to pass as ``start`` to a nearby solve.
    """

    system: System
    weighted: Array
    of_skies: Array
    unknown: Array
    info: SolveInfo
    _white: Callable[[Array], Array]

    @cached_property
    def filtered(self) -> Array:
        """``B^T u``, the weighted samples in the modes of all components."""
        return self.system.with_direct(self.of_skies, self.weighted)

    @cached_property
    def white(self) -> Array:
        """``x``, the sky in units of its prior."""
        return self._white(self.filtered)

    @cached_property
    def sky(self) -> Array:
        """``s = C^1/2 x``: the modes of all components, in uK."""
        return self.system.root @ self.white

    def chi2(self, data: Array) -> float:
        """``d^T S^-1 d``, if this is the Wiener-filtered sky of ``data``.

        It is found as the minimum of ``|x|^2 + |d - G x|^2_N^-1``, so it is too high by no more
        than the square of the solve's error. Where ``N^-1`` is costly, that square is added to the
        maximum of ``2 u^T d - u^T S u``, which gives the same guarantee.
        """
        if self.system.weighs_by_iteration:
            u, white = self.weighted, self.system.root.apply_adjoint(self.filtered)
            twice = 2 * self.system.projector.apply(data) - self.system.noise.apply(u)
            return float(u @ twice - white @ white) + self.info.error**2
        misfit = self.system.projector.apply(data) - self.system.response.apply(self.sky)
        return float(self.white @ self.white + misfit @ self.system.weight.apply(misfit))


class SkyPosterior:
    """The Gaussian ``p(s | d, C)``, with the covariance ``(C^-1 + R^T N^-1 R)^-1``."""

    def __init__(self, system: System, inverse: ApproximateInverse, solver: Solver) -> None:
        size = system.root.shape[1] if inverse.space == "mode" else system.noise.shape[0]
        if inverse.space not in FORMS or inverse.operator.shape != (size, size):
            raise InputError(
                f"the preconditioner gave shape {inverse.operator.shape} in {inverse.space!r} "
                f"space; expected {(size, size)}, in one of {list(FORMS)}"
            )
        self.system, self.solver, self.inverse = system, solver, inverse
        self._form = FORMS[inverse.space](system, inverse)

    def solve(
        self,
        data: Array,
        *,
        mean: Array | None = None,
        start: Array | None = None,
        tolerance: float | None = None,
        rough: float = 0,
        overwrite: bool = False,
    ) -> Solution:
        """The Wiener-filtered sky of some data, ``x = mean + G^T S^-1 (data - G mean)``.

        Raises :class:`~cmbframe.ConvergenceError` unless the residual proves the tolerance.
        A ``rough`` solve may stop sooner, when its error is estimated to be within that multiple of
        the tolerance. It is for probes whose errors are checked, or are small beside their noise.
        With a multiple below 1, the bound must also fall by as much as the error has to.
        A rough solve that may ``overwrite`` its data takes less memory.
        """
        began, iterations, previous = perf_counter(), 0, np.inf
        tolerance = tolerance or self.solver.tolerance
        if start is not None and start.size != self._form.preconditioner.shape[0]:
            start = None  # from a checkpoint, written when `auto` chose the other space
        if 8 * len(data) > MAPPED_BYTES:  # its vectors cannot reuse what the last solve has freed
            release_freed_memory()
        with watching_solve() as watch:
            while True:  # more than once only if rounding has made the running residual drift
                budget = self.solver.max_iterations - iterations
                goal = Goal(tolerance, budget, rough, watch, overwrite and rough > 0)
                found = self._form.improve(start, data, mean, goal)
                iterations += found.iterations
                if found.error <= tolerance or found.is_close:
                    break
                self._raise_if_stuck(iterations, found.error, previous, tolerance)
                start, previous = found.unknown, found.error
        info = SolveInfo(iterations, found.error, perf_counter() - began)
        return Solution(
            self.system, found.weighted, found.of_skies, found.unknown, info, found.white
        )

    @classmethod
    def with_error_bound(
        cls, system: System, data: Array, white: Array, solver: Solver
    ) -> Solution:
        """A Wiener-filtered sky that was found in some other way, with the bound on its error."""
        unused = ApproximateInverse("mode", Diagonal(np.ones(white.size)))
        return cls(system, unused, solver).solve(data, start=white, tolerance=np.inf)

    def transform(
        self, data: Array, sky_white: Array, noise_white: Array, start: Array | None = None
    ) -> Solution:
        """Turn white noise into a draw, ``x = w1 + G^T S^-1 (d + N^1/2 w2 - G w1)``.

        With zero data this is the paper's fluctuation map.
        """
        return self.solve(data + self.system.noise_root @ noise_white, mean=sky_white, start=start)

    def draw(self, data: Array, rng: np.random.Generator, start: Array | None = None) -> Solution:
        """Draw a sky given the data."""
        sky_white = rng.standard_normal(self.system.root.shape[1])
        noise_white = rng.standard_normal(self.system.noise_root.shape[1])
        return self.transform(data, sky_white, noise_white, start)

    def _raise_if_stuck(self, iterations: int, error: float, previous: float, goal: float) -> None:
        if iterations >= self.solver.max_iterations:
            advice = "raise solver.max_iterations, or try another preconditioner"
        elif not np.isfinite(error):
            advice = "a plugin returned values that are not finite"
        elif error > 0.9 * previous:
            advice = "rounding allows no better; the noise may be far too low for the signal"
        else:
            return
        raise ConvergenceError(
            f"the solver's error is {error:.3g} after {iterations} iterations, above the "
            f"tolerance {goal:g}; {advice}"
        )
