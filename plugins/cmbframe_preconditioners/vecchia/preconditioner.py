"""When ``vecchia`` applies, what it costs, and when it is set up anew."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context

import numpy as np

from cmbframe import InputError
from cmbframe.interfaces import (
    ApproximateInverse,
    Observation,
    Operator,
    Preconditioner,
    Select,
    System,
    threads_for,
)

from ..forecast import Difficulty
from ..stokes import TEMPERATURE, by_part, observed_parts
from ..wiener import WienerFilter
from .inverse import Factors, Plan
from .spectra import Spectra

_AFFORDABLE = 4e9  # bytes; beyond them it must win by a wider margin
_STALE = 10  # the factor of change in signal plus noise that is worth a new set-up
_LOOSE = 3e4  # signal over noise, from which the bound with no filter costs many iterations
_SLACK = 3


class Vecchia(Preconditioner):
    """For maps of very uneven depth, or with deep polarisation: sparse inverse Cholesky factors.

    It works in data space, knows each pixel's true noise and the mask, and costs few transforms.
    But it is slow to set up and takes much memory. Several maps must share their grid and mask.

    Examples
    --------
    >>> import cmbframe as cf
    >>> cf.Solver(preconditioner="vecchia").preconditioner == Vecchia()
    True
    """

    def prepare(self, system: System) -> Callable[[System], ApproximateInverse]:
        if not _serves(system):
            raise InputError(
                'the preconditioner "vecchia" needs maps with one grid and one mask, on a geometry '
                'with `quadtree`, `positions` and, for Q and U, `pointing`; try "auto"'
            )
        start = Spectra.of(system)
        with ThreadPoolExecutor(1) as pool:  # both set-ups leave a core idle at times
            made = pool.submit(copy_context().run, _corrector, system)
            if threads_for(system.noise.shape[0]) == 1:
                made.result()
            parts = [_Part(system, start, rows) for rows in observed_parts(system)]
        wiener = made.result()

        def at(system: System) -> ApproximateInverse:
            spectra = Spectra.of(system)
            inverse = by_part(system, [(part.rows, part.at(system, spectra)) for part in parts])
            if wiener is None:
                return ApproximateInverse("data", inverse)
            sky, size = wiener.at(system.skies), system.root.shape[1]
            padded = Select(np.arange(size) < sky.shape[0]).T @ sky if system.direct else sky
            return ApproximateInverse("data", inverse, corrector=padded, slack=_SLACK)

        return at

    def cost(self, system: System) -> float:
        if not _serves(system):
            return np.inf
        spectra = Spectra.of(system)
        plans = [Plan(system, spectra, rows) for rows in observed_parts(system)]
        count, work, setup = np.transpose([_forecast(system, plan) for plan in plans])
        cost = 6 + count.max() * (1 + work.sum()) + setup.sum()
        return float(cost * max(1, sum(plan.memory() for plan in plans) / _AFFORDABLE))

    def memory(self, system: System) -> float:
        spectra = Spectra.of(system)
        return sum(Plan(system, spectra, rows).memory() for rows in observed_parts(system))


class _Part:
    """The factors of I, or of Q and U, which count as independent.

    Far from the start they are made for rounded spectra, so that nearby steps can share them and
    yet depend on no earlier step.
    """

    def __init__(self, system: System, start: Spectra, rows: slice) -> None:
        self.rows, self._system, self._start = rows, system, start
        self._first = Factors(Plan(system, start, rows))
        self._latest: tuple[bytes, Factors] | None = None

    def at(self, system: System, spectra: Spectra) -> Operator:
        if self._first.plan.change(spectra) <= _STALE:
            return self._first.at(spectra)
        steps, latest = self._start.steps_to(spectra), self._latest
        if latest is None or latest[0] != (steps + 0).tobytes():
            plan = Plan(self._system, self._start.stepped(steps), self.rows)
            if plan.change(spectra) > _STALE:
                return Factors(Plan(system, spectra, self.rows)).at(spectra)
            latest = self._latest = (steps + 0).tobytes(), Factors(plan)
        return latest[1].at(spectra)


def _corrector(system: System) -> WienerFilter | None:
    """``extension``'s filter, too crude to precondition with, if it would tighten the bound."""
    if "T" not in system.modes.fields or not system.skies.is_isotropic:
        return None
    difficulty = Difficulty.of(system, TEMPERATURE)
    helps = difficulty.signal > _LOOSE and difficulty.depth_range < 100 and difficulty.aliased < 1
    return WienerFilter.of(system.skies) if helps else None


def _forecast(system: System, plan: Plan) -> tuple[float, float, float]:
    """Iterations; and in applications of ``S``, the work of each, and a twentieth of the set-up."""
    difficulty, first = Difficulty.of(system, plan.rows), system.observations[0]
    count = difficulty.vecchia_iterations * (8 if _crosses_a_seam(first) else 1)
    count *= 1.5 if system.modes.fields == "TEB" else 1  # it leaves out TE
    count *= (plan.combinations.condition * plan.unlike) ** 0.4
    work, setup = (1.5, 9) if len(plan.observed) == 1 else (3, 40)
    part = len(plan.observed) / len(system.modes.fields)
    oversampled = max(1.0, system.modes.ell.size / first.geometry.n_pixels)
    share = (
        (1 - difficulty.masked) * sum(plan.work()) / part / len(system.observations) / oversampled
    )
    filtering = 0.7 * part * plan.transforms() / len(system.observations)
    return count, work * share + filtering, setup * share


def _serves(system: System) -> bool:
    """Whether the system is one of maps with the same pixels, whose places are known."""
    first, one = system.observations[0], np.zeros(1, np.intp)
    if any(o.pixels is None for o in system.observations) or not first.data.size:
        return False
    if not all(
        np.array_equal(o.samples.observed, first.samples.observed) for o in system.observations
    ):
        return False
    geometry = first.geometry
    if "Q" in geometry.stokes and geometry.pointing(one) is None:
        return False
    return geometry.positions(one) is not None and geometry.quadtree(one) is not None


def _crosses_a_seam(observation: Observation) -> bool:
    """Whether deep pixels touch where their positions jump, as at a periodic patch's edge."""
    deep = observation.depth[0] > 0.1 * observation.depth[0].max()
    pixels = np.flatnonzero(deep)
    pixels = pixels[:: pixels.size // 3000 | 1]
    if (found := observation.geometry.neighbours(pixels)) is None:
        return False
    own, slot = np.nonzero((found.pixel >= 0) & deep[found.pixel])
    here, there = map(observation.geometry.positions, (pixels[own], found.pixel[own, slot]))
    assert here is not None
    assert there is not None
    return bool(np.any(np.linalg.norm(here - there, axis=1) > 2 * found.distance[own, slot] + 1e-9))
