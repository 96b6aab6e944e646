"""Tells whether the bytes behind a name are those that were scored before."""

import hashlib
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from cvvdp_client.errors import InputError
from cvvdp_client.sources.location import require_file
from cvvdp_client.system import outputs, patterns

_PLAYLISTS = (b"#EXTM3U", b"ffconcat", b"<?xml", b"<MPD")
_LARGE = 2**26  # bytes, from which on reading them all can take longer than the scoring that it saves
_SAMPLES, _SAMPLE_BYTES = 16, 2**16


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()


def files_behind(name: str) -> list[Path]:
    """An error unless they can be read, and read again."""
    names = patterns.behind(name)
    for each in names:
        require_file(each)
        if not Path(each).is_file():
            raise InputError(f"{each} is not a regular file; a batch cannot read pipes")
    return [Path(each) for each in names]


class Stamp(NamedTuple):
    """It differs after any change of a file, even one that was undone."""

    path: Path
    size: int
    status: tuple[int, int, int]  # the inode, and when its content and its status last changed
    link_changed: int


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from error


def stamps_of(name: str) -> list[Stamp]:
    with _explained(name):
        found = [(path, path.stat(), path.lstat()) for path in files_behind(name)]
    return [Stamp(path, s.st_size, (s.st_ino, s.st_mtime_ns, s.st_ctime_ns), own.st_ctime_ns) for path, s, own in found]


def is_playlist(path: Path) -> bool:
    with path.open("rb") as file:
        return file.peek(16).lstrip().startswith(_PLAYLISTS)


def _glance(stamps: list[Stamp]) -> str:
    """From the stamps, and from samples of the bytes for file systems whose stamps say little."""
    samples = hashlib.sha256()
    for path, size, _, _ in dict.fromkeys((stamps[0], stamps[-1])):
        with path.open("rb") as file:
            for index in range(_SAMPLES):
                file.seek(max(size - _SAMPLE_BYTES, 0) * index // (_SAMPLES - 1))
                samples.update(file.read(_SAMPLE_BYTES))
    return digest([samples.hexdigest(), [(stamp.size, stamp.status) for stamp in stamps]])


class Content(NamedTuple):
    """A file, or numbered frames, at one moment."""

    sha256: str  # of the file, or of the frames' own digests
    size: int
    stamps: list[Stamp]


class Contents:
    """Reads each file once, and again only if it changes. With a `cache`, that holds across runs for large files."""

    def __init__(self, cache: Path | None = None) -> None:
        self._cache = cache
        self._digests: dict[Stamp, str] = {}

    def of(self, name: str) -> Content:
        stamps = stamps_of(name)
        size = sum(stamp.size for stamp in stamps)
        with _explained(name):
            if not self._cache or size < _LARGE:
                return Content(self._sha256(name, stamps), size, stamps)
            glance = digest([_glance(stamps), patterns.is_pattern(name)])
            note = self._cache / "digests" / glance
            with suppress(OSError, ValueError):
                if (known := re.fullmatch("(.{64}) (.{64})", note.read_text())) and known[2] == digest(
                    [glance, known[1]]
                ):
                    return Content(known[1], size, stamps)
            sha256 = self._sha256(name, stamps)
            with suppress(InputError):
                outputs.write(note, f"{sha256} {digest([glance, sha256])}", sync=False)
            return Content(sha256, size, stamps)

    def fingerprint(self, name: str) -> str:
        """Quick for any size. It differs after any change, but for a large file also after copying it."""
        stamps = stamps_of(name)
        if sum(stamp.size for stamp in stamps) < _LARGE:
            return self.of(name).sha256
        with _explained(name):
            return _glance(stamps)

    def _sha256(self, name: str, stamps: list[Stamp]) -> str:
        for stamp in stamps:
            if stamp not in self._digests:
                if is_playlist(stamp.path):
                    raise InputError(
                        f"{name} only lists other files, so a batch could not tell when they change; remux it"
                    )
                with stamp.path.open("rb") as file:
                    self._digests[stamp] = hashlib.file_digest(file, "sha256").hexdigest()
        parts = [self._digests[stamp] for stamp in stamps]
        return digest(parts) if patterns.is_pattern(name) else parts[0]


def naming(name: str) -> tuple[str, list[int] | None]:
    """What of a name can change its reading: a suffix may choose the reader, and --frames counts by the numbers."""
    from cvvdp_client.sources import files  # it loads FFmpeg

    numbers = list(patterns.numbered_files(name)) if patterns.is_pattern(name) else None
    return Path(name).name if files.name_matters(name) else Path(name).suffix.lower(), numbers


def without_names(warnings: list[str], test: str, ref: str) -> list[str]:
    """For keeping: the same pictures may come back under other names."""
    for name, placeholder in sorted(((test, "<test>"), (ref, "<reference>")), key=lambda pair: -len(pair[0])):
        warnings = [text.replace(name, placeholder) for text in warnings]
    return warnings


def with_names(warnings: list[str], test: str, ref: str) -> list[str]:
    return [str(text).replace("<test>", test).replace("<reference>", ref) for text in warnings]
