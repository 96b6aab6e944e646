"""Contrast sensitivity at each pixel's luminance."""

import torch
from torch import Tensor

from cvvdp_core.csf import LOG_ORIGIN, LOG_STEP, LUMINANCES

_DENSITY = 1 / LOG_STEP
_LAST = len(LUMINANCES) - 1.0


def sensitivity(
    luminance: Tensor, row: Tensor, origin: float = LOG_ORIGIN, density: float = _DENSITY, last: float = _LAST
) -> Tensor:
    """S [frame, 4, height, width] from L [frame, 1, height, width] and a band's ln S [4, 32], linear in ln L."""
    frames, _, height, width = luminance.shape
    position = ((torch.log(luminance) - origin) * density).clamp(0.0, last).reshape(frames, 1, -1)
    slope = torch.cat([row[:, 1:], row[:, -1:]], 1) - row
    whole = position.detach().floor()
    lines = torch.cat([row, slope]).t().index_select(0, whole.reshape(-1).int()).reshape(frames, -1, 8).transpose(1, 2)
    return torch.exp(lines[:, :4] + lines[:, 4:] * (position - whole)).reshape(frames, 4, height, width)
