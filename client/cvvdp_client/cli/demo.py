"""`cvvdp-client demo`."""

import argparse
from contextlib import ExitStack, closing
from fractions import Fraction
from pathlib import Path

from cvvdp_client.cli import console, flags
from cvvdp_client.errors import InputError
from cvvdp_client.options import Options
from cvvdp_client.reports.score_page import score_page
from cvvdp_client.reports.text import columns, printable
from cvvdp_client.scoring.run import Run
from cvvdp_client.scoring.session import Session
from cvvdp_client.system import outputs
from cvvdp_client.visuals.encoding import VideoWriter
from cvvdp_client.visuals.scene import scene
from cvvdp_client.visuals.worst import WorstFrames

_FRAMES, _RATE = 45, 30
_QUALITIES = (20, 28, 35, 42)  # x264's CRF


def configure(parser: flags.Parser) -> None:
    parser.add_argument(
        "-o", "--output-dir", type=Path, default=Path("cvvdp-demo"), metavar="DIR", help="default cvvdp-demo"
    )
    flags.add_engine(parser)


def run(args: argparse.Namespace) -> int:
    ref, page = args.output_dir / "ref.mp4", args.output_dir / "report.html"
    tests = {crf: args.output_dir / f"crf{crf}.mp4" for crf in _QUALITIES}
    outputs.check_targets([ref, page, *tests.values()])
    existing = [path for path in (ref, page, *tests.values()) if path.exists()]
    if existing and not all(path in existing for path in tests.values()):  # an earlier demo left all of them
        raise InputError(f"the demo would replace {existing[0]}; choose another folder with --output-dir")
    with closing(Session(flags.read_setup(args))) as session:
        console.say(f"encoding a clip with x264 into {args.output_dir}")
        with ExitStack() as stack:
            writers = [
                VideoWriter(path, Fraction(_RATE), stack, crf=str(crf)) for crf, path in {0: ref, **tests}.items()
            ]
            for frame in range(_FRAMES):
                picture = scene(360, 640, frame / _RATE)
                for writer in writers:
                    writer.write(picture)
        rows = [["encode", "kbit/s", "JOD"]]
        for path in tests.values():
            worst = WorstFrames()
            result = session.run(Run(path, [worst], console.warn), ref, Options(display="standard_fhd"))
            rows.append([str(path), f"{path.stat().st_size * 8e-3 * _RATE / _FRAMES:.0f}", f"{result.jod:.2f}"])
    outputs.write(page, score_page(result, worst))
    print(columns(rows))
    print(
        f"10 JOD means no visible difference from {printable(ref)}. Scored by the {result.engine} engine as"
        f'\n"{result.report_line}"'
    )
    print(f"Open {printable(page)} to see where the last one went wrong.")
    return 0
