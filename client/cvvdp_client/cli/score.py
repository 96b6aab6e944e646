"""`cvvdp-client score`."""

import argparse
import json
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple
from weakref import proxy

from cvvdp_client.cli import console, flags, naming
from cvvdp_client.cli.pair_files import FILES, STDOUT, PairFiles
from cvvdp_client.cluster import open_session
from cvvdp_client.errors import InputError, flag
from cvvdp_client.options import Options
from cvvdp_client.reports import reference, text
from cvvdp_client.reports.diagnosis import diagnosis, extent, omissions, shot_text, worst_shots
from cvvdp_client.reports.frames import LiveRows
from cvvdp_client.result import Result
from cvvdp_client.scoring.chunks import Cache
from cvvdp_client.scoring.metrics import JOD, other_metrics
from cvvdp_client.scoring.opening import rungs_of
from cvvdp_client.scoring.run import OnProgress, Run
from cvvdp_client.scoring.session import Session
from cvvdp_client.sources.location import is_pipe
from cvvdp_client.system import outputs, resources
from cvvdp_core.config import AnyDisplay, Config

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
        "files",
        nargs="*",
        metavar="TEST REF",
        help="files, URLs, playlists, patterns such as %%04d.png, or - for stdin",
    )
    parser.add_argument("-t", "--test", nargs="+", action="extend", help="test files or wildcards")
    parser.add_argument("-r", "--ref", nargs="+", action="extend", help="one reference, or one for each test")
    flags.add_quiet(parser)
    group = parser.add_argument_group("output")
    add = group.add_argument
    add("--json", action="store_true", help="print a JSON object, on one line, for each pair")
    flags.add_metrics(parser, group)
    add("--result", type=Path, metavar="FILE", help="write the reference's CSV")
    add("-o", "--output-dir", type=Path, default=Path(), metavar="DIR", help="where files named after the test go")
    for name, kind in FILES.items():
        action = add(*filter(None, [kind.short, flag(name)]), help=kind.help, **kind.keywords)
        if kind.takes:
            parser.loosen(action, kind.takes)
    # The reference's spellings, so that its scripts run. Frames are always counted exactly.
    add("-v", "--verbose", "--count-frames", action="store_true", help=argparse.SUPPRESS)
    add("-i", "--interactive", "--ffmpeg-cc", action=_NotOffered, nargs=0, help=argparse.SUPPRESS)
    flags.add_scoring(parser)
    group = flags.add_for_titles(parser, lambda args: bool(args.test or args.files[1:]))
    group.add_argument("--cache", type=Path, metavar="DIR", help="keep finished chunks here, and resume from them")
    flags.add_memory(flags.add_engine(parser))


class _Pair(NamedTuple):
    test: str
    ref: str
    display: AnyDisplay | None  # one of --displays


def _named(args: argparse.Namespace) -> list[tuple[str, str]]:
    if args.test and args.ref and not args.files:
        return flags.match_up(flags.sources(args.test), flags.sources(args.ref))
    if len(args.files) != 2 or args.test or args.ref:
        raise InputError("give TEST REF, or -t TEST... -r REF... (see cvvdp-client score --help)")
    return [(flags.source(args.files[0]), flags.source(args.files[1]))]


def _metrics(args: argparse.Namespace) -> list[str]:
    """Those that are asked for, in their order. -q and --result give these and no others, as in the reference."""
    names = [name for name in dict.fromkeys(args.metric) if name != _LIGHT]
    for name in names:
        _refuse_what_only_the_reference_has(name)
    return names if other_metrics(names) else [JOD]


def _print(result: Result, args: argparse.Namespace) -> None:
    values = reference.values(result)
    if args.json:
        lines = [json.dumps(result.to_dict(), allow_nan=False)]
    elif args.quiet:
        lines = [f"{values[name]:.4f}" for name in _metrics(args)]
    else:
        length = extent(result, "fps") if result.fps else "image"
        shots, estimate = worst_shots(result), result.estimate
        lines = [
            f"test:      {result.test}",
            f"reference: {result.ref}",
            f"scored:    {result.width}x{result.height}, {length}; {result.engine} engine on {result.device}",
            *([f"left out:  {omissions(result)}"] if result.fast else []),
            f'report as: "{result.report_line}"',
            diagnosis(result),
            *[f"The worst of {len(result.shots)} shots:"] * bool(shots),
            *(f"  {shot.jod:.4f} JOD: {shot_text(index, shot)}" for index, shot in shots),
            *(reference.score_line(name, value) + " (estimate)" * bool(estimate) for name, value in values.items()),
            *([f"95% interval: {estimate.low:.4f} to {estimate.high:.4f} JOD"] if estimate else []),
        ]
    is_taken = args.per_frame == STDOUT and not args.json  # the rows must stay a table
    print("\n".join(map(text.printable, lines)), file=sys.stderr if is_taken else sys.stdout, flush=True)


