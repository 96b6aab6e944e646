"""`cvvdp-client correlate`."""

import argparse
import sys
from pathlib import Path

from cvvdp_client.batch import records
from cvvdp_client.cli import console, flags
from cvvdp_client.ratings.agreement import agreement
from cvvdp_client.ratings.reading import read_ratings
from cvvdp_client.reports import agreement as reports
from cvvdp_client.system import outputs
from cvvdp_core.limits import whole_number


def configure(parser: flags.Parser) -> None:
    add = parser.add_argument
    add("results", type=Path, metavar="RESULTS", help="from batch --out, with any other metrics of its -m")
    add(
        "ratings",
        type=Path,
        metavar="RATINGS",
        help="CSV: test or name; mos, dmos or jod; and perhaps ref, display, scene",
    )
    add("--column", metavar="NAME", help="of the ratings, if it has another name or there are several")
    add("--better", choices=("higher", "lower"), help="which ratings are (default: by the column's name)")
    add("--resamples", type=int, default=1000, metavar="N", help="of the bootstrap (default 1000)")
    add("--seed", type=int, default=0, help="of the bootstrap")
    flags.add_quiet(parser)
    add = parser.add_argument_group("reports").add_argument
    add("--json", action="store_true", help="print a JSON object in place of the table")
    add("--html", type=Path, metavar="FILE", help="write a page with the scatter plots")


def run(args: argparse.Namespace) -> int:
    resamples, seed = whole_number("--resamples", args.resamples, 100, 10**6), whole_number("--seed", args.seed, 0)
    outputs.check_targets([args.html], [args.results, args.ratings])
    warnings: list[str] = []

    def warn(text: str) -> None:
        warnings.append(text)
        console.warn(text)

    scale, rated = read_ratings(args.ratings, records.load_whole(args.results)["pairs"], args.column, warn)
    with console.Progress("draw", args.quiet) as progress:
        found = agreement(scale, rated, args.better and args.better == "higher", resamples, seed, warn, progress)
    is_taken = args.html and outputs.descriptor(args.html) == 1 and not args.json  # the page must stay readable
    text = reports.json_text(found, warnings) if args.json else reports.terminal(found, args.quiet)
    print(text, file=sys.stderr if is_taken else sys.stdout)
    if args.html:
        outputs.write(args.html, reports.page(found, warnings))
    return 0
