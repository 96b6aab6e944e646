"""Gets to a frame of a video without decoding all before it, but only where that gives the same pictures.

Frames are found by counting packets, never by their timestamps. The packets up to the target are read and not
decoded, and the decoder starts at the last safe keyframe among them. An MP4's table spares most of that reading.
The keyframes that were passed are remembered, so that many seeks read the file only once between them.
If anything casts doubt on the count or on the keyframe, decoding starts further back, or at the first frame.
"""

import threading
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from copy import copy
from fractions import Fraction
from heapq import heappop, heappush
from itertools import accumulate, chain, islice
from typing import NamedTuple

import av
import numpy as np

from cvvdp_client.errors import InputError
from cvvdp_client.sources import decoder
from cvvdp_client.sources.container import Container, Place, changes_parameters, leading_packets
from cvvdp_client.sources.facts import Reading
from cvvdp_client.sources.keyframes import HEAD_BYTES, Keyframes, Kind

_NEAR = 8  # frames that are decoded sooner than a file is opened again
_MOST_LEADING = 16  # frames that can follow a keyframe and be shown before it
_LEAST_STEP = 0.6  # of a frame. Packets that lie closer are fields, or frames that are not shown.
_HELD_BYTES = 2**28  # of packets after a keyframe, beyond which no later one is looked for
_SETTLED = 300  # frames after a keyframe, from which on an error is damage, and not the result of starting there
_TRIES = 2
_SCANNING = threading.Lock()


class Beginning(NamedTuple):
    """What decoding from the first frame has shown."""

    stamps: Sequence[int | None]  # of the first two frames
    interlaced: bool
    rate: Fraction | None


class _Entry(NamedTuple):
    """A place to start decoding."""

    container: Container
    keyframe: int  # the packets before it that give a frame
    frame: int  # the number of the first frame that comes out
    packets: Iterator[av.Packet]


class _Mark(NamedTuple):
    """A keyframe from which packets can be counted on."""

    frames: int  # the packets before it that are not discarded
    place: Place
    keyframes: Keyframes  # has judged those before it


class _Doubt(Exception):
    """The frames from an entry are not those that its packets promise."""


