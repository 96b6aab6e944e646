"""Crops, turns and flips."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cvvdp_client.errors import InputError
from cvvdp_client.pixels.signals import full_chroma
from cvvdp_core.coding import Coding, Frame


class Window(NamedTuple):
    width: int
    height: int
    left: int
    top: int

    def __str__(self) -> str:
        return ":".join(map(str, self))

    def within(self, width: int, height: int) -> bool:
        return 0 <= self.left < self.left + self.width <= width and 0 <= self.top < self.top + self.height <= height

    def _splits_chroma(self, coding: Coding) -> bool:
        return bool(any(coding.phase) or self.top % coding.step[0] or self.left % coding.step[1])

    def coding(self, coding: Coding) -> Coding:
        step = (1, 1) if self._splits_chroma(coding) else coding.step
        return replace(coding, height=self.height, width=self.width, step=step, phase=(0, 0))

    def plane(self, plane: np.ndarray, down: int = 1, across: int = 1) -> np.ndarray:
        bottom, right = self.top + self.height, self.left + self.width
        return plane[self.top // down : -(-bottom // down), self.left // across : -(-right // across)]

    def frame(self, frame: Frame, coding: Coding) -> Frame:
        """Where an edge would cut through chroma samples, chroma is enlarged first."""
        if self._splits_chroma(coding):
            return tuple(np.ascontiguousarray(self.plane(plane), np.float32) for plane in full_chroma(frame, coding))
        return self.plane(frame[0]), *(self.plane(plane, *coding.step) for plane in frame[1:])


@dataclass(frozen=True)
class Orientation:
    """Transpose, then flip."""

    transpose: bool = False
    flip_y: bool = False
    flip_x: bool = False

    @classmethod
    def from_exif(cls, code: object) -> "Orientation":
        return cls(code in (5, 6, 7, 8), code in (3, 4, 7, 8), code in (2, 3, 6, 7))

    @classmethod
    def from_matrix(cls, matrix: bytes, name: str) -> "Orientation":
        """From FFmpeg's display matrix, which shows (x, y) at (a·x + c·y, b·x + d·y)."""
        a, b, _, c, d = np.frombuffer(matrix, np.int32)[:5].tolist()
        if b == c == 0:
            return cls(False, d < 0, a < 0)
        if a == d == 0:
            return cls(True, b < 0, c < 0)
        raise InputError(f"{name} is tagged with a rotation that is not a multiple of 90 degrees")

    def __str__(self) -> str:
        plain = ("as stored", "flipped left to right", "flipped top to bottom", "rotated by 180 degrees")
        turned = ("transposed", "rotated clockwise", "rotated anticlockwise", "transposed and rotated by 180 degrees")
        return (turned if self.transpose else plain)[2 * self.flip_y + self.flip_x]

    def plane(self, plane: np.ndarray) -> np.ndarray:
        return (plane.T if self.transpose else plane)[:: -1 if self.flip_y else 1, :: -1 if self.flip_x else 1]

    def undone(self, plane: np.ndarray) -> np.ndarray:
        flipped = replace(self, transpose=False).plane(plane)
        return flipped.T if self.transpose else flipped

    def coding(self, coding: Coding) -> Coding:
        if self.transpose:
            coding = replace(coding, height=coding.width, width=coding.height, step=coding.step[::-1])
        spare_y, spare_x = -coding.height % coding.step[0], -coding.width % coding.step[1]
        return replace(coding, phase=(spare_y * self.flip_y, spare_x * self.flip_x))
