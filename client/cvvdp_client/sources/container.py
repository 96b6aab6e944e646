"""Opens a file or pipe with FFmpeg, finds its video, and tells whether all of it is there."""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from copy import copy
from functools import partial
from itertools import islice, pairwise, takewhile
from typing import Any, NamedTuple

import av

from cvvdp_client.errors import InputError
from cvvdp_client.pixels.geometry import Window
from cvvdp_client.sources import boxes, headers, transport
from cvvdp_client.sources.endings import is_cut_off
from cvvdp_client.sources.joined import Guarded
from cvvdp_client.sources.keyframes import Keyframes, Kind
from cvvdp_client.sources.location import Location
from cvvdp_client.sources.segments import SegmentCheck

# Whatever a file refers to, FFmpeg may open only other files; and a % in a name is a character like any other.
_CONFINED = {"protocol_whitelist": "file", "pattern_type": "none"}
_SEALED = _CONFINED | {"protocol_whitelist": "none"}  # and for what comes from a server or a playlist, nothing
# PyAV 18 fails on metadata that is not UTF-8 unless it is told otherwise. PyAV 19 never does, and has no such keyword.
_ANY_METADATA: dict[str, Any] = {"metadata_errors": "ignore"} if av.__version__.startswith("18.") else {}
_NO_TIMESTAMPS, _RESTARTING_CLOCK = 0x80, 0x200  # among a format's flags
# How far to read ahead for timestamps. One program may be writing two pipes, and would stall if one ran far ahead.
_AHEAD_PACKETS, _AHEAD_BYTES, _AHEAD_IN_A_PIPE = 300, 2**25, 4
_AHEAD_IF_STEADY = 56  # packets, where each costs traffic and a table shows that the rest would tell nothing new
_CAPTURED = ("hevc", "h264", "mpeg2video")
_LONGEST_GOP = 1000  # packets


def leading_packets(packets: Sequence[av.Packet]) -> int:
    """How many packets follow the first keyframe but are shown before it. A cut takes away what they refer to."""
    if not packets or not packets[0].is_keyframe or (start := packets[0].pts) is None:
        return 0
    return sum(1 for _ in takewhile(lambda packet: packet.pts is None or packet.pts < start, islice(packets, 1, None)))


def changes_parameters(packet: av.Packet) -> bool:
    """Whether the container gives the decoder new parameters from this keyframe on."""
    return packet.is_keyframe and packet.has_sidedata("new_extradata")


class Place(NamedTuple):
    """Where a keyframe is."""

    number: int  # among the packets
    position: int  # in bytes
    size: int
    time: int | None  # that of its packet; or of its entry in an MP4's table, which differs by the edit list
    is_listed: bool = False


