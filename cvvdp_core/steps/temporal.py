"""The temporal channels (section 3.3): vision sees slow changes and flicker through separate mechanisms."""

import torch
from torch import Tensor, nn

from cvvdp_core.temporal import CHANNEL_AXES


class TemporalChannels(nn.Module):
    """out[f, c] = Σₖ taps[c, k] · dkl[f − k, axis of c]. Both Y channels filter the achromatic axis.

    Shapes: DKL [N − 1 + F, side, item, 3, height, width] and taps [4, N] → [side, item·F, 4, height, width].
    """

    filters: Tensor
    channels: Tensor

    def __init__(self) -> None:
        super().__init__()
        # Y needs two filters. The other axes take theirs twice, so that one matrix product serves all three.
        filters = [c for axis in range(3) for c in (2 * [c for c in range(4) if CHANNEL_AXES[c] == axis])[:2]]
        self.register_buffer("filters", torch.tensor(filters), persistent=False)
        self.register_buffer("channels", torch.tensor([filters.index(c) for c in range(4)]), persistent=False)

    def forward(self, dkl: Tensor, taps: Tensor) -> Tensor:
        frames = torch.arange(len(dkl), device=dkl.device)
        ages = frames[taps.shape[1] - 1 :, None] - frames
        channels = self.weigh(dkl.flatten(1, 2).flatten(3).movedim(0, 2), taps, ages)
        return channels.reshape(dkl.shape[1], -1, 4, *dkl.shape[-2:])

    def weigh(self, dkl: Tensor, taps: Tensor, ages: Tensor) -> Tensor:
        """The sum, over DKL [batch, 3, n, pixel] in any order → [batch, F·4, pixel].

        ages[f, i] is the k at which output f sees input i. Outside 0…N − 1 it has no weight.
        """
        frames, nothing = ages.shape[0], taps[:, :1] * 0.0
        padded = torch.cat([nothing, taps, nothing], 1).index_select(0, self.filters)
        weights = padded.index_select(1, ages.reshape(-1).clamp(-1, taps.shape[1]) + 1).reshape(3, 2 * frames, -1)
        filtered = torch.matmul(weights, dkl).reshape(dkl.shape[0], 6 * frames, -1)
        frame = torch.arange(frames, device=taps.device).unsqueeze(1)
        return filtered.index_select(1, (self.channels * frames + frame).reshape(-1))
