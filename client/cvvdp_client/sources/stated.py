"""What a video states beyond its pictures and their size: in its container, its stream and its frames' side data."""

import ctypes
import gc
import io
import re
from contextlib import suppress
from typing import Any

import av
from av.dictionary import Dictionary
from av.sidedata.sidedata import SideDataContainer, Type

from cvvdp_client.pixels import colours
from cvvdp_client.sources import guards, headers
from cvvdp_client.sources.container import Container
from cvvdp_client.sources.tags import CURVES, Tags

# These decoders report a matrix that their stream has not stated.
_DEFAULT_MATRICES = {"dnxhd": 1, "vp8": 5, "mjpeg": 5}
_HLG = 18
_NEW_HQX = 63  # the version of libavcodec, in FFmpeg 9, from which DNxHR HQX is quantised in another way


def side_data(frame: av.VideoFrame) -> dict[Type, bytes]:
    # `frame.side_data` would form a cycle that keeps the frame alive.
    entries = dict(SideDataContainer(frame))  # type: ignore[call-arg]
    # PyAV 18 frees an entry's metadata (a PNG's ICC profile has some) although the frame frees it too, and the
    # process crashes. A wrapper that lives for ever cannot.
    for part in gc.get_referents(*entries.values()):
        if isinstance(part, Dictionary) and len(part):
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(part))
    return {kind: bytes(entry) for kind, entry in entries.items()}


def tags_of(frame: av.VideoFrame, codec: str, outer: Tags) -> Tags:
    """The stream's tags, and the container's, `outer`, where the stream has none."""
    own = Tags.of(frame)
    if codec == "vp8" and outer.range:
        own = own._replace(range=outer.range)
    if own.matrix == _DEFAULT_MATRICES.get(codec) and outer.has_matrix:
        own = own._replace(matrix=outer.matrix)
    return own.over(outer)


def disagreements(tags: Tags, outer: Tags, is_ycbcr: bool) -> list[str]:
    """The tags that the container states differently. HLG often comes with an SDR tag for older players."""
    pairs: dict[str, list[Any]] = {
        "matrix": [each.matrix_name if is_ycbcr else None for each in (tags, outer)],
        "range": [each.range if is_ycbcr else None for each in (tags, outer)],
        "transfer": [None if tags.transfer == _HLG else CURVES.get(each.transfer) for each in (tags, outer)],
        "primaries": [colours.PRIMARIES.get(each.primaries) for each in (tags, outer)],
    }
    return [name for name, (own, other) in pairs.items() if own and other and own != other]


def is_other_hqx(container: Container) -> bool:
    """Whether it is DNxHR HQX from an FFmpeg whose decoder gives other pixels than this one."""
    stream = container.stream
    writer = re.match(r"Lav[cf]([0-9]+)", stream.metadata.get("encoder") or container.file.metadata.get("encoder", ""))
    if stream.profile != "DNXHR HQX" or not writer:
        return False
    return (int(writer[1]) >= _NEW_HQX) != (av.library_versions["libavcodec"][0] >= _NEW_HQX)


def refuse_dolby_vision_5(name: str, metadata: bytes | None, record: bytes | None = None) -> None:
    """From a frame's metadata, as FFmpeg has parsed it, or from an MP4's configuration record."""
    header = metadata[ctypes.c_size_t.from_buffer_copy(metadata).value :] if metadata else b""
    rpu_profile, is_full_range = (header[4], header[10]) if header else (None, False)
    if (rpu_profile == 0 and is_full_range) or (record and record[2:3] and record[2] >> 1 == 5):
        what = "is Dolby Vision profile 5, in its own IPT colour space"
        raise guards.unsupported(name, what, "convert it to HDR10 or to profile 8 first")


def chroma_siting(container: Container) -> str | None:
    """PyAV 18 does not tell it, but FFmpeg writes it into the header of a Matroska file with such a track."""
    header = io.BytesIO()
    with suppress(av.FFmpegError, ValueError), av.open(header, "w", "matroska") as file:
        file.add_stream_from_template(container.stream, opaque=True)
        file.start_encoding()
    return headers.siting_in_matroska(header.getvalue())


def hides_transparency(container: Container) -> bool:
    """Whether a WebM's side stream of alpha, which FFmpeg's decoder passes over, may be anything but opaque."""
    codec, metadata = container.stream.codec_context.name, container.stream.metadata
    if codec not in ("vp8", "vp9") or {key.lower(): value for key, value in metadata.items()}.get("alpha_mode") != "1":
        return False
    decoder: Any = av.CodecContext.create(codec, "r")
    decoder.thread_count = 1
    with suppress(av.FFmpegError):
        for packet in container.ahead if container.all_ahead else ():
            data = bytes(packet.get_sidedata("matroska_block_additional"))[8:]
            if any(
                frame.to_ndarray()[: frame.height].min() < 255
                for frame in (decoder.decode(av.Packet(data)) if data else ())
            ):
                return True
        return not container.all_ahead
    return True
