"""The fused CPU engine. The kernels and their tasks are C++; this lends them threads, and hands them frames."""

import math
import os
from collections import deque
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import groupby

import numpy as np

from cvvdp_client import _native
from cvvdp_client.engines import fast
from cvvdp_client.engines.base import FrameSet, Later, Output, Stream, check_memory
from cvvdp_client.engines.fused import feature_pixels, kernel_inputs, level_sizes
from cvvdp_client.errors import EngineError
from cvvdp_core import pooling
from cvvdp_core.errors import Warn
from cvvdp_core.fast import Effort
from cvvdp_core.plan import Plan

_LEAST_ROWS = 48  # of a tile; its margins add 20
_BUSY = 0.75  # the share of the threads that the finest level keeps busy; the rest decode, or have the coarser levels
# For a pixel of one side in one frame of the history. The fast mode also keeps that frame's code values.
_SLOT_BYTES = {None: 13, Effort.NO_CHANNELS: 9, Effort.ACHROMATIC_CHANNELS: 11, Effort.ALL_CHANNELS: 19}


def _tile_size(plan: Plan, threads: int) -> tuple[int, int]:
    """As few tiles as keep the threads busy, since each adds margins. Their width never depends on that."""
    columns = -(-plan.width // _native.TILE_WIDTH)
    # An image has no other frames to fill the gaps, so its next level needs to be shared out too.
    tiles = math.ceil(_BUSY * threads) if plan.history or threads == 1 else 2 * threads
    parts = -(-tiles // columns)
    return max(-(-plan.height // parts), _LEAST_ROWS), _native.TILE_WIDTH


class NativeStream:
    """One reference and its tests on the engine's threads. Without a warm-up, the history is zeros."""

    def __init__(self, engine: "NativeEngine", clip: _native.Clip, plan: Plan, first: int, heat: bool) -> None:
        self._engine, self._clip, self._heat, self.depth = engine, clip, heat, engine.depth - 1
        self.sizes, self._pixels = level_sizes(plan), feature_pixels(plan)[:, None]
        self._first, self._history, self._pushed = first, plan.history, 0
        self._flying: deque[_native.Pending] = deque()

    def warm_up(self, frames: Sequence[FrameSet]) -> None:
        if self._pushed or len(frames) != self._history:
            raise ValueError(f"a warm-up must come first, and have {self._history} frames")
        position = self._first
        for _, run in groupby(frames, FrameSet.identity):
            same = list(run)
            self._started(self._clip.remember(position, same[0].sides(), len(same)))
            position += len(same)

    def push(self, frames: FrameSet, traces: Sequence[np.ndarray] = ()) -> Later:
        """`traces` take the intermediate values of each band, as [height, TRACED, width]."""
        while len(self._flying) > self.depth:
            self._flying.popleft().wait()
        tests, position = list(frames.tests), self._first + self._history + self._pushed
        energy = np.empty((len(tests), len(self._pixels), 4))
        heats = [np.empty(self.sizes[0], np.float32) for _ in tests if self._heat]
        pending = self._started(self._clip.score(position, frames.sides(), energy, heats, traces))
        self._pushed += 1

        def outputs() -> dict[int, Output]:
            while pending in self._flying:  # a warm-up that has failed must not go unnoticed
                self._flying.popleft().wait()
            features = pooling.spow(energy / self._pixels, 0.5).astype(np.float32).transpose(0, 2, 1)
            return {
                test: Output(features[i, :, None], heats[i][None] if heats else None) for i, test in enumerate(tests)
            }

        return outputs

    def flush(self) -> None:
        """Each frame has been started as it came."""

    def close(self) -> None:
        """Waits for the tasks, so that none outlives the stream, and frees the history."""
        while self._flying:
            with suppress(MemoryError):
                self._flying.popleft().wait()
        vars(self).pop("_clip", None)

    def _started(self, pending: _native.Pending) -> _native.Pending:
        self._flying.append(pending)
        self._engine.lend_threads()
        return pending


class NativeEngine:
    name = "native"
    on_cpu = True
    most_tests = _native.MOST_TESTS

    def __init__(self, threads: int, instruction_set: str | None = None, tile: tuple[int, int] | None = None) -> None:
        available = _native.instruction_sets()
        self.instruction_set = instruction_set or os.environ.get("CVVDP_INSTRUCTION_SET") or available[0]
        if self.instruction_set not in available:
            raise EngineError(
                f"this processor has the instruction sets {', '.join(available)}, not {self.instruction_set}"
            )
        self.device = f"cpu ({self.instruction_set})"
        self._threads, self._tile = threads, tile
        self._pool, self.workers = ThreadPoolExecutor(threads + 1, "cvvdp-native"), _native.Workers(threads)
        self.depth = 2 + min(threads // 8, 4)  # frames in flight

    def lend_threads(self) -> None:
        """It always offers one. The pool refuses that once the process is ending, so a daemon cannot delay the end."""
        for _ in range(max(self.workers.wanted(), 1)):
            self._pool.submit(self.workers.work)

    def memory(self, plan: Plan, tests: int = 1) -> float:
        slot = _SLOT_BYTES[fast.at_most_effort(plan).effort]
        each_side = slot * plan.history + 9 * (self.depth if plan.history else 1) + 12
        return plan.height * plan.width * each_side * (1 + tests)

    def device_share(self, plans: Sequence[Plan]) -> float:
        return 0

    def open(self, plans: Sequence[Plan], first: int, heat: bool, warn: Warn) -> Stream:
        if fast.is_unsettled(plans[0]):
            return fast.FastStream(self, list(Effort), plans, first, heat, warn)
        return self.stream(plans, first, heat)

    def stream(self, plans: Sequence[Plan], first: int, heat: bool) -> NativeStream:
        """For Plans that are exact, or have their effort."""
        check_memory(self, plans[0], len(plans))
        inputs, tile = [kernel_inputs(plan, first) for plan in plans], self._tile or _tile_size(plans[0], self._threads)
        return NativeStream(
            self, _native.Clip(self.workers, inputs, self.instruction_set, *tile), plans[0], first, heat
        )

    def slopes(self, plan: Plan, test: np.ndarray, ref: np.ndarray, by_mean: np.ndarray) -> np.ndarray:
        """For the loss: the slope of the JOD by the test's temporal channels, [frame, 4, height, width].

        `by_mean` is its slope by the mean energy of each [frame, band, channel].
        """
        found = np.empty_like(test)
        shares = (np.array_split(each, min(self._threads, len(test))) for each in (test, ref, by_mean, found))
        list(self._pool.map(partial(_native.find_slopes, kernel_inputs(plan), self.instruction_set), *shares))
        return found

    def close(self) -> None:
        self._pool.shutdown()
