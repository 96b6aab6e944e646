"""Keeps the Parts of finished chunks in a cache, so that a killed run can go on from the last one."""

import io
import json
import shutil
import time
import zipfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cvvdp_client.errors import InputError
from cvvdp_client.options import Options, per_side
from cvvdp_client.resolving.job import Job
from cvvdp_client.result import REVISION, viewing_conditions
from cvvdp_client.scoring import metrics
from cvvdp_client.scoring.pairing import Checks
from cvvdp_client.scoring.pool import Part
from cvvdp_client.sources import contents
from cvvdp_client.system import outputs
from cvvdp_core.calibration import METRIC_VERSION
from cvvdp_core.errors import Warn

SCHEMA = 1
LEAST_FRAMES, LEAST_SECONDS = 128, 2.0  # of a chunk
_MOST_COST = 0.02  # the share of the time that ending chunks may take


class ChunkClock:
    """Says when a chunk is long enough. The result does not depend on where chunks end."""

    def __init__(self) -> None:
        self._frames, self._due = 0, time.monotonic() + LEAST_SECONDS

    def end_if_due(self, end_chunk: Callable[[], None]) -> None:
        """Call it before each frame."""
        if self._frames >= LEAST_FRAMES and (now := time.monotonic()) >= self._due:
            end_chunk()
            self._frames, self._due = 0, now + max((time.monotonic() - now) / _MOST_COST, LEAST_SECONDS)
        self._frames += 1


class Cache(NamedTuple):
    folder: Path
    contents: contents.Contents
    of_batch: bool = False  # which has its files' digests anyway, and keeps a smaller entry for a finished pair

    @classmethod
    def of(cls, folder: Path, retry_for: float | None) -> "Cache":
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot use {folder}: {error.strerror}") from error
        return cls(folder, contents.Contents(None, retry_for))

    def identify(self, name: str, stream: str | None) -> str:
        return self.contents.of(name, stream).sha256 if self.of_batch else self.contents.fingerprint(name, stream)


class Kept(NamedTuple):
    parts: list[Part]  # consecutive ones from the Job's start
    checks: Checks | None  # as they stood after the last; None if it ends the Job


class Chunks:
    """Of one pair of files. Make it before they are opened, so that it notices any change from then on."""

    def __init__(self, cache: Cache, test: str, ref: str, options: Options, warn: Warn) -> None:
        self._cache, self._names, self._options, self._warn = cache, (test, ref), options, warn
        self._sides = list(zip(self._names, per_side(options.stream), strict=True))
        self._states = [cache.contents.state(*side) for side in self._sides]
        self._is_watched = True

    def load(self, job: Job, series: Sequence[str]) -> Kept:
        """What is damaged or missing ends the list, and is scored again."""
        self._key = self._key_of(job, series)
        self._folder = self._cache.folder / "parts" / self._key
        if whole := self._read(self._folder.with_suffix(".npz"), job, job.start):
            return Kept([whole[0]], None)
        kept = Kept([], {})
        while found := self._read(
            self._folder / f"{(at := kept.parts[-1].stop if kept.parts else job.start)}.npz", job, at
        ):
            if kept.parts and kept.parts[-1].checksums[1] != found[0].checksums[0]:
                break
            kept.parts.append(found[0])
            kept = Kept(kept.parts, found[1])
        return kept

    def load_ahead(self, job: Job, start: int) -> list[tuple[Part, Checks]]:
        """Those from that frame on that a cluster has finished out of turn. None of them overlap."""
        found = []
        names = (path.stem.removeprefix("ahead-") for path in self._folder.glob("ahead-*.npz"))
        for first in sorted(int(name) for name in names if name.isdecimal()):
            if first >= start and (entry := self._read(self._folder / f"ahead-{first}.npz", job, first)):
                found.append(entry)
                start = entry[0].stop
        return found

    def leave_files_to_workers(self) -> None:
        """From now on, those check for each chunk that the files are still the same."""
        self._require_same_files()
        self._is_watched = False

    def _require_same_files(self) -> None:
        if self._is_watched and [self._cache.contents.state(*side) for side in self._sides] != self._states:
            raise InputError("{} or {} changed while it was being scored".format(*self._names))

    def _key_of(self, job: Job, series: Sequence[str]) -> str:
        files = [(self._cache.identify(*side), contents.naming(side[0])) for side in self._sides]
        model = [METRIC_VERSION, REVISION, metrics.REVISION, job.calibration.identity()]
        scoring = [viewing_conditions(job.display), job.size, [side.scaled for side in job.sides], sorted(series)]
        self._series = list(series)
        return contents.digest([model, files, self._options.given("reading", "pairing", "part", "speed"), scoring])

    def _read(self, path: Path, job: Job, first: int) -> tuple[Part, Checks] | None:
        """The archive's own checksums show damage."""
        with suppress(OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile):
            with zipfile.ZipFile(path) as archive:
                texts = {name: archive.read(name) for name in archive.namelist()}
            about = json.loads(texts["about.json"])
            features, *series = (np.load(io.BytesIO(texts[f"{name}.npy"])) for name in ("features", *self._series))
            if (about["schema"], about["key"], about["first"]) == (SCHEMA, self._key, first) and features.size:
                part = Part.of(
                    job,
                    first,
                    features,
                    dict(zip(self._series, series, strict=True)),
                    tuple(about["checksums"]),
                    about["engine"],
                    about["device"],
                    tuple(contents.with_names(about["warnings"], *self._names)),
                )
                notes = contents.with_names(about["checks"].get("notes", []), *self._names)
                return part, about["checks"] | {"notes": notes}
        return None

    def save(self, part: Part, checks: Checks) -> None:
        self._write(self._folder / f"{part.first}.npz", part, checks)

    def save_ahead(self, part: Part, checks: Checks) -> None:
        self._write(self._folder / f"ahead-{part.first}.npz", part, checks)

    def finish(self, whole: Part) -> None:
        if not self._cache.of_batch and self._write(self._folder.with_suffix(".npz"), whole, {}):
            self.discard()

    def discard(self) -> None:
        if hasattr(self, "_folder"):
            shutil.rmtree(self._folder, ignore_errors=True)

    def _write(self, path: Path, part: Part, checks: Checks) -> bool:
        """A failure costs only a later run's time, so it is a warning."""
        self._require_same_files()
        about: dict[str, Any] = {
            "schema": SCHEMA,
            "key": self._key,
            **{name: getattr(part, name) for name in ("first", "checksums", "engine", "device")},
            "warnings": contents.without_names(list(part.warnings), *self._names),
            "checks": checks | {"notes": contents.without_names(checks.get("notes", []), *self._names)},
        }
        try:
            with outputs.atomic(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
                archive.writestr("about.json", json.dumps(about))
                for name, values in {"features": part.features, **part.series}.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                        np.save(file, values)
        except InputError as error:
            self._warn(f"this run cannot be resumed, since --cache cannot be written: {error.__cause__}")
            return False
        return True
