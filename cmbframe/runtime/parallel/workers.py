"""Independent tasks on the workers of a Dask cluster."""

import pickle
import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from typing import Any, ClassVar
from warnings import catch_warnings, filterwarnings

import cloudpickle
from distributed import Client, Future, KilledWorker, WorkerPlugin, get_worker
from threadpoolctl import threadpool_limits

from cmbframe._utils.threads import limit_threads
from cmbframe.errors import InputError, recording_warnings, warn, warn_of_machine
from cmbframe.runtime.parallel.executor import Executor, Item, Result
from cmbframe.runtime.parallel.shipping import Manifest, loads, unpack

PATIENCE_S = 10.0
"""How long a cluster may be without workers before the user is told."""


class DaskExecutor(Executor):
    """Tasks on a cluster's workers.

    What is shared goes to the scheduler once. The scheduler hands it to each worker, also to one
    that joins later or replaces a dead one, and runs a lost task again elsewhere.

    Parameters
    ----------
    threads
        The cores that each task may use.
    """

    in_process: ClassVar[bool] = False

    def __init__(self, client: Client, threads: int = 1) -> None:
        self._client, self._threads, self._manifest = client, threads, Manifest()
        self._unsent: list[object] = []
        self._depots: list[str] = []

    def share(self, value: object) -> None:
        self._unsent.append(value)  # sent with the next task, so that its caches go along

    def map(self, task: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        pending = deque[Future]()
        # Enough to keep every worker busy, and few enough to bound the memory in flight.
        window = 2 * sum(await_workers(self._client).values())
        try:
            for item in items:
                pending.append(self._submit(task, item))
                if len(pending) > window:
                    yield _outcome(pending.popleft())
            while pending:
                yield _outcome(pending.popleft())
        finally:
            if pending:
                self._client.cancel(list(pending))

    def _submit(self, task: Callable[[Item], Result], item: Item) -> Future:
        """Start one task, after sending what has been shared since the last."""
        if self._unsent:
            depot, self._unsent = _Depot(self._manifest.pack(self._unsent)), []
            self._depots.append(unique_name())
            self._client.register_plugin(depot, name=self._depots[-1])
        work = self._manifest.dumps((task, item))
        with catch_warnings():  # Dask takes a sky-sized argument for a mistake
            filterwarnings("ignore", "Sending large graph")
            arguments = tuple(self._depots), self._threads, work
            return self._client.submit(_perform, *arguments, key=unique_name())

    def close(self) -> None:
        """Free the workers' memory."""
        while self._depots and self._client.status == "running":
            with suppress(OSError):  # the scheduler may be what ended the run
                self._client.unregister_worker_plugin(self._depots.pop())


def await_workers(client: Client) -> dict[str, int]:
    """Each worker's threads, by its address, once there is a worker."""
    if not client.nthreads():
        try:
            client.wait_for_workers(1, timeout=PATIENCE_S)
        except TimeoutError:
            warn_of_machine("the Dask scheduler has no workers; waiting for one")
            client.wait_for_workers(1)
    return dict(client.nthreads()) or await_workers(client)


def _outcome(future: Future) -> Any:
    """What a task returned. Its errors and warnings are raised here."""
    try:
        result, warned = pickle.loads(future.result())
    except KilledWorker:
        raise InputError(
            "a solve has killed every Dask worker that tried it, most likely by filling its "
            "memory; give the workers more, or fewer threads. `cmbframe check` estimates the need"
        ) from None
    for message in warned:
        warn(message)
    return result


class _Depot(WorkerPlugin):  # type: ignore[misc]
    """Keeps a run's shared objects on a worker."""

    def __init__(self, payload: bytes) -> None:
        self._payload = payload

    def setup(self, worker: object) -> None:
        self._lock, self._limits = threading.Lock(), ExitStack()
        self._parts: list[object] | None = None

    def teardown(self, worker: object) -> None:
        self._limits.close()

    def parts(self, earlier: list[object]) -> list[object]:
        """Unpacked by the first task, as in ``setup`` it would stall the worker's heartbeat."""
        with self._lock:
            if self._parts is None:
                self._parts, self._payload = unpack(self._payload, earlier), b""
                # As in the client, so that sums are rounded in the same order.
                self._limits.enter_context(threadpool_limits(1))
            return self._parts


def _perform(depots: tuple[str, ...], threads: int, work: bytes) -> bytes:
    parts: list[object] = []
    for name in depots:
        parts = get_worker().plugins[name].parts(parts)
    task, item = loads(work, parts)
    with limit_threads(threads), recording_warnings() as warned:
        return bytes(cloudpickle.dumps((task(item), warned)))


def unique_name() -> str:
    """A name for a task or a plugin. Dask takes two tasks of one name for the same task."""
    return f"cmbframe-{uuid.uuid4().hex}"
