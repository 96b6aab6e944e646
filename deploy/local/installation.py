"""Installs the local server into a virtual environment of its own, on a Python that NVIDIA's wheel can use."""

import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
VENV = Path(os.environ.get("CVVDP_TRITON_VENV", ROOT / ".venv-triton")).absolute()
PYTHON_VARIABLE = "CVVDP_TRITON_PYTHON"
# With numpy 2 the server's outputs arrive empty, and numpy 1 stops at Python 3.12.
VERSIONS = ("3.12", "3.11")
# ONNX Runtime is the release that NVIDIA's image has.
REQUIREMENTS = ("nvidia-pytriton==0.7.0", "numpy<2", "onnxruntime==1.27.*", "pyopencl>=2025.2.7", "psutil")
_DESCRIBE = "import ensurepip, sysconfig as s; print(s.get_python_version(), s.get_config_var('LIBDIR'))"
_ADVICE = (
    f"the local Triton needs Python {' or '.join(sorted(VERSIONS))}, with venv and a shared libpython, beside the "
    "client's own. Run `uv python install 3.12` or `pyenv install 3.12`, which are then found; or run "
    f"`conda create -p DIR -c conda-forge python=3.12` and set {PYTHON_VARIABLE}=DIR/bin/python"
)


def describe(python: str | Path) -> tuple[str, Path] | None:
    """Its version and the folder of its libpython, if the server can use it."""
    try:
        said = subprocess.run([python, "-I", "-c", _DESCRIBE], capture_output=True, text=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return None
    version, _, folder = said.strip().partition(" ")
    usable = version in VERSIONS and Path(folder, f"libpython{version}.so.1.0").exists()
    return (version, Path(folder)) if usable else None


def _candidates() -> Iterator[str | Path]:
    yield sys.executable
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    uv = Path(os.environ.get("UV_PYTHON_INSTALL_DIR") or Path.home() / ".local/share/uv/python")
    for version in VERSIONS:
        yield from sorted(pyenv.glob(f"versions/{version}.*/bin/python"))
        yield from sorted(uv.glob(f"cpython-{version}.*/bin/python3"))
        yield from filter(None, [shutil.which(f"python{version}")])


def find_python() -> str | Path:
    named = os.environ.get(PYTHON_VARIABLE)
    if found := next(filter(describe, [named] if named else _candidates()), None):
        return found
    raise RuntimeError(f"{PYTHON_VARIABLE} names {named}, but {_ADVICE}" if named else _ADVICE)


def install() -> None:
    """The fused model runs this checkout's Python files in place. Its kernels are compiled again when they change."""
    sources = [ROOT / "CMakeLists.txt", *sorted((ROOT / "client" / "kernels").iterdir())]
    kernels = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    wanted = " ".join((*REQUIREMENTS, str(ROOT), kernels, os.environ.get(PYTHON_VARIABLE, "")))
    stamp, pip = VENV / "installed", [str(VENV / "bin" / "python"), "-m", "pip", "install", "-qq"]
    VENV.mkdir(parents=True, exist_ok=True)
    with (VENV / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # several servers may start at once
        if stamp.exists() and stamp.read_text() == wanted and describe(pip[0]):
            return
        python = find_python()
        print(f"installing Triton into {VENV}, on {python}", file=sys.stderr, flush=True)
        stamp.unlink(missing_ok=True)
        if describe(pip[0]) != describe(python):
            for part in ("bin", "lib"):
                shutil.rmtree(VENV / part, ignore_errors=True)
            subprocess.run([python, "-m", "venv", VENV], check=True)
        subprocess.run([*pip, *REQUIREMENTS], check=True)
        subprocess.run([*pip, "--no-deps", "-e", ROOT], check=True)
        stamp.write_text(wanted)


def has_kernels() -> bool:
    return any(VENV.glob("lib/*/site-packages/cvvdp_client/_native*.so"))
