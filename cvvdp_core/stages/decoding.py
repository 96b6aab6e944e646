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


def unpack(source: Source) -> tuple[Tensor, Tensor]:
    """Code values: the first plane, and the other two."""
    layout = source.layout
    height, width, step_y, step_x = int(layout[0]), int(layout[1]), int(layout[2]), int(layout[3])
    if int(source.depth[0]) == 1:
        samples = source.bytes.float()
    elif int(source.depth[0]) == 2:
        runs = source.bytes.float()
        samples = runs[:, : runs.shape[1] // 2] + runs[:, runs.shape[1] // 2 :] * 256.0
    else:
        samples = source.floats
    frames = samples.shape[0]
    chroma_height, chroma_width = (height + step_y - 1) // step_y, (width + step_x - 1) // step_x
    luma = samples[:, : height * width].reshape(frames, 1, height, width)
    chroma = samples[:, height * width :].reshape(frames, 2, chroma_height, chroma_width)
    return luma, chroma


def stored_rows(planes: tuple[Tensor, Tensor], source: Source, first: int, end: int) -> Tensor:
    """[frame, 3, rows, width]: codes clipped to their range and less their zero, with chroma enlarged bilinearly."""
    layout, low, high, zero = source.layout, source.codes[0], source.codes[1], source.codes[2]
    step_y, step_x, phase_y, left = int(layout[2]), int(layout[3]), int(layout[4]), int(layout[5])
    luma = planes[0][:, :, first:end].clamp(low[0], high[0]) - zero[0]
    above = max((first + phase_y) // step_y - 1, 0)
    chroma = planes[1][:, :, above : (end + phase_y) // step_y + 2].clamp(low[1], high[1]) - zero[1]
    chroma = F.interpolate(chroma, [chroma.shape[2] * step_y, chroma.shape[3] * step_x], mode="bilinear")
    top = first + phase_y - above * step_y
    return torch.cat([luma, chroma[:, :, top : top + luma.shape[2], left : left + luma.shape[3]]], 1)


def compared_rows(planes: tuple[Tensor, Tensor], source: Source, first: int, end: int) -> Tensor:
    """Rows of the picture at the size of the comparison."""
    if int(source.layout[6]) > 0:
        index = source.row_index[:, first:end]
        rows = stored_rows(planes, source, int(index.min()), int(index.max()) + 1).transpose(2, 3)
        rows = resize_rows(rows, source.column_index, source.column_weight).transpose(2, 3)
        rows = resize_rows(rows, index - index.min(), source.row_weight[:, first:end])
    else:
        rows = stored_rows(planes, source, first, end)
    return rows


def resize_rows(x: Tensor, index: Tensor, weight: Tensor) -> Tensor:
    """out[i] = Σₖ weight[k, i] · x[index[k, i]], down x [frame, 3, rows, columns]."""
    taps = x.index_select(2, index.reshape(-1)).reshape(-1, 3, index.shape[0], index.shape[1], x.shape[3])
    return (taps * weight.unsqueeze(2)).sum(2)