class Seeker:
    def __init__(self, open_again: Callable[[], Container], reading: Reading, beginning: Beginning) -> None:
        self._open, self._reading, self._beginning = open_again, reading, beginning
        self.marks: list[_Mark] = []
        self._can_skip = True

    def frames_from(self, start: int, reached: int) -> decoder.Decoded | None:
        """The frames from `start` on; None if decoding on from frame `reached` is as quick."""
        entry = self._entry(start) if start > reached + _NEAR else None
        if entry and entry.frame <= reached:
            entry.container.close()
            return None
        return self._frames(entry, start) if entry else None

    def last_keyframe(self, target: int) -> int:
        """Or a frame shortly before it."""
        if not (entry := self._entry(target)):
            return max(self.marks[-1].frames - _MOST_LEADING, 0) if self.marks else 0
        entry.container.close()
        return entry.frame

    def _frames(self, entry: _Entry | None, start: int) -> decoder.Decoded:
        for tries_left in reversed(range(_TRIES)):
            if not entry:
                break
            with closing(entry.container):
                try:
                    for frame in islice(_checked(entry, self._reading, start), max(start - entry.frame, 0), None):
                        yield frame
                        start += 1
                    return
                except (InputError, _Doubt) as error:
                    if isinstance(error, InputError) and start > entry.frame + _SETTLED:
                        raise
            entry = self._entry(entry.keyframe - 1) if tries_left else None
        with closing(decoder.decode(self._open(), self._reading)) as frames:
            yield from islice(frames, start, None)

    def _entry(self, target: int) -> _Entry | None:
        with ExitStack() as stack:
            container = stack.enter_context(closing(self._open()))
            try:
                with suppress(InputError), _in_turn():  # damage may lie beyond the frames that are wanted
                    if entry := self._find(container, target):
                        stack.pop_all()
                        return entry
                return None
            except _Doubt:
                self.marks[:], self._can_skip = [], False
        return self._entry(target)

    def _remember(self, marks: list[_Mark]) -> None:
        known = self.marks[-1].frames if self.marks else 0
        self.marks += [mark for mark in marks if mark.frames > known and self._can_skip]

    def _read_table(self, container: Container, keyframes: Keyframes, last: int, least_step: float) -> None:
        """Marks an MP4's keyframes up to frame `last`."""
        frames, begin, entries = 0, 0, container.stream.index_entries
        if self.marks:
            frames, begin, keyframes = self.marks[-1].frames, self.marks[-1].place.number, self.marks[-1].keyframes
        stamps: list[int] = []
        places = []
        for number in range(begin, len(entries)):
            if frames + len(stamps) > last:
                break
            if (entry := entries[number]).is_keyframe and number:
                places.append((frames + len(stamps), Place(number, entry.pos, entry.size, entry.timestamp, True)))
            if not entry.is_discard:
                stamps.append(entry.timestamp)
        if not _are_frames(stamps, least_step):
            return
        marks, keyframes = [], copy(keyframes)
        spans = [(place.position, min(place.size, HEAD_BYTES)) for _, place in places]
        heads = container.location.read_each(spans) if keyframes.needs_bytes else [b""] * len(places)
        for (before, place), head in zip(places, heads, strict=True):
            marks.append(_Mark(before, place, copy(keyframes)))
            keyframes.kind(head)
        self._remember(marks)

    def _find(self, container: Container, target: int) -> _Entry | None:
        """The last safe keyframe up to frame `target`, other than the first."""
        stream, first, beginning = container.stream, container.ahead[0], self._beginning
        keyframes, is_timed = Keyframes(stream.codec_context), container.has_presentation_times
        safe = (Kind.CLOSED, Kind.OPEN) if is_timed else (Kind.CLOSED,)
        lost = _lost_at_the_start(container, beginning) if is_timed else None if beginning.interlaced else 0
        if lost is None or not first.is_keyframe or keyframes.kind(_head(first)) not in safe:
            return None
        least_step = (
            _LEAST_STEP / float(beginning.rate * stream.time_base) if beginning.rate and stream.time_base else 0
        )
        margin, number = _MOST_LEADING * bool(stream.codec_context.has_b_frames), -lost
        if container.format == "mov" and self._can_skip:
            self._read_table(container, keyframes, target - margin, least_step)
        passed = bisect_right(self.marks, target - margin, key=lambda mark: mark.frames)
        mark = self.marks[passed - 1] if passed else None
        if container.format == "mpegts" and self._can_skip and self._reading.needs_rate and not container.undecodable:
            mark = _segment_mark(container, keyframes, beginning.rate, target - margin, mark) or mark
        if mark:
            if not container.skip_to(mark.place):
                raise _Doubt
            number, keyframes = mark.frames - lost, copy(mark.keyframes)
        keyframe = size = 0
        packets, held, stamps, marks = container.packets(), list[av.Packet](), list[int](), list[_Mark]()
        for packet in packets:
            if packet.is_keyframe and packet is not first:
                before, kind = copy(keyframes), keyframes.kind(_head(packet))
                fits = 0 < number <= target - margin * (kind is Kind.OPEN)
                if kind in safe and fits and not (packet.is_discard or keyframes.is_spliced):
                    keyframe, held, size = number, [], 0
                    if not container.count and (place := container.place(packet)):
                        marks.append(_Mark(number + lost, place, before))
            if keyframe:
                held.append(packet)
                size += packet.size
            if not packet.is_discard:
                number += 1
                if is_timed and (stamp := packet.pts) is not None:
                    stamps.append(stamp)
                elif number > 0 and (is_timed or 0 < (packet.duration or 0) < least_step):
                    break
            if number > target + margin or size > _HELD_BYTES or changes_parameters(packet):
                marks = marks[: -1 if changes_parameters(packet) else None]
                break
        if not keyframe or not _are_frames(sorted(stamps), least_step):
            return None
        self._remember(marks)
        leading = held[1 : 1 + leading_packets(held)] if is_timed else []
        if leading and len(leading) == len(held) - 1:  # more of them may follow
            return None
        del held[1 : 1 + len(leading)]
        frame = keyframe + sum(not packet.is_discard for packet in leading)
        return _Entry(container, keyframe, frame, chain(_let_go(held), packets))


