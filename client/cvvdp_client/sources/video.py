"""Video, and the simple image formats, as FFmpeg decodes them."""

import ctypes
import gc
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

import av
from av.dictionary import Dictionary
from av.sidedata.sidedata import SideDataContainer, Type

from cvvdp_client.errors import InputError
from cvvdp_client.pixels.geometry import Orientation, Window
from cvvdp_client.sources import decoder, guards, icc, keyframes, planes, rates, seeking
from cvvdp_client.sources.container import Container
from cvvdp_client.sources.facts import Facts, Opened, Pictures, Reading, finite_picture
from cvvdp_client.sources.tags import Tags
from cvvdp_client.system.iterators import peek

_PROGRESSIVE = (0, 1)  # field orders: unknown and progressive
_NO_FIELDS = ("png", "apng", "gif")  # their interlacing is only an order of storage
_OWN_FIELD_FLAGS = ("h264", "mpeg2video")  # these mark each frame, and state a field order for film too
_REORDERED = 16  # packets: among the last that were read ahead, some frames may still be missing


class _Clock(NamedTuple):
    rate: Fraction | None = None
    unit: Fraction = Fraction(0)  # of the timestamps, in seconds
    tick: Fraction = Fraction(0)
    times: tuple[Fraction, ...] = ()
    pulldown: bool = False
    late_start: bool = False  # whether the first frame belongs just before the second, whatever its timestamp


def _fraction(ratio: Any) -> Fraction:
    return Fraction(ratio.numerator, ratio.denominator)


def _clock(container: Container) -> _Clock:
    """From the packets that were read ahead."""
    if container.is_image:
        return _Clock()
    stream, packets = container.stream, [packet for packet in container.ahead if not packet.is_discard]
    coded = stream.codec_context.framerate
    pulldown = rates.is_pulldown([packet.duration or 0 for packet in packets])
    if not container.has_times:
        return _Clock(_fraction(coded) * (rates.PULLDOWN if pulldown else 1) if coded else None, pulldown=pulldown)
    unit = _fraction(stream.time_base)
    stamps = [packet.pts for packet in packets if packet.pts is not None]
    if container.format == "avi" or len(stamps) < len(packets) / 2:
        stamps = [packet.dts for packet in packets if packet.dts is not None]
    shown = sorted(set(stamps))
    if not container.all_ahead and stream.codec_context.has_b_frames and container.format != "avi":
        del shown[-_REORDERED:]
    # An AVI starts all its streams at zero. If the sound starts first, empty frames follow the first picture.
    late_start = container.format == "avi" and len(container.file.streams) > 1 and len(shown) > 2
    if late_start:
        shown[0] = 2 * shown[1] - shown[2]
    times = tuple(stamp * unit for stamp in shown)
    tick = rates.resolution(times, unit)
    stated = [_fraction(rate) for rate in (stream.guessed_rate, stream.average_rate, stream.base_rate, coded) if rate]
    return _Clock(rates.judge(stated, times, tick), unit, tick, times, pulldown, late_start)


def _signature(frame: av.VideoFrame, outer: Tags) -> dict[str, object]:
    """What must stay the same through a clip."""
    shape: dict[str, object] = {"size": f"{frame.width}x{frame.height}", "pixel format": frame.format.name}
    return shape | Tags.of(frame).over(outer).signature()


def _side_data(frame: av.VideoFrame) -> dict[Type, bytes]:
    # `frame.side_data` would form a cycle that keeps the frame alive.
    entries = dict(SideDataContainer(frame))  # type: ignore[call-arg]
    # PyAV 18 frees an entry's metadata (a PNG's ICC profile has some) although the frame frees it too, and the
    # process crashes. A wrapper that lives for ever cannot.
    for part in gc.get_referents(*entries.values()):
        if isinstance(part, Dictionary) and len(part):
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(part))
    return {kind: bytes(entry) for kind, entry in entries.items()}


def _warn_of_streams(container: Container, reading: Reading) -> None:
    name, stream = container.name, container.stream
    if sum(video.frames != 1 for video in container.videos) > 1:
        reading.warn(f"{name} has several video streams; stream {stream.index} is scored")
    if {key.lower(): value for key, value in stream.metadata.items()}.get("alpha_mode") == "1":
        reading.warn(
            f"{name} keeps transparency in a side stream, which is not decoded; its colours are scored as opaque"
        )


