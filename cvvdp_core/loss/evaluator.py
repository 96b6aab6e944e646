"""Runs the model for the loss, and keeps its constants ready, so that a step computes and copies none."""

import sys
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from cvvdp_core import bands, temporal
from cvvdp_core.ablations import Ablation
from cvvdp_core.calibration import Calibration
from cvvdp_core.coding import Coding
from cvvdp_core.display import Display
from cvvdp_core.loss import native
from cvvdp_core.loss.layout import as_signal
from cvvdp_core.loss.transforms import inside_transform, outside_transforms, refuse_tracing
from cvvdp_core.loss.values import ValueCheck, usable_weights
from cvvdp_core.model import Model, Numbers, Signal
from cvvdp_core.plan import Plan, make_plan

_MOST_KEPT = 256  # sets of constants; only a stream of new frame rates reaches this


@dataclass(eq=False)
class Evaluator:
    """It is no `nn.Module`, so a parent's `.half()` or `.to()` cannot reach the constants. A copy starts afresh."""

    display: Display
    calibration: Calibration
    ablation: Ablation
    padding: str
    block_frames: int | None

    def __post_init__(self) -> None:
        self._kept: dict[tuple[object, ...], tuple[Model, Numbers]] = {}
        self._plans: dict[tuple[Coding, float | None], Plan] = {}
        self._values = ValueCheck(encoded=self.display.transfer != "linear")

    def __reduce__(self) -> tuple[Any, ...]:
        return Evaluator, tuple(getattr(self, field.name) for field in fields(self))

    def __call__(self, test: Tensor, ref: Tensor, mask: Tensor | None, fps: float | None) -> Tensor:
        """JOD [B], from [B, F, C, H, W]. No `fps` means images."""
        refuse_tracing()
        with without_autocast(test):
            usable = self._values.finite(test, ref)
            model, numbers, warm_up = self._arguments(test, fps)
            if mask is not None:
                usable = usable & usable_weights(mask)
                mean = mask.mean([1, 2, 3, 4], keepdim=True)
                mask = mask / torch.where(mean > 0, mean, 1.0)
            elif self.ablation == Ablation() and native.can_score(test, ref):
                return native.jod(test, ref, native.Setting(self._plan(test, fps), model, numbers, warm_up))
            return model(_without_nan(test, ref), numbers, warm_up, mask) * torch.where(usable, 1.0, torch.nan)

    def heat_map(self, test: Tensor, ref: Tensor, fps: float | None) -> Tensor:
        """[B, F, H, W]."""
        refuse_tracing()
        with without_autocast(test):
            usable = self._values.finite(test, ref)
            model, numbers, warm_up = self._arguments(test, fps)
            heat = model.heat_map(_without_nan(test, ref), numbers, warm_up)
            return heat * torch.where(usable, 1.0, torch.nan)[:, None, None, None]

    def _arguments(self, like: Tensor, fps: float | None) -> tuple[Model, Numbers, list[int]]:
        model, numbers = self._prepared(like, fps)
        return model, numbers, temporal.warm_up(numbers.history + 1, like.shape[1], self.padding)

    def _plan(self, like: Tensor, fps: float | None) -> Plan:
        coding = Coding(like.shape[-2], like.shape[-1])
        if (plan := self._plans.get((coding, fps))) is None:
            if len(self._plans) >= _MOST_KEPT:
                self._plans.clear()
            plan = self._plans[coding, fps] = make_plan(coding, coding, self.display, fps, self.calibration)
        return plan

    def _prepared(self, like: Tensor, fps: float | None) -> tuple[Model, Numbers]:
        levels = len(bands.frequencies(self.display.pixels_per_degree, *like.shape[-2:]))
        # Blocks are checkpointed, which torch.func does not support, so there the whole clip is one block.
        block_frames = sys.maxsize if inside_transform() and torch.is_grad_enabled() else self.block_frames
        key = levels, fps, like.dtype, like.device, block_frames
        prepared = self._kept.get(key)
        if prepared is None:
            if len(self._kept) >= _MOST_KEPT:
                self._kept.clear()
            # A tensor that is made in inference mode, or inside a transform, could not be used by later calls.
            with torch.inference_mode(False), outside_transforms():
                model = Model(self.ablation, block_frames)
                prepared = self._kept[key] = model, model.prepare(self.display, fps, self.calibration, like)
        return prepared


def _without_nan(*sides: Tensor) -> Signal:
    """A device may report NaN only later. Until then it must reach the score, but no index into a table."""
    return as_signal(*(side.masked_fill(side.isnan(), 0) for side in sides))


def without_autocast(like: Tensor) -> AbstractContextManager[Any]:
    """Half precision cannot hold this metric."""
    kind = like.device.type
    return torch.autocast(kind, enabled=False) if torch.amp.is_autocast_available(kind) else nullcontext()
