"""The temporal channels: a causal filter over a ring of past frames."""

import torch
from torch import Tensor, nn

from cvvdp_core.temporal import CHANNEL_AXES


class TemporalFilter(nn.Module):
    """out[f, c] = Σₖ taps[c, k] · in[f − k, axis of c], as one matrix product that reads each frame once."""

    axes: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("axes", torch.eye(3)[list(CHANNEL_AXES)].reshape(4, 1, 3), persistent=False)

    def forward(self, ring: Tensor, taps: Tensor, position: int, frames: int) -> Tensor:
        """Filter `frames` frames from `position` on, to [batch, frame·4, pixel].

        Frame f lies in slot f mod R of ring [batch, R, 3, H, W].
        """
        batch, slots = ring.shape[0], ring.shape[1]
        now = torch.arange(frames, device=taps.device).unsqueeze(1) + (position + slots)
        age = (now - torch.arange(slots, device=taps.device)) % slots
        padded = torch.cat([taps, taps[:, :1] * 0.0], 1)
        weights = padded.index_select(1, age.reshape(-1).clamp(max=taps.shape[1])).reshape(4, frames, slots, 1)
        matrix = (weights.transpose(0, 1) * self.axes).reshape(frames * 4, slots * 3)
        return torch.matmul(matrix, ring.reshape(batch, slots * 3, -1))


def store(history: Tensor, dkl: Tensor, position: int) -> Tensor:
    """Put a block into history [2, R, 3·H, W]. It goes row by row, as GPU kernels give each index one thread."""
    _, slots, rows, width = history.shape
    frames = dkl.shape[1]
    side = torch.arange(2, device=dkl.device).reshape(2, 1, 1)
    slot = ((torch.arange(frames, device=dkl.device) + position) % slots).reshape(1, frames, 1)
    row = torch.arange(rows, device=dkl.device).reshape(1, 1, rows)
    return history.index_put([side, slot, row], dkl.reshape(2, frames, rows, width))


class TemporalStage(nn.Module):
    """DKL and the state → channels [2, frame·4, pixel], their height and width, a count of frames, and the next state.

    Channels stay flat because reshaping a graph's output copies it. The count lets a client notice a block
    that was lost or overtaken.
    """

    def __init__(self) -> None:
        super().__init__()
        self.filter = TemporalFilter()

    def forward(
        self, dkl: Tensor, taps: Tensor, position: Tensor, scored: Tensor, slots: Tensor, start: Tensor, history: Tensor, seen: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        _, frames, _, height, width = dkl.shape
        if int(start[0]) > 0:
            blank = (taps[0, :1] * 0.0).expand(2, int(slots[0]), 3 * height, width)
            next_history = store(blank, dkl, int(position[0]))
            count = position + frames
        else:
            next_history = store(history, dkl, int(position[0]))
            count = seen + frames
        if int(scored[0]) > 0:
            ring = next_history.reshape(2, int(slots[0]), 3, height, width)
            channels = self.filter(ring, taps, int(position[0]), frames)
        else:  # warm-up frames are only stored
            channels = taps[:2, :1].unsqueeze(2)
        size = torch.tensor([height, width], device=dkl.device)
        return channels, size, count, next_history, count.clone()
