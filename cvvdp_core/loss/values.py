"""Checks the values that the loss is given, without making each step wait for the device.

A call finds each side's least and greatest value. The host reads them at once on a CPU, and in the first call.
Otherwise they are copied in the background, and read by the first later call that finds them there.
"""

import math
import threading
import warnings
from collections import deque
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from cvvdp_core.errors import InputError
from cvvdp_core.loss.transforms import outside_transforms, unwrapped

# A network's output may overshoot 0…1. These lie well beyond what that explains.
_TOO_LOW = -0.5
_TOO_HIGH = 8.0


class ValueCheck:
    """Raises an error for NaN or infinity. If values are `encoded`, it warns once of any that are plainly not 0…1."""

    def __init__(self, encoded: bool) -> None:
        self._encoded, self._warned, self._first = encoded, False, True
        self._under_way: deque[tuple[Tensor, Callable[[], bool]]] = deque()
        self._lock = threading.Lock()  # the replicas of `DataParallel` share one check

    def finite(self, test: Tensor, ref: Tensor) -> Tensor:
        """Whether each item is finite on both sides, on their device."""
        extremes = [_extremes(test), _extremes(ref)]
        sides = [unwrapped(side) for side in extremes]  # under vmap, each gains its mapped axes
        with self._lock, outside_transforms():
            self._note(torch.stack([torch.stack([side.amin(), side.amax()]) for side in sides]))
        return extremes[0].isfinite().all(1) & extremes[1].isfinite().all(1)

    def _note(self, extremes: Tensor) -> None:
        """Judge these [side, value] now or later, and any earlier ones that have arrived."""
        while self._under_way and self._under_way[0][1]():
            self._judge(self._under_way.popleft()[0], " in an earlier call")
        sent = None if self._first else _send(extremes)
        self._first = False
        if sent is None:
            self._judge(extremes.cpu(), "")
        else:
            self._under_way.append(sent)

    def _judge(self, extremes: Tensor, when: str) -> None:
        for name, side in zip(("test", "ref"), extremes, strict=True):
            low, high = float(side.min()), float(side.max())
            if not (math.isfinite(low) and math.isfinite(high)):
                raise InputError(f"{name} has NaN or infinite values{when}")
            if self._encoded and not self._warned and (low < _TOO_LOW or high > _TOO_HIGH):
                self._warned = True
                advice = "0…255, divide it by 255" if high > _TOO_HIGH else "−1…1, pass (x + 1) / 2"
                warnings.warn(
                    f"{name} runs from {low:.3g} to {high:.3g}{when}, but the display clips to 0…1; if it is {advice}",
                    stacklevel=1,
                )


def _extremes(values: Tensor) -> Tensor:
    """The least and the greatest of each item, [item, 2]."""
    axes = list(range(1, values.ndim))
    return torch.stack([values.detach().amin(axes), values.detach().amax(axes)], 1)


def usable_weights(mask: Tensor) -> Tensor:
    """Whether each item's are finite and not below zero. On a CPU, it is an error if any are not."""
    extremes = _extremes(mask)
    usable = (extremes.isfinite() & (extremes >= 0)).all(1)
    plain = unwrapped(usable)
    with outside_transforms():
        if plain.is_cpu and not plain.all():
            raise InputError("mask has negative, NaN or infinite values")
    return usable


def _send(values: Tensor) -> tuple[Tensor, Callable[[], bool]] | None:
    """Start a copy to the host. Returns it and a test of whether it has arrived, or None on a device with no queue."""
    backend: Any = getattr(torch, values.device.type, None)
    if values.is_cpu or not hasattr(backend, "current_stream"):
        return None
    copy = values.to("cpu", non_blocking=True)
    return copy, backend.current_stream(values.device).record_event().query
