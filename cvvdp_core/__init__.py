"""ColorVideoVDP's model of the display and of vision.

The names below are the public ones. Only `ColorVideoVDP` needs torch, and imports it on first use.
"""

from typing import Any

from cvvdp_core.csf import castle_csf
from cvvdp_core.errors import InputError

__all__ = ["ColorVideoVDP", "InputError", "castle_csf", "distort"]


def __getattr__(name: str) -> Any:
    if name == "distort":
        from cvvdp_core.artefacts import distort

        return distort
    if name != "ColorVideoVDP":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        from cvvdp_core.metric import ColorVideoVDP
    except ModuleNotFoundError as error:
        if error.name != "torch":
            raise
        raise ImportError("ColorVideoVDP needs PyTorch: install cvvdp-client[torch]") from error
    return ColorVideoVDP
