"""From a frame's samples to three planes of the size at which they are compared."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F


class Source(NamedTuple):
    """One side's inputs: `contract.SAMPLES`, then `coding.Decoding`."""

    depth: Tensor
    bytes: Tensor
    floats: Tensor
    layout: Tensor
    codes: Tensor
    to_rgb: Tensor
    ceiling: Tensor
    row_index: Tensor
    row_weight: Tensor
    column_index: Tensor
    column_weight: Tensor


def centred_planes(source: Source) -> Tensor:
    """Code values, clipped to their range and less their zero, [frame, 3, height, width].

    Each branch ends in work of its own: a value that merely passes through a branch is copied.
    """
    layout = source.layout
    height, width, step_y, step_x = int(layout[0]), int(layout[1]), int(layout[2]), int(layout[3])
    if int(source.depth[0]) == 1:
        samples = source.bytes.squeeze(1).float()
    elif int(source.depth[0]) == 2:
        runs = source.bytes.float()
        samples = runs[:, 0] + runs[:, 1] * 256.0
    else:
        samples = source.floats
    frames = samples.shape[0]
    chroma_height, chroma_width = (height + step_y - 1) // step_y, (width + step_x - 1) // step_x
    luma = samples[:, : height * width].reshape(frames, 1, height, width)
    chroma = samples[:, height * width :].reshape(frames, 2, chroma_height, chroma_width)
    low, high, zero = source.codes[0], source.codes[1], source.codes[2]
    luma = luma.clamp(low[0], high[0]) - zero[0]
    chroma = chroma.clamp(low[1], high[1]) - zero[1]
    if chroma_height * step_y * chroma_width * step_x > height * width:
        top, left = int(layout[4]), int(layout[5])
        chroma = enlarge(chroma, step_y, step_x)[:, :, top : top + height, left : left + width]
    elif step_y * step_x > 1:
        chroma = enlarge(chroma, step_y, step_x)
    if int(layout[6]) > 0:
        planes = torch.cat([luma, chroma], 1).transpose(2, 3)
        planes = resize_rows(planes, source.column_index, source.column_weight).transpose(2, 3)
        planes = resize_rows(planes, source.row_index, source.row_weight)
    else:
        planes = torch.cat([luma, chroma], 1)
    return planes


def enlarge(chroma: Tensor, step_y: int, step_x: int) -> Tensor:
    """Bilinear, with half-pixel centres and clamped edges."""
    return F.interpolate(chroma, [chroma.shape[2] * step_y, chroma.shape[3] * step_x], mode="bilinear")


def resize_rows(x: Tensor, index: Tensor, weight: Tensor) -> Tensor:
    """out[i] = Σₖ weight[k, i] · x[index[k, i]], down x [frame, 3, rows, columns]."""
    taps = x.index_select(2, index.reshape(-1)).reshape(-1, 3, index.shape[0], index.shape[1], x.shape[3])
    return (taps * weight.unsqueeze(2)).sum(2)
