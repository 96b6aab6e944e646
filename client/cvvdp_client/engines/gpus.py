"""Which GPU to use, if any. Each is timed once, and its speed is remembered for as long as it keeps its driver."""

import platform
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from cvvdp_client._version import __version__
from cvvdp_client.engines import speed
from cvvdp_client.engines.base import Engine
from cvvdp_client.errors import EngineError, InputError
from cvvdp_client.system import memos
from cvvdp_core.errors import Warn

DEVICES = Path("/dev")
_SECONDS = 0.3  # for which an engine is timed
_KEPT_BY_THE_CPU = 0.7  # of its speed, while it shares its cores with the decoders
_REMEDIES = {  # by the device file that shows a GPU
    "dxg": "NVIDIA has none under WSL2, so install cvvdp-client[gpu] for CUDA",
    "nvidiactl": "install NVIDIA's, which /etc/OpenCL/vendors/nvidia.icd must name, or cvvdp-client[gpu] for CUDA",
    "kfd": "install ROCm's OpenCL runtime",
    "dri/renderD*": "install its maker's, such as intel-opencl-icd",
}


class Candidate(NamedTuple):
    identity: str  # of the device and its driver
    open: Callable[[], Engine]


def may_have_one() -> bool:
    return sys.platform != "linux" or any((DEVICES / node).exists() for node in ("dri", "dxg", "nvidiactl"))


def for_onnx() -> list[str]:
    """The devices worth trying, judged without the slow import of ONNX Runtime."""
    runtime = find_spec("onnxruntime")
    if runtime is None or runtime.origin is None:
        return []
    found = ["cuda"] if any(Path(runtime.origin).parent.glob("capi/*providers_cuda*")) else []
    return found + ["webgpu"] * bool(may_have_one() and find_spec("onnxruntime_ep_webgpu"))


def onnx_identity(device: str) -> str:
    """ONNX Runtime names neither the card nor its driver, so this takes what the system says."""
    driver = ""
    with suppress(OSError):
        driver = Path("/proc/driver/nvidia/version").read_text()
    return f"{device}; {platform.node()}; {platform.release()}; {driver}"


def missing_driver() -> str | None:
    """What to tell the user of a machine on which OpenCL has found no GPU, if it seems to have one."""
    node = next((node for node in _REMEDIES if any(DEVICES.glob(node))), None)
    if node and (node == "dxg" or find_spec("pyopencl")):
        cause = f"no OpenCL driver offers it: {_REMEDIES[node]}"
    elif node in ("nvidiactl", "kfd"):  # any other may be a laptop's, for which few would add anything
        cause = "pyopencl is not installed: install cvvdp-client[opencl]"
    else:
        return None
    return f"scoring on the CPU, though this machine has a GPU, because {cause}. --device cpu stops this warning"


def _speed(candidate: Candidate) -> float:
    key = [__version__, candidate.identity]
    if kept := memos.recall("speeds", key):
        return float(kept)
    measured = speed.frames_per_second(candidate.open(), _SECONDS)
    memos.keep("speeds", key, repr(measured).encode())
    return measured


def fastest(candidates: Sequence[Candidate], cpu: Candidate | None, on_fault: Warn) -> Engine | None:
    """The fastest GPU that works, unless the `cpu` is faster. Without a rival, nothing is timed."""
    opened: dict[Candidate, Engine] = {}

    def engine_of(candidate: Candidate) -> Engine:
        if candidate not in opened:
            opened[candidate] = candidate.open()
        return opened[candidate]

    speeds, least = dict.fromkeys(candidates, 1.0), 0.0
    for each in candidates if cpu or candidates[1:] else ():
        try:
            speeds[each] = _speed(each._replace(open=partial(engine_of, each)))
        except (EngineError, InputError) as error:
            on_fault(f"a GPU is passed over, because {error}")
            del speeds[each]
    if cpu and speeds:
        with suppress(InputError):  # it lacks the memory for the trial
            least = _KEPT_BY_THE_CPU * _speed(cpu)
    try:
        for each in sorted((each for each in speeds if speeds[each] > least), key=lambda each: -speeds[each]):
            try:
                engine_of(each)
                return opened.pop(each)
            except EngineError as error:
                on_fault(f"a GPU is passed over, because {error}")
        return None
    finally:
        for engine in opened.values():
            engine.close()
