"""ColorVideoVDP scores for images and video, in process or through Triton, without torch.

The names below are the public ones. They load on first use, so that a command imports only what it runs.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cvvdp_client._version import __version__
from cvvdp_core import Display

if TYPE_CHECKING:
    from cvvdp_client.batches import score_batch
    from cvvdp_client.errors import EngineError, InputError
    from cvvdp_client.result import Result
    from cvvdp_client.scorer import Scorer, score
    from cvvdp_client.scoring.pool import join

__all__ = ["Display", "EngineError", "InputError", "Result", "Scorer", "__version__", "join", "score", "score_batch"]
_HOMES = {
    "EngineError": "errors",
    "InputError": "errors",
    "Result": "result",
    "Scorer": "scorer",
    "join": "scoring.pool",
    "score": "scorer",
    "score_batch": "batches",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
