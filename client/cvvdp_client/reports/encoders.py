"""A comparison of encoders for terminals, programs, spreadsheets and pull requests."""

import json
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from cvvdp_client.batch.encoders import Encoder, EncoderComparison, Rows
from cvvdp_client.batch.ladders import LEAST_RATES, Ladder
from cvvdp_client.batch.reasons import Cause
from cvvdp_client.batch.rungs import Rung, dropped
from cvvdp_client.reports import text, wording
from cvvdp_client.result import SCHEMA
from cvvdp_client.scoring.metrics import JOD, METRICS, heading


def digits(metric: str) -> int:
    return {"JOD": 3, "dB": 2}.get(METRICS[metric].unit, 2 if metric == "vmaf" else 4)


def obstacle(ladder: Ladder, encoder: str, anchor: str) -> str | None:
    """Why a group has no BD-rate."""
    if ladder.standing in ("new", "missing"):
        return f"no BD-rate: {anchor if ladder.standing == 'new' else encoder} has no such group"
    if ladder.reasons and ladder.reasons[0].cause == Cause.FEW_RUNGS:
        _, own, other = ladder.reasons[0].facts
        return f"BD-rate needs {LEAST_RATES} rates on both sides; {encoder} has {own} and {anchor} has {other}"
    return "; ".join(wording.sentences(ladder.reasons)) or None


def headline(comparison: EncoderComparison, encoder: Encoder) -> str:
    if (rate := encoder.mean_bd_rate) is None:
        return f"{encoder.name} could not be compared with {comparison.anchor}."
    compared, groups = len(encoder.compared), len(encoder.ladders)
    share = f"{compared} of {groups}" if compared < groups else str(groups)
    caveat = " See the warnings." * bool(_warnings(comparison, encoder))
    return (
        f"{encoder.name} needs {abs(rate):.1f}% {'fewer' if rate < 0 else 'more'} bits than {comparison.anchor} "
        f"for the same {heading(comparison.metric)}" + (f", as the mean of {share} groups." if groups > 1 else ".")
    ) + caveat


def _sides(comparison: EncoderComparison, encoder: Encoder) -> list[tuple[str, Rows]]:
    return [(encoder.name, encoder.rows), (comparison.anchor, encoder.anchor_rows)]


def _warnings(comparison: EncoderComparison, encoder: Encoder) -> list[str]:
    found = [
        f"{encoder.name}, group {ladder.group}: {warning}"
        for ladder in encoder.ladders
        for warning in wording.warnings(ladder, encoder.name, comparison.anchor)
    ]
    for side, side_rows in _sides(comparison, encoder):
        names = defaultdict(list)
        for name, reason in side_rows.left_out.items():
            if reason.cause != Cause.GROUP_UNSCORABLE:  # that group has an error of its own
                names[wording.sentence(reason)].append(name)
        found += [f"{side}: left out {', '.join(each)}: {why}" for why, each in names.items()]
    return found


def warnings(comparison: EncoderComparison) -> list[str]:
    """The BD-rates that may mislead, and the rows that are in none."""
    return list(dict.fromkeys(line for encoder in comparison.encoders for line in _warnings(comparison, encoder)))


def account(comparison: EncoderComparison) -> str:
    """How many rows of each file are in a BD-rate."""

    def counts(encoder: Encoder) -> str:
        sides = _sides(comparison, encoder)
        return " and ".join(f"{r.counted} of {r.counted + len(r.left_out)} in {side}" for side, r in sides)

    return f"Rows counted: {'; '.join(map(counts, comparison.encoders))}."


def notes(comparison: EncoderComparison) -> list[str]:
    """About each group: why it has no BD-rate, or what its BD-rate leaves out."""
    found = (
        f"{ladder.group}: {note}"
        for encoder in comparison.encoders
        for ladder in encoder.ladders
        for note in (
            obstacle(ladder, encoder.name, comparison.anchor),
            *wording.remarks(ladder, encoder.name, comparison.anchor),
        )
        if note
    )
    return list(dict.fromkeys(found))


def rows(comparison: EncoderComparison) -> list[list[str]]:
    """A heading; then for each encoder its groups and, if there are several, their mean."""
    name, places = heading(comparison.metric), digits(comparison.metric)

    def cells(rate: float | None, quality: float | None, span: tuple[float, float] | None = None) -> list[str]:
        return [
            "" if rate is None else f"{rate:+z.2f}%",
            "" if quality is None else f"{quality:+z.{places}f}",
            " to ".join(f"{end:.{places - 1}f}" for end in span) if span else "",
        ]

    def each() -> Iterator[list[str]]:
        for encoder in comparison.encoders:
            for ladder in encoder.ladders:
                yield [encoder.name, ladder.group, *cells(*ladder.deltas or (None, None))]
            if len(encoder.ladders) > 1:
                yield [encoder.name, "mean", *cells(encoder.mean_bd_rate, encoder.mean_bd_quality)]

    return [["encoder", "group", "BD-rate", f"BD-{name}", f"{name} compared"], *each()]


