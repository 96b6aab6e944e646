"""Checks the types and shapes of the loss's tensors, and puts their axes in the model's order."""

import torch
from torch import Tensor

from cvvdp_core.errors import InputError
from cvvdp_core.limits import check_size

_AXES = "BFCHW"  # batch, frame, channel, height, width


def arranged(test: Tensor, ref: Tensor, dim_order: str | None) -> tuple[Tensor, Tensor, str]:
    """Both as [B, F, C, H, W] in at least single precision, and the order of the axes that they came with.

    >>> test, _, order = arranged(torch.rand(8, 6, 3), torch.rand(8, 6, 3), "hwc")
    >>> list(test.shape), order
    ([1, 1, 3, 8, 6], 'HWC')
    """
    order, ref_order = _order("test", test, dim_order), _order("ref", ref, dim_order)
    tests, refs = _arranged(test, order), _arranged(ref, ref_order)
    if order != ref_order or tests.shape[1:] != refs.shape[1:] or refs.shape[0] not in (1, tests.shape[0]):
        raise InputError(f"the shapes differ: test is {list(test.shape)} and ref is {list(ref.shape)}")
    if test.device != ref.device:
        raise InputError(f"the devices differ: test is on {test.device} and ref on {ref.device}")
    check_size(tests.shape[-2], tests.shape[-1], "the picture")
    dtype = torch.promote_types(torch.promote_types(test.dtype, ref.dtype), torch.float32)
    return tests.to(dtype), refs.to(dtype).expand_as(tests), order


def arranged_mask(mask: Tensor, like: Tensor, order: str) -> Tensor:
    """As [B, F, 1, H, W], for an arranged test. It is [H, W], or has the test's axes, perhaps without C."""
    if not isinstance(mask, Tensor) or mask.is_complex():
        raise InputError(f"mask must be a real tensor, not {getattr(mask, 'dtype', type(mask).__name__)}")
    if mask.device != like.device:
        raise InputError(f"the devices differ: test is on {like.device} and mask on {mask.device}")
    batch, frames, _, height, width = like.shape
    orders = (order, order.replace("C", ""), "".join(axis for axis in order if axis in "HW"))
    own = {len(each): each for each in orders}.get(mask.ndim)
    weights = _arranged(mask, own) if own else mask
    if (
        not own
        or weights.shape[2:] != (1, height, width)
        or weights.shape[0] not in (1, batch)
        or weights.shape[1] not in (1, frames)
    ):
        raise InputError(
            f"mask is {list(mask.shape)}, but must have the test's height and width, and the axes {order} with one "
            "channel, or those without C, or only H and W"
        )
    return weights.to(like.dtype).expand(batch, frames, -1, -1, -1)


def as_signal(test: Tensor, ref: Tensor) -> list[tuple[Tensor, Tensor]]:
    """The frames of arranged tensors, as the model takes them."""
    return list(zip(*(side.expand(-1, -1, 3, -1, -1).unbind(1) for side in (test, ref)), strict=True))


def as_given(maps: Tensor, order: str) -> Tensor:
    """From [B, F, H, W] to those of these axes that `order` has, in that order."""
    kept = [axis for axis in "BFHW" if axis in order]
    maps = maps[tuple(slice(None) if axis in kept else 0 for axis in "BFHW")]
    return maps.permute([kept.index(axis) for axis in order if axis != "C"])


def _order(name: str, value: Tensor, dim_order: str | None) -> str:
    """A capital letter for each axis of `value`."""
    if not isinstance(value, Tensor) or not value.is_floating_point():
        raise InputError(f"{name} must be a floating-point tensor, not {getattr(value, 'dtype', type(value).__name__)}")
    if dim_order is None:
        order = {2: "HW", 3: "CHW", 4: "BCHW", 5: _AXES}.get(value.ndim, "")
        if not order:
            raise InputError(
                f"{name} must be [H, W], [C, H, W], [B, C, H, W] or [B, F, C, H, W], not {list(value.shape)}"
            )
    else:
        order = dim_order.upper() if isinstance(dim_order, str) else ""
        if len(set(order) & set(_AXES)) != len(order) or "H" not in order or "W" not in order:
            raise InputError(f"dim_order must have H and W, and may have B, F and C, each once; not {dim_order!r}")
        if len(order) != value.ndim:
            raise InputError(f"dim_order {dim_order!r} names {len(order)} axes, but {name} is {list(value.shape)}")
    if value.numel() == 0:  # with `not`, torch 2.4 would compile a graph for each size
        raise InputError(f"{name} is empty: its shape is {list(value.shape)}")
    if "C" in order and value.shape[order.index("C")] not in (1, 3):
        raise InputError(
            f"{name} must have 1 or 3 channels, but is {list(value.shape)} read as {order}; set dim_order if it is not"
        )
    return order


def _arranged(value: Tensor, order: str) -> Tensor:
    """[B, F, C, H, W], with a length of 1 for each axis that `order` lacks."""
    value = value.permute([order.index(axis) for axis in _AXES if axis in order])
    return value[tuple(slice(None) if axis in order else None for axis in _AXES)]
