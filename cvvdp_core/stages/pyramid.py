"""The Laplacian pyramid, and local contrast. Each module filters `planes` planes of [batch, planes, height, width]."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from cvvdp_core.bands import CONTRAST_LIMIT, LUMINANCE_FLOOR, PYRAMID_KERNEL


def _depthwise(taps: list[float], planes: int) -> Tensor:
    kernel = torch.tensor(taps, dtype=torch.float64)
    return torch.outer(kernel, kernel).float().repeat(planes, 1, 1, 1)


class Reduce(nn.Module):
    """Blur and halve. Edges mirror, with the edge sample repeated.

    The published scores depend on one exception: the last column takes its edge term from the parity of the level's
    height, where a mirror would take it from that of the width.
    """

    __constants__ = ("planes",)
    kernel: Tensor
    right_edge: Tensor

    def __init__(self, planes: int) -> None:
        super().__init__()
        self.planes = planes
        self.register_buffer("kernel", _depthwise(list(PYRAMID_KERNEL), planes), persistent=False)
        # By the parities of height and width: from the last two columns to the two columns beyond them.
        ratio = PYRAMID_KERNEL[1] / PYRAMID_KERNEL[0]
        edges = [[[0, 0], [1, 0]], [[0, 0], [0, 1]], [[1, 0], [ratio, 0]], [[0, 1], [1, 0]]]
        self.register_buffer("right_edge", torch.tensor(edges), persistent=False)

    def forward(self, x: Tensor, level_height: int) -> Tensor:
        x = torch.cat([x[:, :, 1:2], x[:, :, :1], x, x[:, :, -1:], x[:, :, -2:-1]], 2)
        right = torch.matmul(x[:, :, :, -2:], self.right_edge[2 * (level_height % 2) + x.shape[3] % 2])
        x = torch.cat([x[:, :, :, 1:2], x[:, :, :, :1], x, right], 3)
        return F.conv2d(x, self.kernel, stride=2, groups=self.planes)


class Expand(nn.Module):
    """Double, with clamped edges: out[2i] = 0.1·x[i−1] + 0.8·x[i] + 0.1·x[i+1], out[2i+1] = 0.5·x[i] + 0.5·x[i+1]."""

    __constants__ = ("planes",)
    kernel: Tensor

    def __init__(self, planes: int) -> None:
        super().__init__()
        self.planes = planes
        # The same as repeating each sample and filtering with (0.1, 0.4, 0.4, 0.1), which needs no ConvTranspose.
        outer, inner = 2 * PYRAMID_KERNEL[0], PYRAMID_KERNEL[2]
        self.register_buffer("kernel", _depthwise([outer, inner, inner, outer], planes), persistent=False)

    def forward(self, x: Tensor, height: int, width: int) -> Tensor:
        repeated = F.interpolate(F.pad(x, [1, 1, 1, 1], mode="replicate"), scale_factor=2.0)
        return F.conv2d(repeated, self.kernel, groups=self.planes)[:, :, 1 : height + 1, 1 : width + 1]


def luminance(level: Tensor, floor: float = LUMINANCE_FLOOR) -> Tensor:
    """L: the Y-sustained channel of [side, frame, 4, height, width]."""
    return level[:, :, :1].clamp(min=floor)


def contrast(detail: Tensor, background: Tensor, limit: float = CONTRAST_LIMIT) -> Tensor:
    return (detail / background).clamp(max=limit)


class Decompose(nn.Module):
    """A Gaussian level G → contrast (G − U) / L, the reference's L, and the next level; U is that level expanded."""

    def __init__(self) -> None:
        super().__init__()
        self.reduce = Reduce(8)  # eight planes fill a CPU's vector; four would leave half of it idle
        self.expand = Expand(8)

    def forward(self, level: Tensor, level_height: int) -> tuple[Tensor, Tensor, Tensor]:
        _, frames, _, height, width = level.shape
        coarser = self.reduce(level.reshape(frames, 8, height, width), level_height)
        smooth = self.expand(coarser, height, width).reshape(2, frames, 4, height, width)
        background = luminance(smooth)
        next_level = coarser.reshape(2, frames, 4, coarser.shape[2], coarser.shape[3])
        return contrast(level - smooth, background), background[1], next_level
