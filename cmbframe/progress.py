"""Progress bars on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

from rich import progress as bars
from rich.console import Console

Progress: TypeAlias = Callable[[str, int, int], None]
"""Called with a stage's name, the work done in it, and its total."""


@contextmanager
def progress_bars(show: bool) -> Iterator[Progress]:
    """A bar for each stage on a terminal; in a log file, a line as each stage begins."""
    console, stages = Console(stderr=True), dict[str, bars.TaskID]()
    live = show and (console.is_terminal or console.is_jupyter)
    columns = (bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeElapsedColumn())
    display = bars.Progress("{task.description}", *columns, console=console, disable=not live)

    def report(stage: str, done: int, total: int) -> None:
        if stage not in stages:
            stages[stage] = display.add_task(stage, total=total)
            if not live:
                console.print(f"{stage} ...", highlight=False, markup=False)
        display.update(stages[stage], completed=done, total=total)

    if live:
        display.start()
    try:
        yield report if show else lambda stage, done, total: None
    finally:
        if live:
            display.stop()
