"""Where the ranges of Jobs are scored: on this process's engines, or on a cluster."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import partial
from typing import Any, Protocol

from cvvdp_client.engines import Engine, Engines, Setup
from cvvdp_client.engines.base import Stream
from cvvdp_client.engines.choice import open_stream
from cvvdp_client.options import Options
from cvvdp_client.scoring.run import Run
from cvvdp_client.scoring.stream import stream
from cvvdp_client.sources.source import Source
from cvvdp_client.system.resources import Budget
from cvvdp_core.plan import Plan

DECODER_BYTES = 30  # for each pixel, roughly
# Adds the Parts of their ranges to runs that share a reference. It may close the stack that holds their sources.
ScoreRanges = Callable[[list[Run], Source, Options], None]


class Place(Protocol):
    notes: list[str]  # warnings from opening it, which belong to every result

    @property
    def most_tests(self) -> int:
        """That share the work on a reference."""

    def decoder_threads(self, mostly_seeks: bool) -> int: ...

    def opening(self) -> AbstractContextManager[Any]:
        """Around the time in which a comparison's sources are open here."""

    def check(self, run: Run, ref: Source) -> None:
        """Refuses what cannot be scored there, before anything is read."""

    def admit(self, runs: list[Run], stack: ExitStack) -> tuple[list[Run], ScoreRanges]:
        """Those that there is room for beside the first, which has its Job. `stack` holds that room."""

    def close(self) -> None: ...


class Here:
    """Comparisons run side by side as far as `memory` bytes allow."""

    def __init__(self, setup: Setup, memory: float) -> None:
        self.notes: list[str] = []
        self._budget, self.engines = Budget(memory), Engines(setup, self.notes.append)

    @property
    def most_tests(self) -> int:
        return self.engines.usual.most_tests

    def close(self) -> None:
        self.engines.close()

    def decoder_threads(self, mostly_seeks: bool) -> int:
        return self.engines.decoder_threads(mostly_seeks)

    def opening(self) -> AbstractContextManager[Any]:
        return nullcontext()

    def check(self, run: Run, ref: Source) -> None:
        """Anything can be scored here."""

    def admit(self, runs: list[Run], stack: ExitStack) -> tuple[list[Run], ScoreRanges]:
        leader = runs[0]
        engines = self.engines.candidates(leader.job.plan, leader.expected, leader.warn)
        twins = sum(run.is_twin_of(leader) for run in runs)
        runs, memory = self._fitting(runs[: max(engines[0].most_tests, 1 + twins)], engines[0])
        stack.enter_context(self._budget.holding(memory))
        if leader.ranges[1:]:
            stack.enter_context(self.engines.reusing_memory())
        return runs, partial(self._score, engines)

    def _fitting(self, runs: list[Run], engine: Engine) -> tuple[list[Run], float]:
        """As many as the budget and the engine's device have room for, or else one; and the memory that they need."""
        job = runs[0].job
        pixels, test, room = math.prod(job.size), job.test.coding, self._budget.room if runs[1:] else math.inf
        decoder = DECODER_BYTES * max(test.height * test.width - pixels, 0)  # of frames that are scaled down
        while True:
            beside = sum(decoder + pixels * sum(each.memory for each in run.observers) for run in runs)
            displays = Counter(str(run.display) for run in runs)
            memory = beside + sum(self.engines.usual.memory(job.plan, count) for count in displays.values())
            most = max(displays.values())
            if len(runs) == 1 or (memory <= room and (most == 1 or engine.device_share([job.plan] * most) <= 1)):
                return runs, memory
            runs = runs[:-1]

    def _score(self, engines: list[Engine], runs: list[Run], ref: Source, _: Options) -> None:
        def opened(plans: Sequence[Plan], first: int, heat: bool, stack: ExitStack) -> tuple[Engine, Stream]:
            return open_stream(engines, plans, first, heat, runs[0].warn, stack, self.engines.turn)

        for start, stop in runs[0].ranges:
            for run in (going := [run for run in runs if not run.outcome]):
                run.job = run.job.over(start, stop)
            if going:
                stream(going, ref, opened)
