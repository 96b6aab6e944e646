"""Which engine scores. PoCL's CPU device plays the part of a GPU."""

import json

import pytest

from cvvdp_client import EngineError, InputError, Scorer
from cvvdp_client.engines import Engines, Setup, choice, gpus, speed
from cvvdp_client.engines.opencl import devices, program
from cvvdp_client.engines.opencl import engine as opencl_engine
from cvvdp_client.system import memos
from cvvdp_core.coding import Coding
from reference.cases import pictures

pytestmark = pytest.mark.usefixtures("pocl")
PICTURE, SHORT, LONG = pictures(1, 200, 200), pictures(3, 20, 20), pictures(30, 20, 20)


@pytest.fixture
def speeds(monkeypatch, tmp_path):
    """The frames a second that each device seems to have, and under "timed" those that have been timed."""
    table = {"cpu": 100, "opencl:0": 500, "timed": []}

    def timed(engine, _):
        table["timed"].append(name := engine.device.split()[0])
        return table[name]

    monkeypatch.setenv(memos.FOLDER_VARIABLE, str(tmp_path / "memos"))
    monkeypatch.setattr(speed, "frames_per_second", timed)
    return table


@pytest.fixture
def gpu(monkeypatch, speeds):
    """Makes the device a fast discrete GPU, and `LONG` long. Gives the list of looks at the drivers."""
    looks, every = [], devices.every
    monkeypatch.setattr(gpus, "may_have_one", lambda: True)
    monkeypatch.setattr(gpus, "for_onnx", list)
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


@pytest.mark.parametrize(
    ("kind", "rate", "chosen"),
    [("integrated GPU", 80, "opencl"), ("discrete GPU", 60, "native"), ("CPU", 500, "native")],
)
def test_a_gpu_is_taken_for_its_speed_or_when_named(gpu, speeds, monkeypatch, kind, rate, chosen):
    monkeypatch.setattr(devices, "_kind", lambda handle: kind)
    speeds["opencl:0"] = rate
    result = score()
    assert (result.engine, result.warnings) == (chosen, ())
    assert score(SHORT, engine="opencl").engine == score(SHORT, device="opencl:0").engine == "opencl"


def test_a_speed_is_remembered_until_the_driver_changes(gpu, speeds, monkeypatch, tmp_path):
    speeds["opencl:0"] = 10
    assert score().engine == "native" and speeds["timed"] == ["opencl:0", "cpu"]
    speeds["opencl:0"] = 500
    with monkeypatch.context() as patch:
        patch.setattr(opencl_engine, "OpenClEngine", None)  # a slow one is not even opened
        assert score().engine == "native" and len(speeds["timed"]) == 2
    monkeypatch.setattr(devices.Device, "identity", "a newer driver")
    assert score().engine == "opencl" and speeds["timed"][2:] == ["opencl:0"]
    for path in (tmp_path / "memos" / "speeds").iterdir():
        path.write_bytes(path.read_bytes()[:-1])
    assert score().engine == "opencl" and len(speeds["timed"]) == 5
    monkeypatch.setenv(memos.FOLDER_VARIABLE, "/dev/null/nowhere")
    assert score().engine == "opencl"


def test_every_device_is_tried(gpu, speeds, monkeypatch):
    (real,), build = devices.every()[:1], program.build
    monkeypatch.setattr(devices, "every", lambda: [real._replace(number=number) for number in range(3)])
    monkeypatch.setattr(devices.Device, "identity", property(str))
    monkeypatch.setattr(program, "build", lambda device: build(device) if device.number else fail("BUILD_FAILURE"))
    speeds |= {"opencl:1": 200, "opencl:2": 300}
    result = score()
    assert result.device.startswith("opencl:2") and "passed over, because device opencl:0" in result.warnings[0]
    assert score(SHORT, engine="opencl").device == result.device


