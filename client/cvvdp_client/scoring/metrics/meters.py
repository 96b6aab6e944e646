"""Measures the other metrics as the frames pass. Only those that are asked for are loaded."""

from collections import deque
from collections.abc import Iterable
from contextlib import ExitStack
from typing import Protocol

import numpy as np

from cvvdp_client.resolving.job import Job
from cvvdp_client.scoring.metrics import CUTS, METRICS
from cvvdp_client.scoring.observer import Observer
from cvvdp_core.coding import Pair

_CONTEXT = 2  # earlier frames that XPSNR and `scdet` look at. VMAF looks at one, and at the next.
Series = dict[str, np.ndarray]  # for each metric, [plane, frame]


class Meter(Protocol):
    """Measures one or more metrics that share their work."""

    def add(self, pair: Pair) -> None: ...

    def finish(self) -> None: ...

    def measured(self, start: int) -> dict[str, list[list[float]]]:
        """For each metric, the values that are known from that frame on, for one plane or for several."""


class Meters(Observer):
    """Each chunk is measured by meters of its own, since VMAF gives its values only as it ends."""

    output = None

    def __init__(self, names: Iterable[str], threads: int) -> None:
        self.names, self._threads = list(names), threads
        self.memory = 20 * (self.names != [CUTS]) + 40 * threads * ("vmaf" in self.names)
        self._stack = ExitStack()

    def start(self, job: Job, stack: ExitStack) -> None:
        self._job, self._recent = job, deque[Pair](maxlen=_CONTEXT)
        self._meters: list[Meter] = []
        stack.push(self._stack)
        stack.callback(self._recent.clear)
        self._open()

    def _open(self) -> None:
        names = [name for name in self.names if name != CUTS]
        self._meters = []
        if of_light := [name for name in names if not METRICS[name].filter]:
            from cvvdp_client.scoring.metrics.light import LightMeter

            self._meters.append(LightMeter(self._job, of_light))
        for kind in dict.fromkeys(filter(None, (METRICS[name].filter for name in names))):
            from cvvdp_client.scoring.metrics.filters import METERS

            self._meters.append(METERS[kind](self._job, self._threads, self._stack))
        if CUTS in self.names:
            from cvvdp_client.scoring.metrics.cuts import CutMeter

            self._meters.append(CutMeter(self._job, self._stack))

    def warm_up(self, pairs: list[Pair]) -> None:
        self._prime(pairs[len(pairs) - min(self._job.start, _CONTEXT) :])

    def _prime(self, pairs: list[Pair]) -> None:
        self._before = len(pairs)
        for pair in pairs:
            self._add(pair)

    def frame(self, pair: Pair, features: np.ndarray, heat: np.ndarray) -> None:
        self._add(pair)
        self._recent.append(pair)

    def _add(self, pair: Pair) -> None:
        for meter in self._meters:
            meter.add(pair)

    def so_far(self, start: int) -> Series:
        """From that frame of the chunk on, in the order in which they were asked for. Some may lag behind."""
        found = {name: planes for each in self._meters for name, planes in each.measured(self._before + start).items()}
        return {name: np.array(found[name], np.uint8 if name == CUTS else float) for name in self.names}

    def finish(self, following: Pair | None, goes_on: bool) -> Series:
        """Ends a chunk. With `goes_on`, the next one starts at the `following` pair."""
        if following:
            self._add(following)
        for meter in self._meters:
            meter.finish()
        series = {name: planes[:, : -1 if following else None] for name, planes in self.so_far(0).items()}
        self._stack.close()
        if goes_on:
            self._open()
            self._prime(list(self._recent))
        return series
