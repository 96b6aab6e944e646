"""The two models that a server may offer, and what differs between them for a client."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from cvvdp_client.engines import blocking, graph_inputs
from cvvdp_client.engines.base import FrameSet
from cvvdp_client.engines.triton.wire import Inputs, Message, Parts
from cvvdp_core import contract
from cvvdp_core.coding import Coding
from cvvdp_core.limits import MIN_SIDE
from cvvdp_core.plan import Plan, make_plan
from cvvdp_core.presets import DEFAULT_DISPLAY, PRESETS

FIRST_STEP = f"{contract.ENSEMBLE}_display"


@cache
def _least_block() -> dict[str, np.ndarray]:
    coding, frame = Coding(MIN_SIDE, MIN_SIDE, bits=8), (np.zeros((MIN_SIDE, MIN_SIDE), np.uint8),) * 3
    plan = make_plan(coding, coding, PRESETS[DEFAULT_DISPLAY], None)
    return (
        graph_inputs.plan_inputs(plan, 1, contract.WHOLE)
        | graph_inputs.frame_inputs([(frame, frame)])
        | graph_inputs.time_inputs(0)
    )


@dataclass(frozen=True)
class Ensemble:
    idle: float  # seconds of silence after which the server ends a sequence
    on_gpu: bool
    name = contract.ENSEMBLE
    most_tests = 1
    takes_repeats = takes_opening = ends_apart = False
    notes = ()  # outputs that say how a block was scored

    def block(self, plan: Plan, gpu_mem: float | None) -> int:
        return blocking.gpu_block(plan, gpu_mem) if self.on_gpu else blocking.cpu_block(plan)

    def plan_inputs(self, plans: Sequence[Plan], block: int) -> Inputs:
        return graph_inputs.plan_inputs(plans[0], block, contract.WHOLE if self.on_gpu else blocking.CPU_TILE)

    def block_inputs(
        self, plan_inputs: Inputs, sets: Sequence[FrameSet], position: int, scored: bool, first: bool
    ) -> Inputs:
        pairs = [(frames.tests[0], frames.ref) for frames in sets]
        return {**plan_inputs, **graph_inputs.time_inputs(position, scored), **graph_inputs.frame_inputs(pairs)}

    def keep_alive(self) -> Message:
        """Sequences wait for a slot at the first step. It has no state, so a request to it alone changes nothing."""
        inputs, outputs = contract.STAGES["display"]
        return Message(FIRST_STEP, {name: _least_block()[name] for name in inputs}, outputs)

    def abandon(self) -> Message:
        """It starts afresh on a tiny picture, so it passes every step whatever became of the blocks before it."""
        return Message(self.name, _least_block(), ["frames_seen"], start=True, end=True)

    def scored_by(self, answer: Mapping[str, np.ndarray]) -> str:
        return f"onnx engine on {'gpu' if self.on_gpu else 'cpu'}"


@dataclass(frozen=True)
class Fused:
    idle: float
    has_fast: bool = False  # A server of an earlier release has not, and stays exact.
    most_tests: int = 1  # It also takes only one test, and no opening request.
    name = contract.FUSED
    takes_repeats = True
    # If its process dies, only a new request finds that out. So a sequence stays open until it has its last answer.
    ends_apart = True
    notes = ("device",)

    @property
    def takes_opening(self) -> bool:
        return self.most_tests > 1

    def block(self, plan: Plan, gpu_mem: float | None) -> int:
        return blocking.fused_block(plan)

    def plan_inputs(self, plans: Sequence[Plan], block: int) -> Inputs:
        inputs = graph_inputs.plan_inputs(plans[0], block, contract.WHOLE)
        for side, plan in zip(contract.TESTS[1:], plans[1:], strict=False):
            own = graph_inputs.plan_inputs(plan, block, contract.WHOLE)
            inputs |= {f"{side}_{name}": own[f"test_{name}"] for name in contract.DECODING}
        return inputs | (
            dict(zip(contract.FAST, plans[0].fast, strict=True)) if plans[0].fast and self.has_fast else {}
        )

    def block_inputs(
        self, plan_inputs: Inputs, sets: Sequence[FrameSet], position: int, scored: bool, first: bool
    ) -> Inputs:
        inputs = {**(plan_inputs if first else self.keep_alive().inputs), **graph_inputs.time_inputs(position, scored)}
        if not scored and all(each.identity() == sets[0].identity() for each in sets):  # padding repeats a frame
            inputs["repeats"], sets = np.array([len(sets)], np.int64), sets[:1]
        sides = {contract.TESTS[test]: [each.tests[test] for each in sets] for test in sets[0].tests}
        for side, frames in (sides | {"ref": [each.ref for each in sets]}).items():
            planes = [plane for frame in frames for plane in frame]
            dtype = np.result_type(*{plane.dtype for plane in planes})
            shape = len(frames), sum(plane.size for plane in frames[0])
            inputs[f"{side}_depth"] = np.array([dtype.itemsize], np.int64)
            inputs[f"{side}_{contract.SAMPLE_INPUTS[dtype.itemsize]}"] = Parts(dtype, shape, planes)
        return inputs

    def keep_alive(self) -> Message:
        return Message(self.name, {"contract": np.array([contract.VERSION], np.int64)}, ["frames_seen"])

    def abandon(self) -> Message:
        """With START it is accepted even if the server has ended the sequence already."""
        return self.keep_alive()._replace(start=True, end=True)

    def scored_by(self, answer: Mapping[str, np.ndarray]) -> str:
        return answer["device"].tobytes().decode(errors="replace")


Model = Ensemble | Fused
