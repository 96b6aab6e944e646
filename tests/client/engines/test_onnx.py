"""The ONNX engine's way with a GPU: by its path on the CPU, and by the options that it passes to CUDA."""

from contextlib import closing

import pytest

from cvvdp_client import EngineError, Scorer
from cvvdp_client.engines import blocking, choice, gpus
from cvvdp_client.engines.base import FrameSet, drive, joined
from cvvdp_client.engines.onnx import devices
from cvvdp_client.engines.onnx.devices import Device
from cvvdp_client.engines.onnx.engine import OnnxEngine, _OutOfMemory
from cvvdp_core.coding import Coding
from cvvdp_core.plan import make_plan
from cvvdp_core.presets import PRESETS
from reference.cases import pictures
from scenarios import assert_close, clip
from support import run_engine, run_torch


@pytest.fixture
def cuda_calls(monkeypatch):
    """Makes `cuda` a device that runs on the CPU. Gives each run's stage, history buffers and shrinking option."""
    calls, stage = [], OnnxEngine.stage

    def noted(engine, name, values, in_place=None, options=None):
        shrinks = options and options.get_run_config_entry("memory.enable_memory_arena_shrinkage")
        target, engine.target = engine.target, Device("cpu")
        try:
            outputs = stage(engine, name, values, in_place)
        finally:
            engine.target = target
        calls.append((name, outputs["next_history"].data_ptr() if name == "temporal" else None, shrinks))
        return outputs

    session = Device.session
    monkeypatch.setattr(
        Device, "session", lambda _, name, options: session(Device("cpu"), name, Device("cpu").session_options(1))
    )
    monkeypatch.setattr(devices, "open_device", lambda name, *_: Device("cuda", int(name.partition(":")[2] or 0)))
    monkeypatch.setattr(OnnxEngine, "stage", noted)
    return calls


def test_each_clip_starts_with_an_empty_arena_and_keeps_one_history(cuda_calls):
    plan, pairs = clip()
    with closing(OnnxEngine(Device("cuda", 1), 1, block=4)) as engine:
        assert {"display", "temporal", "spatial"} == {name for name, *_ in cuda_calls}  # opening it scored a pair
        cuda_calls.clear()
        assert_close(run_engine(engine, plan, pairs), run_torch(plan, pairs)[0], 2e-5)
    released = [index for index, (*_, shrinks) in enumerate(cuda_calls) if shrinks]
    assert released == [0, 4]  # before and after the frame that tries the memory
    first, *rest = cuda_calls[4:]
    histories = [history for name, history, _ in rest if name == "temporal"]
    assert first[2] == "gpu:1" and not any(shrinks for *_, shrinks in rest)
    assert len(histories) == 6 and len(set(histories)) == 1


def test_the_stages_share_one_arena_that_grows_exactly(monkeypatch):
    registered, ort = [], devices.runtime()
    monkeypatch.setattr(ort, "create_and_register_allocator_v2", lambda *arguments: registered.append(arguments))
    options = [Device("cuda", 5).session_options(1) for _ in range(2)]
    ((provider, memory, settings, arena),) = registered
    assert (provider, memory.name, memory.device_id, settings) == (
        "CUDAExecutionProvider",
        "Cuda",
        5,
        {"device_id": "5"},
    )
    assert arena.arena_extend_strategy == 1
    assert all(each.get_session_config_entry("session.use_env_allocators") == "1" for each in options)


def test_a_device_that_opens_but_cannot_score_is_an_error_that_names_what_it_needs(cuda_calls, monkeypatch):
    def without_cudnn(*_, **__):
        raise EngineError("libcudnn.so.9 was not found")

    monkeypatch.setattr(OnnxEngine, "stage", without_cudnn)
    with pytest.raises(EngineError, match=r"cuda:0 does not work: libcudnn.*CUDA 13.*driver of 580.*Turing"):
        Scorer(device="cuda")


def test_8k60_is_refused_before_it_overflows(cuda_calls):
    coding = Coding(4320, 7680, 8)
    with closing(OnnxEngine(Device("cuda"), 1)) as engine, pytest.raises(EngineError, match=r"7680x4320.*32-bit"):
        engine.open([make_plan(coding, coding, PRESETS["standard_4k"], 60)], 0, False, print)


