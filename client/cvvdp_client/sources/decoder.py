"""From a container's packets to frames."""

from collections import deque
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from itertools import chain
from typing import Any

import av

from cvvdp_client.errors import InputError
from cvvdp_client.sources import guards
from cvvdp_client.sources.container import Container
from cvvdp_client.sources.facts import Reading
from cvvdp_client.sources.keyframes import Keyframes
from cvvdp_client.sources.location import Location
from cvvdp_client.system.iterators import peek

Decoded = Generator[av.VideoFrame, None, None]

STRICT = {"err_detect": "crccheck+explode"}
AV1 = "libdav1d"
_KEPT_BYTES = 2**25


def options(codec: str, reading: Reading) -> dict[str, str]:
    return STRICT | ({"filmgrain": "0"} if codec == AV1 and not reading.film_grain else {})


def decode_picture(codec: str, data: bytes, settings: dict[str, str], header: bytes | None = None) -> av.VideoFrame:
    """The one picture that these bytes hold. Raises FFmpeg's errors, or ValueError."""
    context = av.CodecContext.create(codec, "r")
    context.options, context.extradata, context.thread_count = settings, header, 1
    frames = [*context.decode(av.Packet(data)), *context.decode(None)]  # type: ignore[attr-defined]
    if not frames or frames[-1].is_corrupt:
        raise ValueError("the picture is not complete")
    frame: av.VideoFrame = frames[-1]
    return frame


def _declared_size(location: Location) -> tuple[int, int] | None:
    """Height and width of a simple image. FFmpeg does not tell them if they are beyond its limit."""
    from PIL import BmpImagePlugin, PpmImagePlugin

    for kind in (BmpImagePlugin.BmpImageFile, PpmImagePlugin.PpmImageFile) if not location.pipe else ():
        with suppress(OSError, SyntaxError, ValueError), location.open() as file, kind(file) as image:
            return image.height, image.width
    return None


class _LastPackets:
    """Finds the errors that PyAV hides: it drops an error if the same call has given frames.

    A decoder with frame threads reports on its last packets all at once, as it is flushed. So if frames are missing,
    the last packets are decoded again on one thread, where each packet raises its own error.
    """

    def __init__(self, codec: Any) -> None:
        self._codec, self._options, self._size = codec, dict(codec.options), 0
        self._is_needed = codec.thread_count > 1 and codec.codec.capabilities & av.codec.Capabilities.frame_threads
        self._packets: deque[av.Packet] = deque()

    def add(self, packet: av.Packet) -> None:
        if self._is_needed:
            self._packets.append(packet)
            self._size += packet.size
            while self._size > _KEPT_BYTES and len(self._packets) > self._codec.thread_count:
                self._size -= self._packets.popleft().size

    def decode_again(self) -> None:
        packets, codec = list(self._packets), self._codec
        doubtful = len(packets) - codec.thread_count
        keyframes = [index for index, packet in enumerate(packets[: max(doubtful, 0)]) if packet.is_keyframe]
        again: Any = av.CodecContext.create(codec.name, "r")
        again.options, again.thread_count, again.extradata = self._options, 1, codec.extradata
        again.width, again.height = codec.width, codec.height
        for index in range(min(keyframes[-2:], default=0), len(packets)):
            # Earlier packets have been decoded well, and can fail now only for the lack of those before them.
            with suppress(*[av.InvalidDataError] * (index < doubtful)):
                again.decode(packets[index])


def decode(
    container: Container, reading: Reading, first: int = 0, packets: Iterator[av.Packet] | None = None
) -> Decoded:
    """Every frame, or an error: nothing is concealed or skipped. Closing the frames closes the container.

    After a seek, `packets` are the container's from the keyframe on that gives frame number `first`.
    """
    name, index, opening, fields = container.name, first, container.first, False
    due = first or -container.leading  # the frames that the packets so far should give
    with closing(container):
        codec: Any = container.stream.codec_context
        if size := (codec.height, codec.width) if codec.height and codec.width else _declared_size(container.location):
            guards.check_room(size[0], size[1], name)
            guards.check_ffmpeg_area(size[0], size[1], name)
        # If they were strict, the H.264 decoder would stop at the mere mention of a frame from before a cut, and the
        # TIFF decoder at a tag that it does not know. Damage to H.264 still shows as a corrupt or missing frame.
        head, stream = peek(packets, 1) if packets else ([], container.packets())
        starts = (packet for packet in (opening, *head) if packet is not None and packet.is_keyframe)
        cut = any(Keyframes(codec).starts_without_idr(bytes(packet)) for packet in starts)
        codec.options = {"err_detect": "crccheck"} if cut or codec.name == "tiff" else options(codec.name, reading)
        codec.thread_type, codec.thread_count = "AUTO", reading.threads
        # AVI has no presentation times, and FFmpeg's guesses fail on B-frames: frames take its packets' times in turn.
        stamps: deque[int | None] = deque()
        last_packets = _LastPackets(codec)
        # Each AV1 packet gives one frame, and its decoder's threads can hide an error at any point.
        counted = cut or codec.name == AV1
        try:
            if packets:  # a decoder keeps some of what the first packet says, such as tables and the encoder's version
                codec.decode(opening)
                codec.flush_buffers()
            for packet in chain(stream, [None]):
                if packet is not None:
                    due += not packet.is_discard
                    last_packets.add(packet)
                if packet is not None and container.format == "avi":
                    stamps.append(packet.dts)
                for frame in codec.decode(packet):
                    frame.pts = stamps.popleft() if stamps else frame.best_effort_timestamp
                    if frame.is_corrupt:
                        raise InputError(f"{name} is damaged at frame {index}{container.where}")
                    fields |= frame.interlaced_frame  # a frame may then take two packets
                    yield frame
                    index += 1
            if index < due:
                last_packets.decode_again()
        except (av.error.PatchWelcomeError, av.error.NotImplementedError) as error:
            raise guards.unsupported(name, f"uses a rare part of {codec.name}", "convert it") from error
        except MemoryError:
            raise
        except av.FFmpegError as error:
            raise InputError(
                f"{name} is damaged or cut off at frame {index}{container.where}: {error.strerror}"
            ) from error
    if index == 0:
        raise InputError(f"{name} has no frame that can be decoded")
    if counted and not fields and index < due:
        raise InputError(f"{name} is damaged: only {index} of its {due} frames can be decoded")
    if container.listed is not None and index < container.listed - container.leading:
        raise InputError(f"{name} is damaged: it ends at frame {index}, and its header lists {container.listed}")
