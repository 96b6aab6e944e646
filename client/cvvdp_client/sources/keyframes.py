"""Tells from a keyframe's bytes whether decoding can start there. Containers mark more packets than that."""

from copy import copy
from enum import Enum, auto
from typing import Any

HEAD_BYTES = 4096  # of a packet, which hold the headers before its first slice
# Each packet of these is one frame, and none after a keyframe depends on what came before it.
_CLOSED = {"libdav1d", "ffv1", "prores", "dnxhd", "mjpeg", "jpeg2000", "apv", "cfhd", "dvvideo", "rawvideo", "v210"}
_CLOSED |= {"huffyuv", "ffvhuff", "utvideo", "magicyuv"}
# These can hide frames, or show some before a keyframe. Only timestamps reveal that.
_OPEN = {"vp9", "mpeg2video"}
CODECS = {"h264", "hevc", *_CLOSED, *_OPEN}


class Kind(Enum):
    CLOSED = auto()  # all frames from here on can be decoded
    OPEN = auto()  # all but those that are shown before it
    UNSAFE = auto()  # such as a step of an intra refresh, after which frames can be wrong with no sign of it


def _units(data: bytes, length_size: int | None) -> list[bytes]:
    """The NAL units of a packet. Each follows its length, or else a start code."""
    if not length_size:
        return [unit for unit in data.split(b"\0\0\1")[1:] if unit]
    at, units = 0, []
    while at + length_size < len(data):
        size, at = int.from_bytes(data[at : at + length_size]), at + length_size
        units += [data[at : at + size]] * bool(size)
        at += size
    return units


class Keyframes:
    """Judges the keyframes of one stream, in their order."""

    def __init__(self, codec: Any) -> None:
        self._name, header = codec.name, codec.extradata or b""
        at = 4 if self._name == "h264" else 21
        self._length_size = header[at] % 4 + 1 if header[:1] == b"\1" and len(header) > at else None
        self._seen = 0
        self._parameters_moved = False  # whether a keyframe after the first has brought its own
        self.is_spliced = False  # from a broken link on, the decoder drops frames

    @property
    def needs_bytes(self) -> bool:
        return self._name in ("h264", "hevc")

    def bare_size(self, data: bytes) -> int:
        """Of any packet as an MP4 holds it, without the delimiters and parameters that a transport stream adds."""
        if not self.needs_bytes:
            return len(data)
        units = (unit.rstrip(b"\0") for unit in _units(data, self._length_size))
        shift, mask, added = (0, 0x1F, (7, 8, 9)) if self._name == "h264" else (1, 0x3F, (32, 33, 34, 35))
        return sum(4 + len(unit) for unit in units if unit and unit[0] >> shift & mask not in added)

    def after_any(self) -> "Keyframes":
        """For a keyframe before which others have not been seen, and may have changed the parameters."""
        later = copy(self)
        later._parameters_moved = True
        return later

    def starts_without_idr(self, data: bytes) -> bool:
        """Whether this is a picture of H.264, and no IDR picture."""
        types = {unit[0] & 0x1F for unit in _units(data, self._length_size)} if self._name == "h264" else ()
        return 1 in types and 5 not in types

    def kind(self, data: bytes) -> Kind:
        if not self.needs_bytes:
            return Kind.CLOSED if self._name in _CLOSED else Kind.OPEN if self._name in _OPEN else Kind.UNSAFE
        units = _units(data, self._length_size)
        if self._name == "h264":
            types, parameters = {unit[0] & 0x1F for unit in units}, {7, 8}
            # A recovery point message whose first two bits say: after no frames, and exactly.
            recovers = any(unit[0] & 0x1F == 6 and unit[1:2] == b"\6" and unit[3:4] >= b"\xc0" for unit in units)
            kind = Kind.CLOSED if 5 in types else Kind.OPEN if recovers else Kind.UNSAFE
        else:
            types, parameters = {unit[0] >> 1 & 0x3F for unit in units}, {33, 34}
            self.is_spliced |= bool(self._seen and types & {16, 17, 18})
            kind = Kind.CLOSED if types & {19, 20} else Kind.OPEN if 21 in types else Kind.UNSAFE
        self._parameters_moved |= bool(self._seen and types & parameters)
        self._seen += 1
        return Kind.UNSAFE if self._parameters_moved and not parameters <= types else kind

    def is_top_field(self, data: bytes) -> bool:
        """For a packet of HEVC that is one field. Its timing message tells; without one, the top is the usual first."""
        for unit in (unit for unit in _units(data, self._length_size) if unit[0] >> 1 & 0x3F == 39):
            at = 2
            while at + 2 < len(unit):
                if unit[at] == 1:
                    return unit[at + 2] >> 4 not in (2, 10, 12)
                at += 2 + unit[at + 1] if unit[at + 1] < 255 else len(unit)
        return True
