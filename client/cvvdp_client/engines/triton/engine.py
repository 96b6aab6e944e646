"""Spreads a clip over the servers, and keeps going while any of them works."""

import random
import threading
import time
from collections.abc import Sequence
from contextlib import suppress

from cvvdp_client.engines.base import FrameSet, Later, Output, check_memory
from cvvdp_client.engines.fused import sample_count
from cvvdp_client.engines.setup import Setup
from cvvdp_client.engines.triton import addresses
from cvvdp_client.engines.triton.addresses import Address
from cvvdp_client.engines.triton.connection import MAX_MESSAGE, Connection, Refusal, Stopped, TooLarge
from cvvdp_client.engines.triton.security import TOKEN_VARIABLE, Security
from cvvdp_client.engines.triton.segments import IN_FLIGHT, Schedule
from cvvdp_client.errors import CannotShare, EngineError, InputError, one_line
from cvvdp_client.system import resources, threads
from cvvdp_core import contract
from cvvdp_core.coding import Decoding
from cvvdp_core.errors import Warn
from cvvdp_core.plan import Plan

DEFAULT_TIMEOUT = 300.0  # seconds for one answer, the wait for a slot included
DEFAULT_RETRY = 45.0  # seconds for which a lost server is tried again
_REFUSALS = 3  # in a row, from a server that is up, until it is given up
_BACK_OFF = (0.25, 4.0)  # seconds: the first pause and the longest
_LOOKUP_EVERY = 10.0  # seconds, to follow servers that come and go behind a name
_BUFFER = 2e9  # bytes of frames, at most, that wait for servers
_MOST_SHARED = 2**28  # bytes in the frames of one moment of a group, which must pass through a server's shared memory


class _Server:
    def __init__(self, address: Address, security: Security, ensemble_only: bool) -> None:
        self.address, self._security, self._ensemble_only = address, security, ensemble_only
        self.listed = True  # until its address leaves the name, as a pod's does before it stops
        self.connection: Connection | None = None
        self._lock = threading.Lock()

    def connect(self) -> Connection:
        with self._lock:
            self.connection = self.connection or Connection(self.address, self._security, self._ensemble_only)
            return self.connection

    def disconnect(self) -> None:
        connection, self.connection = self.connection, None
        if connection:
            connection.close()


class _Worker(threading.Thread):
    """Scores segments on one server until the schedule stops, or the server is given up or withdrawn."""

    def __init__(self, server: _Server, schedule: Schedule, timeout: float, retry_for: float, warn: Warn) -> None:
        super().__init__(daemon=True)
        self.server, self._schedule, self._timeout, self._retry_for, self._warn = (
            server,
            schedule,
            timeout,
            retry_for,
            warn,
        )
        self.fault: Exception | None = None
        self.scoring = False
        self.start()

    def run(self) -> None:
        schedule, failures, refusals, since = self._schedule, 0, 0, 0.0
        while not schedule.stopped and self.server.listed:
            segment, resumed = None, 0
            try:
                connection = self.server.connect()
                if (segment := schedule.take()) is None or not self.server.listed:
                    return
                if connection.is_standing_in:
                    self._warn(f"the fused model on {connection.address} has stopped, so its slower ensemble scores")
                resumed, self.scoring = segment.next, True
                schedule.score(segment, connection, self._timeout)
                failures = refusals = 0
                continue
            except EngineError as error:
                self.fault = error
            except Exception as error:  # an answer that is not as the contract says, or no memory for a request
                self.fault = Refusal(f"{self.server.address}: {type(error).__name__}: {one_line(error)}")
            finally:
                self.scoring = False
                if segment:
                    schedule.release(segment)
            if isinstance(self.fault, TooLarge):
                return
            if isinstance(self.fault, Stopped) and connection.let_ensemble_stand_in():
                continue
            is_refusal = isinstance(self.fault, Refusal) and not isinstance(self.fault, Stopped)  # which may restart
            if segment and segment.next > resumed:
                failures = refusals = 0
            if not failures:
                since = time.monotonic()
                if segment and not schedule.stopped:
                    action = "going on" if schedule.is_scored(segment) else "retrying part of the clip"
                    self._warn(f"{action} after a fault of {self.fault}")
            failures, refusals = failures + 1, refusals + is_refusal
            if not is_refusal:
                self.server.disconnect()
            if refusals >= _REFUSALS or time.monotonic() - since >= self._retry_for:
                return
            pause = min(_BACK_OFF[0] * 2 ** min(failures - 1, 10), _BACK_OFF[1]) * random.uniform(0.5, 1)
            with schedule.changed:
                schedule.changed.wait_for(lambda: schedule.stopped, pause)


