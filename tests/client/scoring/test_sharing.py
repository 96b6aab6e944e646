"""Several tests against one reference: each ends exactly as it would alone, and the reference is worked on once."""

import gc
import json
import weakref
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from batches import load, manifest
from cvvdp_client import InputError
from cvvdp_client.engines import Setup
from cvvdp_client.engines.native import NativeEngine
from cvvdp_client.options import Options
from cvvdp_client.scoring.observer import Observer
from cvvdp_client.scoring.preparing import Preparer
from cvvdp_client.scoring.run import Run
from cvvdp_client.scoring.session import Session
from cvvdp_client.sources import files
from cvvdp_core.calibration import DEFAULT
from cvvdp_core.config import calibration_json
from reference.cases import pictures, write_y4m
from support import encode, wait_until, yuv

TEST, REF = pictures(40, 48, 64)
RUNGS = ["a.y4m", "b.y4m", "c.y4m"]
ODD = ["cut.y4m", "absent.y4m", "short.y4m", "few.y4m", "small.y4m", "fast.mkv", "bt601.mkv", "p3.mkv", "late.y4m"]


def rung(strength):
    return (REF + strength * (TEST.astype(float) - REF)).round().clip(0, 255).astype(np.uint8)


@pytest.fixture(autouse=True)
def ladder(cli):
    clips = {"ref": REF, "a": rung(1), "b": rung(2), "c": rung(4), "short": TEST[:20], "few": TEST[:4]}
    for name, clip in (clips | {"small": TEST[:, ::2, ::2], "late": np.roll(TEST, 2, 0)}).items():
        write_y4m(Path(f"{name}.y4m"), clip)
    whole = Path("a.y4m").read_bytes()
    Path("cut.y4m").write_bytes(whole[: len(whole) * 3 // 4])
    encode("fast.mkv", yuv(TEST), rate=60)
    encode("bt601.mkv", yuv(TEST), colorspace=6)
    encode("p3.mkv", yuv(TEST), color_primaries=12, color_trc=1)


@pytest.fixture
def groups(monkeypatch):
    """How many tests each run of the engine had."""
    sizes, run = [], NativeEngine.open
    monkeypatch.setattr(
        NativeEngine,
        "open",
        lambda self, plans, *rest: sizes.append(len(plans)) or run(self, plans, *rest),
    )
    return sizes


@pytest.fixture
def session():
    with closing(Session(Setup("native", threads=2))) as opened:
        yield opened


def described(outcome):
    if isinstance(outcome, Exception):
        return type(outcome), str(outcome)
    return outcome.to_dict() | {"warnings": sorted(outcome.warnings)}, outcome.features.tobytes()


def assert_as_alone(session, tests, ref, options, metrics=()):
    outcomes = list(session.run_each(map(Run, tests), ref, options, metrics))
    for test, outcome in zip(tests, outcomes, strict=True):
        try:
            alone = session.run(Run(test), ref, options, metrics)
        except InputError as error:
            alone = error
        assert described(outcome) == described(alone)
    return outcomes


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"shortest": True, "resize_to_ref": True, "fps": 30},
        {"shortest": True, "temp_padding": "symmetric"},
        {"frames": "3:2:17", "ref_offset": 1, "crop": "32:20"},
        {"nframes": 1},
        {"align": True},
        {"temp_resample": True, "shortest": True},
    ],
)
@pytest.mark.parametrize("ref", ["ref.y4m", "cut.y4m", "absent.y4m", "bt601.mkv"])
def test_each_test_ends_as_it_does_alone(session, ref, options):
    for tests in ([*RUNGS[:2], *ODD, RUNGS[2]], ODD[::-1]):
        assert_as_alone(session, tests, ref, Options(**options))


def test_a_bad_rung_leaves_the_others_together(session, groups):
    outcomes = assert_as_alone(session, ["a.y4m", "cut.y4m", "absent.y4m", *RUNGS[1:]], "ref.y4m", Options(), ["psnr"])
    assert [isinstance(outcome, InputError) for outcome in outcomes] == [False, True, True, False, False]
    assert groups[0] == 4


def test_an_odd_first_test_or_a_calibration_file_does_not_end_the_sharing(session, groups):
    Path("cvvdp_parameters.json").write_text(calibration_json(DEFAULT))
    assert_as_alone(session, ["bt601.mkv", *RUNGS], "ref.y4m", Options(config_paths="cvvdp_parameters.json"))
    assert groups[:2] == [1, 3]


@pytest.mark.parametrize("error", [MemoryError(), InputError("it needs more memory")])
def test_tests_are_scored_alone_if_their_group_cannot_start(session, monkeypatch, error):
    start = NativeEngine.open

    def refusing(self, plans, *rest):
        if plans[1:]:
            raise error
        return start(self, plans, *rest)

    monkeypatch.setattr(NativeEngine, "open", refusing)
    outcomes = assert_as_alone(session, RUNGS, "ref.y4m", Options(), ["psnr"])
    assert all(outcome.frames == len(REF) for outcome in outcomes)


