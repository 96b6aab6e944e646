"""Writes pictures and video."""

import io
from contextlib import ExitStack
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np
from PIL import Image

from cvvdp_client.errors import InputError
from cvvdp_client.system import outputs
from cvvdp_core.coding import Coding

_VIDEO = Coding(2, 2, bits=8, matrix="bt709", full_range=False)


def image_bytes(pixels: np.ndarray | Image.Image, **options: int) -> bytes:
    """A PNG."""
    buffer = io.BytesIO()
    (Image.fromarray(pixels) if isinstance(pixels, np.ndarray) else pixels).save(buffer, "png", **options)
    return buffer.getvalue()


def _encoded(codec_name: str, frame: av.VideoFrame, options: dict[str, str]) -> bytes:
    codec: Any = av.CodecContext.create(codec_name, "w")
    codec.width, codec.height, codec.pix_fmt, codec.time_base = (
        frame.width,
        frame.height,
        frame.format.name,
        Fraction(1),
    )
    codec.options = options
    return b"".join(bytes(packet) for packet in (*codec.encode(frame), *codec.encode(None)))


def to_bytes(rgb: np.ndarray) -> np.ndarray:
    return (rgb.clip(0, 1) * 255).round().astype(np.uint8)


def png_bytes(rgb: np.ndarray, deep: bool = False) -> bytes:
    """From R′G′B′ in 0…1, with 8 bits or 16. Pillow cannot write the latter."""
    if not deep:
        return image_bytes(to_bytes(rgb))
    codes = np.ascontiguousarray((rgb.clip(0, 1) * 65535).round(), np.uint16)
    return _encoded("png", av.VideoFrame.from_ndarray(codes, "rgb48be"), {"pred": "mixed"})


def exr_bytes(light: np.ndarray) -> bytes:
    """From [3, height, width] RGB, in single precision."""
    frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(np.moveaxis(light, 0, 2), np.float32), "gbrpf32le")
    return _encoded("exr", frame, {"compression": "zip16"})


def to_codes(rgb: np.ndarray, coding: Coding = _VIDEO) -> np.ndarray:
    """From R′G′B′ in 0…1 to 8-bit code values, both with the channel last."""
    decoding = coding.decoding(coding.height, coding.width)
    codes = rgb.astype(np.float32) @ np.linalg.inv(decoding.to_rgb).T.astype(np.float32) + decoding.codes[2].astype(
        np.float32
    )
    return codes.round().clip(0, 255).astype(np.uint8)


def even(plane: np.ndarray) -> np.ndarray:
    """With the last row and column repeated if the size is odd, which browsers do not play in 4:2:0."""
    spare = [(0, size % 2 * (axis < 2)) for axis, size in enumerate(plane.shape)]
    return np.pad(plane, spare, "edge") if any(after for _, after in spare) else plane


class VideoWriter:
    """H.264 that browsers play, encoded as it comes. The file appears when `stack` closes without an error."""

    def __init__(self, path: Path, rate: Fraction, stack: ExitStack, **x264: str) -> None:
        self._path = path
        temporary = stack.enter_context(outputs.atomic(path))
        self._file = stack.enter_context(av.open(f"file:{temporary}", "w", "mp4", options={"movflags": "faststart"}))
        options = x264 or {"preset": "ultrafast", "crf": "18"}
        self._stream = self._file.add_stream("libx264", rate.limit_denominator(60000), options)
        codec = self._stream.codec_context
        codec.pix_fmt, codec.thread_type = "yuv420p", "AUTO"
        codec.colorspace = codec.color_primaries = codec.color_trc = codec.color_range = 1  # BT.709, limited
        self._count = 0
        stack.push(lambda failure, *_: None if failure else self._mux(None))

    def _mux(self, frame: av.VideoFrame | None) -> None:
        try:
            self._file.mux(self._stream.encode(frame))
        except av.FFmpegError as error:
            raise InputError(f"cannot write {self._path}: {error.strerror}") from error

    def write_planes(self, luma: np.ndarray, blue: np.ndarray, red: np.ndarray) -> None:
        height, width = luma.shape
        if not self._count:
            self._stream.codec_context.height, self._stream.codec_context.width = height, width
        frame = av.VideoFrame.from_numpy_buffer(np.concatenate([luma, blue, red], None).reshape(-1, width), "yuv420p")
        frame.pts, self._count = self._count, self._count + 1
        self._mux(frame)

    def write(self, rgb: np.ndarray) -> None:
        """R′G′B′ in 0…1, [height, width, 3]."""
        rgb = even(rgb)
        chroma = to_codes((rgb[::2, ::2] + rgb[1::2, ::2] + rgb[::2, 1::2] + rgb[1::2, 1::2]) / 4)
        self.write_planes(to_codes(rgb)[..., 0], chroma[..., 1], chroma[..., 2])


class ImageWriter:
    def __init__(self, path: Path, stack: ExitStack) -> None:
        self._temporary = stack.enter_context(outputs.atomic(path))

    def write_pixels(self, pixels: np.ndarray) -> None:
        self._temporary.write_bytes(image_bytes(pixels, compress_level=3))

    def write(self, rgb: np.ndarray) -> None:
        self.write_pixels(to_bytes(rgb))
