"""Runs the real `tritonserver` from the `nvidia-pytriton` wheel on the CPU, on loopback, with no Docker.

It installs the server on first use.
"""

import argparse
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self

from installation import ROOT, VENV, describe, has_kernels, install

HOST = "127.0.0.1"
ENSEMBLE, FUSED = ROOT / "model_repository", ROOT / "deploy" / "fused_repository"
STALL_SECONDS = 10.0  # for which a starting server may do no work
_STARTS = 3


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return int(probe.getsockname()[1])


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


class Server:
    """One server process. `flags` and `variables` go to `tritonserver`; with a `log` its output goes there."""

    def __init__(
        self,
        port: int | None = None,
        repositories: Sequence[Path] = (ENSEMBLE, FUSED),
        flags: Sequence[str] = (),
        log: Path | None = None,
        variables: Mapping[str, str] | None = None,
    ) -> None:
        self.port, self.repositories, self.flags, self.log = port or free_port(), repositories, flags, log
        self.variables = dict(variables or {})
        self.address = f"{HOST}:{self.port}"
        self.process: subprocess.Popen[bytes] | None = None

    def _environment(self) -> dict[str, str]:
        libraries = [str(self._packages / "nvidia_pytriton.libs"), str(self._libpython)]
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
        own = {
            "PATH": f"{VENV / 'bin'}{os.pathsep}{os.environ.get('PATH', '')}",  # the backend takes the first Python
            "LD_LIBRARY_PATH": os.pathsep.join(libraries),
            "ORT_DISABLE_TELEMETRY": "1",
            "OPENBLAS_NUM_THREADS": "1",
            "TRITON_PARALLEL_INSTANCE_LOADING": "0",
            "MALLOC_MMAP_THRESHOLD_": str(2**25),  # as in the image, so that a frame's buffers are used again
            "MALLOC_TRIM_THRESHOLD_": str(2**26),
        }
        return inherited | own | self.variables

    def _backends(self) -> Path:
        backends = Path(self._folder.name)
        shutil.copytree(self._home / "backends" / "python", backends / "python")
        stubs = self._home / "python_backend_stubs" / self._version
        stub = Path(shutil.copy(stubs / "triton_python_backend_stub", backends / "python"))
        stub.chmod(0o755)
        # A stub that cannot load hangs the server's start, so find out first.
        needs = subprocess.run(
            ["ldd", stub], env=self._environment(), capture_output=True, text=True, check=False
        ).stdout
        if missing := [line.split()[0] for line in needs.splitlines() if "not found" in line]:
            raise RuntimeError(
                f"Triton's Python backend needs {', '.join(missing)}; use a Python with a shared libpython"
            )
        (backends / "onnxruntime").mkdir()
        shutil.copy(Path(__file__).with_name("backend.py"), backends / "onnxruntime" / "model.py")
        return backends

    def start(self, timeout: float = 180) -> Self:
        """Returns once the models are loaded, which is when the ports open.

        The Python backend gives each of its processes one second to pass a health check while it loads, which a busy
        machine can miss. Triton then aborts, or waits for ever for that process to exit. So the processes load one at
        a time, and a start that aborts or stalls is made again.
        """
        install()
        self._version, self._libpython = describe(VENV / "bin" / "python") or ("", Path())
        self._packages = VENV / "lib" / f"python{self._version}" / "site-packages"
        self._home = self._packages / "pytriton" / "tritonserver"
        if _is_listening(self.port):
            raise RuntimeError(f"{self.address} is in use; choose another port")
        deadline = time.monotonic() + timeout
        for _ in range(_STARTS):
            process = self._launch()
            if self._await_port(process, deadline):
                return self
            status = process.poll()
            self.kill()
            if status not in (None, -signal.SIGABRT) or time.monotonic() > deadline:
                break
        raise RuntimeError("tritonserver did not start" + (f":\n{self.log.read_text()[-3000:]}" if self.log else ""))

    def _await_port(self, process: subprocess.Popen[bytes], deadline: float) -> bool:
        looked, worked = time.monotonic(), 0.0
        while not all(map(_is_listening, self._ports())):
            if process.poll() is not None or time.monotonic() > deadline:
                return False
            if time.monotonic() - looked > STALL_SECONDS:
                looked, before, worked = time.monotonic(), worked, self.cpu_seconds()
                if worked - before < STALL_SECONDS / 100:
                    return False
            time.sleep(0.05)
        return True

    def cpu_seconds(self) -> float:
        """What the server and its backend's processes have used so far."""
        ticks = 0
        for path in Path("/proc").glob("[0-9]*/stat"):
            with suppress(OSError):  # that process has just ended
                fields = path.read_text().rpartition(")")[2].split()
                if self.process and int(fields[2]) == self.process.pid:  # its process group
                    ticks += int(fields[11]) + int(fields[12])
        return ticks / os.sysconf("SC_CLK_TCK")

    def _launch(self) -> subprocess.Popen[bytes]:
        self._folder = tempfile.TemporaryDirectory(prefix="cvvdp-triton-")
        self._regions = f"cvvdp{uuid.uuid4().hex}"
        defaults = {
            "--model-load-thread-count": 1,
            "--backend-directory": self._backends(),
            "--backend-config": f"python,shm-region-prefix-name={self._regions}",
            "--disable-auto-complete-config": None,
            "--grpc-address": HOST,
            "--grpc-port": self.port,
            "--http-address": HOST,
            "--metrics-address": HOST,
            "--allow-http": "false",
            "--allow-metrics": "false",
            "--pinned-memory-pool-byte-size": 0,
            "--exit-timeout-secs": 5,
        }
        given = {flag.split("=")[0] for flag in self.flags}
        flags = [name if value is None else f"{name}={value}" for name, value in defaults.items() if name not in given]
        if "--model-repository" not in given:
            flags += [f"--model-repository={path}" for path in self.repositories]
        output = self.log.open("ab") if self.log else None
        orphan_guard = ["setpriv", "--pdeathsig=TERM"] if shutil.which("setpriv") else []  # it ends if we crash
        command = [*orphan_guard, str(self._home / "bin" / "tritonserver"), *flags, *self.flags]
        self.process = subprocess.Popen(command, env=self._environment(), stdout=output, stderr=output, process_group=0)
        if output:
            output.close()
        return self.process

    def _ports(self) -> list[int]:
        """Those for HTTP and the metrics open a moment after gRPC's."""
        given = dict(flag.partition("=")[::2] for flag in self.flags)
        allowed = [kind for kind in ("http", "metrics") if given.get(f"--allow-{kind}") == "true"]
        return [self.port, *(int(port) for kind in allowed if (port := given.get(f"--{kind}-port")))]

    def kill(self) -> None:
        """End the server and its backend's processes at once, and remove the shared memory that they leave."""
        if self.process:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()
            self.process = None
            for region in Path("/dev/shm").glob(f"{self._regions}*"):
                region.unlink(missing_ok=True)
            self._folder.cleanup()

    def __enter__(self) -> Self:
        try:
            return self.start()
        except BaseException:
            self.kill()
            raise

    def __exit__(self, *_: object) -> None:
        self.kill()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags, as --name=value, go to tritonserver.")
    parser.add_argument("--grpc-port", type=int, default=8001)
    parser.add_argument("--install-only", action="store_true")
    options, flags = parser.parse_known_args()
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    try:
        install()
        if options.install_only:
            return 0
        if not has_kernels():
            print(f"serving only the ensemble: install GCC or Clang, and remove {VENV}, for the rest", file=sys.stderr)
        with Server(options.grpc_port, (ENSEMBLE, FUSED) if has_kernels() else (ENSEMBLE,), flags) as server:
            print(f"ready: cvvdp-client score --server {server.address} TEST REF", flush=True)
            return server.process.wait() if server.process else 1
    except (RuntimeError, subprocess.CalledProcessError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 0


if __name__ == "__main__":
    sys.exit(main())
