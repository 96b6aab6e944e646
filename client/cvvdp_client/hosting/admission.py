"""Admits clips against one budget, of the host's memory and the device's. The others wait, in their order."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from cvvdp_client.engines.base import Engine
from cvvdp_client.engines.fused import frame_bytes
from cvvdp_client.errors import EngineError
from cvvdp_client.system import resources
from cvvdp_core import contract
from cvvdp_core.errors import Warn
from cvvdp_core.plan import Plan

HELD = 4  # requests in the model at once. The others wait in Triton's queue, where its metrics count them.
_USABLE = 0.8  # of the memory that is free while no clip runs; the rest is for Triton's queues and for the allocator


class _Need(NamedTuple):
    host: float  # bytes
    device: float  # a share of its memory


@dataclass(eq=False)
class Ticket:
    needs: dict[Engine, _Need]  # on each engine that could take the clip, the best first
    on_admitted: Callable[[], None]
    is_admitted: bool = False

    @property
    def engines(self) -> list[Engine]:
        return list(self.needs)


class Admission:
    def __init__(self, engines: Sequence[Engine], most_waiting: int, warn: Warn) -> None:
        self._engines, self._most_waiting, self._warn = engines, most_waiting, warn
        self._room = 0.0
        self._held: dict[Ticket, _Need] = {}
        self._waiting: deque[Ticket] = deque()
        self._lock = threading.Lock()

    def ask(self, plans: Sequence[Plan], block: int, on_admitted: Callable[[], None]) -> Ticket:
        """For a clip that comes in blocks of that many frames. Raises if it could not fit even alone."""
        plan = plans[0]
        uploads = (plan.history + HELD * block) * sum(map(frame_bytes, [plan.ref, *(each.test for each in plans)]))
        needs = {
            engine: _Need(engine.memory(plan, len(plans)) + uploads, engine.device_share(plans))
            for engine in self._engines
        }
        with self._lock:
            if not self._held:
                self._room = _USABLE * resources.memory()
            fitting = {engine: need for engine, need in needs.items() if need.host <= self._room and need.device <= 1}
            best, last = self._engines[0], self._engines[-1]
            if not fitting or (plans[1:] and best not in fitting):  # its tests had better take turns at a GPU
                raise EngineError(f"{contract.TOO_LARGE}: {self._lack(plans, last, needs[last])}")
            if best not in fitting:
                self._warn(
                    f"scoring on the CPU, because the GPU lacks the memory: {self._lack(plans, best, needs[best])}"
                )
            if len(self._waiting) >= self._most_waiting:
                raise EngineError("too many clips wait for the server's memory")
            self._waiting.append(ticket := Ticket(fitting, on_admitted))
            self._admit()
        return ticket

    def _lack(self, plans: Sequence[Plan], engine: Engine, need: _Need) -> str:
        plan, tests = plans[0], f"{len(plans)} tests of " * bool(plans[1:])
        what = f"scoring {tests}{plan.width}x{plan.height} with a history of {plan.history} frames"
        if need.host <= self._room:
            return f"{what} needs more than {self._engines[0].device} has"
        return f"{what} on the {engine.name} engine needs {need.host / 1e9:.2f} GB of {self._room / 1e9:.2f} GB"

    def _has_room(self, need: _Need, besides: Ticket) -> bool:
        others = [each for ticket, each in self._held.items() if ticket is not besides]
        host, device = (sum(each) for each in zip(need, *others, strict=True))
        return not others or (host <= self._room and device <= 1)

    def _admit(self) -> None:
        while self._waiting and self._has_room(need := next(iter(self._waiting[0].needs.values())), self._waiting[0]):
            ticket = self._waiting.popleft()
            self._held[ticket], ticket.is_admitted = need, True
            ticket.on_admitted()

    @contextmanager
    def using(self, ticket: Ticket, engine: Engine) -> Iterator[None]:
        """If a clip's first engine has failed, the next needs room of its own. The client tries again for that."""
        with self._lock:
            if not self._has_room(ticket.needs[engine], ticket):
                raise EngineError(f"other clips have the memory that the {engine.name} engine would need")
            self._held[ticket] = ticket.needs[engine]
        yield

    def release(self, ticket: Ticket) -> None:
        with self._lock:
            if self._held.pop(ticket, None) is None:
                self._waiting.remove(ticket)
            self._admit()
