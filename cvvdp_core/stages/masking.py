"""Cross-channel mutual masking: from the contrast of both sides to the visual difference D."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from cvvdp_core.bands import BLUR_RADIUS, CHANNEL_GAIN, blur_kernel
from cvvdp_core.calibration import EPSILON
from cvvdp_core.stages.arithmetic import mix, power, spow
from cvvdp_core.stages.sensitivity import sensitivity


class Masking(NamedTuple):
    """`calibration.Masking`, as tensors."""

    p: Tensor
    q: Tensor
    gain: Tensor
    cross: Tensor
    limit: Tensor


class Blur(nn.Module):
    """A Gaussian over [frame, 4, height, width], mirrored about the edge samples. Small levels pass unchanged."""

    __constants__ = ("radius",)
    down: Tensor
    across: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.radius = BLUR_RADIUS
        kernel = torch.tensor(blur_kernel()).float()
        self.register_buffer("down", kernel.repeat(4, 1).reshape(4, 1, -1, 1), persistent=False)
        self.register_buffer("across", kernel.repeat(4, 1).reshape(4, 1, 1, -1), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        if min(x.shape[2], x.shape[3]) > self.radius:
            x = F.pad(x, [self.radius, self.radius, self.radius, self.radius], mode="reflect")
            x = F.conv2d(F.conv2d(x, self.down, groups=4), self.across, groups=4)
        return x


def saturate(difference: Tensor, limit: Tensor) -> Tensor:
    """d·D / (d + D)."""
    return limit * difference / (limit + difference)


class MutualMasking(nn.Module):
    """D = |T − R|^p / (1 + Σᵢ k[i, c] · (gain · blur(min(|Tᵢ|, |Rᵢ|)))^qᵢ), before saturation."""

    __constants__ = ("epsilon",)

    def __init__(self) -> None:
        super().__init__()
        self.blur, self.epsilon = Blur(), EPSILON

    def forward(self, test: Tensor, ref: Tensor, masking: Masking) -> Tensor:
        # spow(gain·m, q) = gain^q · (m + ε/gain)^q − ε^q. Its constants join the 4×4 matrix, to spare passes over m.
        cross, q = masking.cross.t(), masking.q.reshape(4, 1, 1)
        one = 1.0 - (cross * power(torch.ones_like(masking.q) * self.epsilon, masking.q)).sum(1).reshape(4, 1, 1)
        mutual = self.blur(torch.minimum(test.abs(), ref.abs())) + self.epsilon / masking.gain
        mask = mix(cross * power(masking.gain, masking.q), power(mutual, q)) + one
        return spow((test - ref).abs(), masking.p) / mask


class Visibility(nn.Module):
    """Contrast [2, frame, 4, height, width] → D [frame, 4, height, width]: encode as C·S·g, mask, saturate."""

    channel_gain: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("channel_gain", torch.tensor(CHANNEL_GAIN).reshape(4, 1), persistent=False)
        self.mask = MutualMasking()

    def forward(self, contrast: Tensor, luminance: Tensor, row: Tensor, band_gain: float, masking: Masking) -> Tensor:
        # The gains go into the 32 entries of the row, to spare a pass over the pixels.
        s = sensitivity(luminance, row + torch.log(self.channel_gain * band_gain))
        return saturate(self.mask(contrast[0] * s, contrast[1] * s, masking), masking.limit)
