"""Contrast sensitivity (section 3.4): the inverse of the least contrast that can be seen."""

import torch
from torch import Tensor
from torch.nn import functional as F

from cvvdp_core import csf


def sensitivity(luminance: Tensor, table: Tensor) -> Tensor:
    """S = s_corr · S_c(ρ_b, ω_c, L), at the reference's luminance L (equation 8).

    `table` holds ln S of one band at `csf.LUMINANCES`. It is interpolated linearly in ln L, and clamped at its ends.

    Shapes: L [frame, 1, height, width] and table [4, 32] → [frame, 4, height, width].
    """
    frames, _, height, width = luminance.shape
    position = ((torch.log(luminance) - csf.LOG_ORIGIN) / csf.LOG_STEP).clamp(0.0, csf.KNOTS - 1.0)
    position = position.reshape(frames, 1, -1)
    slope = torch.cat([table[:, 1:], table[:, -1:]], 1) - table
    knot = position.detach().floor()
    by_knot = torch.cat([table, slope]).t().contiguous()
    lines = F.embedding(knot.reshape(-1).int(), by_knot).reshape(frames, -1, 8).transpose(1, 2)
    return torch.exp(lines[:, :4] + lines[:, 4:] * (position - knot)).reshape(frames, 4, height, width)
