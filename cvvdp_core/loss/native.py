"""On a CPU, the loss takes its score from the native engine, if that is installed, and most of its gradient too."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from importlib.metadata import entry_points
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from cvvdp_core.calibration import EPSILON
from cvvdp_core.loss.layout import as_signal
from cvvdp_core.loss.transforms import inside_transform, is_traced
from cvvdp_core.model import Model, Numbers
from cvvdp_core.plan import Plan

LEAST_PIXELS = 64 * 64  # of a frame. The engine takes items one by one, so torch is faster on a batch of smaller ones.


class Setting(NamedTuple):
    plan: Plan
    model: Model
    numbers: Numbers
    warm_up: Sequence[int]


@cache
def _engine() -> Any:
    """The client's `engines/for_loss.py`. The core imports no client, so that is an entry point."""
    for entry in entry_points(group="cvvdp_core.engines", name="native"):
        with suppress(ImportError):
            return entry.load()
    return None


def can_score(test: Tensor, ref: Tensor) -> bool:
    """Whether these are plain values in the engine's precision, of which at most the test needs a gradient."""
    if inside_transform() or is_traced() or (ref.requires_grad and torch.is_grad_enabled()):
        return False
    for side in (test, ref):
        is_plain = type(side) is Tensor and unpack_dual(side).tangent is None
        if not (is_plain and side.is_cpu and side.dtype == torch.float32):
            return False
    return test.shape[-2] * test.shape[-1] >= LEAST_PIXELS and _engine() is not None


def _distinct(ref: Tensor) -> Tensor:
    """One reference that serves a batch has been expanded."""
    return ref[:1] if ref.stride(0) == 0 else ref


def jod(test: Tensor, ref: Tensor, setting: Setting) -> Tensor:
    """[B], from [B, F, C, H, W]."""
    if test.requires_grad and torch.is_grad_enabled():  # the caller may change its tensors before the backward pass
        test, ref = test.clone(), _distinct(ref).clone().expand_as(ref)
    return _Score.apply(test, ref, setting)


class _Score(torch.autograd.Function):
    """Until the backward pass, it keeps only the inputs and their features."""

    @staticmethod
    def forward(ctx: Any, test: Tensor, ref: Tensor, setting: Setting) -> Tensor:
        tests, refs = (side.numpy(force=True) for side in (test, _distinct(ref)))
        order = [*setting.warm_up, *range(test.shape[1])]
        features = torch.from_numpy(_engine().features(setting.plan, tests, refs, order, torch.get_num_threads()))
        ctx.save_for_backward(test, ref, features)
        ctx.setting = setting
        return setting.model.pool(features.double(), setting.numbers).float()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (test, ref, features), (_, model, numbers, warm_up) = ctx.saved_tensors, ctx.setting
        is_followed = torch.is_grad_enabled()
        with torch.enable_grad(), torch.autocast("cpu", enabled=False):
            if is_followed:  # a second derivative needs torch's own graph
                again = model(as_signal(test, ref), numbers, warm_up)
                return torch.autograd.grad(again, test, gradient, create_graph=True)[0], None, None
            slopes = _slopes(test.detach().requires_grad_(), ref, features.detach().requires_grad_(), ctx.setting)
        return slopes * gradient[:, None, None, None, None], None, None


def _slopes(test: Tensor, ref: Tensor, features: Tensor, setting: Setting) -> Tensor:
    """Of each item's JOD. The engine goes back through the bands, and torch through what comes before and after."""
    plan, model, numbers, warm_up = setting
    (by_feature,) = torch.autograd.grad(model.pool(features, numbers).sum(), features)
    by_mean = by_feature / (2 * (features.detach() + math.sqrt(EPSILON)))  # a feature is spow(mean energy, ½)
    light = model.light(as_signal(test, ref), numbers, warm_up)
    # The graph is cut here, since several blocks need the same frame.
    tests, totals = [frame.detach() for frame in light[0]], {frame: torch.zeros_like(frame) for frame in light[0]}
    block = model.block_length(tests[0])
    for first in range(0, test.shape[1], block):
        span = slice(first, first + plan.history + block)
        window = torch.stack(tests[span]).requires_grad_()
        own, other = model.channels(window, numbers), model.channels(torch.stack(light[1][span]), numbers)
        weights = by_mean[:, :, first : first + block].permute(0, 2, 3, 1).flatten(0, 1)
        arrays = (each.numpy(force=True) for each in (own[0], other[0], weights))
        by_channels = torch.from_numpy(_engine().slopes(plan, *arrays, torch.get_num_threads()))
        for frame, gradient in zip(light[0][span], torch.autograd.grad(own, window, by_channels[None])[0], strict=True):
            totals[frame] += gradient
    return torch.autograd.grad(list(totals), test, list(totals.values()))[0]
