"""Portable float maps: a short header, then rows of float32 from the bottom up."""

import math
import re

import numpy as np

from cvvdp_client.pixels.colours import Colour
from cvvdp_client.sources import guards
from cvvdp_client.sources.facts import Reading
from cvvdp_client.sources.stills.still import Still

_HEADER = re.compile(rb"P([Ff])\s+(?:#[^\n]*\n\s*)*([0-9]{1,9})\s+([0-9]{1,9})\s+([-+0-9.eE]{1,64})[ \r]*\s")


def read(data: bytes, name: str, reading: Reading) -> Still:
    if not (header := _HEADER.match(data)) or not 0 < abs(scale := float(header[4])) < math.inf:
        raise ValueError("its header is not valid")
    shape = int(header[3]), int(header[2]), 3 if header[1] == b"F" else 1
    guards.check_room(*shape[:2], name, 12)
    if len(data) - header.end() < 4 * math.prod(shape):
        raise ValueError("it lacks rows")
    samples = np.ndarray(shape, "<f4" if scale < 0 else ">f4", data, header.end())[::-1]
    if abs(scale) != 1:
        reading.warn(f"{name} has a scale of {abs(scale):g}; its samples are divided by it, as Netpbm does")
        with np.errstate(all="ignore"):
            samples = samples / np.float32(abs(scale))
    return Still.of(samples, None, colour=Colour.of(None, floating=True))
