"""The fused CPU engine. The kernels score one tile of one level; this module owns the memory and the threads."""

import math
import os
import threading
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import groupby, islice

import numpy as np

from cvvdp_client import _native
from cvvdp_client.engines.base import Output, Outputs, Pair, Warn, check_memory
from cvvdp_client.errors import EngineError
from cvvdp_core import bands, contract, csf, pooling
from cvvdp_core.calibration import EPSILON
from cvvdp_core.plan import Plan

# A tile's rolling rows fit in a core's own cache. Its height only decides how many threads can share a frame.
TILE = (544, _native.TILE_WIDTH)


def kernel_inputs(plan: Plan) -> dict[str, np.ndarray]:
    """The graphs' inputs, and the numbers that the graphs hold as constants."""
    gains = np.array([*map(bands.band_gain, range(plan.bands)), 1.0])
    log_gains = np.log(np.outer(gains, bands.CHANNEL_GAIN))
    log_gains[-1] = 0
    values = {
        "log2_sensitivity": (plan.sensitivity + log_gains[..., None]) / math.log(2),
        "knot_origin": [csf.LOG_ORIGIN / math.log(2)],
        "knot_density": [math.log(2) / csf.LOG_STEP],
        "pyramid": bands.PYRAMID_KERNEL,
        "blur": bands.blur_kernel()[bands.BLUR_RADIUS :],
        "luminance_floor": [bands.LUMINANCE_FLOOR],
        "contrast_limit": [bands.CONTRAST_LIMIT],
        "epsilon": [EPSILON],
        "band_heat_weights": plan.heat_weights.repeat([plan.bands, 1], 0),
        "band_heat_gains": 1 / gains,
    }
    constants = {name: np.ascontiguousarray(value, np.float32) for name, value in values.items()}
    return contract.plan_inputs(plan, 1, contract.WHOLE) | constants


def _aligned_zeros(count: int) -> np.ndarray:
    array = np.zeros(count + 16, np.float32)
    start = -array.ctypes.data % 64 // 4
    return array[start : start + count]


class Workspace:
    """The levels of one frame, and on request their heat and their intermediate values."""

    def __init__(self, plan: Plan, heat: bool = False, trace: bool = False) -> None:
        self.sizes = [(-(-plan.height >> band), -(-plan.width >> band)) for band in range(plan.bands + 1)]
        self.levels = {band: np.empty((h, _native.PLANES, w), np.float32) for band, (h, w) in enumerate(self.sizes) if band}
        self.heat = [np.empty(size, np.float32) if heat else None for size in self.sizes]
        self.trace = [np.empty((h, _native.TRACED, w), np.float32) if trace else None for h, w in self.sizes]


class Stream:
    """The state of one clip. Tiles may run side by side, but each must see the frames in order."""

    def __init__(self, plan: Plan, instruction_set: str, tile: tuple[int, int] = TILE) -> None:
        self.plan = plan
        self.kernels = _native.Kernels(kernel_inputs(plan), instruction_set, *tile)
        self.tiles = range(self.kernels.tile_count(0))
        self._history = [_aligned_zeros(self.kernels.history_size(tile)) for tile in self.tiles]

    def warm_up(self, tile: int, pairs: list[Pair]) -> None:
        position = 0
        for _, run in groupby(pairs, key=id):  # padding repeats a frame, which needs converting only once
            same = list(run)
            self.kernels.remember(tile, *same[0], self._history[tile], position, len(same))
            position += len(same)

    def finest(self, tile: int, pair: Pair, position: int, work: Workspace) -> list[float]:
        return self.kernels.finest(tile, *pair, self._history[tile], position, work.levels[1], work.heat[0], work.trace[0])

    def finish(self, finest: list[list[float]], work: Workspace) -> Output:
        """Score the other levels, once every tile of the finest is done. Sums go in tile order, on any thread."""
        kernels, last = self.kernels, self.plan.bands
        energies = [finest]
        for band in range(1, last):
            arrays = work.levels[band], work.levels[band + 1], work.heat[band], work.trace[band]
            energies.append([kernels.band(band, tile, *arrays) for tile in range(kernels.tile_count(band))])
        energies.append([kernels.base(work.levels[last], work.heat[last], work.trace[last])])
        means = np.stack([np.sum(tiles, 0) / (h * w) for tiles, (h, w) in zip(energies, work.sizes, strict=True)], 1)
        features = pooling.spow(means, 0.5).astype(np.float32)[:, None]
        maps = [heat for heat in work.heat if heat is not None]
        if not maps:
            return Output(features)
        for band in reversed(range(last)):
            kernels.add_expanded(band, maps[band + 1], maps[band])
        work.heat[0] = np.empty_like(maps[0])  # the caller keeps the old one
        return Output(features, maps[0][None])


