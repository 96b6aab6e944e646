"""Pictures that are already in memory."""

import os
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from cvvdp_client.errors import InputError
from cvvdp_client.sources.facts import Facts, Opened, Pictures, Reading, finite_picture
from cvvdp_core.coding import Coding
from cvvdp_core.limits import check_size

_AXES = "BFCHW"
_USUAL = {2: "HW", 3: "HWC", 4: "FHWC"}


def as_array(source: Any) -> np.ndarray:
    """A tensor may be on any device and need gradients. Its types that numpy lacks become single precision."""
    if hasattr(source, "detach"):
        source = source.detach().cpu()
        source = source.float() if source.is_floating_point() and source.element_size() < 4 else source
    return np.asarray(source)


def _arranged(array: np.ndarray, name: str, dim_order: str | None) -> np.ndarray:
    """As [frame, channel, height, width]."""
    order = str(dim_order or _USUAL.get(array.ndim, "")).upper()
    if not len(order) == len(set(order)) == array.ndim or not set("HW") <= set(order) <= set(_AXES):
        raise InputError(
            f"{name} has the shape {array.shape}; dim_order must name each axis with B, F, C, H or W, not {order!r}"
        )
    missing = [axis for axis in _AXES if axis not in order]
    arranged = array.reshape(array.shape + (1,) * len(missing)).transpose(
        [[*order, *missing].index(axis) for axis in _AXES]
    )
    batch, frames, channels = map(int, np.shape(arranged)[:3])
    if batch > 1:
        raise InputError(f"{name} is a batch of {batch}, by its dim_order {order}; Scorer.score_each takes those")
    if not batch or not frames or channels not in (1, 3, 4):
        raise InputError(
            f"{name} has the shape {array.shape}, read as {order}: "
            "it must be one clip with 1, 3 or 4 channels (set dim_order)"
        )
    return arranged[0]


def batch_items(tests: Any, ref: Any, dim_order: str | None) -> tuple[Iterable[tuple[list[Any], Any]], str | None]:
    """Lists of tests with the reference of each, from a list or from arrays; and the order of an item's axes."""
    if isinstance(tests, str | bytes | os.PathLike) or not isinstance(tests, Iterable):
        raise InputError("the tests must be a list, or an array with a batch axis")
    if isinstance(ref, Iterator):
        raise InputError("the reference is an iterator, which can serve only one test")
    if isinstance(tests, Iterator):  # it may write each test over the last, so one is scored before the next is taken
        return (([test], ref) for test in tests), dim_order
    if not hasattr(tests, "shape"):
        return [(list(tests), ref)], dim_order
    batch = as_array(tests)
    order = str(dim_order or "B" + _USUAL.get(batch.ndim - 1, "")).upper()
    if order.count("B") != 1 or len(order) != batch.ndim:
        raise InputError(
            f"the batch has the shape {batch.shape}; dim_order must name each axis, with one B, not {order!r}"
        )
    items, refs = np.moveaxis(batch, order.index("B"), 0), [ref]
    if len(getattr(ref, "shape", ())) == batch.ndim:
        refs = list(np.moveaxis(as_array(ref), order.index("B"), 0))
    if not len(items) or len(refs) not in (1, len(items)):
        raise InputError(f"{len(items)} tests cannot be paired with {len(refs)} references; give one, or as many")
    lists = [[item] for item in items] if refs[1:] else [list(items)]
    return zip(lists, refs, strict=True), order.replace("B", "")


def open_array(source: object, name: str, reading: Reading, doubt_depth: bool = True) -> Opened:
    try:
        array = as_array(source)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name} is neither a path nor an array: {error}") from error
    kind, size = array.dtype.kind, array.dtype.itemsize
    if kind != "f" and not (kind == "u" and size <= 2):
        raise InputError(f"{name} has the type {array.dtype}; it must be uint8, uint16 or floating point")
    video = _arranged(array, name, reading.dim_order)
    height, width = video.shape[2:]
    check_size(height, width, name)
    if doubt_depth and kind == "u" and size == 2 and 0 < (top := video.max()) < 2**12:
        reading.warn(f"{name} is uint16, where white is 65535, but reaches only {top}; scale 10- or 12-bit values up")

    def pictures(start: int) -> Pictures:
        for index, planes in enumerate(map(list, video[start:]), start):
            yield finite_picture((planes * 3)[:3], planes[3] if planes[3:] else None, name, index)

    coding = Coding(height, width, None if kind == "f" else 8 * size)
    facts = Facts(name, coding, array.dtype.name, "array", count=len(video))
    return Opened(facts, pictures(0), lambda start, _: pictures(start))
