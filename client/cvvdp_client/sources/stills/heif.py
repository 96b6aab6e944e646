"""HEIC and AVIF: the primary image, from its tiles, with its transparency, crop and orientation.

The samples stay Y′CbCr at their own depth, so a picture scores the same here as it does as a frame of video.
"""

import struct
from typing import NamedTuple

import av
import numpy as np

from cvvdp_client.pixels.geometry import Orientation, Window
from cvvdp_client.sources import boxes, decoder, guards, icc, planes
from cvvdp_client.sources.facts import Reading
from cvvdp_client.sources.stills.items import Item, read_items
from cvvdp_client.sources.stills.still import Still, warn_of_gain_map
from cvvdp_client.sources.tags import FULL, LIMITED, Tags
from cvvdp_core.coding import Coding

_CODECS = {b"av01": (decoder.AV1, None), b"hvc1": ("hevc", b"hvcC"), b"avc1": ("h264", b"avcC")}
_UNDERSTOOD = {b"av1C", b"hvcC", b"avcC", b"ispe", b"pixi", b"colr", b"auxC", b"clap", b"irot", b"imir", b"pasp"}
_UNDERSTOOD |= {b"clli", b"mdcv", b"a1lx", b"a1op", b"lsel"}
_ALPHA = (b"urn:mpeg:mpegB:cicp:systems:auxiliary:alpha", b"urn:mpeg:hevc:2015:auxid:1", b"urn:mpeg:avc:2015:auxid:1")
_IDENTITY, _BT601 = 0, 6
_REVERSIBLE = {16: 2, 17: 1}  # the YCgCo-R matrices, and the bits that each adds


class _Picture(NamedTuple):
    planes: list[np.ndarray]
    pixels: av.VideoFormat
    tags: Tags

    def cut(self, width: int, height: int) -> "_Picture":
        if height > self.planes[0].shape[0] or width > self.planes[0].shape[1]:
            raise ValueError("an image is smaller than its header says")
        step = planes.chroma_step(self.pixels) if planes.is_ycbcr(self.pixels) else (1, 1)
        cut = Window(width, height, 0, 0).frame(tuple(self.planes), Coding(height, width, step=step))
        return self._replace(planes=list(cut))


class _File:
    def __init__(self, data: bytes, name: str, reading: Reading) -> None:
        self.items, self.primary = read_items(data)
        self._name, self._reading = name, reading
        if self.items[self.primary].kind == b"tmap":
            self.primary = self.items[self.primary].links[b"dimg"][0]

    def _coded(self, item: Item) -> _Picture:
        if item.kind not in _CODECS:
            kind = {b"unci": "uncompressed", b"iovl": "overlaid"}.get(item.kind, repr(item.kind.decode("latin-1")))
            raise guards.unsupported(self._name, f"is a HEIF image of the kind {kind}")
        codec, header = _CODECS[item.kind]
        size = struct.unpack_from(">II", extents, 4) if (extents := item.get(b"ispe")) else None
        settings = decoder.options(codec, self._reading)
        if size:
            guards.check_room(max(size[1], 4), max(size[0], 4), self._name, 6)
            guards.check_ffmpeg_area(size[1], size[0], self._name)
        frame = decoder.decode_picture(codec, item.data(), settings, header and item.get(header))
        picture = _Picture(planes.split(frame)[0], av.VideoFormat(frame.format.name), Tags.of(frame))
        return picture.cut(*size) if size else picture

    def _grid(self, item: Item, tiles: list[Item]) -> _Picture:
        layout = item.data()
        rows, columns = layout[2] + 1, layout[3] + 1
        width, height = struct.unpack_from(">II" if layout[1] & 1 else ">HH", layout, 4)
        guards.check_room(height, width, self._name, 6)
        if len(tiles) != rows * columns:
            raise ValueError("its grid lacks tiles")
        parts = [self._coded(tiles[0])]
        high, wide = parts[0].planes[0].shape
        if (rows - 1) * high >= height or (columns - 1) * wide >= width:
            raise ValueError("its grid has tiles outside the picture")
        parts += map(self._coded, tiles[1:])
        if len({(part.pixels.name, part.planes[0].shape) for part in parts}) > 1:
            raise guards.unsupported(self._name, "has tiles of different sizes or formats")
        lines = [parts[row * columns : (row + 1) * columns] for row in range(rows)]
        joined = [np.block([[part.planes[index] for part in line] for line in lines]) for index in range(3)]
        return parts[0]._replace(planes=joined).cut(width, height)

    def tiles(self, number: int) -> list[int]:
        return self.items[number].links.get(b"dimg", []) if self.items[number].kind == b"grid" else []

    def picture(self, number: int) -> _Picture:
        item = self.items[number]
        if item.kind in (*_CODECS, b"grid") and (unknown := item.essential - _UNDERSTOOD):
            raise guards.unsupported(self._name, f"depends on the HEIF property {min(unknown).decode('latin-1')!r}")
        if item.kind == b"grid":
            return self._grid(item, [self.items[tile] for tile in self.tiles(number)])
        return self._coded(item)

    def _alpha_of(self, number: int) -> int | None:
        for other, item in self.items.items():
            if number in item.links.get(b"auxl", ()) and (item.get(b"auxC") or b"")[4:].startswith(_ALPHA):
                return other
        return None

    def alpha(self, shape: tuple[int, ...]) -> np.ndarray | None:
        """From 0 to 1. It is an image of its own, or one for each tile."""
        of_tiles = [self._alpha_of(tile) for tile in self.tiles(self.primary)]
        if (number := self._alpha_of(self.primary)) is not None:
            picture = self.picture(number)
        elif any(of_tiles):
            picture = self._grid(self.items[self.primary], [self.items[each] for each in of_tiles if each])
        else:
            return None
        if picture.planes[0].shape != shape:
            raise guards.unsupported(self._name, "has transparency of another size than its colours")
        limited = self.is_avif() and picture.tags.range == LIMITED  # HEVC reports that range when it states none
        zero, unit = Coding(1, 1, picture.pixels.components[0].bits, full_range=not limited).levels()
        return (picture.planes[0] - np.float32(zero[0])) / np.float32(unit[0])

    def colour_box(self, kind: bytes) -> bytes | None:
        """The image's own, or else its first tile's."""
        stated = (self.items[number].get(b"colr", kind) for number in [self.primary, *self.tiles(self.primary)[:1]])
        return next((box[4:] for box in stated if box), None)

    def is_avif(self) -> bool:
        return any(item.kind == b"av01" for item in self.items.values())

    def has_gain_map(self) -> bool:
        return any(item.kind == b"tmap" or b"gainmap" in (item.get(b"auxC") or b"") for item in self.items.values())


