"""The one way to run a comparison. The Python API, the commands, batches and calibration all go through it."""

import math
from collections import deque
from collections.abc import Generator, Iterable, Sequence
from concurrent.futures import wait
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from itertools import islice

from cvvdp_client.engines import Engine, Setup, may_share
from cvvdp_client.errors import CannotShare, EngineError, InputError
from cvvdp_client.options import Options
from cvvdp_client.resolving.job import Job
from cvvdp_client.result import Result
from cvvdp_client.scoring.chunks import Kept
from cvvdp_client.scoring.estimate import Sample
from cvvdp_client.scoring.metrics import CUTS
from cvvdp_client.scoring.metrics.meters import Meters
from cvvdp_client.scoring.observer import Observer
from cvvdp_client.scoring.opening import chunks_of, for_ladder, source_of
from cvvdp_client.scoring.places import Here, Place
from cvvdp_client.scoring.preparing import SizeChange
from cvvdp_client.scoring.run import OtherPictures, Run
from cvvdp_client.sources.source import Input, Source, can_be_read_again
from cvvdp_client.system import threads


def shares_references(setup: Setup, options: Options) -> bool:
    """Whether `run_each` may gain over `run`. Alignment and resampling give each test other frames of a reference."""
    return (setup.cluster is not None or may_share(setup)) and not (options.align or options.temp_resample)


class Session:
    """An open engine or cluster. Any number of comparisons may run on it, side by side as far as `memory` allows."""

    def __init__(self, setup: Setup, memory: float = math.inf, place: Place | None = None) -> None:
        self._closed, self._setup, self._memory = False, setup, memory
        self._place = place or Here(setup, memory)

    @property
    def is_here(self) -> bool:
        return isinstance(self._place, Here)

    @property
    def engine(self) -> Engine:
        """The usual one; a long clip may go to a GPU instead. A cluster has none."""
        assert isinstance(self._place, Here)
        return self._place.engines.usual

    def close(self) -> None:
        self._closed = True
        self._place.close()

    def show_part(
        self, run: Run, ref: Input, options: Options, start: float | None, duration: float | None, to: Observer
    ) -> None:
        """Scores a few frames of a run's test again for an observer, and so never on a cluster."""
        if not self.is_here:
            with closing(Session(self._setup.without_cluster(), self._memory)) as here:
                return here.show_part(run, ref, options, start, duration, to)
        part = replace(options, start=start, duration=duration, sample=None, shots=None)
        self.run(Run(run.test, [to], display=run.display), ref, part)
        return None

    def run(self, run: Run, ref: Input, options: Options, metrics: Sequence[str] = ()) -> Result:
        """`metrics` names what to measure beside the JOD."""
        outcomes = list(self.run_each([run], ref, options, metrics))
        if isinstance(outcomes[0], Result):
            return outcomes[0]
        raise outcomes.pop()  # type: ignore[misc]

    def run_each(
        self, runs: Iterable[Run], ref: Input, options: Options, metrics: Sequence[str] = ()
    ) -> Generator[Result | Exception, None, None]:
        """What `run` would give or raise for each test, in their order. As many as can share the reference's work."""
        if self._closed:
            raise EngineError("this Scorer is closed")
        waiting, metrics = deque(runs), [*metrics, *[CUTS] * (options.shots is True)]
        for run in waiting:
            for note in self._place.notes:
                run.warn(note)
            if metrics:
                run.meters = Meters(metrics, self._setup.cores)
                run.observers.append(run.meters)
        shares = shares_references(self._setup, options) and can_be_read_again(ref, options.dim_order)
        if options.displays[1:] and self._setup.server and not _can_be_read_again(waiting, ref, options):
            raise InputError(
                "through --server, each of --displays needs a pass of its own, but an input can be read only once"
            )
        options = for_ladder(options, waiting[0].test, ref) if waiting else options

        def may_join(run: Run) -> bool:
            return shares and not run.outcome and can_be_read_again(run.test, options.dim_order)

        try:
            while waiting:
                run = waiting.popleft()
                # On a server, a clip that held several slots could wait for ever for the last of them.
                may_have_twins = options.displays and not (run.outcome or self._setup.server)
                twins = (
                    [each for each in waiting if each.is_twin_of(run) and not each.outcome] if may_have_twins else []
                )
                alike = (each for each in waiting if each.display == run.display or not self._setup.server)
                others = (each for each in alike if may_join(each) and each not in twins) if may_join(run) else ()
                if group := [*twins, *islice(others, max(self._place.most_tests - 1 - len(twins), 0))]:
                    self._score([run, *group], ref, options)
                    for each in (run, *group):
                        _settle(each, ref, options)
                if not run.outcome:
                    self._score([run], ref, options)
                while _may_be_rescaled(run, ref, options) or _must_drop_chunks(run):
                    self._score([run], ref, options)
                yield _taken(run)
        finally:
            for run in waiting:
                run.take_outcome()

    def _score(self, runs: list[Run], given: Input, options: Options) -> None:
        """Scores the first test, with those others that fit in memory and need the same work on the reference."""
        leader = runs[0]
        with ExitStack() as stack:
            stack.enter_context(self._place.opening())
            ref = stack.enter_context(self._source(given, 1, options))
            for run in runs:
                stack.push(run.stack)
                run.chunks = run.cache and chunks_of(run.test, given, options, run.cache, run.observers, run.warn)
                twin = next((each for each in runs[: runs.index(run)] if each.is_twin_of(run)), None)
                owner = stack if any(each.is_twin_of(run) for each in runs) else run.stack
                run.source = twin.source if twin else owner.enter_context(self._source(run.test, 0, options))
            try:
                self._open(leader, ref, options)
                if not leader.ranges:  # all is in the cache
                    return leader.finish()
                runs, score_ranges = self._place.admit(runs, stack)
                runs = [leader, *self._alike(leader, runs[1:], ref, options)]
                score_ranges(runs, ref, options)
                for run in runs:
                    if not run.outcome:
                        with run.guarded():
                            run.finish()
            except Exception as error:
                for run in runs:
                    if not run.outcome:
                        run.fail(error)

    def _source(self, given: Input, index: int, options: Options) -> closing[Source]:
        threads = self._place.decoder_threads(bool(options.sample))
        return closing(source_of(given, index, options, threads, self._setup.retry_for))

    def _open(self, run: Run, ref: Source, options: Options) -> Job:
        options = replace(options, display=run.display or options.display, displays=())
        self._place.check(run, ref)
        job = run.resolve(ref, options)
        kept = run.chunks.load(job, run.meters.names if run.meters else ()) if run.chunks else Kept([], {})
        run.plan(job, Sample.of(job, (run.source, ref), options.sample, run.warn) if options.sample else None, kept)
        return job

    def _alike(self, leader: Run, runs: list[Run], ref: Source, options: Options) -> list[Run]:
        """Opens the tests, and returns those that can share the leader's work. The others are closed again."""

        def is_alike(run: Run) -> bool:
            with run.guarded():
                job = self._open(run, ref, options)
                may_have_a_stream = job.shares_work_with(leader.job) or not self._setup.server
                if job.shares_frames_with(leader.job) and run.ranges == leader.ranges and may_have_a_stream:
                    return True
            run.stack.close()
            return False

        if options.sample or options.align or ref.is_iterable:  # each reads the reference, as only one thread may
            alike = [run for run in runs if is_alike(run)]
        else:
            answers = [threads.start(partial(is_alike, run)) for run in runs]
            wait(answers)
            alike = [run for run, answer in zip(runs, answers, strict=True) if answer.result()]
        kept = [leader]
        for run in alike:  # twins take the same frames from their test, and a display has one stream
            twin = next((each for each in kept if each.source is run.source), run)
            beside = sum(each.job.shares_work_with(run.job) for each in kept)
            if (twin.job.test.conversion, twin.job.test.scaled) == (run.job.test.conversion, run.job.test.scaled):
                kept += [run] * (beside < self._place.most_tests)
        return kept[1:]