def _progress_of(run: Run, progress: console.Progress, quiet: bool) -> OnProgress:
    is_said = quiet

    def show(done: int, total: int | None) -> None:
        nonlocal is_said
        if run.reused and not is_said:
            is_said = True
            console.say(
                f"resuming {run.job.test.name} at frame {run.job.start}, with {run.reused} frames from the cache"
            )
        progress(done, total, lambda: f"{run.jod_so_far():.3f} JOD so far")

    return show


def _outcomes(
    session: Session, pairs: list[_Pair], files: list[PairFiles], options: Options, args: argparse.Namespace
) -> Iterator[tuple[_Pair, PairFiles, Result | Exception]]:
    """In the order of the pairs. Neighbours with one reference are scored together, but each warns in its own turn."""
    progress, metrics = console.Progress("frame", args.quiet), other_metrics(_metrics(args))
    cache = Cache.of(args.cache, args.retry_for) if args.cache else None

    def run_of(pair: _Pair, its_files: PairFiles, warnings: list[str]) -> Run:
        observers = its_files.observers(
            bool(cache or options.sample or args.cluster) and not any(map(is_pipe, pair[:2]))
        )
        rows = LiveRows(args.json) if args.per_frame == STDOUT else None
        run = Run(pair.test, observers, warnings.append if pairs[1:] else console.warn, None, cache, rows, pair.display)
        run.on_progress = _progress_of(proxy(run), progress, args.quiet)
        return run

    for ref, neighbours in groupby(pairs, lambda pair: pair.ref):
        waiting = deque((pair, files.pop(), list[str]()) for pair in neighbours)
        outcomes = session.run_each((run_of(*each) for each in list(waiting)), ref, options, metrics)
        while waiting:
            with progress:
                outcome = next(outcomes)
            pair, its_files, warnings = waiting.popleft()
            for warning in warnings:
                console.warn(warning)
            yield pair, its_files, outcome


def _write(test: str, files: PairFiles, result: Result, inputs: list[Any], args: argparse.Namespace) -> None:
    contents = files.contents(result)
    if args.worst_frames:
        outputs.check_targets(contents, inputs)  # their names follow the scores
    for path, content in contents.items():
        outputs.write(path, content)
    written = [*contents, *files.written]
    naming.claim(written, test)
    if written and not args.quiet:
        console.say(
            "wrote " + ", ".join(map(str, written[:8])) + (f" and {len(written) - 8} more" if written[8:] else "")
        )


def run(args: argparse.Namespace) -> int:
    if args.display == "?":
        from cvvdp_client.cli import displays

        return displays.run(args)
    options, setup, metrics, given = flags.read_options(args), flags.read_setup(args), _metrics(args), _named(args)
    given = [(rung, ref) for test, ref in given for rung in rungs_of(test, ref, options, setup.retry_for) or [test]]
    pairs = [_Pair(*pair, display) for pair in given for display in options.each_display]
    if args.distogram is not None and args.distogram <= 0:
        raise InputError(f"--distogram must be above 0, not {args.distogram:g}")
    if args.sample and args.result:
        raise InputError("--result would store an estimate as a score, so it cannot go with --sample; use --json")
    if args.per_frame == STDOUT and pairs[1:]:
        raise InputError("--per-frame - takes one pair, since its rows do not say which they are of")
    if args.per_frame == STDOUT and "xpsnr" in metrics:
        raise InputError("xpsnr is of the plane that ends up worst, so --per-frame - cannot give it; xpsnr-y will do")
    args.dm_preview |= _LIGHT in args.metric
    config = Config(options.config_paths, console.warn)
    options = replace(options, config_paths=config.paths)
    for display in options.displays:
        config.display(display)
    stems = naming.stems([test for test, _ in given], args.output_dir, args.displays or ())
    files = [PairFiles(args, stem, bool(pairs[1:])) for stem in stems]
    inputs: list[Any] = [
        *(name for pair in given for name in pair),
        *config.files,
        args.shots if isinstance(args.shots, str) else None,
        args.tls_ca,
        args.tls_cert,
        args.tls_key,
    ]
    named = [args.result, *(path for each in files for path in each.named)]
    outputs.check_targets([*named, *naming.derived(stems, files[0].words, args.output_dir)], inputs)
    outputs.check_folder(args.worst_frames)
    files.reverse()  # each is taken off the end, and let go with its pictures
    results, status = [], 0
    with closing(open_session(setup, resources.allowance(args.memory), console.warn)) as session:
        try:
            for pair, its_files, outcome in _outcomes(session, pairs, files, options, args):
                try:
                    if isinstance(outcome, Exception):
                        raise outcome
                    _print(outcome, args)
                    results.append(outcome)
                    if its_files.worst and its_files.revisits:
                        again = Run(pair.test, display=pair.display)
                        its_files.worst.revisit(outcome, partial(session.show_part, again, pair.ref, options))
                    _write(pair.test, its_files, outcome, inputs, args)
                except InputError as error:
                    status = console.fail(error, args.debug)
                    if error is outcome and args.quiet and not args.json and pairs[1:]:
                        print("nan\n" * len(metrics), end="", flush=True)  # so that each line still belongs to its pair
        finally:
            if args.result and results:
                outputs.write(args.result, reference.result_csv(results, metrics))
    return status
