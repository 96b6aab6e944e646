"""Follows the packets of a playlist through its segments, and notices one that holds less than it should."""

import av

from cvvdp_client.errors import InputError
from cvvdp_client.sources.location import Location

_LAG = 8  # packets by which a decoder's error may follow its cause
_SOUND = 0.5  # seconds by which a segment's sound may outlast its pictures


class SegmentCheck:
    def __init__(self, location: Location, has_sound: bool) -> None:
        assert location.joined
        self._name, self._joined, self._segments = location.name, location.joined, location.segments
        self._slack = _SOUND * has_sound
        self._index, self._count = -1, 0  # of the segment, and of its packets so far
        self._first = self._last = self._step = 0.0  # seconds

    def start_at(self, position: int) -> None:
        """After a seek, which may lead into the middle of a segment."""
        self._index, self._count, self._first = self._joined.place(position), 0, -float("inf")

    @property
    def where(self) -> str:
        """To follow the words on a fault."""
        near = self._segments[max(self._index - (self._count < _LAG), 0) : self._index + 1]
        names = dict.fromkeys(each.name for each in near if each.seconds or len(self._segments) == 1)
        return f", in {' or '.join(names)}" if names else ""

    def add(self, packet: av.Packet) -> None:
        stamp = packet.pts if packet.dts is None else packet.dts
        if stamp is None or not packet.time_base:
            return
        time, index = float(stamp * packet.time_base), self._joined.place(packet.pos) if packet.pos else self._index
        if index > self._index:
            self._leave(index, time)
            self._index, self._count, self._first = index, 0, time
        steps = (float((packet.duration or 0) * packet.time_base), time - self._last if self._count else 0)
        self._step, self._last, self._count = max(*steps, self._step if self._count else 0), time, self._count + 1

    def finish(self) -> None:
        self._leave(len(self._segments), None)

    def _leave(self, following: int, time: float | None) -> None:
        """A segment is short if its frames last less than the playlist says, and a gap follows them."""
        if self._count:
            segment, held = self._segments[self._index], self._last + self._step - self._first
            if time is None or self._segments[following].restarts:
                is_short = held < segment.seconds - segment.slack - self._slack - 1.5 * self._step
            else:
                is_short = held < segment.seconds - self._step / 2 and time - self._last > 1.5 * self._step
            if is_short and self._step:
                problem = f"{segment.name} holds {held:.3f} s of its {segment.seconds:.3f} s"
                raise InputError(f"a segment of {self._name} is missing or short: {problem}")
        for segment in self._segments[self._index + 1 : following]:
            if segment.seconds > self._slack:
                raise InputError(f"a segment of {self._name} is missing or short: {segment.name} holds no frame")
