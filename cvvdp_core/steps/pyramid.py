"""The Laplacian pyramid (section 3.5), which splits each channel into bands of spatial frequency an octave apart."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from cvvdp_core.bands import PYRAMID_KERNEL


class _Filter(nn.Module):
    """Filters each plane of a level alone, down and across with the same taps."""

    __constants__ = ("planes",)
    kernel: Tensor

    def __init__(self, taps: tuple[float, ...], planes: int) -> None:
        super().__init__()
        self.planes = planes  # at a time; both sides' eight fill a CPU's vector
        kernel = torch.tensor(taps, dtype=torch.float64)
        self.register_buffer("kernel", torch.outer(kernel, kernel).float().repeat(planes, 1, 1, 1), persistent=False)


class Reduce(_Filter):
    """The next Gaussian level G[b + 1]: blur G[b] and keep its even samples. Edges mirror, repeating the edge sample.

    The published scores depend on one exception: the last column takes its edge term from the parity of the level's
    height, where a mirror would take it from that of the width.

    Shapes: [side, frame, 4, height, width] → [side, frame, 4, ⌈height / 2⌉, ⌈width / 2⌉].
    """

    right_edge: Tensor

    def __init__(self, planes: int = 8) -> None:
        super().__init__(PYRAMID_KERNEL, planes)
        # By the parities of height and width: from the last two columns to the two columns beyond them.
        ratio = PYRAMID_KERNEL[1] / PYRAMID_KERNEL[0]
        edges = [[[0, 0], [1, 0]], [[0, 0], [0, 1]], [[1, 0], [ratio, 0]], [[0, 1], [1, 0]]]
        self.register_buffer("right_edge", torch.tensor(edges), persistent=False)

    def forward(self, level: Tensor) -> Tensor:
        sides, _, channels, height, width = level.shape
        x = level.reshape(-1, self.planes, height, width)
        x = torch.cat([x[:, :, 1:2], x[:, :, :1], x, x[:, :, -1:], x[:, :, -2:-1]], 2)
        right = torch.matmul(x[:, :, :, -2:], self.right_edge[2 * (height % 2) + width % 2])
        x = torch.cat([x[:, :, :, 1:2], x[:, :, :, :1], x, right], 3)
        x = F.conv2d(x, self.kernel, stride=2, groups=self.planes)
        return x.reshape(sides, -1, channels, x.shape[2], x.shape[3])


class Expand(_Filter):
    """⇑G[b + 1]: out[2i] = 0.1·x[i−1] + 0.8·x[i] + 0.1·x[i+1] and out[2i+1] = 0.5·x[i] + 0.5·x[i+1], edges clamped.

    That is the same as repeating each sample and filtering with (0.1, 0.4, 0.4, 0.1).

    Shapes: [side, frame, channel, ⌈height / 2⌉, ⌈width / 2⌉] → [side, frame, channel, height, width].
    """

    def __init__(self, planes: int = 8) -> None:
        outer, inner = 2 * PYRAMID_KERNEL[0], PYRAMID_KERNEL[2]
        super().__init__((outer, inner, inner, outer), planes)

    def forward(self, coarser: Tensor, height: int, width: int) -> Tensor:
        x = coarser.reshape(-1, self.planes, coarser.shape[3], coarser.shape[4])
        x = F.interpolate(F.pad(x, [1, 1, 1, 1], mode="replicate"), scale_factor=2.0)
        x = F.conv2d(x, self.kernel, groups=self.planes)[:, :, 1 : height + 1, 1 : width + 1]
        return x.reshape(coarser.shape[0], -1, coarser.shape[2], height, width)
