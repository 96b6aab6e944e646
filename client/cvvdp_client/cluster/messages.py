"""What goes to a worker, and what comes back."""

import hashlib
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import cvvdp_client
import cvvdp_core
from cvvdp_client.options import Options
from cvvdp_client.resolving.job import Job
from cvvdp_client.scoring.pairing import Seen
from cvvdp_client.scoring.pool import Part
from cvvdp_client.sources.contents import Likeness
from cvvdp_core.config import AnyDisplay


class File(NamedTuple):
    """One side, as a worker finds it."""

    name: str  # an absolute path or an address
    likeness: Likeness
    marks: list[Any]  # keyframes before the chunk, so that the worker need not count the packets up to it


class Rung(NamedTuple):
    job: Job  # over the chunk's range
    file: File
    display: AnyDisplay | None


class Chunk(NamedTuple):
    """One range of a reference and its tests."""

    title: str  # is the same in all chunks of one comparison
    ref: File
    rungs: list[Rung]
    options: Options  # for reading the files. The Jobs hold all that was decided.
    metrics: list[str]
    is_first: bool


class Answer(NamedTuple):
    """For one rung. It has a Part or an error."""

    worker: str
    part: Part | None = None
    error: Exception | None = None
    seen: Seen | None = None
    shared: tuple[tuple[int, int], ...] = ()  # the number and the checksum of each frame that a neighbour reads too
    proofs: tuple[str | None, ...] = (None, None)  # the SHA-256 of a side whose likeness has left a doubt
    coded_bytes: int | None = None


@cache
def _code() -> str:
    digest = hashlib.sha256()
    for package in (cvvdp_client, cvvdp_core):
        for path in sorted(Path(str(package.__file__)).parent.rglob("*.py"), key=Path.as_posix):
            digest.update(path.read_bytes().replace(b"\r", b""))
    return digest.hexdigest()[:8]


def version() -> str:
    """Jobs are pickles, so even two builds of one number must have the same code."""
    return f"{cvvdp_client.__version__} ({_code()})"
