"""Hands chunks to Dask a little faster than its workers take them, so that the client's memory stays flat.

Dask places the tasks, and runs those of a lost worker again.
"""

import pickle
import threading
import time
import uuid
from collections import deque
from functools import partial
from queue import SimpleQueue
from typing import Any, NamedTuple, Protocol

from distributed import Client, Future, KilledWorker

from cvvdp_client.cluster import worker
from cvvdp_client.cluster.messages import Answer, Chunk, version
from cvvdp_client.engines import Setup
from cvvdp_client.errors import EngineError, one_line
from cvvdp_client.system import threads
from cvvdp_core.errors import Warn

PACK_SECONDS = 0.5  # of a core's work, up to which chunks go into one task
_LINGER = 0.03  # seconds that a pack waits for another chunk
_LOOK_EVERY, _TIMEOUT = 1.0, 300.0  # seconds
Inbox = SimpleQueue[tuple[Chunk, list[Answer]] | Exception]


class Order(Protocol):
    """A comparison that is waiting for its chunks to be scored."""

    inbox: Inbox
    is_wanted: bool

    def next_chunk(self, threads: int, is_last: bool) -> tuple[Chunk, float] | None:
        """With its seconds of work, for a cluster of that many threads. `is_last` says that no other order waits."""


class _Packed(NamedTuple):
    order: Order
    chunk: Chunk
    is_suspect: bool = False  # of killing workers


class _Call:
    """Unpickling it does the work. So Dask itself sees only bytes: the scheduler needs none of our code, and a worker
    that lacks it fails the task with a plain error."""

    def __init__(self, content: object) -> None:
        self._content = pickle.dumps(content)

    def __reduce__(self) -> tuple[Any, ...]:
        return worker.work, (version(), self._content)


class Feeder:
    def __init__(self, client: Client, setup: Setup, say: Warn) -> None:
        self._client, self._for_workers, self._say = client, setup.without_cluster(), say
        self._address, self._timeout = client.scheduler.address, setup.timeout or _TIMEOUT
        self._orders: deque[Order] = deque()  # that have chunks left to hand out
        self._pack: list[_Packed] = []
        self._suspects: deque[_Packed] = deque()
        self._running: dict[Future, list[_Packed]] = {}
        self._changed = threading.Condition()
        self._failure: EngineError | None = None  # that ends all later orders too
        self._threads, self._looked, self._empty_since = 0, -_LOOK_EVERY, 0.0
        threads.start(self._run)

    def add(self, order: Order) -> None:
        with self._changed:
            if self._failure:
                raise EngineError(str(self._failure))
            self._orders.append(order)
            self._changed.notify()

    def withdraw(self, order: Order) -> None:
        """Cancels the tasks that nobody waits for any longer."""
        with self._changed:
            order.is_wanted = False
            unwanted = [task for task, pack in self._running.items() if not any(x.order.is_wanted for x in pack)]
            for task in unwanted:
                del self._running[task]
                task.release()
            self._changed.notify()

    def close(self) -> None:
        self._fail(EngineError("the run was stopped"), for_good=True)

    def _fail(self, error: EngineError, for_good: bool) -> None:
        with self._changed:
            self._failure = self._failure or (error if for_good else None)
            packed = (each for pack in (self._pack, self._suspects, *self._running.values()) for each in pack)
            for order in {*self._orders, *(each.order for each in packed)}:
                order.inbox.put(EngineError(str(self._failure or error)))
                self.withdraw(order)
            self._changed.notify()

    def _lost(self, why: str) -> None:
        self._fail(EngineError(f"the Dask scheduler at {self._address} is lost: {why}"), for_good=True)

    def _run(self) -> None:
        try:
            while not self._failure:
                with self._changed:
                    self._changed.wait_for(lambda: self._orders or self._suspects or self._running or self._failure)
                if time.monotonic() > self._looked + _LOOK_EVERY and not self._failure:
                    self._look()
                with self._changed:
                    if self._changed.wait_for(self._has_room, _LOOK_EVERY):
                        self._fill()
                    pack, self._pack = self._pack, []
                    if pack:
                        self._submit(pack)
        except Exception as error:
            self._lost(one_line(error))

    def _has_room(self) -> bool:
        """Dask blames every task that a dying worker had. So each of those runs once more, with no other beside it."""
        if self._suspects or any(pack[0].is_suspect for pack in self._running.values()):
            return not self._running
        return bool(self._orders) and len(self._running) <= 2 * self._threads

    def _look(self) -> None:
        """Counts the workers' threads."""
        try:
            self._threads = sum(self._client.nthreads(callback_timeout=self._timeout).values())
        except TimeoutError:
            return self._lost(f"it has not answered for {self._timeout:g} s (--timeout)")
        was_waiting, self._looked = time.monotonic() < self._looked + 5 * _LOOK_EVERY, time.monotonic()
        if self._threads:
            self._empty_since = 0
        elif not (self._empty_since and was_waiting):
            self._empty_since = self._looked
            self._say(f"the cluster at {self._address} has no workers; waiting up to {self._timeout:g} s (--timeout)")
        elif self._looked > self._empty_since + self._timeout:
            problem = f"the cluster at {self._address} has had no workers for {self._timeout:g} s (--timeout)"
            self._fail(EngineError(problem), for_good=False)
        return None

    def _fill(self) -> None:
        if self._suspects:
            self._pack.append(self._suspects.popleft())
            return
        seconds = 0.0
        while seconds < PACK_SECONDS and self._changed.wait_for(lambda: self._orders, _LINGER):
            order = self._orders[0]
            if order.is_wanted and (found := order.next_chunk(self._threads, len(self._orders) == 1)):
                self._pack.append(_Packed(order, found[0]))
                seconds += found[1]
            else:
                self._orders.popleft()

    def _submit(self, pack: list[_Packed]) -> None:
        if pack := [each for each in pack if each.order.is_wanted]:
            call = pickle.dumps(_Call((self._for_workers, [each.chunk for each in pack])))
            try:
                task = self._client.submit(pickle.loads, call, key=f"cvvdp-{uuid.uuid4().hex}")
            except Exception as error:
                self._pack = pack
                return self._lost(one_line(error))
            self._running[task] = pack
            task.add_done_callback(partial(self._ended, pack))
        return None

    def _ended(self, pack: list[_Packed], task: Future) -> None:
        if task not in self._running:
            return
        try:
            outcome = task.result()
            outcome = outcome if isinstance(outcome, str) else pickle.loads(outcome)
        except KilledWorker as error:
            outcome = f"its task has killed {error.allowed_failures + 1} workers, the last {error.last_worker.address}"
            if not pack[0].is_suspect:
                with self._changed:
                    self._suspects += (each._replace(is_suspect=True) for each in pack)
                pack = []
        except BaseException as error:
            if task.status not in ("error", "finished") or isinstance(error, OSError):
                if task in self._running:
                    self._lost("its connection has closed, or it has cancelled our tasks")
                return
            outcome = f"a worker cannot run it; does each have cvvdp-client {version()}? {one_line(error)}"
        answers = [None] * len(pack) if isinstance(outcome, str) else outcome
        for (order, chunk, _), own in zip(pack, answers, strict=True):
            order.inbox.put((chunk, own or [Answer("", error=EngineError(outcome))] * len(chunk.rungs)))
        with self._changed:
            self._running.pop(task, None)
            task.release()
            self._changed.notify()
