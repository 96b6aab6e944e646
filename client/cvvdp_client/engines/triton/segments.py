"""One clip, split into segments that any server can score, and score again.

Positions count frames from the title's first warm-up frame. Features depend only on the last `history` frames, so
a segment can start anywhere once it has sent those. Frames stay in memory until their features have been handed on.
"""

import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from cvvdp_client.engines.base import FrameSet, Output
from cvvdp_client.engines.triton.connection import Connection, Refusal, TooLarge
from cvvdp_client.engines.triton.models import Model
from cvvdp_client.engines.triton.sequence import Sequence
from cvvdp_client.errors import EngineError
from cvvdp_core import contract
from cvvdp_core.plan import Plan

IN_FLIGHT = 4  # blocks: one for each stage, and one on the wire
_OPENING_PIXELS = 2**19  # A block of more waits for the server to accept the clip; a smaller one costs less than that.
TICK = 0.25  # seconds between looks at the deadlines


@dataclass
class Segment:
    next: int  # the first position without features
    end: int
    taken: bool = False


class Schedule:
    """What the reader and the servers' workers share, under `changed`."""

    def __init__(self, plans: list[Plan], first: int, heat: bool, block: int, length: int, depth: int) -> None:
        self.plans, self.plan, self.block, self._length, self.depth = plans, plans[0], block, length, depth
        self._wanted = list(contract.STAGES["heatmap" if heat else "spatial"].outputs)
        self.changed = threading.Condition()
        self._frames: dict[int, FrameSet] = {}
        self._read = first
        self._ended = False
        self._segments: list[Segment] = []
        self._outputs: dict[int, dict[int, Output]] = {}
        self._given = self._first_scored = first + self.plan.history
        self.stopped = False
        self.scored_by: set[str] = set()  # each server, with its model, engine and device

    def wake(self) -> None:
        with self.changed:
            self.changed.notify_all()

    # The reader's side.

    def add(self, frames: FrameSet | None) -> None:
        """The next frames, or None at the end."""
        with self.changed:
            if frames is None:
                self._ended = True
            else:
                scored = self._read - self._first_scored
                if scored >= 0 and scored % self._length == 0:
                    self._segments.append(Segment(self._read, self._read + self._length))
                self._frames[self._read] = frames
                self._read += 1
            self.changed.notify_all()

    def next_output(self) -> dict[int, Output] | None:
        """The next frame's, if it comes within a tick."""
        with self.changed:
            if not self.changed.wait_for(lambda: self._given in self._outputs, TICK):
                return None
            del self._frames[self._given - self.plan.history]
            self._given += 1
            return self._outputs.pop(self._given - 1)

    # The workers' side.

    def _end(self, segment: Segment) -> int:
        return min(segment.end, self._read) if self._ended else segment.end

    def is_scored(self, segment: Segment) -> bool:
        return segment.next >= self._end(segment)

    def take(self) -> Segment | None:
        """Wait for a segment to score; None once the schedule has stopped.

        Only the oldest may start before all of it is read. A later one would hold a slot while it waits for room.
        """
        with self.changed:
            while not self.stopped:
                self._segments = [s for s in self._segments if not self.is_scored(s)]
                for segment in self._segments:
                    if not segment.taken and (segment is self._segments[0] or self._end(segment) <= self._read):
                        segment.taken = True
                        return segment
                self.changed.wait(TICK)
        return None

    def release(self, segment: Segment) -> None:
        with self.changed:
            segment.taken = False
            self.changed.notify_all()

    def score(self, segment: Segment, connection: Connection, timeout: float) -> None:
        """Score the rest of a segment in one sequence. If this raises, `segment.next` is where to resume."""
        sequence = Sequence(connection, timeout, self.wake)
        alive = True
        try:
            if len(self.plans) > sequence.model.most_tests:
                raise TooLarge(f"{connection.address} takes only one test at a time")
            self._stream(segment, sequence, connection)
        except EngineError as error:
            alive = isinstance(error, Refusal)
            raise
        finally:
            sequence.close(drain=alive)

    def _next_block(self, segment: Segment, position: int, first: int, takes_repeats: bool) -> range | None:
        """The block at `position`, once it has been read and it is known whether the segment ends with it.

        `first` is where the warm-up ends.
        """
        if position < first:
            same = self._alike(range(position, first), FrameSet.identity)
            if takes_repeats and len(same) > 1:
                return same
            block = range(position, min(position + self.block, first))
        else:
            block = range(position, end := min(position + self.block, self._end(segment)))
            if not (end < self._read or (end == self._read and (self._ended or end == segment.end))):
                return None
        return self._alike(block, lambda frames: list(frames.tests)) or None

    def _alike(self, positions: range, trait: Callable[[FrameSet], object]) -> range:
        """The first of the positions, and those after it whose frames have the same trait."""
        same = takewhile(lambda at: trait(self._frames[at]) == trait(self._frames[positions[0]]), positions)
        return positions[: len(list(same))]

    def _stream(self, segment: Segment, sequence: Sequence, connection: Connection) -> None:
        model, first = sequence.model, segment.next
        position = start = first - self.plan.history
        plan_inputs = model.plan_inputs(self.plans, self.block)
        waiting: deque[range] = deque()
        opens = model.takes_opening and self.block * self.plan.height * self.plan.width > _OPENING_PIXELS
        if opens:
            sequence.send(plan_inputs, ["frames_seen"])
            waiting.append(range(0))

        def next_block() -> range | None:
            has_room = len(waiting) < IN_FLIGHT and all(waiting)
            return self._next_block(segment, position, first, model.takes_repeats) if has_room else None

        def is_over() -> bool:
            return self.stopped or self.is_scored(segment)

        while not is_over():
            with self.changed:
                self.changed.wait_for(lambda: sequence.has_news or next_block() or is_over(), TICK)
                block, end = next_block(), self._end(segment)
            if block:
                sets, scored = [self._frames[index] for index in block], position >= first
                inputs = model.block_inputs(plan_inputs, sets, position, scored, first=position == start and not opens)
                outputs = ["frames_seen", *([*self._wanted, *model.notes] if scored else [])]
                sequence.send(inputs, outputs, last=block.stop == end)
                waiting.append(block)
                position = block.stop
            if (answer := sequence.take()) is not None and (block := waiting.popleft()):
                if answer["frames_seen"].tolist() != [block.stop]:
                    raise Refusal(
                        f"{connection.address} took blocks out of order; its first two steps need sequence_batching"
                    )
                if block.start >= first:
                    self._deliver(segment, block, answer, str(connection.address), model)

    def _deliver(
        self, segment: Segment, block: range, answer: dict[str, np.ndarray], server: str, model: Model
    ) -> None:
        output, tests = Output(*(answer[name] for name in self._wanted)), sorted(self._frames[block.start].tests)
        shape = 4, len(tests) * len(block), self.plan.bands + 1
        if output.features.shape != shape or not np.isfinite(output.features).all():
            raise Refusal(f"{server} returned malformed features")
        with self.changed:
            self.scored_by.add(f"{server} [{model.name}: {model.scored_by(answer)}]")
            for index, position in enumerate(block):
                self._outputs[position] = {test: output.frame(at * len(block) + index) for at, test in enumerate(tests)}
            segment.next = block.stop
            self.changed.notify_all()
