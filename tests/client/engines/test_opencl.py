"""The OpenCL kernels against the torch core, on PoCL; and what can be known of them on a GPU without one."""

import pickle
import re
import subprocess
import sys
from collections import Counter
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

import opencl as counting
from cvvdp_client import Scorer
from cvvdp_client.engines.base import FrameSet, joined
from cvvdp_client.engines.opencl import devices, program
from cvvdp_client.engines.opencl.engine import OpenClEngine
from cvvdp_client.engines.opencl.layout import Layout
from cvvdp_client.engines.opencl.stream import OpenClStream
from cvvdp_core.coding import Coding
from cvvdp_core.fast import Effort
from cvvdp_core.plan import make_plan
from cvvdp_core.presets import PRESETS
from reference.cases import CASES, sources
from scenarios import EXPONENTS, assert_bounds, assert_close, assert_same_alone_and_together, scenario
from support import PINS, run_engine, run_torch, run_torch_stage, stage_inputs


@pytest.fixture(scope="module")
def engine(pocl):
    with closing(OpenClEngine(devices.choose("opencl"))) as opened:
        yield opened


def assert_matches_torch(engine, plan, pairs):
    actual, expected = run_engine(engine, plan, pairs, heat=True), run_torch(plan, pairs)
    assert_close(actual[0], expected[0])
    assert_close(actual[1], expected[1], 1e-3)


@pytest.mark.parametrize("seed", range(100, 180))
def test_matches_torch(engine, seed):
    assert_matches_torch(engine, *scenario(seed))


@pytest.mark.parametrize("size", [(4, 4), (4, 5), (5, 4), (7, 7), (64, 116), (65, 117), (129, 125), (130, 249)])
def test_sizes_about_the_edges_of_a_strip(engine, size):
    assert_matches_torch(engine, *scenario(1, size))


@pytest.mark.parametrize("exponents", EXPONENTS)
def test_exponents_to_their_limits_and_equal_sides(engine, exponents):
    plan, pairs = scenario(7, (33, 70), exponents)
    assert_matches_torch(engine, plan, pairs)
    features, heat = run_engine(engine, replace(plan, test=plan.ref), [(ref, ref) for _, ref in pairs], heat=True)
    assert np.abs(features).max() < 1e-17 and not heat.any()


def test_a_large_base_band(engine):
    assert_matches_torch(engine, *scenario(1, (300, 500), fixed_ppd=0.3))


def long_clip():
    plan, pairs = scenario(1, (40, 50))
    assert plan.history
    return plan, pairs * 3


def test_blocks_and_split_buffers_change_no_bit(engine, monkeypatch):
    plan, pairs = long_clip()
    expected = run_engine(engine, plan, pairs, heat=True)
    for block in (1, 2, 3):
        monkeypatch.setattr(engine, "largest_buffer", Layout([plan], True, block).level_bytes(0))
        assert engine.layout([plan], True).block == block
        assert block > 1 or len(engine.open([plan], 0, True, print)._sides[0].history[0]) > 1
        np.testing.assert_equal(run_engine(engine, plan, pairs, heat=True), expected)


def pushed(stream, *runs):
    """Each run is flushed, as a server does with a request."""
    laters = []
    for run in runs:
        laters += [stream.push(FrameSet.of(pair)) for pair in run]
        stream.flush()
    return joined([later()[0] for later in laters])


def test_frames_may_be_submitted_in_any_runs_and_types(engine):
    plan, pairs = long_clip()
    expected = run_engine(engine, plan, pairs, heat=True)
    pairs[-3] = tuple(tuple(plane.astype(np.float32) for plane in frame) for frame in pairs[-3])
    with closing(engine.open([plan], 0, True, print)) as stream:
        stream.warm_up(list(map(FrameSet.of, pairs[: plan.history])))
        outputs = pushed(stream, pairs[plan.history : -1], pairs[-1:])
    np.testing.assert_equal(outputs, expected)


@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.parametrize("seed", [1, 3, 6, 9])
def test_a_test_gives_the_same_bits_alone_and_among_others(engine, seed, fast):
    assert_same_alone_and_together(engine, *scenario(seed, (37, 130), fast=fast, fixed_ppd=120.0), 3)


def test_the_reference_is_uploaded_and_filtered_once(engine, monkeypatch):
    (plan, pairs), counts, launch = long_clip(), Counter(), OpenClStream._launch
    monkeypatch.setattr(OpenClStream, "_launch", lambda *words: (counts.update(words[1:2]), launch(*words)))
    with closing(engine.open([plan] * 4, 0, False, print)) as stream:
        stream.push(FrameSet(pairs[0][1], dict.fromkeys(range(4), pairs[0][0])))()
    assert (counts["temporal_channels"], counts["reduce"], counts["score_band"]) == (5, 5 * plan.bands, 4 * plan.bands)


