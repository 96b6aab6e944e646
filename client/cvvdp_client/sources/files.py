"""Chooses the reader for a name: one file or URL, a pipe, a playlist, or numbered files."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from cvvdp_client.errors import InputError
from cvvdp_client.sources import playlists, raw, stills, y4m
from cvvdp_client.sources.container import Container
from cvvdp_client.sources.facts import Facts, Opened, Pictures, Reading
from cvvdp_client.sources.location import Location
from cvvdp_client.sources.remote import Fetcher
from cvvdp_client.sources.video import open_video
from cvvdp_client.system import patterns
from cvvdp_client.system.addresses import split_variant

_RAW = (".yuv", ".raw", *raw.SUFFIXES)
_MOTION_JPEG = (".mjpeg", ".mjpg")
_MAGIC_BYTES = 12
_TEXT_ART = ("bin", "xbin", "adf", "idf", "tty")  # FFmpeg takes any bytes for these formats, by their suffix
# The starts of files that samples could hardly spell: containers, then elementary streams, then images.
_HEADER = re.compile(
    rb"\x1aE\xdf\xa3|....(ftyp|styp|moov)|RIFF....(AVI |WEBP)|DKIF|nut/|FLV\x01|OggS|\x06\x0e\x2b\x34"
    rb"|G@[\0\x11][\x10-\x3f]\0|\0\0\x01[\xb3\xba]|\0\0\0\x01[\x09\x27\x40\x46\x47\x67]"
    rb"|\x89PNG|\xff\xd8\xff[\xdb\xe0\xe1\xfe]|II\*\0|MM\0\*|v/1\x01|GIF8[79]a|P[56]\n[0-9]+ [0-9]",
    re.S,
)


def name_matters(name: str) -> bool:
    """Whether the same bytes under another name could be read differently."""
    return Path(name).suffix.lower() in _RAW + _MOTION_JPEG


def open_path(name: str, reading: Reading, fetcher: Fetcher) -> Opened:
    return (_open_numbered if patterns.is_pattern(name) else _open_file)(name, reading, fetcher)


def _open_playlist(name: str, reading: Reading, fetcher: Fetcher) -> Opened:
    """--stream picks its variant, or if it has none, its track."""
    location, label = playlists.joined(name, reading.stream, fetcher, reading.warn)
    reading = replace(reading, stream=None) if label else reading
    opened = open_video(Container(location, stream=reading.stream), reading)
    notes = {**opened.facts.notes, **({"stream": label.partition("@")[0]} if label else {})}
    return opened._replace(facts=replace(opened.facts, notes=notes))


def _open_file(name: str, reading: Reading, fetcher: Fetcher) -> Opened:
    location = Location.of(split_variant(name)[0], fetcher)
    try:
        suffix, magic = Path(location.name).suffix.lower(), location.head(_MAGIC_BYTES)
        if playlists.is_playlist(name, magic if location.pipe else location.head(playlists.HEAD_BYTES)):
            if location.pipe:
                raise InputError(f"{name} is a playlist in a pipe, so its segments cannot be found; name its file")
            return _open_playlist(name, reading, fetcher)
        if location.name != name and not location.joined:
            raise InputError(f"cannot read {name}: no file has that name, and {location.name} is no playlist")
        if magic.startswith(y4m.MAGIC):
            return y4m.open_y4m(location, reading)
        # --raw-size may be meant for the other side, so it applies only to what has no header.
        may_be_raw = bool(reading.raw_size) and not _HEADER.match(magic)
        if suffix not in _RAW and not (may_be_raw and location.pipe):
            with suppress(*[InputError] * may_be_raw):
                return _open_coded(location, magic, reading)
        return raw.open_raw(location, reading)
    except BaseException:
        location.close()
        raise


def _open_coded(location: Location, magic: bytes, reading: Reading) -> Opened:
    if Path(location.name).suffix.lower() not in _MOTION_JPEG and (
        still := stills.open_still(location, magic, reading)
    ):
        return still
    container = Container(location, stream=reading.stream)
    if container.format in _TEXT_ART:
        container.close()
        raise InputError(f"{location.name} is not an image or video that can be read; if it is raw, set --raw-size")
    return open_video(container, reading)


def _open_numbered(pattern: str, reading: Reading, fetcher: Fetcher) -> Opened:
    """Only the files that are asked for need to exist."""
    files, (first, step, last, offset) = patterns.numbered_files(pattern), reading.numbers
    numbers = range(
        (min(files) if first is None else first) + offset, (max(files) if last is None else last + offset) + 1, step
    )
    missing = next((number for number in numbers if number not in files), None)
    if missing is not None or not numbers:
        raise InputError(
            f"{pattern} lacks frame {numbers.start if missing is None else missing}; --frames selects a range"
        )

    # Warnings name the pattern, so that a thousand frames give one.
    def read(number: int) -> Opened:
        name = files[number]
        return _open_file(name, replace(reading, warn=lambda text: reading.warn(text.replace(name, pattern))), fetcher)

    def layout(facts: Facts) -> object:
        return (
            facts.orientation.coding(facts.coding),
            facts.crop and (facts.crop, facts.orientation),
            facts.blends_in_rgb,
        )

    def described(facts: Facts) -> str:
        return f"{facts.upright_size} {facts.pixel_format} with {facts.colour}"

    unread = {numbers[0]: read(numbers[0])}
    model = unread[numbers[0]].facts

    def pictures(start: int) -> Pictures:
        for number in numbers[start:]:
            facts, single, *_ = unread.pop(number) if number in unread else read(number)
            if facts.count != 1:
                raise InputError(f"{facts.name} is not a single image")
            if layout(facts) != layout(model) or not facts.colour.matches(model.colour):
                raise InputError(f"{pattern} changes from {described(model)} to {described(facts)} at frame {number}")
            picture = next(single)
            if facts.orientation != model.orientation:
                turned = [model.orientation.undone(facts.orientation.plane(plane)) for plane in picture.planes]
                alpha = (
                    None if picture.alpha is None else model.orientation.undone(facts.orientation.plane(picture.alpha))
                )
                picture = picture._replace(planes=tuple(turned), alpha=alpha, frame=None)
            yield picture._replace(time=None)

    facts = replace(model, name=pattern, size=None, rate=None, count=len(numbers), is_numbered=True)
    return Opened(facts, pictures(0), lambda start, _: pictures(start))
