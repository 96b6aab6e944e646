"""A verdict for the results file, terminals, spreadsheets, CI servers and pull requests."""

from dataclasses import asdict
from typing import Any
from xml.etree import ElementTree

from cvvdp_client.batch.gate import Entry, Verdict
from cvvdp_client.batch.ladders import Ladder
from cvvdp_client.batch.rungs import dropped
from cvvdp_client.reports import table, wording
from cvvdp_client.reports.text import columns, markdown_table, markdown_text, printable, spreadsheet

_MARKDOWN_ROWS = 50
_MARKDOWN_LENGTH = 65536  # characters, which a pull-request comment holds


def _ladder_object(ladder: Ladder) -> dict[str, Any]:
    return {
        "group": ladder.group,
        "points": [[rung.bitrate, rung.quality] for rung in ladder.rungs],
        "baseline_points": [[rung.bitrate, rung.quality] for rung in ladder.baseline_rungs],
        "dropped": dropped(ladder.rungs),
        "baseline_dropped": dropped(ladder.baseline_rungs),
        "by_file_size": ladder.by_file_size,
        "bd_rate": ladder.bd_rate,
        "gated_bd_rate": ladder.gated_bd_rate,
        "bd_jod": ladder.deltas and ladder.deltas.quality,
        "range": ladder.deltas and list(ladder.deltas.span),
        "overlap": ladder.overlap,
        "warnings": wording.warnings(ladder, "this run", "the baseline"),
        "status": ladder.status,
        "standing": ladder.standing,
        "reasons": wording.sentences(ladder.reasons),
    }


def gate_object(verdict: Verdict) -> dict[str, Any]:
    """The `gate` of a results file."""
    findings = [
        {"name": e.name, "status": e.status, "reasons": wording.sentences(e.reasons)}
        for e in verdict.entries
        if e.status != "pass"
    ]
    return {
        "exit_code": verdict.exit_code,
        "limits": asdict(verdict.limits),
        "deferred": verdict.deferred,
        "account": {"pairs": wording.by_standing(verdict.entries), "ladders": wording.by_standing(verdict.ladders)},
        "new": [entry.name for entry in verdict.entries if entry.standing == "new"],
        "findings": findings,
        "ladders": [_ladder_object(ladder) for ladder in verdict.ladders],
        "faults": wording.sentences(verdict.faults),
    }


def _findings(verdict: Verdict) -> list[tuple[str, str]]:
    """What stopped the gate comes first, so that a list that is cut short still shows it."""
    found = [(0, "gate", text) for text in wording.sentences(verdict.faults)]
    ladders = verdict.ladders if verdict.has_baseline else []
    found += [(1 if x.status != "pass" else 3, f"group {x.group}", wording.about_ladder(x)) for x in ladders]
    found += [(2 if e.status != "pass" else 4, e.name, "; ".join(wording.about_pair(e))) for e in verdict.entries]
    return [(name, text) for _, name, text in sorted(found, key=lambda finding: finding[0]) if text]


def _used(verdict: Verdict) -> list[list[str]]:
    """The table, without columns that are empty."""
    shown = table.used(verdict.entries)
    rows = [[e.name, e.status, *(column.text(e) for column in shown)] for e in verdict.entries]
    return [["name", "status", *(column.heading for column in shown)], *rows]


def terminal(verdict: Verdict, brief: bool = False) -> str:
    rows = [] if brief else [columns(_used(verdict)), ""]
    lines = [printable(f"{name}: {text}") for name, text in _findings(verdict)]
    account = [wording.account(verdict)] if not brief or lines or verdict.deferred else []
    return "\n".join([*rows, *lines, *filter(None, account), wording.headline(verdict)])


def csv_table(verdict: Verdict) -> str:
    """A row for each pair; then one for each ladder that failed or is missing, and for each fault of the gate."""
    numbers, metrics = table.COLUMNS, table.asked_columns(verdict.entries)
    texts = ("test", "ref", "display", "group")
    of_ladder = {x.group: {"ladder_standing": x.standing, "bd_rate": x.bd_rate} for x in verdict.ladders}
    rows: list[dict[str, Any]] = [
        {"kind": "pair", "name": e.name, "status": e.status, "standing": e.standing, "reasons": e.reasons}
        | {column.key: column.value(e) for column in (*numbers, *metrics)}
        | {key: e.record.get(key) for key in texts}
        | of_ladder.get(e.record.get("group") or "", {})
        for e in verdict.entries
    ]
    rows += [
        {"kind": "ladder", "name": f"group {x.group}", "status": x.status, "standing": x.standing}
        | {"reasons": x.reasons, "group": x.group, **of_ladder[x.group]}
        for x in verdict.ladders
        if x.status != "pass" or x.standing == "missing"
    ]
    rows += [{"kind": "gate", "name": "gate", "status": "error", "reasons": [fault]} for fault in verdict.faults]

    head = ["name", "status", *(column.key for column in numbers), *texts, "reasons", "kind", "standing"]
    head += ["ladder_standing", "bd_rate", *(column.key for column in metrics)]
    rows = [row | {"reasons": "; ".join(wording.sentences(row["reasons"]))} for row in rows]
    return spreadsheet([head, *([row.get(key) for key in head] for row in rows)])


def _measured(entry: Entry) -> str:
    return ", ".join(f"{column.heading} {text}" for column in table.used([entry]) if (text := column.text(entry)))


def junit(verdict: Verdict) -> str:
    root = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(root, "testsuite", name="cvvdp", skipped="0")
    cases = [("pairs", e.name, e.status, e.reasons, [e.standing, _measured(e)]) for e in verdict.entries]
    cases += [("ladders", x.group, x.status, x.reasons, [x.standing, wording.about_ladder(x)]) for x in verdict.ladders]
    if verdict.faults:
        cases.append(("gate", "limits", "error", verdict.faults, []))
    for kind, name, status, reasons, output in cases:
        case = ElementTree.SubElement(suite, "testcase", classname=f"cvvdp.{kind}", name=printable(name), time="0")
        if status != "pass":
            message = printable("; ".join(wording.sentences(reasons)))
            tag = "error" if status in ("error", "refused") else "failure"
            ElementTree.SubElement(case, tag, message=message, type=status).text = message
        ElementTree.SubElement(case, "system-out").text = printable(": ".join(filter(None, output)))
    ElementTree.SubElement(suite, "system-out").text = printable(wording.account(verdict))
    counts = {
        "tests": len(cases),
        "failures": len(suite.findall("*/failure")),
        "errors": len(suite.findall("*/error")),
        "time": 0,
    }
    for element in (root, suite):
        element.attrib.update({name: str(count) for name, count in counts.items()})
    ElementTree.indent(root)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + ElementTree.tostring(root, "unicode") + "\n"


def markdown(verdict: Verdict, most: int = _MARKDOWN_ROWS) -> str:
    head, *rows = _used(verdict)
    findings = _findings(verdict)
    bullets = [f"- **{markdown_text(name.strip())}**: {markdown_text(text)}" for name, text in findings[:most]]
    if findings[most:]:
        bullets.append(f"- and {len(findings) - most} more")
    parts = [
        f"### ColorVideoVDP {wording.headline(verdict)}",
        wording.account(verdict),
        "\n".join(bullets),
        markdown_table([head, *rows[:most]], 2) if rows else "",
    ]
    if rows[most:]:
        parts.append(f"These are the worst {most} of {len(rows)} pairs.")
    text = "\n\n".join(filter(None, parts)) + "\n"
    return text if len(text) <= _MARKDOWN_LENGTH else markdown(verdict, most // 2)
