"""Standard streams that may be closed or full."""

import errno
import io
import os
import select
import stat
import sys
import time
from typing import Any, TextIO

from cvvdp_client.system.windows import IS_WINDOWS


class StdoutError(Exception):
    """The results cannot be delivered. It is no OSError, so that nothing takes it for a fault of some file."""


def write_all(descriptor: int, data: bytes) -> None:
    """Waits where the descriptor is set not to block, as some CI runners leave their pipes."""
    rest = memoryview(data)
    while rest:
        try:
            rest = rest[os.write(descriptor, rest) :]
        except BlockingIOError:
            if IS_WINDOWS:  # its `select` takes only sockets
                time.sleep(0.005)
            else:
                select.select([], [descriptor], [])
        except OSError as error:
            if IS_WINDOWS and error.errno == errno.EINVAL and stat.S_ISFIFO(os.fstat(descriptor).st_mode):
                raise BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE)) from error
            raise


class _Standard(io.FileIO):
    """Drops all that follows a failure, so that the flush at exit cannot fail again. Only stdout reports it."""

    _failed = False

    def write(self, data: Any) -> int:
        try:
            if not self._failed:
                write_all(self.fileno(), data)
        except OSError as error:
            self._failed = True
            if self.fileno() == 1:
                raise StdoutError(f"cannot write to standard output: {error.strerror}") from error
        return len(data)


def _guarded(descriptor: int, old: TextIO | None) -> TextIO:
    """On Windows, only Python's own stream can give a console Unicode, and all else gets UTF-8."""
    if IS_WINDOWS and isinstance(old, io.TextIOWrapper) and old.isatty() and old.encoding == "utf-8":
        old.reconfigure(errors="backslashreplace")
        return old
    encoding = old.encoding if old and (not IS_WINDOWS or os.environ.get("PYTHONIOENCODING")) else "utf-8"
    raw = _Standard(descriptor, "w", closefd=False)
    return io.TextIOWrapper(io.BufferedWriter(raw), encoding, "backslashreplace", None, True)


def guard() -> None:
    """From now on, a failure of stdout raises StdoutError, and one of stderr loses only its messages."""
    # A closed stream's number would go to the next file that is opened. Writing to these stand-ins fails.
    while (descriptor := os.open(os.devnull, os.O_RDONLY)) <= 2:
        pass
    os.close(descriptor)
    sys.stdout, sys.stderr = _guarded(1, sys.stdout), _guarded(2, sys.stderr)
