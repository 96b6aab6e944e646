import json
import os
import shutil
import signal
from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path

import pytest

import batches
from cvvdp_client import Scorer
from cvvdp_client.cli import main
from reference.cases import DISPLAYS
from serve import Server
from serving import MODELS

os.environ.pop("CVVDP_PATH", None)
os.environ.pop("CVVDP_TOKEN", None)
os.environ["CVVDP_CACHE_HOME"] = str(Path(__file__).parents[1] / "build" / "memos")
os.environ["no_proxy"] = "127.0.0.1,localhost"
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it, and so would its children


@pytest.fixture(autouse=True)
def _ordinary_scheduling():
    """Under root, SVT-AV1 leaves the thread that opens it at real-time priority.

    New threads and processes inherit that. One that spins as it waits then starves the thread that it waits for.
    """
    yield
    if hasattr(os, "sched_getscheduler") and os.sched_getscheduler(0) == os.SCHED_FIFO:
        for thread in os.listdir("/proc/self/task"):
            with suppress(ProcessLookupError):
                os.sched_setscheduler(int(thread), os.SCHED_OTHER, os.sched_param(0))


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """The real Triton, on the committed repositories: it offers both models."""
    with Server(log=tmp_path_factory.mktemp("triton") / "log") as running:
        yield running


@pytest.fixture(scope="session")
def native():
    with Scorer(engine="native") as scorer:
        yield scorer


@pytest.fixture(scope="session")
def onnx():
    with Scorer(engine="onnx", device="cpu") as scorer:
        yield scorer


@pytest.fixture(scope="session")
def pocl():
    _needed(next(Path("/etc/OpenCL/vendors").glob("pocl*"), None), "the Debian package pocl-opencl-icd")


@pytest.fixture(scope="session")
def kernel_tools():
    _needed(shutil.which("oclgrind"), "the Debian package oclgrind")
    _needed(shutil.which("clang-15"), "the Debian package clang-15")
    _needed("/usr/lib/clc/nvptx64--nvidiacl.bc", "the Debian package libclc-15")
    _needed(shutil.which("ptxas"), "ptxas on the PATH, from the PyPI package nvidia-cuda-nvcc-cu12")


@pytest.fixture(scope="session")
def opencl(pocl):
    with Scorer(engine="opencl") as scorer:
        yield scorer


@pytest.fixture(scope="session")
def triton(server):
    """The fused model, which a client prefers."""
    with Scorer(server=server.address) as scorer:
        yield scorer


@pytest.fixture(scope="session")
def ensemble(server):
    with Scorer(server=server.address, engine="onnx") as scorer:
        yield scorer


@pytest.fixture(scope="module", params=MODELS.values(), ids=list(MODELS))
def model(request):
    """Each served model in turn."""
    return request.param


@pytest.fixture(scope="session")
def cuda():
    with Scorer(device="cuda") as scorer:
        yield scorer


@pytest.fixture(params=["native", "opencl", "onnx", "triton", "ensemble", pytest.param("cuda", marks=pytest.mark.gpu)])
def scorer(request):
    """Each engine in turn."""
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="session")
def displays(tmp_path_factory):
    path = tmp_path_factory.mktemp("config") / "display_models.json"
    path.write_text(json.dumps(DISPLAYS))
    return path


@pytest.fixture
def cli(capfd, tmp_path, monkeypatch):
    """Runs the command in this process, in an empty folder, and gives (exit code, stdout, stderr)."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        capfd.readouterr()
        status = main([str(word) for word in words])
        return status, *capfd.readouterr()

    return run


@pytest.fixture
def batch(cli):
    """Runs `batch` on a prepared folder's manifest."""
    batches.prepare(cli)
    return lambda *words: cli("batch", "m.csv", "--out", "out.json", *words)


def _needed(path, package):
    if not path or not Path(path).exists():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {package}")
    return str(path)


def pytest_terminal_summary(terminalreporter):
    """A green run says what it has not checked."""
    files = defaultdict(Counter)
    for report in terminalreporter.stats.get("skipped", ()):
        files[report.longrepr[2].removeprefix("Skipped: ")][report.nodeid.partition("::")[0]] += 1
    terminalreporter.section("skipped" if files else "nothing was skipped")
    for reason, counts in sorted(files.items()):
        terminalreporter.line(f"{reason}: {', '.join(f'{count} in {name}' for name, count in sorted(counts.items()))}")
    if terminalreporter.config.option.markexpr == "not gpu":
        terminalreporter.line("The tests on CUDA need a GPU and the gpu extra, and run only with ARGS='-m gpu'.")


@pytest.fixture(scope="session")
def software_gpu():
    """The environment in which WebGPU runs on Chromium's software adapter."""
    driver = os.environ.get("VK_ICD_FILENAMES", "/usr/lib/chromium/vk_swiftshader_icd.json")
    return {
        "ORT_WEBGPU_EP_ALLOW_SOFTWARE_ADAPTER": "1",
        "VK_ICD_FILENAMES": _needed(driver, "the Debian packages chromium and libvulkan1"),
    }


@pytest.fixture(scope="session")
def browser():
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = _needed(shutil.which("chromium"), "the Debian package chromium")
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-background-networking"]
    flags += ["disable-component-update", "disable-sync", "host-resolver-rules=MAP * ~NOTFOUND", "window-size=1200,900"]
    flags += ["disable-renderer-backgrounding"]
    for flag in flags + ["no-sandbox", "no-zygote"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    service = webdriver.ChromeService(_needed(shutil.which("chromedriver"), "the Debian package chromium-driver"))
    with webdriver.Chrome(options, service) as driver:
        yield driver


@pytest.fixture(scope="session")
def promtool():
    return _needed(shutil.which("promtool"), "the Debian package prometheus")


@pytest.fixture(scope="session")
def cjxl():
    return _needed(shutil.which("cjxl"), "the Debian package libjxl-tools")


@pytest.fixture(scope="session")
def onnxruntime_for_c():
    """The oldest release that we claim, with its header. `make test` fetches it if there is a micromamba."""
    return Path(_needed(Path(__file__).parents[1] / "build" / "onnxruntime", "micromamba, to fetch ONNX Runtime for C"))


@pytest.fixture(scope="session")
def curl():
    return _needed(shutil.which("curl"), "the Debian package curl")
