"""The metric for TorchMetrics, and so for Lightning."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from cvvdp_core.config import AnyDisplay
from cvvdp_core.loss.assignments import KEYWORDS
from cvvdp_core.loss.module import ColorVideoVDP
from cvvdp_core.presets import DEFAULT_DISPLAY


class ColorVideoVDPMetric(Metric):
    """The mean JOD of all items, in all updates and all processes.

    It takes the arguments of `ColorVideoVDP`, the `fps` and `dim_order` of its calls, and those of any `Metric`.

    >>> metric, ref = ColorVideoVDPMetric("standard_fhd"), torch.rand(2, 3, 32, 32)
    >>> metric.update(ref, ref)
    >>> metric.compute()
    tensor(10.)
    """

    is_differentiable = True
    higher_is_better = True
    full_state_update = False
    plot_upper_bound = 10.0

    total: Tensor
    items: Tensor

    def __init__(
        self,
        display: AnyDisplay = DEFAULT_DISPLAY,
        *,
        fps: float | None = None,
        dim_order: str | None = None,
        **keywords: Any,
    ) -> None:
        ours = {name: keywords.pop(name) for name in KEYWORDS if name in keywords}
        super().__init__(**keywords)
        self.model, self.fps, self.dim_order = ColorVideoVDP(display, **ours), fps, dim_order
        # Sums and not means, since batches and processes may hold different numbers of items.
        self.add_state("total", torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("items", torch.zeros((), dtype=torch.int64), dist_reduce_fx="sum")

    def update(self, preds: Tensor, target: Tensor, mask: Tensor | None = None) -> None:
        jod = self.model(preds, target, self.fps, dim_order=self.dim_order, mask=mask)
        self.total = self.total + jod.to(self.total.device).double().sum()
        self.items = self.items + jod.numel()

    def compute(self) -> Tensor:
        return (self.total / self.items).float()
