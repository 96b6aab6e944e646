"""Builds the kernels for a device, proves them, and takes clips through them."""

import warnings
from collections.abc import Sequence

from cvvdp_client.engines import blocking, fast, self_check
from cvvdp_client.engines.base import Stream, check_memory
from cvvdp_client.engines.opencl import program
from cvvdp_client.engines.opencl.devices import Device, runtime
from cvvdp_client.engines.opencl.layout import LANES, Layout
from cvvdp_client.engines.opencl.stream import OpenClStream, explained
from cvvdp_client.errors import EngineError
from cvvdp_core.errors import Warn
from cvvdp_core.fast import Effort
from cvvdp_core.plan import Plan

_USABLE = 0.9  # of a device's memory; the driver and the screen need some


class OpenClEngine:
    """`gpu_mem` is the GB that one clip should stay within. It shortens the blocks, down to one frame."""

    name = "opencl"
    most_tests = 1

    def __init__(self, device: Device, gpu_mem: float | None = None) -> None:
        self._target, self.device, self.on_cpu = device, str(device), device.kind == "CPU"
        cl = runtime()
        with explained(device), warnings.catch_warnings():
            warnings.simplefilter("ignore", cl.CompilerWarning)  # some drivers report their success
            self._capacity, self.largest_buffer = (
                _USABLE * device.handle.global_mem_size,
                device.handle.max_mem_alloc_size,
            )
            self._built = cl.Program(cl.Context([device.handle]), program.source()).build(list(program.OPTIONS))
        self._budget = min((gpu_mem or blocking.DEFAULT_GPU_MEM) * 1e9, self._capacity)
        self_check.require_right(self)

    def layout(self, plan: Plan, heat: bool) -> Layout:
        return Layout.within(fast.at_most_effort(plan), heat, self._budget, self.largest_buffer)

    def memory(self, plan: Plan, tests: int = 1) -> float:
        layout = self.layout(plan, False)
        staged_and_decoded = (LANES + 2 + bool(plan.fast) * plan.history / layout.block) * sum(layout.sample_bytes)
        return staged_and_decoded + layout.device_bytes * (self._target.kind != "discrete GPU")

    def open(self, plans: Sequence[Plan], first: int, heat: bool, warn: Warn) -> Stream:
        (plan,) = plans
        check_memory(self, plan)
        layout = self.layout(plan, heat)
        if not layout.fits(self._capacity, self.largest_buffer):
            raise EngineError(
                f"device {self.device} lacks the memory: {plan.width}x{plan.height} with a history of {plan.history} "
                f"frames needs {layout.device_bytes / 1e9:.2f} GB, and it offers {self._capacity / 1e9:.2f} GB "
                f"in buffers of up to {self.largest_buffer / 1e9:.2f} GB"
            )
        if fast.is_unsettled(plan):
            return fast.FastStream(self, [Effort.NO_CHANNELS, Effort.ALL_CHANNELS], plans, first, heat, warn)
        with explained(self._target):
            return OpenClStream(self._target, self._built, layout, self.largest_buffer)

    def close(self) -> None:
        self._built = None
