"""The native engine on more cores than this machine has: a simulation from a trace of real times.

The clip is cut into tasks as it would be for each number of cores, but they run on one worker. The trace has each
task's predecessors and processor time, and the decoders' time for each frame. All other time counts as holding the GIL.
Memory bandwidth, shared caches and the clock's drop under load are not simulated, and a decoder's threads never wait
for each other.
"""

import os
import statistics
import time
from bisect import bisect
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any
from unittest.mock import patch

from cvvdp_client import _native
from cvvdp_client.engines import Engines, Setup
from cvvdp_client.engines.base import Later
from cvvdp_client.engines.native import NativeEngine, NativeStream
from cvvdp_client.options import Options
from cvvdp_client.scoring.run import Run
from cvvdp_client.scoring.session import Session
from cvvdp_client.sources import decoder
from measure import CLIENT, once, table
from simulation import Job, simulate

CORES = (1, 4, 8, 16, 32, 64)


class Trace:
    """A clip, cut for this many cores. All traces decode alike, so that time measures the machine's drift."""

    def __init__(self, test: Path, ref: Path, cores: int) -> None:
        self._workers = _native.Workers(1, timed=True)
        self._turns: list[float] = []  # the caller's seconds before each frame
        self._ends: list[int] = []  # how many tasks there are after each turn
        self._decoded: dict[str, list[float]] = {}
        with closing(Session(Setup("native", threads=cores))) as session:
            engine = session.engine
            assert isinstance(engine, NativeEngine)
            engine.workers, self.depth = self._workers, engine.depth
            self.decoders = session._place.decoder_threads(mostly_seeks=False)
            with (
                patch.object(NativeStream, "push", self._timed_score(NativeStream.push)),
                patch.object(decoder, "decode", self._timed_decode(decoder.decode)),
                patch.object(Engines, "decoder_threads", return_value=1),
            ):
                start = time.process_time()
                session.run(Run(test), ref, Options(display="standard_fhd"))
                self.seconds = time.process_time() - start
        self.decoding = sum(map(sum, self._decoded.values()))

    def _timed_score(self, score: Callable[..., Later]) -> Callable[..., Later]:
        clock = time.thread_time()

        def timed(*arguments: Any) -> Later:
            nonlocal clock
            later, before = score(*arguments), self._ends[-1] if self._ends else 0
            self._turns.append(time.thread_time() - clock)
            self._ends.append(before + len(self._workers.timings_from(before)))
            clock = time.thread_time()
            return later

        return timed

    def _timed_decode(self, decode: Callable[..., Any]) -> Callable[..., Any]:
        def timed(container: Any, reading: Any) -> Iterator[Any]:
            seconds, start = self._decoded.setdefault(container.name, []), time.thread_time()
            for frame in decode(container, reading):
                seconds.append(time.thread_time() - start)
                yield frame
                start = time.thread_time()

        return timed

    def jobs(self, decoding: float) -> list[Job]:
        """As on a machine that decodes the pair in that many seconds."""
        turns, tasks = [Job(seconds, "gil") for seconds in self._turns], list[Job]()
        for number, (seconds, after) in enumerate(self._workers.timings_from(0)):
            tasks.append(Job(seconds, "worker", [turns[bisect(self._ends, number)], *(tasks[each] for each in after)]))
        for index, turn in enumerate(turns):
            turn.after = turns[max(index - 1, 0) : index]
            turn.after += [tasks[self._ends[index - self.depth] - 1]] if index >= self.depth else []
        jobs = [*tasks, *turns]
        reading = (self.seconds - self.decoding - sum(job.seconds for job in jobs)) / (2 * len(turns))  # all the rest
        for side in self._decoded.values():  # each of a decoder's threads has a frame, and one more may be waiting
            frames, handed = [Job(seconds, "thread") for seconds in side], list[Job]()
            for index, (frame, turn) in enumerate(zip(frames, turns, strict=True)):
                frame.after = [handed[index - self.decoders]] if index >= self.decoders else []
                handed.append(Job(max(reading, 0), "gil", [frame, *turns[max(index - 1, 0) : index]]))
                turn.after.append(handed[-1])
            jobs += frames + handed
        for job in jobs:
            job.seconds *= decoding / self.decoding
        return jobs


def main(test: Path, ref: Path, repeats: int) -> None:
    start_up = min(once([*CLIENT, "score", test, ref, "--nframes", 1, "--crop", "64:64"]).seconds for _ in range(3))
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})  # so that the decoders and the kernels meet the same drift
    rounds = [{cores: Trace(test, ref, cores) for cores in CORES} for _ in range(repeats)]
    os.sched_setaffinity(0, allowed)
    rows = []
    for cores in CORES[1:]:
        figures = (_figures(each[cores], cores, each[1], start_up) for each in rounds)
        work, held, scoring, whole = map(statistics.median, zip(*figures, strict=True))
        rows.append([cores, f"{work:.2f}", f"{held:.0%}", f"{scoring:.1f}×", f"{whole:.1f}×"])
    table(["simulated cores", "processor time", "GIL held", "speed against one core", "with start-up"], *rows)


def _figures(trace: Trace, cores: int, alone: Trace, start_up: float) -> tuple[float, ...]:
    jobs, one = trace.jobs(alone.decoding), alone.seconds
    seconds = simulate(jobs, cores)
    work, held = sum(job.seconds for job in jobs), sum(job.seconds for job in jobs if job.needs == "gil")
    return work / one, held / seconds, one / seconds, (one + start_up) / (seconds + start_up)