def terminal(comparison: EncoderComparison, brief: bool) -> str:
    table = [] if brief else [text.columns(rows(comparison), 2), "", text.printable(account(comparison))]
    lines = [*notes(comparison), *(headline(comparison, encoder) for encoder in comparison.encoders)]
    return "\n".join([*table, *map(text.printable, lines)])


def markdown(comparison: EncoderComparison) -> str:
    parts = [
        f"### ColorVideoVDP BD-rate against {text.markdown_text(comparison.anchor)}",
        *(text.markdown_text(headline(comparison, encoder)) for encoder in comparison.encoders),
        "\n".join(f"- **Warning:** {text.markdown_text(warning)}" for warning in warnings(comparison)),
        text.markdown_table(rows(comparison), 2),
        text.markdown_text(account(comparison)),
        "\n".join(f"- {text.markdown_text(note)}" for note in notes(comparison)),
    ]
    return "\n\n".join(filter(None, parts)) + "\n"


def _quality_key(comparison: EncoderComparison) -> str:
    return "bd_jod" if comparison.metric == JOD else "bd_quality"


def csv_table(comparison: EncoderComparison) -> str:
    """A row for each group of each encoder, for their mean, and for each row left out. `kind` tells them apart."""
    key = _quality_key(comparison)
    table: list[dict[str, Any]] = []
    for encoder in comparison.encoders:
        same = {"encoder": encoder.name, "anchor": comparison.anchor, "metric": comparison.metric}
        for ladder in encoder.ladders:
            rate, quality, (low, high) = ladder.deltas or (None, None, (None, None))
            table.append(
                same
                | {"kind": "group", "group": ladder.group, "bd_rate": rate, key: quality, "low": low, "high": high}
                | {
                    "dropped": "; ".join(dropped(ladder.rungs)),
                    "reason": obstacle(ladder, encoder.name, comparison.anchor),
                }
                | {"warnings": "; ".join(wording.warnings(ladder, encoder.name, comparison.anchor))}
            )
        table.append(same | {"kind": "mean", "bd_rate": encoder.mean_bd_rate, key: encoder.mean_bd_quality})
        table += [
            same | {"kind": "left_out", "row": name, "row_of": side, "reason": wording.sentence(reason)}
            for side, side_rows in _sides(comparison, encoder)
            for name, reason in side_rows.left_out.items()
        ]
    head = ["encoder", "group", "bd_rate", key, "low", "high", "anchor", "metric", "kind", "dropped", "reason"]
    head += ["warnings", "row", "row_of"]
    return text.spreadsheet([head, *([row.get(name) for name in head] for row in table)])


def json_text(comparison: EncoderComparison) -> str:
    key = _quality_key(comparison)

    def rungs(side: list[Rung]) -> list[dict[str, Any]]:
        return [rung._asdict() for rung in side]

    def counted(side: Rows) -> dict[str, Any]:
        left_out = [{"name": name, "reason": wording.sentence(reason)} for name, reason in side.left_out.items()]
        return {"counted": side.counted, "left_out": left_out}

    def group(ladder: Ladder, encoder: str) -> dict[str, Any]:
        return {
            "group": ladder.group,
            **dict(zip(("bd_rate", key, "range"), ladder.deltas or (None,) * 3, strict=True)),
            "reason": obstacle(ladder, encoder, comparison.anchor),
            "overlap": ladder.overlap,
            "warnings": wording.warnings(ladder, encoder, comparison.anchor),
            "by_file_size": ladder.by_file_size,
            "dropped": dropped(ladder.rungs),
            "anchor_dropped": dropped(ladder.baseline_rungs),
            "rungs": rungs(ladder.rungs),
            "anchor_rungs": rungs(ladder.baseline_rungs),
        }

    encoders = [
        {
            "name": encoder.name,
            "mean_bd_rate": encoder.mean_bd_rate,
            f"mean_{key}": encoder.mean_bd_quality,
            "groups": [group(ladder, encoder.name) for ladder in encoder.ladders],
            "rows": counted(encoder.rows),
            "anchor_rows": counted(encoder.anchor_rows),
        }
        for encoder in comparison.encoders
    ]
    document = {"schema": SCHEMA, "anchor": comparison.anchor, "metric": comparison.metric, "encoders": encoders}
    return json.dumps(document, allow_nan=False) + "\n"
