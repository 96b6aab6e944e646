"""The columns of numbers in a table of pairs."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from cvvdp_client.batch.gate import Entry
from cvvdp_client.reports.text import timestamp
from cvvdp_client.scoring.metrics import METRICS, heading


class Column(NamedTuple):
    key: str  # in CSV
    heading: str
    value: Callable[[Entry], float | None]
    show: Callable[[float], str] = "{:.4f}".format

    def text(self, entry: Entry) -> str:
        return "" if (value := self.value(entry)) is None else self.show(value)


def kilobits(rate: float) -> str:
    return f"{rate:.0f}" if rate >= 100 else f"{rate:.3g}"


def _worst(key: str, entry: Entry) -> float | None:
    return entry.now["worst_second"][key] if entry.now and entry.now.get("fps") else None


def _metric(name: str, entry: Entry) -> float | None:
    value: float | None = (entry.now or {}).get("metrics", {}).get(name, math.nan)
    return math.inf if value is None else None if math.isnan(value) else value


COLUMNS = (
    Column("jod", "JOD", lambda entry: entry.now["jod"] if entry.now else None),
    Column("baseline_jod", "baseline", lambda entry: entry.before["jod"] if entry.before else None),
    Column("change", "change", lambda entry: entry.change, "{:+z.4f}".format),
    Column("worst_second_jod", "worst second", partial(_worst, "jod")),
    Column("worst_second_time", "at", partial(_worst, "time"), timestamp),
    Column("bitrate", "kbit/s", lambda entry: entry.record.get("bitrate"), kilobits),
)


def _worst_shot(key: str, entry: Entry) -> float | None:
    shots = (entry.now or {}).get("shots")
    return min(shots, key=lambda shot: shot["jod"])[key] if shots else None


_OF_SHOTS = (
    Column("worst_shot_jod", "worst shot", partial(_worst_shot, "jod")),
    Column("worst_shot_time", "from", partial(_worst_shot, "time"), timestamp),
)


def asked_columns(entries: Sequence[Entry]) -> list[Column]:
    """Those that are there only if a run asked for them."""
    has_shots = any((entry.now or {}).get("shots") for entry in entries)
    names = dict.fromkeys(name for entry in entries for name in (entry.now or {}).get("metrics", ()))
    metrics = [Column(name, heading(name), partial(_metric, name)) for name in names if name in METRICS]
    return [*metrics, *_OF_SHOTS * has_shots]


def used(entries: Sequence[Entry]) -> list[Column]:
    """The JOD, and the other columns that are not empty."""
    others = [column for column in COLUMNS[1:] if any(column.value(entry) is not None for entry in entries)]
    return [COLUMNS[0], *others, *asked_columns(entries)]