def _geometry(item: Item, width: int, height: int, crops: bool) -> tuple[Window | None, Orientation]:
    """Follow the rows and columns of the stored picture through its crops, turns and mirrorings."""
    transposed, rows, columns = False, range(height), range(width)
    for kind, content in item.properties:
        if kind == b"clap" and crops:
            part = boxes.clean_aperture(content, len(columns), len(rows))
            if not part.within(len(columns), len(rows)):
                raise ValueError("its crop lies outside the picture")
            rows, columns = rows[part.top :][: part.height], columns[part.left :][: part.width]
        elif kind == b"irot":
            for _ in range(content[0] & 3):  # anticlockwise
                transposed, rows, columns = not transposed, columns[::-1], rows
        elif kind == b"imir":
            rows, columns = (rows, columns[::-1]) if content[0] & 1 else (rows[::-1], columns)
    down, across = (columns, rows) if transposed else (rows, columns)
    window = Window(len(across), len(down), min(across), min(down))
    return window if window[:2] != (width, height) else None, Orientation(transposed, rows.step < 0, columns.step < 0)


def _samples(picture: _Picture, tags: Tags) -> tuple[list[np.ndarray], Coding]:
    (height, width), bits = picture.planes[0].shape, picture.pixels.components[0].bits
    if picture.pixels.name.startswith(("yuv444", "yuvj444")):
        first, second, third = picture.planes
        if tags.matrix == _IDENTITY:
            return [third, first, second], Coding(height, width, bits, full_range=tags.range != LIMITED)
        if tags.matrix in _REVERSIBLE:
            cg, co = (plane.astype(np.int32) - 2 ** (bits - 1) for plane in (second, third))
            base, bits = first - (cg >> 1), bits - _REVERSIBLE[tags.matrix]
            rgb = base - (co >> 1) + co, base + cg, base - (co >> 1)
            return [plane.clip(0, 2**bits - 1).astype(np.uint16) for plane in rgb], Coding(height, width, bits)
    pixels = av.VideoFormat(picture.pixels.name.replace("yuvj", "yuv"))  # the tags decide the range
    tags = tags if tags.has_matrix else tags._replace(matrix=_BT601)
    return picture.planes, planes.coding(pixels, height, width, tags)


def read(data: bytes, name: str, reading: Reading) -> Still:
    if any(boxes.find(data, b"mini")):
        raise guards.unsupported(name, "is a HEIF image with the compact header")
    file = _File(data, name, reading)
    item, picture = file.items[file.primary], file.picture(file.primary)
    tags = picture.tags
    if code := file.colour_box(b"nclx"):
        primaries, transfer, matrix, flags = struct.unpack_from(">HHHB", code)
        tags = Tags(primaries, transfer, matrix).over(tags)._replace(range=FULL if flags & 0x80 else LIMITED)
        tags = tags._replace(matrix=_IDENTITY) if matrix == _IDENTITY else tags
    samples, coding = _samples(picture, tags)
    profile = None if tags.is_hdr else file.colour_box(b"prof") or file.colour_box(b"rICC")
    colour = icc.colour(profile, name, reading.warn) or tags.colour(name, reading)
    if file.has_gain_map():
        warn_of_gain_map(name, reading)
    still = Still(samples, file.alpha(samples[0].shape), coding, picture.pixels.name, colour)
    try:
        still.crop, still.orientation = _geometry(item, coding.width, coding.height, crops=True)
    except (ValueError, struct.error) as error:
        still.crop_fault = f"{name} is damaged or cut off: {error}"
        still.orientation = _geometry(item, coding.width, coding.height, crops=False)[1]
    if still.alpha is not None:
        still.blends_in_rgb = bool(coding.matrix and still.alpha.min() < 1)
        still.alpha = still.alpha * (2 ** (coding.bits or 1) - 1)
    still.premultiplied, still.odd_matrix = b"prem" in item.links, tags.odd_matrix
    still.notes = {"film_grain": "off"} if file.is_avif() and not reading.film_grain else {}
    return still
