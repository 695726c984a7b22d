"""Large objects that stay on the Dask workers that loaded them, and sums over them."""

import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from distributed import Client, Future, KilledWorker, get_worker
from threadpoolctl import threadpool_limits

from cmbframe._utils.arrays import Array
from cmbframe._utils.threads import SMALL, limit_threads
from cmbframe.errors import InputError
from cmbframe.runtime.parallel.executor import LocalExecutor
from cmbframe.runtime.parallel.workers import await_workers, unique_name

Held = TypeVar("Held")

_FAN_IN = 8  # terms that one worker adds up, so that no machine receives them all
_POLL_S = 1.0
_MOST_DEATHS = 3
_MOST_FAILURES = 10
_BUSY = threading.Lock()


class _Home(NamedTuple):
    """A worker's address, the numbers of some pieces that it holds, and their ``_Shard``."""

    worker: str
    numbers: list[int]
    shard: Future


class Shards(Generic[Held]):
    """Numbered pieces, each loaded by one worker and never moved.

    If a worker dies, the others load its pieces. Dask frees them when this object is collected or
    its client goes away.

    Parameters
    ----------
    load
        Called on a worker with a piece's number, from 0 to ``count - 1``.
    """

    def __init__(self, client: Client, load: Callable[[int], Held], count: int) -> None:
        self._client, self._load, self._lock = client, load, threading.Lock()
        self._homes: list[_Home] = []
        self._deaths = Counter[int]()
        self._deal(range(count))

    def total(self, term: Callable[[Held, Array], Array], argument: Array) -> Array:
        """The sum of ``term(piece, argument)``. Only the argument and sums travel."""
        failures = 0
        while True:
            homes = self._homes
            try:
                if (found := self._wait(self._start(homes, term, argument), homes)) is not None:
                    return found
            except (CancelledError, KilledWorker, OSError):  # a worker has died with a part of it
                if (failures := failures + 1) > _MOST_FAILURES:
                    raise
                time.sleep(_POLL_S)  # for the scheduler to notice
            self._replace_the_dead()

    def __reduce__(self) -> tuple[object, ...]:
        raise TypeError("it holds time streams that are split across workers")

    def _start(self, homes: list[_Home], term: Callable[..., Array], argument: Array) -> Future:
        """Set each worker to its own sum, and add those up in a tree."""
        (sent,) = self._client.scatter([argument], hash=False)
        sums = [self._submit(_Shard.total, h.shard, term, sent, on=h.worker) for h in homes]
        while len(sums) > 1:
            sums = [self._submit(sum, sums[j : j + _FAN_IN]) for j in range(0, len(sums), _FAN_IN)]
        return sums[0]

    def _wait(self, total: Future, homes: list[_Home]) -> Array | None:
        """The sum, or ``None`` if it needs a dead worker, for which Dask would wait for ever."""
        while True:
            with suppress(TimeoutError):
                return np.asarray(total.result(timeout=_POLL_S))
            if not {home.worker for home in homes} <= self._client.nthreads().keys():
                return None

    def _replace_the_dead(self) -> None:
        with self._lock:
            alive = self._client.nthreads()
            lost = [j for home in self._homes if home.worker not in alive for j in home.numbers]
            self._deaths.update(lost)
            if any(self._deaths[j] >= _MOST_DEATHS for j in lost):
                raise InputError(
                    f"the same files have lost their Dask worker {_MOST_DEATHS} times, most likely "
                    "by filling its memory; start more workers, or give them more memory"
                )
            self._deal(lost)

    def _deal(self, numbers: Sequence[int]) -> None:
        """Give each piece to the worker that has the fewest for each of its threads."""
        threads = await_workers(self._client)
        homes = [home for home in self._homes if not set(home.numbers) & set(numbers)]
        load = Counter(home.worker for home in homes for _ in home.numbers)
        hands: dict[str, list[int]] = {}
        for number in numbers:
            worker = min(sorted(threads), key=lambda at: (load[at] + 1) / threads[at])
            hands.setdefault(worker, []).append(number)
            load[worker] += 1
        for worker, hand in hands.items():
            shard = self._submit(partial(_Shard, self._load, hand), on=worker)
            homes.append(_Home(worker, hand, shard))
        self._homes = homes

    def _submit(
        self, function: Callable[..., Any], *arguments: Any, on: str | None = None
    ) -> Future:
        return self._client.submit(function, *arguments, key=unique_name(), workers=on and [on])


class _Shard:
    """The pieces on one worker."""

    def __init__(self, load: Callable[[int], Any], numbers: list[int]) -> None:
        with _whole_worker():
            self._pieces = [load(number) for number in numbers]

    def total(self, term: Callable[[Any, Array], Array], argument: Array) -> Array:
        executor = LocalExecutor(SMALL + 1)  # a piece is taken to be worth a thread
        with _whole_worker():
            return np.asarray(sum(executor.map(lambda held: term(held, argument), self._pieces)))


@contextmanager
def _whole_worker() -> Iterator[None]:
    """One task at a time, with all of the worker's threads."""
    with _BUSY, threadpool_limits(1), limit_threads(get_worker().state.nthreads):
        yield
