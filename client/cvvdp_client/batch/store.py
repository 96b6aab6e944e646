"""Finished measurements, by key: a journal that lets a killed run resume, and the cache."""

import json
import threading
from contextlib import suppress
from pathlib import Path

from cvvdp_client.batch.records import SCHEMA, Record, is_measurement
from cvvdp_client.errors import InputError
from cvvdp_client.system import outputs
from cvvdp_core.documents import parse_json
from cvvdp_core.errors import Warn

_START = b'{"schema"'  # of every entry


def _has_sound_table(measurement: Record) -> bool:
    """An entry has a table of frames only if a run asked for one."""
    table = measurement.get("per_frame", {})
    return isinstance(table, dict) and all(
        isinstance(column, list)
        and len(column) == measurement["frames"]
        and all(value is None or type(value) in (int, float) for value in column)
        for column in table.values()
    )


def _parse(text: bytes) -> tuple[str, Record] | None:
    """None for what a crash has torn or someone has edited; it is then scored again."""
    with suppress(ValueError, KeyError, TypeError):
        entry = parse_json(text, "an entry")
        if (
            entry["schema"] == SCHEMA
            and is_measurement(entry["measurement"])
            and _has_sound_table(entry["measurement"])
        ):
            json.dumps(entry, allow_nan=False)  # or the results could not be written
            return str(entry["key"]), entry["measurement"]
    return None


def journal_path(out: Path | None) -> Path | None:
    return Path(f"{out}.journal") if out and not outputs.is_stream(out) else None


class Store:
    def __init__(self, journal: Path | None, cache: Path | None, warn: Warn) -> None:
        self._journal, self.cache, self._warn = journal, cache, warn
        self._lock = threading.Lock()
        try:
            if cache:
                cache.mkdir(parents=True, exist_ok=True)
            lines = journal.read_bytes().splitlines() if journal and journal.exists() else []
        except OSError as error:
            raise InputError(f"cannot use {error.filename}: {error.strerror}") from error
        self._resumed = dict(filter(None, map(_parse, lines)))
        if not self._resumed and not all(_START.startswith(line.strip(b"\0")[: len(_START)]) for line in lines):
            warn(f"{journal} is not a journal of ours, so it is left alone and this run cannot be resumed")
            self._journal = None

    def _cached(self, key: str) -> Path | None:
        return self.cache and self.cache / key[:2] / f"{key}.json"

    def get(self, key: str) -> Record | None:
        if key not in self._resumed and (path := self._cached(key)):
            with suppress(OSError):
                if (entry := _parse(path.read_bytes())) and entry[0] == key:
                    return entry[1]
        return self._resumed.get(key)

    def put(self, key: str, measurement: Record) -> None:
        """A failure here costs only a later run's time, so it is a warning."""
        text = json.dumps({"schema": SCHEMA, "key": key, "measurement": measurement})
        self._resumed.pop(key, None)
        try:
            if self._journal:
                self._journal.parent.mkdir(parents=True, exist_ok=True)
                with self._lock, self._journal.open("a") as file:
                    file.write(f"\n{text}\n")  # the first break ends a line that a crash has torn
            if path := self._cached(key):
                outputs.write(path, text, sync=False)
        except (OSError, InputError) as error:
            self._warn(f"a finished pair could not be kept for later runs: {error}")

    def discard_journal(self) -> None:
        if self._journal:
            with suppress(OSError):
                self._journal.unlink()
