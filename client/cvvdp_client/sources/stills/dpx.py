"""DPX (SMPTE ST 268). Its transfer and colorimetry count as untagged: writers fill them in whatever the picture is."""

import struct

from cvvdp_client.pixels.colours import Colour
from cvvdp_client.pixels.geometry import Orientation
from cvvdp_client.sources import decoder, guards, planes
from cvvdp_client.sources.facts import Reading
from cvvdp_client.sources.stills.still import Still
from cvvdp_client.sources.tags import FULL, Tags

_LUMA, _RGB = 6, (50, 51, 52)
_LOGARITHMIC = 3
_MATRICES = {7: 5, 8: 6, 9: 6, 10: 5}  # from the colorimetry to H.273


def read(data: bytes, name: str, reading: Reading) -> Still:
    order = ">" if data[:4] == b"SDPX" else "<"
    turn, elements, width, height = struct.unpack_from(f"{order}HHII", data, 768)
    layout, transfer, colorimetry, _, _, encoding = struct.unpack_from(f"{order}4BHH", data, 800)
    guards.check_room(height, width, name, 6)
    guards.check_ffmpeg_area(height, width, name)
    if elements > 1 or encoding == 1:
        raise guards.unsupported(name, "is a DPX with several elements or run-length coding", "convert it to TIFF")
    with guards.decoding(name):
        frame = decoder.decode_picture("dpx", data, decoder.STRICT)
    frame = planes.readable(frame, name)
    tags = Tags(matrix=_MATRICES.get(colorimetry, 2), range=FULL if layout == _LUMA else 0)
    coding = planes.coding(frame.format, height, width, tags)
    if transfer == _LOGARITHMIC:
        reading.warn(f"{name} has a logarithmic transfer, which is not modelled; the display's is used")
    # With columns for rows, the two flips change places.
    flips = [bool(turn & 2), bool(turn & 1)]
    orientation = Orientation(turn >= 4, *flips) if turn < 8 else Orientation()
    colour = Colour.of(None, floating=coding.bits is None)
    return Still(*planes.split(frame), coding, frame.format.name, colour, orientation)
