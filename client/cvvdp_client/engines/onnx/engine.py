"""Takes a clip through the graphs, block by block."""

import re
import threading
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from functools import cache
from itertools import chain
from operator import is_not
from typing import Any

import numpy as np

from cvvdp_client.engines import blocking, graph_inputs, self_check
from cvvdp_client.engines.base import FrameSet, Output, check_memory, joined
from cvvdp_client.engines.fused import plane_shapes
from cvvdp_client.engines.onnx.devices import Device, runtime
from cvvdp_client.errors import EngineError, one_line
from cvvdp_client.system import resources
from cvvdp_core import contract
from cvvdp_core.coding import Pair
from cvvdp_core.errors import Warn
from cvvdp_core.plan import Plan

_ON_DEVICE = ("dkl", "channels", "next_history")  # the other outputs are small, or are what the caller asked for
_OUT_OF_MEMORY = re.compile(
    r"failed to allocate|out of memory|available memory of|alloc_failed|bad.alloc|max buffer size", re.I
)
_MOST_WORKERS = 8  # each holds a frame's tensors


class _OutOfMemory(EngineError):
    pass


def _check_indexing(plan: Plan) -> None:
    if not blocking.within_limits(plan, 1):
        raise EngineError(
            f"{plan.width}x{plan.height} with a history of {plan.history} frames overflows the 32-bit indices of ONNX "
            "Runtime's GPU kernels; use --engine opencl or native"
        )


class OnnxEngine:
    """On a CPU, blocks run side by side on a thread each, which scales far better than threads within an operator."""

    name = "onnx"
    most_tests = 1

    def __init__(self, device: Device, threads: int, gpu_mem: float | None = None, block: int | None = None) -> None:
        self.target, self.device = device, str(device)
        self.on_cpu = device.kind == "cpu"
        self._workers = min(threads, _MOST_WORKERS) if self.on_cpu else 1
        self._threads = threads - self._workers + 1 if self.on_cpu else 1
        self._gpu_mem, self._block = gpu_mem, block
        self._sessions: dict[str, Any] = {}
        self._locks = {stage: threading.Lock() for stage in contract.STAGES}
        self.pool = ThreadPoolExecutor(self._workers, "cvvdp-onnx")
        self.session("temporal")
        if not self.on_cpu:
            self._prove()

    def _prove(self) -> None:
        """Opening a session launches no kernel, so a missing cuDNN or an unsupported card would show only later."""
        try:
            self_check.require_right(self)
        except EngineError as error:
            self.close()
            raise error if isinstance(error, self_check.WrongScore) else self.target.fault(error) from error

    def session(self, stage: str) -> Any:
        with self._locks[stage]:
            if stage not in self._sessions:
                self._sessions[stage] = self.target.session(stage, self.target.session_options(self._threads))
            return self._sessions[stage]

    def block_size(self, plan: Plan) -> int:
        return self._block or (blocking.cpu_block(plan) if self.on_cpu else blocking.gpu_block(plan, self._gpu_mem))

    def memory(self, plan: Plan, tests: int = 1, workers: int = 1) -> float:
        block = self.block_size(plan)
        on_host = blocking.SLOT_BYTES * (plan.history + block) + blocking.TILED_BYTES * block * workers
        return plan.height * plan.width * ((on_host if self.on_cpu else 0) + 24 * block)

    def stage(self, stage: str, values: dict[str, Any], in_place: Any = None, options: Any = None) -> dict[str, Any]:
        """Run one graph. Values are arrays on the host, or ONNX Runtime's tensors wherever they are."""
        session, (inputs, outputs) = self.session(stage), contract.STAGES[stage]
        try:
            binding = session.io_binding()
            for name in inputs:
                bind = binding.bind_cpu_input if isinstance(values[name], np.ndarray) else binding.bind_ortvalue_input
                bind(name, values[name])
            for name in outputs:
                if name == "next_history" and in_place is not None:
                    binding.bind_ortvalue_output(name, in_place)
                else:
                    binding.bind_output(
                        name, *((self.target.kind, self.target.index) if name in _ON_DEVICE else ("cpu", 0))
                    )
            session.run_with_iobinding(binding, options)
            # Each tensor keeps the list that it came from alive, and that list the binding with all of its inputs.
            results = binding.get_outputs()
            binding.clear_binding_inputs()
        except Exception as error:
            kind = _OutOfMemory if _OUT_OF_MEMORY.search(str(error)) else EngineError
            raise kind(f"the {stage} stage failed on {self.device}: {one_line(error)}") from error
        return {
            name: value if name in _ON_DEVICE else value.numpy().copy()
            for name, value in zip(outputs, results, strict=True)
        }

    def release(self) -> None:
        """Give the arena's free memory back to the device. Blocks of another size could use little of it."""
        if options := self.target.shrinking():
            inputs = contract.STAGES["temporal"].inputs.items()
            least = {name: np.ones(np.abs(dims), dtype) for name, (dtype, dims) in inputs}
            self.stage("temporal", least, options=options)

    def device_share(self, plans: Sequence[Plan]) -> float:
        """It halves its blocks if they do not fit."""
        return 0

    def open(self, plans: Sequence[Plan], first: int, heat: bool, warn: Warn) -> "_Stream":
        (plan,) = plans
        check_memory(self, plan)
        if not self.on_cpu:
            _check_indexing(plan)
            self.release()
            if plan.history:
                self._try_a_frame(plan, heat, warn)
        room = resources.memory() / 2
        workers = max((n for n in range(1, self._workers + 1) if self.memory(plan, workers=n) <= room), default=1)
        self.pool.submit(self.session, "heatmap" if heat else "spatial")  # it loads during the warm-up
        # If every worker has a block, one more waits, so that no worker does.
        return _Stream(self, plan, heat, warn, self.block_size(plan), workers + (workers == self._workers))

    def _try_a_frame(self, plan: Plan, heat: bool, warn: Warn) -> None:
        """The graphs take a device's memory only as they run. A blank frame shows whether the smallest block fits."""
        test, ref = (tuple(np.zeros(shape, np.uint8) for shape in plane_shapes(side)) for side in (plan.test, plan.ref))
        try:
            with closing(_Stream(self, plan, heat, warn, 1, 1)) as trial:
                trial.push(FrameSet.of((test, ref)))()
        finally:
            self.release()

    def close(self) -> None:
        self.pool.shutdown(cancel_futures=True)
        self._sessions.clear()


