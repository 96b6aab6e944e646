"""An object on a server, read by ranges. Every byte is of one version of it, or there is an error."""

import random
import re
import tempfile
import threading
import time
from bisect import bisect_right, insort
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any, TypeVar

from cvvdp_client.errors import InputError
from cvvdp_client.system.addresses import Address

T = TypeVar("T")
_RETRY_FOR, _LONGEST_STALL = 45.0, 15.0  # seconds
_HEAD = 2**12  # bytes that come with the first answer. They hold the index of most segments.
_KEPT = 40 * 2**20  # The first bytes that are fetched are headers and first frames, which each seek reads again.


class Fetcher:
    """The objects behind one source, each in the version that it was first seen in."""

    def __init__(self, retry_for: float | None = None) -> None:
        self.retry_for = _RETRY_FOR if retry_for is None else retry_for
        self.timeout = min(max(self.retry_for / 3, 2), _LONGEST_STALL) if self.retry_for else _LONGEST_STALL
        self.room = _KEPT
        self._objects: dict[str, Remote] = {}
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._lock = threading.Lock()

    def get(self, address: Address) -> "Remote":
        if address.url not in self._objects:
            self._objects.setdefault(address.url, Remote(address, self))
        return self._objects[address.url]

    def new_file(self) -> Path:
        with self._lock:
            self._folder = self._folder or tempfile.TemporaryDirectory(prefix="cvvdp-")
            return Path(self._folder.name) / f"{random.SystemRandom().getrandbits(64):x}"

    def close(self) -> None:
        with self._lock:
            folder, self._folder, self._objects, self.room = self._folder, None, {}, _KEPT
        if folder:
            folder.cleanup()


class Remote:
    """Any thread may read. From a server without Range, it is saved to a temporary file when it is first needed."""

    version: str | None  # its ETag, or else when it was last modified

    def __init__(self, address: Address, fetcher: Fetcher) -> None:
        self.name, self._fetcher = address, fetcher
        self.size, self.etag = -1, ""
        self._kept: list[tuple[int, bytes]] = []
        self._failure: str | None = None
        self._copy: Path | None = None
        self._has_ranges, self._copying = True, threading.Lock()
        self._persist(self._open, lambda: 0)
        if self.size < 0:
            self._saved()

    def _persist(self, attempt: Callable[[], T], progress: Callable[[], int]) -> T:
        """Tries until nothing has arrived for --retry-for seconds. The first failure is that of all later reads."""
        from cvvdp_client.sources.http import Interruption

        reached, deadline, pause = -1, 0.0, 0.0
        while not self._failure:
            try:
                return attempt()
            except InputError as error:
                self._failure = str(error)
            except Interruption as error:
                if progress() > reached:
                    reached, deadline, pause = progress(), time.monotonic() + self._fetcher.retry_for, 0.05
                if (left := deadline - time.monotonic()) <= 0:
                    waited = f"still after {self._fetcher.retry_for:g} s (--retry-for)"
                    self._failure = f"cannot read {self.name}: {error}, {waited}"
                time.sleep(max(min(pause * random.SystemRandom().uniform(0.5, 1), left), 0))
                pause = min(2 * pause, 4)
        raise InputError(self._failure)

    def _ask(self, span: tuple[int, int] | None) -> Any:
        from cvvdp_client.sources import http

        headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={span[0]}-{span[1] - 1}"} if span else {})
        if self.etag and not self.etag.startswith("W/"):
            headers["If-Match"] = self.etag
        answer, self.final_url = http.get(self.name, headers, self._fetcher.timeout)
        version = answer.headers.get("ETag") or answer.headers.get("Last-Modified")
        if answer.status == 412 or version != vars(self).setdefault("version", version):
            answer.close()
            raise self._changed()
        return answer

    def _changed(self) -> InputError:
        return InputError(f"{self.name} changed while it was being read")

    def _open(self) -> None:
        from cvvdp_client.sources import http

        with closing(self._ask((0, _HEAD))) as answer:
            self.etag, length = answer.headers.get("ETag", ""), answer.headers.get("Content-Length", "")
            whole = re.fullmatch(r"bytes 0-[0-9]+/([0-9]+)", answer.headers.get("Content-Range", ""))
            is_plain = answer.headers.get("Content-Encoding", "identity") == "identity"
            self._has_ranges = answer.status == 206 and is_plain and bool(whole)
            if answer.status == 416:
                self.size = 0
            elif whole and self._has_ranges:
                self.size, self._kept = int(whole[1]), [(0, b"".join(http.body(answer, self.name)))]
            elif answer.status == 200 and is_plain and length.isdecimal():
                self.size = int(length)

    def _fetch(self, data: bytearray, start: int, stop: int) -> None:
        """Adds to `data` what it lacks of that range."""
        from cvvdp_client.sources import http

        while (first := start + len(data)) < stop:
            with closing(self._ask((first, stop))) as answer:
                if answer.status == 200:
                    self._has_ranges = False
                    return
                stated = re.fullmatch(r"bytes ([0-9]+)-[0-9]+/([0-9]+)", answer.headers.get("Content-Range", ""))
                if answer.status == 416 or (stated and int(stated[2]) != self.size):
                    raise self._changed()
                if not stated or int(stated[1]) != first:
                    raise InputError(f"cannot read {self.name}: the server sends other bytes than it is asked for")
                for piece in http.body(answer, self.name):
                    data += piece
                    if start + len(data) > stop:
                        del data[stop - start :]
                        return
            if start + len(data) == first:
                raise http.Interruption("the server sends no bytes")

    def _saved(self) -> Path:
        from cvvdp_client.sources import http

        def save() -> Path:
            with closing(self._ask(None)) as answer, path.open("wb") as file:
                for piece in http.body(answer, self.name):
                    file.write(piece)
                    reached[0] = max(reached[0], file.tell())
                if answer.status != 200 or self.size not in (-1, file.tell()):
                    raise self._changed()
                self.size = file.tell()
            return path

        with self._copying:
            try:
                if not self._copy:
                    path, reached = self._fetcher.new_file(), [0]
                    self._copy = self._persist(save, lambda: reached[0])
                return self._copy
            except OSError as error:
                problem = f"its server has no Range, and a temporary copy failed: {error.strerror}; set TMPDIR"
                raise InputError(f"cannot read {self.name}: {problem}") from None

    def read(self, start: int, size: int) -> bytes:
        """Up to `size` bytes. There may be fewer, if those are at hand; none only at the end."""
        stop = min(start + size, self.size)
        if place := bisect_right(self._kept, start, key=lambda each: each[0]):
            first, kept = self._kept[place - 1]
            if found := kept[start - first : max(stop - first, 0)]:
                return found
        data = bytearray()
        if self._has_ranges:
            self._persist(lambda: self._fetch(data, start, stop), lambda: len(data))
        if not self._has_ranges:
            with self._saved().open("rb") as file:
                file.seek(start)
                return file.read(size)
        if 0 < len(data) <= self._fetcher.room:
            self._fetcher.room -= len(data)
            insort(self._kept, (start, bytes(data)))
        return bytes(data)
