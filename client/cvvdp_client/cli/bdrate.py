"""`cvvdp-client bdrate`."""

import argparse
import sys
from pathlib import Path

from cvvdp_client.batch.encoders import compare_encoders
from cvvdp_client.cli import console, flags
from cvvdp_client.errors import InputError
from cvvdp_client.reports import encoders
from cvvdp_client.reports.encoders_page import encoders_page
from cvvdp_client.scoring.metrics import JOD, METRICS
from cvvdp_client.system import outputs

_REPORTS = {
    "markdown": ("Markdown", encoders.markdown),
    "csv": ("CSV", encoders.csv_table),
    "html": ("a page with the curves", encoders_page),
}


def configure(parser: flags.Parser) -> None:
    add = parser.add_argument
    add("anchor", type=Path, metavar="ANCHOR", help="the results (batch --out) of the encoder to compare with")
    add("others", nargs="+", metavar="OTHER", help="the results of each other encoder, which is named after its file")
    add("-m", "--metric", choices=METRICS, default=JOD, metavar="NAME", help="one that the batches measured (cvvdp)")
    flags.add_quiet(parser)
    add = parser.add_argument_group("reports").add_argument
    add("--json", action="store_true", help="print a JSON object in place of the table")
    for name, (description, _) in _REPORTS.items():
        add(f"--{name}", type=Path, metavar="FILE", help=f"write {description}")


def run(args: argparse.Namespace) -> int:
    paths = [args.anchor, *map(Path, flags.expand(args.others))]
    reports = {name: path for name in _REPORTS if (path := getattr(args, name))}
    outputs.check_targets(reports.values(), paths)
    comparison = compare_encoders(paths, args.metric)
    status = comparison.exit_code
    for name, path in reports.items():
        try:
            outputs.write(path, _REPORTS[name][1](comparison))
        except InputError as error:
            status = console.fail(error, args.debug)
    if args.json:
        print(encoders.json_text(comparison), end="")
    else:
        taken = any(outputs.descriptor(path) == 1 for path in reports.values())  # a report there must stay readable
        print(encoders.terminal(comparison, args.quiet), file=sys.stderr if taken else sys.stdout)
    for encoder in comparison.encoders:
        if not encoder.ladders:
            console.say(f"error: neither {encoder.name} nor {comparison.anchor} has any pair")
        for ladder in encoder.ladders:
            if why := encoders.obstacle(ladder, encoder.name, comparison.anchor):
                is_fatal = ladder.standing == "unscorable" or not encoder.compared
                console.say(f"{'error' if is_fatal else 'warning'}: {encoder.name}, group {ladder.group}: {why}")
    for warning in encoders.warnings(comparison):
        console.warn(warning)
    return status
