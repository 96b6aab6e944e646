"""The crop that a Matroska, MP4 or QuickTime file states for a track. PyAV does not pass it on."""

from collections.abc import Iterator
from typing import Any

from cvvdp_client.pixels.geometry import Window
from cvvdp_client.sources import boxes

_SEGMENT, _TRACKS, _TRACK, _VIDEO = 0x18538067, 0x1654AE6B, 0xAE, 0xE0
_WIDTH, _HEIGHT, _LEFT, _TOP, _RIGHT, _BOTTOM = 0xB0, 0xBA, 0x54CC, 0x54BB, 0x54DD, 0x54AA
_SAMPLE_ENTRY = 78  # bytes of a visual sample entry before its boxes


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


def in_matroska(data: Any, track: int, width: int, height: int) -> Window | None:
    """For the video track at this position among the video tracks, whose decoded frames have this size."""
    for index, (low, high) in enumerate(_find(data, (_SEGMENT, _TRACKS, _TRACK, _VIDEO), 0, len(data))):
        if index == track:
            fields = {kind: int.from_bytes(data[a : min(b, a + 8)]) for kind, a, b in _elements(data, low, high)}
            left, top, right, bottom = (fields.get(kind, 0) for kind in (_LEFT, _TOP, _RIGHT, _BOTTOM))
            size = fields.get(_WIDTH, width) - left - right, fields.get(_HEIGHT, height) - top - bottom
            # Some writers repeat the crop that the decoder has already applied.
            return Window(*size, left, top) if (left or top or right or bottom) and size != (width, height) else None
    return None


def in_mp4(data: Any, track: int, width: int, height: int) -> Window | None:
    """For the track with this id."""
    for low, high in boxes.find(data, b"moov/trak"):
        ids = (a + (20 if data[a : a + 1] == b"\1" else 12) for a, _ in boxes.find(data, b"tkhd", low, high))
        if track not in (int.from_bytes(data[at : at + 4]) for at in ids):
            continue
        for table, end in boxes.find(data, b"mdia/minf/stbl/stsd", low, high):
            for _, entry, stop in boxes.walk(data, table + 8, end):
                for a, b in boxes.find(data, b"clap", entry + _SAMPLE_ENTRY, stop):
                    window = boxes.clean_aperture(data[a : min(b, a + 32)], width, height)
                    return window if window[:2] != (width, height) else None
    return None
