"""The rungs of one side of a ladder: which rows make one, which are on the hull, and which look ruined."""

from collections.abc import Iterable
from typing import NamedTuple

from cvvdp_client.batch import bitrates
from cvvdp_client.batch.bdrate import hull, rises
from cvvdp_client.batch.reasons import Cause, Reason
from cvvdp_client.batch.records import Record
from cvvdp_client.scoring.metrics import JOD


class Rung(NamedTuple):
    name: str
    bitrate: float  # kbit/s
    quality: float
    size: str  # of the encode; empty in results of the first release
    on_hull: bool = True


def curve(rungs: Iterable[Rung]) -> list[tuple[float, float]]:
    return [(rung.bitrate, rung.quality) for rung in rungs if rung.on_hull]


def dropped(rungs: Iterable[Rung]) -> list[str]:
    return [rung.name for rung in rungs if not rung.on_hull]


def as_rung(record: Record, metric: str, by_file_size: bool) -> Rung | Reason:
    """The row as a rung, or the reason why it is none."""
    if error := record.get("error"):
        return Reason(Cause.ROW_UNSCORED, (error["message"],))
    if (quality := record["jod"] if metric == JOD else record.get("metrics", {}).get(metric)) is None:
        return Reason(Cause.ROW_INFINITE, (metric,))
    if not (bitrate := bitrates.comparable(record, by_file_size)):
        return Reason(Cause.ROW_WITHOUT_RATE)
    reading = record["conditions"].get("test_reading", {})
    size = f"{reading['width']}×{reading['height']}" if {"width", "height"} <= reading.keys() else ""
    size = str(reading.get("size_before_filter", size)).replace("x", "×")
    return Rung(record["name"], bitrate, quality, size)


def by_rate(records: Iterable[Record], metric: str, by_file_size: bool) -> list[Rung]:
    rungs = (rung for record in records if isinstance(rung := as_rung(record, metric, by_file_size), Rung))
    return sorted(rungs, key=lambda rung: (rung.bitrate, rung.quality, rung.name))


def with_hull(rungs: list[Rung], others: list[Rung]) -> list[Rung]:
    """A ladder of one resolution whose quality rises at every step keeps all its rungs.

    One that does not know its resolutions is taken to have those of the other side.
    """
    sizes = {rung.size for rung in rungs} - {""} or {rung.size for rung in others}
    if len(sizes) < 2 and rises(curve(rungs)):
        return rungs
    kept = hull(curve(rungs))
    return [rung._replace(on_hull=index in kept) for index, rung in enumerate(rungs)]


def suspects(rungs: list[Rung], others: list[Rung]) -> list[str]:
    """The rungs that look ruined, whatever the metric and their names. Both hulls must have two rungs or more."""
    own, other = ([quality for _, quality in curve(side)] for side in (rungs, others))
    span = max(own[-1] - own[1], other[-1] - other[0])  # without the lowest rung, which may itself be ruined

    def is_suspect(rung: Rung) -> bool:
        cheaper = (each.quality for each in rungs if each.size == rung.size and each.bitrate <= rung.bitrate)
        return max(cheaper) - rung.quality > span / 10 or rung.quality < min(own[1], other[0]) - span

    return [rung.name for rung in rungs if is_suspect(rung)]
