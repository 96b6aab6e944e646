"""What every engine does: it is opened for a reference and its tests, and the caller pushes their frames."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from itertools import islice
from typing import NamedTuple, Protocol

import numpy as np

from cvvdp_client.system import resources
from cvvdp_core.coding import Frame, Pair
from cvvdp_core.errors import Warn
from cvvdp_core.plan import Plan


class FrameSet(NamedTuple):
    """The frames of one moment. A test that is missing from a set must be missing from all later ones."""

    ref: Frame
    tests: dict[int, Frame]  # by the place of the test's Plan

    @classmethod
    def of(cls, pair: Pair) -> "FrameSet":
        return cls(pair[1], {0: pair[0]})

    def sides(self) -> list[tuple[int, Frame]]:
        """The reference as side 0, and the tests from 1."""
        return [(0, self.ref), *((test + 1, frame) for test, frame in self.tests.items())]

    def identity(self) -> list[int]:
        """It is equal for the sets that padding repeats, which need converting or sending only once."""
        return [id(frame) for _, frame in self.sides()]


class Output(NamedTuple):
    features: np.ndarray  # [4, frame, band]
    heat: np.ndarray | None = None  # [frame, height, width], before the JOD regression

    def frame(self, index: int) -> "Output":
        return Output(self.features[:, index, None], None if self.heat is None else self.heat[index, None])


Later = Callable[[], dict[int, Output]]  # waits for one frame, and gives each test's output


class Stream(Protocol):
    """One range of frames on an engine. One thread at a time uses it, and takes the outputs in their order."""

    @property
    def depth(self) -> int:
        """The frames that keep the engine busy; push that many before waiting for the oldest."""

    def warm_up(self, frames: Sequence[FrameSet]) -> None:
        """The `plan.history` frames before the first that is scored."""

    def push(self, frames: FrameSet) -> Later:
        """The planes must stay unchanged while any frame that has them in its window waits for its output."""

    def flush(self) -> None:
        """Start on the frames that wait for a full block. Only a local engine takes more frames after this."""

    def close(self) -> None: ...


class Engine(Protocol):
    name: str
    on_cpu: bool  # whether it takes this machine's cores, which the decoders otherwise get

    @property
    def most_tests(self) -> int:
        """In one stream."""

    @property
    def device(self) -> str:
        """Where the latest stream was scored."""

    def memory(self, plan: Plan, tests: int = 1) -> float:
        """The bytes of this process's memory that a stream needs."""

    def device_share(self, plans: Sequence[Plan]) -> float:
        """The share of a device's own memory that a stream needs. Above 1, it does not fit."""

    def open(self, plans: Sequence[Plan], first: int, heat: bool, warn: Warn) -> Stream:
        """For Plans that differ only in their tests, from frame `first` of the title. A lack of memory shows here."""

    def close(self) -> None: ...


class Streams:
    """Several streams that take the same reference, as one. Each has some of the tests, which it numbers from 0."""

    def __init__(self, members: Sequence[tuple[Stream, Sequence[int]]]) -> None:
        self._members, self.depth = list(members), max(stream.depth for stream, _ in members)

    @staticmethod
    def _own(frames: FrameSet, places: Sequence[int]) -> FrameSet:
        return FrameSet(frames.ref, {own: frames.tests[at] for own, at in enumerate(places) if at in frames.tests})

    def warm_up(self, frames: Sequence[FrameSet]) -> None:
        for stream, places in self._members:
            stream.warm_up([self._own(each, places) for each in frames])

    def push(self, frames: FrameSet) -> Later:
        pushed = []
        for stream, places in list(self._members):
            if (own := self._own(frames, places)).tests:
                pushed.append((stream.push(own), places))
            else:  # its tests have ended
                stream.flush()
                self._members.remove((stream, places))
        return lambda: {places[own]: output for later, places in pushed for own, output in later().items()}

    def flush(self) -> None:
        for stream, _ in self._members:
            stream.flush()

    def close(self) -> None:
        """Whoever has opened them closes them."""


def drive(stream: Stream, sets: Iterable[FrameSet]) -> Iterator[tuple[FrameSet, dict[int, Output]]]:
    """Pushes the frames, and gives each set back with its outputs."""
    pending: deque[tuple[FrameSet, Later]] = deque()

    def oldest() -> tuple[FrameSet, dict[int, Output]]:
        frames, later = pending.popleft()
        return frames, later()

    for frames in sets:
        pending.append((frames, stream.push(frames)))
        while len(pending) > stream.depth:
            yield oldest()
    stream.flush()
    while pending:
        yield oldest()


def joined(outputs: Sequence[Output]) -> Output:
    """Consecutive outputs as one."""
    if len(outputs) == 1:
        return outputs[0]
    heat = [output.heat for output in outputs if output.heat is not None]
    return Output(np.concatenate([output.features for output in outputs], 1), np.concatenate(heat) if heat else None)


def score_pairs(engine: Engine, plan: Plan, pairs: Iterable[Pair], heat: bool = False) -> Output:
    """For checks of an engine on its own. The first `plan.history` pairs are the warm-up."""
    sets = map(FrameSet.of, pairs)
    with closing(engine.open([plan], 0, heat, lambda _: None)) as stream:
        stream.warm_up(list(islice(sets, plan.history)))
        return joined([outputs[0] for _, outputs in drive(stream, sets)])


def check_memory(engine: Engine, plan: Plan, tests: int = 1, extra: float = 0) -> None:
    what = f"scoring {plan.width}x{plan.height} with a history of {plan.history} frames on the {engine.name} engine"
    resources.require_memory(engine.memory(plan, tests) + extra, what)
