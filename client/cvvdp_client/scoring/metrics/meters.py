"""Measures the other metrics as the frames pass. Only those that are asked for are loaded."""

from collections.abc import Iterable
from contextlib import ExitStack
from typing import Protocol

import numpy as np

from cvvdp_client.resolving.job import Job
from cvvdp_client.scoring.metrics import METRICS
from cvvdp_client.scoring.observer import Observer
from cvvdp_core.coding import Pair

_CONTEXT = 2  # earlier frames that XPSNR looks at. VMAF looks at one, and at the next.


class Meter(Protocol):
    """Measures one or more metrics that share their work."""

    def add(self, pair: Pair) -> None: ...

    def finish(self) -> dict[str, list[list[float]]]:
        """For each metric, the value of each frame, for one plane or for several of which the worst counts."""


class Meters(Observer):
    def __init__(self, names: Iterable[str], threads: int) -> None:
        self._names, self._threads = list(names), threads
        self.memory = 20 + 40 * threads * ("vmaf" in self._names)

    def start(self, job: Job, stack: ExitStack) -> None:
        self._before = min(job.start, _CONTEXT)
        self._meters: list[Meter] = []
        if names := [name for name in self._names if not METRICS[name].filter]:
            from cvvdp_client.scoring.metrics.light import LightMeter

            self._meters.append(LightMeter(job, names))
        for kind in dict.fromkeys(filter(None, (METRICS[name].filter for name in self._names))):
            from cvvdp_client.scoring.metrics.filters import METERS

            self._meters.append(METERS[kind](job, self._threads, stack))

    def warm_up(self, pairs: list[Pair]) -> None:
        for pair in pairs[len(pairs) - self._before :]:
            self._add(pair)

    def frame(self, pair: Pair, features: np.ndarray, heat: np.ndarray) -> None:
        self._add(pair)

    def _add(self, pair: Pair) -> None:
        for meter in self._meters:
            meter.add(pair)

    def finish(self, following: Pair | None) -> dict[str, np.ndarray]:
        """[plane, frame] for each metric, in the order in which they were asked for."""
        if following:
            self._add(following)
        found = {name: planes for meter in self._meters for name, planes in meter.finish().items()}
        return {name: np.array(found[name])[:, self._before : -1 if following else None] for name in self._names}