def _segment_mark(
    container: Container, keyframes: Keyframes, rate: Fraction | None, last: int, known: _Mark | None
) -> _Mark | None:
    """The start of the last segment up to that frame. The playlist and the packets' clock must agree on its number."""
    segments, origin = container.location.segments, container.ahead[0].dts
    if not (segments and rate and container.stream.time_base) or origin is None:
        return None
    starts = [0.0, *accumulate(segment.seconds * float(rate) for segment in segments[:-1])]
    place = bisect_right(starts, last + 0.5) - 1
    if (
        place < 1
        or starts[place] < (known.frames if known else 0) + 1
        or any(s.restarts for s in segments[1 : place + 1])
    ):
        return None
    packet = container.first_of_segment(place)
    if packet is None or not packet.is_keyframe or packet.dts is None or packet.pos is None:
        raise _Doubt
    frames = (packet.dts - origin) * float(container.stream.time_base * rate)
    if abs(frames - round(frames)) > 0.25 or abs(frames - starts[place]) > 0.5:
        raise _Doubt
    return _Mark(round(frames), Place(round(frames), packet.pos, packet.size, packet.pts), keyframes.after_any())


def _are_frames(stamps: list[int], least_step: float) -> bool:
    return bool(np.diff(stamps).min(initial=np.iinfo(int).max) >= least_step) if stamps else True


def _checked(entry: _Entry, reading: Reading, start: int) -> decoder.Decoded:
    """The first frame must be a keyframe. Where packets have times, each must give its frame, in their order."""
    container = entry.container
    due: list[int] = []  # a heap of the times that are still to come

    def packets() -> Iterator[av.Packet]:
        for packet in entry.packets:
            if container.has_presentation_times and not packet.is_discard:
                if packet.pts is None:
                    raise _Doubt
                heappush(due, packet.pts)
            yield packet

    if entry.frame > start:
        raise _Doubt
    for index, frame in enumerate(decoder.decode(container, reading, entry.frame, packets())):
        if not (index or frame.key_frame) or (
            container.has_presentation_times and (not due or frame.pts != heappop(due))
        ):
            raise _Doubt
        yield frame
    if due:
        raise _Doubt


@contextmanager
def _in_turn() -> Iterator[None]:
    """Two scans at once hand the GIL over at every packet, which is slower than taking turns for a while."""
    has_turn = _SCANNING.acquire(timeout=0.5)
    try:
        yield
    finally:
        if has_turn:
            _SCANNING.release()


def _head(packet: av.Packet) -> bytes:
    return bytes(memoryview(packet)[:HEAD_BYTES])


def _lost_at_the_start(container: Container, beginning: Beginning) -> int | None:
    """The packets of a cut stream that give no frame; None if the first frames are not those that its packets list."""
    first, stamps = beginning.stamps[0], [packet.pts for packet in container.ahead if not packet.is_discard]
    del stamps[3 * _MOST_LEADING :]  # a later segment may start its clock anew
    shown = sorted(stamp for stamp in stamps if stamp is not None and first is not None and stamp >= first)
    lost = len(stamps) - len(shown)
    return lost if shown and shown[:2] == beginning.stamps[: len(shown[:2])] and lost <= container.leading else None


def _let_go(packets: list[av.Packet]) -> Iterator[av.Packet]:
    packets.reverse()
    while packets:
        yield packets.pop()
