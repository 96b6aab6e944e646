"""Compares the bitrate ladders of a run with those of its baseline."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from cvvdp_client.batch import bitrates
from cvvdp_client.batch.bdrate import Deltas, deltas
from cvvdp_client.batch.conditions import mismatch
from cvvdp_client.batch.reasons import Cause, Reason, Standing
from cvvdp_client.batch.records import CONDITIONS, Record
from cvvdp_client.batch.regression import regressions
from cvvdp_client.batch.rungs import Rung, by_rate, curve, with_hull
from cvvdp_client.scoring.metrics import JOD

LEAST_RATES = 4
LEAST_OVERLAP = 0.75  # below which the `bjontegaard` package warns too
# Rungs are resized or not as they need, but all must stand against one reference on one display.
_SHARED = [name for name in CONDITIONS if name != "settings"]


@dataclass
class Ladder:
    group: str
    rungs: list[Rung]  # those with a score, by rate
    baseline_rungs: list[Rung]
    by_file_size: bool = False  # whether the rates count whole files, as one side's had to
    standing: Standing = "judged"
    examined: bool = False  # whether both sides have rungs enough
    deltas: Deltas | None = None
    gated_bd_rate: float | None = None  # what --max-bd-rate is held against
    status: str = "pass"
    reasons: list[Reason] = field(default_factory=list)

    @property
    def bd_rate(self) -> float | None:
        return self.deltas and self.deltas.rate

    @property
    def overlap(self) -> float | None:
        """The share that both hulls cover, of the range of quality that either covers."""
        if not self.deltas:
            return None
        qualities = [quality for _, quality in curve(self.rungs + self.baseline_rungs)]
        low, high = self.deltas.span
        return (high - low) / (max(qualities) - min(qualities))


def _groups(records: Iterable[Record]) -> dict[str, list[Record]]:
    groups = defaultdict(list)
    for record in records:
        if record.get("group"):
            groups[record["group"]].append(record)
    return groups


def _obstacle(ladder: Ladder, now: list[Record], before: list[Record]) -> Reason | None:
    if not ladder.examined:
        return Reason(Cause.FEW_RUNGS, (LEAST_RATES, len(now), len(before)))
    if len(ladder.rungs) < len(now) or len(ladder.baseline_rungs) < len(before):
        return Reason(Cause.RUNG_UNSCORED)
    if any(mismatch(now[0], other, _SHARED) for other in (*now, *before)):
        return Reason(Cause.RUNGS_DIFFER)
    return None


def compare(
    group: str, now: list[Record], before: list[Record], metric: str = JOD, objection: Reason | None = None
) -> Ladder:
    """With its deltas, or the reason why it has none. `objection` is such a reason that the caller has found."""
    by_file_size = any(map(bitrates.counts_whole_file, (*now, *before)))
    new, old = (by_rate(side, metric, by_file_size) for side in (now, before))
    ladder = Ladder(group, with_hull(new, old), with_hull(old, new), by_file_size)
    ladder.examined = min(len(now), len(before)) >= LEAST_RATES
    if not before:
        ladder.standing = "new"
    elif not now:
        ladder.standing, ladder.reasons = "missing", [Reason(Cause.MISSING)]
    elif obstacle := objection or _obstacle(ladder, now, before):
        ladder.standing, ladder.reasons = "unscorable", [obstacle]
    else:
        try:
            ladder.deltas = deltas(curve(ladder.baseline_rungs), curve(ladder.rungs))
        except ValueError as error:
            ladder.standing, ladder.reasons = "unscorable", [Reason(Cause.CURVES, (str(error),))]
    return ladder


def _apply(limit: float, ladder: Ladder) -> None:
    """Whether the two curves allow a BD-rate must not decide, since a worse rung can make them allow one."""
    if all(reason.cause == Cause.CURVES for reason in ladder.reasons) and len(curve(ladder.baseline_rungs)) > 1:
        ladder.gated_bd_rate, found = regressions(ladder.rungs, ladder.baseline_rungs, limit)
        if found:
            ladder.reasons += found
        else:
            ladder.standing, ladder.reasons = "judged", []
    ladder.status = "fail" if ladder.reasons else "pass"


def judge_ladders(pairs: list[Record], baseline: list[Record], limit: float | None) -> list[Ladder]:
    """Every ladder of either side, worst first. Under a limit, one of the baseline passes only if it was judged."""
    current, earlier = _groups(pairs), _groups(baseline)
    group_of = {pair["name"]: pair.get("group") for pair in pairs}
    ladders = []
    for group in current | earlier:
        now, before = current.get(group, []), earlier.get(group, [])
        left = [rung["name"] for rung in before if group_of.get(rung["name"], group) != group]
        ladder = compare(group, now, before, objection=Reason(Cause.RUNG_LEFT, (left[0],)) if left else None)
        if limit is not None:
            _apply(limit, ladder)
        ladders.append(ladder)
    return sorted(ladders, key=lambda ladder: ladder.status == "pass")
