"""One test on its way from its source to its Part."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np

from cvvdp_client.engines.base import Engine, Output
from cvvdp_client.errors import EngineError, release
from cvvdp_client.resolving.job import Job
from cvvdp_client.scoring.metrics.meters import Meters
from cvvdp_client.scoring.observer import Observer
from cvvdp_client.scoring.pool import Part, checksum
from cvvdp_client.sources.source import Input, Source
from cvvdp_core.coding import Pair
from cvvdp_core.errors import Warn

OnProgress = Callable[[int, int | None], None]  # takes the frames scored and the frames expected
_NO_HEAT = np.empty((0, 0), np.float32)


class Run:
    """A test, and who follows its scoring. It ends with a Part or an error, and the error spoils no other test."""

    source: Source  # the Session sets these two
    job: Job

    def __init__(
        self,
        test: Input,
        observers: Sequence[Observer] = (),
        on_warning: Warn | None = None,
        on_progress: OnProgress | None = None,
    ) -> None:
        self.test, self.observers, self._on_warning, self._on_progress = test, list(observers), on_warning, on_progress
        self.meters: Meters | None = None
        self.stack = ExitStack()  # of all that is open for this test alone
        self.outcome: Part | Exception | None = None
        self.features: list[np.ndarray] = []
        self.next_pair: Pair | None = None  # the one after the range, if the title goes on
        self.changing: set[str] = set()  # the names of the sides that have been found to change their size
        self._warnings: dict[str, None] = {}
        self._first_checksum: int | None = None

    def warn(self, text: str) -> None:
        if text not in self._warnings:
            self._warnings[text] = None
            if self._on_warning:
                self._on_warning(text)

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """An error in the block ends this test, and goes no further."""
        try:
            yield
        except Exception as error:
            self.fail(error)

    def fail(self, error: Exception) -> None:
        """Closes all that is open for it, so that no half-written file stays."""
        try:
            with self.stack:
                raise error
        except Exception as final:
            self.outcome, self.next_pair = final, None

    def take_outcome(self) -> Part | Exception | None:
        """An error must not stay here: its traceback leads back, and that cycle would hold the pictures."""
        outcome, self.outcome = self.outcome, None
        if isinstance(outcome, Exception):
            release(outcome)
        return outcome

    def start(self, warm_up: list[Pair]) -> None:
        self.features = []
        self._expected = self.job.expected_frames
        for observer in self.observers:
            observer.start(self.job, self.stack)
            observer.warm_up(warm_up)

    def add(self, pair: Pair, output: Output, engine: Engine) -> None:
        if not np.isfinite(output.features).all():
            frame = self.job.start + len(self.features)
            raise EngineError(f"the {engine.name} engine gave NaN or infinity at frame {frame}")
        if self.job.start and not self.features:
            self._first_checksum = checksum(pair)
        self.features.append(np.maximum(output.features[: 4 if self.job.rate else 3, 0], 0))
        for observer in self.observers:
            observer.frame(pair, self.features[-1], _NO_HEAT if output.heat is None else output.heat[0])
        if self._on_progress:
            self._on_progress(len(self.features), self._expected)

    def finish(self, engine: Engine) -> None:
        following, self.next_pair = self.next_pair, None
        series = self.meters.finish(following) if self.meters else {}
        self.stack.close()  # which may still fail
        features, checksums = np.stack(self.features, 1), (self._first_checksum, following and checksum(following))
        self.outcome = Part.of(self.job, features, series, checksums, engine, tuple(self._warnings))
