"""Tells whether a container's file ends before its own structure says that it does."""

import io

import av

from cvvdp_client.sources.location import Location


def is_cut_off(kind: str, location: Location, stream: av.VideoStream, count: int, end: int) -> bool:
    """After all of its `count` packets have been read. The last one ends at the byte `end`."""
    size = location.size
    if kind == "rawvideo":  # it ends where its last frame does
        return count > 0 and end != size
    if kind == "mpegts":
        return all(size % packet for packet in (188, 192, 204))
    if kind == "ivf":
        ticks_are_frames = (stream.time_base or 0) * (stream.base_rate or 0) == 1
        return end + 12 != size or (ticks_are_frames and not location.pipe and count < stream.frames < 2**32 - 1)
    if location.pipe:
        return False
    with location.open() as file:
        return _declared_size(kind, file, size) > size


def _declared_size(kind: str, file: io.BufferedReader, size: int) -> int:
    """Where the file's own structure says that it ends; 0 if it does not say."""
    end = 0
    if kind == "matroska":
        for _ in range(2):  # the EBML header, then the segment
            file.seek(end + 4)
            field = file.read(8)
            length = 9 - field[0].bit_length()
            value = int.from_bytes(field[:length]) - (1 << 7 * length)
            if value == (1 << 7 * length) - 1:  # unknown: it was written to a pipe
                return 0
            end += 4 + length + value
    elif kind == "avi":
        while (chunk := file.read(8))[:4] == b"RIFF" and (length := int.from_bytes(chunk[4:], "little")) < 2**32 - 1:
            end += 8 + length
            file.seek(end)
    elif kind == "mov":
        while len(box := file.read(16)) >= 8 and box[4:8].isalpha():
            length = int.from_bytes(box[8:] if box[:4] == b"\0\0\0\1" else box[:4])
            if length < 8:
                break
            end += length
            file.seek(min(end, size))
    elif kind == "nut":
        file.seek(max(size - 12, 0))  # it ends with an index, which ends with its own length
        return 0 if int.from_bytes(file.read(8)) < size else size + 1
    return end
