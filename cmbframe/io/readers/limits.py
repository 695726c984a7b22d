"""How large an input may be, and whether it fits in this machine's memory."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from cmbframe._utils.cgroups import left_by_cgroups
from cmbframe.errors import InputError

MAX_NSIDE = 16384
MAX_PIXELS = 12 * MAX_NSIDE**2
MAX_TABLE_ROWS = 1_000_000
MAX_TEXT_BYTES = 64 * 10**6
MAX_FITS_BYTES = 500 * 10**9


def format_bytes(size: float) -> str:
    """A size in decimal units, such as ``6.44 GB``."""
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} TB"


def available_memory() -> int | None:
    """Bytes this process can still allocate, or None where the system does not say.

    The least of the free memory, and what the job's cgroups and ``ulimit`` leave.
    """
    bounds = []
    for bound in (_free_memory, left_by_cgroups, _left_by_ulimit):
        with suppress(OSError, ValueError, KeyError, AttributeError):
            bounds.append(bound())
    return max(0, min(bounds)) if bounds else None


def resident_bytes() -> int:
    """The memory that this process holds now, or 0 where the system does not say."""
    with suppress(OSError, ValueError, KeyError):
        return _kernel_figure("/proc/self/status", "VmRSS")
    return 0


def require_memory(size: float, subject: str) -> None:
    """Refuse `subject` before it allocates `size` bytes that are not there."""
    available = available_memory()
    if available is not None and size > available:
        raise InputError(
            f"{subject} needs about {format_bytes(size)} of memory, and {format_bytes(available)} "
            "is available; use a lower resolution or a larger machine"
        )


def _free_memory() -> int:
    if sys.platform == "linux":
        return _kernel_figure("/proc/meminfo", "MemAvailable")
    if sys.platform == "win32":
        raise OSError("not known")
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _left_by_ulimit() -> int:
    if sys.platform != "linux":
        return sys.maxsize
    import resource

    left = sys.maxsize
    for kind, usage in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            left = min(left, limit - _kernel_figure("/proc/self/status", usage))
    return left


def _kernel_figure(file: str, name: str) -> int:
    """Bytes in a line such as ``MemAvailable: 123 kB``."""
    figures = dict(line.split(":", 1) for line in Path(file).read_text().splitlines())
    return 1024 * int(figures[name].split()[0])
