"""Video, and the simple image formats, as FFmpeg decodes them."""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

import av
import numpy as np
from av.sidedata.sidedata import Type

from cvvdp_client.errors import InputError
from cvvdp_client.pixels.geometry import Orientation, Window
from cvvdp_client.sources import decoder, fields, guards, icc, keyframes, planes, rates, seeking, stated
from cvvdp_client.sources.container import Container
from cvvdp_client.sources.facts import Facts, Opened, Pictures, Reading, finite_picture
from cvvdp_client.sources.tags import Tags
from cvvdp_client.system.iterators import peek

_PROGRESSIVE = (0, 1)  # field orders: unknown and progressive
_NO_FIELDS = ("png", "apng", "gif")  # their interlacing is only an order of storage
_OWN_FIELD_FLAGS = ("h264", "mpeg2video")  # these mark each frame, and state a field order for film too
_LONGEST_LEAD_IN = 0.15  # seconds
_BT601, _UNTAGGED = 6, Tags()
_REORDERED = 16  # packets: among the last that were read ahead, some frames may still be missing


class Clock(NamedTuple):
    rate: Fraction | None = None
    unit: Fraction = Fraction(0)  # of the timestamps, in seconds
    tick: Fraction = Fraction(0)
    times: tuple[Fraction, ...] = ()
    pulldown: bool = False
    late_start: bool = False  # whether the first frame belongs just before the second, whatever its timestamp


def _fraction(ratio: Any) -> Fraction:
    return Fraction(ratio.numerator, ratio.denominator)


def _clock(container: Container) -> Clock:
    """From the packets that were read ahead."""
    if container.is_image:
        return Clock()
    stream, packets = container.stream, [packet for packet in container.ahead if not packet.is_discard]
    coded = stream.codec_context.framerate
    pulldown = rates.is_pulldown([packet.duration or 0 for packet in packets])
    if not container.has_times:
        return Clock(_fraction(coded) * (rates.PULLDOWN if pulldown else 1) if coded else None, pulldown=pulldown)
    unit = _fraction(stream.time_base)
    stamps = [packet.pts for packet in packets if packet.pts is not None]
    if container.format == "avi" or len(stamps) < len(packets) / 2:
        stamps = [packet.dts for packet in packets if packet.dts is not None]
    shown = sorted(set(stamps))
    if not container.all_ahead and stream.codec_context.has_b_frames and container.format != "avi":
        del shown[-_REORDERED:]
    # An AVI starts all its streams at zero, and so does an MP4 without an edit list. If the sound starts first, the
    # first picture is shown for longer: in an MP4, by the sound's lead-in, which is no whole number of frames.
    late_start = len(container.file.streams) > 1 and len(shown) > 2
    if late_start and container.format != "avi":
        step = shown[2] - shown[1]
        extra = shown[1] - shown[0] - step
        is_lead_in = 0 < extra * unit < _LONGEST_LEAD_IN and 0.01 < extra / step % 1 < 0.99
        late_start = container.format == "mov" and bool(container.file.streams.audio) and is_lead_in
    if late_start:
        shown[0] = 2 * shown[1] - shown[2]
    times = tuple(stamp * unit for stamp in shown)
    tick = rates.resolution(times, unit)
    listed = [_fraction(rate) for rate in (stream.guessed_rate, stream.average_rate, stream.base_rate, coded) if rate]
    return Clock(rates.judge(listed, times, tick), unit, tick, times, pulldown, late_start)


def _warn_of_streams(container: Container, reading: Reading) -> None:
    name, stream, alpha = container.name, container.stream, container.alpha_track
    tracks = [video for video in container.videos if video.frames != 1 and not (alpha and video.id == alpha[0])]
    if tracks[1:] and reading.stream is None:
        reading.warn(f"{name} has several video streams; stream {stream.index} is scored (--stream)")
    if stated.hides_transparency(container) or (alpha and container.location.pipe):
        reading.warn(
            f"{name} keeps transparency in a side stream, which is not decoded; its colours are scored as opaque"
        )
    if stated.is_other_hqx(container):
        reading.warn(
            f"{name} is DNxHR HQX, which FFmpeg 9 decodes to other pixels than earlier versions do; "
            f"it was written on the other side of that change from the FFmpeg {av.ffmpeg_version_info} that reads it"
        )
    if container.undecodable:
        reading.warn(f"{name} starts between keyframes, so its first {container.undecodable} packets are left out")


