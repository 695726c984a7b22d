"""When ``vecchia`` applies, what it costs, and when it is set up anew."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context

import numpy as np

from cmbframe import InputError
from cmbframe.interfaces import (
    ApproximateInverse,
    Operator,
    Preconditioner,
    Select,
    System,
    threads_for,
)

from ..difficulty import Difficulty
from ..stokes import TEMPERATURE, by_part, observed_parts
from ..wiener import WienerFilter
from .cover import Cover
from .inverse import Plan
from .spectra import Spectra
from .stack import Stack, layers_by_grid
from .templates import refit, refitted

_AFFORDABLE = 4e9  # bytes; beyond them it must win by a wider margin
_STALE = 10  # the factor of change in signal plus noise that is worth a new set-up
_LOOSE = 3e4  # signal over noise, from which the bound with no filter costs many iterations
_SLACK = 3
_OVERLAPS = 1.5  # the factor on the iterations, for maps that differ


class Vecchia(Preconditioner):
    """For maps of very uneven depth, or with deep polarisation: sparse inverse Cholesky factors.

    It works in data space, knows each pixel's true noise and the mask, and costs few transforms.
    But it is slow to set up and takes much memory. Each map may have its own grid and mask.

    Examples
    --------
    >>> import cmbframe as cf
    >>> cf.Solver(preconditioner="vecchia").preconditioner == Vecchia()
    True
    """

    def prepare(self, system: System) -> Callable[[System], ApproximateInverse]:
        if lack := _lack(system):
            raise InputError(f'the preconditioner "vecchia" needs {lack}; try "auto"')
        start = Spectra.of(system)
        parts = [_Part(system, start, rows) for rows in observed_parts(system)]

        def factors(system: System, spectra: Spectra) -> Operator:
            return by_part(system, [(part.rows, part.at(system, spectra)) for part in parts])

        with ThreadPoolExecutor(1) as pool:  # both set-ups leave a core idle at times
            made = pool.submit(copy_context().run, _corrector, system)
            if threads_for(system.noise.shape[0]) == 1:
                made.result()
            templates = refit(system, factors(system, start))
        wiener = made.result()

        def at(system: System) -> ApproximateInverse:
            inverse = factors(system, Spectra.of(system))
            if templates is not None:
                inverse = templates.T @ inverse @ templates
            if wiener is None:
                return ApproximateInverse("data", inverse)
            sky, size = wiener.at(system.skies), system.root.shape[1]
            padded = Select(np.arange(size) < sky.shape[0]).T @ sky if system.direct else sky
            return ApproximateInverse("data", inverse, corrector=padded, slack=_SLACK)

        return at

    def cost(self, system: System) -> float:
        if _lack(system):
            return np.inf
        plans = _outline(system)
        count, work, setup = np.transpose([_forecast(system, plan) for plan in plans])
        cost = 6 + count.max() * (1 + work.sum()) + setup.sum()
        return float(cost * max(1, sum(plan.memory() for plan in plans) / _AFFORDABLE))

    def obstacle(self, system: System) -> str | None:
        if all(observation.pixels is None for observation in system.observations):
            return None
        if lack := _lack(system):
            return f'"vecchia" needs {lack}'
        plans = _outline(system)
        if (needed := sum(plan.memory() for plan in plans)) > 2 * _AFFORDABLE:
            return (
                f'"vecchia" would take {needed / 1e9:.0f} GB; if you have them, choose it by name'
            )
        if any(_crosses_a_seam(plan.stack) for plan in plans):
            return (
                '"vecchia" ignores that a periodic patch\'s edges meet; mask them, or pad the patch'
            )
        return None

    def memory(self, system: System) -> float:
        templates = 8 * refitted(system)[0] * system.noise.shape[0]
        return templates + sum(plan.memory() for plan in _outline(system))


class _Part:
    """The factors of I, or of Q and U, which count as independent.

    Far from the start they are made for rounded spectra, so that nearby steps can share them and
    yet depend on no earlier step.
    """

    def __init__(self, system: System, start: Spectra, rows: slice) -> None:
        self.rows, self._system, self._start = rows, system, start
        self._first = Cover(system, start, rows)
        self._latest: tuple[bytes, Cover] | None = None

    def at(self, system: System, spectra: Spectra) -> Operator:
        if self._first.change(spectra) <= _STALE:
            return self._first.at(spectra)
        steps, latest = self._start.steps_to(spectra), self._latest
        if latest is None or latest[0] != (steps + 0).tobytes():
            cover = Cover(self._system, self._start.stepped(steps), self.rows)
            if cover.change(spectra) > _STALE:
                return Cover(system, spectra, self.rows).at(spectra)
            latest = self._latest = (steps + 0).tobytes(), cover
        return latest[1].at(spectra)


def _outline(system: System) -> list[Plan]:
    """For a forecast, one plan for each grid."""
    spectra = Spectra.of(system)
    return [
        Plan(system, spectra, rows, stack, local=not stack.is_alike())
        for rows in observed_parts(system)
        for stack in map(Stack.whole, layers_by_grid(system, rows))
    ]


def _corrector(system: System) -> WienerFilter | None:
    """``extension``'s filter, too crude to precondition with, if it would tighten the bound."""
    if "T" not in system.modes.fields or not system.skies.is_isotropic:
        return None
    difficulty = Difficulty.of(system, TEMPERATURE)
    helps = difficulty.signal > _LOOSE and difficulty.depth_range < 100 and difficulty.aliased < 1
    return WienerFilter.of(system.skies) if helps else None


