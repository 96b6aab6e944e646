"""The temporal channels: a causal filter over a ring of past frames."""

import torch
from torch import Tensor, nn

from cvvdp_core.temporal import CHANNEL_AXES


class TemporalFilter(nn.Module):
    """out[f, c] = Σₖ taps[c, k] · in[f − k, axis of c]: for each axis, one matrix product over all frames."""

    filters: Tensor
    channels: Tensor

    def __init__(self) -> None:
        super().__init__()
        # Each axis gets two filters. Y needs both; the others take theirs twice, which costs less than a second pass.
        filters = [c for axis in range(3) for c in (2 * [c for c in range(4) if CHANNEL_AXES[c] == axis])[:2]]
        self.register_buffer("filters", torch.tensor(filters), persistent=False)
        self.register_buffer("channels", torch.tensor([filters.index(c) for c in range(4)]), persistent=False)

    def forward(self, ring: Tensor, taps: Tensor, position: int, frames: int) -> Tensor:
        """Filter `frames` frames from `position` on, to [batch, frame·4, pixel].

        Frame f lies in slot f mod R of ring [batch, 3, R, pixel].
        """
        slots, frame = ring.shape[2], torch.arange(frames, device=taps.device).unsqueeze(1)
        age = (frame + (position + slots) - torch.arange(slots, device=taps.device)) % slots
        padded = torch.cat([taps, taps[:, :1] * 0.0], 1).index_select(0, self.filters)
        weights = padded.index_select(1, age.reshape(-1).clamp(max=taps.shape[1])).reshape(3, 2 * frames, slots)
        filtered = torch.matmul(weights, ring).reshape(ring.shape[0], 6 * frames, -1)
        return filtered.index_select(1, (self.channels * frames + frame).reshape(-1))


def store(history: Tensor, dkl: Tensor, position: int) -> Tensor:
    """Put a block into history [side·axis, R, H, W]. It goes row by row, as GPU kernels give each index one thread."""
    _, frames, _, height, _ = dkl.shape
    plane = torch.arange(6, device=dkl.device).reshape(2, 1, 3, 1)
    slot = ((torch.arange(frames, device=dkl.device) + position) % history.shape[1]).reshape(1, frames, 1, 1)
    return history.index_put([plane, slot, torch.arange(height, device=dkl.device).reshape(1, 1, 1, height)], dkl)


class TemporalStage(nn.Module):
    """DKL and the state → channels [2, frame·4, pixel], their height and width, a count of frames, and the next state.

    Channels stay flat because reshaping a graph's output copies it. The count lets a client notice a block
    that was lost or overtaken.
    """

    def __init__(self) -> None:
        super().__init__()
        self.filter = TemporalFilter()

    def forward(
        self,
        dkl: Tensor,
        taps: Tensor,
        position: Tensor,
        scored: Tensor,
        slots: Tensor,
        start: Tensor,
        history: Tensor,
        seen: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        _, frames, _, height, width = dkl.shape
        if int(start[0]) > 0:
            blank = (taps[0, :1] * 0.0).expand(6, int(slots[0]), height, width)
            next_history = store(blank, dkl, int(position[0]))
            count = position + frames
        else:
            next_history = store(history, dkl, int(position[0]))
            count = seen + frames
        if int(scored[0]) > 0:
            ring = next_history.reshape(2, 3, int(slots[0]), height * width)
            channels = self.filter(ring, taps, int(position[0]), frames)
        else:  # warm-up frames are only stored
            channels = taps[:2, :1].unsqueeze(2)
        size = torch.tensor([height, width], device=dkl.device)
        return channels, size, count, next_history, count.clone()
