"""Takes a pair through the first two steps: probes its sources, and resolves their Job."""

import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from cvvdp_client.errors import InputError
from cvvdp_client.options import Options, parse_frames, parse_size, per_side
from cvvdp_client.resolving.job import Job
from cvvdp_client.resolving.resolve import resolve
from cvvdp_client.scoring.alignment import aligned
from cvvdp_client.scoring.chunks import Cache, Chunks
from cvvdp_client.scoring.observer import Observer
from cvvdp_client.sources import playlists
from cvvdp_client.sources.contents import files_behind, lists_files
from cvvdp_client.sources.facts import Reading
from cvvdp_client.sources.playlists.parts import Variant
from cvvdp_client.sources.source import Input, Source, at_once, can_be_read_again
from cvvdp_client.system.addresses import as_name
from cvvdp_core.config import Config
from cvvdp_core.errors import Warn


def source_of(
    given: Input, index: int, options: Options, decoder_threads: int = 1, retry_for: float | None = None
) -> Source:
    """For the test, side 0, or the reference, side 1."""
    reading = Reading(
        threads=decoder_threads,
        film_grain=per_side(options.film_grain)[index] != "off",
        raw_size=parse_size(options.raw_size) if options.raw_size else None,
        stream=per_side(options.stream)[index],
        raw_format=options.raw_format,
        filter=(options.test_filter, options.ref_filter)[index],
        retry_for=retry_for,
        dim_order=options.dim_order,
        needs_rate=not options.fps,
        numbers=(*parse_frames(options.frames or ":"), (options.test_offset, options.ref_offset)[index]),
    )
    return Source(given, reading, ("the test", "the reference")[index])


def for_ladder(options: Options, test: Input, ref: Input) -> Options:
    """If only one side is a playlist, a single --stream is for that side."""
    are_playlists = [
        isinstance(side, str | os.PathLike) and playlists.has_suffix(as_name(side)) for side in (test, ref)
    ]
    if options.stream is None or "," in str(options.stream) or are_playlists[0] == are_playlists[1]:
        return options
    return replace(options, stream=f"{options.stream},auto" if are_playlists[0] else f"auto,{options.stream}")


def rungs_of(test: str, ref: Input, options: Options, retry_for: float | None) -> dict[str, Variant]:
    """The variants of a master playlist that are to be scored, by their names. Anything else has none."""
    return playlists.rungs(test, per_side(for_ladder(options, test, ref).stream)[0], retry_for)


def chunks_of(
    test: Input, ref: Input, options: Options, cache: Cache, observers: Sequence[Observer], warn: Warn
) -> Chunks | None:
    """Where a run's chunks are kept. If it cannot use the cache, a warning says why."""
    names = [as_name(side) for side in (test, ref) if isinstance(side, str | os.PathLike)]
    with suppress(InputError, OSError):  # opening them will say what is wrong
        if options.sample:
            reason = "an estimate is never kept"
        elif needy := [observer.output for observer in observers if observer.output]:
            reason = f"{needy[0]} needs every frame"
        elif len(names) < 2 or not all(can_be_read_again(name, None) for name in names):
            reason = "only files can be told from others"
        elif any(lists_files(path) for name in names for path in files_behind(name)[:1]):
            reason = "an ffconcat list does not show when its files change"
        else:
            return Chunks(cache, names[0], names[1], options, warn)
        warn(f"{reason}, so this run cannot resume, and --cache is not used")
    return None


def job_of(test: Source, ref: Source, options: Options, warn: Warn, changing: Collection[str] = ()) -> Job:
    """`changing` names the sides that are known to change their size."""
    config = Config(options.config_paths, warn)
    if test.path == ref.path == "-":
        raise InputError("only one of the two inputs can come from standard input")
    if test.given is ref.given and isinstance(test.given, Iterator):
        raise InputError("the test and the reference are one iterator, so each would get every other frame")
    try:
        facts = at_once([test, ref], lambda source, _: source.probe())
    finally:
        for text in (*test.warnings, *ref.warnings):
            warn(text)
    job = resolve(facts[0], facts[1], options, config, warn).with_scaled(changing)
    return aligned(job, (test, ref), warn) if job.timing.align and job.timing.rate else job
