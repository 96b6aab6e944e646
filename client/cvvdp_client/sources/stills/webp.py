"""WebP, decoded by libwebp as in browsers."""

import io

import numpy as np
from PIL import WebPImagePlugin

from cvvdp_client.pixels.colours import Colour
from cvvdp_client.sources import guards, icc
from cvvdp_client.sources.facts import Reading
from cvvdp_client.sources.stills.still import Still, exif_orientation


def _size(data: bytes) -> tuple[int, int]:
    """Height and width from the first chunk, since opening the image already takes the memory for it."""
    if data[12:16] == b"VP8X":
        return int.from_bytes(data[27:30], "little") + 1, int.from_bytes(data[24:27], "little") + 1
    if data[12:16] == b"VP8L":
        fields = int.from_bytes(data[21:25], "little")
        return (fields >> 14) % 2**14 + 1, fields % 2**14 + 1
    if data[12:16] != b"VP8 " or len(data) < 30:
        raise ValueError("it has no picture")
    return int.from_bytes(data[28:30], "little") % 2**14, int.from_bytes(data[26:28], "little") % 2**14


def read(data: bytes, name: str, reading: Reading) -> Still:
    guards.check_room(*_size(data), name, 6)
    with WebPImagePlugin.WebPImageFile(io.BytesIO(data)) as image:
        if image.n_frames > 1:
            raise guards.unsupported(name, "is an animated WebP", "convert it to video or frames")
        return Still.of(
            np.asarray(image.convert("RGBA" if image.has_transparency_data else "RGB")),
            8,
            pixel_format=image.mode.lower(),
            colour=icc.colour(image.info.get("icc_profile"), name, reading.warn) or Colour(),
            orientation=exif_orientation(image.info.get("exif")),
        )