class Video:
    """What the first frame and the stream around it say. Every later frame must agree."""

    def __init__(
        self,
        name: str,
        first: av.VideoFrame,
        clock: Clock,
        reading: Reading,
        codec: str = "",
        outer: Tags = _UNTAGGED,
        profile: bytes | None = None,
    ) -> None:
        """`outer` and `profile` are what the container states."""
        self._name, self._codec, self._outer, self._clock, self._warn = name, codec, outer, clock, reading.warn
        self._size, self._expected = f"{first.width}x{first.height}", self._signature(first)
        self.has_fields = codec not in _NO_FIELDS and not clock.pulldown  # whether a frame that is marked so is so
        side_data, tags = stated.side_data(first), stated.tags_of(first, codec, outer)
        stated.refuse_dolby_vision_5(name, side_data.get(Type.DOVI_METADATA))
        for tag in stated.disagreements(tags, outer, planes.is_ycbcr(first.format)):
            reading.warn(
                f"the container and the stream of {name} differ in their {tag}; the stream's is used (--{tag})"
            )
        if codec == "dpx":
            tags = tags._replace(primaries=2, transfer=2)  # writers fill these in whatever the picture is
        matrix = side_data.get(Type.DISPLAYMATRIX)
        orientation = Orientation.from_matrix(matrix, name) if matrix else Orientation()
        coding = planes.coding(planes.readable(first, name).format, first.height, first.width, tags)
        floating = coding.bits is None
        colour = icc.colour(
            None if tags.is_hdr else side_data.get(Type.ICC_PROFILE, profile), name, reading.warn, floating
        )
        self.facts = Facts(
            name,
            coding,
            first.format.name,
            colour=colour or tags.colour(name, reading, floating),
            assumed_matrix=bool(coding.matrix) and not tags.has_matrix,
            assumed_range=bool(coding.matrix) and not (tags.range or coding.full_range),
            odd_matrix=tags.odd_matrix,
            orientation=orientation,
            rate=clock.rate,
            tick=clock.tick,
            times=clock.times,
            notes={"film_grain": "off"} if codec == decoder.AV1 and not reading.film_grain else {},
        )

    def _signature(self, frame: av.VideoFrame) -> dict[str, object]:
        """What must stay the same through a clip."""
        return {"pixel format": frame.format.name, **stated.tags_of(frame, self._codec, self._outer).signature()}

    def pictures(self, frames: Iterator[av.VideoFrame], start: int = 0) -> Pictures:
        name, clock, new_size = self._name, self._clock, None
        for index, frame in enumerate(frames, start):
            for what, value in self._signature(frame).items():
                if value != self._expected[what]:
                    raise InputError(
                        f"{name} changes its {what} from {self._expected[what]} to {value} at frame {index}"
                    )
            size = f"{frame.width}x{frame.height}"
            new_size = (
                None
                if size == self._size
                else new_size or f"{name} changes its size from {self._size} to {size} at frame {index}"
            )
            if self.has_fields and frame.interlaced_frame:
                self._warn(guards.interlaced(name))
            time = None if frame.pts is None or not clock.unit else frame.pts * clock.unit
            if clock.late_start and not index:
                time = clock.times[0]
            picture = finite_picture(*planes.split(planes.readable(frame, name)), name, index)
            yield picture._replace(time=time, premultiplied=self._codec == "exr", new_size=new_size, frame=frame)


def _stated_crop(container: Container, frame: av.VideoFrame) -> tuple[Window | None, str | None]:
    try:
        return container.window(frame.width, frame.height), None
    except ValueError as error:
        return None, f"{container.name} states a crop that is ignored: {error}"


