"""Gives each sequence a thread, which takes its requests in order and frees its clip when it ends or falls silent."""

import queue
import threading
from collections import deque
from collections.abc import Callable, Collection, Sequence
from enum import Enum, auto
from functools import cache, partial
from typing import NamedTuple
from weakref import WeakSet

from cvvdp_client.engines.base import Engine
from cvvdp_client.errors import EngineError
from cvvdp_client.hosting import checks
from cvvdp_client.hosting.admission import HELD, Admission
from cvvdp_client.hosting.checks import Refused, Tensors
from cvvdp_client.hosting.state import SequenceState
from cvvdp_core.errors import Warn

_AHEAD = 3  # blocks of one clip that its engine is given before the oldest is answered
Reply = Callable[[Tensors | Exception], None]
NewState = Callable[[Tensors, Callable[[], None]], SequenceState]  # from the first request, and whom to tell of room


class Request(NamedTuple):
    sequence: int | str
    starts: bool
    ends: bool
    tensors: Tensors
    wanted: Collection[str]
    reply: Reply  # is called once
    stand_aside: Callable[[], None] = lambda: None  # lets another request into the model, though this has no answer


class _Signal(Enum):
    ADMITTED = auto()
    END = auto()  # after the requests before it
    DROP = auto()  # likewise, but a clip that still waits for memory is given up


class _Sequence(threading.Thread):
    """The only thread that touches its clip, since an engine's stream is not made to be shared."""

    def __init__(self, new_state: NewState, idle: float, on_idle: Callable[["_Sequence"], None]) -> None:
        super().__init__(daemon=True)
        self._new_state, self._idle, self._on_idle = new_state, idle, on_idle
        self.inbox: queue.SimpleQueue[Request | _Signal] = queue.SimpleQueue()
        self._set_aside: deque[Request | _Signal] = deque()  # what came while the clip waited for memory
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
            request = self._set_aside.popleft() if self._set_aside else self.inbox.get(not self._open, self._idle)
        except queue.Empty:
            if self._open:
                self._answer_oldest()
            else:
                self._on_idle(self)
            return True
        if isinstance(request, Request):
            try:
                self._open.append((request.reply, self._submit(request)))
            except Exception as error:
                self._answer_all()
                self._fail(request.reply, error)
        return request not in (_Signal.END, _Signal.DROP)

    def _submit(self, request: Request) -> Callable[[], Tensors]:
        self._check_sound()
        checks.check_contract(request.tensors)
        if len(request.tensors) == 1:  # it only keeps the sequence alive, or ends it
            return dict
        if not self._state:
            self._state = self._new_state(request.tensors, partial(self.inbox.put, _Signal.ADMITTED))
            while not self._state.ticket.is_admitted:
                request.stand_aside()
                self._wait_for_memory()
        return self._state.submit(request.tensors, request.wanted)

    def _wait_for_memory(self) -> None:
        """Meanwhile its requests must not fill the model, or the clips that have the memory could never finish."""
        try:
            item = self.inbox.get(timeout=self._idle)
        except queue.Empty:
            return self._on_idle(self)
        if isinstance(item, Request) and len(item.tensors) == 1:
            return item.reply({})
        self._set_aside.append(item)
        if item is _Signal.DROP:
            raise EngineError("this sequence was given up while it waited for memory")
        if isinstance(item, Request):
            item.stand_aside()
            if len(self._set_aside) > HELD:
                raise EngineError("this clip waits for memory, and has sent too many blocks ahead")
        return None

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
        self._most = 2 * slots  # A broken connection can lose its slot at once, and its clip stays until it is idle.
        self._new_state, self._idle = partial(SequenceState, Admission(engines, self._most, warn), warn=warn), idle
        self._threads: WeakSet[_Sequence] = WeakSet()  # those that have had their last request too
        self._running: dict[int | str, _Sequence] = {}  # the one that was heard from longest ago is first
        self._lock = threading.Lock()
        self._room = threading.Semaphore(HELD)

    def take(self, request: Request) -> None:
        """Waits while the model is full."""

        def answer(outcome: Tensors | Exception) -> None:
            try:
                reply(outcome)
            finally:
                stand_aside()

        reply, stand_aside = request.reply, cache(lambda: self._room.release())
        self._room.acquire()
        with self._lock:
            if request.starts:
                self._end(request.sequence)
                if len(self._running) == self._most:
                    self._end(next(iter(self._running)))
                self._running[request.sequence] = _Sequence(self._new_state, self._idle, self._expire)
                self._threads.add(self._running[request.sequence])
            if sequence := self._running.pop(request.sequence, None):
                self._running[request.sequence] = sequence
                sequence.inbox.put(request._replace(reply=answer, stand_aside=stand_aside))
                if request.ends:
                    self._end(request.sequence, _Signal.END)
                return
        answer(Refused("this sequence has no state: it was not started, or it was idle for too long"))

    def _end(self, key: int | str, signal: _Signal = _Signal.DROP) -> None:
        if sequence := self._running.pop(key, None):
            sequence.inbox.put(signal)

    def _expire(self, sequence: _Sequence) -> None:
        with self._lock:
            for key in [key for key, each in self._running.items() if each is sequence]:
                self._end(key)

    def close(self) -> None:
        """Returns once every request has its answer."""
        with self._lock:
            threads = list(self._threads)
            self._running.clear()
        for sequence in threads:
            sequence.inbox.put(_Signal.DROP)
        for sequence in threads:
            sequence.join()