class TritonEngine:
    name = "triton"
    on_cpu = False

    def __init__(self, setup: Setup, warn: Warn, block: int | None = None) -> None:
        self._setup, self._block, self._security = setup, block, Security(setup)
        self._servers: dict[Address, _Server] = {}
        self._looked_up = time.monotonic()
        self._latest = threading.local()  # clips run side by side, each on its caller's thread
        self._connect(warn)

    @property
    def device(self) -> str:
        """What scored this thread's latest clip: each server, with its model, engine and device."""
        return ", ".join(sorted(getattr(self._latest, "scored_by", None) or map(str, self._servers)))

    @property
    def most_tests(self) -> int:
        """What every server takes that we are connected to."""
        connections = [server.connection for server in self._servers.values()]
        return min((each.model.most_tests for each in connections if each), default=1)

    def _server(self, address: Address) -> _Server:
        return _Server(address, self._security, ensemble_only=self._setup.engine == "onnx")

    def _connect(self, warn: Warn) -> None:
        """Fails at once unless some server answers. A name that has several addresses needs only one to."""
        faults: list[str] = []
        reached: list[Connection] = []
        attempts = {}
        for name in self._setup.server:
            try:
                found = [self._servers.setdefault(a, self._server(a)) for a in addresses.resolve(name)]
                attempts[name] = [threads.start(server.connect) for server in found]
            except EngineError as error:
                faults.append(str(error))
        for tries in attempts.values():
            errors = [attempt.exception() for attempt in tries]
            reached += [attempt.result() for attempt, error in zip(tries, errors, strict=True) if error is None]
            if all(errors):
                faults += map(str, errors)
        if not reached:
            raise EngineError(f"cannot use the server {'; '.join(faults)}")
        for fault in faults:
            warn(f"going on without the server {fault}")
        if self._security.metadata and not self._setup.secure and not all(a.is_loopback for a in self._servers):
            warn(f"{TOKEN_VARIABLE} travels unencrypted; add --tls")
        self._models = {connection.model for connection in reached}

    def _look_up(self) -> None:
        found = []
        with suppress(EngineError):  # if a name fails, keep the addresses that we have
            for name in self._setup.server:
                found += addresses.resolve(name)
            known = self._servers
            self._servers = {a: known.get(a) or self._server(a) for a in found}
            for address, server in known.items():
                server.listed = address in found

    def memory(self, plan: Plan, tests: int = 1) -> float:
        return (_frame_bytes(plan.ref) + tests * _frame_bytes(plan.test)) * (plan.history + 3 * IN_FLIGHT)

    def device_share(self, plans: Sequence[Plan]) -> float:
        """The server decides that."""
        return 0

    def schedule(self, plans: Sequence[Plan], first: int, heat: bool, set_bytes: int) -> Schedule:
        plan = plans[0]
        if plans[1:] and set_bytes > _MOST_SHARED:
            raise CannotShare("these tests are too large for one request")
        if set_bytes > MAX_MESSAGE - 2**24 or (plan.history + 1) * plan.height * plan.width > contract.MAX_HISTORY:
            raise InputError(
                f"{plan.width}x{plan.height} at this depth and frame rate is more than a server takes; score it locally"
            )
        block = self._block or min(model.block(plan, self._setup.gpu_mem) for model in self._models)
        block = max(min(block, MAX_MESSAGE // (8 * set_bytes)), 1)
        # A segment costs `history` extra frames. With one server it ends only to let other clients have a turn.
        count = len(self._servers)
        length = -(-(4 if count > 1 else 32) * (plan.history + 1) // block) * block
        window = plan.history + (IN_FLIGHT + 1) * block
        if count > 1:
            held = set_bytes + 4 * heat * len(plans) * plan.height * plan.width
            window = max(
                window, min(plan.history + (count + 1) * length, int(min(_BUFFER, resources.memory() / 2) / held))
            )
        schedule = Schedule(list(plans), first, heat, block, length, window - plan.history)
        self._latest.scored_by = schedule.scored_by
        return schedule

    def open(self, plans: Sequence[Plan], first: int, heat: bool, warn: Warn) -> "_Stream":
        check_memory(self, plans[0], len(plans))
        return _Stream(self, plans, first, heat, warn)

    def staff(self, schedule: Schedule, workers: dict[Address, _Worker], warn: Warn) -> None:
        """Give each known server a worker, and fail if all of them have given up."""
        if time.monotonic() - self._looked_up > _LOOKUP_EVERY:
            self._looked_up = time.monotonic()
            threads.start(self._look_up)
        servers, setup = self._servers, self._setup
        retry_for = DEFAULT_RETRY if setup.retry_for is None else setup.retry_for
        new = [a for a in servers if a not in workers or workers[a].server is not servers[a]]
        for address in random.sample(new, len(new)):  # so that many clients with short clips spread out
            workers[address] = _Worker(servers[address], schedule, setup.timeout or DEFAULT_TIMEOUT, retry_for, warn)
        if not any(worker.is_alive() for worker in workers.values()) and servers is self._servers:
            is_too_large = schedule.plans[1:] and any(isinstance(workers[a].fault, TooLarge) for a in servers)
            raise (CannotShare if is_too_large else EngineError)(
                "no server is left: " + "; ".join(str(workers[a].fault) for a in servers)
            )

    def close(self) -> None:
        for server in self._servers.values():
            server.disconnect()


class _Stream:
    """The schedule is made for the first frame, since only that shows how many bytes a frame has."""

    depth = 0

    def __init__(self, engine: TritonEngine, plans: Sequence[Plan], first: int, heat: bool, warn: Warn) -> None:
        self._engine, self._clip, self._warn = engine, (plans, first, heat), warn
        self._schedule: Schedule | None = None
        self._workers: dict[Address, _Worker] = {}

    def _add(self, frames: FrameSet) -> Schedule:
        if not self._schedule:
            set_bytes = sum(plane.nbytes for _, frame in frames.sides() for plane in frame)
            self._schedule = self._engine.schedule(*self._clip, set_bytes)
            self.depth = self._schedule.depth
        self._schedule.add(frames)
        self._engine.staff(self._schedule, self._workers, self._warn)
        return self._schedule

    def warm_up(self, frames: Sequence[FrameSet]) -> None:
        for each in frames:
            self._add(each)

    def push(self, frames: FrameSet) -> Later:
        schedule = self._add(frames)

        def outputs() -> dict[int, Output]:
            while not (output := schedule.next_output()):
                self._engine.staff(schedule, self._workers, self._warn)
            return output

        return outputs

    def flush(self) -> None:
        if self._schedule:
            self._schedule.add(None)

    def close(self) -> None:
        if self._schedule:
            self._schedule.stopped = True
            self._schedule.wake()
        for worker in self._workers.values():
            if worker.scoring:
                worker.join(20)  # while it frees its slot


def _frame_bytes(side: Decoding) -> float:
    """Taking samples to be 16-bit."""
    return 2 * sample_count(side)
