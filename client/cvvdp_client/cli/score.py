"""`cvvdp-client score`."""

import argparse
import json
from collections import deque
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

from cvvdp_client.cli import console, flags, naming
from cvvdp_client.errors import InputError
from cvvdp_client.media.options import Options
from cvvdp_client.reports import reference, text
from cvvdp_client.reports.diagnosis import diagnosis
from cvvdp_client.reports.frames import frames_text
from cvvdp_client.scoring.metrics import JOD, other_metrics
from cvvdp_client.scoring.run import Outcome, Request
from cvvdp_client.scoring.session import Session
from cvvdp_client.system import outputs, resources
from cvvdp_core.config import Config

_DUMPS = {"temporal": "temp_channels", "lpyr": "lpyr", "difference": "diff"}  # and the reference's file names
_LIGHT = "dm-preview-exr"  # the reference's name for --dm-preview, among its metrics
_NEAREST = {
    "-i": "`cvvdp-client batch` scores many pairs in one process, as does a Scorer in Python",
    "--ffmpeg-cc": "colours follow the file's tags, or --range and --matrix",
    "dm-preview": "--dm-preview writes the display's light, as OpenEXR",
    "cvvdp-ml": "the nearest is cvvdp itself, which has no learned part",
}
_NEAREST["--interactive"] = _NEAREST["-i"]


def _refuse_what_only_the_reference_has(word: str) -> None:
    for start, nearest in _NEAREST.items():
        if word.startswith(start):
            raise InputError(f"{word} is not offered; {nearest}")


