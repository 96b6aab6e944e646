"""Headerless video, described by its file name or by flags."""

import re
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import av

from cvvdp_client.errors import InputError
from cvvdp_client.pixels import colours
from cvvdp_client.pixels.colours import Colour
from cvvdp_client.sources import guards
from cvvdp_client.sources.container import Container
from cvvdp_client.sources.facts import Opened, Pictures, Reading
from cvvdp_client.sources.location import Location
from cvvdp_client.sources.video import open_video

_RATE = r"([0-9]{1,6}(?:\.[0-9]{1,6})?)"
_SIZE = r"([0-9]{1,9}x[0-9]{1,9})"
_CHROMA = r"(4[124][0124]|400)"
_DEPTH = r"(8|9|10|12|14|16)"
# Names of layouts, and FFmpeg's for them. Those that start with yv have Cr before Cb.
_LAYOUTS = {name: name for name in ("nv12", "nv21", "nv16", "nv24", "rgba", "bgra", "argb", "abgr")}
_LAYOUTS |= {"yv12": "yuv420p", "yv16": "yuv422p", "yv24": "yuv444p", "iyuv": "yuv420p", "p010": "p010le"}
_LAYOUTS |= {"yuy2": "yuyv422", "yuyv": "yuyv422", "uyvy": "uyvy422", "yvyu": "yvyu422", "rgb48": "rgb48le"}
_BY_SUFFIX = _LAYOUTS | {"rgb": "rgb24", "bgr": "bgr24", "i420": "yuv420p"}
_DEEP = {"rgb24": "rgb48", "bgr24": "bgr48", "rgba": "rgba64", "bgra": "bgra64"}
SUFFIXES = tuple(f".{name}" for name in _BY_SUFFIX)
_BARE_RATE = r"20|2[45]|30|48|[569]0|1[02]0|240|23\.9(?:76|8)|29\.97|59\.94|119\.88"  # any other number may be anything
# Each pattern matches a whole word of the name, and its groups give these properties.
_WORDS = (
    (rf"{_SIZE}(?:[p@]{_RATE}?(?:fps|hz)?)?", ("size", "rate")),
    (rf"{_RATE}(?:fps|hz)", ("rate",)),
    (rf"(?:yuv|[pic])?{_CHROMA}(?:p{_DEPTH}?(le|be)?)?", ("chroma", "bit depth", "byte order")),
    (rf"{_DEPTH}(?:b(?:its?|p[pcs])?|(le|be))", ("bit depth", "byte order")),
    (rf"({'|'.join(_LAYOUTS)}|rgb24|bgr24|uyvy422|yuyv422|yvyu422)(?:le)?", ("layout",)),
    (r"(?:bt|rec|ct)?(601|709|2020)", ("matrix",)),
    (r"(pq|hlg)(2020)?", ("transfer", "matrix")),
    (r"(sdr)", ("transfer",)),
    (r"(full|limited)(?:range)", ("range",)),
)


class Description(NamedTuple):
    size: str | None
    pixel_format: str
    rate: Fraction | None
    matrix: str | None
    transfer: str | None
    range: str | None
    assumed: bool  # that the name gives no bit depth


def describe(name: str) -> Description:
    """What a file's name says. Only the words from the size on count, if there is one: the rest is a title.

    >>> describe("park_1280x720p25_444_10b_pq.yuv")[:5]
    ('1280x720', 'yuv444p10le', Fraction(25, 1), 'bt2020', 'PQ')
    >>> [describe(f"a_64x64_{end}.yuv").pixel_format for end in ("10-bit", "12bpp", "10be", "uyvy422")]
    ['yuv420p10le', 'yuv420p12le', 'yuv420p10be', 'uyvy422']
    """
    stem = re.sub(r"([0-9]x[0-9]+)\.", r"\1_", Path(name).stem.lower())
    stem = re.sub(r"([0-9])[_\- ](bits?|fps)(?![a-z])", r"\1\2", stem)
    words = re.split(r"[_\- ]+|\.(?![0-9])|(?<![0-9])\.", stem)  # a dot between digits is a rate's
    start = next((i for i, word in enumerate(words) if re.match(_SIZE, word)), 0)
    found: dict[str, str] = {}
    for index, word in enumerate(words):
        for pattern, properties in _WORDS:
            if (match := re.fullmatch(pattern, word)) and (index >= start or not word.isdigit()):
                for what, value in zip(properties, match.groups(), strict=True):
                    if value and found.setdefault(what, value) != value:
                        raise InputError(
                            f"the name of {name} gives two values of its {what}: {found[what]} and {value}"
                        )
    if "size" in found and re.fullmatch(_BARE_RATE, "".join(words[start + 1 : start + 2])):
        found.setdefault("rate", words[start + 1])
    if (suffix := Path(name).suffix.lower()[1:]) in _BY_SUFFIX and "chroma" not in found:
        found.setdefault("layout", suffix)
    depth, layout = found.get("bit depth", "8"), found.get("layout", "")
    if depth == "16" and _BY_SUFFIX.get(layout, layout) in _DEEP:
        layout = _DEEP[_BY_SUFFIX.get(layout, layout)] + found.get("byte order", "le")
    family = "gray" if found.get("chroma") == "400" else f"yuv{found.get('chroma', '420')}p"
    planar = family if depth == "8" else f"{family}{depth}{found.get('byte order', 'le')}"
    transfer = found.get("transfer", "").upper() or None
    matrix = found.get("matrix", "2020" if transfer in ("PQ", "HLG") else None)
    return Description(
        found.get("size"),
        layout or planar,
        Fraction(found.get("rate", 0)) or None,
        matrix and f"bt{matrix}",
        transfer,
        found.get("range"),
        assumed=found.keys().isdisjoint(("bit depth", "layout")) and not any(w.startswith("yuv4") for w in words),
    )


