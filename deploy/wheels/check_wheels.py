"""Installs each wheel in dist/ with no compiler, and tests it: natively, under Wine or under QEMU.

With conformance cases in $CVVDP_CASES, it also runs their parity group.
"""

import os
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from platforms import PYTHONS, TOOLS, WORK, Platform, chosen, run

_FOR_TESTS = ("pip", "pytest", "pytest-timeout")
_WINE = {
    "WINEPREFIX": str(WORK / "wine"),
    "WINEDEBUG": "-all",
    "WINEDLLOVERRIDES": "mscoree,mshtml,winedbg.exe=;ucrtbase=n,b",  # numpy needs Microsoft's C library
    "LC_ALL": "C.UTF-8",
}
# Wine's desktop keeps the pipes of the process that starts it, whose reader would then wait for ever.
_START_THE_DESKTOP = "import ctypes, sys; ctypes.windll.user32.GetDesktopWindow(); print(flush=True); sys.stdin.read()"


@contextmanager
def _under_wine(python: Path) -> Iterator[None]:
    os.environ.update(_WINE)
    (python.parent / "DLLs" / "_wmi.pyd").unlink(missing_ok=True)  # it calls a function that Wine 8 lacks
    try:
        if not (other_drive := WORK / "wine" / "dosdevices" / "d:").exists():
            for words in (("wineboot", "--init"), ("wine", "winecfg", "-v", "win10"), ("wineserver", "--wait")):
                subprocess.run(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, timeout=600, check=True)
            (WORK / "drive-d").mkdir(exist_ok=True)
            other_drive.symlink_to(WORK / "drive-d")
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        with subprocess.Popen(["wine", python, "-c", _START_THE_DESKTOP], **pipes) as desktop:  # type: ignore[call-overload]
            desktop.stdout.readline()
            yield
    finally:
        subprocess.run(["wineserver", "--kill"], check=False)  # of this prefix alone


@contextmanager
def _interpreter(platform: Platform, version: str) -> Iterator[list[object]]:
    """The words that start the platform's Python here."""
    folder = platform.python(version)
    if platform.system == "Windows":
        with _under_wine(folder / "python.exe"):
            yield ["wine", folder / "python.exe"]
    elif platform.processor == "aarch64":
        # On QEMU 7.2's default processor, numpy's products of matrices are wrong.
        emulator = ["qemu-aarch64-static", "-cpu", "neoverse-n1", "-L", "/usr/aarch64-linux-gnu"]
        yield [*emulator, folder / "bin" / f"python{version}"]
    else:
        yield [folder / "bin" / "python"]


def check(platform: Platform, version: str) -> None:
    """uv fetches the dependencies, as it can do that for another platform. The platform's own pip takes the wheel."""
    wheel, folder = platform.wheel(version), platform.python(version)
    is_windows, is_arm = platform.system == "Windows", platform.processor == "aarch64"
    packages = folder / ("Lib" if is_windows else f"lib/python{version}") / "site-packages"
    target = ("--python-platform", platform.triple, "--python-version", version, "--only-binary", ":all:")
    # The other checks take the newest VapourSynth, and this one the oldest that we claim.
    floor = ["vapoursynth==74; python_version >= '3.12'"] * (platform.conda == "linux-64")
    needs = ("-r", "pyproject.toml", "--extra", "images", "--extra", "vapoursynth", "--extra", "cluster", *floor)
    run(TOOLS / "uv", "pip", "install", "--target", packages, *target, *needs, *_FOR_TESTS)
    minutes = 30 if is_arm else 6  # for each step that could hang
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    with _interpreter(platform, version) as python:
        run(
            *python,
            "-m",
            "pip",
            "install",
            "--no-index",
            "--no-deps",
            "--force-reinstall",
            "--no-compile",
            wheel,
            minutes=minutes,
        )
        # The two wheels of a platform differ only in their module, and under QEMU a test cannot start a process.
        tests = "tests/wheels" if version == "3.12" and not is_arm else "tests/wheels/test_install.py"
        run(*python, "-P", "-m", "pytest", "-q", "-c", "tests/wheels/pytest.ini", tests, show=True, minutes=minutes)
        if cases := os.environ.get("CVVDP_CASES"):
            run(*python, "benchmarks/accuracy.py", cases, "parity", "--engine", "native", show=True, minutes=minutes)


if __name__ == "__main__":
    for each in chosen(__doc__):
        for tool in {"Windows": ["wine"]}.get(each.system, ["qemu-aarch64-static"] * (each.processor == "aarch64")):
            if not shutil.which(tool):
                raise SystemExit(f"the wheels for {each.tag} need {tool}; see docs/platforms.md")
        for python_version in PYTHONS:
            print(each.wheel(python_version).name, flush=True)
            check(each, python_version)
