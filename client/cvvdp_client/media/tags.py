"""What a decoded frame's colour tags mean for us. The numbers are those of ITU-T H.273."""

import av

from cvvdp_client.errors import InputError
from cvvdp_client.media import planes
from cvvdp_client.media.clip import Reading
from cvvdp_core.coding import Coding

_UNTAGGED = (0, 2, 3)
_MATRICES = {1: "bt709", 5: "bt601", 6: "bt601", 9: "bt2020"}
_OTHER_MATRICES = {4: "FCC", 7: "SMPTE 240M", 8: "YCgCo", 10: "BT.2020 constant luminance", 14: "ICtCp"}
_OTHER_MATRICES |= {11: "SMPTE 2085", 12: "chroma-derived", 13: "chroma-derived constant luminance", 15: "IPT-C2"}
_TRANSFERS = {8: "linear", 16: "PQ", 18: "HLG"}
_OTHER_TRANSFERS = {9: "logarithmic", 10: "logarithmic", 17: "SMPTE 428"}
_PRIMARIES = {1: "BT.709", 4: "BT.470M", 5: "BT.601 (625)", 6: "BT.601 (525)", 9: "BT.2020", 11: "DCI-P3", 12: "P3"}
_LIMITED, _FULL = 1, 2


def coding(frame: av.VideoFrame, pixels: av.VideoFormat, name: str, reading: Reading) -> Coding:
    """Of `frame`, once its samples are in the format `pixels`."""
    if planes.is_float(pixels):
        return Coding(frame.height, frame.width)
    bits = pixels.components[0].bits
    if pixels.is_rgb or pixels.has_palette:
        return Coding(frame.height, frame.width, bits)
    if reading.range:
        full = reading.range == "full"
    elif planes.is_ycbcr(pixels):
        full = frame.color_range == _FULL or pixels.name.startswith("yuvj")
    else:
        full = frame.color_range != _LIMITED  # FFmpeg writes grey in the full range unless it says otherwise
    if not planes.is_ycbcr(pixels):
        return Coding(frame.height, frame.width, bits, full_range=full)
    matrix = reading.matrix or ("bt709" if frame.colorspace in _UNTAGGED else _MATRICES.get(frame.colorspace))
    if matrix is None:
        kind = _OTHER_MATRICES.get(frame.colorspace, f"number {frame.colorspace}")
        raise InputError(
            f"{name} uses the {kind} matrix, which is not modelled; convert it, or set --matrix if the tag is wrong"
        )
    return Coding(frame.height, frame.width, bits, matrix, full, planes.chroma_step(pixels))


def matrix_is_assumed(frame: av.VideoFrame, reading: Reading) -> bool:
    return planes.is_ycbcr(frame.format) and frame.colorspace in _UNTAGGED and not reading.matrix


def transfer(frame: av.VideoFrame, name: str, reading: Reading) -> str | None:
    if frame.color_trc in _UNTAGGED:
        return "linear" if planes.is_float(frame.format) else None
    if frame.color_trc in _OTHER_TRANSFERS:
        reading.warn(
            f"{name} has a {_OTHER_TRANSFERS[frame.color_trc]} transfer, which is not modelled; the display's is used"
        )
    return _TRANSFERS.get(frame.color_trc, "SDR")


def primaries(frame: av.VideoFrame) -> str | None:
    code = frame.color_primaries
    return None if code in _UNTAGGED else _PRIMARIES.get(code, f"H.273 number {code}")


def signature(frame: av.VideoFrame) -> dict[str, object]:
    """What must stay the same through a clip."""
    return {
        "size": f"{frame.width}x{frame.height}",
        "pixel format": frame.format.name,
        "matrix": _MATRICES.get(frame.colorspace, "bt709" if frame.colorspace in _UNTAGGED else "another"),
        "range": "full" if frame.color_range == _FULL else "limited",
        "transfer": _TRANSFERS.get(frame.color_trc, "SDR"),
    }