def _forecast(system: System, plan: Plan) -> tuple[float, float, float]:
    """Iterations; and in applications of ``S``, the work of each, and a twentieth of the set-up."""
    difficulty, stack = Difficulty.of(system, plan.rows), plan.stack
    count = difficulty.vecchia_iterations * (8 if _crosses_a_seam(stack) else 1)
    count *= 1.5 if system.modes.fields == "TEB" else 1  # it leaves out TE
    count *= plan.combinations.condition**0.4
    count *= 1 if plan.is_fixed and len(stack.layers) == len(system.observations) else _OVERLAPS
    work, setup = (0.5, 9) if len(stack.observed) == 1 else (1, 25)
    part = len(stack.observed) / len(system.modes.fields)
    oversampled = max(1.0, system.modes.ell.size / stack.geometry.n_pixels)
    grids = sum(observation.depth[plan.rows].size for observation in system.observations)
    share = stack.size / grids * sum(plan.work()) / part / oversampled
    filtering = 0.7 * part * plan.transforms() / len(system.observations)
    return count, work * share + filtering, setup * share


def _lack(system: System) -> str | None:
    """What the system lacks, unless it is one of maps whose pixels' places are known."""
    one = np.zeros(1, np.intp)
    for j, observation in enumerate(system.observations):
        if observation.pixels is None:
            return f"maps, and channel[{j}] is not one"
        geometry = observation.geometry
        methods = ["positions", "quadtree", *["pointing"] * ("Q" in geometry.stokes)]
        if missing := [name for name in methods if getattr(geometry, name)(one) is None]:
            return f"`{missing[0]}`, which the geometry {type(geometry).__name__} does not have"
    return None if system.noise.shape[0] else "observed pixels"


def _crosses_a_seam(stack: Stack) -> bool:
    """Whether deep pixels touch where their positions jump, as at a periodic patch's edge."""
    depth = sum(layer.depth.max(axis=0) / layer.level for layer in stack.layers)
    deep = depth > 0.1 * np.max(depth)
    pixels = np.flatnonzero(deep)
    pixels = pixels[:: pixels.size // 3000 | 1]
    if (found := stack.geometry.neighbours(pixels)) is None:
        return False
    own, slot = np.nonzero((found.pixel >= 0) & deep[found.pixel])
    here, there = map(stack.geometry.positions, (pixels[own], found.pixel[own, slot]))
    assert here is not None
    assert there is not None
    return bool(np.any(np.linalg.norm(here - there, axis=1) > 2 * found.distance[own, slot] + 1e-9))
