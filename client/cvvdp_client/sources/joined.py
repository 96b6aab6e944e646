"""Ranges of files or of remote objects, read as one file."""

import io
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, wait
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar

from cvvdp_client.errors import InputError
from cvvdp_client.sources.remote import Remote
from cvvdp_client.system import threads

T = TypeVar("T")
U = TypeVar("U")
_LEAST, _MOST = 2**14, 2**22  # bytes in a request
_AT_ONCE = 16  # small requests


class Blob(Protocol):
    size: int

    @property
    def name(self) -> str: ...

    def read(self, start: int, size: int) -> bytes:
        """Up to that many bytes; none only at the end."""


class LocalFile:
    def __init__(self, name: str) -> None:
        self.name, self.size = name, Path(name).stat().st_size

    def read(self, start: int, size: int) -> bytes:
        try:
            with Path(self.name).open("rb") as file:
                if file.seek(0, io.SEEK_END) != self.size:
                    raise InputError(f"{self.name} changed while it was being read")
                file.seek(start)
                return file.read(size)
        except OSError as error:
            raise InputError(f"cannot read {self.name}: {error.strerror}") from error


def read_exactly(blob: Blob, start: int, size: int) -> bytes:
    """Fewer only at the end."""
    data = b""
    while len(data) < size and (more := blob.read(start + len(data), size - len(data))):
        data += more
    return data


def side_by_side(work: Callable[[T], U], items: Iterable[T], is_remote: bool) -> list[U]:
    """For many small requests, whose time is all latency. The first error ends them."""
    if not is_remote:
        return [*map(work, items)]
    waiting, done, failed = iter([*enumerate(items)]), dict[int, U](), dict[int, InputError]()

    def take_turns() -> None:
        while not failed and (entry := next(waiting, None)):
            try:
                done[entry[0]] = work(entry[1])
            except InputError as error:
                failed[entry[0]] = error

    for worker in wait([threads.start(take_turns) for _ in range(_AT_ONCE)]).done:
        worker.result()
    if failed:
        raise InputError(str(failed[min(failed)]))
    return [done[index] for index in range(len(done))]


class Piece(NamedTuple):
    blob: Blob
    start: int
    size: int


class Joined:
    def __init__(self, name: str, pieces: Sequence[Piece]) -> None:
        self.name, self.pieces, self.is_remote = name, pieces, isinstance(pieces[0].blob, Remote)
        *self.starts, self.size = accumulate((piece.size for piece in pieces), initial=0)

    def place(self, position: int) -> int:
        """Of the piece that holds that byte."""
        return bisect_right(self.starts, position) - 1

    def read(self, start: int, size: int) -> bytes:
        piece, within = self.pieces[index := self.place(start)], start - self.starts[index]
        return piece.blob.read(piece.start + within, min(size, piece.size - within)) if start < self.size else b""


class Cursor(io.RawIOBase):
    """Reads ahead, and the further the longer it has been reading straight on."""

    def __init__(self, joined: Joined) -> None:
        self._joined, self._position = joined, 0
        self._first, self._data, self._run_from = 0, b"", 0
        self._next: Future[bytes] | None = None  # what follows `data`

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = max((0, self._position, self._joined.size)[whence] + offset, 0)
        return self._position

    def _move(self) -> None:
        end, ahead, self._next = self._first + len(self._data), self._next, None
        if not end <= self._position < end + max(len(self._data), _LEAST):
            self._run_from, ahead = self._position, None
        size = min(max((self._position - self._run_from) // 8, _LEAST), _MOST)
        self._first, self._data = end, ahead.result() if ahead else b""
        if not end <= self._position < end + len(self._data):
            self._first, self._data = self._position, self._joined.read(self._position, size)
        if size > _LEAST and self._joined.is_remote:
            self._next = threads.start(partial(self._joined.read, self._first + len(self._data), size))

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        if not self._first <= self._position < self._first + len(self._data):
            self._move()
        data = memoryview(self._data)[self._position - self._first :][: len(buffer)]
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


class Guarded:
    """A Cursor for FFmpeg, which would take an error for the end of the file. The error waits in `failure`."""

    def __init__(self, joined: Joined) -> None:
        self._cursor, self.name = Cursor(joined), Path(joined.name).name
        self.seek, self.tell = self._cursor.seek, self._cursor.tell
        self.failure: BaseException | None = None

    def read(self, size: int) -> bytes:
        try:
            return b"" if self.failure else self._cursor.read(size)
        except BaseException as error:
            self.failure = error.with_traceback(None)
            return b""