def test_tensorrt_runs_on_cuda_with_a_warning(cuda_calls, cli):
    with Scorer(device="tensorrt:1") as scorer:
        result = scorer.score(*pictures(1, 8, 8))
    assert result.device == "cuda:1" and "TensorRT cannot" in result.warnings[0]


@pytest.mark.parametrize("stage", ["display", "temporal", "spatial"])
def test_blocks_halve_when_a_gpu_runs_out_of_memory(stage):
    class Cramped(OnnxEngine):
        """Takes the GPU's path on the CPU, with room for two frames in one stage."""

        def release(self):
            warnings.append("released")

        def stage(self, name, values, in_place=None):
            outputs = super().stage(name, values, in_place)
            frames = (
                len(values["test_bytes"])
                if name == "display"
                else values["channels"].shape()[1] // 4
                if name == "spatial"
                else values["dkl"].shape()[1]
            )
            if name == stage and frames > 2:
                raise _OutOfMemory("Failed to allocate memory")
            return outputs

    plan, pairs = clip()
    warnings = []
    with closing(Cramped(Device("cpu"), 1, block=8)) as engine:
        engine.on_cpu = False
        sets = list(map(FrameSet.of, pairs))
        with closing(engine.open([plan], 0, False, warnings.append)) as stream:
            warnings.clear()
            stream.warm_up(sets[: plan.history])
            features = joined([outputs[0] for _, outputs in drive(stream, sets[plan.history :])]).features
    assert_close(features, run_torch(plan, pairs)[0], 2e-5)
    assert "halved" in warnings[0] and warnings[1] == "released"


@pytest.mark.parametrize("stage", ["display", "temporal", "spatial"])
def test_a_gpu_without_room_for_one_frame_gives_way_to_the_cpu(cuda_calls, monkeypatch, onnx, stage):
    roomy, video = OnnxEngine.stage, pictures(5, 80, 80)

    def cramped(engine, name, values, *rest, **more):
        if not engine.on_cpu and name == stage and values.get("ref_layout", [0])[0] == 80:
            raise _OutOfMemory("Failed to allocate memory")
        return roomy(engine, name, values, *rest, **more)

    monkeypatch.setattr(OnnxEngine, "stage", cramped)
    monkeypatch.setattr(gpus, "for_onnx", lambda: ["cuda"])
    monkeypatch.setattr(choice, "_GPU_START", 0)
    monkeypatch.setattr(devices, "open_device", lambda name, *_: Device(name))
    with Scorer(engine="onnx") as scorer:
        result = scorer.score(*map(iter, video), fps=30)
        assert scorer.score(*pictures(5, 20, 20), fps=30).device == "cuda:0"
    assert result.device == "cpu" and "scoring on the CPU, because" in result.warnings[0]
    assert result.jod == pytest.approx(onnx.score(*video, fps=30).jod, abs=1e-6)
    with Scorer(device="cuda") as scorer, pytest.raises(EngineError, match="allocate"):
        scorer.score(*video, fps=30)


def test_block_size_follows_the_gpu_budget():
    coding = Coding(1080, 1920, 8)
    plan = make_plan(coding, coding, PRESETS["standard_fhd"], 30)
    for budget in (2, 4, 8):
        block = blocking.gpu_block(plan, budget)
        assert blocking.gpu_bytes(plan, block) <= budget * 1e9 < blocking.gpu_bytes(plan, block + 1)
    assert blocking.gpu_block(plan, 0.1) == 1


@pytest.mark.filterwarnings("ignore:Specified provider")
def test_a_provider_that_falls_back_is_an_error():
    device = Device("cuda", 99)
    with pytest.raises(EngineError, match="cuda:99 does not work"):
        device.session("temporal", device.session_options(1))
    assert dict(device.providers())["CUDAExecutionProvider"]["use_tf32"] == 0


def test_a_missing_cuda_library_is_the_cause_and_stays_off_stdout(monkeypatch, capsys):
    monkeypatch.setattr(devices.runtime(), "get_available_providers", lambda: ["CUDAExecutionProvider"])
    monkeypatch.setattr(devices.runtime(), "preload_dlls", lambda: print("Failed to load libcublas\nSee the manual"))
    devices._cuda_complaint.cache_clear()
    devices.open_device("cuda")
    assert devices._cuda_complaint() == "Failed to load libcublas" and not capsys.readouterr().out
    devices._cuda_complaint.cache_clear()
