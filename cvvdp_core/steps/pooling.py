"""Pooling (section 3.7) of the visual difference at each pixel. `cvvdp_core.pooling` takes the features on to JOD."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from cvvdp_core import calibration
from cvvdp_core.steps.arithmetic import spow


def energy(difference: Tensor) -> Tensor:
    """Σ spow(D, 2) over the pixels, which is Σ D² + 2ε·Σ D. Summing each row first keeps single precision accurate.

    Shapes: [frame, 4, height, width] → [frame, 4, 1].
    """
    return ((difference * difference).sum(3) + 2 * calibration.EPSILON * difference.sum(3)).sum(2, keepdim=True)


def weighted_energy(difference: Tensor, weight: Tensor | None) -> Tensor:
    """`energy`, in which each pixel counts as much as its `weight` [frame, 1, height, width]. The paper has none."""
    if weight is None:
        return energy(difference)
    weighted = difference * weight
    return ((weighted * difference).sum(3) + 2 * calibration.EPSILON * weighted.sum(3)).sum(2, keepdim=True)


def coarser_weight(weight: Tensor) -> Tensor:
    """For the next level: the mean around each sample that it keeps."""
    return F.avg_pool2d(weight, 3, 2, 1, count_include_pad=False)


def feature(total: Tensor, level: Tensor) -> Tensor:
    """The root mean square of D over a level (the innermost norm of equation 14), from its `energy` [frame, 4, 1].

    This is spow(mean, ½), in a form that does not cancel near zero.
    """
    mean = total / float(level.shape[3] * level.shape[4])
    return mean / (torch.sqrt(mean + calibration.EPSILON) + math.sqrt(calibration.EPSILON))


def band_heat(difference: Tensor, weights: Tensor, norm: Tensor) -> Tensor:
    """H_b = ‖w_c · D‖ over the channels (section 3.10, equation 18). The bands' H, expanded and added, are a heat map.

    Shapes: [frame, 4, height, width] → [frame, 1, height, width].
    """
    return spow(spow(difference * weights.reshape(4, 1, 1), norm).sum(1, keepdim=True), 1.0 / norm)
