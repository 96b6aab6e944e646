"""One decoded picture and what its file states, which every reader of images gives."""

import io
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np

from cvvdp_client.pixels.colours import Colour
from cvvdp_client.pixels.geometry import Orientation, Window
from cvvdp_client.sources.facts import Facts, Opened, Reading, finite_picture
from cvvdp_core.coding import Coding


@dataclass
class Still:
    planes: list[np.ndarray]
    alpha: np.ndarray | None
    coding: Coding
    pixel_format: str
    colour: Colour = field(default_factory=Colour)
    orientation: Orientation = field(default_factory=Orientation)
    premultiplied: bool = False
    crop: Window | None = None
    aspect: Fraction = Fraction(1)
    notes: dict[str, str] = field(default_factory=dict)
    crop_fault: str | None = None
    odd_matrix: str | None = None
    blends_in_rgb: bool = False

    @classmethod
    def of(cls, samples: np.ndarray, bits: int | None, **stated: Any) -> "Still":
        """From [height, width, channel]: grey or RGB, then perhaps alpha. Without `bits` they are floating point."""
        planes = list(np.moveaxis(np.atleast_3d(samples), 2, 0))
        alpha = planes.pop() if len(planes) in (2, 4) else None
        grey, (height, width) = len(planes) == 1, samples.shape[:2]
        layout = ("gray" if alpha is None else "ya") if grey else ("rgb" if alpha is None else "rgba")
        depth = bits * (1 if grey else samples.shape[2]) if bits else f"f{8 * samples.itemsize}"
        coding = Coding(height, width, bits)
        stated.setdefault("pixel_format", f"{layout}{depth}".replace("y8", "y").replace("rgba32", "rgba"))
        return cls(planes * (3 // len(planes)), alpha, coding, **stated)

    def opened(self, name: str, size: int) -> Opened:
        picture = finite_picture(self.planes, self.alpha, name, 0)._replace(premultiplied=self.premultiplied)
        stated = {key: value for key, value in vars(self).items() if key in Facts.__annotations__}
        return Opened(Facts(name, kind="image", size=size, count=1, **stated), (each for each in [picture]))


def exif_orientation(block: bytes | None) -> Orientation:
    """As stored, if the block is missing or cannot be read."""
    block = (block or b"").removeprefix(b"Exif\0\0")
    order: Any = "little" if block[:2] == b"II" else "big"
    start = int.from_bytes(block[4:8], order)
    for index in range(int.from_bytes(block[start : start + 2], order)):
        entry = block[start + 2 + 12 * index : start + 14 + 12 * index]
        if int.from_bytes(entry[:2], order) == 0x0112:
            short = int.from_bytes(entry[2:4], order) == 3
            return Orientation.from_exif(int.from_bytes(entry[8 : 10 if short else 12], order))
    return Orientation()


def warn_of_gain_map(name: str, reading: Reading) -> None:
    reading.warn(f"{name} has an HDR gain map, which is not applied; only its base image is scored")


def from_cmyk(inks: np.ndarray, bits: int, profile: bytes | None, name: str, reading: Reading) -> np.ndarray:
    """The sRGB codes of [height, width, 4] amounts of ink."""
    top = 2**bits - 1
    if profile:
        from PIL import Image, ImageCms

        image = Image.frombytes("CMYK", inks.shape[1::-1], (inks * (255 / top)).round().astype(np.uint8).tobytes())
        try:
            rgb = ImageCms.profileToProfile(
                image, io.BytesIO(profile), ImageCms.createProfile("sRGB"), outputMode="RGB"
            )
        except ImageCms.PyCMSError:
            pass
        else:
            reading.warn(f"{name} is CMYK; it is converted to sRGB with its colour profile")
            return (np.asarray(rgb) * (top / 255)).round().astype(inks.dtype)
    reading.warn(f"{name} is CMYK; it is converted to RGB without a colour profile")
    paper = top - inks.astype(np.float32)
    return (paper[..., :3] * paper[..., 3:] / top).round().astype(inks.dtype)
