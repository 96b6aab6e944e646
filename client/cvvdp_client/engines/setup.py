"""How an engine is asked for."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from cvvdp_client.errors import InputError
from cvvdp_client.option_table import SWITCH, Kind, check_fields, number, one_of, option, text, whole
from cvvdp_client.system import resources

_LOCAL = ("local", "local:")
_engine = partial(option, "engine")
_DEVICE = Kind(lambda _, value: None if value == "auto" else str(value), {})  # torch's devices have these names too
_SERVERS = Kind(
    lambda _, value: (value,) if isinstance(value, str) else tuple(value), {"action": "append", "metavar": "HOST:PORT"}
)


@dataclass(frozen=True)
class Setup:
    """Where the work runs. Nothing here changes a score."""

    engine: str = _engine(
        one_of(("auto", "native", "opencl", "onnx"), "engine"),
        "auto takes what should be fastest; onnx on a server is its ensemble",
        default="auto",
    )
    device: str | None = _engine(
        _DEVICE, "auto (default), cpu, opencl[:N], cuda[:N] or webgpu; an error if it does not work"
    )
    threads: int | None = _engine(whole(1, 1024), "default: every core that the process may use")
    gpu_mem: float | None = _engine(
        number("GB", 0.001, 1e6), "GPU memory for one clip, which sets the block size (default 4 or more)"
    )
    server: Sequence[str] = _engine(_SERVERS, "score on Triton; repeat it for several", default=())
    tls: bool = _engine(SWITCH, "use TLS with the public root certificates", default=False)
    tls_ca: str | os.PathLike[str] | None = _engine(text("PEM"), "use TLS, and trust this authority")
    tls_cert: str | os.PathLike[str] | None = _engine(text("PEM"), "the client's certificate, for mutual TLS")
    tls_key: str | os.PathLike[str] | None = _engine(text("PEM"), "its key")
    timeout: float | None = _engine(
        number("S", 0.1, 1e6), "longest wait for a live server's answer or slot, or for workers (default 300)"
    )
    retry_for: float | None = _engine(number("S", 0, 1e6), "how long a lost server or URL is tried again (default 45)")
    cluster: Any = option(
        "cluster",
        text("ADDRESS"),
        "score on the workers of this Dask scheduler; local[:N] starts N worker processes here",
    )

    def __post_init__(self) -> None:
        check_fields(self)
        if self.server and (self.engine not in ("auto", "onnx") or self.device):
            raise InputError(
                "--server scores on the server, so --device cannot go with it, and --engine can only be auto or onnx"
            )
        if not self.server and self.secure and not (isinstance(self.cluster, str) and self.cluster[:6] not in _LOCAL):
            raise InputError("the TLS settings need --server, or the address of a --cluster")
        if bool(self.tls_cert) != bool(self.tls_key):
            raise InputError("--tls-cert and --tls-key go together")

    def without_cluster(self) -> "Setup":
        """For the process that does the scoring. The TLS settings are the server's, if there is one."""
        files = {name: getattr(self, name) if self.server else None for name in ("tls_ca", "tls_cert", "tls_key")}
        paths: dict[str, Any] = {name: path and Path(path).absolute() for name, path in files.items()}
        return replace(self, cluster=None, tls=self.tls and bool(self.server), **paths)

    @property
    def cores(self) -> int:
        return self.threads or resources.cores()

    @property
    def secure(self) -> bool:
        return bool(self.tls or self.tls_ca or self.tls_cert)
