"""Finds the cuts in the reference with FFmpeg's `scdet`, at its default threshold."""

from contextlib import ExitStack

import av
import numpy as np

from cvvdp_client.resolving.job import Job
from cvvdp_client.scoring.metrics import CUTS
from cvvdp_client.sources.graphs import FilterGraph
from cvvdp_core.coding import Frame, Pair

_MOST_PIXELS = 2**19  # of a larger picture, it looks at every second row, or at fewer


class CutMeter:
    def __init__(self, job: Job, stack: ExitStack) -> None:
        coding = self._coding = job.ref.coding
        self._step = -(-coding.height * coding.width // _MOST_PIXELS)
        self._planes = 1 if coding.matrix else 3  # it compares luma, or all of R′G′B′
        self._white = job.display.peak / job.display.exposure if job.display.transfer == "linear" else None
        rows = self._planes * len(range(0, coding.height, self._step))
        self._graph = FilterGraph([("scdet", "")], (coding.width, rows), "gray", job.rate, stack)
        self._cuts: list[float] = []

    def _grey(self, frame: Frame) -> np.ndarray:
        planes = [plane[:: self._step] for plane in frame[: self._planes]]
        codes = np.concatenate(planes) if planes[1:] else planes[0]
        if self._white:
            return (codes / self._white).clip(0, 1) ** (1 / 2.4) * 255
        bits = self._coding.bits
        return codes if bits == 8 else (codes * np.float32(2.0 ** (8 - bits) if bits else 255)).clip(0, 255)

    def add(self, pair: Pair) -> None:
        frame = av.VideoFrame.from_numpy_buffer(np.array(self._grey(pair[1]), np.uint8, order="C"), "gray")
        self._cuts += ["lavfi.scd.time" in each.metadata for each in self._graph.push([frame])]

    def finish(self) -> None:
        self._cuts += ["lavfi.scd.time" in each.metadata for each in self._graph.finish()]

    def measured(self, start: int) -> dict[str, list[list[float]]]:
        return {CUTS: [self._cuts[start:]]}
