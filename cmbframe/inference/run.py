"""What every method is given: the model, a seed, and a way to get solves done."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from zlib import crc32

import numpy as np

from cmbframe.arrays import Array
from cmbframe.interfaces import System
from cmbframe.model.model import Model
from cmbframe.progress import Progress
from cmbframe.solve.executor import Executor, LocalExecutor
from cmbframe.solve.solver import SkyPosterior, Solution, SolveInfo, Solver

WARM_START_BYTES = 2**29
"""The most that a run spends on remembering solutions."""


@dataclass(frozen=True)
class Job:
    """One solve, and what to keep of it.

    Attributes
    ----------
    solve
        Takes the posterior and a starting point, or ``None``.
    keep
        Reduces the solution to what the method needs.
    warm
        Jobs with the same key start from each other's solutions.
    """

    solve: Callable[[SkyPosterior, Array | None], Solution]
    keep: Callable[[Solution], Array]
    warm: Hashable | None = None


class Run:
    """One analysis in progress.

    A method's result depends only on the model and the seed, because its random numbers come from
    :meth:`rng` and its solves go through :meth:`solve`.
    """

    def __init__(
        self,
        model: Model,
        solver: Solver,
        seed: int,
        progress: Progress = lambda stage, done, total: None,
        executor: Executor | None = None,
    ) -> None:
        self.model, self.solver, self.seed, self.progress = model, solver, seed, progress
        self.executor = executor or LocalExecutor(max(model.data.size, model.modes.size))
        self.log: list[SolveInfo] = []
        self._starts: dict[Hashable, Array] = {}
        self._latest: tuple[bytes, SkyPosterior] | None = None

    def rng(self, *key: str | int) -> np.random.Generator:
        """The random stream of that name: always the same, and independent of the others."""
        words = [crc32(part.encode()) if isinstance(part, str) else part for part in key]
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=words))

    def posterior(self, theta: Array) -> SkyPosterior:
        """The sky's posterior at these parameters."""
        latest = self._latest
        if latest is None or latest[0] != theta.tobytes():
            latest = self._latest = theta.tobytes(), self._prepared(self.model.system(theta))
        return latest[1]

    def solve(self, theta: Array, jobs: Sequence[Job], stage: str | None = None) -> Iterator[Array]:
        """Do independent jobs at one spectrum, and yield what each keeps, in order."""
        posterior = self.posterior(theta)

        def task(job: Job) -> tuple[Array, SolveInfo, Array | None]:
            solution = job.solve(posterior, self._starts.get(job.warm))
            return job.keep(solution), solution.info, None if job.warm is None else solution.unknown

        if stage:
            self.progress(stage, 0, len(jobs))
        for index, (kept, info, unknown) in enumerate(self.executor.map(task, jobs)):
            self.log.append(info)
            self._remember(jobs[index].warm, unknown)
            if stage:
                self.progress(stage, index + 1, len(jobs))
            yield kept

    @cached_property
    def _prepared(self) -> Callable[[System], SkyPosterior]:
        return self.solver.prepare(self.model.system())

    def _remember(self, key: Hashable, unknown: Array | None) -> None:
        if unknown is None:
            return
        if key in self._starts or len(self._starts) * unknown.nbytes < WARM_START_BYTES:
            self._starts[key] = unknown
