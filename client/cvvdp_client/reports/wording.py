"""The gate's decisions as sentences."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import get_args

from cvvdp_client.batch.conditions import Mismatch
from cvvdp_client.batch.gate import Entry, Verdict
from cvvdp_client.batch.ladders import LEAST_OVERLAP, LEAST_RATES, Ladder
from cvvdp_client.batch.reasons import Cause, Reason, Standing
from cvvdp_client.batch.rungs import dropped, suspects
from cvvdp_client.errors import flag
from cvvdp_client.reports.diagnosis import shot_text
from cvvdp_client.reports.text import timestamp
from cvvdp_client.result import Moment

_SENTENCES = {
    Cause.ERROR: "{}",
    Cause.MISSING: "in the baseline, but missing now",
    Cause.BELOW_FLOOR: "{:.4f} JOD is below the floor of {:g}",
    Cause.NO_SHOTS: "it has no shots for --min-shot-jod to judge; score it with --shots",
    Cause.DROP: "dropped by {:.4f} JOD, more than {:g}",
    Cause.RUNG_LEFT: "no BD-rate: its rung {} is now in another group, or in none",
    Cause.FEW_RUNGS: "BD-rate needs {} rates on both sides; this run has {} and the baseline {}",
    Cause.RUNG_UNSCORED: "no BD-rate: a rung has no finite score or no bitrate",
    Cause.RUNGS_DIFFER: "no BD-rate: its rungs differ in reference, display or calibration",
    Cause.CURVES: "no BD-rate: {}",
    Cause.BD_RATE: "the gated BD-rate is {:+.2f}%, more than {:g}%",
    Cause.NO_GATED_RATE: "no gated BD-rate: the rungs of the baseline's hull are missing or cannot be interpolated",
    Cause.RUNG_RUINED: "its rung {} is ruined, with {:.2f} JOD where the baseline leads one to expect {:.2f}",
    Cause.TOP_LOST: "it no longer covers the baseline's range: its best rung has {:.3f} JOD, and had {:.3f}",
    Cause.BOTTOM_LOST: "it no longer covers the baseline's range: its cheapest rung takes {:g} kbit/s, and took {:g}",
    Cause.ROW_UNSCORED: "not scored ({})",
    Cause.ROW_INFINITE: "{} is infinite",
    Cause.ROW_WITHOUT_RATE: "no bitrate",
    Cause.ROW_WITHOUT_GROUP: "no group",
    Cause.GROUP_ON_ONE_SIDE: "only one side has the group {}",
    Cause.GROUP_UNSCORABLE: "the group {} has no BD-rate",
    Cause.NO_PAIRS: "there is no pair to judge",
    Cause.UNFINISHED: "the run has not finished: it was refused or stopped, or is still going",
}
_IDLE = {
    "max_drop": "no pair has a comparable score on both sides",
    "max_bd_rate": f"no group has {LEAST_RATES} rates on both sides",
}
_CONDITIONS = {
    "ref_sha256": "reference file",
    "viewing": "display",
    "ref_reading": "reading of the reference",
    "test_reading": "reading of the test",
    "settings": "setting",
}
_STATUSES = {
    "pass": "passed",
    "fail": "failed",
    "missing": "missing",
    "refused": "not comparable",
    "error": "not scored",
}


def _difference(mismatch: Mismatch, link: str) -> str:
    condition, detail, *values = mismatch
    shown = ("unset" if v is None else f"{v:.6g}" if isinstance(v, float) else str(v)[:24] for v in values)
    change = f"{detail} {link.join(shown)}".strip()
    return f"another {_CONDITIONS.get(condition, condition.replace('_', ' '))} ({change})"


def refusal(mismatch: Mismatch) -> str:
    return f"the baseline was made with {_difference(mismatch, ', now ')}"


def sentence(reason: Reason) -> str:
    match reason:
        case Reason(Cause.MISMATCH, (mismatch,)):
            return refusal(mismatch)
        case Reason(Cause.UNLIKE_ANCHOR, (mismatch,)):
            return f"no BD-rate: a rung was scored with {_difference(mismatch, ' against ')}"
        case Reason(Cause.BAD_SECOND, (start, jod, floor)):
            return f"the second from {timestamp(start)} has {jod:.4f} JOD, below {floor:g}"
        case Reason(Cause.BAD_SHOT, (index, shot, floor)):
            named = shot_text(index, Moment(*(shot[name] for name in Moment._fields)))
            return f"{named}, has {shot['jod']:.4f} JOD, below {floor:g}"
        case Reason(Cause.IDLE_LIMIT, (name,)):
            return f"{flag(name)} has nothing to judge: {_IDLE.get(name, 'no pair has a score')}"
        case Reason(Cause.DROPPED_LIMIT, (name,)):
            return f"the shards left {flag(name)} to the merge; give it here too"
    return _SENTENCES[reason.cause].format(*reason.facts)


def sentences(reasons: Iterable[Reason]) -> list[str]:
    return [sentence(reason) for reason in reasons]


def about_pair(entry: Entry) -> list[str]:
    new = ["new; the baseline has no score for it, so only the floors apply"] * (entry.standing == "new")
    return sentences(entry.reasons) + new


def about_ladder(ladder: Ladder) -> str:
    if ladder.standing == "new":
        return "no baseline has it, so it has no BD-rate"
    sides = ("this run", "the baseline")
    return "; ".join([*sentences(ladder.reasons), *_rates(ladder), *warnings(ladder, *sides), *remarks(ladder, *sides)])


def _rates(ladder: Ladder) -> list[str]:
    """The BD-rate and the gated one, as far as they differ and the reasons do not give them."""
    plain, gated = (None if rate is None else f"{rate:+z.2f}%" for rate in (ladder.bd_rate, ladder.gated_bd_rate))
    if any(reason.cause == Cause.BD_RATE for reason in ladder.reasons):
        return [f"BD-rate {plain}"] * (plain not in (None, gated))
    if plain:
        return [f"BD-rate {plain}" + f", gated {gated}" * (gated not in (None, plain))]
    return [f"gated BD-rate {gated}, though the curves allow no ordinary one"] * (not ladder.reasons)


def warnings(ladder: Ladder, own: str, other: str) -> list[str]:
    """Why its BD-rate may mislead. `own` and `other` name the two sides."""
    if (overlap := ladder.overlap) is None:
        return []
    found = [
        f"{', '.join(names)} of {side} may be ruined, being far below the other rungs"
        for side, *rungs in ((own, ladder.rungs, ladder.baseline_rungs), (other, ladder.baseline_rungs, ladder.rungs))
        if (names := suspects(*rungs))
    ]
    if overlap < LEAST_OVERLAP:
        share = math.floor(round(100 * overlap, 6))
        found.append(
            f"the ladders overlap in only {share}% of their range of quality, and the BD-rate ignores the rest"
        )
    return found


def remarks(ladder: Ladder, own: str, other: str) -> list[str]:
    """What a reader of its BD-rate should know. `own` and `other` name the two sides."""
    found = [
        f"the hull of {side} drops {', '.join(names)}"
        for side, rungs in ((own, ladder.rungs), (other, ladder.baseline_rungs))
        if (names := dropped(rungs))
    ]
    if ladder.by_file_size:
        found.append("the rates count whole files, with any sound, as results of the first release do")
    return found if ladder.deltas else []


def headline(verdict: Verdict) -> str:
    counts = Counter(entry.status for entry in verdict.entries)
    parts = [f"{counts[status]} {word}" for status, word in _STATUSES.items() if counts[status] or status == "pass"]
    if failed := sum(ladder.status == "fail" for ladder in verdict.ladders):
        parts.append(f"{failed} of {len(verdict.ladders)} ladders failed")
    if verdict.faults:
        parts.append("the gate is incomplete")
    return f"{('PASS', 'FAIL', 'ERROR', 'ERROR')[verdict.exit_code]}: {', '.join(parts)}"


def by_standing(items: Sequence[Entry] | Sequence[Ladder]) -> dict[str, int]:
    counts = Counter(item.standing for item in items)
    return {standing: counts[standing] for standing in get_args(Standing)}


def account(verdict: Verdict) -> str:
    """What became of every pair and ladder, and of the limits that a shard could not apply."""
    parts = [
        f"{label}: {', '.join(f'{count} {standing}' for standing, count in by_standing(items).items() if count)}."
        for label, items in (("Pairs", verdict.entries), ("Ladders", verdict.ladders))
        if items
    ]
    if verdict.deferred:
        parts.append(f"Left to the merge: {', '.join(map(flag, verdict.deferred))}.")
    return " ".join(parts)
