"""The limits and reports that `batch`, `compare` and `merge` share."""

import argparse
import sys
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path

from cvvdp_client.batch import conditions, records
from cvvdp_client.batch.gate import Limits, Verdict
from cvvdp_client.cli import console, flags
from cvvdp_client.errors import InputError, flag
from cvvdp_client.option_table import finite_number
from cvvdp_client.reports import wording
from cvvdp_client.reports.formats import FORMATS, Evidence
from cvvdp_client.reports.summaries import terminal
from cvvdp_client.system import outputs


def configure(parser: flags.Parser, baseline: bool = True) -> None:
    flags.add_quiet(parser)
    add = parser.add_argument_group("gate").add_argument
    if baseline:
        add("--baseline", type=Path, metavar="FILE", help="earlier results; each of its pairs must still be there")
    add("--max-drop", type=finite_number, metavar="JOD", help="fail a pair that drops by more, against the baseline")
    add(
        "--min-jod",
        type=finite_number,
        metavar="JOD",
        help="fail a pair below this, unless its row has its own min_jod",
    )
    add("--min-window-jod", type=finite_number, metavar="JOD", help="fail a pair whose worst second is below this")
    add("--min-shot-jod", type=finite_number, metavar="JOD", help="fail a pair whose worst shot is below this")
    add(
        "--max-bd-rate",
        type=finite_number,
        metavar="PERCENT",
        help="fail a group that needs more bits for the same JOD",
    )
    add = parser.add_argument_group("reports").add_argument
    for name, kind in FORMATS.items():
        add(f"--{name}", type=Path, metavar="FILE", help=f"write {kind.description}")


def prepare(
    args: argparse.Namespace, inputs: Iterable[str | Path | None], targets: Iterable[Path | None] = ()
) -> tuple[Limits, list[records.Record] | None]:
    """Check the flags, and read the baseline. `targets` are the files that the run writes beside its reports."""
    limits = Limits(**{field.name: getattr(args, field.name) for field in fields(Limits)})
    limits.check(bool(args.baseline))
    outputs.check_targets([*(getattr(args, name) for name in FORMATS), *targets], [args.baseline, *inputs])
    baseline = records.load_whole(args.baseline, stale=True)["pairs"] if args.baseline else None
    for record in baseline or ():
        if record.get("error"):
            console.warn(f"the baseline has no score for {record['name']}, so a drop there would go unseen")
    return limits, baseline


def report(
    args: argparse.Namespace,
    scored: records.Results,
    verdict: Verdict,
    evidence: Evidence = dict,
) -> int:
    """Write every report that can be written, print the table, and give the exit code."""
    status = verdict.exit_code
    paths = {name: path for name in FORMATS if (path := getattr(args, name))}
    for name, path in paths.items():
        try:
            outputs.write(path, FORMATS[name].render(scored, verdict, evidence))
        except InputError as error:
            if name == "out":
                raise  # the journal then stays
            status = max(status, console.fail(error, args.debug))
    unchecked = {n for e in verdict.entries if e.before and e.now for n in conditions.unrecorded(e.before, e.now)}
    if unchecked:
        names = ", ".join(map(flag, sorted(unchecked)))
        console.warn(
            f"results of an earlier release do not record {names}, so both sides are assumed to have had the same"
        )
    taken = any(outputs.descriptor(path) == 1 for path in paths.values())  # a report there must stay readable
    print(terminal(verdict, args.quiet), file=sys.stderr if taken else sys.stdout)
    for entry in [entry for entry in verdict.entries if entry.status == "refused"][:3]:
        console.say(f"error: {entry.name}: {wording.sentence(entry.reasons[-1])}")
    return status
