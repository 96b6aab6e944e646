"""What the loss needs to work inside `torch.func`'s transforms. Torch has no public names for any of it."""

from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch

from cvvdp_core.errors import InputError


def inside_transform() -> bool:
    return torch._C._are_functorch_transforms_active()


# Torch 2.4 cannot compile that call. This is `torch.compiler.assume_constant_result`, without loading the compiler.
inside_transform._dynamo_marked_constant = True  # type: ignore[attr-defined]


def is_traced() -> bool:
    """By `torch.jit.trace`, which would take what comes from numpy for a constant."""
    return torch._C._get_tracing_state() is not None


def outside_transforms() -> AbstractContextManager[Any]:
    """Tensors that are made in this context are plain ones, whichever transforms are running."""
    return torch._C._DisableFuncTorch()


def unwrapped(value: Tensor) -> Tensor:
    """The plain tensor behind a transform's wrapper, whose values can be read."""
    while _functorch.is_functorch_wrapped_tensor(value):
        value = _functorch.get_unwrapped(value)
    return value


def refuse_tracing() -> None:
    """The loss reads the values of tensors, which a tracer does not allow."""
    if torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is not None:
        raise InputError("the loss cannot be traced, as torch.func.linearize and make_fx do; torch.func.jvp works")