class _Video:
    """What the first frame and the stream around it say. Every later frame must agree."""

    def __init__(
        self, name: str, first: av.VideoFrame, codec: str, outer: Tags, clock: _Clock, reading: Reading
    ) -> None:
        self._name, self._outer, self._clock, self._warn = name, outer, clock, reading.warn
        self._expected, self._premultiplied = _signature(first, outer), codec == "exr"
        self.has_fields = codec not in _NO_FIELDS and not clock.pulldown  # whether a frame that is marked so is so
        side_data, tags = _side_data(first), Tags.of(first).over(outer)
        if codec == "dpx":
            tags = tags._replace(primaries=2, transfer=2)  # writers fill these in whatever the picture is
        matrix = side_data.get(Type.DISPLAYMATRIX)
        orientation = Orientation.from_matrix(matrix, name) if matrix else Orientation()
        coding = planes.coding(planes.readable(first, name).format, first.height, first.width, tags)
        floating = coding.bits is None
        colour = icc.colour(None if tags.is_hdr else side_data.get(Type.ICC_PROFILE), name, reading.warn, floating)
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

    def pictures(self, frames: Iterator[av.VideoFrame], start: int = 0) -> Pictures:
        name, clock = self._name, self._clock
        for index, frame in enumerate(frames, start):
            for what, value in _signature(frame, self._outer).items():
                if value != self._expected[what]:
                    raise InputError(
                        f"{name} changes its {what} from {self._expected[what]} to {value} at frame {index}"
                    )
            if self.has_fields and frame.interlaced_frame:
                self._warn(guards.interlaced(name))
            time = None if frame.pts is None or not clock.unit else frame.pts * clock.unit
            if clock.late_start and not index:
                time = clock.times[0]
            picture = finite_picture(*planes.split(planes.readable(frame, name)), name, index)
            yield picture._replace(time=time, premultiplied=self._premultiplied)


def _stated_crop(container: Container, frame: av.VideoFrame) -> tuple[Window | None, str | None]:
    try:
        return container.window(frame.width, frame.height), None
    except ValueError as error:
        return None, f"{container.name} states a crop that is ignored: {error}"


def open_video(container: Container, reading: Reading) -> Opened:
    location, stream, codec = container.location, container.stream, container.stream.codec_context.name
    outer, clock = Tags.of(stream.codec_context), _clock(container)  # before decoding replaces the container's tags
    decoded = decoder.decode(container, reading)
    try:
        (first,), frames = peek(decoded, 1)
        _warn_of_streams(container, reading)
        video = _Video(location.name, first, codec, outer, clock, reading)
        if video.has_fields and codec not in _OWN_FIELD_FLAGS and stream.codec_context.field_order not in _PROGRESSIVE:
            reading.warn(guards.interlaced(location.name))
        (crop, crop_fault), aspect = _stated_crop(container, first), _fraction(stream.sample_aspect_ratio or 1)
        duration = container.file.duration and container.file.duration / av.time_base
        head, frames = peek(frames, 2)  # this may close the container
    except BaseException:
        decoded.close()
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
    )
    # A palette may come only with the first packet.
    can_seek = codec in keyframes.CODECS and not (location.pipe or first.format.has_palette)
    beginning = seeking.Beginning([frame.pts for frame in head], first.interlaced_frame, clock.rate)

    def seek(start: int) -> Pictures | None:
        if not can_seek or start <= seeking.NEAR:
            return None
        return video.pictures(seeking.frames_from(location, reading, beginning, start), start)

    return Opened(facts, video.pictures(frames), seek, None if container.is_image else lambda: container.coded_bytes)


def open_decoded(name: str, items: Iterator[object], count: int, reading: Reading) -> Opened:
    """Frames that the caller has decoded. They have a rate only if the first `count` timestamps leave no doubt."""

    def checked() -> decoder.Decoded:
        for index, item in enumerate(items):
            if not isinstance(item, av.VideoFrame):
                raise InputError(f"frame {index} of {name} is not a PyAV frame, as the first was")
            if item.is_corrupt:
                raise InputError(f"{name} is damaged at frame {index}")
            yield item

    clock, (ahead, frames) = _Clock(), peek(checked(), count)
    if ahead[0].time_base and all(frame.pts is not None for frame in ahead):
        unit = _fraction(ahead[0].time_base)
        times = tuple((frame.pts or 0) * unit for frame in ahead)
        if rate := rates.beyond_doubt(times, tick := rates.resolution(times, unit)):
            clock = _Clock(rate, unit, tick, times)
    video = _Video(name, ahead[0], "", Tags(), clock, reading)
    return Opened(video.facts, video.pictures(frames))
