"""The rows of `--per-frame`."""

import json
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from cvvdp_client.scoring.breakdown import SHOT, Breakdown, FrameTable


def _rows(table: FrameTable, as_json: bool) -> list[str]:
    """An infinite value is null or inf."""
    rows = zip(*table.values(), strict=True)
    if as_json:
        return [json.dumps(dict(zip(table, row, strict=True))) for row in rows]
    return [",".join("inf" if value is None else str(value) for value in row) for row in rows]


def frames_text(tables: Iterable[FrameTable], path: Path) -> Iterator[str]:
    """In pieces: a JSON list of objects if `path` ends in .json, and otherwise CSV."""
    as_json = path.suffix.lower() == ".json"
    for index, table in enumerate(tables):
        if as_json:
            yield (",\n" if index else "[\n") + ",\n".join(_rows(table, True))
        else:
            yield "\n".join([*[",".join(table)] * (not index), *_rows(table, False), ""])
    yield "\n]\n" * as_json


class LiveRows:
    """Prints the rows as they come: CSV, or a JSON object on each line."""

    def __init__(self, as_json: bool) -> None:
        self._as_json, self._needs_header = as_json, not as_json
        self._shot: int | None = None

    def __call__(self, frames: Breakdown) -> None:
        for table in frames.frame_tables(self._shot):
            sys.stdout.write("\n".join([*[",".join(table)] * self._needs_header, *_rows(table, self._as_json), ""]))
            self._needs_header, self._shot = False, int(table.get(SHOT, [0])[-1] or 0)
        sys.stdout.flush()
