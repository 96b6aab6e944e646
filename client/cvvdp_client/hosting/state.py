"""The state of one sequence: its Plans, its place in time, and its stream on an engine."""

from collections import deque
from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack
from functools import partial

import numpy as np

from cvvdp_client.engines.base import Engine, FrameSet, Later, Stream, joined
from cvvdp_client.engines.choice import open_stream
from cvvdp_client.errors import EngineError
from cvvdp_client.hosting import checks
from cvvdp_client.hosting.admission import Admission
from cvvdp_client.hosting.checks import Refused, Tensors
from cvvdp_core import contract
from cvvdp_core.errors import InputError, Warn

_HEAT_OUTPUTS = contract.STAGES["heatmap"].outputs.keys()


def describe(engine: Engine) -> str:
    return f"{engine.name} engine on {engine.device}"


class SequenceState:
    """It takes blocks once its `ticket` is admitted.

    Only a scored block tells whether heat is wanted, so the stream starts with the first of those.
    """

    def __init__(self, admission: Admission, first: Tensors, on_admitted: Callable[[], None], warn: Warn) -> None:
        self._admission, self._plans, self._warn = admission, checks.read_plans(first), warn
        self._plan_inputs = {name: first[name] for name in first.keys() & checks.OF_THE_PLANS}
        self._history, self._slots = self._plans[0].history, int(first["slots"][0])
        self._seen: int | None = None
        self._tests: Collection[int] = range(len(self._plans))  # that have not ended
        self._unscored: deque[FrameSet] = deque(maxlen=self._history)
        self._stream: Stream | None = None
        self._heat, self._device, self._stack = False, "", ExitStack()
        self.ticket = admission.ask(self._plans, self._slots - self._history, on_admitted)
        self._stack.callback(admission.release, self.ticket)

    def submit(self, tensors: Tensors, wanted: Collection[str]) -> Callable[[], Tensors]:
        """Start on a block, and give a function that waits for its outputs."""
        checks.check_same_plan(tensors, self._plan_inputs)
        if tensors.keys() <= {"contract", *checks.OF_THE_PLANS}:  # it only opens the sequence
            return dict
        block = checks.read_block(tensors, self._plans, self._tests, self._slots)
        if self._seen not in (None, block.position):
            raise Refused(f"a block was lost or overtaken: position {block.position} came after {self._seen} frames")
        count, self._tests = len(block.sets), list(block.sets[0].tests)
        self._seen = block.position + count
        counted = {"frames_seen": np.array([self._seen], np.int64)}
        if not block.scored:
            self._unscored += block.sets
            return lambda: counted
        heat = not _HEAT_OUTPUTS.isdisjoint(wanted)
        stream = self._stream = self._stream or self._open(block.position, heat)
        if heat and not self._heat:
            raise Refused("heat must be asked for from a sequence's first scored block on")
        # An engine takes only a whole warm-up, at the start. Any other unscored frames are scored, and dropped.
        laters = [stream.push(frames) for frames in (*self._unscored, *block.sets)]
        self._unscored.clear()
        stream.flush()
        return lambda: counted | self._outputs(laters, count)

    def _open(self, position: int, heat: bool) -> Stream:
        first, using = max(position - self._history, 0), partial(self._admission.using, self.ticket)
        try:
            engine, stream = open_stream(self.ticket.engines, self._plans, first, heat, self._warn, self._stack, using)
        except InputError as error:  # its advice is for a client
            raise EngineError("the server lacks the memory, which something else has taken") from error
        self._heat, self._device = heat, describe(engine)
        if len(self._unscored) == self._history:
            stream.warm_up(list(self._unscored))
            self._unscored.clear()
        return stream

    def _outputs(self, laters: Sequence[Later], count: int) -> dict[str, np.ndarray]:
        """Of the last `count` frames: all of one test's, and then the next test's."""
        frames = [later() for later in laters][-count:]
        output = joined([each[test] for test in sorted(frames[0]) for each in frames])
        features = np.ascontiguousarray(output.features)
        tensors = {"features": features, "device": np.frombuffer(self._device.encode(), np.uint8)}
        return tensors if output.heat is None else tensors | {"heat_features": features, "heat": output.heat}

    def close(self) -> None:
        self._unscored.clear()
        self._stack.close()
