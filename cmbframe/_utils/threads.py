"""How many cores a transform may use."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from threading import Lock

from threadpoolctl import ThreadpoolController

_LIMIT: ContextVar[int | None] = ContextVar("threads", default=None)
_RESIZING = Lock()

SMALL = 12_000
"""Below this many numbers, waking a second thread costs more than it saves."""


def available_threads() -> int:
    """The limit set by the enclosing :func:`limit_threads`, or else the default.

    The default is ducc0's: every core we may run on, but no more than ``DUCC0_NUM_THREADS`` or,
    failing that, ``OMP_NUM_THREADS``.
    """
    if (limit := _LIMIT.get()) is not None:
        return limit
    allowed = os.environ.get("DUCC0_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS", "")
    outermost = allowed.partition(",")[0].strip()  # OpenMP takes a number for each level
    return min(_hardware(), int(outermost) if outermost.isdecimal() else 0) or _hardware()


def threads_for(size: int) -> int:
    """Threads to pass to ducc0 for work on ``size`` numbers.

    Examples
    --------
    >>> threads_for(100)
    1
    """
    return available_threads() if size > SMALL else 1


@contextmanager
def limit_threads(count: int | None) -> Iterator[None]:
    """Let transforms called from this thread use ``count`` cores; ``None`` changes nothing.

    Examples
    --------
    >>> with limit_threads(1):
    ...     threads_for(10**9)
    1
    """
    if count is not None and count > 1:
        _widen_pool(min(count, _hardware()))
    token = _LIMIT.set(count or _LIMIT.get())
    try:
        yield
    finally:
        _LIMIT.reset(token)


@contextmanager
def cores(threads: int | None) -> Iterator[None]:
    """Give the cores to the transforms: idle BLAS threads spin, and would steal them."""
    with limit_threads(threads), _blas().limit(limits=1):
        yield


def _hardware() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _widen_pool(count: int) -> None:
    """ducc0 silently caps every call at its pool's size, which is 1 on a Dask worker.

    The pool is never shrunk again, as another thread's transform may be running in it.
    """
    import ducc0  # not on import: the command line should start at once

    with _RESIZING:
        if ducc0.misc.thread_pool_size() < count:
            ducc0.misc.resize_thread_pool(count)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()
