"""pyopencl, and the devices that its drivers offer."""

import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from cvvdp_client.errors import EngineError, InputError, one_line

_KINDS = ("discrete GPU", "integrated GPU", "accelerator", "CPU")  # in the order of their likely speed
# OUT_OF_RESOURCES is not among these, since drivers also give it for a kernel that has failed.
_OUT_OF_MEMORY = ("MEM_OBJECT_ALLOCATION_FAILURE", "OUT_OF_HOST_MEMORY", "INVALID_BUFFER_SIZE")
_PAUSES = (5e-5, 1e-3)  # seconds between looks at an event: the first, and the longest


class Device(NamedTuple):
    number: int
    kind: str
    handle: Any

    def __str__(self) -> str:
        return f"opencl:{self.number} ({self.handle.name.strip()})"

    @property
    def identity(self) -> str:
        """Of the device and its driver, whatever its number."""
        handle = self.handle
        facts = handle.name, handle.max_compute_units, handle.version, handle.driver_version, handle.platform.version
        return "; ".join(map(str, facts))


def runtime() -> Any:
    os.environ.setdefault("PYOPENCL_NO_CACHE", "1")  # its caches need a writable home, and take locks
    try:
        import pyopencl
    except ImportError as error:
        raise EngineError("the OpenCL engine needs pyopencl: install cvvdp-client[opencl]") from error
    return pyopencl


@contextmanager
def explained(device: Device, on_failure: Callable[[], None] = lambda: None) -> Iterator[None]:
    """`on_failure` is called for an error after which the context may be of no more use."""
    try:
        yield
    except runtime().Error as error:
        if any(code in str(error) for code in _OUT_OF_MEMORY):
            raise EngineError(f"device {device} ran out of memory: {one_line(error)}") from error
        on_failure()
        raise EngineError(f"device {device} failed: {one_line(error)}") from error


def wait_for(event: Any) -> None:
    """Sleeps, since NVIDIA's own wait spins on a core that the decoders need. The event's queue must be flushed."""
    pause = _PAUSES[0]
    while event.command_execution_status > runtime().command_execution_status.COMPLETE:
        time.sleep(pause)
        pause = min(2 * pause, _PAUSES[1])
    event.wait()  # which raises if it has failed


def _kind(handle: Any) -> str:
    types = runtime().device_type
    if handle.type & types.CPU:
        return "CPU"
    if not handle.type & types.GPU:
        return "accelerator"
    return "integrated GPU" if handle.host_unified_memory else "discrete GPU"


def every() -> list[Device]:
    """By their kinds, which is the order that `opencl:N` counts in."""
    cl, found = runtime(), []
    with suppress(cl.Error):  # no driver at all is an error to the loader
        for platform in cl.get_platforms():
            with suppress(cl.Error):  # and so is a driver without its card
                found += [(_kind(handle), handle) for handle in platform.get_devices() if handle.compiler_available]
    found.sort(key=lambda entry: _KINDS.index(entry[0]))
    return [Device(number, *entry) for number, entry in enumerate(found)]


def gpus() -> list[Device]:
    """None if pyopencl is not installed."""
    with suppress(EngineError):
        return [device for device in every() if device.kind.endswith("GPU")]
    return []


def choose(name: str) -> Device:
    """`opencl` is the first device, `opencl:N` that of `every`, and `cpu` the first that is a CPU."""
    if not (match := re.fullmatch(r"cpu|opencl(?::([0-9]{1,4}))?", name)):
        raise InputError(f"the OpenCL engine takes --device opencl, opencl:N or cpu, not {name!r}")
    devices = every()
    if not devices:
        raise EngineError("no OpenCL device was found: install the GPU vendor's OpenCL driver")
    for device in devices:
        if device.kind == "CPU" if name == "cpu" else device.number == int(match[1] or 0):
            return device
    raise EngineError(f"there is no OpenCL device {name}; there are {', '.join(map(str, devices))}")
