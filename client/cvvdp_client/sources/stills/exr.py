"""OpenEXR, by the format's own library."""

import io
import struct
from contextlib import closing
from fractions import Fraction
from typing import Any

import Imath
import numpy as np
import OpenEXR

from cvvdp_client.pixels import colours
from cvvdp_client.pixels.colours import Colour
from cvvdp_client.sources import guards
from cvvdp_client.sources.facts import Reading
from cvvdp_client.sources.stills.still import Still

_CHANNEL_LIST = b"channels\0chlist\0"


def _extent(window: Any) -> tuple[int, int, int, int]:
    """Top, left, height and width."""
    (left, top), (right, bottom) = (corner.tolist() for corner in window)
    return top, left, bottom - top + 1, right - left + 1


def _colour_channels(header: dict[str, Any]) -> list[str]:
    """The names of a part's picture: R, G and B or else Y, then perhaps A. A single layer may prefix them."""
    names = {channel.name for channel in header["channels"]}
    layers = {name.removesuffix("R") for name in names if name.endswith(".R")}
    for prefix in ("", *(layers if len(layers) == 1 else ())):
        for letters in ("RGB", "Y"):
            if names >= {prefix + letter for letter in letters}:
                return [prefix + letter for letter in letters + "A" if prefix + letter in names]
    return []


def _placed(samples: np.ndarray, header: dict[str, Any]) -> np.ndarray:
    """The display window, which is black or clear where the file has no data."""
    (top, left, rows, columns), (y, x, height, width) = _extent(header["dataWindow"]), _extent(header["displayWindow"])
    if (top, left, rows, columns) == (y, x, height, width):
        return samples
    shown = np.zeros((height, width, samples.shape[2]), samples.dtype)
    part = samples[max(y - top, 0) : max(y + height - top, 0), max(x - left, 0) : max(x + width - left, 0)]
    shown[max(top - y, 0) :, max(left - x, 0) :][: part.shape[0], : part.shape[1]] = part
    return shown


def _integer_channels(data: bytes) -> set[str]:
    """Of the first part. The library does not tell a channel's type before it has decoded it."""
    names, at = set(), data.index(_CHANNEL_LIST) + len(_CHANNEL_LIST) + 4
    while (end := data.index(0, at)) > at:
        if data[end + 1] == Imath.PixelType.UINT:
            names.add(data[at:end].decode(errors="replace"))
        at = end + 17
    return names


def _check_complete(data: bytes, tiled: bool) -> None:
    """Find the last chunk of pixels and its end. The library would find a cut too, but prints about it."""
    several, at = data[5] & 0x10, 8
    while True:  # past the attributes of each header
        while data[at]:
            at = data.index(0, data.index(0, at) + 1) + 1
            at += 4 + int.from_bytes(data[at : at + 4], "little")
        at += 1
        if not several or not data[at]:
            break
    at += bool(several)
    first, last = len(data), 0
    while at < first:  # the table of offsets ends where the first chunk starts
        (offset,) = struct.unpack_from("<Q", data, at)
        first, last, at = min(first, offset), max(last, offset), at + 8
    size_at = last + (4 if several else 0) + (16 if tiled else 4)
    size = 0 if several else int.from_bytes(data[size_at : size_at + 4], "little")  # parts may differ in kind
    if first != at or size_at + 4 + size > len(data):
        raise ValueError("it lacks pixels")


def read(data: bytes, name: str, reading: Reading) -> Still:
    listing = OpenEXR.File(io.BytesIO(data), header_only=True)
    header, *others = (part.header for part in listing.parts)
    if header.get("type") in (OpenEXR.deepscanline, OpenEXR.deeptile):
        raise guards.unsupported(name, "is a deep EXR", "flatten it")
    if not (names := _colour_channels(header)):
        raise guards.unsupported(name, "starts with no channels named R, G and B, or Y", "export the layer to score")
    if any(channel.name in ("RY", "BY") or channel.xSampling * channel.ySampling > 1 for channel in header["channels"]):
        raise guards.unsupported(name, "is an EXR of luminance and chroma", "convert it to RGB")
    if _integer_channels(data) & set(names):
        raise guards.unsupported(name, "is an EXR of integers", "convert it to floating point")
    rows, columns = _extent(header["dataWindow"])[2:]
    guards.check_room(*_extent(header["displayWindow"])[2:], name, 12)
    guards.check_room(max(rows, 4), max(columns, 4), name, 12)
    _check_complete(data, "tiles" in header)
    if any(map(_colour_channels, others)):
        reading.warn(f"{name} has several pictures; only the first is scored")
    # `OpenEXR.File` would decode every channel of every part, and report a failure only on standard output.
    with closing(OpenEXR.InputFile(io.BytesIO(data))) as file:
        channels = file.channels(names, Imath.PixelType(Imath.PixelType.FLOAT))
    samples = np.stack([np.frombuffer(channel, np.float32).reshape(rows, columns) for channel in channels], 2)
    primaries = None
    if "chromaticities" in header:
        primaries = colours.stated_primaries(header["chromaticities"], name, reading.warn)
    return Still.of(
        _placed(samples, header),
        None,
        colour=Colour.of(colours.LINEAR, primaries, floating=True),
        premultiplied=True,
        notes={} if _extent(header["dataWindow"]) == _extent(header["displayWindow"]) else {"layout": "display window"},
        aspect=Fraction(header.get("pixelAspectRatio", 1)).limit_denominator(1000) or Fraction(1),
    )
