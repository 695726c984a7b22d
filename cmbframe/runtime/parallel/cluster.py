"""Opening a Dask cluster for a run. Dask is imported only if there is one."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING

from cmbframe.errors import InputError, require_extra
from cmbframe.model.model import Model
from cmbframe.runtime.parallel.executor import Executor

if TYPE_CHECKING:
    from distributed import Client


@contextmanager
def connected(scheduler: Client | str | None) -> Iterator[Client | None]:
    """A client of the scheduler at an address. A client, or ``None``, is passed through."""
    if scheduler is None:
        yield None
        return
    with require_extra("dask", "running on a cluster"):
        from distributed import Client
    if isinstance(scheduler, Client):
        yield scheduler
        return
    with closing(_connect(scheduler)) as client:
        yield client


@contextmanager
def executing(
    model: Model, scheduler: Client | str | None, threads: int | None
) -> Iterator[Executor | None]:
    """The executor for a model's solves on a cluster, or ``None`` if they run here.

    They do for split time streams, whose workers each take a part in every solve.
    """
    with connected(scheduler) as client:
        if client is None or any(observation.is_reduced for observation in model.observations):
            yield None
            return
        from cmbframe.runtime.parallel.workers import DaskExecutor

        with closing(DaskExecutor(client, threads or 1)) as executor:
            yield executor


def _connect(address: str) -> Client:
    from distributed import Client

    if not isinstance(address, str) or not address.strip():  # Dask would start a cluster
        raise InputError(f"expected a Dask client or a scheduler's address, got {address!r}")
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {address!r} ({error}); give the address that "
            "`dask scheduler` printed, such as tcp://HOST:8786"
        ) from None