@pytest.mark.parametrize(("gigabytes", "block"), [(80, 5), (8, 2)])
def test_a_clips_budget_follows_the_devices_memory(engine, monkeypatch, gigabytes, block):
    monkeypatch.setattr(
        "cvvdp_client.engines.opencl.engine._USABLE", gigabytes * 0.9e9 / engine._target.handle.global_mem_size
    )
    coding = Coding(2160, 3840, 8, "bt709", False, (2, 2))
    with closing(OpenClEngine(engine._target)) as card:
        card.largest_buffer = gigabytes * 10**9 // 4
        assert card.layout([make_plan(coding, coding, PRESETS["standard_4k"], 60)], False).block == block


def test_no_wait_of_the_drivers_begins_before_its_event_is_over():
    class Event:
        looks = waited_at = 0

        @property
        def command_execution_status(self):
            self.looks += 1
            return max(4 - self.looks, 0)

        def wait(self):
            self.waited_at = self.looks

    devices.wait_for(event := Event())
    assert event.waited_at == 4


def test_a_build_is_kept_for_a_driver_without_a_cache(engine, monkeypatch, tmp_path):
    cl, forms = devices.runtime(), []
    real = cl.Program
    monkeypatch.setenv("CVVDP_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr("pyopencl.characterize.has_src_build_cache", lambda _: False)
    monkeypatch.setattr(
        cl, "Program", lambda *words: forms.append(("source", "binary")[len(words) - 2]) or real(*words)
    )
    for name in ("one", "one", "other"):
        monkeypatch.setattr(program, "source", lambda name=name: f"kernel void {name}(global int* x) {{ *x = 1; }}")
        assert program.build(engine._target).kernel_names == name
    assert forms == ["source", "binary", "source"]


def test_the_history_starts_as_zeros(engine):
    plan, pairs = long_clip()
    values = stage_inputs(plan, pairs) | {"slots": np.array([len(pairs) + plan.history])}
    for stage in ("display", "temporal", "spatial"):
        values |= run_torch_stage(stage, values)
    with closing(engine.open([plan], 0, False, print)) as stream:
        features = pushed(stream, pairs[:1], pairs[1:2], pairs[2:]).features
    assert_close(features, values["features"])


# The standard's bounds in units in the last place. The true error of PoCL's own comes on top.
IMPRECISE = """
#define OFF(x, ulps) ((x) * (1.0f + SIGN(x) * (ulps) * FLT_EPSILON))
#define divide(a, b) OFF((a) / (b), 2.5f)
""" + "".join(
    "".join(
        f"static {t} __attribute__((overloadable)) off_{name}({t} x) {{ return OFF({name}(x), 3); }}\n"
        for t in ("float", "float2", "float4")
    )
    + f"#undef {name}\n#define {name} off_{name}\n"
    for name in ("exp", "exp2", "expm1", "log", "log2")
)


@pytest.mark.parametrize(
    "sign", ["1.0f", "-1.0f", "copysign(0.0f * (x) + 1.0f, sin((x) * 1e5f))"], ids=["up", "down", "either"]
)
def test_scores_hold_with_the_least_precise_built_ins(sign, monkeypatch, tmp_path, displays, engine):
    source = program.source()
    monkeypatch.setattr(program, "source", lambda: f"#define SIGN(x) {sign}\n{IMPRECISE}{source}")
    with Scorer(engine="opencl", config_paths=displays) as scorer:
        plan, pairs = scenario(1)
        assert (run_engine(scorer._session.engine, plan, pairs) != run_engine(engine, plan, pairs)).any()
        for name, case in CASES.items():
            fps = None if case.chroma else case.fps
            result = scorer.score(*sources(case, tmp_path), display=case.display, fps=fps, **dict(case.options))
            assert result.jod == pytest.approx(PINS[name]["jod"], abs=2e-5), name


UNDER_OCLGRIND = """
import contextlib, pickle, sys
from cvvdp_client.engines.base import FrameSet, drive, joined
from cvvdp_client.engines.opencl import devices, layout, program
from cvvdp_client.engines.opencl.stream import OpenClStream

layout._STRIP_ROWS = 4
cl, device, outputs = devices.runtime(), devices.choose("opencl"), []
built = cl.Program(cl.Context([device.handle]), sys.argv[1]).build(list(program.OPTIONS))
for plan, pairs in pickle.load(sys.stdin.buffer):
    shape = layout.Layout([plan], not plan.effort, 2)
    stream = OpenClStream(contextlib.nullcontext, built, shape, 3 * shape.history_row_bytes(0) or 2**27)
    sets = list(map(FrameSet.of, pairs))
    stream.warm_up(sets[: plan.history])
    outputs.append(joined([each[0] for _, each in drive(stream, sets[plan.history :])]))
pickle.dump(outputs, sys.stdout.buffer)
"""


def under_oclgrind(source, clips):
    """Gives the outputs, and what Oclgrind complains of."""
    checks = ["--data-races", "--uninitialized", "--max-wgsize", "256", "--local-mem-size", "32768"]
    command = ["oclgrind", *checks, sys.executable, "-c", UNDER_OCLGRIND, source]
    done = subprocess.run(command, input=pickle.dumps(clips), capture_output=True, check=False)
    assert done.returncode == 0, done.stderr.decode()[-2000:]
    return pickle.loads(done.stdout), done.stderr.decode()


def small_clip(test, ref, fps, display):
    plan, random = make_plan(test, ref, PRESETS[display], fps), np.random.default_rng(0)

    def frame(coding):
        shapes = (coding.height, coding.width), coding.chroma_shape, coding.chroma_shape
        top, dtype = {8: (256, np.uint8), 10: (1024, np.uint16), None: (1, np.float32)}[coding.bits]
        return tuple((random.random(shape) * top).astype(dtype) for shape in shapes)

    return plan, [(frame(test), frame(ref)) for _ in range(plan.history + (3 if fps else 1))]


def test_no_race_stray_access_or_uninitialised_read(kernel_tools):
    clips = [
        small_clip(Coding(5, 7, 10, "bt2020", False, (2, 2), (1, 1)), Coding(4, 5), 8, "standard_hdr_pq"),
        small_clip(*[Coding(9, 131, 8, "bt709", False, (2, 2))] * 2, None, "standard_fhd"),
    ]
    outputs, complaints = under_oclgrind(program.source(), clips)
    assert not complaints, complaints[:3000]
    for output, clip in zip(outputs, clips, strict=True):
        for actual, expected in zip(output, run_torch(*clip), strict=True):
            assert_close(actual, expected, 1e-3)


def test_nor_any_in_the_fast_mode(kernel_tools):
    video = small_clip(Coding(16, 17, 8, "bt709", False, (2, 2)), Coding(16, 17), 8, "standard_4k")
    wide, small = (small_clip(*[Coding(17, width, 8)] * 2, None, "standard_fhd") for width in (123, 16))
    efforts = (video, Effort.NO_CHANNELS), (wide, Effort.NO_CHANNELS), (small, Effort.ALL_CHANNELS)
    clips = [(replace(plan, effort=effort), pairs) for (plan, pairs), effort in efforts]
    outputs, complaints = under_oclgrind(program.source(), clips)
    assert not complaints, complaints[:3000]
    for output, clip in zip(outputs, clips, strict=True):
        assert_bounds(output.features, *clip)


def test_oclgrind_would_see_a_missing_barrier(kernel_tools):
    broken = program.source().replace(
        "line[item] = blurred[0];\n        barrier(CLK_LOCAL_MEM_FENCE);", "line[item] = blurred[0];"
    )
    assert "data race" in under_oclgrind(broken, [small_clip(*[Coding(4, 4, 8)] * 2, None, "standard_fhd")])[1]


def test_traffic_and_launches(kernel_tools):
    total = counting.counts(32, 116, "exact")["all"]  # so small a frame spends more on its margins than any real one
    assert 100 < total["read"] + total["written"] <= 300 and total["launches"] <= 30


@pytest.mark.parametrize(
    ("bits", "heat", "effort"),
    [(8, False, None), (10, True, None), (8, False, Effort.NO_CHANNELS), (8, False, Effort.ALL_CHANNELS)],
)
def test_device_memory_at_1080p30(engine, monkeypatch, bits, heat, effort):
    cl, sizes = devices.runtime(), []
    buffer = cl.Buffer

    def noted(context, flags, *size, **contents):
        made = buffer(context, flags, *size, **contents)
        sizes.append(0 if flags & cl.mem_flags.ALLOC_HOST_PTR else made.size)
        return made

    monkeypatch.setattr(cl, "Buffer", noted)
    coding = Coding(1080, 1920, bits, "bt709", False, (2, 2))
    plan = replace(make_plan(coding, coding, PRESETS["standard_4k"], 30), effort=effort)
    engine.open([plan], 0, heat, print).close()
    assert engine.layout([plan], heat).block == program.BLOCK
    assert sum(sizes) == pytest.approx(engine.layout([plan], heat).device_bytes, rel=1e-3) and sum(sizes) <= 1.2e9


@pytest.mark.parametrize(("architecture", "registers"), [("sm_75", 96), ("sm_89", 96), ("gfx906", 128)])
def test_few_registers_and_no_spills(architecture, registers, kernel_tools):
    used = counting.allocation(architecture)
    assert used.keys() == set(program.KERNELS)
    for name, each in used.items():
        assert 0 < each["registers"] <= registers and not each["spills"] + each["stack"] and each["local"] <= 2**15, (
            name
        )


def test_the_source_is_plain_opencl_1_2():
    assert (
        not re.search(r"double|EXTENSION|native_|half_[a-z]+\(|atomic", program.source()) and 2 * program.GROUP <= 256
    )
