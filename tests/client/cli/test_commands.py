"""The command's output, errors and exit codes."""

import json
import os
import pty
import subprocess
import sys
import termios
from pathlib import Path

import pytest
from PIL import Image

import cvvdp_client
from cvvdp_client import InputError
from cvvdp_core.presets import PRESETS
from reference.cases import CASES, pictures, sources, write_y4m
from support import COMMAND, PINS, encode, run_command, yuv

JOD = PINS["yuv420"]["jod"]
PAIR = ("test.y4m", "ref.y4m", "--display", "standard_fhd")


@pytest.fixture(autouse=True)
def _pair(cli, tmp_path):
    sources(CASES["yuv420"], tmp_path)


def test_text_says_what_was_scored_and_what_to_quote(cli):
    status, out, err = cli("score", *PAIR)
    assert (status, err) == (0, "")
    assert out.splitlines()[:2] == ["test:      test.y4m", "reference: ref.y4m"]
    assert (
        '"ColorVideoVDP v0.5.7, 37.84 [pix/deg], Lpeak=200, Lblack=0.2, Lrefl=0.3979 [cd/m^2], (standard_fhd)"' in out
    )
    assert "native engine" in out and "of the error" in out and out.endswith(f"cvvdp={JOD:.4f} [JOD]\n")
    assert cli("score", "-q", *PAIR) == (0, f"{JOD:.4f}\n", "")


def test_json(cli):
    result = json.loads(
        cli("score", *PAIR, "--json", "--engine", "onnx", "--threads", "1")[1], parse_constant=pytest.fail
    )
    wanted = {
        "schema": 1,
        "frames": 6,
        "test": "test.y4m",
        "ref": "ref.y4m",
        "display": "standard_fhd",
        "engine": "onnx",
        "warnings": [],
    }
    assert result.items() >= wanted.items() and result["jod"] == pytest.approx(JOD, abs=2e-5)
    assert result["inputs"]["ref"].items() >= {"pixel_format": "yuv420p", "range": "limited", "matrix": "bt709"}.items()


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        (["absent.mp4", "ref.y4m"], 2, "absent.mp4: No such file"),
        ([".", "ref.y4m"], 2, "is a folder"),
        ([__file__, "ref.y4m"], 2, "test_commands.py"),
        (["test.y4m"], 2, "TEST REF"),
        (["-", "-"], 2, "standard input"),
        ([*PAIR[:2], "-d", "standard4k"], 2, "did you mean 'standard_4k'"),
        ([*PAIR, "--pix-per-deg", "-3"], 2, "--pix-per-deg"),
        ([*PAIR, "--fps", "nan"], 2, "--fps"),
        ([*PAIR, "--threads", "0"], 2, "--threads"),
        ([*PAIR, "--frames", "9:3"], 2, "--frames"),
        ([*PAIR, "--colour"], 2, "--colour"),
        ([*PAIR, "-c", "absent.json"], 2, "absent.json"),
        ([*PAIR, "--result", "ref.y4m"], 2, "also an input"),
        ([*PAIR, "-x", "-o", "ref.y4m/out"], 2, "not a writable folder"),
        ([*PAIR, "--device", "tpu"], 2, "unknown device"),
        ([*PAIR, "--device", "cuda", "--engine", "native"], 2, "--engine onnx"),
        ([*PAIR, "--device", "cuda:99"], 3, "cuda:99"),
    ],
)
def test_an_error_is_one_line_and_no_score(cli, words, status, cause):
    actual, out, err = cli("score", *words)
    assert (actual, out, err.count("\n")) == (status, "", 1) and cause in err
    assert "Traceback" in cli("score", *words, "--debug")[2]


@pytest.mark.parametrize(
    "flags",
    [
        ["--temp-resample"],
        ["--resize-to-ref"],
        ["--resize-to-ref", "area"],
        ["-g"],
        ["--dump-channels", "lpyr"],
        ["-c", "display_models.json"],
    ],
)
def test_flags_do_not_swallow_the_file_names(cli, tmp_path, flags):
    (tmp_path / "display_models.json").write_text("{}")
    assert cli("score", "-q", *flags, *PAIR)[:2] == (0, f"{JOD:.4f}\n")


def test_the_references_command_line(cli, tmp_path):
    for name in ("a1.y4m", "a2, b.y4m"):
        (tmp_path / name).write_bytes((tmp_path / "test.y4m").read_bytes())
    assert cli("-t", "a*.y4m", "ref.y4m", "-r", "ref.y4m", "-d", "standard_fhd", "-q", "--result", "r.csv")[
        1
    ].split() == [f"{JOD:.4f}"] * 2 + ["10.0000"]
    lines = (tmp_path / "r.csv").read_text().splitlines()
    assert (
        lines[0] == "test, reference, cvvdp"
        and lines[2].startswith('"a2, b.y4m", ref.y4m, ')
        and lines[3] == "ref.y4m, ref.y4m, 10.0"
    )
    assert cli("score", "-t", "absent.y4m", "ref.y4m", "-r", "ref.y4m", "-q")[:2] == (2, "nan\n10.0000\n")


def test_displays(cli):
    assert [line.split()[0] for line in cli("displays")[1].splitlines()[1:]] == list(PRESETS)
    assert json.loads(cli("displays", "--json")[1])["standard_fhd"]["pixels_per_degree"] == pytest.approx(37.842504)
    assert cli("-d", "?") == cli("displays")


