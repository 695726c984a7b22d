"""Progress on standard error: bars in a terminal, and lines in a log."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.util import find_spec
from math import log
from time import monotonic
from typing import NamedTuple, TypeAlias

from rich import progress as bars
from rich.console import Console

Progress: TypeAlias = Callable[[str, int, int], None]
"""Called with a stage's name, the work done in it, and its total."""

LINE_EVERY_S = 30.0
"""The longest that a log goes without a line."""

_REDRAW_S = 0.5
_TELLING = 0.1  # the share of one solve from which its pace says something


class _Solve(NamedTuple):
    """A solve in progress: the bound on its error, and about where it will end."""

    began: float
    iteration: int
    error: float
    wanted: float
    gaps: dict[int, float]
    """By iteration, the least that the logarithm of their ratio has been."""

    @property
    def share(self) -> float:
        """How much is done, at the pace of the later iterations, as the first gain the most."""
        now, gaps = self.iteration, self.gaps
        then = max((k for k in gaps if k <= now // 2), default=now)
        if gaps[now] <= 0 or (gain := gaps[then] - gaps[now]) <= 0:
            return float(gaps[now] <= 0)
        return now / (now + (now - then) * gaps[now] / gain)


class Tracker:
    """How far the present stage has come, counting the solves that are under way."""

    def __init__(self) -> None:
        self.stage, self.done, self.total = "setting up", 0, 0
        self._began, self._done_before = monotonic(), 0
        self._solving_since: float | None = None
        self._solves: dict[int, _Solve] = {}
        self._ended: list[int] = []  # the thread of each solve that has ended in this stage

    def advance(self, stage: str, done: int, total: int) -> None:
        """Note the work done in a stage."""
        if stage != self.stage or done <= self.done or total != self.total:
            self._began, self._done_before, self._solving_since = monotonic(), done, None
            self._ended = []
        self.stage, self.done, self.total = stage, done, total

    def iterate(self, iteration: int, error: float, wanted: float) -> None:
        """Note an iteration of this thread's solve."""
        known = self._solves.get(thread := threading.get_ident())
        gap = log(max(error, 1e-300) / wanted)
        began, gaps = (known.began, known.gaps) if known else (monotonic(), {})
        if self._solving_since is None and self.done == self._done_before:
            self._solving_since = began
        gaps = gaps | {iteration: min(gap, gaps[known.iteration]) if known else gap}
        self._solves[thread] = _Solve(began, iteration, error, wanted, gaps)

    def end_solve(self) -> None:
        """Note that this thread's solve is over."""
        self._ended.append(thread := threading.get_ident())
        self._solves.pop(thread, None)

    def describe(self) -> str:
        """The stage, the count, and the rest in words."""
        if self.done < self.total:
            return f"{self.stage}: {self.done} of {self.total} done; {self.outlook()}"
        return f"{f'after {self.stage}' if self.total else self.stage}: {self.outlook()}"

    def outlook(self) -> str:
        """The time taken, an estimate of what is left, and the state of the oldest solve."""
        solves, now = sorted(self._solves.copy().values()), monotonic()
        began, finished, left = self._began, float(self.done - self._done_before), 0.0
        if self.done < self.total:
            # Jobs report in order, so some wait for their turn. Many would be tasks of many solves.
            waiting = len(self._ended) - finished
            waiting *= 0 < waiting <= len(set(self._ended))
            under_way = min(waiting + sum(s.share for s in solves), self.total - self.done)
            finished, left = finished + under_way, self.total - self.done - under_way
        elif solves:  # they belong to no stage
            began, finished, left = solves[0].began, solves[0].share, 1 - solves[0].share
        words = f"{duration(now - began)} so far"
        if finished >= _TELLING and left > 0:  # a stage's first solve waits for the set-up
            spent = now - max(began, self._solving_since or began)
            words += f", about {duration(spent * left / finished)} left"
        if solves and now - solves[0].began > 1:
            iteration, error, wanted = solves[0][1:4]
            words += f" (iteration {iteration}: error {error:.2g}, to reach {wanted:.2g})"
        return words


_TRACKER: ContextVar[Tracker | None] = ContextVar("progress", default=None)


@contextmanager
def watching_solve() -> Iterator[Callable[[int, float, float], None]]:
    """Gives the function that a solve calls as :meth:`Tracker.iterate`."""
    if (tracker := _TRACKER.get()) is None:
        yield lambda iteration, error, wanted: None
        return
    try:
        yield tracker.iterate
    finally:
        tracker.end_solve()


@contextmanager
def progress_bars(show: bool) -> Iterator[Progress]:
    """A bar for each stage where bars can move.

    Elsewhere there is a line as each stage begins, and then one every :data:`LINE_EVERY_S`.
    """
    if not show:
        yield lambda stage, done, total: None
        return
    console, tracker = Console(stderr=True), Tracker()
    token = _TRACKER.set(tracker)
    try:
        with _moving_bars(tracker, console) if _can_redraw(console) else _lines(tracker) as report:
            yield report
    finally:
        _TRACKER.reset(token)


def _can_redraw(console: Console) -> bool:
    return find_spec("ipywidgets") is not None if console.is_jupyter else console.is_terminal


@contextmanager
def _moving_bars(tracker: Tracker, console: Console) -> Iterator[Progress]:
    columns = (bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeElapsedColumn())
    display = bars.Progress("{task.description}", *columns, "{task.fields[note]}", console=console)
    tasks: dict[str, bars.TaskID] = {}

    def report(stage: str, done: int, total: int) -> None:
        if tracker.stage in tasks and (stage != tracker.stage or done == total):
            display.update(tasks[tracker.stage], note="")
        tracker.advance(stage, done, total)
        if stage not in tasks:
            tasks[stage] = display.add_task(stage, total=total, note="")
        display.update(tasks[stage], completed=done, total=total)

    def redraw() -> None:
        if (task := tasks.get(tracker.stage)) is not None:
            display.update(task, note=tracker.outlook())

    with display, _every(_REDRAW_S, redraw):
        yield report
        for task in tasks.values():
            display.update(task, note="")


@contextmanager
def _lines(tracker: Tracker) -> Iterator[Progress]:
    begun, last = set[str](), monotonic()

    def say(line: str) -> None:
        nonlocal last
        last = monotonic()
        print(line, file=sys.stderr, flush=True)

    def report(stage: str, done: int, total: int) -> None:
        tracker.advance(stage, done, total)
        if stage not in begun:
            begun.add(stage)
            say(f"{stage} ...")

    def remind() -> None:
        if monotonic() - last > 0.9 * LINE_EVERY_S:
            say(tracker.describe())

    with _every(LINE_EVERY_S / 10, remind):
        yield report


@contextmanager
def _every(seconds: float, action: Callable[[], None]) -> Iterator[None]:
    """Act from a thread of its own, so that nothing that the run does can silence it."""
    stop = threading.Event()

    def repeat() -> None:
        while not stop.wait(seconds):
            action()

    thread = threading.Thread(target=repeat, name="cmbframe-progress", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def duration(seconds: float) -> str:
    """A time in round words, such as ``3 min``."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
