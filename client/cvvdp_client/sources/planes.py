"""The samples of a decoded frame as numpy planes, unchanged and mostly uncopied."""

import re

import av
import numpy as np

from cvvdp_client.errors import InputError
from cvvdp_client.sources.facts import planar_format
from cvvdp_client.sources.tags import FULL, LIMITED, Tags
from cvvdp_core.coding import Coding

_PLANAR = re.compile(r"(yuv[ja]?\d{3}p|gbra?p|gray)(f?\d*)(le|be)?")
_SEMI_PLANAR = re.compile(r"nv(12|21|16|24|42)|p[024]1[026](le|be)")
_PACKED = re.compile(r"([rgba0]{3,4}|ya)(24|48|64|f16|f32|8|16)?(le|be)?")
_SHALLOW = re.compile(r"(rgb|bgr)(565|555|444)(le|be)")
_INTERLEAVED = ("yuyv422", "uyvy422", "yvyu422")


def _is_packed(pixels: av.VideoFormat) -> bool:
    return bool(_PACKED.fullmatch(pixels.name)) and pixels.components[0].bits >= 8


def chroma_step(pixels: av.VideoFormat) -> tuple[int, int]:
    return 16 // pixels.chroma_height(16), 16 // pixels.chroma_width(16)


def is_float(pixels: av.VideoFormat) -> bool:
    return bool(re.search(r"f(16|32)", pixels.name))


def is_ycbcr(pixels: av.VideoFormat) -> bool:
    return not (pixels.is_rgb or pixels.has_palette) and len(pixels.components) >= 3


def coding(pixels: av.VideoFormat, height: int, width: int, tags: Tags) -> Coding:
    """What samples in this format mean, given the file's tags."""
    if is_float(pixels):
        return Coding(height, width)
    bits = pixels.components[0].bits
    if pixels.has_palette or _SHALLOW.fullmatch(pixels.name):
        return Coding(height, width, 8)
    if not is_ycbcr(pixels):  # RGB and grey are in the full range unless the file says otherwise
        return Coding(height, width, bits, full_range=tags.range != LIMITED)
    full = tags.range == FULL or pixels.name.startswith("yuvj")
    return Coding(height, width, bits, tags.matrix_name or "bt709", full, chroma_step(pixels))


def readable(frame: av.VideoFrame, name: str) -> av.VideoFrame:
    """The frame, repacked by FFmpeg if `split` does not know its layout."""
    pixels = frame.format
    bits = max(8, *(component.bits for component in pixels.components))
    if pixels.is_bayer or pixels.name.startswith("xyz") or (bits > 16 and not is_float(pixels)):
        raise InputError(
            f"{name} has the pixel format {pixels.name}, which is not supported; convert it to RGB or YCbCr"
        )
    known = _PLANAR.fullmatch(pixels.name) or _SEMI_PLANAR.fullmatch(pixels.name) or pixels.name in _INTERLEAVED
    if known or _SHALLOW.fullmatch(pixels.name) or _is_packed(pixels) or pixels.has_palette:
        return frame
    has_alpha = any(component.is_alpha for component in pixels.components)
    if is_ycbcr(pixels):
        planar = planar_format(bits, chroma_step(pixels), has_alpha)
        return frame.reformat(format=planar, dst_color_range=frame.color_range)
    return frame.reformat(format=planar_format(bits, None, has_alpha) if pixels.is_rgb else "gray")


def split(frame: av.VideoFrame) -> tuple[list[np.ndarray], np.ndarray | None]:
    """Three planes (Y′CbCr, or R′G′B′ with grey as three of the same), and alpha if there is any."""
    pixels, name = frame.format, frame.format.name
    bits = 16 if _SHALLOW.fullmatch(name) else pixels.components[0].bits
    dtype = np.dtype(f"{'>' if pixels.is_big_endian else '<'}{'f' if is_float(pixels) else 'u'}{-(-bits // 8)}")

    def view(index: int, samples: int = 1, width: int | None = None) -> list[np.ndarray]:
        plane = frame.planes[index]
        shape, pitch = (plane.height, width or plane.width, samples), abs(plane.line_size)
        array = np.ndarray(shape, dtype, plane, 0, (pitch, samples * dtype.itemsize, dtype.itemsize))  # type: ignore[arg-type]
        return [array[:: -1 if plane.line_size < 0 else 1, :, sample] for sample in range(samples)]

    if pixels.has_palette:
        palette = np.frombuffer(frame.planes[1], np.uint32, 256)  # type: ignore[call-overload]
        planes = [(palette >> shift).astype(np.uint8)[view(0)[0]] for shift in (16, 8, 0, 24)]
    elif match := _SHALLOW.fullmatch(name):  # FFmpeg's scaler would leave white short of 255
        widths, words = list(map(int, match[2])), view(0)[0]
        parts = [
            (words >> sum(widths[at + 1 :]) & 2**width - 1) * (255 / (2**width - 1)) for at, width in enumerate(widths)
        ]
        planes = [part.round().astype(np.uint8) for part in parts[:: 1 if match[1] == "rgb" else -1]]
    elif _PLANAR.fullmatch(name):
        planes = [view(component.plane)[0] for component in pixels.components]
    elif _SEMI_PLANAR.fullmatch(name):
        planes = view(0) + view(1, 2)[:: -1 if name in ("nv21", "nv42") else 1]
        if bits % 8:
            planes = [plane >> (16 - bits) for plane in planes]
    elif name in _INTERLEAVED:
        quads = view(0, 4, -(-frame.width // 2))
        planes = [view(0, 2)[name.index("y")], quads[name.index("u")], quads[name.index("v")]]
    else:
        letters = re.match("[rgba0y]+", name)[0]  # type: ignore[index]
        samples = dict(zip(letters, view(0, len(letters)), strict=True))
        planes = [samples[letter] for letter in "yrgba" if letter in samples]
    alpha = planes.pop() if len(planes) in (2, 4) else None
    return planes * (3 // len(planes)), alpha
