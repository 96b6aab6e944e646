"""`cvvdp-client export`."""

import argparse
from fractions import Fraction
from importlib.util import find_spec
from pathlib import Path

from cvvdp_client.cli import console, flags
from cvvdp_client.errors import EngineError, InputError
from cvvdp_client.option_table import options_of
from cvvdp_client.options import Options, parse_size
from cvvdp_client.reports.text import columns, printable
from cvvdp_client.resolving.resolve import resolve
from cvvdp_client.sources.facts import Facts
from cvvdp_client.system import outputs
from cvvdp_core.coding import Coding
from cvvdp_core.colour import YCBCR_TO_RGB
from cvvdp_core.config import Config

_STEPS = {"420": (2, 2), "422": (1, 2), "444": (1, 1)}


def configure(parser: flags.Parser) -> None:
    parser.add_argument("out", type=Path, metavar="FILE", help="the ONNX file to write")
    flags.add_quiet(parser)
    group = parser.add_argument_group("inputs")
    add = group.add_argument
    add("--size", required=True, metavar="WxH", help="of the frames")
    flags.add_option(parser, group, "fps", options_of(Options)["fps"]._replace(help="for video; without it, an image"))
    add("--bits", type=int, choices=range(8, 17), metavar="8..16", help="default 8, as uint8; more are uint16")
    add("--float", action="store_true", help="float32 R′G′B′: from 0 to 1, or cd/m² on a linear display")
    add("--ycbcr", choices=_STEPS, help="three planes in place of R′G′B′")
    add("--matrix", choices=YCBCR_TO_RGB, help="of the planes (default bt709)")
    add("--range", choices=("limited", "full"), help="default limited for planes, and full for R′G′B′")
    add("--for-gpu", action="store_true", help="take each frame whole, and not in tiles that suit a CPU's cache")
    flags.add_group(parser, Options, "display")


def _facts(args: argparse.Namespace) -> Facts:
    """As an untagged file would state them."""
    if args.float and (args.bits or args.ycbcr or args.range):
        raise InputError("--float is R′G′B′ with no codes, so it cannot go with --bits, --ycbcr or --range")
    if args.matrix and not args.ycbcr:
        raise InputError("--matrix is for the planes of --ycbcr")
    width, height = parse_size(args.size, "--size")
    bits, matrix = None if args.float else args.bits or 8, args.ycbcr and "bt709"
    coding = Coding(height, width, bits, matrix, not args.ycbcr, _STEPS.get(args.ycbcr, (1, 1)))
    rate = Fraction(args.fps) if args.fps else None
    return Facts("the model's input", coding, "", "array", rate=rate, count=None if rate else 1)


def run(args: argparse.Namespace) -> int:
    options, facts = flags.read_options(args), _facts(args)
    config = Config(options.config_paths, console.warn)
    outputs.check_targets([args.out], config.files)
    job = resolve(facts, facts, options, config, console.warn)
    if args.ycbcr and not args.matrix and job.display.transfer in ("PQ", "HLG"):
        console.warn("the planes are read as bt709, which is rare for HDR (--matrix)")
    if not find_spec("onnx"):
        raise EngineError("export needs the onnx package: install cvvdp-client[onnx], or beside [gpu], onnx alone")
    from cvvdp_client.embedding import graphs, model

    built = model.build(job, args.for_gpu)
    outputs.write(args.out, built.SerializeToString(deterministic=True))
    if not args.quiet:
        kinds = (("input", built.graph.input), ("output", built.graph.output))
        table = columns([[kind, *graphs.described(tensor)] for kind, tensors in kinds for tensor in tensors], 4)
        for line in (f"wrote {args.out}", *table.splitlines(), f'report as: "{model.metadata(job)["report_line"]}"'):
            console.say(printable(line))
    return 0
