"""Opens a file or pipe with FFmpeg, finds its video, and tells whether all of it is there."""

import io
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import av

from cvvdp_client.errors import InputError

# Whatever a file refers to, FFmpeg may open only other files; and a % in a name is a character like any other.
_CONFINED = {"protocol_whitelist": "file", "pattern_type": "none"}
_BARE = ("yuv4mpegpipe", "rawvideo")  # they end where their last frame does


class _Pipe(io.RawIOBase):
    """Counts what passes, since FFmpeg takes half a frame at the end of a pipe for its proper end."""

    def __init__(self, name: str) -> None:
        self._file = io.FileIO(sys.stdin.fileno(), closefd=False) if name == "-" else io.FileIO(name)
        self.count = 0

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        data = self._file.read(size)
        self.count += len(data)
        return data

    def close(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()


class Container:
    def __init__(self, name: str, demuxer: str | None = None, options: dict[str, str] | None = None) -> None:
        self.name = name
        self._pipe = None if name != "-" and Path(name).is_file() else _Pipe(name)
        source = self._pipe or f"file:{Path(name).absolute()}"
        try:
            self.file = av.open(
                source, "r", demuxer, container_options=_CONFINED | (options or {}), metadata_errors="ignore"
            )
        except av.FFmpegError as error:
            if self._pipe:
                self._pipe.close()
            raise InputError(
                f"{name} is not an image or video that can be read, or is damaged: {error.strerror}"
            ) from error
        self.format: str = self.file.format.name.split(",")[0]
        still = av.stream.Disposition.attached_pic | av.stream.Disposition.timed_thumbnails
        self.videos = [stream for stream in self.file.streams.video if not stream.disposition & still]
        try:
            if not self.videos:
                raise InputError(f"{name} has no video stream")
            # Cover art is not always marked as such, but it has a single frame.
            self.stream = max(
                self.videos, key=lambda s: (s.frames != 1, bool(s.disposition & av.stream.Disposition.default))
            )
            if self.stream.codec_context is None:
                raise InputError(f"{name} uses a codec that has no decoder here")
            self.count = None if self._pipe else self._check_header()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self.file.close()
        if self._pipe:
            self._pipe.close()

    def _size(self) -> int:
        return self._pipe.count if self._pipe else Path(self.name).stat().st_size

    def _check_header(self) -> int | None:
        """The number of frames, if the header gives it. A file shorter than its header says is refused."""
        if self.format != "mov":
            return None
        size, shown, listed = self._size(), 0, 0
        for entry in self.stream.index_entries:
            if entry.pos + entry.size > size:
                raise InputError(f"{self.name} is cut off at frame {shown}")
            shown += not entry.is_discard
            listed += 1
        return shown if listed and self.stream.frames >= listed else None  # fragments can add to the header's list

    def packets(self) -> Iterator[av.Packet]:
        """The video's packets, then an empty one that flushes the decoder."""
        count, end = 0, 0
        for packet in self.file.demux(self.stream):
            if packet.is_corrupt:
                raise InputError(f"{self.name} is damaged or cut off at frame {count}")
            if packet.size:
                count, end = count + 1, (packet.pos or 0) + packet.size
                yield packet
        if self._is_cut_off(count, end):
            raise InputError(f"{self.name} is cut off at frame {count}")
        yield av.Packet()

    def _is_cut_off(self, count: int, end: int) -> bool:
        size = self._size()
        if self.format in _BARE:
            return count > 0 and end != size
        if self.format == "mpegts":
            return all(size % packet for packet in (188, 192, 204))
        if self.format == "ivf":
            ticks_are_frames = (self.stream.time_base or 0) * (self.stream.base_rate or 0) == 1
            return end + 12 != size or (ticks_are_frames and not self._pipe and count < self.stream.frames < 2**32 - 1)
        if self._pipe:
            return False
        with Path(self.name).open("rb") as file:
            return _declared_size(self.format, file, size) > size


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


def require_file(name: str) -> None:
    """Refuse what is missing, empty, a folder or unreadable, in plain words."""
    path = Path(name)
    try:
        size = path.stat().st_size
    except ValueError as error:
        raise InputError(f"{name!r} is not a file name") from error
    except OSError as error:
        hint = "; only local files are read" if "://" in name else ""
        raise InputError(f"cannot read {name}: {error.strerror}{hint}") from error
    if path.is_dir():
        raise InputError(f"{name} is a folder; name numbered frames in it with a pattern such as %04d.png")
    if not os.access(path, os.R_OK):
        raise InputError(f"cannot read {name}: Permission denied")
    if path.is_file() and not size:
        raise InputError(f"{name} is empty")
