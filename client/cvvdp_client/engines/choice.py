"""Which engine scores a clip."""

import math
import os
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from functools import partial
from importlib.util import find_spec
from typing import Any

from cvvdp_client.engines import blocking, gpus, speed
from cvvdp_client.engines.base import Engine, Stream
from cvvdp_client.engines.setup import Setup
from cvvdp_client.errors import EngineError, InputError
from cvvdp_core.errors import Warn
from cvvdp_core.limits import checked_number
from cvvdp_core.plan import Plan

SERVER_DEVICE = "CVVDP_SERVER_DEVICE"  # the variable that names a server's device
SERVER_GPU_MEM = "CVVDP_SERVER_GPU_MEM"  # and the GB of it that the fused model may take
NO_NATIVE = "the native engine was not built: install cvvdp-client from a wheel, or with a C++ compiler (GCC or Clang)"
_PIXELS_A_SECOND = {"native": 50e6, "onnx": 4e6}  # on one core, roughly
_GPU_START = 1.0  # seconds; a clip that the CPU scores sooner stays there


def has_native() -> bool:
    return find_spec("cvvdp_client._native") is not None


def may_share(setup: Setup) -> bool:
    """Whether tests may gain from being scored together, as far as that is known before any engine is open."""
    is_fused = has_native() or setup.server or setup.engine == "opencl" or str(setup.device).startswith("opencl")
    return setup.engine != "onnx" and bool(is_fused)


def _onnx(setup: Setup, device: str, hardware_only: bool = False) -> Engine:
    from cvvdp_client.engines.onnx.devices import open_device
    from cvvdp_client.engines.onnx.engine import OnnxEngine

    return OnnxEngine(open_device(device, hardware_only), setup.cores, setup.gpu_mem)


def open_native(setup: Setup) -> Engine:
    if not has_native():
        raise EngineError(f"{NO_NATIVE}, or install cvvdp-client[onnx] for the slower ONNX engine")
    from cvvdp_client.engines.native import NativeEngine

    return NativeEngine(setup.cores)


def _opencl(setup: Setup, device: str, **limits: Any) -> Engine:
    from cvvdp_client.engines.opencl import devices
    from cvvdp_client.engines.opencl.engine import OpenClEngine

    return OpenClEngine(devices.choose(device), setup.gpu_mem, **limits)


def _opencl_gpus(setup: Setup, **limits: Any) -> list[gpus.Candidate]:
    from cvvdp_client.engines.opencl import devices

    return [
        gpus.Candidate(gpu.identity, partial(_opencl, setup, f"opencl:{gpu.number}", **limits))
        for gpu in devices.gpus()
    ]


def _as_rival(native: Engine, setup: Setup) -> gpus.Candidate:
    return gpus.Candidate(f"{speed.processor()}; {native.device}; {setup.cores} threads", lambda: native)


def _named(setup: Setup, warn: Warn) -> Engine | None:
    """The engine that the setup leaves no choice about. It works, or that is an error."""
    engine, device = setup.engine, str(setup.device or "")
    if setup.server:
        from cvvdp_client.engines.triton.engine import TritonEngine

        return TritonEngine(setup, warn)
    if engine == "opencl" or (engine == "auto" and device.startswith("opencl")):
        found = _opencl_gpus(setup) if device in ("", "opencl") else []
        return (gpus.fastest(found, None, warn) if found[1:] else None) or _opencl(setup, device or "opencl")
    if device in ("", "cpu"):
        return open_native(setup) if engine == "native" else None
    if engine == "native" or device.startswith("opencl"):
        fitting = "opencl" if device.startswith("opencl") else "onnx"
        raise InputError(f"the {engine} engine does not run on --device {device}; use --engine {fitting}")
    if device.startswith("tensorrt"):
        device = device.replace("tensorrt", "cuda")
        warn(f"TensorRT cannot build these graphs, so the device is {device}")
    return _onnx(setup, device)


def for_server(warn: Warn) -> list[Engine]:
    """The device that the environment names, or else the fastest, with the native engine behind a GPU."""
    setup, device, given = Setup(), os.environ.get(SERVER_DEVICE) or "auto", os.environ.get(SERVER_GPU_MEM)
    if not re.fullmatch(r"auto|gpu|cpu|opencl(:[0-9]+)?", device):
        raise InputError(f"{SERVER_DEVICE} must be auto, gpu, cpu, opencl or opencl:N, not {device!r}")
    if given and not re.fullmatch(r"[0-9]+(\.[0-9]*)?", given):
        raise InputError(f"{SERVER_GPU_MEM} must be a number of GB, not {given!r}")
    total_mem = checked_number(SERVER_GPU_MEM, float(given), 1e-3, 1e6) if given else None
    limits: dict[str, Any] = {"total_mem": total_mem, "longest_block": blocking.fused_block}
    if device.startswith("opencl"):
        return [_opencl(setup, device, **limits)]
    native = [open_native(setup)] if has_native() else []
    found = _opencl_gpus(setup, **limits) if device != "cpu" else []
    if gpu := gpus.fastest(found, _as_rival(native[0], setup) if native and device == "auto" else None, warn):
        return [gpu, *native]
    if device == "gpu":
        raise EngineError(f"{SERVER_DEVICE} is gpu, but no GPU works through OpenCL; check its driver")
    if device == "auto" and not found and (advice := gpus.missing_driver()):
        warn(advice)
    return native or [open_native(setup)]


