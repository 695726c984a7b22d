"""Large objects that stay on the Dask workers that loaded them, and sums over them."""

import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np
from distributed import Client, Future, KilledWorker, get_worker
from threadpoolctl import threadpool_limits

from cmbframe.arrays import Array
from cmbframe.errors import InputError
from cmbframe.solve.executor import LocalExecutor
from cmbframe.solve.workers import await_workers
from cmbframe.threads import SMALL, limit_threads

Held = TypeVar("Held")

_FAN_IN = 8  # terms that one worker adds up, so that no machine receives them all
_POLL_S = 1.0
_MOST_DEATHS = 3
_MOST_FAILURES = 10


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
        self._homes: list[tuple[str, list[int], Future]] = []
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

    def _start(self, homes: Sequence[Any], term: Callable[..., Array], argument: Array) -> Future:
        (sent,) = self._client.scatter([argument], hash=False)
        sums = [self._submit(_Shard.total, shard, term, sent, on=at) for at, _, shard in homes]
        while len(sums) > 1:
            sums = [self._submit(sum, sums[j : j + _FAN_IN]) for j in range(0, len(sums), _FAN_IN)]
        return sums[0]

    def _wait(self, total: Future, homes: Sequence[Any]) -> Array | None:
        """The sum, or ``None`` if it needs a dead worker, for which Dask would wait for ever."""
        while True:
            with suppress(TimeoutError):
                return np.asarray(total.result(timeout=_POLL_S))
            if not {worker for worker, *_ in homes} <= self._client.nthreads().keys():
                return None

    def _replace_the_dead(self) -> None:
        with self._lock:
            alive = self._client.nthreads()
            lost = [j for worker, numbers, _ in self._homes if worker not in alive for j in numbers]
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
        homes = [home for home in self._homes if not set(home[1]) & set(numbers)]
        load = Counter(worker for worker, held, _ in homes for _ in held)
        hands: dict[str, list[int]] = {}
        for number in numbers:
            worker = min(sorted(threads), key=lambda at: (load[at] + 1) / threads[at])
            hands.setdefault(worker, []).append(number)
            load[worker] += 1
        for worker, hand in hands.items():
            homes.append((worker, hand, self._submit(partial(_Shard, self._load, hand), on=worker)))
        self._homes = homes

    def _submit(
        self, function: Callable[..., Any], *arguments: Any, on: str | None = None
    ) -> Future:
        key = f"cmbframe-{uuid.uuid4().hex}"
        return self._client.submit(function, *arguments, key=key, workers=on and [on])


class _Shard:
    """The pieces on one worker."""

    _busy = threading.Lock()  # one task takes all of a worker's threads

    def __init__(self, load: Callable[[int], Any], numbers: list[int]) -> None:
        with self._busy, threadpool_limits(1), limit_threads(get_worker().state.nthreads):
            self._pieces = [load(number) for number in numbers]

    def total(self, term: Callable[[Any, Array], Array], argument: Array) -> Array:
        with self._busy, threadpool_limits(1), limit_threads(get_worker().state.nthreads):
            terms = LocalExecutor(SMALL + 1).map(lambda held: term(held, argument), self._pieces)
            return np.asarray(sum(terms))
