"""What a Dask worker runs. It scores chunks through an ordinary Session, which stays open between tasks."""

import math
import pickle
import threading
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import psutil
from distributed import Reschedule, get_worker

from cvvdp_client.cluster.messages import Answer, Chunk, File, Rung, version
from cvvdp_client.engines import Setup
from cvvdp_client.engines.base import Output
from cvvdp_client.errors import EngineError, InputError, describe
from cvvdp_client.options import Options, per_side
from cvvdp_client.resolving.job import Job
from cvvdp_client.result import Result
from cvvdp_client.scoring.pairing import Pairing, Witness
from cvvdp_client.scoring.places import DECODER_BYTES
from cvvdp_client.scoring.pool import checksum
from cvvdp_client.scoring.run import Run
from cvvdp_client.scoring.session import Session
from cvvdp_client.sources.contents import Contents, Likeness
from cvvdp_client.sources.remote import Fetcher
from cvvdp_client.sources.source import Source, at_once
from cvvdp_client.system import resources
from cvvdp_client.system.resources import LackOfMemory
from cvvdp_core.coding import Pair

_MOST_MEMORY = 0.9  # of a worker's limit; Dask kills it at 0.95
_FOR_ENGINES = 0.7  # of that, for tasks side by side. Their decoders take the rest.
_MOST_SESSIONS = 4
_lock = threading.Lock()


class _Cancelled(BaseException):
    pass


class _Warm:
    """What a worker keeps between its tasks."""

    def __init__(self, threads: int, limit: float) -> None:
        self._threads, self.room = threads, max(_MOST_MEMORY * limit - psutil.Process().memory_info().rss, 0)
        self._sessions: dict[Setup, Session] = {}
        self._title, self._contents, self._fetchers = "", Contents(), dict[str, Fetcher]()

    def session(self, setup: Setup) -> Session:
        """One that is dropped may still be in use, so it is left to the garbage collector."""
        with _lock:
            kept = self._sessions.pop(setup, None)
            self._sessions[setup] = kept or Session(replace(setup, threads=self._threads), _FOR_ENGINES * self.room)
            self._sessions = dict([*self._sessions.items()][-_MOST_SESSIONS:])
            return self._sessions[setup]

    def reading(self, title: str, name: str, retry_for: float | None) -> tuple[Contents, Fetcher]:
        """The chunks of one title share what is known of its files, such as the sizes of a playlist's segments."""
        with _lock:
            if title != self._title:
                self._title, self._fetchers = title, {}
                self._contents = Contents() if self._contents.is_large else self._contents
            return self._contents, self._fetchers.setdefault(name, Fetcher(retry_for))