class _Frame:
    """One frame's tasks. Whichever tile ends last goes on to the coarser levels, so no thread waits at a barrier."""

    def __init__(self, stream: Stream, pair: Pair, position: int, work: Workspace, before: list[threading.Event]) -> None:
        self._stream, self._pair, self._position, self.work, self._before = stream, pair, position, work, before
        self.done = [threading.Event() for _ in stream.tiles]
        self._energies: dict[int, list[float]] = {}
        self._lock = threading.Lock()
        self.tasks: list[Future[Output | None]] = []

    def tile(self, tile: int) -> Output | None:
        self._before[tile].wait()  # that task was queued earlier, so it is running or done
        try:
            energy = self._stream.finest(tile, self._pair, self._position, self.work)
        finally:
            self.done[tile].set()
        with self._lock:
            self._energies[tile] = energy
            if len(self._energies) < len(self.done):
                return None
        self._pair = (), ()
        return self._stream.finish([self._energies[tile] for tile in self._stream.tiles], self.work)

    def output(self) -> Output:
        return next(output for output in [task.result() for task in self.tasks] if output is not None)


class NativeEngine:
    name = "native"

    def __init__(self, threads: int, instruction_set: str | None = None, tile: tuple[int, int] = TILE) -> None:
        available = _native.instruction_sets()
        self.instruction_set = instruction_set or os.environ.get("CVVDP_INSTRUCTION_SET") or available[0]
        if self.instruction_set not in available:
            raise EngineError(f"this processor has the instruction sets {', '.join(available)}, not {self.instruction_set}")
        self.device = f"cpu ({self.instruction_set})"
        self._tile = tile
        self._pool = ThreadPoolExecutor(threads, "cvvdp-native")
        self._depth = 2 + min(threads // 4, 4)  # frames in flight; coarse levels are a fifth of the work

    def memory(self, plan: Plan) -> float:
        return plan.height * plan.width * (26 * plan.history + 18 * (self._depth if plan.history else 1) + 24)

    def run(self, plan: Plan, pairs: Iterator[Pair], heat: bool, warn: Warn) -> Outputs:
        check_memory(self, plan)
        stream = Stream(plan, self.instruction_set, self._tile)
        before = [threading.Event() for _ in stream.tiles]
        if warm := list(islice(pairs, plan.history)):
            list(self._pool.map(stream.warm_up, stream.tiles, [warm] * len(before)))
        del warm
        for event in before:
            event.set()
        flying: deque[_Frame] = deque()
        for position, pair in enumerate(pairs, plan.history):
            output = None
            if len(flying) == self._depth:
                output, work = flying[0].output(), flying.popleft().work
            else:
                work = Workspace(plan, heat)
            frame = _Frame(stream, pair, position, work, before)
            frame.tasks = [self._pool.submit(frame.tile, tile) for tile in stream.tiles]
            flying.append(frame)
            before = frame.done
            if output is not None:
                yield output
        for frame in flying:
            yield frame.output()

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
