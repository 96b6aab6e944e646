"""The fast mode on an engine: scores with little effort, and scores a frame again with more if its check fails.

The effort changes only the time and the memory. A frame's features are the same at any effort that settles them.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from cvvdp_client.engines.base import Engine, FrameSet, Later, Output, Stream
from cvvdp_core.errors import Warn
from cvvdp_core.fast import Check, Effort
from cvvdp_core.plan import Plan

# A change of effort costs a few frames' time. So less is tried only after some frames that would have passed within
# a share of the allowance, and after twice as many each time that the try has soon failed.
_PATIENCE, _MOST_PATIENCE, _CALM_SHARE = 16, 1024, 0.25
_SENSITIVE = 20  # Where Y-sustained's sensitivity in band 0 reaches this, as at 50 pixels a degree, it mostly counts.


def is_unsettled(plan: Plan) -> bool:
    """Whether the Plan asks for the fast mode, and no effort has been chosen for it yet."""
    return plan.fast is not None and plan.effort is None


def at_most_effort(plan: Plan) -> Plan:
    """The Plan that needs the most memory, of those that a stream may come to."""
    return replace(plan, effort=Effort.ALL_CHANNELS) if is_unsettled(plan) else plan


class FastStream:
    """`efforts` are those that the engine has. A heat map needs all channels, whatever the features leave out."""

    def __init__(
        self, engine: Engine, efforts: Sequence[Effort], plans: Sequence[Plan], first: int, heat: bool, warn: Warn
    ) -> None:
        self._engine, self._plans, self._heat, self._warn = engine, plans, heat, warn
        self._efforts, self._history = [Effort.ALL_CHANNELS] if heat else efforts, plans[0].history
        self._next = first  # the number of the oldest frame whose output has not been taken
        self._earlier: deque[FrameSet] = deque(maxlen=self._history)  # the frames before it
        self._waiting: deque[FrameSet] = deque()  # it and those after it
        self._laters: deque[Later] = deque()
        self._patience, self._tried_at = _PATIENCE, -math.inf  # the frame at which less was last tried
        self._calm, self._calm_effort = 0, Effort.NO_CHANNELS  # the latest frames that less would do for, and how much
        is_sensitive = np.exp(plans[0].sensitivity[0, 0].max()) > _SENSITIVE
        self._open(Effort.ACHROMATIC_CHANNELS if is_sensitive else Effort.NO_CHANNELS, first)

    @property
    def depth(self) -> int:
        return self._stream.depth

    def warm_up(self, frames: Sequence[FrameSet]) -> None:
        self._stream.warm_up(frames)
        self._earlier += frames

    def push(self, frames: FrameSet) -> Later:
        self._laters.append(self._stream.push(frames))
        self._waiting.append(frames)
        return self._take_oldest

    def flush(self) -> None:
        self._stream.flush()

    def close(self) -> None:
        self._stream.close()
        for held in (self._laters, self._waiting, self._earlier):
            held.clear()

    def _at_least(self, effort: Effort) -> Effort:
        return min(each for each in self._efforts if each >= effort)

    def _open(self, effort: Effort, first: int) -> None:
        self.effort = self._at_least(effort)
        plans = [replace(plan, effort=self.effort) for plan in self._plans]
        self._stream: Stream = self._engine.open(plans, first, self._heat, self._warn)

    def _start_again(self, effort: Effort) -> None:
        """On a new stream, which takes the window of the oldest waiting frame and all that has been pushed since."""
        self._laters.clear()
        self._stream.close()
        if len(self._earlier) == self._history:
            self._open(effort, self._next)
            self._stream.warm_up(self._earlier)
            dropped: list[FrameSet] = []
        else:  # it has had no warm-up, and these are all the frames that it has had
            self._open(effort, self._next - len(self._earlier))
            dropped = list(self._earlier)
        self._laters += islice([self._stream.push(frames) for frames in (*dropped, *self._waiting)], len(dropped), None)
        self._stream.flush()

    def _take_oldest(self) -> dict[int, Output]:
        allowed = self._plans[0].fast
        assert allowed
        while True:
            outputs = self._laters.popleft()()
            checks = {test: Check(output.features[:, 0], self.effort, allowed) for test, output in outputs.items()}
            if (needed := max(check.needed() for check in checks.values())) <= self.effort:
                break
            is_soon = self._next - self._tried_at <= 2 * _PATIENCE
            self._patience = min(2 * self._patience, _MOST_PATIENCE) if is_soon else _PATIENCE
            self._calm = 0
            self._start_again(needed)
        self._next += 1
        self._earlier.append(self._waiting.popleft())
        self._try_less(self._at_least(max(check.needed(_CALM_SHARE) for check in checks.values())))
        return {test: Output(checks[test].features()[:, None], output.heat) for test, output in outputs.items()}

    def _try_less(self, enough: Effort) -> None:
        """`enough` is the effort that the latest frame seems to need."""
        self._calm_effort = max(self._calm_effort, enough) if self._calm else enough
        self._calm = self._calm + 1 if enough < self.effort else 0
        if self._calm >= max(self._patience, self._history):
            self._calm, self._tried_at = 0, self._next
            self._start_again(self._calm_effort)
        elif self.effort == Effort.ALL_CHANNELS and not self._calm:  # nothing will be scored again soon
            self._earlier.clear()
