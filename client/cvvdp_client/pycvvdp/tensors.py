"""Results that work as the reference's tensors do, whether or not the program uses torch."""

import sys
from typing import Any, Self

import numpy as np


class Array(np.ndarray):
    """A numpy array with the methods that scripts call on a result before they use it."""

    def cpu(self) -> Self:
        return self

    detach = cpu

    def numpy(self) -> np.ndarray:
        return np.asarray(self)

    def float(self) -> Any:
        return self.astype(np.float32)

    def permute(self, *axes: Any) -> Self:
        return self.transpose(*axes)


def as_result(values: np.ndarray, device: Any = "cpu") -> Any:
    """A tensor if the program has imported torch, and otherwise an `Array`."""
    torch = sys.modules.get("torch")
    return torch.from_numpy(values).to(device) if torch else values.view(Array)


def usual_device() -> Any:
    torch = sys.modules.get("torch")
    return torch.device("cuda" if torch.cuda.is_available() else "cpu") if torch else "cpu"


def needs_gradients(*values: object) -> bool:
    return any(getattr(value, "requires_grad", False) for value in values) and sys.modules["torch"].is_grad_enabled()


def is_transformed(*values: object) -> bool:
    """Whether any is a tensor inside a `torch.func` transform, whose memory an engine cannot read."""
    torch = sys.modules.get("torch")
    return torch is not None and any(
        isinstance(value, torch.Tensor) and torch._C._functorch.is_functorch_wrapped_tensor(value) for value in values
    )


def unsigned(pixels: Any) -> Any:
    """The reference takes int16 for the bits of uint16, which torch long lacked."""
    if str(getattr(pixels, "dtype", "")).removeprefix("torch.") != "int16":
        return pixels
    return np.asarray(pixels.cpu() if hasattr(pixels, "cpu") else pixels).view(np.uint16)
