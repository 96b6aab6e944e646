"""The sizes and rates that can be scored."""

from cvvdp_core.errors import InputError

MIN_SIDE = 4
MAX_SIDE = 16384
MAX_FPS = 1000


def check_size(height: int, width: int, name: str) -> None:
    if not (MIN_SIDE <= min(height, width) and max(height, width) <= MAX_SIDE):
        raise InputError(f"{name} is {width}x{height}; each side must be from {MIN_SIDE} to {MAX_SIDE} pixels")


def check_rate(fps: float) -> None:
    if not 0 < fps <= MAX_FPS:
        raise InputError(f"the frame rate is {fps:g}; it must be above 0 and at most {MAX_FPS} (--fps overrides it)")
