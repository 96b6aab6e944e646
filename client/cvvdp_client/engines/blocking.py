"""Blocks of frames: how many go in one, the memory that follows for the graphs, and a stream that gathers them."""

from collections.abc import Callable, Sequence

from cvvdp_client.engines.base import FrameSet, Later, Output
from cvvdp_core import contract
from cvvdp_core.coding import Pair
from cvvdp_core.plan import Plan

# Bytes for each pixel of a frame. docs/capacity.md derives them.
SLOT_BYTES = 24  # one slot of the history
WHOLE_BYTES = 400  # the working tensors, when a frame is taken whole
TILED_BYTES = 130  # and when it is taken in tiles
DEFAULT_GPU_MEM = 4.0  # GB
CPU_TILE = 216  # pixels a side
_REQUEST_PIXELS = 2**21
_MOST = 16  # frames: beyond this a block only adds delay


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


def as_pairs(sets: Sequence[FrameSet]) -> list[Pair]:
    """A frame that padding repeats gives the same pair each time, so that it needs converting or sending only once."""
    pairs: dict[tuple[int, int], Pair] = {}
    return [pairs.setdefault((id(tests[0]), id(ref)), (tests[0], ref)) for ref, tests in sets]


class BlockStream:
    """A stream of one test, on an engine that takes blocks of up to `block` frames, `flying` at a time."""

    def __init__(self, block: int, flying: int) -> None:
        self.block, self.depth = block, block * flying - 1
        self._gathered: list[Pair] = []
        self._wait: list[Callable[[], Output]] = []  # holds the gathered block's, once that has started

    def _start(self, pairs: list[Pair], scored: bool) -> Callable[[], Output]:
        """Start on a block. For one that is scored, returns a function that waits for its output and keeps it."""
        raise NotImplementedError

    def warm_up(self, frames: Sequence[FrameSet]) -> None:
        pairs = as_pairs(frames)
        for first in range(0, len(pairs), self.block):
            self._start(pairs[first : first + self.block], False)

    def push(self, frames: FrameSet) -> Later:
        index, wait = len(self._gathered), self._wait
        self._gathered.append((frames.tests[0], frames.ref))
        if len(self._gathered) == self.block:
            self.flush()

        def outputs() -> dict[int, Output]:
            if not wait:
                self.flush()
            return {0: wait[0]().frame(index)}

        return outputs

    def flush(self) -> None:
        if self._gathered:
            self._wait.append(self._start(self._gathered, True))
            self._gathered, self._wait = [], []
