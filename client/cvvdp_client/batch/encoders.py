"""Compares encoders by their ladders, whatever their rungs are called."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from cvvdp_client.batch import records
from cvvdp_client.batch.conditions import mismatch
from cvvdp_client.batch.ladders import Ladder, compare
from cvvdp_client.batch.reasons import Cause, Reason
from cvvdp_client.batch.records import CONDITIONS, Record
from cvvdp_client.batch.rungs import as_rung
from cvvdp_client.errors import InputError
from cvvdp_client.scoring.metrics import JOD, METRICS

# Each encoder may need these for its own rungs. What they do to the reference shows in the other conditions.
_OWN_SETTINGS = ("resize_to_ref", "film_grain", "crop")
# If a test and its reference differ in one of these, frames were converted for FFmpeg's filters.
_FORMAT = ("pixel_format", "matrix", "range", "width", "height")
_NO_GROUP = ""

Groups = Mapping[str, list[Record]]


class Rows(NamedTuple):
    """What became of the rows of one results file."""

    counted: int  # the rungs of the groups that have a BD-rate, on the hull or off it
    left_out: dict[str, Reason]  # every other row, by name


class Encoder(NamedTuple):
    name: str
    ladders: list[Ladder]  # each with the anchor as its baseline
    rows: Rows
    anchor_rows: Rows

    @property
    def compared(self) -> list[Ladder]:
        return [ladder for ladder in self.ladders if ladder.deltas]

    @property
    def mean_bd_rate(self) -> float | None:
        return _mean([ladder.bd_rate for ladder in self.compared])

    @property
    def mean_bd_quality(self) -> float | None:
        return _mean([ladder.deltas and ladder.deltas.quality for ladder in self.compared])


class EncoderComparison(NamedTuple):
    anchor: str
    metric: str
    encoders: list[Encoder]
    conditions: list[str]  # the distinct lines that the pairs' scores are to be quoted with

    @property
    def exit_code(self) -> int:
        """2 if an encoder has no BD-rate at all, or lacks one for a group that both it and the anchor have."""
        faulty = (not e.compared or any(x.standing == "unscorable" for x in e.ladders) for e in self.encoders)
        return 2 * any(faulty)


def _mean(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return fmean(known) if known and len(known) == len(values) else None


def _names(paths: Sequence[Path]) -> list[str]:
    """The files' stems; where those are not unique, their folders' names, or else their paths."""
    for names in ([path.stem for path in paths], [path.absolute().parent.name for path in paths]):
        if len(set(names)) == len(paths):
            return names
    return [str(path) for path in paths]


def _groups(pairs: Sequence[Record], titles: dict[str, str]) -> dict[str, list[Record]]:
    """If no row has a group, the rows of each reference make one. `titles` names those alike for all encoders."""
    groups = defaultdict(list)
    named = any(pair.get("group") for pair in pairs)
    contents = {pair["ref"]: pair["conditions"]["ref_sha256"] for pair in pairs if not pair.get("error")}
    for pair in pairs:
        content = str(contents.get(pair["ref"], pair["ref"]))
        if content not in titles:
            name = Path(pair["ref"]).name
            titles[content] = pair["ref"] if name in titles.values() else name
        groups[(pair.get("group") or _NO_GROUP) if named else titles[content]].append(pair)
    return groups


def _objection(rungs: Sequence[Record]) -> Reason | None:
    """The first way in which a rung was scored unlike the anchor's first."""
    plain = [
        {"conditions": c | {"settings": {k: v for k, v in c["settings"].items() if k not in _OWN_SETTINGS}}}
        for c in (rung["conditions"] for rung in rungs if not rung.get("error"))
    ]
    found = next(filter(None, (mismatch(plain[0], other, CONDITIONS) for other in plain)), None)
    return found and Reason(Cause.UNLIKE_ANCHOR, (found,))


def _rows(groups: Groups, ladders: Sequence[Ladder], metric: str) -> Rows:
    left_out = {record["name"]: Reason(Cause.ROW_WITHOUT_GROUP) for record in groups.get(_NO_GROUP, [])}
    for ladder in (ladder for ladder in ladders if not ladder.deltas):
        cause = Cause.GROUP_UNSCORABLE if ladder.standing == "unscorable" else Cause.GROUP_ON_ONE_SIDE
        for record in groups.get(ladder.group, []):
            found = as_rung(record, metric, ladder.by_file_size)
            left_out[record["name"]] = found if isinstance(found, Reason) else Reason(cause, (ladder.group,))
    return Rows(sum(map(len, groups.values())) - len(left_out), left_out)


def _encoder(name: str, own: Groups, anchor: Groups, metric: str) -> Encoder:
    sides = {group: (own.get(group, []), anchor.get(group, [])) for group in {**anchor, **own} if group != _NO_GROUP}
    ladders = [compare(group, now, before, metric, _objection(before + now)) for group, (now, before) in sides.items()]
    return Encoder(name, ladders, _rows(own, ladders, metric), _rows(anchor, ladders, metric))


def _was_converted(pair: Record) -> bool:
    test, ref = (pair["conditions"].get(side, {}) for side in ("test_reading", "ref_reading"))
    return "pixel_format" not in test or any(test.get(key) != ref.get(key) for key in _FORMAT)


def _metrics_revision(pair: Record) -> int:
    return revision if type(revision := pair.get("metrics_revision")) is int else 1


def _check_revisions(paths: Sequence[Path], files: Sequence[Groups], metric: str) -> None:
    """Releases differ in how they convert frames for FFmpeg's filters, so their values agree only if none was."""
    shared = files[0].keys() & {group for groups in files[1:] for group in groups} - {_NO_GROUP}
    compared = [
        (path, pair)
        for path, groups in zip(paths, files, strict=True)
        for group, pairs in groups.items()
        for pair in pairs
        if group in shared and not pair.get("error")
    ]
    if METRICS[metric].filter and any(_was_converted(pair) for _, pair in compared):
        newest = max(_metrics_revision(pair) for _, pair in compared)
        if old := dict.fromkeys(str(path) for path, pair in compared if _metrics_revision(pair) < newest):
            raise InputError(
                f"an earlier release measured {metric} in {', '.join(old)}, and it converted frames in another way; "
                f"make {'them' if len(old) > 1 else 'that file'} again with `cvvdp-client batch --metric {metric}`"
            )


def compare_encoders(paths: Sequence[Path], metric: str) -> EncoderComparison:
    """The results in each of `paths` against those in the first."""
    runs = [records.load_whole(path)["pairs"] for path in paths]
    scored = [[pair for pair in pairs if not pair.get("error")] for pairs in runs]
    for path, pairs in zip(paths, scored, strict=True):
        if metric != JOD and any(metric not in pair.get("metrics", {}) for pair in pairs):
            raise InputError(f"{path} has no {metric}; make it with `cvvdp-client batch --metric {metric}`")
    titles: dict[str, str] = {}
    files = [_groups(pairs, titles) for pairs in runs]
    _check_revisions(paths, files, metric)
    (anchor, first), *others = zip(_names(paths), files, strict=True)
    lines = dict.fromkeys(str(pair.get("report_line", pair["display"])) for pairs in scored for pair in pairs)
    return EncoderComparison(
        anchor, metric, [_encoder(name, groups, first, metric) for name, groups in others], list(lines)
    )
