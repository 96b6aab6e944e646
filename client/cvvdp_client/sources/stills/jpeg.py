"""JPEG, decoded by libjpeg-turbo as in browsers and the reference. Only the first image in the file counts."""

import io
import re
import struct

import av
import numpy as np
from PIL import JpegImagePlugin

from cvvdp_client.pixels.colours import Colour
from cvvdp_client.sources import decoder, guards, icc
from cvvdp_client.sources.facts import Reading
from cvvdp_client.sources.stills.still import Still, exif_orientation, from_cmyk, warn_of_gain_map

Segments = list[tuple[int, bytes, bytes]]  # the marker, its parameters, and the coded data after them

_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd7\xff]")
_END, _SCAN, _APP0, _APP1, _APP2, _ADOBE = 0xD9, 0xDA, 0xE0, 0xE1, 0xE2, 0xEE
_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_HUFFMAN, _PROGRESSIVE, _LOSSLESS = (0xC0, 0xC1, 0xC2), (0xC2, 0xCA), 0xC3
_FILLER, _INCOMPLETE = b"\x96\x5b" * 2**10, "its data do not cover the picture"
_GAIN_MAPS = (b"ns.adobe.com/hdr-gain-map", b"urn:iso:std:iso:ts:21496", b"HDRGainMap", b"aux:hdrgainmap")


def _segments(data: bytes) -> tuple[Segments, int]:
    """The first image's segments, and where it ends."""
    found: Segments = []
    match = _MARKER.search(data, 2)
    while match and match[0][1] != _END:
        marker, start = match[0][1], match.end()
        end = start + max(int.from_bytes(data[start : start + 2]), 2)
        match = _MARKER.search(data, end)
        found.append((marker, data[start + 2 : end], data[end : match.start()] if match and marker == _SCAN else b""))
    if not match:
        raise ValueError("it has no end marker")
    return found, match.end()


def _plain(segments: Segments) -> bytes:
    """The image without its metadata, on which a decoder could stumble."""
    parts = [
        bytes([0xFF, marker]) + (len(content) + 2).to_bytes(2) + content + coded
        for marker, content, coded in segments
        if marker < _APP0 or marker == _ADOBE or content.startswith(b"JFIF\0")
    ]
    return b"".join([b"\xff\xd8", *parts, b"\xff\xd9"])


def _check_complete(segments: Segments, plain: bytes, kind: int, components: bytes) -> None:
    """libjpeg makes up what is missing, so look for missing scans, and let FFmpeg's decoder count the blocks."""
    missing = {(component, index) for component in components for index in range(64)}
    for scan in (content for marker, content, _ in segments if marker == _SCAN):
        first, last, precision = scan[-3:] if kind in _PROGRESSIVE else (0, 63, 0)
        if precision % 16 == 0:
            missing -= {(component, index) for component in scan[1:-3:2] for index in range(first, last + 1)}
    if missing:
        raise ValueError("it lacks some of its scans")
    if kind in _HUFFMAN:
        try:
            decoder.decode_picture("mjpeg", plain, decoder.STRICT)
        except av.error.InvalidDataError:
            raise ValueError(_INCOMPLETE) from None
        except av.FFmpegError:
            return  # a subsampling or a size that only libjpeg knows


def _pixels(plain: bytes) -> tuple[np.ndarray, str]:
    with JpegImagePlugin.JpegImageFile(io.BytesIO(plain)) as image:  # `Image.open` has a lower limit on size
        return np.asarray(image if image.mode in ("RGB", "CMYK") else image.convert("RGB")), image.mode


def read(data: bytes, name: str, reading: Reading) -> Still | None:
    segments, end = _segments(data)
    if not (frames := [(marker, content) for marker, content, _ in segments if marker in _FRAMES]):
        if any(marker == 0xF7 for marker, _, _ in segments):
            return None  # JPEG-LS
        raise ValueError("it has no frame header")
    kind, header = frames[0]
    if kind not in (*_HUFFMAN, *_PROGRESSIVE, _LOSSLESS, 0xC9):
        raise guards.unsupported(name, "is a hierarchical or arithmetic lossless JPEG")
    bits, height, width = struct.unpack_from(">BHH", header)
    guards.check_room(height, width, name, 4)
    plain = _plain(segments)
    _check_complete(segments, plain, kind, header[6::3])

    def application(marker: int, title: bytes) -> list[bytes]:
        return [part[len(title) :] for each, part, _ in segments if each == marker and part.startswith(title)]

    profile = b"".join(part[2:] for part in sorted(application(_APP2, b"ICC_PROFILE\0")))
    if data.find(b"\xff\xd8\xff", end) >= 0 and any(word in data for word in _GAIN_MAPS):
        warn_of_gain_map(name, reading)
    elif data.startswith(b"\xff\xd8\xff", end) and not application(_APP2, b"MPF\0"):
        reading.warn(f"{name} is a run of images; only the first is scored, unless its name ends in .mjpeg")
    orientation = exif_orientation(next(iter(application(_APP1, b"Exif\0\0")), None))
    if bits != 8:
        still = Still.of(guards.imagecodecs(name, f"is a {bits}-bit JPEG").jpeg_decode(plain), bits)
    else:
        pixels, mode = _pixels(plain)
        # FFmpeg does not notice a cut in the very last blocks. If other bytes at the end change them, they lack data.
        if kind in _HUFFMAN and not np.array_equal(pixels, _pixels(plain[:-2] + _FILLER + plain[-2:])[0]):
            raise ValueError(_INCOMPLETE)
        notes = {"layout": "CMYK with a profile"} if mode == "CMYK" and profile else {}
        if mode == "CMYK":
            pixels, profile = from_cmyk(pixels, 8, profile, name, reading), b""
        still = Still.of(pixels, 8, pixel_format=mode.lower(), notes=notes)
    still.colour, still.orientation = icc.colour(profile, name, reading.warn) or Colour(), orientation
    return still
