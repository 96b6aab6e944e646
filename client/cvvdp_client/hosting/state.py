"""The state of one sequence: its Plan, its place in time, and its stream on an engine."""

from collections import deque
from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack

import numpy as np

from cvvdp_client.engines.base import Engine, FrameSet, Output, Stream, joined
from cvvdp_client.engines.choice import open_stream
from cvvdp_client.errors import EngineError
from cvvdp_client.hosting import checks
from cvvdp_client.hosting.checks import Refused, Tensors
from cvvdp_client.system import resources
from cvvdp_core import contract
from cvvdp_core.errors import InputError, Warn

_HEAT_OUTPUTS = contract.STAGES["heatmap"].outputs.keys()


def describe(engine: Engine) -> str:
    return f"{engine.name} engine on {engine.device}"


class SequenceState:
    """Only a scored block tells whether heat is wanted, so the stream starts with the first of those."""

    def __init__(self, engines: Sequence[Engine], first: Tensors, warn: Warn) -> None:
        self._engines, self._plan, self._warn = engines, checks.read_plan(first), warn
        self._plan_inputs = {name: first[name] for name in first.keys() & {*checks.PLAN_INPUTS, *contract.FAST}}
        self._seen: int | None = None
        self._unscored: deque[FrameSet] = deque(maxlen=self._plan.history)
        self._stream: Stream | None = None
        self._heat, self._device, self._stack = False, "", ExitStack()

    def submit(self, tensors: Tensors, wanted: Collection[str]) -> Callable[[], Tensors]:
        """Start on a block, and give a function that waits for its outputs."""
        checks.check_same_plan(tensors, self._plan_inputs)
        block = checks.read_block(tensors, self._plan, int(self._plan_inputs["slots"][0]))
        if self._seen not in (None, block.position):
            raise Refused(f"a block was lost or overtaken: position {block.position} came after {self._seen} frames")
        self._seen = block.position + len(block.pairs)
        counted = {"frames_seen": np.array([self._seen], np.int64)}
        if not block.scored:
            self._unscored += map(FrameSet.of, block.pairs)
            return lambda: counted
        heat = not _HEAT_OUTPUTS.isdisjoint(wanted)
        stream = self._stream = self._stream or self._open(block.position, heat)
        if heat and not self._heat:
            raise Refused("heat must be asked for from a sequence's first scored block on")
        # An engine takes only a whole warm-up, at the start. Any other unscored frames are scored, and dropped.
        laters = [stream.push(frames) for frames in (*self._unscored, *map(FrameSet.of, block.pairs))]
        self._unscored.clear()
        stream.flush()
        return lambda: counted | self._outputs(joined([later()[0] for later in laters][-len(block.pairs) :]))

    def _open(self, position: int, heat: bool) -> Stream:
        plan, last = self._plan, self._engines[-1]
        try:
            engine, stream = open_stream(
                self._engines, [plan], max(position - plan.history, 0), heat, self._warn, self._stack
            )
        except InputError as error:  # its advice is for a client
            raise EngineError(
                f"the server lacks the memory: scoring {plan.width}x{plan.height} with a history of {plan.history} "
                f"frames on the {last.name} engine needs {last.memory(plan) / 1e9:.2f} GB, "
                f"and it may use {resources.memory() / 1e9:.2f} GB"
            ) from error
        self._heat, self._device = heat, describe(engine)
        if len(self._unscored) == plan.history:
            stream.warm_up(list(self._unscored))
            self._unscored.clear()
        return stream

    def _outputs(self, output: Output) -> dict[str, np.ndarray]:
        features = np.ascontiguousarray(output.features)
        tensors = {"features": features, "device": np.frombuffer(self._device.encode(), np.uint8)}
        return tensors if output.heat is None else tensors | {"heat_features": features, "heat": output.heat}

    def close(self) -> None:
        self._stack.close()
