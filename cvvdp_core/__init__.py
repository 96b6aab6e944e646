"""ColorVideoVDP's model of the display and of vision.

The names below are the public ones. They load on first use, and only `ColorVideoVDP` needs torch.
`ColorVideoVDPMetric` is public too, but `import *` leaves it out, as it needs TorchMetrics.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cvvdp_core.errors import InputError
from cvvdp_core.fields import DisplayFields as Display

if TYPE_CHECKING:
    from cvvdp_core.csf import castle_csf

__all__ = ["ColorVideoVDP", "Display", "InputError", "castle_csf", "distort"]
_HOMES = {"castle_csf": "csf", "distort": "artefacts", "ColorVideoVDP": "loss", "ColorVideoVDPMetric": "loss.metric"}
_ADVICE = {
    "torch": "PyTorch: install cvvdp-client[torch]",
    "torchmetrics": "TorchMetrics: install cvvdp-client[torchmetrics]",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    except ModuleNotFoundError as error:
        if error.name not in _ADVICE:
            raise
        raise ImportError(f"{name} needs {_ADVICE[error.name]}") from error


def __dir__() -> list[str]:
    return [*globals(), "castle_csf", "distort"]  # `help` loads every name here, so those that need torch are left out
