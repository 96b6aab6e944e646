"""Builds the kernels for a device, proves them, and takes clips through them."""

import math
import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from cvvdp_client.engines import blocking, fast, self_check
from cvvdp_client.engines.base import Stream, check_memory
from cvvdp_client.engines.opencl import program
from cvvdp_client.engines.opencl.devices import Device, explained
from cvvdp_client.engines.opencl.layout import LANES, Layout
from cvvdp_client.engines.opencl.stream import OpenClStream
from cvvdp_client.errors import EngineError
from cvvdp_core.contract import MOST_TESTS
from cvvdp_core.errors import Warn
from cvvdp_core.fast import Effort
from cvvdp_core.plan import Plan

_USABLE = 0.9  # of a device's memory; the driver and the screen need some
_FOR_A_CLIP = 0.5  # of that, on a large device


class OpenClEngine:
    """`gpu_mem` is the GB that one clip should stay within. It shortens the blocks, down to one frame.

    A server also gives the GB that all its clips may take, and the frames that it pushes at a time.
    """

    name = "opencl"
    most_tests = MOST_TESTS

    def __init__(
        self,
        device: Device,
        gpu_mem: float | None = None,
        total_mem: float | None = None,
        longest_block: Callable[[Plan], int] = lambda _: program.BLOCK,
    ) -> None:
        self._target, self.device, self.on_cpu = device, str(device), device.kind == "CPU"
        with explained(device):
            self._capacity = min(_USABLE * device.handle.global_mem_size, (total_mem or math.inf) * 1e9)
            self.largest_buffer = device.handle.max_mem_alloc_size
        usual = max(_FOR_A_CLIP * self._capacity, blocking.DEFAULT_GPU_MEM * 1e9)
        self._budget, self._longest_block = min(gpu_mem * 1e9 if gpu_mem else usual, self._capacity), longest_block
        self._built: Any = None
        self._proved: set[Callable[..., object]] = set()  # the checks that this build has passed, or is taking
        self._lock = threading.RLock()
        self._program(self_check.require_right)

    def _program(self, *checks: Callable[..., object]) -> Any:
        """The kernels, once they have passed these checks. After a failure they are built anew, in a new context."""
        with self._lock:
            if self._built is None:
                with explained(self._target):
                    self._built, self._proved = program.build(self._target), set()
            built = self._built
            for check in checks:
                if check not in self._proved:
                    self._proved.add(check)
                    try:
                        check(self)
                    except BaseException:
                        self._built = None
                        raise
            return built

    def _forget(self, built: Any) -> None:
        with self._lock:
            if self._built is built:
                self._built = None

    def layout(self, plans: Sequence[Plan], heat: bool) -> Layout:
        largest = [fast.at_most_effort(plan) for plan in plans]
        return Layout.within(largest, heat, self._budget, self.largest_buffer, self._longest_block(plans[0]))

    def memory(self, plan: Plan, tests: int = 1) -> float:
        layout = self.layout([plan] * tests, False)
        staged_and_decoded = (LANES + 2 + bool(plan.fast) * plan.history / layout.block) * sum(layout.sample_bytes)
        return staged_and_decoded + layout.device_bytes * (self._target.kind != "discrete GPU")

    def device_share(self, plans: Sequence[Plan]) -> float:
        """With room for heat maps. One test may go beyond the budget of a clip, but a group may not."""
        layout = self.layout(plans, True)
        fits = layout.fits(self._budget if plans[1:] else self._capacity, self.largest_buffer)
        return layout.device_bytes / self._capacity if fits else math.inf

    def open(self, plans: Sequence[Plan], first: int, heat: bool, warn: Warn) -> Stream:
        plan, layout = plans[0], self.layout(plans, heat)
        check_memory(self, plan, len(plans))
        if not layout.fits(self._capacity, self.largest_buffer):
            raise EngineError(
                f"device {self.device} lacks the memory: {plan.width}x{plan.height} with a history of {plan.history} "
                f"frames needs {layout.device_bytes / 1e9:.2f} GB, and it offers {self._capacity / 1e9:.2f} GB "
                f"in buffers of up to {self.largest_buffer / 1e9:.2f} GB"
            )
        if fast.is_unsettled(plan):
            return fast.FastStream(self, [Effort.NO_CHANNELS, Effort.ALL_CHANNELS], plans, first, heat, warn)
        built = self._program(self_check.require_right, *[self_check.require_bounds] * bool(plan.effort))
        guard = partial(explained, self._target, partial(self._forget, built))
        with guard():
            return OpenClStream(guard, built, layout, self.largest_buffer)

    def close(self) -> None:
        self._built = None
