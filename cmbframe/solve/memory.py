"""How much memory solving takes."""

import ctypes
import platform

import numpy as np

from cmbframe._utils.threads import available_threads
from cmbframe.interfaces import Preconditioner, System

_LIBRARIES = 2.5e8  # bytes of Python with the scientific packages loaded
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # from malloc.h

MAPPED_BYTES = 2**25
"""glibc takes a larger block from the system, and not from its heap."""
WARM_START_BYTES = 2**29
"""The most that a run spends on remembering solutions."""


def peak_bytes(
    system: System,
    preconditioner: Preconditioner,
    draws: int = 0,
    solves: int | None = None,
    scale: int = 1,
) -> int:
    """About the most memory that a process holds while it analyses this system.

    The counts of vectors were fitted to measured runs.

    Parameters
    ----------
    draws
        How many draws of the sky are kept as maps.
    solves
        How many solves the run takes, if they are few.
    scale
        How many times larger the run is than the system.
    """
    observations, modes = system.observations, system.root.shape[1]
    samples, grids = system.noise.shape[0], [observation.depth.size for observation in observations]
    templates = sum(np.count_nonzero(t) for o in observations for t in o.templates.values())
    model = 2.5 * sum(grids) + 2.5 * samples + 2 * templates + 10 * modes
    solve = 5.5 * samples + 6 * modes + 2 * max(grids)
    if solves is None or solves > 1 + draws:  # derivatives, and solutions to start from
        model += 16 * modes + min(6 * samples, WARM_START_BYTES / 8 / scale)
    solving = min(available_threads(), solves or 10**6) * solve
    maps = len(system.priors) * max(grids)
    numbers = model + max(solving, 3 * (maps + samples)) + 2 * draws * maps
    return int(_LIBRARIES + scale * (8 * numbers + preconditioner.memory(system)))


def keep_freed_memory() -> None:
    """Have the C library reuse a solve's temporaries, and not fault each in from the system anew.

    glibc keeps freed memory up to twice the largest block of under 32 MiB that it has seen freed.
    On a flat patch that saves a tenth of the time. Elsewhere it does nothing.
    """
    np.empty(31 << 20, np.uint8)


def use_one_heap() -> None:
    """Have all threads share glibc's main heap, and keep more of what they free.

    Blocks above its limit still go back to the system: keeping them saves 5% of the time, but
    takes 10% more memory. It holds for the whole process, so it is for commands.
    """
    if platform.libc_ver()[0] == "glibc":
        for option in (_ARENA_MAX, 1), (_MMAP_THRESHOLD, MAPPED_BYTES), (_TRIM_THRESHOLD, 2**28):
            ctypes.CDLL(None).mallopt(*option)


def release_freed_memory() -> None:
    """Have glibc return the many small blocks of a set-up, which a solve's vectors cannot reuse."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
