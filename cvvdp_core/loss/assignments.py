"""Refuses an assignment to the torch module that looks like a change of its settings, since it would have no effect."""

import os
from collections.abc import Mapping
from typing import Any

from cvvdp_core.config import PARAMETER_LIMITS
from cvvdp_core.errors import InputError

KEYWORDS = ("pix_per_deg", "temp_padding", "config_paths", "block_frames", "encoding", "masking", "without")
_OF_THE_DISPLAY = "display_name display_photometry display_geometry"  # the names that the authors' class has

# Each guarded name, and what to pass to the constructor instead.
NAMES = (
    {name: name for name in ("display", *KEYWORDS)}
    | dict.fromkeys(_OF_THE_DISPLAY.split(), "display")
    | dict.fromkeys(PARAMETER_LIMITS, "a cvvdp_parameters.json in config_paths")
)


def comparable(value: Any) -> object:
    """A form of a setting that can be pickled, and is the same for a name and for a collection of only that name."""
    if isinstance(value, str | os.PathLike):
        value = [value]
    if isinstance(value, list | tuple | set | frozenset):
        return sorted(map(str, value))
    if hasattr(value, "tolist"):
        return value.tolist()
    return value if isinstance(value, int | float | None) else repr(value)


def check_assignment(name: str, value: object, settings: Mapping[str, object]) -> None:
    """A subclass may keep a copy of an argument, and may have a method or a submodule of any name."""
    if not callable(value) and comparable(value) != settings.get(name):
        raise InputError(f"setting {name} on a ColorVideoVDP has no effect; make a new one, and pass it {NAMES[name]}")
