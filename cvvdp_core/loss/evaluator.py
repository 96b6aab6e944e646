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
from cvvdp_core.display import Display
from cvvdp_core.loss.transforms import inside_transform, outside_transforms, refuse_tracing
from cvvdp_core.loss.values import ValueCheck
from cvvdp_core.model import Model, Numbers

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
        self._values = ValueCheck(encoded=self.display.transfer != "linear")

    def __reduce__(self) -> tuple[Any, ...]:
        return Evaluator, tuple(getattr(self, field.name) for field in fields(self))

    def __call__(self, both: Tensor, fps: float | None) -> Tensor:
        """JOD [B], from [side, B, F, C, H, W]. No `fps` means images."""
        refuse_tracing()
        with without_autocast(both):
            # A device may report NaN only later. Until then it must reach the score, but no index into a table.
            finite = self._values.finite(both)
            video = both.masked_fill(both.isnan(), 0).expand(-1, -1, -1, 3, -1, -1).unbind(2)
            model, numbers = self._prepared(both, fps)
            jod = model(video, numbers, temporal.warm_up(numbers.taps.shape[1], len(video), self.padding))
            return jod * torch.where(finite, 1.0, torch.nan)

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


def without_autocast(like: Tensor) -> AbstractContextManager[Any]:
    """Half precision cannot hold this metric."""
    kind = like.device.type
    return torch.autocast(kind, enabled=False) if torch.amp.is_autocast_available(kind) else nullcontext()
