"""What the headers of Matroska, MP4 and a few image formats state, and PyAV does not pass on.

`data` is the whole file, or anything that is sliced like its bytes.
"""

import io
from collections.abc import Iterator
from itertools import islice
from typing import Any

from cvvdp_client.pixels.geometry import Window
from cvvdp_client.sources import boxes

_SEGMENT, _TRACKS, _TRACK, _VIDEO = 0x18538067, 0x1654AE6B, 0xAE, 0xE0
_WIDTH, _HEIGHT, _LEFT, _TOP, _RIGHT, _BOTTOM = 0xB0, 0xBA, 0x54CC, 0x54BB, 0x54DD, 0x54AA
_ENCRYPTION = (0x6D80, 0x6240, 0x5035)  # within a track
_COLOUR, _SITING_ACROSS, _SITING_DOWN = 0x55B0, 0x55B7, 0x55B8
_SITINGS = {(1, 2): "left", (2, 2): "centre", (1, 1): "top left"}
_SAMPLE_ENTRY = 78  # bytes of a visual sample entry before its boxes


class Slices:
    """A file that can be sliced like bytes. Mapping a long video would not fit under a cap on memory."""

    def __init__(self, file: io.BufferedReader, size: int) -> None:
        self._file, self._size = file, size

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, part: slice) -> bytes:
        self._file.seek(part.start)
        return self._file.read(max(part.stop - part.start, 0))


def _elements(data: Any, start: int, end: int) -> Iterator[tuple[int, int, int]]:
    """The id of each EBML element, and where its content starts and ends."""
    while start < end and (size_at := start + 9 - data[start : start + 1][0].bit_length()) < end:
        length = 9 - data[size_at : size_at + 1][0].bit_length()
        content = size_at + length
        size = int.from_bytes(data[size_at:content]) & ((1 << 7 * length) - 1)
        stop = end if size == (1 << 7 * length) - 1 else min(content + size, end)  # all ones: the size is unknown
        yield int.from_bytes(data[start:size_at]), content, stop
        start = stop


def _find(data: Any, path: tuple[int, ...], start: int, end: int) -> Iterator[tuple[int, int]]:
    for kind, low, high in _elements(data, start, end):
        if kind == path[0]:
            yield from _find(data, path[1:], low, high) if path[1:] else [(low, high)]


def crop_in_matroska(data: Any, track: int, width: int, height: int) -> Window | None:
    """For the video track at this position among the video tracks, whose decoded frames have this size."""
    for index, (low, high) in enumerate(_find(data, (_SEGMENT, _TRACKS, _TRACK, _VIDEO), 0, len(data))):
        if index == track:
            fields = {kind: int.from_bytes(data[a : min(b, a + 8)]) for kind, a, b in _elements(data, low, high)}
            left, top, right, bottom = (fields.get(kind, 0) for kind in (_LEFT, _TOP, _RIGHT, _BOTTOM))
            size = fields.get(_WIDTH, width) - left - right, fields.get(_HEIGHT, height) - top - bottom
            # Some writers repeat the crop that the decoder has already applied.
            return Window(*size, left, top) if (left or top or right or bottom) and size != (width, height) else None
    return None


def siting_in_matroska(data: Any) -> str | None:
    for low, high in _find(data, (_SEGMENT, _TRACKS, _TRACK, _VIDEO, _COLOUR), 0, len(data)):
        fields = {kind: int.from_bytes(data[a:b]) for kind, a, b in _elements(data, low, high)}
        return _SITINGS.get((fields.get(_SITING_ACROSS, 0), fields.get(_SITING_DOWN, 0)))
    return None


def is_encrypted_matroska(data: Any, track: int) -> bool:
    tracks = _find(data, (_SEGMENT, _TRACKS, _TRACK), 0, len(data))
    videos = (span for span in tracks if any(_find(data, (_VIDEO,), *span)))
    return any(any(_find(data, _ENCRYPTION, *span)) for span in islice(videos, track, track + 1))


def _tracks(data: Any) -> Iterator[tuple[int, int, int]]:
    """The id of each track of an MP4, and where its boxes start and end."""
    for low, high in boxes.find(data, b"moov/trak"):
        for start, _ in boxes.find(data, b"tkhd", low, high):
            at = start + (20 if data[start : start + 1] == b"\1" else 12)
            yield int.from_bytes(data[at : at + 4]), low, high


def sample_boxes(data: Any, track: int) -> dict[bytes, bytes]:
    """The start of each box in the description of the MP4 track with this id."""
    found: dict[bytes, bytes] = {}
    for low, high in (span for number, *span in _tracks(data) if number == track):
        for table, end in boxes.find(data, b"mdia/minf/stbl/stsd", low, high):
            for _, entry, stop in boxes.walk(data, table + 8, end):
                for kind, a, b in boxes.walk(data, entry + _SAMPLE_ENTRY, stop):
                    found.setdefault(kind, data[a : min(b, a + 64)])
    return found


def alpha_in_mp4(data: Any, track: int) -> tuple[int, bool] | None:
    """The id of the track that holds this one's transparency, and whether the colours are premultiplied by it."""
    links = {
        (number, kind, int.from_bytes(data[a : a + 4]))
        for number, low, high in _tracks(data)
        for span in boxes.find(data, b"tref", low, high)
        for kind, a, _ in boxes.walk(data, *span)
    }
    for number, kind, target in sorted(links):
        role = sample_boxes(data, number).get(b"auxi", b"alpha") if (kind, target) == (b"auxl", track) else b""
        if b"alpha" in role or b"auxid:1" in role:
            return number, (track, b"prem", number) in links
    return None


def is_lone_segment(data: Any) -> bool:
    """Whether it is a piece of a fragmented MP4 or WebM, without the header that describes its tracks."""
    kinds = [kind for kind, _, _ in islice(boxes.walk(data), 16)]
    return data[0:4] == b"\x1fC\xb6u" or (b"moof" in kinds and b"moov" not in kinds)


def profile(data: Any) -> bytes | None:
    """The ICC profile of a BMP or a JPEG 2000 file."""
    if data[0:2] == b"BM" and data[70:74] == b"DEBM":
        start, size = (int.from_bytes(data[at : at + 4], "little") for at in (126, 130))
        return bytes(data[14 + start : min(14 + start + size, len(data))])
    stated = (data[a:b] for a, b in boxes.find(data, b"jp2h/colr")) if data[4:8] == b"jP  " else ()
    return next((box[3:] for box in stated if box[:1] in (b"\2", b"\3")), None)
