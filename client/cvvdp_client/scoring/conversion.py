"""Converts frames to another colour space, in floating point."""

from collections.abc import Callable

import numpy as np

from cvvdp_client.pixels import colours
from cvvdp_client.pixels.colours import Colour, Function
from cvvdp_client.pixels.signals import signal
from cvvdp_core.coding import Coding, Frame

_ROWS = 64  # are converted at once, which keeps the temporary arrays small


def _through_tables(profile: bytes, name: str) -> Function:
    """From the signal to linear BT.709 that is not clipped, by Little CMS."""
    from cvvdp_client.sources import guards  # it loads FFmpeg, which a comparison of arrays does not need

    codecs = guards.imagecodecs(name, "has an ICC profile of look-up tables")
    linear = codecs.cms_profile(
        "rgb", whitepoint=[*colours.D65, 1], primaries=[0.64, 0.33, 1, 0.3, 0.6, 1, 0.15, 0.06, 1], gamma=1
    )
    grey = profile[16:20] == b"GRAY"

    def to_light(rgb: np.ndarray) -> np.ndarray:
        with guards.decoding(name, "has an ICC profile that cannot be applied"):
            light: np.ndarray = codecs.cms_transform(
                np.ascontiguousarray(rgb[..., 0] if grey else rgb),
                profile,
                linear,
                colorspace="gray" if grey else "rgb",
                outcolorspace="rgb",
                intent=codecs.CMS.INTENT.RELATIVE_COLORIMETRIC,
            )
        return light

    return to_light


def converter(coding: Coding, source: Colour, target: Colour, name: str) -> Callable[[Frame], Frame]:
    """From a frame to the signal that gives the same light in `target`. What lies outside its gamut is clipped."""
    to_signal = (target.curve or colours.SRGB).to_signal
    assert to_signal is not None
    to_light = _through_tables(source.profile, name) if source.profile else (source.curve or colours.SRGB).to_light
    from_xyz, to_xyz = ((side.primaries or colours.BT709).to_xyz for side in (target, source))
    matrix = np.linalg.solve(from_xyz, to_xyz).T.astype(np.float32)
    top = {"linear": 1e30, "PQ": 10000}.get(target.transfer or "", 1)

    def converted(frame: Frame) -> Frame:
        picture = signal(frame, coding)
        result = np.empty((3, coding.height, coding.width), np.float32)
        for row in range(0, coding.height, _ROWS):
            part = picture[row : row + _ROWS]
            light = part if source.transfer == "linear" else to_light(part.clip(0, 1))
            result[:, row : row + _ROWS] = np.moveaxis(to_signal((light @ matrix).clip(0, top)), 2, 0)
        return tuple(result)

    return converted
