"""Frames that a program hands over one at a time, as arrays or as PyAV frames."""

import sys
from collections.abc import Iterable, Iterator, Sized
from dataclasses import replace
from itertools import chain, islice
from typing import Any

from cvvdp_client.errors import InputError
from cvvdp_client.sources.arrays import open_array
from cvvdp_client.sources.facts import Opened, Picture, Pictures, Reading
from cvvdp_client.sources.nodes import is_node
from cvvdp_client.system.iterators import peek

_TO_FIND_THE_RATE = 3  # frames
_MOST_CHANNELS = 4


def _is_decoded(item: object) -> bool:
    av = sys.modules.get("av")  # arrays alone do not load FFmpeg
    return av is not None and isinstance(item, av.VideoFrame)


def is_frames(source: object, dim_order: str | None) -> bool:
    """Whether `source` is read a frame at a time. Nested lists that spell out one array are not."""
    if is_node(source):
        return False
    if not isinstance(source, list | tuple):
        whole = ("__array__", "__array_interface__", "__array_struct__")
        is_array = isinstance(source, bytes | bytearray | memoryview) or any(hasattr(source, name) for name in whole)
        return _is_decoded(source) or (isinstance(source, Iterable) and not is_array)
    shape: tuple[int, ...] = getattr(source[0], "shape", ()) if source else ()
    if dim_order and shape:
        return str(dim_order).upper().startswith("F") or len(dim_order) == len(shape)
    return bool(source) and (
        _is_decoded(source[0]) or len(shape) > 2 or (len(shape) == 2 and shape[1] > _MOST_CHANNELS)
    )


def _open_arrays(name: str, first: Any, items: Iterator[Any], reading: Reading) -> Opened:
    order = reading.dim_order and str(reading.dim_order).upper().replace("F", "")

    def read(item: Any, index: int) -> Opened:
        label = f"frame {index} of {name}"
        if _is_decoded(item):
            raise InputError(f"{label} is a PyAV frame, and the first was an array")
        # Warnings name the whole, so that a thousand frames give one.
        own = replace(reading, dim_order=order, warn=lambda text: reading.warn(text.replace(label, name)))
        opened = open_array(item, label, own, doubt_depth=not index)
        if opened.facts.count != 1:
            raise InputError(f"{label} holds {opened.facts.count} pictures, and not one")
        return opened

    model = read(first, 0).facts

    def pictures() -> Pictures:
        for index, item in enumerate(items):
            facts, single, *_ = read(item, index)
            if facts.coding != model.coding:
                raise InputError(
                    f"{name} changes from {model.upright_size} {model.pixel_format} to {facts.upright_size} "
                    f"{facts.pixel_format} at frame {index}"
                )
            yield next(single)

    return Opened(replace(model, name=name), pictures())


def _copied(picture: Picture) -> Picture:
    alpha = None if picture.alpha is None else picture.alpha.copy()
    return picture._replace(planes=tuple(plane.copy() for plane in picture.planes), alpha=alpha)


def _kept(item: Any) -> Any:
    """An array that stays as it is while its maker goes on, even if that reuses its buffer."""
    return item.clone() if hasattr(item, "clone") else item.copy() if hasattr(item, "copy") else item


def open_frames(source: Any, name: str, reading: Reading) -> Opened:
    """The iterator is read on the caller's own thread, and only as far as it is needed."""
    items = [source] if _is_decoded(source) else source
    rest = iter(items)
    ahead = _TO_FIND_THE_RATE if reading.needs_rate else 1
    head, rest = peek(chain(map(_kept, islice(rest, ahead)), rest), ahead)
    if not head:
        raise InputError(f"{name} has no frames; an iterator can be scored only once")
    length = len(head) if len(head) < ahead else len(items) if isinstance(items, Sized) else None
    if _is_decoded(head[0]):
        from cvvdp_client.sources.video import open_decoded

        opened = open_decoded(name, rest, len(head), reading)
    else:
        opened = _open_arrays(name, head[0], rest, reading)
    return Opened(replace(opened.facts, count=length), (_copied(picture) for picture in opened.pictures))
