"""Scores the rows of a batch side by side, on one warm engine."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import wait
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from cvvdp_client.batch import bitrates, conditions, identity
from cvvdp_client.batch.manifest import Row
from cvvdp_client.batch.records import Record
from cvvdp_client.batch.settings import Settings
from cvvdp_client.batch.store import Store
from cvvdp_client.cluster import open_session
from cvvdp_client.engines import Setup
from cvvdp_client.errors import EngineError, InputError, describe, exit_code, release
from cvvdp_client.options import Options
from cvvdp_client.result import Result
from cvvdp_client.scoring.breakdown import SHOT, FrameTable
from cvvdp_client.scoring.chunks import Cache
from cvvdp_client.scoring.metrics import METRICS, REVISION
from cvvdp_client.scoring.run import Run
from cvvdp_client.scoring.session import Session, shares_references
from cvvdp_client.shot_lists import ShotList
from cvvdp_client.sources.contents import Content, Contents, digest, with_names, without_names
from cvvdp_client.system import resources, threads
from cvvdp_client.system.addresses import is_script
from cvvdp_client.system.windows import with_slashes
from cvvdp_core.errors import Warn
from cvvdp_core.limits import whole_number

if TYPE_CHECKING:
    from cvvdp_client.visuals.worst import WorstFrames

_TIMELINE = 300  # points
_TOGETHER = 8  # rows of one reference that a job takes at a time
_CLUSTER_JOBS, _CLUSTER_LOOKUPS = 256, 8  # on a cluster, most jobs only wait, and few of them read files here
_GIVE_UP = 3  # pairs in a row that the engine fails, after which the rest would only wait for the same
_KEPT = (
    "jod", "frames", "fps", "display", "engine", "shift", "warnings", "worst_second", "report_line", "diagnostic",
    "metrics",
)  # fmt: skip
_OF_SHOTS = ("shots", "shots_from")


class Extras(NamedTuple):
    """What a run wants of each pair beside its JOD. None of it changes a score, so none is in the cache's key."""

    metrics: Sequence[str] = ()
    on_frames: Callable[[Row, FrameTable], None] | None = None  # takes each pair's table of frames

    def are_in(self, measurement: Record, shots: str | None) -> bool:
        """`shots` says where the cuts are to come from."""
        if not measurement.get("metrics", {}).keys() >= set(self.metrics):
            return False
        if shots and not (measurement.get("shots") and measurement.get("shots_from") == shots):
            return False
        columns = {"jod", *self.metrics, *[SHOT] * bool(shots)}
        return not self.on_frames or measurement.get("per_frame", {}).keys() >= columns


class Capacity(NamedTuple):
    """How much may run at a time."""

    jobs: int
    memory: float  # bytes

    @classmethod
    def of(cls, setup: Setup, jobs: int | None, gigabytes: float | None) -> "Capacity":
        usual = max(setup.cores, 2 * len(setup.server)) if setup.cluster is None else _CLUSTER_JOBS
        return cls(usual if jobs is None else whole_number("--jobs", jobs, 1, 1024), resources.allowance(gigabytes))


class _Stopped(BaseException):
    pass


class _Task(NamedTuple):
    """A row, with what is known before it is scored."""

    row: Row
    test: Content
    ref: Content
    key: str
    stored: Record | None
    run: Run


def _with_one_reference(rows: Sequence[Row], most: int, several_displays: bool) -> list[list[Row]]:
    """The rows in lists that share a reference and a part, in the order of their first rows.

    A list has about `most` rows, which share a display too. With `several_displays`, those of one test stay together.
    """
    lists: list[list[Row]] = []
    latest: dict[tuple[object, ...], list[Row]] = {}
    for row in rows:
        key = row.ref, several_displays or row.display, row.start, row.duration, row.shots
        if key not in latest or (
            len(latest[key]) >= most and not (several_displays and row.test == latest[key][-1].test)
        ):
            lists.append([])
            latest[key] = lists[-1]
        latest[key].append(row)
    return lists


