"""The loop: reads a range of a reference and its tests in step, and pushes the frames through an engine."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import islice

from cvvdp_client.engines.base import Engine, FrameSet, Stream, Streams, drive
from cvvdp_client.errors import InputError
from cvvdp_client.resolving.job import Job
from cvvdp_client.scoring.chunks import ChunkClock
from cvvdp_client.scoring.pairing import Pairing
from cvvdp_client.scoring.preparing import check_levels
from cvvdp_client.scoring.reading import read_ahead, title_frames
from cvvdp_client.scoring.run import Run
from cvvdp_client.sources.facts import Picture
from cvvdp_client.sources.source import Source
from cvvdp_client.system.iterators import peek
from cvvdp_core import temporal
from cvvdp_core.plan import Plan

OpenStream = Callable[[Sequence[Plan], int, bool, ExitStack], tuple[Engine, Stream]]  # Plans, first frame, heat


def frames_read(job: Job) -> tuple[int, int, int | None]:
    """For a Job's range: the first frame that is read, how many are needed to start, and where reading stops."""
    history = temporal.filter_length(job.fps) - 1
    first = max(job.start - history, 0)  # the frames before the range warm the temporal filters up
    # The first frames show whether the title is an image, and symmetric padding mirrors them.
    needed = max(2, job.start - first + 1, history + 1 if job.padding == "symmetric" else 0)
    beyond = 1 + abs(job.timing.shift) + job.timing.slack  # these show whether both sides go on
    return first, needed, job.stop and max(job.stop + beyond, first + needed)


def stream(runs: Sequence[Run], ref: Source, open_stream: OpenStream) -> None:
    """Adds the Parts of its Job's range to each run. The Jobs share the frames of `ref`; one test is a group of one."""
    job = runs[0].job
    first, needed, stop = frames_read(job)
    pairings = [run.pairing(first, stop) for run in runs]
    with ExitStack() as stack:
        head, sets = peek(_frame_sets(runs, pairings, ref, first, stop, stack), needed)
        group, warm_up = _start(runs, head, first)
        del head
        if not group:
            return
        in_order = list(group.values())
        engine_stream = _open(in_order, open_stream, stack)
        engine_stream.warm_up([_of_group(frames, group) for frames in warm_up])
        del warm_up
        clock = ChunkClock()
        for frames, outputs in drive(engine_stream, _in_range(islice(sets, job.start - first, None), group, job)):
            clock.end_if_due(partial(_end_chunk, group, pairings, frames))
            for place, output in outputs.items():
                if not (run := in_order[place]).outcome:
                    with run.guarded():
                        run.add((frames.tests[place], frames.ref), output)
            del frames  # or each decoder would need room for one more
    for run in in_order:
        if not run.outcome:
            with run.guarded():
                run.end_chunk(run.next_pair, None)


def _open(runs: Sequence[Run], open_stream: OpenStream, stack: ExitStack) -> Stream:
    """An engine's stream for each display. The tests on it share the work on the reference."""
    members, waiting = [], list(range(len(runs)))
    while waiting:
        job = runs[waiting[0]].job
        places = [place for place in waiting if runs[place].job.shares_work_with(job)]
        heat = any(observer.needs_heat for place in places for observer in runs[place].observers)
        engine, opened = open_stream([runs[place].job.plan for place in places], job.start, heat, stack)
        for place in places:
            runs[place].engine = engine
            waiting.remove(place)
        members.append((opened, places))
    return Streams(members) if members[1:] else members[0][0]


def _end_chunk(group: dict[int, Run], pairings: Sequence[Pairing], following: FrameSet) -> None:
    """At the same frame for all tests, so that they can resume together."""
    for place, (index, run) in enumerate(group.items()):
        if place in following.tests and not run.outcome:
            with run.guarded():
                run.end_chunk((following.tests[place], following.ref), pairings[index].checks)


def _frame_sets(
    runs: Sequence[Run], pairings: Sequence[Pairing], ref: Source, first: int, stop: int | None, stack: ExitStack
) -> Iterator[FrameSet]:
    """Decodes each source once, and pairs each frame of the reference with every test that has not failed or ended."""

    def pictures(source: Source, job: Job, index: int, owner: ExitStack) -> Iterator[Picture]:
        side = job.sides[index]
        return read_ahead(source, side, title_frames(source, side, index, job.timing, first, stop), owner)

    refs = pictures(ref, runs[0].job, 1, stack)
    tests: dict[Source, Iterator[Picture]] = {}
    for run in runs:
        if run.source not in tests:
            is_shared = sum(other.source is run.source for other in runs) > 1
            tests[run.source] = pictures(run.source, run.job, 0, stack if is_shared else run.stack)
    while True:
        taken, paired = dict[int, Picture | None](), {}
        going = [index for index, run in enumerate(runs) if not (run.outcome or pairings[index].is_done)]
        for source in dict.fromkeys(runs[index].source for index in going):
            readers = [index for index in going if runs[index].source is source]
            try:
                taken |= dict.fromkeys(readers, next(tests[source], None))
            except Exception as error:
                for index in readers:
                    runs[index].fail(error)
        if not taken:
            return
        try:
            picture = next(refs, None)
        except Exception as error:  # it spoils only the tests that reach this frame
            for index in taken:
                runs[index].fail(error)
            return
        for index, test in taken.items():
            with runs[index].guarded():
                if pairings[index].add(test, picture) and test:
                    paired[index] = test.planes
        if picture and paired:
            yield FrameSet(picture.planes, paired)


def _start(runs: Sequence[Run], head: list[FrameSet], first: int) -> tuple[dict[int, Run], list[FrameSet]]:
    """Starts the runs on the frames from number `first` on. Returns them by their index, with their warm-up."""
    group: dict[int, Run] = {}
    warm_up: list[int] = []  # places in `head`
    for index, run in enumerate(runs):
        if run.outcome:
            continue
        with run.guarded():
            pairs = [(frames.tests[index], frames.ref) for frames in head if index in frames.tests]
            job = run.job = run.job.as_image() if len(pairs) == 1 else run.job
            history = job.plan.history
            padding = temporal.warm_up(history + 1, len(pairs), job.padding)
            own = [*padding, *range(job.start - first)][job.start - first :]
            if group and own != warm_up:
                raise InputError("this test is too short to share the work on its reference")
            for side, frame in zip(job.sides, pairs[job.start - first], strict=True) if run.has_first_frame else ():
                check_levels(side, frame, job.display, run.warn)
            run.start([pairs[place] for place in own])
            group[index], warm_up = run, own
    return group, [head[place] for place in warm_up]


def _of_group(frames: FrameSet, group: dict[int, Run]) -> FrameSet:
    """With the tests that still go on, numbered as the engine knows them."""
    going = ((place, index) for place, (index, run) in enumerate(group.items()) if not run.outcome)
    return FrameSet(frames.ref, {place: frames.tests[index] for place, index in going if index in frames.tests})


def _in_range(sets: Iterable[FrameSet], group: dict[int, Run], job: Job) -> Iterator[FrameSet]:
    """From the sets that begin at the range's start, those that are scored. The rest are only checked."""
    for number, frames in enumerate(sets, job.start):
        if number == job.stop:
            for index in frames.tests.keys() & group.keys():
                group[index].next_pair = frames.tests[index], frames.ref
        if (job.stop is None or number < job.stop) and (scored := _of_group(frames, group)).tests:
            yield scored
