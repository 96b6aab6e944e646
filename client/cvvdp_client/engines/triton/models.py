"""The two models that a server may offer, and what differs between them for a client."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from cvvdp_client.engines import blocking, graph_inputs
from cvvdp_client.engines.triton.wire import Inputs, Message, Parts
from cvvdp_core import contract
from cvvdp_core.coding import Coding, Pair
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
    takes_repeats = False
    notes = ()  # outputs that say how a block was scored

    def block(self, plan: Plan, gpu_mem: float | None) -> int:
        return blocking.gpu_block(plan, gpu_mem) if self.on_gpu else blocking.cpu_block(plan)

    def plan_inputs(self, plan: Plan, block: int) -> Inputs:
        return graph_inputs.plan_inputs(plan, block, contract.WHOLE if self.on_gpu else blocking.CPU_TILE)

    def block_inputs(
        self, plan_inputs: Inputs, pairs: Sequence[Pair], position: int, scored: bool, first: bool
    ) -> Inputs:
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
    has_fast: bool = False  # a server of an earlier release has not, and stays exact
    name = contract.FUSED
    takes_repeats = True
    notes = ("device",)

    def block(self, plan: Plan, gpu_mem: float | None) -> int:
        return blocking.fused_block(plan)

    def plan_inputs(self, plan: Plan, block: int) -> Inputs:
        fast = dict(zip(contract.FAST, plan.fast, strict=True)) if plan.fast and self.has_fast else {}
        return graph_inputs.plan_inputs(plan, block, contract.WHOLE) | fast

    def block_inputs(
        self, plan_inputs: Inputs, pairs: Sequence[Pair], position: int, scored: bool, first: bool
    ) -> Inputs:
        inputs = {**(plan_inputs if first else self.keep_alive().inputs), **graph_inputs.time_inputs(position, scored)}
        if not scored and all(pair is pairs[0] for pair in pairs):  # padding repeats a frame
            inputs["repeats"], pairs = np.array([len(pairs)], np.int64), pairs[:1]
        for index, side in enumerate(contract.SIDES):
            planes = [plane for pair in pairs for plane in pair[index]]
            dtype = np.result_type(*{plane.dtype for plane in planes})
            shape = len(pairs), sum(plane.size for plane in pairs[0][index])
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
