"""A Dask client: the caller's own, one for an address, or one for worker processes that are started here."""

import logging
import math
import os
import re
import signal
import subprocess
import sys
import tempfile
import warnings
from contextlib import ExitStack, suppress
from typing import Any

import dask
import psutil
from distributed import Client, LocalCluster, Security
from distributed.versions import VersionMismatchWarning

from cvvdp_client.engines import Setup
from cvvdp_client.errors import EngineError, InputError, one_line
from cvvdp_client.system import resources

_CONNECT_SECONDS, _START_SECONDS = 5, 120
_CORES_EACH = 8  # of a local worker, by default
_FROZEN_AFTER = "30s"  # for a local worker; Dask's own default is five minutes


def connect(setup: Setup, stack: ExitStack) -> Client:
    """`stack` closes all that is opened here."""
    if isinstance(setup.cluster, Client):
        if setup.cluster.asynchronous or setup.cluster.status != "running":
            raise InputError("--cluster needs a distributed.Client that is open, and is not asynchronous")
        return setup.cluster
    if not isinstance(setup.cluster, str):
        raise InputError(f"--cluster must be an address, local, local:N or a distributed.Client, not {setup.cluster!r}")
    _quieten(stack)
    if local := re.fullmatch(r"local(?::([1-9][0-9]{0,3}))?", setup.cluster):
        count = int(local[1] or max(math.ceil(setup.cores / _CORES_EACH), min(setup.cores, 2)))
        return _start_local(count, max(setup.cores // count, 1), stack)
    if not re.fullmatch(r"((tcp|tls|ws|wss)://)?[^/@\s]+:[0-9]{1,5}", setup.cluster) or setup.cluster[:6] == "local:":
        raise InputError(f"--cluster must be [tls://]HOST:PORT, local or local:N, not {setup.cluster!r}")
    return _connect(setup.cluster, _security(setup), stack)


def _quieten(stack: ExitStack) -> None:
    """Dask logs tracebacks for faults that we report in one line. DASK_LOGGING__DISTRIBUTED=info brings them back."""
    if _wants_log():
        return
    for logger in map(logging.getLogger, ("distributed", "distributed.client", "tornado", "asyncio")):
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL + 1)


def _wants_log() -> bool:
    return bool(dask.config.get("logging.distributed", None))


def _security(setup: Setup) -> Security | None:
    """With --server, the TLS flags are the server's. Without them, Dask's own configuration applies."""
    if setup.server or not setup.secure:
        return None
    if not (setup.tls_ca and setup.tls_cert and setup.tls_key):
        raise InputError("Dask's TLS is mutual, so --cluster needs all of --tls-ca, --tls-cert and --tls-key")
    if re.match(r"(tcp|ws)://", setup.cluster):
        raise InputError(f"{setup.cluster} has no TLS; write tls:// for it")
    files = {"tls_ca_file": setup.tls_ca, "tls_client_cert": setup.tls_cert, "tls_client_key": setup.tls_key}
    for path in files.values():
        if not os.access(path, os.R_OK):
            raise InputError(f"cannot read {path}")
    return Security(require_encryption=True, **{name: os.fspath(path) for name, path in files.items()})


class _Client(Client):
    """It is closed as soon as it fails to start, and never by the garbage collector.

    That may run inside the start of a later client, which holds the lock that closing this one would wait for.
    """

    def start(self, **keywords: Any) -> None:
        try:
            super().start(**keywords)
        except BaseException:
            _close(self)
            raise

    def __del__(self) -> None:
        pass


def _connect(address: str, security: Security | None, stack: ExitStack) -> Client:
    address = address if "://" in address or not security else f"tls://{address}"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", VersionMismatchWarning)  # each task checks what matters to a score
            client = _Client(address, timeout=_CONNECT_SECONDS, set_as_default=False, security=security)
    except Exception as error:
        cause = error.__cause__ or error
        raise EngineError(f"no Dask scheduler answers at {address}: {one_line(cause)}") from error
    stack.callback(_close, client)
    return client


def _close(client: Client) -> None:
    with suppress(Exception):  # its scheduler may be gone
        client.close(timeout=2)


def _start_local(count: int, threads: int, stack: ExitStack) -> Client:
    """Through Dask's command, since `multiprocessing` would run the caller's script again in each worker."""
    with dask.config.set({"distributed.scheduler.worker-ttl": _FROZEN_AFTER}):
        scheduler = LocalCluster(
            n_workers=0,
            host="127.0.0.1",
            dashboard_address=None,
            silence_logs=False,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        )
    stack.callback(scheduler.close)
    share = int(resources.memory() / count)
    words = (
        f"-m distributed.cli.dask_worker {scheduler.scheduler_address} --nworkers {count} --nthreads {threads} "
        f"--memory-limit {share} --host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0 --death-timeout 60 "
        "--preload cvvdp_client.cluster.worker"
    )
    folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="cvvdp-", ignore_cleanup_errors=True))
    workers = subprocess.Popen(
        [sys.executable, "-P", *words.split()],
        env=os.environ | {"TMPDIR": folder},  # they are killed in the end, and cannot clean up
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=None if _wants_log() else subprocess.DEVNULL,
        start_new_session=True,  # with the next, so that Ctrl-C reaches only us
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )
    stack.callback(_end, workers)
    client = _connect(scheduler.scheduler_address, None, stack)
    for _ in range(_START_SECONDS):
        with suppress(TimeoutError):
            client.wait_for_workers(count, timeout=1)
            return client
        if workers.poll() is not None:
            break
    raise EngineError("the local workers did not start; DASK_LOGGING__DISTRIBUTED=info shows their log")


def _end(workers: subprocess.Popen[bytes]) -> None:
    if sys.platform == "win32":  # it cannot kill a group
        with suppress(psutil.Error):
            for process in [parent := psutil.Process(workers.pid), *parent.children(recursive=True)]:
                with suppress(psutil.Error):
                    process.kill()
    else:
        with suppress(ProcessLookupError):
            os.killpg(workers.pid, signal.SIGKILL)
    workers.wait()
