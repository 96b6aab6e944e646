"""Gives each sequence a thread, which takes its requests in order and frees its clip when it ends or falls silent."""

import queue
import threading
from collections import deque
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import NamedTuple

from cvvdp_client.engines.base import Engine
from cvvdp_client.errors import EngineError
from cvvdp_client.hosting import checks
from cvvdp_client.hosting.checks import Refused, Tensors
from cvvdp_client.hosting.state import SequenceState
from cvvdp_core.errors import Warn

_HELD = 4  # requests in the model at once. The others wait in Triton's queue, where its metrics count them.
_AHEAD = 3  # blocks of one clip that its engine is given before the oldest is answered
Reply = Callable[[Tensors | Exception], None]
NewState = Callable[[Tensors], SequenceState]  # from the first request


class Request(NamedTuple):
    sequence: int | str
    starts: bool
    ends: bool
    tensors: Tensors
    wanted: Collection[str]
    reply: Reply  # is called once


class _Sequence(threading.Thread):
    """The only thread that touches its clip, since an engine's stream is not made to be shared."""

    def __init__(self, new_state: NewState, idle: float, on_idle: Callable[["_Sequence"], None]) -> None:
        super().__init__(daemon=True)
        self._new_state, self._idle, self._on_idle = new_state, idle, on_idle
        self.inbox: queue.SimpleQueue[Request | None] = queue.SimpleQueue()  # None ends it
        self._open: deque[tuple[Reply, Callable[[], Tensors]]] = deque()
        self._state: SequenceState | None = None
        self._failure: str | None = None
        self.start()

    def run(self) -> None:
        while self._take_next():
            if len(self._open) == _AHEAD:
                self._answer_oldest()
        self._answer_all()
        self._free()

    def _take_next(self) -> bool:
        try:
            request = self.inbox.get(block=not self._open, timeout=self._idle)
        except queue.Empty:
            if self._open:
                self._answer_oldest()
            else:
                self._on_idle(self)
            return True
        if request:
            try:
                self._open.append((request.reply, self._submit(request)))
            except Exception as error:
                self._answer_all()
                self._fail(request.reply, error)
        return request is not None

    def _submit(self, request: Request) -> Callable[[], Tensors]:
        self._check_sound()
        checks.check_contract(request.tensors)
        if len(request.tensors) == 1:  # it only keeps the sequence alive, or ends it
            return dict
        self._state = self._state or self._new_state(request.tensors)
        return self._state.submit(request.tensors, request.wanted)

    def _answer_oldest(self) -> None:
        reply, outputs = self._open.popleft()
        try:
            self._check_sound()
            answer = outputs()
        except Exception as error:
            self._fail(reply, error)
        else:
            reply(answer)

    def _answer_all(self) -> None:
        while self._open:
            self._answer_oldest()

    def _check_sound(self) -> None:
        if self._failure is not None:
            raise EngineError(f"an earlier block of this sequence failed: {self._failure}")

    def _fail(self, reply: Reply, error: Exception) -> None:
        """The history is now incomplete, so no later block may be scored on it."""
        self._failure = self._failure or str(error)
        reply(error)
        self._free()

    def _free(self) -> None:
        state, self._state = self._state, None
        if state:
            state.close()


class Sequences:
    """Triton does not tell a model when it gives a dead client's slot away, so this keeps the idle limit too."""

    def __init__(self, engines: Sequence[Engine], slots: int, idle: float, warn: Warn) -> None:
        self._new_state, self._idle = partial(SequenceState, engines, warn=warn), idle
        self._most = 2 * slots  # A broken connection can lose its slot at once, and its clip stays until it is idle.
        self._running: dict[int | str, _Sequence] = {}  # the one that was heard from longest ago is first
        self._lock = threading.Lock()
        self._room = threading.Semaphore(_HELD)

    def take(self, request: Request) -> None:
        """Waits while the model is full."""

        def answer(outcome: Tensors | Exception) -> None:
            try:
                reply(outcome)
            finally:
                self._room.release()

        reply = request.reply
        self._room.acquire()
        with self._lock:
            if request.starts:
                self._end(request.sequence)
                if len(self._running) == self._most:
                    self._end(next(iter(self._running)))
                self._running[request.sequence] = _Sequence(self._new_state, self._idle, self._expire)
            if sequence := self._running.pop(request.sequence, None):
                self._running[request.sequence] = sequence
                sequence.inbox.put(request._replace(reply=answer))
                if request.ends:
                    self._end(request.sequence)
                return
        answer(Refused("this sequence has no state: it was not started, or it was idle for too long"))

    def _end(self, key: int | str) -> None:
        if sequence := self._running.pop(key, None):
            sequence.inbox.put(None)

    def _expire(self, sequence: _Sequence) -> None:
        with self._lock:
            for key in [key for key, each in self._running.items() if each is sequence]:
                self._end(key)

    def close(self) -> None:
        """Returns once every request has its answer."""
        with self._lock:
            for key in list(self._running):
                self._end(key)
        for _ in range(_HELD):
            self._room.acquire()
