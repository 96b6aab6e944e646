"""Still images: one reader for each family of formats, chosen by the file's first bytes.

A reader is a function `read(data, name, reading)` that gives a `Still`, or None for what turns out to be a video.
"""

import re
import sys
from importlib import import_module

from cvvdp_client.sources import guards
from cvvdp_client.sources.facts import Opened, Reading
from cvvdp_client.sources.location import Location
from cvvdp_client.sources.stills.still import Still

_READERS = {
    "png": rb"\x89PNG\r\n\x1a\n",
    "jpeg": rb"\xff\xd8\xff(?!\xf7)",
    "webp": rb"RIFF....WEBP",
    "tiff": rb"II[*+]\0|MM\0[*+]",
    "jpegxl": rb"\xff\x0a|\0\0\0\x0cJXL ",
    "heif": rb"....ftyp(avif|hei[cxms]|mif[123])",
    "exr": rb"v/1\x01",
    "pfm": rb"P[Ff]\s",
    "dpx": rb"SDPX|XPDS",
}
_STREAMED = ("png", "exr", "pfm", "dpx")  # FFmpeg reads a run of these as video
_STREAMED_IN_A_PIPE = (*_STREAMED, "jpeg", "webp")
_LOOK_AHEAD = 2**27  # bytes in which a second image is looked for


def _several(data: bytes, kind: str) -> bool:
    """Whether the start of the first image comes again."""
    if kind == "jpeg":
        return b"\xff\xd9" + data[:4] in data and b"MPF\0" not in data
    start = {"png": b"IEND...." + _READERS[kind], "webp": _READERS[kind]}.get(kind, re.escape(data[:12]))
    return bool(re.compile(start, re.S).search(data, 1))


def _single(location: Location, kind: str) -> bytes | None:
    """All of the file, unless it is a run of images."""
    if not location.pipe:
        with location.open() as file:
            data = file.read(min(location.size, _LOOK_AHEAD))
            return None if kind in _STREAMED and _several(data, kind) else data + file.read()
    size = 2**16
    while kind in _STREAMED_IN_A_PIPE and size <= _LOOK_AHEAD:
        if _several(data := location.head(size), kind):
            return None
        if len(data) < size:
            break
        size += max(size // 4, 2**16)
    return location.head(sys.maxsize)


def open_still(location: Location, magic: bytes, reading: Reading) -> Opened | None:
    """None if the file is not one image of these families."""
    kind = next((kind for kind, pattern in _READERS.items() if re.match(pattern, magic, re.S)), None)
    if kind is None or (data := _single(location, kind)) is None:
        return None
    reader = import_module(f"{__name__}.{kind}")
    with guards.decoding(location.name):
        still: Still | None = reader.read(data, location.name, reading)
    if still:
        location.close()
    return still.opened(location.name, len(data)) if still else None
