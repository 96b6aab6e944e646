"""The client's side: cuts the ranges of a reference and its tests into chunks, and has the workers score them."""

import math
import os
import threading
import uuid
from bisect import bisect_right
from collections import deque
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

from cvvdp_client.cluster import cutting
from cvvdp_client.cluster.collecting import Collector
from cvvdp_client.cluster.connection import connect
from cvvdp_client.cluster.feeder import Feeder, Inbox
from cvvdp_client.cluster.messages import Chunk, File, Rung
from cvvdp_client.engines import Setup
from cvvdp_client.errors import InputError
from cvvdp_client.options import Options, per_side
from cvvdp_client.resolving.job import Job
from cvvdp_client.scoring.places import ScoreRanges
from cvvdp_client.scoring.run import Run
from cvvdp_client.sources.contents import Contents
from cvvdp_client.sources.source import Source, at_once
from cvvdp_client.system.addresses import Address
from cvvdp_client.system.threads import AWAKE_EVERY
from cvvdp_core.contract import MOST_TESTS
from cvvdp_core.errors import Warn

_OPEN_AT_ONCE = 8  # comparisons. The others that wait for their chunks hold no file and no picture.
_MARKS, _MARGIN = 3, 32  # keyframes that go with a chunk, and frames of them that may be too near to be used


class Cluster:
    most_tests = MOST_TESTS

    def __init__(self, setup: Setup, say: Warn) -> None:
        self.notes: list[str] = []
        self._contents, self._opening = Contents(None, setup.retry_for), threading.Semaphore(_OPEN_AT_ONCE)
        with ExitStack() as stack:
            self._feeder = Feeder(connect(setup, stack), setup, say)
            stack.callback(self._feeder.close)
            self._stack = stack.pop_all()

    def close(self) -> None:
        self._stack.close()

    def decoder_threads(self, mostly_seeks: bool) -> int:
        return 1

    def opening(self) -> AbstractContextManager[Any]:
        return self._opening

    def check(self, run: Run, ref: Source) -> None:
        for output in filter(None, (observer.output for observer in run.observers)):
            raise InputError(f"{output} needs every frame in one place, so it cannot go with --cluster")
        for source in (run.source, ref):
            if source.is_vapoursynth or not (source.path and source.can_be_read_again):
                kind = "a pipe" if source.path else "an iterable" if source.is_iterable else "an array"
                kind = "a clip of VapourSynth's" if source.is_vapoursynth else kind
                raise InputError(f"the workers of --cluster read files and URLs themselves, and cannot read {kind}")

    def admit(self, runs: list[Run], stack: ExitStack) -> tuple[list[Run], ScoreRanges]:
        """A worker splits a group that is too large for it."""
        return runs, partial(self._score, stack)

    def _score(self, stack: ExitStack, runs: list[Run], ref: Source, options: Options) -> None:
        self._contents = Contents(None, ref.fetcher.retry_for) if self._contents.is_large else self._contents
        title = _Title(runs, ref, options, self._contents)
        stack.close()
        self._feeder.add(title)
        try:
            title.collect()
        finally:
            self._feeder.withdraw(title)


