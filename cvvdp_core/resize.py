"""Resizing as tables: along one axis, out[i] = Σₖ weight[k, i] · in[index[k, i]].

The modes are those of `torch.nn.functional.interpolate`, with no antialiasing and corners not aligned.
"""

import numpy as np

MODES = ("bilinear", "bicubic", "nearest", "area")
_CUBIC = -0.75


def resize_table(source: int, target: int, mode: str) -> tuple[np.ndarray, np.ndarray]:
    """Index and weight, each [tap, target].

    >>> resize_table(2, 4, "bilinear")[1][1].tolist()
    [0.75, 0.25, 0.75, 0.25]
    """
    out = np.arange(target)
    scale = np.float32(source) / np.float32(target)  # positions are single precision in torch, which decides ties
    if source == target:
        index, weight = out[None], np.ones((1, target))
    elif mode == "nearest":
        index, weight = np.floor(out.astype(np.float32) * scale)[None], np.ones((1, target))
    elif mode == "area":
        first, end = out * source // target, -(-(out + 1) * source // target)
        index = first + np.arange((end - first).max())[:, None]
        weight = (index < end) / (end - first)
    else:
        position = (float(scale) * (out + 0.5) - 0.5).astype(np.float32).astype(float)
        reach = 1 if mode == "bilinear" else 2
        index = np.floor(position) + np.arange(1 - reach, reach + 1)[:, None]
        x = np.abs(index - position)
        near, far = ((_CUBIC + 2) * x - (_CUBIC + 3)) * x * x + 1, _CUBIC * (((x - 5) * x + 8) * x - 4)
        weight = 1 - x if mode == "bilinear" else np.where(x <= 1, near, far)
    return np.clip(index, 0, source - 1).astype(np.int64), weight


def apply_table(picture: np.ndarray, axis: int, index: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """out[i] = Σₖ weight[k, i] · in[index[k, i]] along an axis, with clamped edges."""
    shape = [-1 if each == axis else 1 for each in range(picture.ndim)]
    terms = (
        picture.take(i, axis, mode="clip") * w.reshape(shape).astype(np.float32)
        for i, w in zip(index, weight, strict=True)
    )
    return sum(terms, np.zeros((), np.float32))