class _ChunkRun(Run):
    """Takes its Job from the client, and leaves it to the client to judge what depends on the whole title."""

    def __init__(self, chunk: Chunk, rung: Rung, warm: _Warm, setup: Setup, goes_on: Callable[..., None]) -> None:
        super().__init__(rung.file.name, on_progress=goes_on, display=rung.display)
        self._chunk, self._rung, self._warm, self._retry_for = chunk, rung, warm, setup.retry_for
        self._engine = warm.session(setup).engine
        self.proofs: list[str | None] = [None, None]
        self.shared: dict[int, int] = {}
        self.witness: Witness | None = None
        self._looks: list[tuple[Callable[[], Likeness], Likeness]] = []

    def resolve(self, ref: Source, options: Options) -> Job:
        job, files, self._looks = self._rung.job, (self._rung.file, self._chunk.ref), []
        beside = DECODER_BYTES * sum(side.stored.height * side.stored.width for side in job.sides)
        beside += math.prod(job.size) * sum(observer.memory for observer in self.observers)
        what = f"scoring {job.size[1]}x{job.size[0]} with a history of {job.plan.history} frames"
        resources.require_memory(self._engine.memory(job.plan) + beside, what, self._warm.room)
        for index, (source, file) in enumerate(zip((self.source, ref), files, strict=True)):
            self._compare(index, source, file, per_side(options.stream)[index])
        found = at_once([self.source, ref], lambda source, index: source.probe_with(files[index].marks))
        for facts, side in zip(found, job.sides, strict=True):
            if (facts.coding, facts.rate) != (side.facts.coding, side.facts.rate):
                raise EngineError(f"{side.name} is read in another way than on the client; give both the same PyAV")
        return job

    def _compare(self, index: int, source: Source, file: File, stream: str | None) -> None:
        contents, fetcher = self._warm.reading(self._chunk.title, file.name, self._retry_for)
        source.fetcher = fetcher
        look = partial(contents.likeness, file.name, stream, fetcher)
        own = look()
        if own.content != file.likeness.content:
            raise InputError(f"{file.name} is not the file that the client sees under that name")
        if own.changed != file.likeness.changed:
            self.proofs[index] = contents.of(file.name, stream).sha256
        self._looks.append((look, own))

    @property
    def has_first_frame(self) -> bool:
        return self._chunk.is_first

    def pairing(self, first: int, stop: int | None) -> Pairing:
        self.witness = Witness(self.job, first, stop, self.warn)
        return self.witness

    def start(self, warm_up: list[Pair]) -> None:
        self._number = self.job.start
        earlier = [] if self._chunk.is_first else zip(reversed(range(self._number)), reversed(warm_up), strict=False)
        self.shared = {number: checksum(pair) for number, pair in earlier}
        super().start(warm_up)

    def add(self, pair: Pair, output: Output) -> None:
        if self.job.stop and self._number >= self.job.stop - self.job.plan.history:
            self.shared[self._number] = checksum(pair)
        self._number += 1
        super().add(pair, output)

    def finish(self) -> None:
        if any(look() != before for look, before in self._looks):
            raise InputError(f"{self.job.test.name} or {self.job.ref.name} changed while it was being scored")
        super().finish()

    def answer(self, outcome: Result | Exception) -> Answer:
        answer = Answer(_address(), seen=self.witness.seen() if self.witness else None, proofs=tuple(self.proofs))
        if isinstance(outcome, Result):
            size = self.source.coded_size
            return answer._replace(part=outcome._part, shared=tuple(self.shared.items()), coded_bytes=size)
        is_in_frames = bool(self.witness) and isinstance(outcome, InputError) and not isinstance(outcome, LackOfMemory)
        return answer._replace(error=outcome if is_in_frames else _on_this_worker(outcome))


def _on_this_worker(error: Exception) -> Exception:
    return (InputError if isinstance(error, InputError) else EngineError)(f"on worker {_address()}: {describe(error)}")


def _address() -> str:
    return str(get_worker().address)


def _answers(chunk: Chunk, setup: Setup, warm: _Warm, goes_on: Callable[..., None]) -> list[Answer]:
    goes_on()
    try:
        session = warm.session(setup)
    except Exception as error:
        return [Answer(_address(), error=_on_this_worker(error))] * len(chunk.rungs)
    runs = [_ChunkRun(chunk, rung, warm, setup, goes_on) for rung in chunk.rungs]
    with closing(session.run_each(runs, chunk.ref.name, chunk.options, chunk.metrics)) as outcomes:
        return [run.answer(outcome) for run, outcome in zip(runs, outcomes, strict=True)]


def work(wanted: str, content: bytes) -> bytes | str:
    """The pickled answers for each chunk, or why there are none. Every version must keep this signature."""
    worker: Any = get_worker()
    if wanted != version():
        return f"worker {worker.address} has cvvdp-client {version()}, and this is {wanted}; install the same"
    key = worker.get_current_task()

    def goes_on(*_: object) -> None:
        """Dask cannot stop a thread."""
        if getattr(worker.state.tasks.get(key), "state", "cancelled") == "cancelled":
            raise _Cancelled

    with _lock:
        if not hasattr(worker, "_cvvdp"):
            worker._cvvdp = _Warm(worker.state.nthreads, worker.memory_manager.memory_limit or resources.memory())
    setup, chunks = pickle.loads(content)
    with suppress(_Cancelled):
        return pickle.dumps([_answers(chunk, setup, worker._cvvdp, goes_on) for chunk in chunks])
    raise Reschedule  # in case the scheduler has asked for it again meanwhile