def test_a_failing_observer_spoils_only_its_own_test(session):
    class Full(Observer):
        def frame(self, *_):
            raise OSError("no space")

    runs = [Run("a.y4m"), Run("b.y4m", [Full()]), Run("c.y4m")]
    first, second, third = session.run_each(runs, "ref.y4m", Options())
    assert str(second) == "no space"
    for outcome, test in ((first, "a.y4m"), (third, "c.y4m")):
        assert described(outcome) == described(session.run(Run(test), "ref.y4m", Options()))


@pytest.mark.parametrize("command", ["score", "batch"])
@pytest.mark.parametrize(("memory", "expected"), [(1, [3]), (0.0035, [2, 1]), (0.001, [1, 1, 1])])
def test_the_commands_share_within_their_memory(cli, native, groups, monkeypatch, command, memory, expected):
    alone, opened, open_path = [native.score(test, "ref.y4m").jod for test in RUNGS], [], files.open_path
    groups.clear()
    monkeypatch.setattr(NativeEngine, "memory", lambda self, plan, tests=1: 1e6 * (1 + tests))
    monkeypatch.setattr(files, "open_path", lambda name, *rest: opened.append(name) or open_path(name, *rest))
    words = ["--json"] if command == "score" else ["--out", "out.json"]
    status, out, _ = cli(command, "-t", *RUNGS, "-r", "ref.y4m", "--memory", memory, *words)
    results = map(json.loads, out.splitlines()) if command == "score" else load()["pairs"]
    assert status == 0 and [result["jod"] for result in results] == alone
    assert groups == expected and opened.count("ref.y4m") == len(expected)


def test_a_batch_gathers_the_rows_of_each_reference_and_display(cli, groups):
    rows = [f"{test},{ref},{display}" for test in RUNGS for ref, display in (("ref.y4m", ""), ("late.y4m", ""))]
    manifest(
        *(f"{i},{row}" for i, row in enumerate([*rows, "a.y4m,ref.y4m,iphone_12_pro"])), header="name,test,ref,display"
    )
    assert cli("batch", "m.csv", "--out", "out.json")[0] == 0
    assert sorted(groups) == [1, 3, 3] and [pair["name"] for pair in load()["pairs"]] == list("0123456")


def test_score_says_everything_about_a_test_in_its_turn(cli):
    tests, words = ["late.y4m", "cut.y4m", "bt601.mkv", "a.y4m"], ["-r", "ref.y4m", "--heatmap", "raw", "-x"]
    status, out, err = cli("score", "-t", *tests, *words)
    written = {path: path.read_bytes() for pattern in ("*_heatmap.*", "*_fmap.json") for path in Path().glob(pattern)}
    assert len(written) == 6 and not list(Path().glob("*cut_*"))
    alone = [cli("score", "-t", test, *words) for test in tests]
    assert status == 2 and [out, err] == ["".join(each[stream] for each in alone) for stream in (1, 2)]
    assert all(path.read_bytes() == content for path, content in written.items())


def test_images_and_arrays_share_too(native, groups):
    images = [rung(strength)[0] for strength in range(1, 11)]
    results = native.score_each(images, REF[0], heatmap=True)
    assert groups == [8, 2]
    for image, result in zip(images, results, strict=True):
        alone = native.score(image, REF[0], heatmap=True)
        assert result.jod == alone.jod and result.heatmap.tobytes() == alone.heatmap.tobytes()


def test_an_iterator_may_write_each_test_over_the_last(native):
    def candidates(buffer):
        for strength in (1, 2, 4):
            buffer[:] = rung(strength)[0]
            yield buffer

    expected = [native.score(rung(strength)[0], REF[0]).jod for strength in (1, 2, 4)]
    assert [result.jod for result in native.score_each(candidates(TEST[0].copy()), REF[0])] == expected


def test_no_frames_are_kept_for_a_test_that_has_left(session, monkeypatch):
    seen, held, finish = [], [], Preparer.__call__

    def watched(self, *rest):
        frame = finish(self, *rest)
        if self._side.name == "ref.y4m":
            held.append(sum(each() is not None for each in seen))
            seen.append(weakref.ref(frame.planes[0]))
        return frame

    monkeypatch.setattr(Preparer, "__call__", watched)
    tests = ["a.y4m", "few.y4m", "absent.y4m", "small.y4m", "fast.mkv", "cut.y4m"]
    gc.disable()
    try:
        outcomes = list(session.run_each(map(Run, tests), "ref.y4m", Options(shortest=True)))
        assert len(held) == len(REF) and max(held) < 15
        del outcomes
        wait_until(lambda: all(each() is None for each in seen), 10)
    finally:
        gc.enable()
