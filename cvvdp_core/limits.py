"""The sizes and rates that can be scored, and checks of other numbers."""

import math
import reprlib
from numbers import Integral, Real

from cvvdp_core.errors import InputError

MIN_SIDE = 4
MAX_SIDE = 16384
MAX_FPS = 1000
MAX_JSON_DEPTH = 32


def check_size(height: int, width: int, name: str) -> None:
    if not (MIN_SIDE <= min(height, width) and max(height, width) <= MAX_SIDE):
        raise InputError(f"{name} is {width}x{height}; each side must be from {MIN_SIDE} to {MAX_SIDE} pixels")


def check_rate(fps: float, advice: str = " (--fps overrides it)") -> None:
    if not 0 < fps <= MAX_FPS:
        raise InputError(f"the frame rate is {fps:g}; it must be above 0 and at most {MAX_FPS}{advice}")


def checked_number(label: str, value: object, low: float, high: float) -> float:
    """`value` as a float, or an error that names `label` and the range."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= value <= high:  # type: ignore[operator]
        span = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{label} must be a number {span}, not {reprlib.repr(value)}")
    return float(min(value, 1e300))  # type: ignore[arg-type]


def whole_number(label: str, value: object, low: int, high: int = 10**12) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{label} must be a whole number from {low} to {high}, not {reprlib.repr(value)}")
    return int(value)


def checked_numbers(label: str, value: object, count: int, low: float, high: float) -> list[float]:
    if not isinstance(value, list | tuple) or len(value) != count:
        raise InputError(f"{label} must be a list of {count} numbers, not {reprlib.repr(value)}")
    return [checked_number(label, item, low, high) for item in value]
