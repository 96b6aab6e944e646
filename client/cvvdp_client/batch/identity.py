"""What a score depends on, as the key under which it is kept."""

import hashlib
import json
from pathlib import Path
from typing import NamedTuple

from cvvdp_client.batch.manifest import Row
from cvvdp_client.batch.settings import Settings
from cvvdp_client.errors import InputError
from cvvdp_client.sources import files
from cvvdp_client.sources.location import require_file
from cvvdp_client.system import patterns
from cvvdp_core.calibration import METRIC_VERSION

REVISION = 3  # raise it when a release corrects a score, so that cached ones are not reused
_PLAYLISTS = (b"#EXTM3U", b"ffconcat", b"<?xml", b"<MPD")


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()


def sources(name: str) -> list[Path]:
    """The files behind a name; an error unless they can be read, and read again."""
    names = patterns.behind(name)
    for each in names:
        require_file(each)
        if not Path(each).is_file():
            raise InputError(f"{each} is not a regular file; a batch cannot read pipes")
    return [Path(each) for each in names]


class Content(NamedTuple):
    """A file, or numbered frames, at one moment."""

    sha256: str  # of the file, or of the frames' own digests
    size: int
    stamps: list[object]  # these differ after any change, even one that was undone


class Contents:
    """Reads each file once, and again only if it changes."""

    def __init__(self) -> None:
        self._digests: dict[object, str] = {}

    def of(self, name: str) -> Content:
        parts, stamps, size = [], list[object](), 0
        try:
            for path in sources(name):
                status = path.stat()
                stamp = (path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
                if stamp not in self._digests:
                    with path.open("rb") as file:
                        if file.peek(16).lstrip().startswith(_PLAYLISTS):
                            raise InputError(
                                f"{name} only lists other files, so a batch could not tell when they change; remux it"
                            )
                        self._digests[stamp] = hashlib.file_digest(file, "sha256").hexdigest()
                parts.append(self._digests[stamp])
                stamps.append((stamp, path.lstat().st_ctime_ns))
                size += status.st_size
        except OSError as error:
            raise InputError(f"cannot read {name}: {error.strerror}") from error
        return Content(digest(parts) if patterns.is_pattern(name) else parts[0], size, stamps)


def key(settings: Settings, row: Row, test: Content, ref: Content) -> str:
    sides = (row.test, row.ref)
    # A suffix may choose the reader, some names say how to read, and --frames counts by the numbers in a pattern.
    names = [Path(name).name if files.name_matters(name) else Path(name).suffix.lower() for name in sides]
    numbers = [list(patterns.numbered_files(name)) for name in sides if patterns.is_pattern(name)]
    displays = {str(name): settings.display(name) for name in settings.display_names(row.display)}
    model = [METRIC_VERSION, REVISION, settings.calibration]
    return digest([model, test.sha256, ref.sha256, names, numbers, settings.reading(row), displays])