def open_stream(
    engines: Sequence[Engine],
    plans: Sequence[Plan],
    first: int,
    heat: bool,
    warn: Warn,
    stack: ExitStack,
    turn: Callable[[Engine], AbstractContextManager[Any]] = nullcontext,
) -> tuple[Engine, Stream]:
    """A stream on the first of the engines that has the memory. `stack` closes it, and ends its `turn`."""
    engine, *others = engines
    try:
        with ExitStack() as held:
            held.enter_context(turn(engine))
            stream = held.enter_context(closing(engine.open(plans, first, heat, warn)))
            stack.push(held.pop_all())
            return engine, stream
    except (EngineError, InputError) as error:
        if not others:
            raise
        warn(f"scoring on the CPU, because {error}")
    return open_stream(others, plans, first, heat, warn, stack, turn)


class Engines:
    """The engine that a setup names, or else the one that should be fastest for each clip.

    That is the fastest GPU, if it beats the native engine. `usual` is open from the start. The GPUs are looked at by
    the first clip that is long enough to repay their start.
    """

    def __init__(self, setup: Setup, warn: Warn) -> None:
        self._setup, self._cores, self._is_remote = setup, setup.cores, bool(setup.server)
        self._may_search = False  # whether there may be GPUs that have not been looked at
        self._gpus: list[Engine] = []
        self._faults: list[str] = []  # why a GPU does not work
        self._opening, self._turn = threading.Lock(), threading.RLock()  # a clip may have a stream for each display
        self.usual = _named(setup, warn) or self._arrange(setup, warn)

    def _arrange(self, setup: Setup, warn: Warn) -> Engine:
        auto, any_device = setup.engine == "auto", not setup.device
        if auto and has_native():
            self._may_search = any_device and gpus.may_have_one()
            return open_native(setup)
        if auto and not find_spec("onnxruntime"):  # nothing is left to score on the CPU
            return gpus.fastest(_opencl_gpus(setup) if any_device else [], None, warn) or open_native(setup)
        if auto:
            warn(f"using the slower ONNX engine, because {NO_NATIVE}")
        self._may_search = any_device and bool(gpus.for_onnx() or (auto and gpus.may_have_one()))
        return _onnx(setup, "cpu")

    def _search(self, warn: Warn) -> Engine | None:
        """CUDA is tried unless OpenCL has a discrete GPU, on which it would be much the slower."""
        from cvvdp_client.engines.opencl import devices

        setup, is_native = self._setup, self.usual.name == "native"
        found = _opencl_gpus(setup) if setup.engine == "auto" else []
        if not (found and any(gpu.kind == "discrete GPU" for gpu in devices.gpus())):
            names = [name for name in gpus.for_onnx() if name == "cuda" or not is_native]
            found += [gpus.Candidate(gpus.onnx_identity(name), partial(_onnx, setup, name, True)) for name in names]
        if not found and (advice := gpus.missing_driver()):
            warn(advice)
        return gpus.fastest(found, _as_rival(self.usual, setup) if is_native else None, self._faults.append)

    def decoder_threads(self, mostly_seeks: bool) -> int:
        """For each side. Decoders share the cores with a busy engine on this CPU, and otherwise have them all."""
        may_find = self._may_search and (find_spec("pyopencl") or gpus.for_onnx())
        on_cpu = self.usual.on_cpu and not (may_find or self._gpus or mostly_seeks)
        return min(max(self._cores // (4 if on_cpu else 1), 1), 8)

    def candidates(self, plan: Plan, frames: int | None, warn: Warn) -> list[Engine]:
        """For a clip of about that many frames: the best GPU that works if it repays its start, and then `usual`."""
        seconds = (
            (frames or math.inf) * plan.height * plan.width / self._cores / _PIXELS_A_SECOND.get(self.usual.name, 1)
        )
        if not plan.history or seconds < _GPU_START:
            return [self.usual]
        with self._opening:
            if self._may_search:
                self._gpus += filter(None, [self._search(warn)])
                self._may_search = False
        for fault in self._faults:
            warn(fault)
        return [*self._gpus, self.usual]

    @contextmanager
    def reusing_memory(self) -> Iterator[None]:
        """Around many short streams of one size. Each then takes over the native engine's memory from the last."""
        if self.usual.name != "native":
            yield
            return
        from cvvdp_client import _native

        _native.keep_spare_memory(True)
        try:
            yield
        finally:
            _native.keep_spare_memory(False)

    def turn(self, engine: Engine) -> AbstractContextManager[Any]:
        """Clips take turns on a local GPU, since --gpu-mem is the budget of one."""
        return nullcontext() if engine.on_cpu or self._is_remote else self._turn

    def close(self) -> None:
        for engine in (self.usual, *self._gpus):
            engine.close()
