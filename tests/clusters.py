"""A real Dask scheduler and its workers, as processes on loopback."""

import os
import subprocess
import sys
import textwrap
from contextlib import contextmanager

import numpy as np
from distributed import Client

from cvvdp_client.cluster import cutting, feeder
from serve import free_port

CHUNK = 16
# `before_add(run)` is called for each frame that a worker scores.
HOOK = """
import os, signal, time
from pathlib import Path
from unittest.mock import patch
import cvvdp_client
from cvvdp_client.cluster import worker
from cvvdp_client.scoring.run import Run
def each_frame(before_add, add=Run.add):
    patch.object(Run, "add", lambda run, *rest: (before_add(run), add(run, *rest))).start()
"""


def short_chunks(monkeypatch):
    """Each in a task of its own."""
    for bound in ("_LEAST", "_MOST"):
        monkeypatch.setattr(cutting, f"{bound}_FRAMES", CHUNK)
        monkeypatch.setattr(cutting, f"{bound}_SECONDS", 0)
    monkeypatch.setattr(feeder, "PACK_SECONDS", 1e-9)


def assert_same(result, local):
    assert result.to_dict() == local.to_dict()
    assert np.array_equal(result.features, local.features)


class Cluster:
    """Its processes run in `folder`, so they do not share the test's working folder."""

    def __init__(self, folder, workers=2, flags=(), security=None, frozen_after="5m"):
        self.folder, self.workers, self._flags, self._processes = folder, {}, flags, []
        port = free_port()
        self.address = f"tls://localhost:{port}" if security else f"tcp://127.0.0.1:{port}"
        variables = {"DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": frozen_after}
        self.scheduler = self._start("scheduler", ["--port", port], variables)
        self._waiting = [self.start_worker([]) for _ in range(workers)]
        self._security = security

    def __enter__(self):
        try:
            self.client = Client(self.address, timeout=60, set_as_default=False, security=self._security)
            self._meet()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        if hasattr(self, "client") and self.scheduler.poll() is None:
            self.client.close()
        for process in self._processes:
            process.kill()
            process.wait()

    def _start(self, what, words, variables=None):
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", *self._flags]
        command = [sys.executable, "-m", f"distributed.cli.dask_{what}", *map(str, [*words, *local])]
        with (self.folder / "log").open("a") as log:
            variables = os.environ | {"OPENBLAS_NUM_THREADS": "1"} | (variables or {})
            self._processes.append(subprocess.Popen(command, stderr=log, cwd=self.folder, env=variables))
        return self._processes[-1]

    def start_worker(self, words):
        own = ["--no-nanny", "--nthreads", 1, "--memory-limit", "4GB", "--preload", "cvvdp_client.cluster.worker"]
        return self._start("worker", [self.address, *own, *words])

    def _meet(self):
        if self._waiting:
            self.client.wait_for_workers(len(self.workers) + len(self._waiting), timeout=60)
            by_pid = {process.pid: process for process in self._processes}
            self.workers, self._waiting = {at: by_pid[pid] for at, pid in self.client.run(os.getpid).items()}, []

    def add_worker(self, *words):
        self._waiting.append(self.start_worker(words))
        self._meet()

    def refill(self, count=2):
        """After some workers have been killed."""
        self.workers = {address: process for address, process in self.workers.items() if process.poll() is None}
        self._waiting = [self.start_worker([]) for _ in range(count - len(self.workers))]
        self._meet()

    @contextmanager
    def hooked(self, code, workers=None):
        """Runs the code in the workers. What it patches is undone afterwards."""
        self.client.run(exec, HOOK + textwrap.dedent(code), {}, workers=workers)
        try:
            yield
        finally:
            if self.scheduler.poll() is None:
                alive = [address for address in self.client.nthreads() if self.workers[address].poll() is None]
                self.client.run(exec, HOOK + "patch.stopall()", {}, workers=alive) if alive else None

    def tasks(self):
        """The number that the scheduler knows."""
        return sum(map(len, self.client.processing().values())) + len(self.client.who_has())
