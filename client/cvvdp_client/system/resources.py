"""The cores and memory that this process may use, container limits included."""

import math
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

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
    process = psutil.Process()
    count = len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else os.cpu_count() or 1
    for group in _groups("cpu"):
        quota = _words(group / "cpu.max") or _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        if len(quota) == 2 and quota[0].isdigit():
            count = min(count, math.ceil(int(quota[0]) / int(quota[1])))
    return max(count, 1)


def _ulimits() -> tuple[float, float]:
    """On the address space and on the data, in bytes."""
    if sys.platform == "win32":
        return math.inf, math.inf
    import resource

    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    space, data = (math.inf if limit == resource.RLIM_INFINITY else limit for limit in limits)
    return space, data


def memory() -> float:
    """Bytes that the process could still take. psutil sees the whole machine, so a container's limits are read here."""
    own, (space, data) = psutil.Process().memory_info(), _ulimits()
    room: float = min(psutil.virtual_memory().available, space - own.vms, data)
    for group in _groups("memory"):
        for word in _words(group / "memory.max") + _words(group / "memory.limit_in_bytes"):
            if word.isdigit():
                room = min(room, int(word) - own.rss)
    return max(room, 0)


def is_capped() -> bool:
    """Whether `ulimit` caps the memory. An allocation or a new thread can then fail, whatever is free."""
    return min(_ulimits()) < math.inf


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
