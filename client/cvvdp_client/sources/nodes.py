"""VapourSynth's clips. The properties of their frames are their tags, and any frame can be asked for."""

import hashlib
import sys
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextlib import closing
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from cvvdp_client.errors import InputError, one_line
from cvvdp_client.sources.facts import Facts, Opened, Pictures, Reading, finite_picture, planar_format
from cvvdp_client.sources.scripts import Script
from cvvdp_client.sources.tags import FULL, LIMITED, Tags
from cvvdp_core.coding import Coding
from cvvdp_core.limits import check_size

_SITINGS = {0: "left", 1: "centre", 2: "top left"}
_FIELD_ORDERS = {1: "bff", 2: "tff"}
_MOST_AHEAD = 8  # frames that are asked for at a time


def is_node(source: object) -> bool:
    module = sys.modules.get("vapoursynth")
    return module is not None and isinstance(source, module.VideoNode | module.VideoOutputTuple)


def _frames(node: Any, name: str, start: int) -> Iterator[Any]:
    """VapourSynth works on several frames at once only if they are asked for ahead."""
    module = sys.modules["vapoursynth"]
    asked: deque[Future[Any]] = deque()
    try:
        for index in range(start, len(node)):
            ahead = min(module.core.num_threads, _MOST_AHEAD, index - start + 1)  # a short range wastes few
            asked.extend(map(node.get_frame_async, range(index + len(asked), min(index + ahead, len(node)))))
            try:
                frame = asked.popleft().result()
            except module.Error as error:
                raise InputError(f"{name} fails at frame {index}: {one_line(error)}") from error
            yield frame
    finally:
        wait(asked, timeout=10)  # a filter that is still at work as Python ends may crash it


def _tags(frame: Any) -> Tags:
    props = frame.props
    if "_Range" in props:
        stated = FULL if props["_Range"] else LIMITED
    elif "_ColorRange" in list(props):  # its name before R74, with the opposite sense
        stated = LIMITED if props["_ColorRange"] else FULL
    else:
        stated = 0
    primaries, transfer, matrix = (int(props.get(key, 2)) for key in ("_Primaries", "_Transfer", "_Matrix"))
    return Tags(primaries, transfer, matrix, stated)


def _is_float(frame: Any) -> bool:
    return bool(frame.format.sample_type.name == "FLOAT")


def _coding(frame: Any, tags: Tags, name: str) -> Coding:
    """Floating-point samples have no range. As Y′CbCr they become 16-bit codes, so that they clip as all others do."""
    layout, is_float = frame.format, _is_float(frame)
    bits, step = layout.bits_per_sample, (1 << layout.subsampling_h, 1 << layout.subsampling_w)
    if (bits > 16 and not is_float) or max(step) > 4:
        raise InputError(f"{name} has the format {layout.name}, which is not supported; convert it with resize")
    check_size(frame.height, frame.width, name)
    if layout.color_family.name != "YUV":
        return Coding(frame.height, frame.width, None if is_float else bits, None, is_float or tags.range != LIMITED)
    matrix = tags.matrix_name or "bt709"
    return Coding(frame.height, frame.width, 16 if is_float else bits, matrix, is_float or tags.range == FULL, step)


def _planes(frame: Any) -> list[np.ndarray]:
    return [np.asarray(frame[index]) for index in range(frame.format.num_planes)]


def _ratio(frame: Any, key: str) -> Fraction | None:
    top, bottom = frame.props.get(f"{key}Num", 0), frame.props.get(f"{key}Den", 0)
    return Fraction(top, bottom) if top > 0 and bottom > 0 else None


def _alpha(frame: Any, coding: Coding, name: str) -> np.ndarray | None:
    """In the units of the colours."""
    if (cover := frame.props.get("_Alpha")) is None:
        return None
    if (cover.height, cover.width) != (frame.height, frame.width):
        raise InputError(f"{name} has transparency of another size than its colours")
    top = 1 if _is_float(cover) else 2**cover.format.bits_per_sample - 1
    return _planes(cover)[0].astype(np.float32) * np.float32((2 ** (coding.bits or 1) - 1) / top)