class _Stream(blocking.BlockStream):
    """The history stays on the device from block to block."""

    def __init__(self, engine: OnnxEngine, plan: Plan, heat: bool, warn: Warn, block: int, most_flying: int) -> None:
        super().__init__(block, most_flying + 1)
        self._engine, self._plan, self._heat, self._warn = engine, plan, heat, warn
        self._limit, self._most_flying, self._position = block, most_flying, 0
        self._flying: deque[Future[list[Output]]] = deque()
        self._turn = threading.Event()
        self._turn.set()
        self._inputs = graph_inputs.plan_inputs(
            plan, self.block, blocking.CPU_TILE if engine.on_cpu else contract.WHOLE
        )
        self._started = engine.on_cpu
        self._repeated: tuple[list[Pair], dict[str, Any]] = [], {}
        # The history is updated in place, which saves its size in memory and a copy for each block. A GPU first has
        # to make it, which the graph does on `start`.
        shape = (6, plan.history + self.block, plan.height, plan.width) if engine.on_cpu else (1, 1, 1, 1)
        self._history = runtime().OrtValue.ortvalue_from_numpy(np.zeros(shape, np.float32))

    def _start(self, sets: Sequence[FrameSet], scored: bool) -> blocking.Wait:
        pairs = [(frames.tests[0], frames.ref) for frames in sets]
        while len(self._flying) >= self._most_flying:
            self._flying.popleft().result()
        position = max(self._position, self._plan.history * scored)
        before, self._turn, self._position = self._turn, threading.Event(), position + len(pairs)
        self._flying.append(task := self._engine.pool.submit(self._score_block, pairs, position, before, self._turn))

        def wait() -> dict[int, Output]:
            while task in self._flying:  # an earlier block that has failed leaves the history wrong
                self._flying.popleft().result()
            return {0: joined(task.result())}

        return cache(wait)

    def close(self) -> None:
        while self._flying:
            task = self._flying.pop()
            task.cancel() or task.exception()  # a block that has begun is waited for
        self._history = None

    def _score_block(
        self, pairs: list[Pair], position: int, before: threading.Event, turn: threading.Event
    ) -> list[Output]:
        """Blocks take turns at the history: this one waits for `before` and sets `turn`."""
        outputs: list[Output] = []
        try:
            while pairs:
                part = pairs[: self._limit]
                try:
                    outputs += self._score(part, position, before, turn if len(part) == len(pairs) else None)
                except _OutOfMemory:
                    # Storing the same frames again changes nothing, unless another worker has gone on since.
                    if len(part) == 1 or self._engine.on_cpu:
                        raise
                    self._limit = len(part) // 2
                    self._warn(
                        f"{self._engine.device} ran out of memory, so blocks were halved; --gpu-mem sets a budget"
                    )
                    if not self._started:
                        self._inputs["slots"] = np.array([self._plan.history + self._limit])
                else:
                    pairs, position = pairs[len(part) :], position + len(part)
                    continue
                self._engine.release()  # only now has the error let go of the failed block's tensors
        finally:
            turn.set()
        return outputs

    def _display(self, pairs: list[Pair], position: int) -> dict[str, Any]:
        """Padding repeats a frame, which needs converting only once."""
        earlier, dkl = self._repeated
        if len(earlier) != len(pairs) or any(map(is_not, chain(*earlier), chain(*pairs))):
            dkl = self._engine.stage("display", self._inputs | graph_inputs.frame_inputs(pairs))
        self._repeated = (pairs, dkl) if position < self._plan.history else ([], {})
        return dict(dkl)

    def _score(
        self, pairs: list[Pair], position: int, before: threading.Event, turn: threading.Event | None
    ) -> list[Output]:
        engine = self._engine
        values = (
            self._inputs
            | graph_inputs.time_inputs(position, position >= self._plan.history)
            | self._display(pairs, position)
        )
        before.wait()
        values |= {
            "start": np.array([not self._started], np.int32),
            "history": self._history,
            "seen": values["position"],
        }
        values |= engine.stage("temporal", values, self._history if self._started else None)
        if not self._started:
            self._history, self._started = values["next_history"], True
        if turn:
            turn.set()
        del values["dkl"], values["history"]
        if position < self._plan.history:
            return []
        return [Output(*engine.stage("heatmap" if self._heat else "spatial", values).values())]
