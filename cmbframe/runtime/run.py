"""What every method is given: the model, a seed, and a way to get solves done."""

import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from zlib import crc32

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe._utils.progress import Progress
from cmbframe.errors import InputError
from cmbframe.interfaces import System
from cmbframe.likelihood.dense import DenseLikelihood, choose_dense
from cmbframe.likelihood.expansion import Expansion
from cmbframe.model.model import Model
from cmbframe.runtime.checkpoint import Checkpoint
from cmbframe.runtime.journal import REVISION, Journal
from cmbframe.runtime.parallel.executor import Executor, LocalExecutor
from cmbframe.solve.solver import SkyPosterior, Solution, SolveInfo, Solver

Key = tuple[str | int, ...]
"""The name of a random stream."""

_Outcome = tuple[Array, list[SolveInfo], Array | None]
"""What a job keeps, what its solves took, and a solution for later ones to start from."""


def _silent(stage: str, done: int, total: int) -> None:
    """Show no progress."""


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
    :meth:`rng` and its solves go through :meth:`solve`. That also lets it be resumed, with no code
    of its own: the solves are kept in a journal.

    Attributes
    ----------
    log
        What each solve took.
    theta
        The parameters that the result describes: the start, until a method has an estimate.
    mc_error
        The Monte Carlo error at which probes are weighed against :attr:`dense`, on first use.
    expansion
        The likelihood's derivatives at the estimate, once a method has measured them.
    """

    def __init__(
        self,
        model: Model,
        solver: Solver,
        seed: int,
        progress: Progress = _silent,
        executor: Executor | None = None,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        self.model, self.solver, self.seed, self.progress = model, solver, seed, progress
        self.executor = executor or LocalExecutor(max(model.data.size, model.modes.size))
        self.template_errors: bool | None = None
        self.log: list[SolveInfo] = []
        self.checkpoint = checkpoint or Checkpoint()
        self.journal = Journal(self.checkpoint)
        self.expansion: Expansion | None = None
        self.mc_error = 0.2
        self._latest: tuple[bytes, SkyPosterior] | None = None
        self._lock = threading.Lock()
        self.executor.share(self)

    def __reduce__(self) -> tuple[object, ...]:
        """What a worker gets: the problem, without this process's journal, log or set-up."""
        return Run, (self.model, self.solver, self.seed), {"mc_error": self.mc_error}

    def rng(self, *key: str | int) -> np.random.Generator:
        """The random stream of that name: always the same, and independent of the others."""
        words = [crc32(part.encode()) if isinstance(part, str) else part for part in key]
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=words))

    def posterior(self, theta: Array) -> SkyPosterior:
        """The sky's posterior at these parameters."""
        with self._lock:
            if self._latest is None or self._latest[0] != theta.tobytes():
                self._latest = theta.tobytes(), self.prepared(self.model.system(theta))
            return self._latest[1]

    def solve(
        self, theta: Array, jobs: Sequence[Job], stage: str | None = None, since: int = REVISION
    ) -> Iterator[Array]:
        """Do independent jobs at one spectrum, and yield what each keeps, in order.

        ``since`` is the first revision of the journal in which the method asked for just these.
        """

        def work(done: int) -> Iterator[_Outcome]:
            left = jobs[done:]
            if self.executor.in_process:
                self.posterior(theta)  # set up on all cores, before the tasks share them
            items = [(j, None if j.warm is None else self.journal.start(j.warm)) for j in left]
            return self.executor.map(partial(_solve, self, theta), items)

        return self._journalled(theta, [job.warm for job in jobs], work, stage, since)

    def each(
        self, theta: Array, tasks: Sequence[Callable[["Run"], Array]], stage: str | None = None
    ) -> Iterator[Array]:
        """Do independent tasks of many solves side by side, and yield their results in order.

        Each is given a run of its own, with this one's set-up and random streams. ``theta`` is
        where they begin.
        """

        def work(done: int) -> Iterator[_Outcome]:
            if self.executor.in_process and self.dense is None:
                self.posterior(theta)
            return self.executor.map(partial(_perform, self), tasks[done:])

        return self._journalled(theta, [None] * len(tasks), work, stage, REVISION)

    def branch(self) -> "Run":
        """A run for one task. It shares this one's set-up, and has its own log and warm starts."""
        with self._lock:
            if self.dense is None:
                self.prepared  # noqa: B018 (made once, for all branches)
            branch = object.__new__(Run)
            vars(branch).update(vars(self))
        branch.progress, branch.executor = _silent, LocalExecutor(0)
        branch.log, branch.checkpoint, branch._lock = [], Checkpoint(), threading.Lock()
        branch.journal = Journal(branch.checkpoint)
        return branch

    def log_rows(self, rows: Array) -> None:
        """Add solves that were made elsewhere to the log, from their numbers in a flat array."""
        self.log += [SolveInfo(int(n), *rest) for n, *rest in rows.reshape(-1, 3).tolist()]

    @cached_property
    def theta(self) -> Array:
        return self.model.parameters.start

    @cached_property
    def prepared(self) -> Callable[[System], SkyPosterior]:
        """The solver, set up for this model."""
        return self.solver.prepare(self.model.system())

    @cached_property
    def dense(self) -> DenseLikelihood | None:
        """The exact likelihood; or ``None``, if probes are cheaper or the solver rules it out."""
        return choose_dense(self.model, self.solver.dense, mc_error=self.mc_error)

    def _journalled(
        self,
        theta: Array,
        warm: Sequence[Hashable | None],
        work: Callable[[int], Iterator[_Outcome]],
        stage: str | None,
        since: int,
    ) -> Iterator[Array]:
        """Answer from the journal for as long as it lasts, and let ``work`` do the rest."""
        total, done = len(warm), 0
        for entry in self.journal.replay(theta, total, since):
            done += 1
            self.log += entry.solves
            yield entry.kept
        if stage and total:
            self.progress(stage, done, total)
        if done == total:
            return
        for key, (kept, solves, unknown) in zip(warm[done:], work(done), strict=True):
            with self.checkpoint.updating():
                self.journal.record(theta, total, kept, solves)
                if unknown is not None:
                    self.journal.remember(key, unknown)
            done += 1
            self.log += solves
            if stage:
                self.progress(stage, done, total)
            yield kept


def mean_field(data: Array, keep: Callable[[Solution], Array]) -> Job:
    """The job of finding the mean field of the run's data, starting from the last one."""
    return Job(lambda posterior, start: posterior.solve(data, start=start), keep, "data")


def sky_draw(run: Run, key: Key, keep: Callable[[Solution], Array]) -> Job:
    """The job of drawing a sky given the model's data, from the random stream ``key``."""
    return Job(lambda posterior, _: posterior.draw(run.model.data, run.rng(*key)), keep)


def fluctuation(run: Run, key: Key, keep: Callable[[Solution], Array]) -> Job:
    """The job of drawing a fluctuation map: a sky given data of zero."""
    size = run.model.data.size
    return Job(lambda posterior, _: posterior.draw(np.zeros(size), run.rng(*key)), keep)


def checked_seed(seed: object) -> int:
    """A user's seed, if it is one."""
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise InputError(f"seed must be a whole number from 0 to 2^63 - 1, got {seed!r}")
    return int(seed)


def _solve(run: Run, theta: Array, item: tuple[Job, Array | None]) -> _Outcome:
    job, start = item
    solution = job.solve(run.posterior(theta), start)
    return job.keep(solution), [solution.info], None if job.warm is None else solution.unknown


def _perform(run: Run, task: Callable[[Run], Array]) -> _Outcome:
    branch = run.branch()
    return task(branch), branch.log, None
