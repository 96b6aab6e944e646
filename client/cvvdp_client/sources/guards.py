"""What the readers share: the optional decoders, the wording of faults, and the limits on size."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import av

from cvvdp_client.errors import InputError, one_line
from cvvdp_client.system import resources
from cvvdp_core.limits import check_size

EXTRA = "the images extra (pip install 'cvvdp-client[images]')"
_COPIES = 6  # of a picture while it is decoded: three for each of the two sides
_SMALL = 2**26  # bytes: below this, it is not worth asking how much memory is free
_FFMPEG_AREA = 2**28  # with a margin of 128 pixels on both sides


def has_imagecodecs() -> bool:
    try:
        return bool(import_module("imagecodecs"))
    except ImportError:
        return False


def imagecodecs(name: str, why: str) -> Any:
    """The package behind the `images` extra. `why` says what it is about the file that needs it."""
    if not has_imagecodecs():
        raise InputError(f"{name} {why}, which needs {EXTRA}")
    return import_module("imagecodecs")


@contextmanager
def decoding(name: str, fault: str = "is damaged or cut off") -> Iterator[None]:
    """Turn a decoder's failure into ours. Given bad data, the libraries raise errors of every type."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except (NotImplementedError, av.error.PatchWelcomeError) as error:
        raise unsupported(name, f"uses a rare part of its format ({one_line(error)})", "convert it") from error
    except Exception as error:
        raise InputError(f"{name} {fault}: {one_line(getattr(error, 'strerror', None) or error)}") from error


def unsupported(name: str, what: str, way_out: str = "convert it to PNG") -> InputError:
    return InputError(f"{name} {what}, which is not supported; {way_out}")


def check_room(height: int, width: int, name: str, pixel_bytes: float = 3) -> None:
    """Refuse a picture that is too large, before anything is decoded."""
    check_size(height, width, name)
    needed = _COPIES * height * width * pixel_bytes
    if needed > _SMALL and needed > (room := resources.memory()):
        raise InputError(
            f"{name} is {width}x{height}; decoding a pair of that size needs {needed / 1e9:.2f} GB of memory, "
            f"and this process may use {room / 1e9:.2f} GB"
        )


def check_ffmpeg_area(height: int, width: int, name: str) -> None:
    if (height + 128) * (width + 128) >= _FFMPEG_AREA:
        raise InputError(f"{name} is {width}x{height}; the limit for this format is the area of 16255x16255 pixels")


def interlaced(name: str) -> str:
    return f"{name} is interlaced; both fields are scored as one frame, so deinterlace it first if a player would"