def _can_be_read_again(runs: Iterable[Run], ref: Input, options: Options) -> bool:
    return all(can_be_read_again(side, options.dim_order) for side in (ref, *(run.test for run in runs)))


def _settle(run: Run, ref: Input, options: Options) -> None:
    """After its group. A test that has not begun may have failed only for the others' sake, as for their memory."""
    if _can_be_read_again([run], ref, options):
        if isinstance(run.outcome, CannotShare) or (not run.has_begun and isinstance(run.outcome, Exception)):
            run.take_outcome()
    elif not run.outcome:
        run.fail(InputError("this display of --displays needs a pass of its own, but an input can be read only once"))


def _may_be_rescaled(run: Run, ref: Input, options: Options) -> bool:
    """Whether it has failed on a change of size that the resize can take. If so, it is made ready to start again."""
    if not (isinstance(run.outcome, SizeChange) and (options.resize_to_ref or options.full_screen_resize)):
        return False
    if run.outcome.name in run.changing or not _can_be_read_again([run], ref, options):
        return False
    run.changing.add(run.outcome.name)
    run.warn(f"{run.take_outcome()}; each frame is resized from its own size")
    return True


def _must_drop_chunks(run: Run) -> bool:
    """Whether it has failed on cached chunks that do not fit. If so, it is made ready to start again without them."""
    if not (isinstance(run.outcome, OtherPictures) and run.chunks):
        return False
    run.chunks.discard()
    run.cache = None
    run.warn(f"{run.take_outcome()}, so scoring starts again")
    return True


def _taken(run: Run) -> Result | Exception:
    outcome = run.take_outcome()
    assert outcome, "scoring gives every test an outcome"
    return outcome
