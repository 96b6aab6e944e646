"""Brings both sides to one of FFmpeg's pixel formats, for its filters.

The arithmetic is done here in floating point and rounded once. FFmpeg's scaler only resizes, because its conversions
of colour are far coarser on 8-bit samples than on deeper ones.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import av
import numpy as np

from cvvdp_client.sources import planes
from cvvdp_core.coding import Coding, Frame
from cvvdp_core.colour import MATRICES
from cvvdp_core.resize import apply_table, resize_table

_FAMILIES = {(1, 1): "444", (1, 2): "422", (2, 2): "420", (2, 1): "440", (1, 4): "411", (4, 4): "410"}
_DEPTHS = (8, 9, 10, 12, 14, 16)
_SCALERS = {"bilinear": "BILINEAR", "bicubic": "BICUBIC", "nearest": "POINT", "area": "AREA"}


class Packing(NamedTuple):
    coding: Coding
    grey: bool = False

    @property
    def pixel_format(self) -> str:
        coding = self.coding
        family = f"yuv{_FAMILIES[coding.step]}p" if coding.matrix else "gray" if self.grey else "gbrp"
        return family if coding.bits == 8 else f"{family}{coding.bits}le"


def common_packing(test: Packing, ref: Packing, size: tuple[int, int], most_bits: int) -> Packing:
    """The reference's packing at that height and width, with the finer chroma of the two sides.

    A deeper test keeps its depth if nothing else differs, since neither side then needs rounding.
    """
    first, second = test.coding, ref.coding
    wanted = replace(second, height=size[0], width=size[1])
    depths = [second.bits, first.bits] if replace(first, bits=second.bits) == wanted else [second.bits]
    bits = min(max(next(depth for depth in _DEPTHS if depth >= (each or 16)) for each in depths), most_bits)
    down, across = second.step if test.grey else map(min, first.step, second.step)
    exists = (down, across) in list(_FAMILIES)[: None if bits == 8 else 3] and not any(first.phase + second.phase)
    return Packing(
        replace(wanted, bits=bits, step=(down, across) if exists else (1, 1), phase=(0, 0)), test.grey and ref.grey
    )


def _to_rgb(coding: Coding) -> np.ndarray:
    return np.array(MATRICES[coding.matrix], float) if coding.matrix else np.eye(3)


def _enlarged(chroma: np.ndarray, old: Coding, step: tuple[int, int]) -> np.ndarray:
    """Bilinearly, as the metric does it."""
    for axis, (size, factor) in enumerate(zip(chroma.shape, np.floor_divide(old.step, step).tolist(), strict=True)):
        if factor > 1:
            chroma = apply_table(chroma, axis, *resize_table(size, size * factor, "bilinear"))
    (top, left), (height, width) = old.phase, replace(old, step=step).chroma_shape
    return chroma[top : top + height, left : left + width]


def _recoded(frame: Frame, old: Packing, new: Coding) -> Frame:
    """The same picture in the codes of `new`, which has the same size, and chroma that is at least as fine."""
    if old.coding == new and frame[0].dtype.kind == "u":
        return frame
    (old_zero, old_unit), (zero, unit) = old.coding.levels(), new.levels()
    mix = np.eye(3) if old.coding.matrix == new.matrix else np.linalg.solve(_to_rgb(new), _to_rgb(old.coding))
    if old.grey:
        mix = mix.sum(1, keepdims=True)
    centred = [plane.astype(np.float32) - np.float32(black) for plane, black in zip(frame, old_zero, strict=True)]
    result = []
    for index, step in enumerate([(1, 1), new.step, new.step]):
        codes = np.full(replace(new, step=step).chroma_shape, zero[index], np.float32)
        for source in np.flatnonzero(np.abs(mix[index]) > 1e-9):
            plane = _enlarged(centred[source], old.coding, step) if source else centred[0]
            codes += plane * np.float32(unit[index] * mix[index, source] / old_unit[source])
        result.append(codes.round().clip(0, 2 ** (new.bits or 16) - 1).astype("u1" if new.bits == 8 else "u2"))
    return tuple(result)


def _video_frame(codes: Sequence[np.ndarray], packing: Packing) -> av.VideoFrame:
    """With no padding after its rows. On deep samples, FFmpeg's xpsnr gives nonsense if there is any."""
    coding, dtype = packing.coding, "u1" if packing.coding.bits == 8 else "<u2"
    order = (0, 1, 2) if coding.matrix else (0,) if packing.grey else (1, 2, 0)
    decoder: Any = av.CodecContext.create("rawvideo", "r")
    decoder.width, decoder.height, decoder.pix_fmt = coding.width, coding.height, packing.pixel_format
    frame: av.VideoFrame = decoder.decode(av.Packet(np.concatenate([codes[i] for i in order], None, dtype=dtype).data))[
        0
    ]
    return frame


class Repacker:
    """Turns the frames of one side into PyAV frames of the wanted packing."""

    def __init__(self, own: Packing, wanted: Packing, resize: str) -> None:
        self._own, self._wanted, self._interpolation = own, wanted, _SCALERS[resize]
        self._scalers = [av.video.reformatter.VideoReformatter() for _ in range(3)]

    def __call__(self, frame: Frame) -> av.VideoFrame:
        own, new = self._own, self._wanted.coding
        if (own.coding.height, own.coding.width) != (new.height, new.width):
            frame, own = self._resized(frame)
        return _video_frame(_recoded(frame, own, new), self._wanted)

    def _resized(self, frame: Frame) -> tuple[Frame, Packing]:
        """Each plane is resized as 16-bit grey, whatever its depth."""
        old, new = self._own.coding, self._wanted.coding
        deep = replace(old, bits=16, step=(1, 1) if any(old.phase) else old.step, phase=(0, 0))
        large = replace(deep, height=new.height, width=new.width, step=new.step if old.matrix else (1, 1))
        shapes = (large.height, large.width), large.chroma_shape, large.chroma_shape
        resized = []
        for plane, (height, width), scaler in zip(_recoded(frame, self._own, deep), shapes, self._scalers, strict=True):
            grey = _video_frame([plane], Packing(Coding(len(plane), len(plane[0]), 16), grey=True))
            scaled = scaler.reformat(grey, width, height, interpolation=self._interpolation)
            resized.append(planes.split(scaled)[0][0])
        return tuple(resized), Packing(large, self._own.grey)
