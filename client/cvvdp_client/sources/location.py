"""Where a source's bytes are. Readers reach them only through a `Location`."""

import io
import os
import stat
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from cvvdp_client.errors import InputError
from cvvdp_client.sources.joined import Blob, Cursor, Guarded, Joined, LocalFile, Piece, read_exactly, side_by_side
from cvvdp_client.sources.remote import Fetcher
from cvvdp_client.system.addresses import Address, without_secrets

if TYPE_CHECKING:
    from cvvdp_client.sources.playlists.parts import Segment

_KEPT = 2**20  # bytes from the start of a pipe, where a container's header is


class Pipe(io.RawIOBase):
    """A named pipe or standard input, whose next bytes can be looked at before they are read.

    It counts what passes, since FFmpeg takes half a frame at the end of a pipe for its proper end.
    """

    def __init__(self, name: str) -> None:
        if name == "-" and sys.stdin is None:
            raise InputError("standard input is closed")
        self._file = io.FileIO(sys.stdin.fileno(), closefd=False) if name == "-" else io.FileIO(name)
        self._ahead = bytearray()
        self.start = b""
        self.count = 0

    def readable(self) -> bool:
        return True

    def peek(self, size: int) -> bytes:
        """The next bytes, which are still to be read. There are fewer only at the end."""
        while len(self._ahead) < size and (data := self._file.read(min(size - len(self._ahead), _KEPT))):
            self._ahead += data
        return bytes(self._ahead[:size])

    def read(self, size: int = -1) -> bytes:
        if size < 0:
            return self.readall()
        data = bytes(self._ahead[:size]) or self._file.read(size)
        del self._ahead[:size]
        if self.count < _KEPT:
            self.start += data
        self.count += len(data)
        return data

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        data = self.read(min(len(buffer), _KEPT))
        buffer[: len(data)] = data
        return len(data)

    def close(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()
        super().close()


class Location(NamedTuple):
    name: str
    pipe: Pipe | None = None  # if the bytes can be read only once
    joined: Joined | None = None  # if they are on a server, or in the segments of a playlist
    segments: "tuple[Segment, ...]" = ()  # one for each piece of a playlist

    @classmethod
    def of(cls, name: str, fetcher: Fetcher) -> "Location":
        """For a pipe, this waits for its writer."""
        if isinstance(name, Address):
            blob = blob_of(name, fetcher)
            return cls(name, None, Joined(name, [Piece(blob, 0, blob.size)]))
        return cls(name, None if name != "-" and require_file(name) else Pipe(name))

    @property
    def size(self) -> int:
        """In bytes; of a pipe, as far as it has been read."""
        return self.pipe.count if self.pipe else self.joined.size if self.joined else Path(self.name).stat().st_size

    @property
    def for_ffmpeg(self) -> Pipe | Guarded | str:
        return Guarded(self.joined) if self.joined else self.pipe or f"file:{Path(self.name).absolute()}"

    def head(self, size: int) -> bytes:
        """The first bytes, which are not used up."""
        if self.pipe:
            return self.pipe.peek(size)
        if not self.joined and size <= io.DEFAULT_BUFFER_SIZE:  # one read, and a batch does this often
            with io.FileIO(self.name) as raw:
                return raw.read(size)
        with self.open() as file:
            return file.read(min(size, self.size))

    def open(self) -> io.BufferedReader:
        return io.BufferedReader(self.pipe or (Cursor(self.joined) if self.joined else io.FileIO(self.name)))

    def read_each(self, spans: list[tuple[int, int]]) -> list[bytes]:
        """Many small ranges, each as its start and its size."""
        if joined := self.joined:
            return side_by_side(lambda span: read_exactly(joined, *span), spans, joined.is_remote)
        with self.open() as file:
            return [(file.seek(start), file.read(size))[1] for start, size in spans]

    def close(self) -> None:
        if self.pipe:
            self.pipe.close()


def blob_of(name: str, fetcher: Fetcher) -> Blob:
    """A regular file or a remote object that is not empty."""
    if isinstance(name, Address):
        if not (remote := fetcher.get(name)).size:
            raise InputError(f"{name} is empty")
        return remote
    if not require_file(name):
        raise InputError(f"{name} is not a regular file")
    return LocalFile(name)


def is_pipe(name: str) -> bool:
    with suppress(OSError, ValueError):
        return name == "-" or not stat.S_ISREG(os.stat(name).st_mode)  # noqa: PTH116 - Path would drop a final slash
    return False


def require_file(name: str) -> bool:
    """Refuse what is missing, empty, a folder or unreadable, in plain words. Returns whether it is a regular file."""
    path = Path(name)
    try:
        status = path.stat()
    except ValueError as error:
        raise InputError(f"{name!r} is not a file name") from error
    except OSError as error:
        hint = "; a URL must be http, https or s3" if "://" in name else ""
        raise InputError(f"cannot read {without_secrets(name)}: {error.strerror}{hint}") from None
    if stat.S_ISDIR(status.st_mode):
        raise InputError(f"{name} is a folder; name numbered frames in it with a pattern such as %04d.png")
    if not os.access(path, os.R_OK):
        raise InputError(f"cannot read {name}: Permission denied")
    if stat.S_ISREG(status.st_mode) and not status.st_size:
        raise InputError(f"{name} is empty")
    return stat.S_ISREG(status.st_mode)
