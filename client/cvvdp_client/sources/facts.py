"""What a reader is told, and what it gives: the facts of a source, and its pictures."""

from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from cvvdp_client.errors import InputError
from cvvdp_client.pixels.colours import Colour
from cvvdp_client.pixels.geometry import Orientation, Window
from cvvdp_core.coding import Coding, Frame
from cvvdp_core.errors import Warn

_SUBSAMPLINGS = {(1, 1): 444, (1, 2): 422, (2, 2): 420, (1, 4): 411, (2, 1): 440, (4, 4): 410}


@dataclass(frozen=True)
class Reading:
    """What a reader needs beyond the bytes in order to decode them."""

    warn: Warn = print  # a `Source` replaces it, and hands the warnings on with the facts or the pictures
    threads: int = 1  # of the decoder
    film_grain: bool = True
    raw_size: tuple[int, int] | None = None  # width and height
    stream: str | None = None  # the track, layer or part. A reader that has used it says so in `Facts.notes`.
    raw_format: str | None = None
    filter: str | None = None  # a chain of FFmpeg's
    retry_for: float | None = None  # seconds, after a fault of the network
    dim_order: str | None = None
    needs_rate: bool = True  # whether to read an iterable ahead for its timestamps
    numbers: tuple[int | None, int, int | None, int] = (
        None,
        1,
        None,
        0,
    )  # of numbered files: first, step, last, offset


@dataclass(frozen=True)
class Facts:
    """What a source states about itself. No option has been applied."""

    name: str
    coding: Coding  # as stored
    pixel_format: str
    kind: str = "video"  # or "image", or "array"
    size: int | None = None  # in bytes, of a file

    colour: Colour = field(default_factory=Colour)
    assumed_matrix: bool = False
    assumed_range: bool = False
    from_vspipe: bool = False  # which drops the range that its clip has
    odd_matrix: str | None = None  # the name of a stated matrix that is not modelled
    siting: str | None = None  # of 4:2:0 chroma: "left", "centre" or "top left"
    assumed_siting: bool = False  # whether that may be only its codec's default
    blends_in_rgb: bool = False  # whether its Y′CbCr becomes clipped RGB before alpha is applied

    crop: Window | None = None
    crop_fault: str | None = None  # why the stated crop cannot be applied
    orientation: Orientation = field(default_factory=Orientation)
    field_order: str | None = None  # "tff" or "bff", where the frames do not say it themselves
    aspect: Fraction = Fraction(1)  # of a stored pixel

    rate: Fraction | None = None
    tick: Fraction = Fraction(0)  # the resolution of the timestamps
    times: tuple[Fraction, ...] = ()  # of the first frames, in seconds
    count: int | None = None  # of frames, where the header is sure of it
    duration: float | None = None
    is_numbered: bool = False  # numbered files are only those that `Reading.numbers` names

    notes: Mapping[str, str] = field(default_factory=dict)  # whatever else about the reading can move a score

    @property
    def is_grey(self) -> bool:
        return self.pixel_format.startswith(("gray", "ya", "mono"))

    @property
    def upright_size(self) -> str:
        coding = self.orientation.coding(self.crop.coding(self.coding) if self.crop else self.coding)
        return f"{coding.width}x{coding.height}"


class Picture(NamedTuple):
    planes: Frame
    alpha: np.ndarray | None = None
    time: Fraction | None = None  # seconds, where the file says
    premultiplied: bool = False
    warnings: tuple[str, ...] = ()
    new_size: str | None = None  # if its size is not the first picture's, a message that says so
    frame: Any = None  # PyAV's, if the planes are its own


Pictures = Generator[Picture, None, None]


def planar_format(bits: int | None, step: tuple[int, int] | None, has_alpha: bool, is_grey: bool = False) -> str:
    """FFmpeg's name for such planes. Floats have no `bits`, and only Y′CbCr has a chroma `step`."""
    alpha, depth = "a" * has_alpha, "f32le" if not bits else f"{bits}le" * (bits > 8)
    if is_grey:
        return f"gray{depth}"
    if not step:
        return f"gbr{alpha}p{depth}"
    return f"yuv{alpha}{_SUBSAMPLINGS.get(step, f'({step[1]}x{step[0]})')}p{depth}"  # FFmpeg has no others


def finite_picture(planes: Sequence[np.ndarray], alpha: np.ndarray | None, name: str, index: int) -> Picture:
    """Floating-point samples become single precision, and must then be finite."""
    if planes[0].dtype.kind == "f":
        with np.errstate(over="ignore"):
            planes = [plane.astype(np.float32, copy=False) for plane in planes]
        if not all(np.isfinite(plane).all() for plane in (*planes, alpha) if plane is not None):
            raise InputError(f"{name} has NaN or infinite pixels in frame {index}")
    return Picture(tuple(planes), alpha)


def cannot_seek(start: int, reached: int) -> Pictures | None:
    return None


class Opened(NamedTuple):
    facts: Facts
    pictures: Pictures  # from the first on. Closing or dropping them closes the file.
    # The pictures from the first number on, if that is quicker than reading on from the second.
    seek: Callable[[int, int], Pictures | None] = cannot_seek
    coded_bytes: Callable[[bool], int | None] | None = None  # as `Container.coded_bytes`
    # The number of the last one up to a frame, or 0 if it cannot be found without decoding.
    last_keyframe: Callable[[int], int] | None = None
    marks: list[Any] | None = None  # the keyframes that `seek` has passed, each with the `frames` before it
