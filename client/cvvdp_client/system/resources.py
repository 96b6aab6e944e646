"""The cores and memory that this process may use, container limits included."""

import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cvvdp_client.errors import InputError
from cvvdp_core.limits import checked_number

_CGROUPS = Path("/sys/fs/cgroup")


class LackOfMemory(InputError):
    """The input may be sound."""


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _groups(controller: str) -> Iterator[Path]:
    """This process's control group and those above it, in either version of the hierarchy."""
    for line in _words(Path("/proc/self/cgroup")):
        if line.count(":") >= 2:
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = Path(name.lstrip("/"))
                yield from (_CGROUPS / controllers / part for part in (group, *group.parents))


def cores() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for group in _groups("cpu"):
        quota = _words(group / "cpu.max") or _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        if len(quota) == 2 and quota[0].isdigit():
            count = min(count, math.ceil(int(quota[0]) / int(quota[1])))
    return max(count, 1)


def memory() -> float:
    """Bytes that the process could still take."""
    room = math.inf
    info, own = _words(Path("/proc/meminfo")), _words(Path("/proc/self/statm")) or ["0", "0"]
    with suppress(AttributeError, ImportError, ValueError):  # not every system has these
        import resource

        page = os.sysconf("SC_PAGE_SIZE")
        room = os.sysconf("SC_PHYS_PAGES") * page
        if "MemAvailable:" in info:
            room = int(info[info.index("MemAvailable:") + 1]) * 1024
        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                room = min(room, limit - (int(own[0]) * page if kind == resource.RLIMIT_AS else 0))
        for group in _groups("memory"):
            for word in _words(group / "memory.max") + _words(group / "memory.limit_in_bytes"):
                if word.isdigit():
                    room = min(room, int(word) - int(own[1]) * page)
    return max(room, 0)


def is_capped() -> bool:
    """Whether `ulimit` caps the memory. An allocation or a new thread can then fail, whatever is free."""
    with suppress(ImportError):
        import resource

        limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        return any(limit != resource.RLIM_INFINITY for limit in limits)
    return False


def require_memory(needed: float, what: str, room: float | None = None) -> None:
    if needed > (room := memory() if room is None else room):
        raise LackOfMemory(
            f"{what} needs {needed / 1e9:.2f} GB of memory and this process may use {room / 1e9:.2f} GB; "
            "score it on a larger machine or through --server"
        )


class Budget:
    """Memory for work that runs side by side. Without a size, nothing waits."""

    def __init__(self, size: float = math.inf) -> None:
        self._size, self._used = size, list[float]()
        self._changed = threading.Condition()

    @property
    def room(self) -> float:
        """The most that one piece of work should choose to take."""
        return min(self._size, memory() / 2)

    @contextmanager
    def holding(self, size: float) -> Iterator[None]:
        """Waits until that many bytes fit. One piece of work may always run."""
        with self._changed:
            self._changed.wait_for(lambda: not self._used or sum(self._used) + size <= self._size)
            self._used.append(size)
        try:
            yield
        finally:
            with self._changed:
                self._used.remove(size)
                self._changed.notify_all()


def allowance(gigabytes: float | None) -> float:
    """The bytes that --memory stands for."""
    return memory() / 2 if gigabytes is None else checked_number("--memory", gigabytes, 1e-3, 1e6) * 1e9
