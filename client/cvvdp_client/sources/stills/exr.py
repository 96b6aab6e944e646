"""OpenEXR, by the format's own library."""

import io
import struct
from contextlib import closing
from fractions import Fraction
from typing import Any, NamedTuple

import Imath
import numpy as np
import OpenEXR

from cvvdp_client.errors import InputError
from cvvdp_client.pixels import colours
from cvvdp_client.pixels.colours import Colour
from cvvdp_client.sources import guards
from cvvdp_client.sources.facts import Reading
from cvvdp_client.sources.stills.still import Still

_CHANNEL_LIST = b"channels\0chlist\0"
_DEEP = (OpenEXR.deepscanline, OpenEXR.deeptile)
_CHANNELS = [names.split() for names in ("R G B A", "r g b a", "red green blue alpha", "X Y Z A", "Y A")]
_BEAUTY = ("beauty", "combined", "rgba", "rgb", "main", "final", "finalimage", "composite", "color", "c", "ci")


def _extent(window: Any) -> tuple[int, int, int, int]:
    """Top, left, height and width."""
    (left, top), (right, bottom) = (corner.tolist() for corner in window)
    return top, left, bottom - top + 1, right - left + 1


class _Layer(NamedTuple):
    part: int
    names: list[str]  # of its part and of itself, as far as they have any
    channels: list[str]  # red, green and blue, or X, Y and Z, or Y; then perhaps alpha

    @property
    def label(self) -> str:
        return self.names[-1] if self.names else str(self.part)


def _layers(headers: list[dict[str, Any]]) -> list[_Layer]:
    """Every picture in the file. Within a part, the one without a prefix comes first."""
    found = []
    for part, header in enumerate(headers):
        present = {channel.name for channel in header["channels"]}
        for layer in sorted({name.rpartition(".")[0] for name in present}):
            # With a prefix, X, Y and Z are positions or normals.
            for *letters, alpha in (
                _CHANNELS if not layer else _CHANNELS[:3] + _CHANNELS[4:] * (f"{layer}.X" not in present)
            ):
                channels = [f"{layer}.{name}" if layer else name for name in (*letters, alpha)]
                if present >= set(channels[:-1]):
                    names = [name for name in (header.get("name"), layer) if name]
                    found.append(_Layer(part, names, [name for name in channels if name in present]))
                    break
    return found


def _choose(layers: list[_Layer], name: str, reading: Reading) -> _Layer:
    """The one that --stream names, or else the beauty pass, or else the first part's own picture."""
    listed = ", ".join(layer.label for layer in layers)
    if not layers:
        raise guards.unsupported(name, "starts with no channels named R, G and B, or Y", "export the layer to score")
    if (wanted := reading.stream) is not None:
        matching = [each for each in layers if wanted in (*each.names, each.label.rpartition(".")[2], str(each.part))]
        if not matching:
            raise InputError(f"{name} has no layer or part {wanted!r}, only {listed}; --stream TEST,REF sets each side")
        return next((each for each in matching if each.label == wanted), matching[0])
    is_plain = layers[0].part == 0 and "." not in layers[0].channels[0]
    beauties = [each for each in layers if not each.names or each.label.rpartition(".")[2].lower() in _BEAUTY]
    if not (beauties or is_plain) and layers[1:]:
        raise InputError(
            f"{name} has several layers, and none is named as the beauty pass; choose among {listed} with --stream"
        )
    chosen = (beauties or layers)[0]
    if chosen is layers[0] and is_plain:
        if any(each.part for each in layers):
            reading.warn(f"{name} has several pictures; only the first is scored")
    elif layers[1:]:
        reading.warn(f"{name} has several layers or parts; {chosen.label} is scored (--stream)")
    return chosen


def _colour(header: dict[str, Any], channels: list[str], name: str, reading: Reading) -> Colour:
    if channels[0] == "X":
        return Colour.of(colours.LINEAR, colours.XYZ, floating=True)
    if (interop := header.get("colorInteropID", "unknown")) not in ("unknown", "data"):
        curve, gamut, *_ = *str(interop).rpartition(":")[2].split("_"), ""
        if curve in colours.NAMED_CURVES and gamut in colours.NAMED_PRIMARIES:
            return Colour.of(colours.NAMED_CURVES[curve], colours.NAMED_PRIMARIES[gamut], floating=True)
        reading.warn(f"{name} states the colour space {interop!r}, which is not known (--transfer, --primaries)")
    points = header.get("chromaticities")
    return Colour.of(colours.LINEAR, points and colours.stated_primaries(points, name, reading.warn), floating=True)


def _samples(data: bytes, layer: _Layer, name: str) -> list[np.ndarray]:
    """`OpenEXR.File` decodes every channel of every part, so it reads only those parts that nothing else can."""
    if layer.part:
        found = OpenEXR.File(io.BytesIO(data), separate_channels=True).parts[layer.part].channels
        planes = [found[channel].pixels for channel in layer.channels]
        if all(plane.dtype.kind == "f" for plane in planes):
            return [plane.astype(np.float32) for plane in planes]
    elif not _integer_channels(data) & set(layer.channels):
        with closing(OpenEXR.InputFile(io.BytesIO(data))) as file:
            planes = file.channels(layer.channels, Imath.PixelType(Imath.PixelType.FLOAT))
        return [np.frombuffer(plane, np.float32) for plane in planes]
    raise guards.unsupported(name, "is an EXR of integers", "convert it to floating point")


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
    headers = [part.header for part in listing.parts]
    layer = _choose(_layers(headers), name, reading) if headers[0].get("type") not in _DEEP or headers[1:] else None
    if not layer or (header := headers[layer.part]).get("type") in _DEEP:
        raise guards.unsupported(name, "is a deep EXR", "flatten it")
    if any(channel.name in ("RY", "BY") or channel.xSampling * channel.ySampling > 1 for channel in header["channels"]):
        raise guards.unsupported(name, "is an EXR of luminance and chroma", "convert it to RGB")
    rows, columns = _extent(header["dataWindow"])[2:]
    guards.check_room(*_extent(header["displayWindow"])[2:], name, 12)
    guards.check_room(max(rows, 4), max(columns, 4), name, 12)
    _check_complete(data, "tiles" in header)
    samples = np.stack([plane.reshape(rows, columns) for plane in _samples(data, layer, name)], 2)
    notes = {} if _extent(header["dataWindow"]) == _extent(header["displayWindow"]) else {"layout": "display window"}
    if reading.stream is not None or layer.part:
        notes["stream"] = layer.label
    return Still.of(
        _placed(samples, header),
        None,
        colour=_colour(header, layer.channels, name, reading),
        premultiplied=True,
        notes=notes,
        aspect=Fraction(header.get("pixelAspectRatio", 1)).limit_denominator(1000) or Fraction(1),
    )
