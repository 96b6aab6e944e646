"""`cvvdp-client displays`."""

import argparse
import json

from cvvdp_client.cli import console, flags
from cvvdp_client.option_table import options_of
from cvvdp_client.options import Options
from cvvdp_client.reports.text import columns
from cvvdp_client.result import viewing_conditions
from cvvdp_core.config import Config


def configure(parser: flags.Parser) -> None:
    flags.add_option(parser, parser, "config_paths", options_of(Options)["config_paths"])
    parser.add_argument("--json", action="store_true", help="print a JSON object, by name")


def run(args: argparse.Namespace) -> int:
    config = Config(args.config_paths or (), console.warn)
    displays = [config.display(name) for name in config.display_names()]
    if args.json:
        print(json.dumps({d.name: {"width": d.width, "height": d.height, **viewing_conditions(d)} for d in displays}))
        return 0
    rows = [["name", "resolution", "pix/deg", "transfer", "peak cd/m2", "black cd/m2", "ambient lux"]]
    for d in displays:
        light = (f"{value:.4g}" if value < 1000 else f"{value:.0f}" for value in (d.peak, d.black, d.ambient))
        rows.append([d.name, f"{d.width}x{d.height}", f"{d.pixels_per_degree:.1f}", str(d.space.eotf), *light])
    print(columns(rows))
    return 0
