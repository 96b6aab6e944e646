"""Blocks of frames: how many go in one, the memory that follows for the graphs, and a stream that gathers them."""

from collections.abc import Callable, Sequence
from itertools import groupby

from cvvdp_client.engines.base import FrameSet, Later, Output
from cvvdp_core import contract
from cvvdp_core.plan import Plan

# Bytes for each pixel of a frame. docs/capacity.md derives them.
SLOT_BYTES = 24  # one slot of the history
WHOLE_BYTES = 400  # the working tensors, when a frame is taken whole
TILED_BYTES = 130  # and when it is taken in tiles
DEFAULT_GPU_MEM = 4.0  # GB
CPU_TILE = 216  # pixels a side
_REQUEST_PIXELS = 2**21
_MOST = 16  # frames: beyond this a block only adds delay
Wait = Callable[[], dict[int, Output]]  # waits for a scored block, and gives each test's output any number of times


def cpu_block(plan: Plan) -> int:
    """Small frames go several at a time, to spread the cost of each operator's call."""
    return max(min(2 * CPU_TILE**2 // (plan.height * plan.width), _MOST, plan.history), 1)


def fused_block(plan: Plan) -> int:
    """Frames in a request to the fused model. Small ones go several at a time, to spread the cost of a request."""
    return max(min(_REQUEST_PIXELS // (plan.height * plan.width), _MOST, plan.history), 1)


def gpu_bytes(plan: Plan, block: int) -> int:
    """The history exists twice, as one block's input and output."""
    return plan.height * plan.width * (2 * SLOT_BYTES * (plan.history + block) + WHOLE_BYTES * block)


def gpu_block(plan: Plan, gigabytes: float | None) -> int:
    """The largest block within the budget; at least one frame."""
    budget = (gigabytes or DEFAULT_GPU_MEM) * 1e9
    sizes = range(1, _MOST + 1 if plan.history else 2)
    return max((size for size in sizes if gpu_bytes(plan, size) <= budget and within_limits(plan, size)), default=1)


def within_limits(plan: Plan, block: int) -> bool:
    """GPU kernels index a tensor with 32 bits."""
    return 6 * (plan.history + block) * plan.height * plan.width < contract.MAX_HISTORY


class BlockStream:
    """A stream on an engine that takes blocks of up to `block` frames, `flying` at a time.

    All frames of a block have the same tests.
    """

    def __init__(self, block: int, flying: int) -> None:
        self.block, self.depth = block, block * flying - 1
        self._gathered: list[FrameSet] = []
        self._wait: list[Wait] = []  # holds the gathered block's, once that has started

    def _start(self, sets: Sequence[FrameSet], scored: bool) -> Wait:
        raise NotImplementedError

    def warm_up(self, frames: Sequence[FrameSet]) -> None:
        for _, run in groupby(frames, lambda each: each.tests.keys()):
            sets = list(run)
            for first in range(0, len(sets), self.block):
                self._start(sets[first : first + self.block], False)

    def push(self, frames: FrameSet) -> Later:
        if self._gathered and frames.tests.keys() != self._gathered[0].tests.keys():
            self.flush()
        index, wait = len(self._gathered), self._wait
        self._gathered.append(frames)
        if len(self._gathered) == self.block:
            self.flush()

        def outputs() -> dict[int, Output]:
            if not wait:
                self.flush()
            return {test: output.frame(index) for test, output in wait[0]().items()}

        return outputs

    def flush(self) -> None:
        if self._gathered:
            self._wait.append(self._start(self._gathered, True))
            self._gathered, self._wait = [], []
