"""YUV4MPEG2. FFmpeg refuses a long header, and invents a frame rate where there is none."""

import io
import math
import re
from fractions import Fraction
from itertools import count

import numpy as np

from cvvdp_client.errors import InputError
from cvvdp_client.sources import guards
from cvvdp_client.sources.facts import Facts, Opened, Picture, Pictures, Reading
from cvvdp_client.sources.location import Location
from cvvdp_client.system.iterators import peek
from cvvdp_core.coding import Coding

MAGIC = b"YUV4MPEG2"
_LONGEST_LINE = 2**16
_STEPS = {"420": (2, 2), "422": (1, 2), "444": (1, 1), "411": (1, 4), "440": (2, 1), "mono": (1, 1)}
_LAYOUT = re.compile(r"(420|422|444|411|440|mono)(?:p?(8|9|10|12|14|16)|jpeg|mpeg2|paldv|(?<=444)(alpha))?")


def _fields(line: bytes, name: str) -> dict[str, str]:
    """The header's parameters by their letter, and its extensions by their name."""
    if not line.endswith(b"\n"):
        raise InputError(f"{name} is damaged or cut off: its header does not end")
    words = line.decode("ascii", "replace").split()[1:]
    return dict(word.partition("=")[::2] if word[0] == "X" else (word[0], word[1:]) for word in words)


def _ratio(text: str, name: str, what: str) -> Fraction | None:
    if not (match := re.fullmatch(r"([0-9]{1,12}):([0-9]{1,12})", text)):
        raise InputError(f"{name} is damaged: its header gives the {what} as {text[:40]!r}")
    return Fraction(int(match[1]), int(match[2])) if int(match[1]) and int(match[2]) else None


def _pictures(file: io.BufferedReader, name: str, shapes: list[tuple[int, int]], dtype: str, start: int) -> Pictures:
    """From a file that stands at its first frame. A frame's header may have any length, so skipping reads each one."""
    frame_bytes = sum(map(math.prod, shapes)) * np.dtype(dtype).itemsize
    with file:
        for index in count():
            if not (line := file.readline(_LONGEST_LINE)):
                return
            if not line.startswith(b"FRAME") or not line.endswith(b"\n"):
                raise InputError(f"{name} is damaged or cut off at frame {index}")
            if index < start:
                file.seek(frame_bytes - 1, io.SEEK_CUR)
                is_whole = bool(file.read(1))
            else:
                planes = [np.empty(shape, dtype) for shape in shapes]
                is_whole = all(file.readinto(plane.data.cast("B")) == plane.nbytes for plane in planes)
            if not is_whole:
                raise InputError(f"{name} is cut off at frame {index}")
            if index >= start:
                yield Picture(tuple((planes * 3)[:3]), planes[3] if planes[3:] else None)


def open_y4m(location: Location, reading: Reading) -> Opened:
    file = location.open()
    try:
        return _open(file, location, reading)
    except BaseException:
        file.close()
        raise


def _open(file: io.BufferedReader, location: Location, reading: Reading) -> Opened:
    name, size = location.name, None if location.pipe else location.size
    fields = _fields(file.readline(_LONGEST_LINE), name)
    if not all(re.fullmatch("[0-9]{1,12}", fields.get(letter, "")) for letter in "HW"):
        raise InputError(f"{name} is damaged: its header gives no width and height")
    layout = fields.get("C") or fields.get("XYSCSS", "420")
    if not (match := _LAYOUT.fullmatch(layout.lower())):
        raise guards.unsupported(name, f"has the pixel format {layout[:40]!r}", "convert it to 420, 422 or 444")
    family, bits, alpha = match[1], int(match[2] or 8), bool(match[3])
    height, width, grey = int(fields["H"]), int(fields["W"]), family == "mono"
    guards.check_room(height, width, name)
    stated = {"FULL": "full", "LIMITED": "limited"}.get(fields.get("XCOLORRANGE", ""))
    matrix = None if grey else "bt709"
    coding = Coding(height, width, bits, matrix, stated == "full" if stated else grey, _STEPS[family])
    rate, aspect = _ratio(fields.get("F", "0:0"), name, "frame rate"), _ratio(fields.get("A", "0:0"), name, "aspect")
    if fields.get("I") in ("t", "b", "m"):
        reading.warn(guards.interlaced(name))
    shapes = [(height, width)] + [coding.chroma_shape] * (0 if grey else 2 + alpha)
    dtype = "u1" if bits == 8 else "<u2"
    head, pictures = peek(_pictures(file, name, shapes, dtype, 0), 2)
    if not head:
        raise InputError(f"{name} has no frame that can be decoded")

    def seek(start: int, _: int) -> Pictures | None:
        if location.pipe:
            return None
        (again := location.open()).readline(_LONGEST_LINE)
        return _pictures(again, name, shapes, dtype, start)

    frame_bytes = sum(map(math.prod, shapes)) * np.dtype(dtype).itemsize + len(b"FRAME\n")
    facts = Facts(
        name,
        coding,
        ("gray" if grey else f"yuv{'a' * alpha}{family}p") + (f"{bits}le" if bits > 8 else ""),
        size=size,
        rate=rate,
        count=1 if len(head) == 1 else None,
        duration=float(size // frame_bytes / rate) if size and rate else None,
        assumed_matrix=not grey,
        assumed_range=not grey and not stated,
        from_vspipe="XLENGTH" in fields,
        siting={"420mpeg2": "left", "420paldv": "top left"}.get(layout.lower()),  # 420jpeg is written for unknown too
        field_order={"t": "tff", "b": "bff"}.get(fields.get("I", "")),
        aspect=aspect or Fraction(1),
    )
    return Opened(facts, pictures, seek)