def _frame_bytes(pixels: av.VideoFormat) -> int:
    if not pixels.is_planar:
        return pixels.height * -(-pixels.width * pixels.padded_bits_per_pixel // 8)
    return sum(part.height * part.width * -(-part.bits // 8) for part in pixels.components)


def _within_depth(pictures: Pictures, name: str, bits: int | None, start: int) -> Pictures:
    """The only sign of a wrong bit depth or byte order that a raw file gives."""
    for index, frame in enumerate(pictures, start):
        if bits and bits % 8 and any(plane.max() >= 2**bits for plane in frame.planes):
            raise InputError(
                f"{name} has samples above {bits} bits in frame {index}; correct its name or set --raw-format"
            )
        yield frame


def open_raw(location: Location, reading: Reading) -> Opened:
    name, said = location.name, describe(location.name)
    size, pixel_format = (
        "{}x{}".format(*reading.raw_size) if reading.raw_size else said.size,
        reading.raw_format or said.pixel_format,
    )
    if size is None:
        raise InputError(
            f"{name} has no header: name it like clip_1920x1080p30_420_8bit.yuv, or set --raw-size and --fps"
        )
    is_swapped, pixel_format = pixel_format.lower().startswith("yv"), _BY_SUFFIX.get(pixel_format.lower(), pixel_format)
    is_swapped &= pixel_format.startswith("yuv")
    width, height = map(int, size.split("x"))
    guards.check_room(height, width, name)
    guards.check_ffmpeg_area(height, width, name)
    try:
        frame_bytes = _frame_bytes(av.VideoFormat(pixel_format, width, height))
    except (ValueError, av.FFmpegError):
        frame_bytes = 0
    if not frame_bytes:
        raise InputError(
            f"{name}: {pixel_format!r} is not one of FFmpeg's pixel formats, such as yuv420p10le (--raw-format)"
        )
    if said.assumed and not reading.raw_format:
        reading.warn(f"the name of {name} gives no bit depth; it is read as {pixel_format} (--raw-format)")
    count = None
    if not location.pipe:
        count, rest = divmod(location.size, frame_bytes)
        if rest:
            raise InputError(
                f"{name} is cut off at frame {count}, or is not {size} {pixel_format}: it holds {rest} bytes beyond "
                "its whole frames (--raw-size, --raw-format)"
            )

    def opened_at(start: int) -> Opened:
        layout = {"video_size": f"{width}x{height}", "pixel_format": pixel_format}
        opened = open_video(Container(location, "rawvideo", layout, start * frame_bytes), reading)
        order = (0, 2, 1) if is_swapped else (0, 1, 2)
        untimed = (
            each._replace(planes=tuple(each.planes[i] for i in order), time=None, frame=None)
            for each in opened.pictures
        )
        return opened._replace(pictures=_within_depth(untimed, name, opened.facts.coding.bits, start))

    def seek(start: int, _: int) -> Pictures | None:
        if count is None:
            return None
        pictures = opened_at(min(start, count - 1)).pictures
        return (picture for picture in pictures if start < count)

    facts, pictures, _, coded_bytes, *_ = opened_at(0)
    coding, curve = facts.coding, {"PQ": colours.PQ, "HLG": colours.HLG, "SDR": colours.SRGB}.get(said.transfer or "")
    if coding.matrix and said.matrix:
        coding = replace(coding, matrix=said.matrix)
    if said.range and coding.bits:
        coding = replace(coding, full_range=said.range == "full")
    facts = replace(
        facts,
        coding=coding,
        notes={"layout": "Cr before Cb"} if is_swapped else {},
        colour=Colour.of(curve, colours.PRIMARIES[9] if said.matrix == "bt2020" else None),
        assumed_matrix=facts.assumed_matrix and not said.matrix,
        assumed_range=facts.assumed_range and not said.range,
    )
    facts = replace(facts, rate=said.rate, tick=Fraction(0), times=(), count=count, duration=None)
    return Opened(facts, pictures, seek, coded_bytes)
