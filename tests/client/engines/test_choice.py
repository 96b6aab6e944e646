"""Which engine scores. PoCL's CPU device plays the part of a GPU."""

import json

import pytest

from cvvdp_client import EngineError, InputError, Scorer
from cvvdp_client.engines import Engines, Setup, choice, speed
from cvvdp_client.engines.opencl import devices, program
from cvvdp_client.engines.opencl import engine as opencl_engine
from cvvdp_core.coding import Coding
from reference.cases import pictures

pytestmark = pytest.mark.usefixtures("pocl")
PICTURE, SHORT, LONG = pictures(1, 200, 200), pictures(3, 20, 20), pictures(30, 20, 20)


@pytest.fixture
def gpu(monkeypatch):
    """Makes the device a discrete GPU, and `LONG` long. Gives the list of looks at the drivers."""
    looks, every = [], devices.every
    monkeypatch.setattr(choice, "_may_have_gpu", lambda: True)
    monkeypatch.setattr(choice, "_onnx_gpus", list)
    monkeypatch.setattr(choice, "_PIXELS_A_SECOND", {"native": 5000, "onnx": 5000})
    monkeypatch.setattr(devices, "_kind", lambda handle: "discrete GPU")
    monkeypatch.setattr(devices, "every", lambda: looks.append(1) or every())
    return looks


def score(clip=LONG, **setup):
    with Scorer(threads=1, **setup) as scorer:
        return scorer.score(*clip, fps=30)


def test_only_a_long_clip_goes_to_the_gpu(gpu, native):
    with Scorer(threads=1) as scorer:
        assert [scorer.score(*clip, fps=30).engine for clip in (PICTURE, SHORT)] == ["native", "native"] and not gpu
        result = scorer.score(*LONG, fps=30)
        assert scorer.score(*SHORT, fps=30).engine == "native"
    assert (result.engine, result.device[:8], result.warnings) == ("opencl", "opencl:0", ())
    assert result.jod == pytest.approx(native.score(*LONG, fps=30).jod, abs=1e-5)
    assert score(device="cpu").engine == "native"


@pytest.mark.parametrize("kind", ["integrated GPU", "CPU"])
def test_other_devices_are_used_only_when_named(gpu, monkeypatch, kind):
    monkeypatch.setattr(devices, "_kind", lambda handle: kind)
    result = score()
    assert (result.engine, result.warnings) == ("native", ())
    assert score(SHORT, engine="opencl").engine == score(SHORT, device="opencl:0").engine == "opencl"


@pytest.fixture
def wrong_driver(monkeypatch):
    source = program.source()
    monkeypatch.setattr(program, "source", lambda: "#define divide(a, b) ((a) / (b) * 1.01f)\n" + source)


def test_a_gpu_that_scores_wrongly_gives_way(gpu, wrong_driver, native, cli):
    result = score()
    assert (result.engine, result.jod) == ("native", native.score(*LONG, fps=30).jod)
    assert "scores the built-in pair wrongly" in result.warnings[0]
    with pytest.raises(EngineError, match=r"opencl:0.*wrongly"):
        Scorer(engine="opencl")
    status, out, _ = cli("doctor", "--engine", "opencl")
    assert status == 3 and " WRONG " in out


def test_a_gpu_that_is_too_small_gives_way(gpu, native, monkeypatch):
    clip = pictures(3, 300, 300)
    monkeypatch.setattr(opencl_engine, "_USABLE", 4e6 / devices.every()[0].handle.global_mem_size)
    result = score(clip)
    assert (result.engine, result.jod) == ("native", native.score(*clip, fps=30).jod)
    assert "lacks the memory" in result.warnings[0]
    with pytest.raises(EngineError, match=r"300x300 with a history of 8 frames needs 0\.02 GB"):
        score(clip, engine="opencl")


def test_a_gpu_whose_memory_is_taken_gives_way(gpu, monkeypatch):
    cl = devices.runtime()
    buffer = cl.Buffer

    def refusing(context, flags, size=0, **contents):
        if size > 5e6:
            raise cl.MemoryError("create_buffer failed: MEM_OBJECT_ALLOCATION_FAILURE")
        return buffer(context, flags, size, **contents)

    monkeypatch.setattr(cl, "Buffer", refusing)
    with Scorer(threads=1) as scorer:
        result = scorer.score(*pictures(3, 300, 300), fps=30)
        assert result.engine == "native" and "ran out of memory" in result.warnings[0]
        assert scorer.score(*LONG, fps=30).engine == "opencl"


def test_native_comes_before_onnx_on_a_gpu_and_that_before_the_cpu(gpu, monkeypatch):
    monkeypatch.setattr(devices, "_kind", lambda handle: "CPU")
    monkeypatch.setattr(choice, "_onnx_gpus", lambda: ["cuda:99"])
    assert (score().engine, score().warnings) == ("native", ())
    monkeypatch.setattr(choice, "has_native", lambda: False)
    result = score()
    assert (result.engine, result.device) == ("onnx", "cpu")
    assert "compiler" in result.warnings[0] and "cuda:99" in result.warnings[1]
    assert len(score(device="cpu").warnings) == 1
    with pytest.raises(EngineError, match=r"compiler.*\[onnx\]"):
        Scorer(engine="native")


def test_decoders_get_the_cores_unless_the_engine_needs_them(gpu, server):
    def threads(**setup):
        engines = Engines(Setup(threads=8, **setup), print)
        engines.close()
        return engines.decoder_threads(mostly_seeks=False)

    assert [threads(engine="native"), threads(device="cpu")] == [2, 2]
    assert [threads(), threads(engine="opencl"), threads(server=(server.address,))] == [8, 8, 8]


@pytest.mark.parametrize(
    ("setup", "error", "cause"),
    [
        ({"device": "opencl:7"}, EngineError, "no OpenCL device opencl:7; there are opencl:0"),
        ({"device": "opencl:x"}, InputError, "opencl:N"),
        ({"engine": "opencl", "device": "cuda"}, InputError, "opencl:N"),
        ({"engine": "onnx", "device": "opencl"}, InputError, "engine='opencl'"),
        ({"engine": "native", "device": "cuda"}, InputError, "engine='onnx'"),
    ],
)
def test_a_device_that_cannot_be_used(setup, error, cause):
    with pytest.raises(error, match=cause):
        Scorer(**setup)


def test_doctor_times_each_working_engine(cli, monkeypatch):
    monkeypatch.setattr(speed, "_CODING", Coding(36, 64, 8, "bt709", False, (2, 2)))
    monkeypatch.setattr(speed, "_SECONDS", 0.05)
    checks = json.loads(cli("doctor", "--speed", "--json")[1])["engines"]
    timed = {check["name"] for check in checks if check.get("frames_per_second", 0) > 0}
    assert timed == {check["name"] for check in checks if check["status"] == "ok"} >= {"native", "opencl:0", "onnx cpu"}
    status, out, _ = cli("doctor", "--speed", "--engine", "native")
    assert status == 0 and "| engine | status | frames a second | detail |" in out and "\n| native | ok | " in out
