"""The display model: from a signal V [batch, 3, height, width] to the emitted light, in DKL.

Each curve takes its constants from `Display.emission`. A curve in two pieces is written as the sum of both, each
clamped at the knee.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from cvvdp_core.stages.arithmetic import mix, power
from cvvdp_core.stages.decoding import Source, compared_rows, unpack


class Emission(NamedTuple):
    """`display.Emission`, as tensors."""

    transfer: Tensor
    curve: Tensor
    span: Tensor
    to_dkl: Tensor
    floor_dkl: Tensor


def srgb(v: Tensor, curve: Tensor) -> Tensor:
    """V · slope up to the knee, then ((V + offset) / (1 + offset))^γ."""
    knee, slope, offset, gamma = curve[0], curve[1], curve[2], curve[3]
    one = torch.ones_like(knee)
    upper = power(v.clamp(knee, one) + offset, gamma) - power(knee + offset, gamma)
    return v.clamp(one - one, knee) * slope + upper * power(one + offset, -gamma)


def pq(v: Tensor, curve: Tensor) -> Tensor:
    """peak · (max(t − c₁, 0) / (c₂ − c₃·t))^(1/m₁), where t = V^(1/m₂).

    The rounding of t grows 700 times, and is part of the published scores. To round it as they do, t − 1 is found
    first, as 2h / (1 − h) with h = tanh(½ ln t).
    """
    h = torch.tanh(torch.log(v.clamp(1e-12, 1.0)) * (curve[0] * 0.5))
    t = (h + h) / (1.0 - h) + 1.0
    return power(((t - curve[1]) / (curve[2] - curve[3] * t)).clamp(min=1e-5), curve[4]) * curve[5]


def hlg(v: Tensor, curve: Tensor) -> Tensor:
    """Scene light s (a square up to the knee, then an exponential), times Ys^(γ − 1)."""
    knee, square, rate, scale = curve[0], curve[1], curve[2], curve[3]
    one = torch.ones_like(knee)
    lower = v.clamp(one - one, knee)
    scene = lower * lower * square + (torch.exp(v.clamp(knee, one) * rate) - torch.exp(knee * rate)) * scale
    return scene * power(mix(curve[5:].unsqueeze(0), scene).clamp(min=1e-20), curve[4])


def emitted_dkl(v: Tensor, ceiling: Tensor, emission: Emission) -> Tensor:
    transfer = int(emission.transfer[0])
    if transfer == 0:
        light = srgb(v, emission.curve)
    elif transfer == 1:
        light = power(v.clamp(1e-12, 1.0), emission.curve[0])
    elif transfer == 2:
        light = pq(v, emission.curve)
    elif transfer == 3:
        light = hlg(v, emission.curve)
    else:
        light = v.clamp(max=ceiling[0])
    light = light.clamp(emission.span[0], emission.span[1])
    return mix(emission.to_dkl, light) + emission.floor_dkl.reshape(3, 1, 1)


def side_dkl(planes: tuple[Tensor, Tensor], source: Source, emission: Emission, first: int, end: int) -> Tensor:
    return emitted_dkl(mix(source.to_rgb, compared_rows(planes, source, first, end)), source.ceiling, emission)


class DisplayStage(nn.Module):
    """Samples of both sides → DKL [2, frame, 3, height, width]. A CPU takes strips of a tile's area, a GPU all rows."""

    def forward(self, test: Source, ref: Source, emission: Emission, tile: Tensor, contract: Tensor) -> Tensor:
        planes = unpack(test), unpack(ref)
        height, width = ref.row_index.shape[1], ref.column_index.shape[1]
        rows = max(int(tile[0]) * int(tile[0]) // (planes[1][0].shape[0] * width), 16)
        if rows >= height:
            dkl = torch.stack(
                [side_dkl(planes[0], test, emission, 0, height), side_dkl(planes[1], ref, emission, 0, height)]
            )
        else:
            parts: list[Tensor] = []
            for index in range((height + rows - 1) // rows):
                first, end = index * rows, index * rows + rows
                sides = [
                    side_dkl(planes[0], test, emission, first, end),
                    side_dkl(planes[1], ref, emission, first, end),
                ]
                parts.append(torch.stack(sides))
            dkl = torch.cat(parts, 3)
        return dkl