class _NotOffered(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        _refuse_what_only_the_reference_has(option_string or "")


def configure(parser: flags.Parser) -> None:
    parser.usage = "%(prog)s TEST REF [options]\n       %(prog)s -t TEST... -r REF... [options]"
    parser.add_argument(
        "files", nargs="*", metavar="TEST REF", help="files, patterns such as %%04d.png, or - for stdin"
    )
    parser.add_argument("-t", "--test", nargs="+", action="extend", help="test files or wildcards")
    parser.add_argument("-r", "--ref", nargs="+", action="extend", help="one reference, or one for each test")
    flags.add_quiet(parser)
    group = parser.add_argument_group("output")
    add = group.add_argument
    add("--json", action="store_true", help="print a JSON object, on one line, for each pair")
    flags.add_metrics(parser, group)
    add("--per-frame", type=Path, metavar="FILE", help="write a row for each frame, as CSV or, by its name, JSON")
    add("--worst-frames", type=Path, metavar="DIR", help="write the worst frames and their heat maps as PNG")
    add("--html", type=Path, metavar="FILE", help="write a self-contained page")
    add("--result", type=Path, metavar="FILE", help="write the reference's CSV")
    add("-o", "--output-dir", type=Path, default=Path(), metavar="DIR", help="where the files below go")
    add("--heatmap", choices=("none", "raw", "threshold", "supra-threshold"), help="write <test>_heatmap.png or .mp4")
    distogram = add(
        "-g",
        "--distogram",
        nargs="?",
        type=flags.number,
        const=True,
        metavar="MAX_JOD",
        help="write <test>_distogram.png",
    )
    add("-x", "--features", action="store_true", help="write <test>_fmap.json")
    dumps = add(
        "--dump-channels", nargs="+", action="extend", choices=_DUMPS, help="write pictures of intermediate values"
    )
    add("--dm-preview", action="store_true", help="write the light that the display model emits, as OpenEXR")
    # The reference's spellings, so that its scripts run. Frames are always counted exactly.
    add("-v", "--verbose", "--count-frames", action="store_true", help=argparse.SUPPRESS)
    add("-i", "--interactive", "--ffmpeg-cc", action=_NotOffered, nargs=0, help=argparse.SUPPRESS)
    parser.loosen(distogram, flags.is_number)
    parser.loosen(dumps, str.isalpha)
    flags.add_scoring(parser)
    flags.add_memory(flags.add_engine(parser))


def _pairs(args: argparse.Namespace) -> list[tuple[str, str]]:
    if args.test and args.ref and not args.files:
        return flags.match_up(flags.expand(args.test), flags.expand(args.ref))
    if len(args.files) != 2 or args.test or args.ref:
        raise InputError("give TEST REF, or -t TEST... -r REF... (see cvvdp-client score --help)")
    return [tuple(args.files)]


def _kinds(args: argparse.Namespace) -> list[str]:
    """The files that are asked for about each test, by the word that ends their names."""
    light = args.dm_preview or _LIGHT in args.metric
    asked = {"heatmap": args.heatmap not in (None, "none"), "distogram": args.distogram, "fmap": args.features}
    asked |= {"light_test": light, "light_ref": light} | {_DUMPS[kind]: True for kind in args.dump_channels or ()}
    return [kind for kind, wanted in asked.items() if wanted]


def _observers(args: argparse.Namespace, stem: Path) -> list[Any]:
    """Those that write files as the frames pass."""
    observers: list[Any] = []
    if "heatmap" in _kinds(args):
        from cvvdp_client.visuals.heatmap import HeatmapFile

        observers.append(HeatmapFile(args.heatmap, stem))
    if args.dump_channels:
        from cvvdp_client.visuals.dumps import ChannelDumps

        observers.append(ChannelDumps({kind: _DUMPS[kind] for kind in args.dump_channels}, stem))
    if "light_test" in _kinds(args):
        from cvvdp_client.visuals.dumps import LightPreview

        observers.append(LightPreview(stem))
    return observers


def _metrics(args: argparse.Namespace) -> list[str]:
    """Those that are asked for, in their order. -q and --result give these and no others, as in the reference."""
    names = [name for name in dict.fromkeys(args.metric) if name != _LIGHT]
    for name in names:
        _refuse_what_only_the_reference_has(name)
    return names if other_metrics(names) else [JOD]


def _print(outcome: Outcome, args: argparse.Namespace) -> None:
    result = outcome.result
    values = reference.values(result)
    if args.json:
        lines = [json.dumps(result.to_dict(), allow_nan=False)]
    elif args.quiet:
        lines = [f"{values[name]:.4f}" for name in _metrics(args)]
    else:
        length = f"{result.frames} frames at {result.fps:.5g} fps" if result.fps else "image"
        lines = [
            f"test:      {result.test}",
            f"reference: {result.ref}",
            f"scored:    {result.width}x{result.height}, {length}; {result.engine} engine on {result.device}",
            f'report as: "{result.report_line}"',
            diagnosis(outcome),
            *(reference.score_line(name, value) for name, value in values.items()),
        ]
    print("\n".join(map(text.printable, lines)), flush=True)


class _Job(NamedTuple):
    test: str
    ref: str
    stem: Path
    page: Path | None
    per_frame: Path | None


def _jobs(args: argparse.Namespace) -> list[_Job]:
    pairs = _pairs(args)
    stems = naming.stems([test for test, _ in pairs], args.output_dir)

    def own(path: Path | None, stem: Path) -> Path | None:
        """With several pairs, each gets a file of its own."""
        return path.with_stem(f"{path.stem}_{stem.name}") if path and pairs[1:] else path

    return [
        _Job(*pair, stem, own(args.html, stem), own(args.per_frame, stem))
        for pair, stem in zip(pairs, stems, strict=True)
    ]


class _Followers:
    """What follows the scoring of one job."""

    def __init__(self, job: _Job, args: argparse.Namespace) -> None:
        self.job, self.writers = job, _observers(args, job.stem)
        self.worst: Any = None
        if job.page or args.worst_frames:
            from cvvdp_client.visuals.worst import WorstFrames

            self.worst = WorstFrames()
        self.warnings: list[str] = []  # that wait for its turn

    def request(self, progress: console.Progress, is_only: bool) -> Request:
        observers = [*self.writers, *filter(None, [self.worst])]
        return Request(self.job.test, observers, console.warn if is_only else self.warnings.append, progress)


def _endings(
    session: Session, jobs: list[_Job], options: Options, args: argparse.Namespace
) -> Iterator[tuple[_Followers, Outcome | Exception]]:
    """In the order of the jobs. Neighbours with one reference are scored together, but each warns in its own turn."""
    progress, metrics = console.Progress("frame", args.quiet), other_metrics(_metrics(args))
    for ref, neighbours in groupby(jobs, lambda job: job.ref):
        waiting = deque(_Followers(job, args) for job in neighbours)
        requests = (each.request(progress, is_only=len(jobs) == 1) for each in list(waiting))
        endings = session.run_each(requests, ref, options, metrics)
        while waiting:
            with progress:
                ending = next(endings)
            for warning in waiting[0].warnings:
                console.warn(warning)
            yield waiting.popleft(), ending


def _report(followers: _Followers, outcome: Outcome, inputs: list[Any], args: argparse.Namespace) -> None:
    (test, _, stem, page, per_frame), worst = followers.job, followers.worst
    contents: dict[Path, str | bytes] = {}
    if per_frame:
        contents[per_frame] = frames_text(outcome.breakdown.frame_table(), per_frame)
    if args.worst_frames:
        from cvvdp_client.visuals.worst import scale_for

        stills = worst.files(args.worst_frames / stem.name, scale_for(outcome.result.jod))
        outputs.check_targets(stills, inputs)  # their names follow the scores
        contents |= stills
    if args.features:
        contents[Path(f"{stem}_fmap.json")] = reference.features_json(outcome.result)
    if args.distogram:
        from cvvdp_client.visuals.distogram import distogram_file

        contents[Path(f"{stem}_distogram.png")] = distogram_file(
            outcome.breakdown, outcome.result.frequencies, None if args.distogram is True else args.distogram
        )
    if page:
        from cvvdp_client.reports.score_page import score_page

        contents[page] = score_page(outcome, worst)
    for path, content in contents.items():
        outputs.write(path, content)
    written = [*contents, *(path for writer in followers.writers for path in writer.paths)]
    naming.claim(written, test)
    if written and not args.quiet:
        console.say(
            "wrote " + ", ".join(map(str, written[:8])) + (f" and {len(written) - 8} more" if written[8:] else "")
        )


def run(args: argparse.Namespace) -> int:
    if args.display == "?":
        from cvvdp_client.cli import displays

        return displays.run(args)
    jobs, options, metrics = _jobs(args), flags.read_options(args), _metrics(args)
    if args.distogram is not None and args.distogram <= 0:
        raise InputError(f"--distogram must be above 0, not {args.distogram:g}")
    config = Config(options.config_paths, console.warn)
    options = replace(options, config_paths=config.paths)
    inputs: list[Any] = [
        *(name for job in jobs for name in job[:2]),
        *config.files,
        args.tls_ca,
        args.tls_cert,
        args.tls_key,
    ]
    targets = [args.result, *(path for job in jobs for path in (job.page, job.per_frame))]
    outputs.check_targets(
        [*targets, *naming.derived([job.stem for job in jobs], _kinds(args), args.output_dir)], inputs
    )
    outputs.check_folder(args.worst_frames)
    results, status = [], 0
    with closing(Session(flags.read_setup(args), resources.allowance(args.memory))) as session:
        try:
            for followers, ending in _endings(session, jobs, options, args):
                try:
                    if isinstance(ending, Exception):
                        raise ending
                    _print(ending, args)
                    results.append(ending.result)
                    _report(followers, ending, inputs, args)
                except InputError as error:
                    status = console.fail(error, args.debug)
                    if error is ending and args.quiet and not args.json and jobs[1:]:
                        print("nan\n" * len(metrics), end="", flush=True)  # so that each line still belongs to its pair
        finally:
            if args.result and results:
                outputs.write(args.result, reference.result_csv(results, metrics))
    return status