def test_demo(cli, tmp_path):
    status, out, _ = cli("demo")
    jods = [float(line.split()[-1]) for line in out.splitlines() if line.startswith("cvvdp-demo/")]
    assert status == 0 and len(jods) == 4 and jods == sorted(jods, reverse=True) and jods[0] < 10
    assert (tmp_path / "cvvdp-demo" / "report.html").exists()


def test_progress_shows_on_a_terminal(tmp_path):
    clip, (terminal, device) = write_y4m(tmp_path / "long.y4m", pictures(40, 16, 16)[0]), pty.openpty()
    termios.tcsetwinsize(device, (24, 80))
    subprocess.run([*COMMAND, "score", clip, clip], stderr=device, stdout=subprocess.DEVNULL, check=True)
    os.close(device)
    assert b"frame/s" in os.read(terminal, 65536)
    os.close(terminal)


def imported(*words):
    done = run_command(*words, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
    return {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}


def test_a_run_imports_only_what_it_uses(tmp_path, server):
    Image.fromarray(pictures(1, 8, 8)[0][0]).save(tmp_path / "a.png")
    assert imported("score", "a.png", "a.png", "--engine", "native").isdisjoint(
        {"torch", "onnxruntime", "grpc", "matplotlib", "PIL", "tqdm"}
    )
    for engine in (["--engine", "onnx"], ["--server", server.address]):
        assert imported("score", *PAIR, "--html", "a.html", "--heatmap", "raw", *engine).isdisjoint(
            {"torch", "onnx", "scipy"}
        )


def test_no_module_of_the_client_imports_torch_and_telemetry_is_off():
    program = """
import importlib, os, pkgutil, sys, cvvdp_client
sys.modules["triton_python_backend_utils"] = sys  # the real one exists only inside Triton
for module in pkgutil.walk_packages([os.path.dirname(cvvdp_client.__file__)], "cvvdp_client."):
    if module.name != "cvvdp_client.pycvvdp.differentiable":  # which only a loss loads
        importlib.import_module(module.name)
assert "torch" not in sys.modules and "onnxruntime" not in sys.modules
cvvdp_client.Scorer(engine="onnx")
print(os.environ["ORT_DISABLE_TELEMETRY"])
"""
    environment = {name: value for name, value in os.environ.items() if name != "ORT_DISABLE_TELEMETRY"}
    assert subprocess.check_output([sys.executable, "-c", program], env=environment) == b"1\n"


def test_help_on_the_core_needs_no_torch():
    program = "import sys; sys.modules['torch'] = None; import cvvdp_core; help(cvvdp_core)"
    assert b"castle_csf(" in subprocess.check_output([sys.executable, "-c", program])


def test_the_public_names():
    assert cvvdp_client.__all__ == [
        "Display",
        "EngineError",
        "InputError",
        "Result",
        "Scorer",
        "__version__",
        "join",
        "score",
        "score_batch",
    ]


@pytest.fixture
def pair(cli):
    return [write_y4m(Path(name), side) for name, side in zip(("t.y4m", "r.y4m"), pictures(6, 24, 32), strict=True)]


@pytest.mark.parametrize(
    ("flag", "first", "last"), [("-d", "standard_fhd", "standard_4k"), ("--peak", "50.5", "300"), ("-n", "2", "4")]
)
def test_a_flag_that_is_given_twice_names_the_value_that_it_drops(cli, pair, flag, first, last):
    alone, both = cli("score", *pair, "-q", flag, last, flag, last), cli("score", *pair, "-q", flag, first, flag, last)
    assert both[:2] == alone[:2] and not alone[2]
    assert both[2].startswith("warning: ") and both[2].count("\n") == 1 and f"{first} is ignored" in both[2]


def test_a_step_of_frames_gets_a_warning(cli, pair):
    assert not cli("score", *pair, "-q", "--frames", "0:1:5")[2]
    assert "--frames has a step of 2" in cli("score", *pair, "-q", "--frames", "0:2:5")[2]


def test_quiet_prints_one_line_for_each_pair_when_a_file_cannot_be_written(cli, pair, monkeypatch):
    def full(path, *_):
        raise InputError(f"cannot write {path}")

    words = ("score", "-t", *pair, "-r", pair[1], "-q", "-x")
    right = cli(*words)[1]
    monkeypatch.setattr("cvvdp_client.system.outputs.write", full)
    assert cli(*words)[:2] == (2, right)


@pytest.mark.parametrize("name", ["a.y4m", "a.mkv", "a.nut", "a.ts", "a.h264"])
def test_a_pipe_with_a_header_is_not_read_as_raw(tmp_path, name):
    planes = yuv(pictures(4, 32, 48)[0])
    (tmp_path / "r.yuv").write_bytes(b"".join(plane.tobytes() for frame in planes for plane in frame))
    piped = encode(tmp_path / name, planes, codec="rawvideo" if name == "a.y4m" else "libx264").read_bytes()
    words = ("score", "-", "r.yuv", "--raw-size", "48x32", "--fps", 30, "-q")
    assert run_command(*words, input=piped, cwd=tmp_path).stdout == b"10.0000\n"
