"""From a source's pictures to the frames that a Side describes: opaque, cropped, upright and converted."""

from dataclasses import replace

import numpy as np

from cvvdp_client.errors import InputError
from cvvdp_client.options import parse_colour
from cvvdp_client.pixels.signals import resized_signal, signal
from cvvdp_client.resolving.job import Side
from cvvdp_client.scoring.conversion import converter
from cvvdp_client.sources.facts import Picture
from cvvdp_core.coding import Decoding, Frame
from cvvdp_core.colour import MATRICES
from cvvdp_core.display import Display
from cvvdp_core.errors import Warn

_RELATIVE_BELOW = 5.0  # cd/m²: nearly every real picture has something brighter


class SizeChange(InputError):
    """A source has changed its size. If a resize is asked for, it can be scored again as a Side that is `scaled`."""

    name: str


class Preparer:
    def __init__(self, side: Side) -> None:
        self._side, self._opaque, self._upright = side, side.opaque, side.upright
        self._convert = converter(side.cropped, *side.conversion, side.name) if side.conversion else None
        self._by_size: dict[tuple[int, ...], tuple[Preparer, Decoding]] = {}

    def __call__(self, picture: Picture) -> Picture:
        side = self._side
        if picture.new_size and (not side.scaled or side.stated_crop or side.crop):
            error = SizeChange(picture.new_size)
            error.name = side.name
            raise error
        return self._scaled(picture, *side.scaled) if side.scaled else self._prepared(picture)

    def _scaled(self, picture: Picture, height: int, width: int, mode: str) -> Picture:
        """With the arithmetic that an engine would use."""
        if (size := picture.planes[0].shape) not in self._by_size:
            own = replace(self._side, stored=replace(self._side.stored, height=size[0], width=size[1]), scaled=None)
            self._by_size = {size: (Preparer(own), own.coding.decoding(height, width, mode))}
        preparer, decoding = self._by_size[size]
        planes, _, time, _, warnings, *_ = preparer._prepared(picture)
        rgb = np.ascontiguousarray(np.moveaxis(resized_signal(planes, preparer._side.coding, decoding), 2, 0))
        return Picture(tuple(rgb), time=time, warnings=warnings)

    def _prepared(self, picture: Picture) -> Picture:
        side, (planes, alpha, time, _, warnings, *_) = self._side, picture
        top = 2**side.stored.bits - 1 if side.stored.bits else 1
        if side.facts.blends_in_rgb:
            planes = tuple(np.moveaxis(signal(planes, side.stored).clip(0, 1) * top, 2, 0))
        if alpha is not None and (side.stated_crop.plane(alpha) if side.stated_crop else alpha).min() < top:
            warnings += (f"{side.name} has transparency; it is shown over {side.background} (--background)",)
            planes = self._blended(planes, np.clip(alpha.astype(np.float32) / top, 0, 1), picture.premultiplied)
        if side.stated_crop:
            planes = side.stated_crop.frame(planes, self._opaque)
        planes = tuple(_native(side.facts.orientation.plane(plane)) for plane in planes)
        if side.crop:
            planes = side.crop.frame(planes, self._upright)
        return Picture(self._convert(planes) if self._convert else planes, time=time, warnings=warnings)

    def _blended(self, planes: Frame, alpha: np.ndarray, premultiplied: bool) -> Frame:
        """Blend in code values, as browsers and players do. The result stays unrounded."""
        coding, colour = self._opaque, np.array(parse_colour(self._side.background))
        zero, unit = coding.levels()
        background = zero + unit * (np.linalg.solve(MATRICES[coding.matrix], colour) if coding.matrix else colour)
        (rows, columns), (down, across) = coding.chroma_shape, coding.step
        padded = np.pad(alpha, ((0, rows * down - coding.height), (0, columns * across - coding.width)), "edge")
        small = padded.reshape(rows, down, columns, across).mean((1, 3))
        return tuple(
            (plane - np.float32(black)) * (1 if premultiplied else cover) + (code - black) * (1 - cover) + black
            for plane, cover, code, black in zip(
                planes, (alpha, small, small), background.tolist(), zero.tolist(), strict=True
            )
        )


def _native(plane: np.ndarray) -> np.ndarray:
    """As engines take it: uint8, uint16 or float32 in this machine's byte order, each row contiguous."""
    dtype = np.dtype(np.float32) if plane.dtype.kind == "f" else plane.dtype.newbyteorder("=")
    if plane.dtype == dtype and plane.strides[1] == dtype.itemsize and plane.flags.aligned:
        return plane
    return np.array(plane, dtype, order="C")


def check_levels(side: Side, frame: Frame, display: Display, warn: Warn) -> None:
    """Floating-point pixels carry no unit, so judge from one frame whether they suit the display."""
    if side.stored.bits is not None:
        return
    bright = float(np.percentile([plane[::3, ::3] for plane in frame], 99))
    if display.transfer == "linear" and 0 < bright * display.exposure < _RELATIVE_BELOW:
        warn(
            f"{side.name} looks relative, not in cd/m²: its highlights are at {bright:.3g}; scale it or set --exposure"
        )
    if display.transfer != "linear" and bright > 1.5:
        warn(f"{side.name} has values up to {bright:.3g}, but this display takes 0 to 1 and clips the rest")
