"""One side of a comparison, whatever it comes from: `probe` gives its facts, and `frames` its pictures."""

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import wait
from contextlib import closing, contextmanager
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any, TypeVar

from numpy.typing import ArrayLike

from cvvdp_client.errors import InputError
from cvvdp_client.sources.arrays import open_array
from cvvdp_client.sources.facts import Facts, Opened, Picture, Reading, cannot_seek
from cvvdp_client.sources.iterables import is_frames, open_frames
from cvvdp_client.sources.location import is_pipe
from cvvdp_client.sources.nodes import is_node, open_node, open_script
from cvvdp_client.sources.remote import Fetcher
from cvvdp_client.sources.scripts import require_run
from cvvdp_client.system import threads
from cvvdp_client.system.addresses import as_name, is_script

T = TypeVar("T")
Input = str | os.PathLike[str] | ArrayLike | Iterable[Any]


def can_be_read_again(given: Input, dim_order: str | None) -> bool:
    return not (is_pipe(as_name(given)) if isinstance(given, str | os.PathLike) else is_frames(given, dim_order))


class Source:
    """Nothing is opened before `probe`. One thread at a time may read, and any may close it.

    `label` names an input that has no name of its own.
    """

    def __init__(self, given: Input, reading: Reading, label: str = "the input") -> None:
        self.path = as_name(given) if isinstance(given, str | os.PathLike) else None
        self.is_iterable = self.path is None and is_frames(
            given, reading.dim_order
        )  # only the caller's thread reads it
        self.is_vapoursynth = is_script(self.path) if self.path else is_node(given)
        self.can_be_read_again = can_be_read_again(given, reading.dim_order)
        self.warnings: list[str] = []  # from `probe`, also if it fails
        self.coded_size: int | None = None  # it is set by `close`, if they have all been read
        self._said: list[str] = []  # by the reader, and not yet handed on
        self.given, self._label, self._reading = given, label, replace(reading, warn=self._said.append)
        self._opened: Opened | None = None
        self.fetcher = self._own_fetcher = Fetcher(reading.retry_for)
        self._next = 0  # the number of the picture that the reader gives next
        self._kept: dict[int, Picture] = {}
        self._times: dict[int, Fraction | None] = {}
        self._busy, self._is_closing = threading.Lock(), False

    def probe(self) -> Facts:
        with self._in_use():
            try:
                self._opened = self._opened or self._open()
            finally:
                self.warnings += self._take_warnings()
            facts, stream = self._opened.facts, self._reading.stream
            if stream not in (None, "0") and "stream" not in facts.notes:
                raise InputError(
                    f"{facts.name} has no track, layer or part {stream!r}; --stream TEST,REF sets each side"
                )
            return facts

    def marks(self, until: int | None = None) -> list[Any] | None:
        """Of the keyframes up to that frame, for `probe_with`. None if it has to be decoded from its start."""
        with self._in_use():
            if not (opened := self._opened) or opened.seek is cannot_seek:
                return None
            if opened.last_keyframe and not opened.last_keyframe(until or sys.maxsize):
                return None
            return [*(opened.marks or ())]

    def probe_with(self, marks: list[Any]) -> Facts:
        """`probe`, with some of the marks that another Source has found in the same bytes."""
        facts = self.probe()
        if self._opened and self._opened.marks == []:
            self._opened.marks.extend(marks)
        return facts

    def frames(self, start: int = 0, stop: int | None = None, step: int = 1, keep: bool = False) -> Iterator[Picture]:
        """The pictures with these numbers, or fewer if the source ends. They are those that reading in turn gives.

        A source that cannot seek reads up to `start`. A pipe or an iterable can go back only to pictures that an
        earlier call was told to `keep`.
        """
        self._kept = {number: picture for number, picture in self._kept.items() if number >= start}
        for number in range(start, sys.maxsize if stop is None else stop, step):
            if not (picture := self._kept.pop(number, None) or self._read(number, may_seek=number == start)):
                return
            if keep:
                self._kept[number] = picture
            yield picture

    def time_of(self, number: int) -> Fraction | None:
        if number not in self._times:
            self._times[number] = next((picture.time for picture in self.frames(number, number + 1)), None)
        return self._times[number]

    def count(self) -> int:
        """The exact number of pictures. Where the header does not give it, the last ones are decoded."""
        facts, last_keyframe = self.probe(), self._opened and self._opened.last_keyframe
        if facts.count:
            return facts.count
        near_end = max(int((facts.duration or 0) * (facts.rate or 0)) - 2, 0)
        start = last_keyframe(sys.maxsize) if last_keyframe else near_end
        more = sum(1 for _ in self.frames(start))
        return start + more if more else sum(1 for _ in self.frames())

    def coded_bytes(self) -> int | None:
        """Of a closed source's video stream alone; None if the file can hold nothing else."""
        if self.coded_size is None:
            opened = self._open()
            with closing(self._own_fetcher), closing(opened.pictures):
                self.coded_size = opened.coded_bytes(True) if opened.coded_bytes else 0
        return self.coded_size or None

    def close(self) -> None:
        """A thread that is still reading may be waiting on a pipe. It closes the source when it is done."""
        self._is_closing = True
        if self._busy.acquire(blocking=False):
            opened, self._opened, self._kept = self._opened, None, {}
            if opened:
                self.coded_size = opened.coded_bytes(False) if opened.coded_bytes else 0
            self._busy.release()
            if opened:
                opened.pictures.close()
            self._own_fetcher.close()

    @contextmanager
    def _in_use(self) -> Iterator[None]:
        try:
            with self._busy:
                yield
        finally:
            if self._is_closing:
                self.close()

    def _open(self) -> Opened:
        if not self._reading.filter:
            return self._open_plain(self._reading)
        from cvvdp_client.sources.filtering import open_filtered

        return open_filtered(self._open_plain, self._reading, self._reading.filter)

    def _open_plain(self, reading: Reading) -> Opened:
        if self.is_vapoursynth:
            if self.path:
                return open_script(require_run(self.path), reading)
            return open_node(self.given, f"{self._label} clip", reading)
        if self.path is None and self.is_iterable:
            return open_frames(self.given, self._label, reading)
        if self.path is None:
            return open_array(self.given, f"{self._label} array", reading)
        from cvvdp_client.sources import files  # it loads FFmpeg, which arrays do not need

        try:
            return files.open_path(self.path, reading, self.fetcher)
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {error.strerror}") from error

    def _read(self, number: int, may_seek: bool) -> Picture | None:
        with self._in_use():
            opened = self._opened
            if not opened or (number < self._next and not self.can_be_read_again):
                raise RuntimeError(f"frame {number} of {self.path or self._label} is no longer to be had")
            if number < self._next:  # `seek` is kept for what it has learnt
                opened, self._next = self._open()._replace(seek=opened.seek), 0
            if may_seek and number > self._next and (pictures := opened.seek(number, self._next)):
                uncounted = opened.coded_bytes and (lambda _: None)
                opened, self._next = opened._replace(pictures=pictures, coded_bytes=uncounted), number
            self._opened = opened
            while picture := next(opened.pictures, None):
                self._next += 1
                if self._next > number:
                    return picture._replace(warnings=self._take_warnings()) if self._said else picture
            return None

    def _take_warnings(self) -> tuple[str, ...]:
        said = tuple(dict.fromkeys(self._said))
        self._said.clear()
        return said


def at_once(sources: Sequence[Source], work: Callable[[Source, int], T]) -> list[T]:
    """Does `work` with each source and its index. Files get a thread each, as one program may write several pipes."""
    futures = {
        index: threads.start(partial(work, source, index)) for index, source in enumerate(sources) if source.path
    }
    try:
        results = []
        for index, source in enumerate(sources):
            if index in futures:
                threads.wait_for(futures[index])
            results.append(futures[index].result() if index in futures else work(source, index))
        return results
    except Exception:
        # A thread that is inside a decoder when the process ends makes it abort. A pipe may never answer.
        wait([future for index, future in futures.items() if sources[index].can_be_read_again])
        raise
    finally:
        futures.clear()  # a failed one holds its error, whose traceback holds this frame