def _signature(frame: Any) -> dict[str, object]:
    """What must stay the same through a clip."""
    return {"format": frame.format.name, **_tags(frame).signature()}


def open_node(source: Any, name: str, reading: Reading) -> Opened:
    """`source` is a VideoNode, or an output of a script, which may have a second clip for its transparency."""
    from cvvdp_client.sources import guards  # it loads FFmpeg, which arrays do not need

    node = source
    if isinstance(source, tuple):
        node = source[0] if source[1] is None else source[0].std.ClipToProp(source[1], "_Alpha")
    first = next(_frames(node, name, 0))
    tags, expected, rate = _tags(first), _signature(first), Fraction(node.fps) or None
    coding, is_float, size = _coding(first, tags, name), _is_float(first), f"{first.width}x{first.height}"

    def pictures(start: int) -> Pictures:
        new_size = None
        with closing(_frames(node, name, start)) as frames:  # type: ignore[type-var]
            for index, frame in enumerate(frames, start):
                for what, value in _signature(frame).items():
                    if value != expected[what]:
                        raise InputError(f"{name} changes its {what} from {expected[what]} to {value} at frame {index}")
                own = f"{frame.width}x{frame.height}"
                change = f"{name} changes its size from {size} to {own} at frame {index}"
                new_size = None if own == size else new_size or change
                if frame.props.get("_FieldBased") in _FIELD_ORDERS:
                    reading.warn(guards.interlaced(name))
                if rate and not 0.75 < (_ratio(frame, "_Duration") or 1 / rate) * rate < 1.25:
                    reading.warn(f"the frames of {name} differ in their durations; all are scored at the clip's rate")
                picture = finite_picture((_planes(frame) * 3)[:3], _alpha(frame, coding, name), name, index)
                if is_float and coding.matrix:
                    codes = (
                        plane * 65535 + zero for plane, zero in zip(picture.planes, (0, 32768, 32768), strict=True)
                    )
                    picture = picture._replace(planes=tuple(c.round().clip(0, 65535).astype(np.uint16) for c in codes))
                yield picture._replace(new_size=new_size)

    is_grey = first.format.color_family.name == "GRAY"
    facts = Facts(
        name,
        coding,
        planar_format(coding.bits, coding.step if coding.matrix else None, "_Alpha" in first.props, is_grey),
        colour=tags.colour(name, reading),  # a value of 1 is white here, and not 1 cd/m²
        assumed_matrix=bool(coding.matrix) and not tags.has_matrix,
        assumed_range=bool(coding.matrix) and not (tags.range or is_float),
        odd_matrix=tags.odd_matrix,
        siting=(siting := _SITINGS.get(first.props.get("_ChromaLocation"))),
        assumed_siting=siting == "left",
        field_order=_FIELD_ORDERS.get(first.props.get("_FieldBased")),
        aspect=_ratio(first, "_SAR") or Fraction(1),
        rate=rate,
        count=len(node),
        duration=float(len(node) / rate) if rate else None,
    )
    return Opened(facts, pictures(0), lambda start, _: pictures(start))


def open_script(script: Script, reading: Reading) -> Opened:
    opened = open_node(script.output(reading.stream), str(script), reading)
    notes = {} if reading.stream is None else {"stream": reading.stream}
    return opened._replace(facts=replace(opened.facts, notes=notes))


def sha256_of(script: Script, stream: str | None) -> str:
    """Of its pictures and their tags. Its text does not show what it reads, or what its plugins do."""
    facts, pictures, *_ = open_script(script, Reading(lambda _: None, stream=stream))
    whole = hashlib.sha256(f"{facts.coding} {facts.colour} {facts.rate} {facts.aspect}".encode())
    whole.update(repr([facts.assumed_matrix, facts.assumed_range, facts.odd_matrix]).encode())
    for picture in pictures:
        for plane in (*picture.planes, picture.alpha):
            whole.update(b"" if plane is None else np.ascontiguousarray(plane).data)
    return whole.hexdigest()
