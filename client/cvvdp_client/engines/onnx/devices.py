"""ONNX Runtime, its execution providers, and sessions on the exported graphs."""

import io
import os
import re
import threading
from contextlib import redirect_stdout, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from cvvdp_client.errors import EngineError, InputError, one_line
from cvvdp_core import contract

_EXTRAS = {"cpu": "onnx", "cuda": "gpu", "webgpu": "webgpu"}
_PROVIDERS = {
    "cpu": "CPUExecutionProvider",
    "cuda": "CUDAExecutionProvider",
    "webgpu": "WebGpuExecutionProvider",
}
CUDA_NEEDS = "CUDA 13 needs an NVIDIA driver of 580 or later, and a card from Turing (T4, RTX 20) on"
_registering = threading.Lock()


def repository() -> Path:
    """Inside the package once installed; at the root of a checkout."""
    package = Path(__file__).parents[2]
    shipped = package / "model_repository"
    return shipped if shipped.is_dir() else package.parents[1] / "model_repository"


def stage_path(stage: str) -> Path:
    return repository() / f"{contract.ENSEMBLE}_{stage}" / "1" / "model.onnx"


def runtime(kind: str = "cpu") -> Any:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # it is read on import
    try:
        import onnxruntime
    except ImportError as error:
        raise EngineError(
            f"the ONNX engine on {kind} needs ONNX Runtime: install cvvdp-client[{_EXTRAS[kind]}]"
        ) from error
    return onnxruntime


@cache
def _webgpu_adapters() -> list[Any]:
    ort = runtime("webgpu")
    try:
        import onnxruntime_ep_webgpu as plugin
    except ImportError as error:
        raise EngineError("--device webgpu needs its provider: install cvvdp-client[webgpu]") from error
    ort.register_execution_provider_library("webgpu", plugin.get_library_path())
    return [device for device in ort.get_ep_devices() if device.ep_name == _PROVIDERS["webgpu"]]


@cache
def _cuda_complaint() -> str:
    """Load CUDA and cuDNN from where pip put them. ONNX Runtime prints what is missing, among our results."""
    with redirect_stdout(io.StringIO()) as printed:
        runtime().preload_dlls()
    return printed.getvalue().partition("\n")[0]


@cache
def _share_arena(index: int) -> None:
    """One arena for all stages, so that the peak is that of the largest and not their sum."""
    ort = runtime()
    memory = ort.OrtMemoryInfo("Cuda", ort.OrtAllocatorType.ORT_ARENA_ALLOCATOR, index, ort.OrtMemType.DEFAULT)
    exact_growth = ort.OrtArenaCfg(0, 1, -1, -1)
    with suppress(Exception):  # the application has registered its own, or the session will say what is wrong
        ort.create_and_register_allocator_v2(_PROVIDERS["cuda"], memory, {"device_id": str(index)}, exact_growth)


@dataclass(frozen=True)
class Device:
    kind: str
    index: int = 0
    adapter: Any = None

    def __str__(self) -> str:
        return f"cuda:{self.index}" if self.kind == "cuda" else self.kind

    def shrinking(self) -> Any:
        """Options for a run after which the device gets its free memory back, or None if it has no arena to keep it."""
        if self.kind != "cuda":
            return None
        options = runtime().RunOptions()
        options.add_run_config_entry("memory.enable_memory_arena_shrinkage", f"gpu:{self.index}")
        return options

    def providers(self) -> list[tuple[str, dict[str, object]]]:
        # TF32 keeps 10 bits of a product, far too few here. The search for a convolution is redone for every size.
        cuda: dict[str, object] = {"device_id": self.index, "use_tf32": 0, "cudnn_conv_algo_search": "HEURISTIC"}
        cuda["arena_extend_strategy"] = "kSameAsRequested"
        return [(_PROVIDERS["cuda"], cuda)] * (self.kind == "cuda") + [(_PROVIDERS["cpu"], {})]

    def session_options(self, threads: int) -> Any:
        options = runtime().SessionOptions()
        options.log_severity_level = 4  # failures arrive as exceptions
        options.intra_op_num_threads = threads
        options.enable_mem_pattern = False  # it plans for one shape
        options.add_session_config_entry("session.force_spinning_stop", "1")
        if self.kind == "cuda":  # a CPU is faster with an arena for each stage
            with _registering:
                _share_arena(self.index)
            options.add_session_config_entry("session.use_env_allocators", "1")
        elif self.adapter is not None:
            options.add_provider_for_devices([self.adapter], {"preferredLayout": "NCHW"})
        return options

    def fault(self, cause: object) -> EngineError:
        return EngineError(f"device {self} does not work: {cause}" + f"; {CUDA_NEEDS}" * (self.kind == "cuda"))

    def session(self, stage: str, options: Any) -> Any:
        """A session that runs here. ONNX Runtime would fall back to the CPU with only a line in its log."""
        providers = None if self.adapter is not None else self.providers()
        try:
            session = runtime().InferenceSession(stage_path(stage), options, providers, enable_fallback=False)
        except Exception as error:
            raise self.fault(one_line(error)) from error
        if session.get_providers()[0] != _PROVIDERS[self.kind]:
            raise self.fault((self.kind == "cuda" and _cuda_complaint()) or "it did not start")
        session.disable_fallback()
        return session


def open_device(name: str, hardware_only: bool = False) -> Device:
    match = re.fullmatch(r"(cpu|webgpu)|(cuda)(?::([0-9]{1,4}))?", name)
    if not match:
        raise InputError(f"unknown device {name!r}; choose from cpu, cuda, cuda:N, opencl, opencl:N, webgpu")
    kind = match[1] or match[2]
    ort = runtime(kind)
    if kind == "webgpu":
        with _registering:
            adapters = _webgpu_adapters()
        adapters = [a for a in adapters if not hardware_only or a.device.type == ort.OrtHardwareDeviceType.GPU]
        if not adapters:
            raise EngineError("device webgpu does not work: no GPU adapter was found")
        return Device(kind, adapter=adapters[0])
    if _PROVIDERS[kind] not in ort.get_available_providers():
        raise EngineError(
            f"device {name} needs the GPU build of ONNX Runtime: install cvvdp-client[gpu] in place of [onnx]"
        )
    if kind != "cpu":
        ort.set_default_logger_severity(4)  # a provider that fails to start would add a page of its own
        _cuda_complaint()
    return Device(kind, int(match[3] or 0))
