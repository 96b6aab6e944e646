"""One test on its way from its source to its Parts."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np

from cvvdp_client.engines.base import Engine, Output
from cvvdp_client.errors import EngineError, InputError, release
from cvvdp_client.options import Options
from cvvdp_client.resolving.job import Job
from cvvdp_client.result import Result
from cvvdp_client.scoring.breakdown import Breakdown
from cvvdp_client.scoring.chunks import Cache, Chunks, Kept
from cvvdp_client.scoring.estimate import Sample
from cvvdp_client.scoring.metrics.meters import Meters, Series
from cvvdp_client.scoring.observer import Observer
from cvvdp_client.scoring.opening import job_of
from cvvdp_client.scoring.pairing import Checks, Pairing
from cvvdp_client.scoring.pool import Part, breakdown_of, checksum, merged, pool
from cvvdp_client.sources.source import Input, Source
from cvvdp_core import pooling
from cvvdp_core.coding import Pair
from cvvdp_core.config import AnyDisplay
from cvvdp_core.errors import Warn

OnProgress = Callable[[int, int | None], None]  # takes the frames scored and the frames expected
Range = tuple[int, int | None]
_NO_HEAT = np.empty((0, 0), np.float32)


class OtherPictures(InputError):
    """The decoder does not give the pictures at which a cached chunk ended, as after an upgrade of a JPEG decoder."""


class Run:
    """A test, and who follows its scoring. It ends with a Result or an error, and the error spoils no other test.

    `on_frames` takes each frame once, as soon as all is known about it. `display` replaces that of the options.
    """

    source: Source  # the Session sets this
    engine: Engine  # and the loop this
    job: Job  # for the range that is being scored

    def __init__(
        self,
        test: Input,
        observers: Sequence[Observer] = (),
        on_warning: Warn | None = None,
        on_progress: OnProgress | None = None,
        cache: Cache | None = None,
        on_frames: Callable[[Breakdown], None] | None = None,
        display: AnyDisplay | None = None,
    ) -> None:
        self.test, self.observers, self.cache, self.display = test, list(observers), cache, display
        self._on_warning, self.on_progress, self._on_frames = on_warning, on_progress, on_frames
        self.meters: Meters | None = None
        self.chunks: Chunks | None = None
        self.stack = ExitStack()  # of all that is open for this test alone
        self.outcome: Result | Exception | None = None
        self.has_begun = False
        self.next_pair: Pair | None = None  # the one after the range, if the title goes on
        self.changing: set[str] = set()  # the names of the sides that have been found to change their size
        self._warnings: dict[str, None] = {}
        self._reported = 0  # the number of the first frame that `on_frames` has not had

    def is_twin_of(self, other: "Run") -> bool:
        """Whether it is the same test on another display, so that the two can share its decoding."""
        is_same = self.test is other.test or (
            isinstance(self.test, str) and isinstance(other.test, str) and self.test == other.test
        )
        return is_same and self.display != other.display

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

    def take_outcome(self) -> Result | Exception | None:
        """An error must not stay here: its traceback leads back, and that cycle would hold the pictures."""
        outcome, self.outcome = self.outcome, None
        if isinstance(outcome, Exception):
            release(outcome)
        return outcome

    def resolve(self, ref: Source, options: Options) -> Job:
        return job_of(self.source, ref, options, self.warn, self.changing)

    @property
    def has_first_frame(self) -> bool:
        """Whether the range that is being scored is the first of the Job's."""
        return not self.parts

    def pairing(self, first: int, stop: int | None) -> Pairing:
        return Pairing(self.job, first, stop, self.warn, self.checks)

    def plan(self, job: Job, sample: Sample | None, kept: Kept) -> None:
        """Chooses the ranges that are still to be scored: the sample's, or what the kept Parts leave of the Job's."""
        self.job, self._sample, self.parts, self.checks = job, sample, kept.parts, kept.checks or {}
        rest = [] if kept.checks is None else [(self.parts[-1].stop if self.parts else job.start, job.stop)]
        self.ranges: Sequence[Range] = sample.ranges if sample else rest
        self.expected = sum(stop - start for start, stop in sample.ranges) if sample else job.expected_frames
        self._is_live = bool(self._on_frames) and not sample  # its ranges hold more than its windows
        self.reused = self._done = sum(part.frames for part in self.parts)
        self._features: list[np.ndarray] = []  # of the chunk that is not finished
        self._summed, self._sum = 0, 0.0  # the Parts that `jod_so_far` has seen, and the powers of their errors
        for text in (text for part in self.parts for text in part.warnings):
            self.warn(text)

    def start(self, warm_up: list[Pair]) -> None:
        """On the range of `job`."""
        self._first, self.next_pair = self.job.start, None
        for observer in self.observers:
            observer.start(self.job, self.stack)
            observer.warm_up(warm_up)
        self._report_parts()

    def add(self, pair: Pair, output: Output) -> None:
        self.has_begun = True
        if not np.isfinite(output.features).all():
            frame = self._first + len(self._features)
            raise EngineError(f"the {self.engine.name} engine gave NaN or infinity at frame {frame}")
        if not self._features:
            self._checksum = checksum(pair) if self._first else None
            if self.reused == self._done > 0 and self._checksum != self.parts[-1].checksums[1]:
                raise OtherPictures(f"frame {self._first} is not as it was when the chunks in --cache were scored")
        features = output.features[: 4 if self.job.rate else 3, 0]
        self._features.append(np.where(features < 0, np.float32(0), features))  # which keeps the mark of `LEFT_OUT`
        self._done += 1
        for observer in self.observers:
            observer.frame(pair, self._features[-1], _NO_HEAT if output.heat is None else output.heat[0])
        if self._is_live and (start := self._reported - self._first) < len(self._features):
            series = self.meters.so_far(start := max(start, 0)) if self.meters else {}
            self._report(self._first + start, self._features[start:], series)
        if self.on_progress:
            self.on_progress(self._done, self.expected)

    def end_chunk(self, following: Pair | None, checks: Callable[[], Checks | None] | None) -> None:
        """With `checks`, the range goes on, at the `following` pair."""
        series = self.meters.finish(following, goes_on=bool(checks)) if self.meters else {}
        features, self._features = np.stack(self._features, 1), []
        ends, warnings = (self._checksum, following and checksum(following)), tuple(self._warnings)
        engine = self.engine.name, self.engine.device
        self.parts.append(Part.of(self.job, self._first, features, series, ends, *engine, warnings))
        self._first, self.next_pair = self.parts[-1].stop, self.next_pair if checks else None
        if self.chunks and checks and (state := checks()):
            self.chunks.save(self.parts[-1], state)
        self._report_parts()

    def adopt(self, part: Part, checks: Checks | None) -> None:
        """Takes the next Part from elsewhere. With `checks`, a later run can go on from its end."""
        self.has_begun = True
        self.parts.append(part)
        self._done += part.frames
        if self.chunks and checks:
            self.chunks.save(part, checks)
        self._report_parts()
        if self.on_progress:
            self.on_progress(self._done, self.expected)

    def _report_parts(self) -> None:
        for part in self.parts if self._is_live else ():
            if (start := max(self._reported - part.first, 0)) < part.frames:
                series = {name: planes[:, start:] for name, planes in part.series.items()}
                self._report(part.first + start, list(part.features[:, start:].swapaxes(0, 1)), series)

    def _report(self, first: int, features: list[np.ndarray], series: Series) -> None:
        if self._on_frames and (count := min([len(features), *(planes.shape[1] for planes in series.values())])):
            known = {name: planes[:, :count] for name, planes in series.items()}
            self._on_frames(breakdown_of(self.job, first, np.stack(features[:count], 1), known))
            self._reported = first + count

    def jod_so_far(self) -> float:
        calibration = self.job.calibration

        def powers(features: np.ndarray) -> float:
            return float(pooling.spow(Breakdown(features, None, calibration).errors(), calibration.beta_t).sum())

        self._sum += sum(powers(part.features) for part in self.parts[self._summed :])
        self._summed = len(self.parts)
        total = self._sum + (powers(np.stack(self._features, 1)) if self._features else 0)
        error = pooling.spow(np.array(total / self._done), 1 / calibration.beta_t)
        return float(10 - pooling.jod_loss(error, calibration))

    def finish(self) -> None:
        self.stack.close()  # which may still fail
        if len(self.parts[0].features) == 3:
            self.job = self.job.as_image()
        self._report_parts()
        parts, self.parts = self.parts, []
        if self._sample:
            result = self._sample.pool(parts, self.warn)
            if self._on_frames:
                self._on_frames(result._breakdown)
            self.outcome = result
            return
        whole = merged(parts, tuple(self._warnings))
        del parts
        if self.chunks and self.ranges:
            self.chunks.finish(whole)
        self.outcome = pool([whole])
