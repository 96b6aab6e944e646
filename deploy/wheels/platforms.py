"""The platforms that get wheels, and the tools that are fetched for them. It all goes into `build/wheels/`."""

import argparse
import os
import shutil
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]
WORK, DIST = ROOT / "build" / "wheels", ROOT / "dist"
TOOLS = Path(sys.executable).parent
# The Python that each wheel is built for, and its tags. The stable ABI that nanobind needs begins with 3.12.
PYTHONS = {"3.12": "cp312-abi3", "3.11": "cp311-cp311"}


class Platform(NamedTuple):
    conda: str  # conda-forge's name for it
    system: str  # and CMake's
    processor: str
    tag: str  # of its wheels, as a wildcard
    triple: str  # uv's name for it

    def wheel(self, python: str) -> Path:
        found = list(DIST.glob(f"*-{PYTHONS[python]}-*{self.tag}*.whl"))
        if len(found) != 1:
            sys.exit(f"{DIST} has {len(found)} wheels for Python {python} on {self.tag}; run `make wheels`")
        return found[0]

    def python(self, version: str) -> Path:
        """The folder of an interpreter for this platform, with its headers."""
        return from_conda(f"python{version}-{self.conda}", self.conda, f"python={version}")


PLATFORMS = {
    "linux": Platform("linux-64", "Linux", "x86_64", "manylinux*x86_64", "x86_64-manylinux_2_28"),
    "windows": Platform("win-64", "Windows", "AMD64", "win_amd64", "x86_64-pc-windows-msvc"),
    "arm": Platform("linux-aarch64", "Linux", "aarch64", "manylinux*aarch64", "aarch64-manylinux_2_28"),
}


def chosen(description: str | None) -> list[Platform]:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", metavar="PLATFORM", help=f"any of {', '.join(PLATFORMS)} (default: all)")
    names = parser.parse_args().names or list(PLATFORMS)
    if unknown := set(names) - set(PLATFORMS):
        parser.error(f"there is no platform {unknown.pop()}")
    return [PLATFORMS[name] for name in names]


def run(*words: object, env: Mapping[str, object] | None = None, show: bool = False, minutes: int = 60) -> None:
    """Without `show`, the output appears only if the command fails. Python under Wine needs pipes as its streams."""
    command = ["timeout", "--kill-after=10", f"{minutes}m", *map(str, words)]
    added = {name: str(value) for name, value in (env or {}).items()}
    done = subprocess.run(command, env=os.environ | added, cwd=ROOT, input=b"", capture_output=True, check=False)
    if show or done.returncode:
        print((done.stdout + done.stderr).decode(errors="replace"), end="", flush=True)
    if done.returncode:
        sys.exit(f"exit {done.returncode} from {' '.join(command)}")


def from_conda(name: str, platform: str, *packages: str) -> Path:
    folder = WORK / name
    if not (folder / ".complete").exists():
        if not shutil.which("micromamba"):
            sys.exit("the compilers and interpreters come from conda-forge, so this needs micromamba on the PATH")
        shutil.rmtree(folder, ignore_errors=True)
        source = ("--override-channels", "--channel", "conda-forge", "--platform", platform)
        run("micromamba", "create", "--yes", "--always-copy", "--prefix", folder, *source, *packages)
        (folder / ".complete").touch()
    return folder


def script(path: Path, line: str) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    if not path.exists() or line not in path.read_text():  # a compiler that seems new would be run for nothing
        path.write_text(f"#!/bin/sh\n{line}\n")
        path.chmod(0o755)
    return path
