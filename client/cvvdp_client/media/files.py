"""Chooses the reader for a name: one file, a pipe, or numbered frames."""

import os
import re
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from cvvdp_client.errors import InputError
from cvvdp_client.media import stills, y4m
from cvvdp_client.media.clip import Clip, Frames, Reading, Timed
from cvvdp_client.media.container import Container, require_file
from cvvdp_client.media.pipes import Pipe
from cvvdp_client.media.video import open_video

_NUMBER = re.compile(r"%(0?[0-9]{0,2})d")
_RAW = (".yuv", ".raw", ".rgb")
_MOTION_JPEG = (".mjpeg", ".mjpg")
_MAGIC_BYTES = 12
# The starts of files that samples could hardly spell: containers, then elementary streams, then images.
_HEADER = re.compile(
    rb"\x1aE\xdf\xa3|....(ftyp|styp|moov)|RIFF....(AVI |WEBP)|DKIF|nut/|FLV\x01|OggS|\x06\x0e\x2b\x34"
    rb"|G@[\0\x11][\x10-\x3f]\0|\0\0\x01[\xb3\xba]|\0\0\0\x01[\x09\x27\x40\x46\x47\x67]"
    rb"|\x89PNG|\xff\xd8\xff[\xdb\xe0\xe1\xfe]|II\*\0|MM\0\*|v/1\x01|GIF8[79]a|P[56]\n[0-9]+ [0-9]",
    re.S,
)


def has_header(start: bytes) -> bool:
    return bool(_HEADER.match(start))


def name_matters(name: str) -> bool:
    """Whether the same bytes under another name could be read differently."""
    return Path(name).suffix.lower() in _RAW + _MOTION_JPEG


def is_pattern(name: str) -> bool:
    """A file that exists is never a pattern, whatever its name holds."""
    return bool(_NUMBER.search(Path(name).name)) and not os.path.lexists(name)


def numbered_files(pattern: str) -> dict[int, str]:
    """The files that a pattern such as `frame_%04d.png` stands for, in order."""
    folder = Path(pattern).parent
    before, width, after = (part.replace("%%", "%") for part in _NUMBER.split(Path(pattern).name, maxsplit=1))
    try:
        names = [path.name for path in folder.iterdir()]
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {pattern}: {getattr(error, 'strerror', error)}") from error
    wanted = re.compile(f"{re.escape(before)}([0-9]+){re.escape(after)}")
    digits = [match[1] for name in names if (match := wanted.fullmatch(name))]
    numbers = sorted(int(text) for text in digits if text == str(int(text)).zfill(int(width or 0)))
    if not numbers:
        raise InputError(f"cannot read {pattern}: no file has that name or fits that pattern")
    return {number: str(folder / f"{before}{str(number).zfill(int(width or 0))}{after}") for number in numbers}


def behind(name: str) -> list[str]:
    """The files that a name stands for: itself, or its numbered frames."""
    return list(numbered_files(name).values()) if is_pattern(name) else [name]


def open_numbered(pattern: str, reading: Reading, first: int | None, step: int, last: int | None) -> Clip:
    """Frames by their numbers. Only those that are asked for need to exist."""
    files = numbered_files(pattern)
    numbers = range(min(files) if first is None else first, (max(files) if last is None else last) + 1, step)
    missing = next((number for number in numbers if number not in files), None)
    if missing is not None or not numbers:
        raise InputError(
            f"{pattern} lacks frame {numbers.start if missing is None else missing}; --frames selects a range"
        )

    # Warnings name the pattern, so that a thousand frames give one.
    def read(number: int) -> Clip:
        name = files[number]
        return open_file(name, replace(reading, warn=lambda text: reading.warn(text.replace(name, pattern))))

    model = read(numbers[0])

    def described(clip: Clip) -> str:
        return f"{clip.size} {clip.pixel_format} with {clip.colour}"

    def frames() -> Frames:
        for number in numbers:
            clip = model if number == numbers[0] else read(number)
            with closing(clip.frames):
                if clip.count != 1:
                    raise InputError(f"{clip.name} is not a single image")
                if clip.coding != model.coding or not clip.colour.matches(model.colour):
                    raise InputError(
                        f"{pattern} changes from {described(model)} to {described(clip)} at frame {number}"
                    )
                yield Timed(next(clip.frames).planes)

    return replace(model, name=pattern, frames=frames(), rate=None, count=len(numbers), coded_bytes=None)


def open_file(name: str, reading: Reading) -> Clip:
    if name != "-":
        require_file(name)
    pipe = None if name != "-" and Path(name).is_file() else Pipe(name)
    try:
        return _open(name, pipe, reading)
    except BaseException:
        if pipe:
            pipe.close()
        raise


def _open(name: str, pipe: Pipe | None, reading: Reading) -> Clip:
    suffix = Path(name).suffix.lower()
    if pipe:
        magic = pipe.peek(_MAGIC_BYTES)
    else:
        with Path(name).open("rb") as file:
            magic = file.read(_MAGIC_BYTES)
    if magic.startswith(y4m.MAGIC):
        return y4m.open_y4m(name, pipe, reading)
    if suffix in _RAW or (pipe and reading.raw_size and not has_header(magic)):
        from cvvdp_client.media.raw import open_raw

        return open_raw(name, pipe, reading)
    if suffix not in _MOTION_JPEG and (clip := stills.open_still(name, pipe, magic, reading)):
        return clip
    return open_video(Container(name, pipe), reading)
