"""Builds the wheels on Linux x86-64, audits them, and writes them to dist/."""

import shlex
import shutil
import tempfile
from pathlib import Path

from platforms import DIST, PLATFORMS, PYTHONS, ROOT, TOOLS, WORK, Platform, chosen, from_conda, run, script

Recipe = tuple[dict[str, object], dict[str, object]]  # the environment, and CMake's variables


def _gcc(platform: Platform, python: str) -> Recipe:
    """The kernels are tuned for GCC. This one links against glibc 2.28, and brings its own C++ library along."""
    packages = (f"gxx_impl_{platform.conda}=14", f"sysroot_{platform.conda}=2.28")
    folder = from_conda(f"gcc-{platform.conda}", "linux-64", *packages)
    environment: dict[str, object] = {
        "CXX": folder / "bin" / f"{platform.processor}-conda-linux-gnu-g++",
        "LDFLAGS": "-static-libstdc++ -static-libgcc -Wl,--exclude-libs,ALL",
        "SETUPTOOLS_EXT_SUFFIX": f".cpython-{python.replace('.', '')}-{platform.processor}-linux-gnu.so",
        "_PYTHON_HOST_PLATFORM": f"linux-{platform.processor}",
    }
    return environment, {"Python_INCLUDE_DIR": platform.python(python) / "include" / f"python{python}"}


def _zig(platform: Platform, python: str) -> Recipe:
    """A module from MinGW's GCC sometimes hangs as the process ends, so Windows gets zig's Clang."""
    zig, folder, short = shlex.quote(str(TOOLS / "python-zig")), platform.python(python), python.replace(".", "")
    # zig compiles its C++ library, for minutes, for each level of optimisation. So CMake's trials get -O3 too.
    environment: dict[str, object] = {
        "CXX": script(WORK / "zig" / "zig-c++", f'exec {zig} c++ -target x86_64-windows-gnu -O3 -g0 "$@"'),
        "ZIG_GLOBAL_CACHE_DIR": WORK / "zig" / "cache",
        "ZIG_LOCAL_CACHE_DIR": WORK / "zig" / "cache",
        "_PYTHON_HOST_PLATFORM": "win-amd64",
    }
    return environment, {
        "CMAKE_AR": script(WORK / "zig" / "zig-ar", f'exec {zig} ar "$@"'),
        "CMAKE_RANLIB": script(WORK / "zig" / "zig-ranlib", f'exec {zig} ranlib "$@"'),
        "NB_SUFFIX": f".cp{short}-win_amd64.pyd",  # or nanobind takes those of the Python that builds
        "NB_SUFFIX_S": ".pyd",
        "Python_INCLUDE_DIR": folder / "include",
        "Python_LIBRARY": folder / "libs" / f"python{short}.lib",
        "Python_SABI_LIBRARY": folder / "libs" / "python3.lib",
    }


def build(platform: Platform, python: str) -> Path:
    """A wheel takes its tags from the Python that builds it, which is this machine's of the same version."""
    environment, variables = (_zig if platform.system == "Windows" else _gcc)(platform, python)
    variables |= {
        "CMAKE_SYSTEM_NAME": platform.system,
        "CMAKE_SYSTEM_PROCESSOR": platform.processor,
        "CVVDP_REQUIRE_NATIVE": "ON",
    }
    host, settings = PLATFORMS["linux"].python(python), [f"-Ccmake.define.{k}={v}" for k, v in variables.items()]
    for old in DIST.glob(f"*-{PYTHONS[python]}-*{platform.tag}*.whl"):
        old.unlink()
    with tempfile.TemporaryDirectory() as folder:
        run(TOOLS / "uv", "build", "--wheel", "-p", host / "bin/python", "-o", folder, *settings, ROOT, env=environment)
        (wheel,) = Path(folder).glob("*.whl")
        if platform.system == "Linux":  # this finds the oldest glibc that the module can use, and tags the wheel
            run(TOOLS / "auditwheel", "repair", "--wheel-dir", DIST, wheel, env={"PATH": f"{TOOLS}:/usr/bin:/bin"})
        else:
            shutil.move(wheel, DIST)
    if PYTHONS[python].endswith("abi3"):
        run(TOOLS / "abi3audit", "--strict", platform.wheel(python))
    return platform.wheel(python)


if __name__ == "__main__":
    DIST.mkdir(exist_ok=True)
    for each in chosen(__doc__):
        for version in PYTHONS:
            print(build(each, version).relative_to(ROOT), flush=True)