def test_the_real_trial_chooses_an_engine(monkeypatch, tmp_path, native, opencl):
    monkeypatch.setenv(memos.FOLDER_VARIABLE, str(tmp_path))
    monkeypatch.setattr(speed, "_CODING", Coding(90, 160, 8, "bt709", False, (2, 2)))
    found, cpu = (gpus.Candidate(name, lambda: opencl_engine.OpenClEngine(devices.choose("opencl"))) for name in "ab")
    gpus.fastest([found], cpu._replace(open=lambda: native._session.engine), pytest.fail)
    assert all(float(memos.recall("speeds", [gpus.__version__, name])) > 0 for name in "ab")


@pytest.mark.parametrize(("node", "remedy"), [("dxg", "under WSL2"), ("nvidiactl", "nvidia.icd"), ("dri/card0", None)])
def test_a_gpu_without_a_driver_is_mentioned_once(gpu, monkeypatch, tmp_path, node, remedy):
    (tmp_path / "dri").mkdir()
    (tmp_path / node).touch()
    monkeypatch.setattr(gpus, "DEVICES", tmp_path)
    monkeypatch.setattr(devices, "_kind", lambda handle: "CPU")
    with Scorer(threads=1) as scorer:
        said = [scorer.score(*clip, fps=30).warnings for clip in (SHORT, LONG, LONG)]
    assert [len(each) for each in said] == [0, bool(remedy), 0] and (not remedy or remedy in said[1][0])
    assert not score(device="cpu").warnings


def fail(code):
    raise devices.runtime().RuntimeError(f"clEnqueueNDRangeKernel failed: {code}")


def test_a_context_that_has_failed_is_replaced(monkeypatch, native):
    """Like a device that has been reset, it fails whatever is launched in it from then on."""
    cl, lost = devices.runtime(), []
    launch = cl.enqueue_nd_range_kernel

    def launch_unless_lost(queue, *arguments):
        return fail("OUT_OF_RESOURCES") if queue.context in lost else launch(queue, *arguments)

    monkeypatch.setattr(cl, "enqueue_nd_range_kernel", launch_unless_lost)
    with Scorer(engine="opencl") as scorer:
        context = scorer._session.engine._built.context
        with pytest.raises(EngineError, match=r"opencl:0.* failed: .*OUT_OF_RESOURCES"):
            scorer.score(*LONG, fps=30, progress=lambda *_: lost.append(context))
        assert scorer.score(*LONG, fps=30).jod == pytest.approx(native.score(*LONG, fps=30).jod, abs=1e-5)


@pytest.mark.parametrize(
    ("right", "wrong", "cause"),
    [
        ("column.index) * column.weight", "x) * column.weight", "scores the built-in HDR pair"),
        ("(0) * (GROUP - 2 * BLUR_RADIUS)", "(0) * GROUP", "scores the built-in HDR pair"),
        ("energy(b, min(n, divide(1.0f, b.inverse_limit)))", "0.0f", "bounds the built-in HDR pair"),
    ],
    ids=["in the resize", "at a strip's edge", "in the fast mode"],
)
def test_the_self_check_finds_a_fault(monkeypatch, right, wrong, cause):
    source = program.source()
    monkeypatch.setattr(program, "source", lambda: source.replace(right, wrong))
    with pytest.raises(EngineError, match=cause), Scorer(engine="opencl") as scorer:
        scorer.score(*SHORT, fps=30, fast=True)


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
    monkeypatch.setattr(opencl_engine, "_USABLE", 13e6 / devices.every()[0].handle.global_mem_size)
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


def test_cuda_is_tried_where_opencl_has_no_gpu(gpu, monkeypatch):
    monkeypatch.setattr(gpus, "for_onnx", lambda: ["cuda"])
    assert score().warnings == ()
    monkeypatch.setattr(devices, "_kind", lambda handle: "CPU")
    result = score()
    assert result.engine == "native" and "cuda" in result.warnings[0]
    monkeypatch.setattr(choice, "has_native", lambda: False)
    result = score()
    assert (result.engine, result.device) == ("onnx", "cpu")
    assert "compiler" in result.warnings[0] and "cuda" in result.warnings[1]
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
