"""What the OpenCL kernels cost a GPU, counted without one: operations by Oclgrind, and registers by `ptxas`."""

import math
import re
import subprocess
import sys
import tempfile
from collections import Counter, defaultdict
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

from cvvdp_client.engines.base import FrameSet, drive
from cvvdp_client.engines.opencl import devices, program
from cvvdp_client.engines.opencl.layout import Layout
from cvvdp_client.engines.opencl.stream import OpenClStream
from cvvdp_core.fast import Effort
from measure import table
from traffic import sample

SIZE = (128, 232)  # two strips each way. Larger frames waste less on the margins of their coarse levels.
CARDS = {"T4": (320, 8.1), "L4": (300, 30.3), "RTX 4090": (1008, 82.6), "A100 80 GB": (2039, 19.5)}  # GB/s, TFLOPS
MODES = {"exact": None, "fast": Effort.NO_CHANNELS, "fast, failing its check": Effort.ALL_CHANNELS}
_SLOTS = 16  # instructions that a logarithm, exponential or division is taken to cost
_START = "the history is full"
_LIBCLC = "/usr/lib/clc"
ARCHITECTURES = ("sm_75", "sm_89", "gfx906")


def _layout(height: int, width: int, mode: str) -> Layout:
    return Layout([replace(sample(height, width)[0], effort=MODES[mode])], False, program.BLOCK)


def one_block(height: int, width: int, mode: str) -> None:
    """Runs under Oclgrind, without the engine's self-check, whose kernels would be counted too."""
    cl, device, (plan, pair) = devices.runtime(), devices.choose("opencl"), sample(height, width)
    built = cl.Program(cl.Context([device.handle]), program.source()).build(list(program.OPTIONS))
    stream = OpenClStream(nullcontext, built, _layout(height, width, mode), 2**27)
    stream.warm_up([FrameSet.of(pair)] * plan.history)
    stream._work.finish()
    print(_START, flush=True)
    list(drive(stream, [FrameSet.of(pair)] * program.BLOCK))


def _tally(count: int, what: str) -> dict[str, float]:
    """One line of Oclgrind's. It gives no width for plain arithmetic, which is taken as four."""
    if moved := re.fullmatch(r"(load|store) (global|constant) \((\d+) bytes\)", what):
        return {"read" if moved[1] == "load" else "written": int(moved[3])}
    if re.search("vload|vstore|async_work|memcpy.p.i8.p1", what):
        raise ValueError(f"the bytes of {what} are not counted")
    width = int(vector[1]) if (vector := re.search(r"v(\d+)(?:_f|f32)", what)) else 1 if "call" in what else 4
    if re.search(r"^fdiv|\d(exp|log)", what):
        return {"special": count * width}
    return (
        {"arithmetic": count * width} if re.search(r"^f(add|sub|mul|cmp)|fmuladd|(min|max|clamp)(Dv._)?f", what) else {}
    )


def counts(height: int, width: int, mode: str) -> dict[str, Counter[str]]:
    """For each kernel, and for a pixel of one frame of 8-bit 4:2:0 at 30 a second; launches are for the frame."""
    command = ["oclgrind", "--inst-counts", sys.executable, __file__, str(height), str(width), mode]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    if done.stderr:
        raise RuntimeError(done.stderr[:2000])
    totals: dict[str, Counter[str]] = defaultdict(Counter)
    for kernel, lines in re.findall(r"for kernel '(\w+)':\n((?:.+\n)+)", done.stdout.split(_START)[1]):
        totals[kernel]["launches"] += height * width
        for count, what in re.findall(r"(\d+) - (.*)", lines):
            totals[kernel].update(_tally(int(count), what))
    totals["all"] = sum(totals.values(), Counter())
    pixels = program.BLOCK * height * width
    return {name: Counter({key: n / pixels for key, n in each.items()}) for name, each in totals.items()}


def _compiled(target: str, library: str, *flags: str) -> str:
    """The kernels' assembly, from Clang with libclc's built-ins."""
    builtins = ["-finclude-default-header", "-mlink-builtin-bitcode", f"{_LIBCLC}/{library}.bc"]
    command = ["clang-15", "-x", "cl", "-cl-std=CL1.2", "-O3", "-target", target, *flags, "-S", "-", "-o", "-"]
    command += [word for each in builtins for word in ("-Xclang", each)]
    return subprocess.run(command, input=program.source(), capture_output=True, text=True, check=True).stdout


def _figures(parts: list[tuple[str, str]], **patterns: str) -> dict[str, dict[str, int]]:
    return {
        kernel: {name: sum(map(int, re.findall(pattern, text))) for name, pattern in patterns.items()}
        for kernel, text in parts
    }


def allocation(architecture: str) -> dict[str, dict[str, int]]:
    """Each kernel's registers, and its bytes of local memory, stack and spills. AMD's spills count registers."""
    if architecture.startswith("gfx"):
        flags = f"-mcpu={architecture}", "-nogpulib"
        entries = _compiled("amdgcn-amd-amdhsa", "amdgcn--amdhsa", *flags).split("amdhsa.kernels:")[1].split("\n  - ")
        return _figures(
            [(name, text) for text in entries for name in re.findall(r"\.symbol: +(\w+)\.kd", text)],
            registers=r"vgpr_count: +(\d+)",
            local=r"group_segment_fixed_size: +(\d+)",
            stack=r"private_segment_fixed_size: +(\d+)",
            spills=r"vgpr_spill_count: +(\d+)",
        )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "k.ptx").write_text(_compiled("nvptx64-nvidia-nvcl", "nvptx64--nvidiacl", "-march=sm_75"))
        ptxas = ["ptxas", "-v", f"-arch={architecture}", "k.ptx"]
        report = subprocess.run(ptxas, cwd=folder, capture_output=True, text=True, check=True).stderr
    return _figures(
        [(part.split("'")[0], part) for part in report.split("Compiling entry function '")[1:]],
        registers=r"(\d+) registers",
        local=r"(\d+) bytes smem",
        stack=r"(\d+) bytes stack",
        spills=r"(\d+) bytes spill",
    )


def main() -> None:
    totals, keys = {mode: counts(*SIZE, mode) for mode in MODES}, ("read", "written", "arithmetic", "special")
    table(
        ["for a pixel", "kernel", "bytes read", "written", "arithmetic", "log, exp, division", "launches a frame"],
        *(
            [mode, name, *(f"{each[key]:.0f}" for key in keys), f"{each['launches']:.1f}"]
            for mode in MODES
            for name, each in totals[mode].items()
        ),
    )
    used = {name: allocation(name) for name in ARCHITECTURES}
    rows = ([kernel, name, *each[kernel].values()] for kernel in program.KERNELS for name, each in used.items())
    table(["counted, not run", "for", "registers", "local bytes", "stack", "spills"], *rows)
    for mode in MODES:
        full, each = _layout(1080, 1920, mode), totals[mode]["all"]
        pixels = math.prod(full.sizes[0])
        print(f"\nAt 1080p30, {mode}: {full.device_bytes / 1e6:.0f} MB on the device.")
        moved = pixels * (each["read"] + each["written"])
        issued = pixels * (each["arithmetic"] + _SLOTS * each["special"])
        table(
            ["1080p frames a second at most, calculated", "by bandwidth", "by arithmetic"],
            *([card, f"{gb * 1e9 / moved:.0f}", f"{tf * 0.5e12 / issued:.0f}"] for card, (gb, tf) in CARDS.items()),
        )


if __name__ == "__main__":
    one_block(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3]) if sys.argv[1:] else main()