class Runner:
    """The engine opens when the first pair needs it, so a run that is all cached needs none."""

    def __init__(
        self,
        setup: Setup,
        settings: Settings,
        contents: Contents,
        store: Store,
        capacity: Capacity,
        extras: Extras,
        say: Warn | None = None,
    ) -> None:
        self._extras, self._say = extras, say
        self._looking_up = threading.Semaphore(capacity.jobs if setup.cluster is None else _CLUSTER_LOOKUPS)
        self._setup, self._settings, self._contents, self._store = setup, settings, contents, store
        self._capacity = capacity
        self._chunks = Cache(store.cache, contents, of_batch=True) if store.cache else None
        self._opened: Session | None = None
        self._lock = threading.Lock()
        self._stopped = False
        self._failures, self._last_failure = 0, ""
        self.reused = 0

    def close(self) -> None:
        if self._opened:
            self._opened.close()

    def _session(self) -> Session:
        with self._lock:
            if self._failures >= _GIVE_UP:
                raise EngineError(f"not tried, since the engine keeps failing: {self._last_failure}")
            try:
                self._opened = self._opened or open_session(self._setup, self._capacity.memory, self._say)
            except EngineError as error:
                if self._setup.cluster is not None:  # or each of its many jobs would wait for the scheduler in turn
                    self._failures, self._last_failure = _GIVE_UP, str(error)
                raise
            return self._opened

    def _check_stop(self, *_: object) -> None:
        if self._stopped:
            raise _Stopped

    def score(self, row: Row, worst: "WorstFrames") -> Result:
        """Outside the cache and the records."""
        session, options = self._session(), self._settings.options_for(row)
        result = session.run(run := Run(row.test, [worst] * session.is_here, display=row.display), row.ref, options)
        if not session.is_here:
            worst.revisit(result, partial(session.show_part, run, row.ref, options))
        return result

    def _contents_of(self, row: Row) -> list[Content]:
        return [*map(self._contents.of, (row.test, row.ref), self._settings.streams(row))]

    def _shots_from(self, row: Row) -> str | None:
        shots = self._settings.options_for(row).shots
        return digest([shots.frames, shots.times, shots.length]) if isinstance(shots, ShotList) else shots and "scdet"

    def _look_up(self, row: Row) -> _Task:
        test, ref = self._contents_of(row)
        key = identity.key(self._settings, row, test, ref)
        return _Task(
            row,
            test,
            ref,
            key,
            self._store.get(key),
            Run(row.test, on_progress=self._check_stop, cache=self._chunks, display=row.display),
        )

    def _outcomes(self, tasks: Sequence[_Task]) -> Iterator[Result | Exception]:
        """Of tasks that share a reference and a display."""
        try:
            session = self._session()
        except Exception as error:
            return iter([error] * len(tasks))
        runs, row = [task.run for task in tasks], tasks[0].row
        return session.run_each(runs, row.ref, self._settings.options_for(row), self._extras.metrics)

    def _ended(self, task: _Task, outcome: Result | Exception) -> Record:
        if not isinstance(outcome, Exception):
            self._failures = 0
            return self._record(task.row, partial(self._measurement, task, outcome))
        with self._lock:
            if isinstance(outcome, EngineError) and self._failures < _GIVE_UP:
                self._failures, self._last_failure = self._failures + 1, str(outcome)
        return _failed(task.row, outcome)

    def _measurement(self, task: _Task, result: Result) -> Record:
        (row, test, ref, key, stored, run), breakdown = task, result._breakdown
        if self._contents_of(row) != [test, ref]:
            raise InputError(f"{row.test} or {row.ref} changed while it was being scored")
        summary = result.to_dict()
        seconds = None if is_script(row.test) else _seconds(result, self._settings.options_for(row))  # for its bitrate
        measurement: Record = {name: summary[name] for name in _KEPT} | {
            "metrics_revision": REVISION,
            "test_bytes": test.size,
            "video_bytes": run.source.coded_bytes() if seconds else None,
            "test_sha256": test.sha256,
            "test_seconds": seconds,
            "timeline": breakdown.timeline(_TIMELINE) if result.fps else [],
            "conditions": conditions.record(self._settings, row, ref, result),
        }
        if result.fast:
            measurement |= {name: summary[name] for name in ("fast", "left_out")}
        if self._extras.on_frames:
            measurement["per_frame"] = breakdown.frame_table()
        if shots := self._shots_from(row):
            measurement |= {"shots": summary["shots"], "shots_from": shots}
        if stored:  # an earlier run's metrics stay, or two jobs that share a cache would keep replacing each other's
            measurement["metrics"] = stored.get("metrics", {}) | measurement["metrics"]
            measurement = {name: stored[name] for name in _OF_SHOTS if name in stored} | measurement
            earlier = {
                name: column for name, column in stored.get("per_frame", {}).items() if not (shots and name == SHOT)
            }
            if table := earlier | measurement.get("per_frame", {}):
                measurement["per_frame"] = table
        measurement["warnings"] = without_names(measurement["warnings"], row.test, row.ref)
        self._store.put(key, measurement)
        if run.chunks:
            run.chunks.discard()
        return measurement

    def _as_asked(self, row: Row, measurement: Record) -> Record:
        """Without what only other runs wanted, so that a result does not depend on the cache."""
        (metrics, on_frames), has_shots = self._extras, bool(self._shots_from(row))
        if on_frames:
            table = measurement["per_frame"]
            names = [*(name for name in table if name not in (*METRICS, SHOT)), *metrics, *[SHOT] * has_shots]
            on_frames(row, {name: table[name] for name in names})
        dropped = ("per_frame", *(() if has_shots else _OF_SHOTS))
        rest = {name: value for name, value in measurement.items() if name not in dropped}
        return rest | {"metrics": {name: measurement["metrics"][name] for name in metrics}}

    def _record(self, row: Row, measure: Callable[[], Record]) -> Record:
        try:
            measurement = self._as_asked(row, measure())
        except Exception as error:
            return _failed(row, error)
        head = _head(row)
        if not row.bitrate and (row.group or measurement.get("video_bytes")):
            head["bitrate"] = bitrates.of_video(measurement)
        warnings = with_names(measurement["warnings"], row.test, row.ref)
        head["error"] = None
        return head | measurement | head | {"warnings": warnings}  # the row comes first, and no entry overrides it

    def _records(self, rows: Sequence[Row]) -> Iterator[Record]:
        """Of rows that share a reference and a display. Those that need no scoring come first."""
        tasks = []
        for row in rows:
            try:
                with self._looking_up:
                    task = self._look_up(row)
            except Exception as error:
                record = _failed(row, error)
            else:
                if task.stored is None or not self._extras.are_in(task.stored, self._shots_from(row)):
                    tasks.append(task)
                    continue
                with self._lock:
                    self.reused += 1
                record = self._record(row, task.stored.copy)
            yield record
        for task, outcome in zip(tasks, self._outcomes(tasks) if tasks else (), strict=True):
            yield self._ended(task, outcome)

    def run(self, rows: Sequence[Row], done: Callable[[Record], None]) -> list[Record]:
        records: dict[str, Record] = {}
        options = self._settings.options
        most = _TOGETHER if shares_references(self._setup, options) else 1
        lists = _with_one_reference(rows, most, bool(options.displays))
        waiting, reporting = iter(lists), threading.Lock()

        def work() -> None:
            while not self._stopped and (together := next(waiting, None)):
                for record in self._records(together):
                    records[record["name"]] = record
                    with reporting:
                        if not self._stopped:
                            done(record)

        workers = [threads.start(work) for _ in range(min(self._capacity.jobs, len(lists)))]
        try:
            for worker in workers:
                threads.wait_for(worker)
                worker.result()
        except BaseException:
            self._stopped = True
            if self._setup.cluster is not None:  # that cancels the tasks, and wakes the jobs that wait for them
                self.close()
            wait(workers, timeout=15)  # they free their servers' slots
            raise
        return [records[row.name] for row in rows]


def _head(row: Row) -> Record:
    head = {name: getattr(row, name) for name in ("name", "test", "ref", "group", "bitrate", "min_jod")}
    return head | {side: with_slashes(head[side]) for side in ("test", "ref")}


def _failed(row: Row, error: Exception) -> Record:
    release(error)
    return _head(row) | {"error": {"message": describe(error), "exit_code": exit_code(error)}}


def _seconds(result: Result, options: Options) -> float | None:
    """How long the test file plays, if all of it was scored. An image counts as one second."""
    if (
        options.nframes
        or options.frames
        or options.shortest
        or options.test_offset
        or result.shift
        or options.given("part")
    ):
        return None
    return result.frames / (result.fps or 1)
