"""Tells whether the bytes behind a name are those that were scored before."""

import hashlib
import json
import os
import re
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple
from urllib.parse import parse_qsl, urlsplit

from cvvdp_client.errors import InputError
from cvvdp_client.sources import nodes, playlists
from cvvdp_client.sources.joined import Blob
from cvvdp_client.sources.location import Location, require_file
from cvvdp_client.sources.remote import Fetcher, Remote
from cvvdp_client.sources.scripts import require_run
from cvvdp_client.system import outputs, patterns
from cvvdp_client.system.addresses import Address, is_script, split_variant
from cvvdp_client.system.windows import changed_at

# The parts of a query that sign it. They change from day to day, and the object does not.
_SIGNING = re.compile(
    r"x-(amz|goog)-.*|signature|expires|policy|key-pair-id|awsaccesskeyid|googleaccessid|sig|s[etpv]|sk[a-z]+|token|hdnts",
    re.IGNORECASE,
)
_LARGE = 2**26  # bytes, from which on reading them all can take longer than the scoring that it saves
_SAMPLES, _SAMPLE_BYTES = 16, 2**16
_MOST_DIGESTS = 2**13


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()


def files_behind(name: str) -> list[Path]:
    """Those on this machine that it names. It is an error unless they can be read, and read again."""
    if is_script(name):
        require_run(name)
    names = [] if isinstance(name, Address) else patterns.behind(split_variant(name)[0])
    for each in names:
        if not require_file(each):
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


def _stamps(name: str, paths: list[Path]) -> list[Stamp]:
    with _explained(name):
        found = [(path, path.stat(), path.lstat()) for path in paths]
    return [
        Stamp(path, status.st_size, (status.st_ino, status.st_mtime_ns, changed_at(path, status)), link.st_ctime_ns)
        for path, status, link in found
    ]


def lists_files(path: Path) -> bool:
    """Whether it is one of FFmpeg's own lists, whose files only FFmpeg sees."""
    with path.open("rb") as file:
        return file.peek(16).lstrip().startswith(b"ffconcat")


def _fetched_sha256(remote: Remote) -> str:
    whole, start = hashlib.sha256(), 0
    while data := remote.read(start, 2**22):
        whole.update(data)
        start += len(data)
    return whole.hexdigest()


def _remote_mark(remote: Remote) -> str:
    """From its address, its size and its ETag. Only an object without an ETag is fetched for this."""
    if not remote.etag:
        return _fetched_sha256(remote)
    query = [pair for pair in parse_qsl(urlsplit(remote.name.url).query, True) if not _SIGNING.fullmatch(pair[0])]
    endpoint = [os.environ.get(f"AWS_ENDPOINT_URL{end}") for end in ("", "_S3") if remote.name.origin[0] == "s3"]
    return digest([remote.name, query, endpoint, remote.size, remote.etag])


def _remote_version(remote: Remote) -> str:
    return digest([remote.size, remote.version or _fetched_sha256(remote)])