class Container:
    def __init__(
        self,
        location: Location,
        demuxer: str | None = None,
        options: dict[str, str] | None = None,
        skip: int = 0,
        stream: str | None = None,
        listed: int | None = None,
    ) -> None:
        """`skip` is the bytes before the first packet, and `stream` the index or the title of the one to read.

        `listed` spares checking a header that an earlier Container has checked.
        """
        self.location, (name, self._pipe, *_), source = location, location, location.for_ffmpeg
        self._guarded = source if isinstance(source, Guarded) else None
        limits = _SEALED if self._guarded else _CONFINED
        self.name, options = name, (options or {}) | ({"skip_initial_bytes": str(skip)} if skip else {})
        try:
            self.file = av.open(source, "r", demuxer, options=limits, container_options=options, **_ANY_METADATA)
        except av.FFmpegError as error:
            location.close()
            self._check_reading()
            self._refuse_lone_segment()
            raise InputError(
                f"{name} is not an image or video that can be read, or is damaged: {error.strerror}"
            ) from error
        self.format: str = self.file.format.name.split(",")[0]
        self.is_image = self.format == "image2" or self.format.endswith("_pipe")
        still = av.stream.Disposition.attached_pic | av.stream.Disposition.timed_thumbnails
        self.videos = [stream for stream in self.file.streams.video if not stream.disposition & still]
        self._coded_bytes = self.handed_over = 0  # of the packets that `packets` has given
        self._is_through = False
        self._entered = self._shift = 0  # the byte that was skipped to, and what the clock needs added there
        self._joins: list[int] | None = None
        self.ahead: deque[av.Packet] = deque()  # the first packets, until `packets` hands them over
        self._segments = SegmentCheck(location, bool(self.file.streams.audio)) if location.segments else None
        try:
            self._check_reading()
            if not self.videos:
                self._refuse_lone_segment()
                raise InputError(f"{name} has no video stream")
            self.stream = self._chosen(stream)
            self._read_headers()
            if self.stream.codec_context is None:
                raise InputError(f"{name} uses a codec that has no decoder here")
            self._keyframes = Keyframes(self.stream.codec_context)
            self.listed = None if self._pipe else listed or self._check_header()
            self.again = partial(Container, location, demuxer, options, stream=stream, listed=self.listed)
            self._demuxed = self.file.demux(self.stream)
            self._failure: str | None = None
            self.all_ahead = self._read_ahead()
            self._check_reading()
            self.undecodable = self._start_on_a_keyframe()
            self.first = self.ahead[0] if self.ahead else None
            self.leading = leading_packets(self.ahead)
            # FFmpeg makes up the times of an AVI's frames, and all times of a bare stream.
            self.has_times = not self.file.format.flags & _NO_TIMESTAMPS and bool(self.stream.time_base)
            self.has_presentation_times = self.has_times and self.format != "avi"
            # Only decoding tells how many of the leading frames can be shown.
            is_sure = all(packet.is_discard for packet in islice(self.ahead, 1, self.leading + 1))
            self.count = self.listed if is_sure else None
        except BaseException:
            self.close()
            raise

    def _check_reading(self) -> None:
        """FFmpeg has taken a failure to read for the end of the file."""
        if self._guarded and (failure := self._guarded.failure):
            raise copy(failure) from None

    @property
    def where(self) -> str:
        """To follow the words on a fault: the segment that it is in."""
        return self._segments.where if self._segments else ""

    def _chosen(self, wanted: str | None) -> av.VideoStream:
        if wanted is None:  # Cover art is not always marked as such, but it has a single frame.
            return max(self.videos, key=lambda s: (s.frames != 1, bool(s.disposition & av.stream.Disposition.default)))
        for video in self.videos:
            if wanted in (str(video.index), video.metadata.get("title")):
                return video
        known = ", ".join(f"{video.index} {video.metadata.get('title', '')}".strip() for video in self.videos)
        raise InputError(f"{self.name} has no video track {wanted!r}, only {known}; --stream TEST,REF sets each side")

    @contextmanager
    def _bytes(self) -> Iterator[Any]:
        """Of a pipe, only its start."""
        if self._pipe:
            yield self._pipe.start
        else:
            with self.location.open() as file:
                yield headers.Slices(file, self.location.size)

    def _refuse_lone_segment(self) -> None:
        with self._bytes() as data:
            if headers.is_lone_segment(data):
                raise InputError(
                    f"{self.name} is a media segment without its initialisation segment; put that in front of it, "
                    f"as in `cat init.mp4 {self.name}`"
                )

    def _read_headers(self) -> None:
        with self._bytes() as data:
            is_mp4, track = self.format == "mov", self.file.streams.video.index(self.stream)
            self.boxes = headers.sample_boxes(data, self.stream.id) if is_mp4 else {}
            self.alpha_track = headers.alpha_in_mp4(data, self.stream.id) if is_mp4 and self.videos[1:] else None
            self.profile = headers.profile(data) if self.is_image else None
            if b"sinf" in self.boxes or (self.format == "matroska" and headers.is_encrypted_matroska(data, track)):
                raise InputError(f"{self.name} is encrypted; decrypt it first")

    def _start_on_a_keyframe(self) -> int:
        """A capture may start anywhere. Drops the packets before its first keyframe, and returns their number."""
        packets = list(self.ahead)
        codec = self.stream.codec_context
        if codec.name not in _CAPTURED or self.listed is not None or not packets or packets[0].is_keyframe:
            return 0
        if codec.name != "mpeg2video" and Keyframes(codec).kind(bytes(packets[0])) is not Kind.UNSAFE:
            return 0  # its container has only failed to mark it
        while not any(packet.is_keyframe for packet in packets[-_AHEAD_PACKETS:]) and len(packets) < _LONGEST_GOP:
            if (packet := self._next()) is None:
                break
            packets.append(packet)
        first = next((index for index, packet in enumerate(packets) if packet.is_keyframe), 0)
        self.ahead = deque(packets[first:])
        self.all_ahead = self._read_ahead() if first else self.all_ahead
        return first

    def close(self) -> None:
        self.ahead.clear()
        self.file.close()
        self.location.close()

    def place(self, packet: av.Packet) -> Place | None:
        """Of the packet that `packets` has just given."""
        return None if packet.pos is None else Place(self.handed_over - 1, packet.pos, packet.size, self._time(packet))

    def _time(self, packet: av.Packet) -> int | None:
        return packet.pts if self.has_presentation_times else packet.dts if self.has_times else None

    def skip_to(self, place: Place) -> bool:
        """Make that keyframe the next packet. Returns whether that worked."""
        restarts, has_changed = self.file.format.flags & _RESTARTING_CLOCK, any(map(changes_parameters, self.ahead))
        self.ahead.clear()
        if self._segments:
            self._segments.start_at(place.position)
        try:
            if restarts or place.time is None:
                self.file.seek(place.position, unsupported_byte_offset=True)
            else:
                self.file.seek(place.time, stream=self.stream)
        except av.FFmpegError:
            return False
        self._demuxed, self.handed_over, self._entered = self.file.demux(self.stream), place.number, place.position
        while not has_changed and (packet := self._next()) is not None and not changes_parameters(packet):
            if (packet.pos or 0) >= place.position:
                self.ahead.append(packet)
                if restarts and (time := self._time(packet)) is not None and place.time is not None:
                    self._shift = place.time - time
                elif self._time(packet) != place.time and not place.is_listed:
                    return False
                return packet.pos == place.position and (place.is_listed or packet.size == place.size)
        return False

    def _check_header(self) -> int | None:
        """The number of frames, if the header gives it. A file shorter than its header says is refused."""
        if self.format != "mov":
            return None
        size, shown, listed = self.location.size, 0, 0
        for entry in self.stream.index_entries:
            if entry.pos + entry.size > size:
                raise InputError(f"{self.name} is cut off at frame {shown}")
            shown += not entry.is_discard
            listed += 1
        return shown if listed and self.stream.frames >= listed else None  # fragments can add to the header's list

    def _next(self) -> av.Packet | None:
        """A failure is kept for its turn, since the frames before it may be all that is wanted."""
        try:
            for packet in self._demuxed:
                if self._guarded and self._guarded.failure:  # it may have only some of its bytes
                    return None
                if packet.size or packet.is_corrupt:
                    return packet
        except av.FFmpegError as error:
            self._failure = error.strerror
        return None

    def _read_ahead(self) -> bool:
        """Whether the packets that were read ahead are all that there are."""
        size, most = 0, _AHEAD_IN_A_PIPE if self._pipe else _AHEAD_PACKETS
        if self.format == "mov" and self.location.joined and self.location.joined.is_remote:
            stamps = [entry.timestamp for entry in islice(self.stream.index_entries, most)]
            is_steady = len(stamps) == most and len({later - earlier for earlier, later in pairwise(stamps)}) == 1
            most = _AHEAD_IF_STEADY if is_steady else most
        while len(self.ahead) < most and size < _AHEAD_BYTES:
            if (packet := self._next()) is None:
                return True
            self.ahead.append(packet)
            size += packet.size
        return False

    def window(self, width: int, height: int) -> Window | None:
        """The crop that the container states for frames of this size. Raises ValueError if it is not valid."""
        window = None
        if self.format == "matroska":
            with self._bytes() as data:
                window = headers.crop_in_matroska(data, self.file.streams.video.index(self.stream), width, height)
        elif b"clap" in self.boxes:
            window = boxes.clean_aperture(self.boxes[b"clap"], width, height)
            window = window if window[:2] != (width, height) else None
        if window and not window.within(width, height):
            raise ValueError("the crop lies outside the picture")
        return window

    def _check_corrupt(self, packet: av.Packet, index: int) -> None:
        if self.format == "mpegts" and self._pipe:
            raise InputError(
                f"{self.name} lacks data or joins two segments at frame {index}; only a file shows which, so save it"
            )
        if self.format == "mpegts" and self._segments and (joined := self.location.joined):
            place = joined.place(packet.pos or 0)  # each segment may start its counter anew
            following = joined.starts[place + 1 : place + 2]
            around = (joined.starts[place], following[0] + 2**16) if following else None
            if around and any(
                join > (packet.pos or 0) for join in transport.joins(self.location, self.stream.id, *around)
            ):
                return
            if (later := self.ahead[0] if self.ahead else self._next()) is not None:
                self._segments.add(later)  # FFmpeg may mark the packet before the one that lacks data
            else:
                self._check_reading()
                self._segments.finish()
        elif self.format == "mpegts":
            self._joins = transport.joins(self.location, self.stream.id) if self._joins is None else self._joins
            self._joins = [join for join in self._joins if join > self._entered]
            if self._joins and self._joins.pop(0) > (packet.pos or 0):
                return
        raise InputError(f"{self.name} is damaged or cut off at frame {index}{self.where}")

    def packets(self) -> Iterator[av.Packet]:
        """The video's packets. Where joined segments each start their clock anew, the clock is made to run on."""
        end, shift = 0, self._shift
        last: tuple[int, int] | None = None  # the last decoding time, and the step to it
        restarts = self.file.format.flags & _RESTARTING_CLOCK
        while (packet := self.ahead.popleft() if self.ahead else self._next()) is not None:
            if self._segments:
                self._segments.add(packet)
            if packet.is_corrupt:
                self._check_corrupt(packet, self.handed_over)
            if restarts and packet.dts is not None:
                if last and packet.is_keyframe and packet.dts + shift <= last[0]:
                    shift = sum(last) - packet.dts
                last = packet.dts + shift, packet.duration or (packet.dts + shift - last[0] if last else 0)
            if shift:
                packet.pts, packet.dts = (None if time is None else time + shift for time in (packet.pts, packet.dts))
            end = (packet.pos or 0) + packet.size
            self.handed_over += 1
            self._coded_bytes += self._coded_size(packet)
            yield packet
        count = self.handed_over
        self._check_reading()
        if self._failure:
            raise InputError(f"{self.name} is damaged or cut off at frame {count}{self.where}: {self._failure}")
        if self._segments:
            self._segments.finish()
        if not self.location.segments[1:] and is_cut_off(self.format, self.location, self.stream, count, end):
            raise InputError(f"{self.name} is cut off at frame {count}")
        self._is_through = True

    def coded_bytes(self, may_read: bool) -> int | None:
        """Of the video stream alone. If `packets` has not given them all, that takes reading the file again."""
        if self._is_through or not may_read:
            return self._coded_bytes if self._is_through else None
        with closing(self.again()) as container:
            if self.format == "mov" and self.count and not self._segments:
                return sum(entry.size for entry in container.stream.index_entries)
            return sum(map(self._coded_size, container.packets()))

    def _coded_size(self, packet: av.Packet) -> int:
        """In a playlist it is the same in any packaging, so that those can be compared."""
        return self._keyframes.bare_size(bytes(packet)) if self._segments else packet.size

    def first_of_segment(self, place: int) -> av.Packet | None:
        """Of a transport stream. After this, `skip_to` has to say where to go on."""
        assert self.location.joined
        self.ahead.clear()
        self.file.seek(self.location.joined.starts[place], unsupported_byte_offset=True)
        self._demuxed = self.file.demux(self.stream)
        return self._next()
