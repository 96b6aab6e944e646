"""Arithmetic that several stages share."""

import torch
from torch import Tensor

from cvvdp_core.calibration import EPSILON


def power(x: Tensor, p: Tensor) -> Tensor:
    """x^p for x > 0."""
    return torch.exp(torch.log(x) * p)


def spow(x: Tensor, p: Tensor, epsilon: float = EPSILON) -> Tensor:
    """(x + ε)^p − ε^p, as `pooling.spow` but on pixels."""
    return power(x + epsilon, p) - power(torch.ones_like(p) * epsilon, p)


def mix(matrix: Tensor, x: Tensor) -> Tensor:
    """Apply `matrix` [out, in] to the channels of x [batch, in, height, width]."""
    return torch.matmul(matrix, x.reshape(x.shape[0], x.shape[1], -1)).reshape(x.shape[0], -1, x.shape[2], x.shape[3])