def _sampled(stamps: list[Stamp]) -> str:
    samples = hashlib.sha256()
    for path, size, _, _ in dict.fromkeys((stamps[0], stamps[-1])):
        with path.open("rb") as file:
            for index in range(_SAMPLES):
                file.seek(max(size - _SAMPLE_BYTES, 0) * index // (_SAMPLES - 1))
                samples.update(file.read(_SAMPLE_BYTES))
    return samples.hexdigest()


def _glance(stamps: list[Stamp]) -> str:
    """From the stamps, and from samples of the bytes for file systems whose stamps say little."""
    return digest([_sampled(stamps), [(stamp.size, stamp.status) for stamp in stamps]])


class State(NamedTuple):
    """What a name stands for at one moment, as far as that shows without reading it."""

    size: int
    stamps: list[Stamp]  # of its files
    marks: list[str]  # of its objects on servers, or of a script's pictures
    layout: list[tuple[int, int, int, float]] | None  # for each segment: which file or object, its range and its length


class Content(NamedTuple):
    sha256: str  # of a file's bytes. For anything else it is made from those of its files, or from its objects' marks.
    size: int
    state: State


class Likeness(NamedTuple):
    """Tells quickly whether another machine has the same bytes. If only `changed` differs, it takes their SHA-256."""

    content: str  # of large files, only from their sizes and from samples
    changed: str  # when they were


class Contents:
    """Reads each file once, and again only if it changes. With a `cache`, that holds across runs for large files."""

    def __init__(self, cache: Path | None = None, retry_for: float | None = None) -> None:
        self._cache, self._retry_for = cache, retry_for
        self._digests: dict[Stamp, str] = {}
        self._of_scripts: dict[tuple[str, str | None], str] = {}

    @property
    def is_large(self) -> bool:
        """Whether one that is kept for ever had better be made anew."""
        return len(self._digests) > _MOST_DIGESTS

    def state(self, name: str, stream: str | None = None) -> State:
        """`stream` picks the variant of a master playlist."""
        if is_script(name):
            if (key := (str(script := require_run(name)), stream)) not in self._of_scripts:
                self._of_scripts[key] = nodes.sha256_of(script, stream)
            return State(script.size, [], [self._of_scripts[key]], None)
        with closing(Fetcher(self._retry_for)) as fetcher:
            return self._state(name, stream, fetcher, _remote_mark)

    def likeness(self, name: str, stream: str | None, fetcher: Fetcher) -> Likeness:
        """Of the version that this fetcher reads."""
        state = self._state(name, stream, fetcher, _remote_version)
        with _explained(name):
            if not state.stamps or state.size < _LARGE:
                return Likeness(digest([state.marks or self._sha256(name, state.stamps), state.layout]), "")
            content = digest([_sampled(state.stamps), [stamp.size for stamp in state.stamps], state.layout])
        return Likeness(content, digest([stamp.status[1] for stamp in state.stamps]))

    def _state(self, name: str, stream: str | None, fetcher: Fetcher, mark: Callable[[Remote], str]) -> State:
        paths, layout, blobs = files_behind(name), None, list[Blob]()
        with _explained(name):
            if not patterns.is_pattern(name):
                location = Location(str(paths[0])) if paths else Location.of(split_variant(name)[0], fetcher)
                if playlists.is_playlist(name, location.head(playlists.HEAD_BYTES)):
                    location, _ = playlists.joined(name, stream, fetcher, lambda _: None)
                pieces = location.joined.pieces if location.joined else []
                places = {blob: place for place, blob in enumerate(dict.fromkeys(piece.blob for piece in pieces))}
                blobs = list(places)
                if location.segments:
                    paths = [Path(blob.name) for blob in blobs if not isinstance(blob, Remote)]
                    together = zip(pieces, location.segments, strict=True)
                    layout = [(places[blob], start, size, each.seconds) for (blob, start, size), each in together]
            marks = [mark(blob) for blob in blobs if isinstance(blob, Remote)]
        stamps = _stamps(name, paths)
        sizes = [entry[2] for entry in layout] if layout else [each.size for each in blobs or stamps]
        return State(sum(sizes), stamps, marks, layout)

    def of(self, name: str, stream: str | None = None) -> Content:
        state = self.state(name, stream)
        with _explained(name):
            parts = state.marks or [self._remembered(name, state)]
        return Content(digest([parts, state.layout]) if state.layout else parts[0], state.size, state)

    def fingerprint(self, name: str, stream: str | None = None) -> str:
        """Quick for any size. It differs after any change, but for a large file also after copying it."""
        state = self.state(name, stream)
        with _explained(name):
            is_large = state.stamps and state.size >= _LARGE
            return digest(
                [state.marks or (_glance(state.stamps) if is_large else self._sha256(name, state.stamps)), state.layout]
            )

    def _remembered(self, name: str, state: State) -> str:
        if not self._cache or state.size < _LARGE:
            return self._sha256(name, state.stamps)
        glance = digest([_glance(state.stamps), patterns.is_pattern(name)])
        note = self._cache / "digests" / glance
        with suppress(OSError, ValueError):
            sha256, _, check = note.read_text().partition(" ")
            if check == digest([glance, sha256]):
                return sha256
        sha256 = self._sha256(name, state.stamps)
        with suppress(InputError):
            outputs.write(note, f"{sha256} {digest([glance, sha256])}", sync=False)
        return sha256

    def _sha256(self, name: str, stamps: list[Stamp]) -> str:
        for stamp in stamps:
            if stamp not in self._digests:
                if lists_files(stamp.path):
                    raise InputError(f"{name} only lists other files, so a change in them would go unseen; remux it")
                with stamp.path.open("rb") as file:
                    self._digests[stamp] = hashlib.file_digest(file, "sha256").hexdigest()
        parts = [self._digests[stamp] for stamp in stamps]
        return digest(parts) if patterns.is_pattern(name) or parts[1:] else parts[0]


def naming(name: str) -> tuple[str, list[int] | None]:
    """What of a name can change its reading: a suffix may choose the reader, and --frames counts by the numbers."""
    from cvvdp_client.sources import files  # it loads FFmpeg

    name = split_variant(name)[0]
    numbers = list(patterns.numbered_files(name)) if patterns.is_pattern(name) else None
    return Path(name).name if files.name_matters(name) else Path(name).suffix.lower(), numbers


def without_names(warnings: list[str], test: str, ref: str) -> list[str]:
    """For keeping: the same pictures may come back under other names."""
    for name, placeholder in sorted(((test, "<test>"), (ref, "<reference>")), key=lambda pair: -len(pair[0])):
        warnings = [text.replace(name, placeholder) for text in warnings]
    return warnings


def with_names(warnings: list[str], test: str, ref: str) -> list[str]:
    return [str(text).replace("<test>", test).replace("<reference>", ref) for text in warnings]