class _Title:
    """The feeder's thread takes its chunks, and the caller's thread collects their Parts."""

    def __init__(self, runs: list[Run], ref: Source, options: Options, contents: Contents) -> None:
        self.inbox: Inbox = SimpleQueue()
        self.is_wanted, self._id, leader = True, uuid.uuid4().hex, runs[0]
        self._metrics = leader.meters.names if leader.meters else []
        # A worker must not resize a chunk whose size changes. The client starts the whole title again.
        self._options = replace(
            options, resize_to_ref=None, full_screen_resize=None, fit=False, shots=None, sample=None
        )
        self._job, self._each = leader.job, sum(cutting.frame_seconds(math.prod(run.job.size)) for run in runs)
        self._ranges = deque(leader.ranges)  # that have not been handed out
        self._first_frame = None if leader.parts else leader.ranges[0][0]  # of the Job, if it is still to be scored
        self._end = leader.job.start + (leader.job.expected_frames or 0)  # a guess, which only the time depends on
        self._least = 0
        self._ref = _file(ref, 1, options, contents)
        self._tests = {run: _file(run.source, 0, options, contents) for run in runs}
        if leader.job.rate and not 0 < self._end - self._job.start < self._worth_cutting:
            self._index(runs, ref)
        self._jobs = {run: run.job for run in runs}
        self._collectors = {
            run: Collector(run, [self._tests[run].name, self._ref.name], partial(_sha256, contents, options))
            for run in runs
        }
        first, *others = (collector.kept for collector in self._collectors.values())
        self._kept = {start: stop for start, stop in first.items() if all(x.get(start) == stop for x in others)}
        self._owners: dict[int, list[Run]] = {}  # of the rungs of each chunk that is under way, by its first frame
        for collector in self._collectors.values():
            collector.use_kept(self._kept)

    @property
    def _worth_cutting(self) -> float:
        return 1.5 * cutting.least_frames(self._each)

    def _index(self, runs: list[Run], ref: Source) -> None:
        """Finds the keyframes once, for all chunks. They also tell the length of a stream that states none."""
        sources, job = [ref, *dict.fromkeys(run.source for run in runs)], self._job
        until = job.stop and max(job.timing.in_source(side, index, job.stop) for index, side in enumerate(job.sides))
        found = dict(zip(sources, at_once(sources, lambda source, _: source.marks(until)), strict=True))
        if job.timing.own_rates or None in found.values():
            self._least = cutting.unseekable_frames(self._end - job.start)
            return
        self._ref = self._ref._replace(marks=found[ref] or [])
        self._tests = {run: file._replace(marks=found[run.source] or []) for run, file in self._tests.items()}
        if self._ref.marks and not job.stop:
            self._end = max(self._end, job.timing.length(job.ref, 1, self._ref.marks[-1].frames))

    def next_chunk(self, threads: int, is_last: bool) -> tuple[Chunk, float] | None:
        while self._ranges and self._ranges[0][0] in self._kept:
            start, stop = self._ranges.popleft()
            if (after := self._kept[start]) not in (stop, None):
                self._ranges.appendleft((after, stop))
        if not (self._ranges and (runs := [run for run, each in self._collectors.items() if not each.is_done])):
            return None
        start, stop = self._ranges.popleft()
        left = max(min(stop or self._end, self._end) - start, 1)
        frames = min(max(cutting.chunk_frames(left, self._each, threads, is_last), self._least), left)
        end = min([start + frames] * (frames < left) + [at for at in self._kept if at > start], default=stop)
        if end != stop and end is not None:
            self._ranges.appendleft((end, stop))
        rungs = [
            Rung(replace(job, start=start, stop=end), _near(self._tests[run], job, 0, start), run.display)
            for run in runs
            for job in [self._jobs[run]]
        ]
        is_first = start == self._first_frame
        chunk = Chunk(self._id, _near(self._ref, self._job, 1, start), rungs, self._options, self._metrics, is_first)
        self._owners[start] = runs
        return chunk, cutting.chunk_seconds(frames, self._each)

    def collect(self) -> None:
        while not all(collector.is_done for collector in self._collectors.values()):
            try:
                message = self.inbox.get(timeout=AWAKE_EVERY)
            except Empty:
                continue
            if isinstance(message, Exception):
                raise message
            chunk, answers = message
            job = chunk.rungs[0].job
            for run, answer in zip(self._owners.pop(job.start), answers, strict=True):
                self._collectors[run].add(job.start, answer)


def _file(source: Source, index: int, options: Options, contents: Contents) -> File:
    name = source.path or ""
    likeness = contents.likeness(name, per_side(options.stream)[index], source.fetcher)
    return File(name if isinstance(name, Address) else os.fspath(Path(name).absolute()), likeness, [])


def _sha256(contents: Contents, options: Options, name: str, index: int) -> str:
    return contents.of(name, per_side(options.stream)[index]).sha256


def _near(file: File, job: Job, index: int, start: int) -> File:
    """With only the marks that a chunk from that frame needs."""
    last = job.timing.in_source(job.sides[index], index, max(start - job.plan.history, 0)) - _MARGIN
    place = bisect_right(file.marks, last, key=lambda mark: mark.frames)
    return file._replace(marks=file.marks[max(place - _MARKS, 0) : place])
