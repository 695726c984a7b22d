"""An analysis in progress: its random streams, and a way to get its solves done."""

import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self
from zlib import crc32

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe._utils.progress import Progress
from cmbframe.errors import InputError
from cmbframe.interfaces import System
from cmbframe.model.model import Model
from cmbframe.runtime.checkpoint import Checkpoint
from cmbframe.runtime.journal import Journal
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


class _SetUp:
    """The solver's set-up for one model, made on first use and then shared by all threads."""

    def __init__(self, model: Model, solver: Solver, theta: Array | None = None) -> None:
        self._model, self._solver, self._theta = model, solver, theta
        self._lock = threading.Lock()
        self._prepared: Callable[[System], SkyPosterior] | None = None

    def __reduce__(self) -> tuple[object, ...]:
        """Each process makes its own."""
        return _SetUp, (self._model, self._solver, self._theta)

    def __call__(self, system: System) -> SkyPosterior:
        with self._lock:
            if self._prepared is None:
                self._prepared = self._solver.prepare(self._model.system(self._theta))
        return self._prepared(system)


class _Latest:
    """The sky's posterior at the parameters that were last asked for."""

    def __init__(self, known: tuple[bytes, SkyPosterior] | None = None) -> None:
        self.known, self.lock = known, threading.Lock()

    def __reduce__(self) -> tuple[object, ...]:
        return _Latest, ()


class Run:
    """One analysis in progress.

    A method's result depends only on the model and the seed, because its random numbers come from
    :meth:`rng` and its solves go through :meth:`solve`. That also lets it be resumed, with no code
    of its own: the solves are kept in a journal.

    Attributes
    ----------
    data
        The samples to analyse; at first the model's own.
    log
        What each solve took.
    prepared
        Gives the sky's posterior for any system with the model's channels.
    may_start_again
        Whether the method's caller will do so, if the sky proves far brighter than the start.
    """

    may_start_again = False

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
        self.data, self.prepared = model.data, _SetUp(model, solver)
        self.executor = executor or LocalExecutor(max(model.data.size, model.modes.size))
        self.log: list[SolveInfo] = []
        self.checkpoint = checkpoint or Checkpoint()
        self.journal = Journal(self.checkpoint)
        self._name: Key = ()
        self._latest = _Latest()
        self.executor.share(self)

    def __reduce__(self) -> tuple[object, ...]:
        """What a worker gets: the problem, without this process's journal or log."""
        own = {key: vars(self)[key] for key in ("data", "prepared", "_name", "_latest")}
        return Run, (self.model, self.solver, self.seed), own

    def rng(self, *key: str | int) -> np.random.Generator:
        """The random stream of that name: always the same, and independent of the others."""
        parts = (*self._name, *key)
        words = [crc32(part.encode()) if isinstance(part, str) else part for part in parts]
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=words))

    def posterior(self, theta: Array) -> SkyPosterior:
        """The sky's posterior at these parameters."""
        with (latest := self._latest).lock:
            if latest.known is None or latest.known[0] != theta.tobytes():
                latest.known = theta.tobytes(), self.prepared(self.model.system(theta))
            return latest.known[1]

    def solve(self, theta: Array, jobs: Sequence[Job], stage: str | None = None) -> Iterator[Array]:
        """Do independent jobs at one spectrum, and yield what each keeps, in order."""
        warm = [(self._name, j.warm) if self._name and j.warm else j.warm for j in jobs]

        def work(done: int) -> Iterator[_Outcome]:
            if self.executor.in_process:
                self.posterior(theta)  # set up on all cores, before the tasks share them
            starts = [None if key is None else self.journal.start(key) for key in warm]
            items = list(zip(jobs, starts, strict=True))[done:]
            return self.executor.map(partial(_solve, self, theta), items)

        return self._journalled(theta, warm, work, stage)

    def each(
        self,
        theta: Array,
        tasks: Sequence[Callable[["Run"], Array]],
        stage: str | None = None,
        solving: bool = True,
    ) -> Iterator[Array]:
        """Do independent tasks of many solves side by side, and yield their results in order.

        Each is given a run of its own, with this one's set-up and random streams. If they will be
        ``solving`` at ``theta``, that is set up first, on all cores.
        """

        def work(done: int) -> Iterator[_Outcome]:
            if solving and self.executor.in_process:
                self.posterior(theta)
            return self.executor.map(partial(_perform, self), tasks[done:])

        return self._journalled(theta, [None] * len(tasks), work, stage)

    def with_data(self, data: Array) -> Self:
        """This run, with other samples to analyse."""
        return self._replace(data=data)

    def with_model(self, model: Model, name: str, theta: Array | None = None) -> Self:
        """This run's workers, journal and log, for another model with its own random streams.

        The solver is set up for ``theta``, or else for the model's start.
        """
        run = self._replace(
            model=model,
            data=model.data,
            prepared=_SetUp(model, self.solver, theta),
            _name=(*self._name, name),
            _latest=_Latest(),
            may_start_again=False,
        )
        self.executor.share(run)
        return run

    def unjournalled(self) -> Self:
        """This run, with solves that are neither replayed nor recorded."""
        checkpoint = Checkpoint()
        return self._replace(checkpoint=checkpoint, journal=Journal(checkpoint))

    def branch(self) -> Self:
        """A run for one task. It shares this one's set-up, and has its own log and warm starts."""
        return self.unjournalled()._replace(
            progress=_silent,
            executor=LocalExecutor(0),
            log=[],
            _latest=_Latest(self._latest.known),
        )

    def log_rows(self, rows: Array) -> None:
        """Add solves that were made elsewhere to the log, from their numbers in a flat array."""
        self.log += [SolveInfo(int(n), *rest) for n, *rest in rows.reshape(-1, 3).tolist()]

    def _replace(self, **changes: object) -> Self:
        run = object.__new__(type(self))
        vars(run).update(vars(self), **changes)
        return run

    def _journalled(
        self,
        theta: Array,
        warm: Sequence[Hashable | None],
        work: Callable[[int], Iterator[_Outcome]],
        stage: str | None,
    ) -> Iterator[Array]:
        """Answer from the journal for as long as it lasts, and let ``work`` do the rest."""
        total, done = len(warm), 0
        for entry in self.journal.replay(theta, total):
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


def wiener_filter(data: Array, keep: Callable[[Solution], Array]) -> Job:
    """The job of finding the Wiener-filtered sky of the run's data, starting from the last one."""
    return Job(lambda posterior, start: posterior.solve(data, start=start), keep, "data")


def sky_draw(run: Run, key: Key, keep: Callable[[Solution], Array]) -> Job:
    """The job of drawing a sky given the run's data, from the random stream ``key``."""
    return Job(lambda posterior, _: posterior.draw(run.data, run.rng(*key)), keep)


def fluctuation(run: Run, key: Key, keep: Callable[[Solution], Array]) -> Job:
    """The job of drawing a fluctuation map: a sky given data of zero."""
    size = run.data.size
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
