"""A stream of blocks to one server, with a deadline on every wait."""

import queue
import re
import secrets
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import grpc
import numpy as np
from tritonclient.utils import triton_to_np_dtype

from cvvdp_client.engines.triton.connection import Connection, Refusal, Stopped, TooLarge
from cvvdp_client.engines.triton.wire import Inputs, Message
from cvvdp_client.errors import EngineError, one_line
from cvvdp_core import contract

_QUIET_SECONDS = 3  # of silence, before asking whether the server still lives
_DRAIN_SECONDS = 10
_ASIDE = "aside"  # the id of requests whose answers mean nothing


class Sequence:
    """Blocks that share one history on the server. `wake` is called, on another thread, when something arrives."""

    def __init__(self, connection: Connection, timeout: float, wake: Callable[[], None]) -> None:
        self._connection, self._timeout, self._wake = connection, timeout, wake
        self.model = connection.model
        self._id = secrets.randbits(62) + 1
        self._requests: queue.SimpleQueue[Message | None] = queue.SimpleQueue()
        self._answers: dict[str, Any] = {}
        self._sent = self._taken = 0
        self._has_last = self._ended = False  # whether the last block has been sent, and whether it had END
        self._failure: EngineError | None = None
        self._heard = self._probed = self._spoke = time.monotonic()
        self._stream = connection.open_stream(iter(self._requests.get, None))
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def _listen(self) -> None:
        address = self._connection.address
        try:
            for response in self._stream:
                # An error names no request, and later blocks still succeed on a wrong history: it ends everything.
                if response.error_message and not self._failure:
                    self._failure = self._refusal(self._connection.security.redact(response.error_message))
                elif not self._failure and response.infer_response.id != _ASIDE:
                    self._answers[response.infer_response.id] = response.infer_response
                    self._heard = time.monotonic()
                self._wake()
            self._failure = self._failure or EngineError(f"{address} closed the stream")
        except grpc.RpcError as error:
            self._failure = self._failure or self._connection.fault(error)
        self._wake()

    def _refusal(self, text: str) -> Refusal:
        address = self._connection.address
        if self.model.name == contract.FUSED and re.search("Stub process .*is not healthy|the health mutex", text):
            return Stopped(f"{address}: the process of its fused model has stopped")
        if contract.TOO_LARGE in text:
            return TooLarge(f"{address}: {one_line(text)}")
        refusal = re.search(f"{contract.REFUSAL}(?:[^']|'s )*", text)
        return Refusal(f"{address}: {refusal[0] if refusal else one_line(text)}")

    def _put(self, request: Message, label: str) -> None:
        self._spoke = time.monotonic()
        self._requests.put(request._replace(sequence=self._id, id=label))

    def send(self, inputs: Inputs, outputs: Iterable[str], last: bool = False) -> None:
        """The server's slot is given up after the `last` block."""
        if self._sent == self._taken:
            self._heard = time.monotonic()
        self._has_last, self._ended = last, last and not self.model.ends_apart
        self._put(Message(self.model.name, inputs, outputs, start=not self._sent, end=self._ended), str(self._sent))
        self._sent += 1

    @property
    def has_news(self) -> bool:
        return self._failure is not None or str(self._taken) in self._answers

    def take(self) -> dict[str, np.ndarray] | None:
        """The answer to the oldest open request, if it has come. Raises if the server failed or keeps us waiting."""
        if self._failure:
            raise self._failure
        if (answer := self._answers.pop(str(self._taken), None)) is not None:
            self._taken += 1
            tensors = zip(answer.outputs, answer.raw_output_contents, strict=True)
            return {t.name: np.frombuffer(data, triton_to_np_dtype(t.datatype)).reshape(t.shape) for t, data in tensors}
        if self._sent > self._taken:
            self._keep_waiting()
        return None

    def _keep_waiting(self) -> None:
        now, model = time.monotonic(), self.model
        if now - self._heard > self._timeout:
            raise Refusal(
                f"{self._connection.address} gave no answer in {self._timeout:g} s; "
                "its slots may be full, or its memory taken (--timeout)"
            )
        # Triton counts the wait for a slot as idle time, and would end the sequence just as it gets one.
        if not self._ended and 0 < model.idle / 3 < now - self._spoke:
            self._put(model.keep_alive(), _ASIDE)
        if now - max(self._heard, self._probed) > _QUIET_SECONDS:
            self._connection.check_alive()  # tells a frozen server from a busy one
            self._probed = time.monotonic()

    def close(self, drain: bool) -> None:
        """Free the server's slot. Cancelling requests can crash Triton, so a server that lives gets time to answer.

        Raises if the server has frozen, so that it is given no more work.
        """
        is_complete = self._has_last and self._taken == self._sent
        if drain and is_complete and not self._ended:
            self._put(self.model.keep_alive()._replace(end=True), _ASIDE)
        elif drain and self._sent and not is_complete:
            with suppress(queue.Empty):
                while True:
                    self._requests.get_nowait()
            self._put(self.model.abandon(), _ASIDE)
        self._requests.put(None)
        try:
            if drain:
                self._await_end()
        finally:
            self._stream.cancel()

    def _await_end(self) -> None:
        deadline = time.monotonic() + _DRAIN_SECONDS
        while (left := deadline - time.monotonic()) > 0:
            self._listener.join(min(left, _QUIET_SECONDS))
            if not self._listener.is_alive():
                return
            self._connection.check_alive()
