"""The memory that Linux's control groups allow this process, as SLURM and containers set it."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple


class _Version(NamedTuple):
    """Where one version of cgroups usually is, and what it calls its figures."""

    mount: str
    limit: str
    usage: str
    cache: tuple[str, ...]


_V1 = _Version(
    "/sys/fs/cgroup/memory",
    "memory.limit_in_bytes",
    "memory.usage_in_bytes",
    ("total_active_file", "total_inactive_file"),
)
_V2 = _Version("/sys/fs/cgroup", "memory.max", "memory.current", ("active_file", "inactive_file"))


def left_by_cgroups(root: Path = Path("/")) -> int:
    """The bytes left in the tightest of this process's group and the groups above it.

    SLURM limits the job, and runs a task some levels below it. Cached files do not count as
    used, as the kernel drops them on demand. ``root`` is that of the file system.
    """
    left = sys.maxsize
    for version in (_V1, _V2):
        for folder in _groups(root, version):
            with suppress(OSError, ValueError):  # no such group, or a limit of "max"
                limit = int((folder / version.limit).read_text())
                left = min(left, limit - _used(folder, version))
    return left


def _groups(root: Path, version: _Version) -> Iterator[Path]:
    """The folders of our group and its ancestors, as far up as they are mounted."""
    own = PurePosixPath("/")
    for line in _lines(root / "proc/self/cgroup"):
        _, controllers, name = line.split(":", 2)
        if ("memory" if version is _V1 else "") in controllers.split(","):
            own = PurePosixPath(name)
    for top, mount in _mounts(root, version) or [("/", version.mount)]:
        below = own.relative_to(top) if own.is_relative_to(top) else PurePosixPath()
        yield from (root / mount.lstrip("/") / group for group in (below, *below.parents))


def _mounts(root: Path, version: _Version) -> list[tuple[str, str]]:
    """Each group that is mounted, and where. A container has only its own."""
    found = []
    for line in _lines(root / "proc/self/mountinfo"):
        fields = line.split()
        kind, options = fields[fields.index("-") + 1], fields[-1].split(",")
        if (kind == "cgroup" and "memory" in options) if version is _V1 else kind == "cgroup2":
            found.append((fields[3], fields[4]))
    return found


def _used(folder: Path, version: _Version) -> int:
    figures = dict(map(str.split, _lines(folder / "memory.stat")))
    usage = sum(map(int, _lines(folder / version.usage)))
    return max(0, usage - sum(int(figures.get(name, 0)) for name in version.cache))


def _lines(path: Path) -> list[str]:
    with suppress(OSError):
        return path.read_text(errors="replace").splitlines()
    return []
