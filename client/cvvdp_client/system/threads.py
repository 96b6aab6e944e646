"""Threads that open and decode while the engine works.

They are daemons, since one may be blocked on a pipe for ever when the process is interrupted.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from typing import Generic, TypeVar

T = TypeVar("T")
AWAKE_EVERY = 0.25  # seconds. On Windows, Ctrl-C does not end a wait, and is noticed only after it.


def _settle(future: Future[T], work: Callable[[], T]) -> None:
    try:
        future.set_result(work())
    except BaseException as error:
        future.set_exception(error)
        del future  # the error's traceback holds this frame, which would close a cycle


def start(work: Callable[[], T]) -> Future[T]:
    future: Future[T] = Future()
    threading.Thread(target=_settle, args=(future, work), daemon=True).start()
    return future


def wait_for(future: Future[T]) -> None:
    while not future.done():
        wait([future], AWAKE_EVERY)


class ReadAhead(Generic[T]):
    """Iterates over `items` on another thread, at most `depth` ahead. An error arrives in its turn.

    An error is handed over and not kept. Its traceback leads back to this object, and through the consumer to the
    engine's buffers, so keeping it would make a cycle that holds them all.
    """

    def __init__(self, items: Iterator[T], depth: int) -> None:
        self._ready: deque[T] = deque()
        self._errors: list[BaseException] = []
        self._changed = threading.Condition()
        self._closed = self._ended = self._failed = False
        self._thread = threading.Thread(target=self._run, args=(items, depth), daemon=True)
        self._thread.start()

    def _fill(self, items: Iterator[T], depth: int) -> None:
        for item in items:
            with self._changed:
                self._ready.append(item)
                self._changed.notify()
                self._changed.wait_for(lambda: len(self._ready) < depth or self._closed)
                if self._closed:
                    return

    def _run(self, items: Iterator[T], depth: int) -> None:
        try:
            self._fill(items, depth)
        except BaseException as error:
            with self._changed:
                if not self._closed:
                    self._errors.append(error)
        with self._changed:
            self._ended = True
            self._changed.notify()

    def __iter__(self) -> "ReadAhead[T]":
        return self

    def __next__(self) -> T:
        with self._changed:
            while not (self._ready or self._ended):
                self._changed.wait(AWAKE_EVERY)
            if self._ready:
                self._changed.notify()
                return self._ready.popleft()
            if self._errors:
                self._failed = True
                raise self._errors.pop()
        if self._failed:  # a failed clip must never look like one that has ended
            raise RuntimeError("reading went on after its error")
        raise StopIteration

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._ready.clear()
            self._errors.clear()
            self._changed.notify()
        self._thread.join(timeout=1)