def open_video(container: Container, reading: Reading) -> Opened:
    location, stream, codec = container.location, container.stream, container.stream.codec_context.name
    outer, clock = Tags.of(stream.codec_context), _clock(container)  # before decoding replaces the container's tags
    if "avis" in container.file.metadata.get("compatible_brands", "") and not outer.has_matrix:
        outer = outer._replace(matrix=_BT601)  # as in a still AVIF
    decoded = decoder.decode(container, reading)
    try:
        stated.refuse_dolby_vision_5(location.name, None, container.boxes.get(b"dvcC"))
        _warn_of_streams(container, reading)
        siting = None if container.is_image else stated.chroma_siting(container)
        # A still image of the sequence's first frame may have the same id as a track.
        alpha_id, premultiplied = container.alpha_track or (None, False)
        alphas = [str(each.index) for each in container.videos if (each.id, each.frames) == (alpha_id, stream.frames)]
        (first,), frames = peek(decoded, 1)
        video = Video(location.name, first, clock, reading, codec, outer, container.profile)
        is_field = codec == "hevc" and first.interlaced_frame and container.first is not None
        top_first = is_field and keyframes.Keyframes(stream.codec_context).is_top_field(bytes(container.first or b""))
        notes = {**video.facts.notes, **({} if reading.stream is None else {"stream": str(stream.index)})}
        if video.has_fields and codec not in _OWN_FIELD_FLAGS and stream.codec_context.field_order not in _PROGRESSIVE:
            reading.warn(guards.interlaced(location.name))
        (crop, crop_fault), aspect = _stated_crop(container, first), _fraction(stream.sample_aspect_ratio or 1)
        duration = container.file.duration and container.file.duration / av.time_base
        head, frames = peek(frames, 2)  # this may close the container
    except BaseException:
        decoded.close()
        container.close()
        raise
    facts = replace(
        video.facts,
        kind="image" if container.is_image else "video",
        size=None if location.pipe else location.size,
        crop=crop,
        crop_fault=crop_fault,
        aspect=aspect,
        count=1 if len(head) == 1 else container.count,
        duration=duration,
        siting=siting,
        assumed_siting=siting == "left",
        notes=notes,
    )
    # A palette may come only with the first packet.
    can_seek = codec in keyframes.CODECS and not (location.pipe or first.format.has_palette)
    beginning = seeking.Beginning([frame.pts for frame in head], first.interlaced_frame, clock.rate)
    seeker = seeking.Seeker(container.again, reading, beginning)

    def seek(start: int, reached: int) -> Pictures | None:
        found = seeker.frames_from(start, reached)
        return video.pictures(found, start) if found else None

    opened = Opened(facts, video.pictures(frames), coded_bytes=None if container.is_image else container.coded_bytes)
    if can_seek:
        opened = opened._replace(seek=seek, last_keyframe=seeker.last_keyframe, marks=seeker.marks)
    if alphas and not location.pipe:
        alpha = open_video(Container(location, stream=alphas[-1]), replace(reading, stream=alphas[-1]))
        return _with_alpha(opened, alpha, premultiplied)
    return fields.woven(opened, top_first) if is_field else opened


def _with_alpha(colours: Opened, alpha: Opened, premultiplied: bool) -> Opened:
    """For an AVIF or HEIF sequence, whose transparency is a track of its own."""
    name, coding, own = colours.facts.name, colours.facts.coding, alpha.facts.coding
    if (own.height, own.width) != (coding.height, coding.width):
        raise guards.unsupported(name, "has transparency of another size than its colours")
    zero, unit = (np.float32(levels[0]) for levels in own.levels())

    def pictures() -> Pictures:
        for index, picture in enumerate(colours.pictures):
            if not (cover := next(alpha.pictures, None)):
                raise InputError(f"{name} is damaged: its transparency ends at frame {index}")
            share = (cover.planes[0] - zero) / unit
            yield picture._replace(alpha=share * (2 ** (coding.bits or 1) - 1), premultiplied=premultiplied, frame=None)

    return Opened(
        replace(colours.facts, blends_in_rgb=bool(coding.matrix)), pictures(), coded_bytes=colours.coded_bytes
    )


def open_decoded(name: str, items: Iterator[object], count: int, reading: Reading) -> Opened:
    """Frames that the caller has decoded. They have a rate only if the first `count` timestamps leave no doubt."""

    def checked() -> decoder.Decoded:
        for index, item in enumerate(items):
            if not isinstance(item, av.VideoFrame):
                raise InputError(f"frame {index} of {name} is not a PyAV frame, as the first was")
            if item.is_corrupt:
                raise InputError(f"{name} is damaged at frame {index}")
            yield item

    clock, (ahead, frames) = Clock(), peek(checked(), count)
    if ahead[0].time_base and all(frame.pts is not None for frame in ahead):
        unit = _fraction(ahead[0].time_base)
        times = tuple((frame.pts or 0) * unit for frame in ahead)
        if rate := rates.beyond_doubt(times, tick := rates.resolution(times, unit)):
            clock = Clock(rate, unit, tick, times)
    video = Video(name, ahead[0], clock, reading)
    return Opened(video.facts, video.pictures(frames))
