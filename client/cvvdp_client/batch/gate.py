"""Judges results against limits and a baseline. Every pair and ladder of either side is accounted for."""

from collections.abc import Collection
from dataclasses import asdict, dataclass, field

from cvvdp_client.batch.conditions import mismatch
from cvvdp_client.batch.ladders import Ladder, judge_ladders
from cvvdp_client.batch.reasons import Cause, Reason, Standing
from cvvdp_client.batch.records import Record
from cvvdp_client.errors import InputError, flag
from cvvdp_core.limits import checked_number

STATUSES = ("error", "refused", "missing", "fail", "pass")  # worst first


@dataclass(frozen=True)
class Limits:
    min_jod: float | None = None
    min_window_jod: float | None = None
    max_drop: float | None = None
    max_bd_rate: float | None = None
    min_shot_jod: float | None = None

    def given(self) -> dict[str, float]:
        return {name: value for name, value in asdict(self).items() if value is not None}

    def check(self, has_baseline: bool) -> None:
        for name, value in self.given().items():
            checked_number(flag(name), value, -1e308, 1e308)  # nothing would be below NaN
            if name in ("max_drop", "max_bd_rate") and not has_baseline:
                raise InputError(f"{flag(name)} needs --baseline")
        if (self.max_drop or 0) < 0:
            raise InputError("--max-drop is how far a score may fall, so it cannot be negative")


@dataclass
class Entry:
    """A pair, now and in the baseline. `now` and `before` are None where there is no score."""

    name: str
    status: str
    standing: Standing
    reasons: list[Reason]
    record: Record
    now: Record | None = None
    before: Record | None = None

    @property
    def change(self) -> float | None:
        return float(self.now["jod"] - self.before["jod"]) if self.now and self.before else None


@dataclass
class Verdict:
    limits: Limits = field(default_factory=Limits)
    entries: list[Entry] = field(default_factory=list)  # worst first
    ladders: list[Ladder] = field(default_factory=list)
    faults: list[Reason] = field(default_factory=list)  # that belong to no one pair
    has_baseline: bool = False
    deferred: list[str] = field(default_factory=list)  # the limits that judged nothing in this shard

    @property
    def exit_code(self) -> int:
        codes = {"refused": 2, "missing": 1, "fail": 1, "pass": 0}
        pairs = (e.record["error"]["exit_code"] if e.status == "error" else codes[e.status] for e in self.entries)
        return max([2 * bool(self.faults), *pairs, *(codes[ladder.status] for ladder in self.ladders)])


def _judge(record: Record, before: Record | None, limits: Limits, has_baseline: bool) -> Entry:
    name = record["name"]
    if error := record.get("error"):
        return Entry(name, "error", "unscorable", [Reason(Cause.ERROR, (error["message"],))], record, before=before)
    refusal = before and mismatch(before, record)
    standing: Standing = "new" if has_baseline and not before else "judged"
    entry = Entry(name, "pass", standing, [], record, record, None if refusal else before)
    jod, worst = record["jod"], record["worst_second"]
    floor = limits.min_jod if record.get("min_jod") is None else record["min_jod"]
    if floor is not None and jod < floor:
        entry.reasons.append(Reason(Cause.BELOW_FLOOR, (jod, floor)))
    if limits.min_window_jod is not None and worst["jod"] < limits.min_window_jod:
        entry.reasons.append(Reason(Cause.BAD_SECOND, (worst["time"], worst["jod"], limits.min_window_jod)))
    if limits.min_shot_jod is not None and record.get("shots"):
        index, shot = min(enumerate(record["shots"]), key=lambda each: each[1]["jod"])
        if shot["jod"] < limits.min_shot_jod:
            entry.reasons.append(Reason(Cause.BAD_SHOT, (index, shot, limits.min_shot_jod)))
    if limits.max_drop is not None and entry.change is not None and -entry.change > limits.max_drop:
        entry.reasons.append(Reason(Cause.DROP, (-entry.change, limits.max_drop)))
    if refusal or (limits.min_shot_jod is not None and not record.get("shots")):
        entry.status, entry.standing = "refused", "unscorable"
        entry.reasons.append(Reason(Cause.MISMATCH, (refusal,)) if refusal else Reason(Cause.NO_SHOTS))
    elif entry.reasons:
        entry.status = "fail"
    return entry


def _idle(verdict: Verdict) -> list[str]:
    """The limits that judged nothing."""
    scored = any(entry.now for entry in verdict.entries)
    used = {
        "min_jod": scored,
        "min_window_jod": scored,
        "min_shot_jod": scored,
        "max_drop": any(entry.change is not None for entry in verdict.entries),
        "max_bd_rate": any(ladder.examined for ladder in verdict.ladders),
    }
    return [name for name in verdict.limits.given() if not used[name]]


def judge(
    pairs: list[Record],
    baseline: list[Record] | None,
    limits: Limits,
    elsewhere: Collection[str] | None = None,
    owed: Collection[str] = (),
) -> Verdict:
    """In a shard, `elsewhere` names the pairs of the others. At the merge, `owed` names the limits that they left."""
    old = {record["name"]: record for record in baseline or ()}
    scored = {name: record for name, record in old.items() if not record.get("error")}
    entries = [_judge(record, scored.get(record["name"]), limits, baseline is not None) for record in pairs]
    for name in old.keys() - {record["name"] for record in pairs} - set(elsewhere or ()):
        entries.append(Entry(name, "missing", "missing", [Reason(Cause.MISSING)], old[name], before=scored.get(name)))
    entries.sort(
        key=lambda e: (STATUSES.index(e.status), round(e.change or 0, 4), e.now["jod"] if e.now else 0, e.name)
    )
    verdict = Verdict(limits, entries, has_baseline=baseline is not None)
    if elsewhere is not None:
        verdict.deferred = _idle(verdict)
        return verdict
    verdict.ladders = judge_ladders(pairs, baseline or [], limits.max_bd_rate)
    verdict.faults = [Reason(Cause.IDLE_LIMIT, (name,)) for name in _idle(verdict)]
    verdict.faults += [Reason(Cause.DROPPED_LIMIT, (name,)) for name in sorted(owed) if name not in limits.given()]
    if not entries:
        verdict.faults.append(Reason(Cause.NO_PAIRS))
    return verdict
