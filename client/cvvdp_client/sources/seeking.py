"""Gets to a frame of a video without decoding all before it, but only where that gives the same pictures.

Frames are found by counting packets, never by their timestamps. The packets up to the target are read and not
decoded, and the decoder starts at the last safe keyframe among them. An MP4's table spares most of that reading.
If anything casts doubt on the count or on the keyframe, decoding starts further back, or at the first frame.
"""

import threading
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from fractions import Fraction
from heapq import heappop, heappush
from itertools import chain, islice
from typing import NamedTuple

import av
import numpy as np

from cvvdp_client.errors import InputError
from cvvdp_client.sources import decoder
from cvvdp_client.sources.container import Container, changes_parameters, leading_packets
from cvvdp_client.sources.facts import Reading
from cvvdp_client.sources.keyframes import HEAD_BYTES, Keyframes, Kind
from cvvdp_client.sources.location import Location

NEAR = 8  # frames that are decoded sooner than a file is opened again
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

    keyframe: int  # the packets before it that give a frame
    frame: int  # the number of the first frame that comes out
    packets: Iterator[av.Packet]


class _Doubt(Exception):
    """The frames from an entry are not those that its packets promise."""


def frames_from(location: Location, reading: Reading, beginning: Beginning, start: int) -> decoder.Decoded:
    """The frames from `start` on."""
    target = start
    for _ in range(_TRIES):
        with closing(Container(location, stream=reading.stream)) as container:
            try:
                with _in_turn():
                    entry = _find(container, beginning, target)
            except InputError:  # the damage may lie beyond the frames that are wanted
                break
            if not entry:
                break
            try:
                for frame in islice(_checked(container, reading, entry, start), max(start - entry.frame, 0), None):
                    yield frame
                    start += 1
                return
            except (InputError, _Doubt) as error:
                if isinstance(error, InputError) and start > entry.frame + _SETTLED:
                    raise
        target = entry.keyframe - 1
    with closing(decoder.decode(Container(location, stream=reading.stream), reading)) as frames:
        yield from islice(frames, start, None)


def _checked(container: Container, reading: Reading, entry: _Entry, start: int) -> decoder.Decoded:
    """The first frame must be a keyframe. Where packets have times, each must give its frame, in their order."""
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


def _skip_by_table(container: Container, keyframes: Keyframes, target: int, least_step: float) -> int | None:
    """Move to a keyframe shortly before the target. Returns the frames before it, or None if the move went wrong."""
    stamps: list[int] = []
    places = []  # of each keyframe: its number in the table, the frames before it, and its position
    for number, entry in enumerate(container.stream.index_entries):
        if len(stamps) > target - _MOST_LEADING * bool(container.stream.codec_context.has_b_frames):
            break
        if entry.is_keyframe:
            places.append((number, len(stamps), entry.pos, entry.size))
        if not entry.is_discard:
            stamps.append(entry.timestamp)
    if len(places) < 2 or np.diff(stamps).min(initial=np.iinfo(int).max) < least_step:
        return 0
    with container.location.open() as file:
        for _, _, position, size in places[1:-1] if keyframes.needs_bytes else ():
            file.seek(position)
            keyframes.kind(file.read(min(size, HEAD_BYTES)))
    return places[-1][1] if container.skip_to(places[-1][0]) else None


def _find(container: Container, beginning: Beginning, target: int) -> _Entry | None:
    """The last safe keyframe up to frame `target`, other than the first."""
    stream, first = container.stream, container.ahead[0]
    keyframes, is_timed = Keyframes(stream.codec_context), container.has_presentation_times
    safe = (Kind.CLOSED, Kind.OPEN) if is_timed else (Kind.CLOSED,)
    lost = _lost_at_the_start(container, beginning) if is_timed else None if beginning.interlaced else 0
    if lost is None or not first.is_keyframe or keyframes.kind(_head(first)) not in safe:
        return None
    least_step = _LEAST_STEP / float(beginning.rate * stream.time_base) if beginning.rate and stream.time_base else 0
    skipped = _skip_by_table(container, keyframes, target, least_step) if container.count else 0
    if skipped is None:
        return None
    margin = _MOST_LEADING * bool(stream.codec_context.has_b_frames)
    number, keyframe, size = skipped - lost, 0, 0
    packets, held, stamps = container.packets(), list[av.Packet](), list[int]()
    for packet in packets:
        if packet.is_keyframe and packet is not first:
            kind = keyframes.kind(_head(packet))
            fits = 0 < number <= target - margin * (kind is Kind.OPEN)
            if kind in safe and fits and not (packet.is_discard or keyframes.is_spliced):
                keyframe, held, size = number, [], 0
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
            break
    if not keyframe or np.diff(np.sort(stamps)).min(initial=np.iinfo(int).max) < least_step:
        return None
    leading = held[1 : 1 + leading_packets(held)] if is_timed else []
    if leading and len(leading) == len(held) - 1:  # more of them may follow
        return None
    del held[1 : 1 + len(leading)]
    frame = keyframe + sum(not packet.is_discard for packet in leading)
    return _Entry(keyframe, frame, chain(_let_go(held), packets))


def _let_go(packets: list[av.Packet]) -> Iterator[av.Packet]:
    packets.reverse()
    while packets:
        yield packets.pop()
