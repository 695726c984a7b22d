"""Where independent pieces of work run."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import ClassVar, TypeVar

from cmbframe._utils.threads import SMALL, available_threads, limit_threads

Item = TypeVar("Item")
Result = TypeVar("Result")


class Executor(ABC):
    """Runs tasks that do not depend on each other. Results never depend on how."""

    in_process: ClassVar[bool] = True
    """Whether tasks see this process's objects. If not, they see copies, and may be run twice."""

    def share(self, value: object) -> None:  # noqa: B027 (threads share everything already)
        """Announce that many tasks will refer to this object or its parts, and not change them."""

    @abstractmethod
    def map(self, task: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        """Yield ``task(item)`` for each item, in order."""


class LocalExecutor(Executor):
    """Threads on this machine.

    One task to a core beats one transform on all cores, as it also spreads the work between
    transforms. The tasks left over after the last full round share the cores.

    Parameters
    ----------
    size
        The length of a task's vectors. Short ones spend their time holding the interpreter's
        lock, and are run one after another.
    """

    def __init__(self, size: int) -> None:
        self._size = size

    def map(self, task: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        cores = available_threads()
        if cores == 1 or len(items) < 2 or self._size <= SMALL:
            yield from map(task, items)
            return

        def run(item: Item, threads: int) -> Result:
            with limit_threads(threads):
                return task(item)

        left_over = len(items) % cores
        pending: deque[Future[Result]] = deque()
        pool = ThreadPoolExecutor(cores)
        try:
            for index, item in enumerate(items):
                threads = cores // left_over if index >= len(items) - left_over else 1
                pending.append(pool.submit(copy_context().run, run, item, threads))
                if len(pending) > cores:  # bounds the memory held by finished tasks
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)
