"""`cvvdp-client batch`."""

import argparse
from collections.abc import Sequence
from contextlib import closing, suppress
from functools import cache
from pathlib import Path

from cvvdp_client.batch import conditions, manifest, records, shards
from cvvdp_client.batch.expanding import expanded
from cvvdp_client.batch.gate import Verdict, judge
from cvvdp_client.batch.manifest import Row
from cvvdp_client.batch.runner import Capacity, Extras, Runner
from cvvdp_client.batch.settings import Settings
from cvvdp_client.batch.store import Store, journal_path
from cvvdp_client.cli import console, flags, gating, naming
from cvvdp_client.errors import EngineError, InputError
from cvvdp_client.reports import wording
from cvvdp_client.reports.frames import frames_text
from cvvdp_client.scoring.breakdown import FrameTable
from cvvdp_client.scoring.metrics import other_metrics
from cvvdp_client.shot_lists import ShotList
from cvvdp_client.sources.contents import Contents, files_behind
from cvvdp_client.system import outputs
from cvvdp_core.config import Config

_ILLUSTRATED = 20  # failing pairs, worst first, that are scored again for their pictures


def configure(parser: flags.Parser) -> None:
    add = parser.add_argument
    add(
        "manifest",
        nargs="?",
        type=Path,
        metavar="MANIFEST",
        help="CSV: test, ref, and perhaps name, display, min_jod, group, bitrate, start, duration, shots",
    )
    add("-t", "--test", nargs="+", action="extend", metavar="GLOB", help="test files, in place of a manifest")
    add("-r", "--ref", nargs="+", action="extend", metavar="FILE", help="one reference, or one for each test")
    gating.configure(parser)
    group = parser.add_argument_group("beside the JOD")
    flags.add_metrics(parser, group)
    group.add_argument(
        "--per-frame", type=Path, metavar="DIR", help="write a CSV for each pair, with a row for each frame"
    )
    group = parser.add_argument_group("throughput")
    add = group.add_argument
    add("--cache", type=Path, metavar="DIR", help="reuse scores and chunks of the same contents, settings and model")
    add("--shard", metavar="I/N", help="score only part I of N, counting from 1")
    add(
        "--jobs",
        type=int,
        metavar="N",
        help="references at a time (default: one a core, two a server, or 256 on a cluster)",
    )
    flags.add_memory(group)
    flags.add_scoring(parser)
    flags.add_for_titles(parser, lambda args: bool(args.manifest or args.test))
    flags.add_engine(parser)


def _rows(args: argparse.Namespace, config: Config) -> list[Row]:
    if args.manifest and not (args.test or args.ref):
        return manifest.read_manifest(args.manifest, config, console.warn)
    if args.test and args.ref and not args.manifest:
        return manifest.rows_of(flags.match_up(flags.sources(args.test), flags.sources(args.ref)))
    raise InputError("give a MANIFEST, or --test GLOB... --ref FILE... (see cvvdp-client batch --help)")


def _check_ahead(rows: Sequence[Row], baseline: list[records.Record], settings: Settings, contents: Contents) -> None:
    """Say now what will go wrong later. A file that is absent spoils only its own pair; a wrong baseline, the run."""
    before = {record["name"]: record for record in baseline if not record.get("error")}
    check, content = cache(files_behind), cache(contents.of)  # many rows may share a reference of many frames
    for row in rows:
        mismatch = None
        try:
            check(row.test)
            check(row.ref)
            if row.name in before:
                known = {"conditions": conditions.record(settings, row, content(row.ref, settings.streams(row)[1]))}
                mismatch = conditions.mismatch(before[row.name], known)
        except InputError as error:
            console.warn(f"{row.name} will not be scored: {error}")
        if mismatch:
            raise InputError(f"{row.name}: {wording.refusal(mismatch)}; make a new baseline")


def _evidence(runner: Runner, rows: Sequence[Row], verdict: Verdict) -> dict[str, str]:
    from cvvdp_client.reports.diagnosis import diagnosis
    from cvvdp_client.reports.markup import escape
    from cvvdp_client.reports.score_page import evidence
    from cvvdp_client.visuals.worst import WorstFrames

    by_name, failed = (
        {row.name: row for row in rows},
        [entry.name for entry in verdict.entries if entry.status == "fail"],
    )
    parts = dict.fromkeys(
        failed, '<p class="note">No pictures here; <code>cvvdp-client score --html</code> makes them.</p>'
    )
    for name in failed[:_ILLUSTRATED]:
        with suppress(InputError, EngineError):  # the score stands without them
            result = runner.score(by_name[name], worst := WorstFrames(1))
            parts[name] = f"<p>{escape(diagnosis(result))}</p>{evidence(result, worst, level=3)}"
    return parts


def run(args: argparse.Namespace) -> int:
    args.shots = args.shots or args.min_shot_jod is not None
    options, setup, warn = flags.read_options(args), flags.read_setup(args), cache(console.warn)
    capacity, metrics = Capacity.of(setup, args.jobs, args.memory), other_metrics(args.metric)
    settings, contents, journal = Settings(options, warn), Contents(args.cache, setup.retry_for), journal_path(args.out)
    every = expanded(given := _rows(args, settings.config), settings, setup.retry_for)
    rows, shard = (
        (every, None) if args.shard is None else shards.split(args.shard, given, every, args.manifest, settings)
    )
    pictures = {name for row in every for name in (row.test, row.ref)}
    lists = {shots.name for shots in (options.shots, *(row.shots for row in every)) if isinstance(shots, ShotList)}
    inputs = [args.manifest, *pictures, *lists, *settings.config.files, args.tls_ca, args.tls_cert, args.tls_key]
    tables = naming.in_folder([row.name for row in every], args.per_frame, ".csv") if args.per_frame else {}
    limits, baseline = gating.prepare(args, inputs, [journal, *tables.values()])
    _check_ahead(rows, baseline or [], settings, contents)
    store = Store(journal, args.cache, warn)
    finished: list[str] = []

    def done(record: records.Record) -> None:
        finished.append(record["name"])
        if record["error"]:
            console.say(f"error: {record['name']}: {record['error']['message']}")
        for text in record.get("warnings", ()):
            warn(text)
        progress(len(finished), len(rows))

    def write_frames(row: Row, table: FrameTable) -> None:
        outputs.write(tables[row.name], frames_text([table], tables[row.name]), sync=False)

    extras = Extras(metrics, write_frames if tables else None)
    with closing(Runner(setup, settings, contents, store, capacity, extras, warn)) as runner:
        with console.Progress("pair", args.quiet) as progress:
            pairs = runner.run(rows, done)
        if runner.reused and not args.quiet:
            console.say(f"reused {runner.reused} of {len(rows)} scores from the cache or an unfinished run")
        elsewhere = {row.name for row in every} - set(finished) if shard and shard["count"] > 1 else None
        verdict = judge(pairs, baseline, limits, elsewhere)
        status = gating.report(
            args, records.new_results(pairs, shard), verdict, lambda: _evidence(runner, rows, verdict)
        )
    if not any(record["error"] for record in pairs):  # else the next run needs to score only what failed
        store.discard_journal()
    return status
