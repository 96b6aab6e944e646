"""The boxes of ISO base media files: MP4, QuickTime, HEIF and JPEG XL."""

import struct
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

from cvvdp_client.pixels.geometry import Window


def walk(data: Any, start: int = 0, end: int | None = None) -> Iterator[tuple[bytes, int, int]]:
    """The type of each box, and where its content starts and ends. `data` is sliced like bytes."""
    end = len(data) if end is None else min(end, len(data))
    while start + 8 <= end:
        size, header = int.from_bytes(data[start : start + 4]), 8
        if size == 1:
            size, header = int.from_bytes(data[start + 8 : start + 16]), 16
        size = size or end - start
        if size < header:
            return
        yield bytes(data[start + 4 : start + 8]), start + header, min(start + size, end)
        start += size


def find(data: Any, path: bytes, start: int = 0, end: int | None = None) -> Iterator[tuple[int, int]]:
    """Every box at a path such as `moov/trak`."""
    first, _, rest = path.partition(b"/")
    for kind, low, high in walk(data, start, end):
        if kind == first:
            yield from find(data, rest, low, high) if rest else [(low, high)]


def clean_aperture(box: bytes, width: int, height: int) -> Window:
    """A `clap` box gives a size, and its offset from the centre. Raises ValueError if it is not valid."""
    numbers = struct.unpack(">4IiIiI", box[:32].ljust(32, b"\0"))
    if not all(numbers[1::2]):
        raise ValueError("the crop has a denominator of zero")
    wide, high, right, down = map(Fraction, numbers[::2], numbers[1::2])
    return Window(round(wide), round(high), ((width - wide) / 2 + right) // 1, ((height - high) / 2 + down) // 1)
