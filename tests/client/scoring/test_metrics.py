"""The other metrics, against the reference and against FFmpeg's own figures; and the table of frames."""

import csv
import gc
import json
import re
import subprocess
import sys
from itertools import permutations
from pathlib import Path

import av
import numpy as np
import pytest

import support
from batches import load, manifest
from cvvdp_client import InputError
from reference.cases import CASES, pictures, sources, write_y4m
from support import PINS

# Opens two files and runs a filter on them, as the ffmpeg command does. The filter logs its own summary when it ends.
FILTER = """
import sys, av
av.logging.restore_default_callback(); av.logging.set_libav_level(av.logging.INFO)
name, *files = sys.argv[1], av.open(sys.argv[2]), av.open(sys.argv[3])
graph = av.filter.Graph()
inputs, meter = [graph.add_buffer(template=file.streams.video[0]) for file in files], graph.add(name)
for index, source in enumerate(inputs):
    source.link_to(meter, 0, index)
meter.link_to(sink := graph.add("buffersink"))
for frames in [*zip(*(file.decode(video=0) for file in files)), (None, None)]:
    for source, frame in zip(inputs, frames):
        source.push(frame)
try:
    while True: sink.pull()
except EOFError:
    pass
"""


def figure(pattern, *command):
    return float(re.search(pattern, subprocess.run(command, capture_output=True, text=True, check=True).stderr)[1])


def ffmpeg(pattern, graph, test, ref):
    return figure(pattern, "ffmpeg", "-nostdin", "-i", test, "-i", ref, "-lavfi", graph, "-f", "null", "-")


def clips(folder, chroma="420", bits=8, size=(48, 64)):
    sides = zip(("t.y4m", "r.y4m"), pictures(5, *size, bits), strict=True)
    return [write_y4m(folder / name, video, 30, chroma, bits) for name, video in sides]


@pytest.mark.parametrize("name", CASES)
def test_the_references_psnrs(native, name, tmp_path, displays):
    case, expected = CASES[name], PINS[name]["psnrs"]
    options = {"display": case.display, "fps": None if case.chroma else case.fps, **dict(case.options)}
    result = native.score(*sources(case, tmp_path), metrics=expected, config_paths=displays, **options)
    assert result.metrics == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize(
    ("chroma", "bits", "size"), [("420", 8, (48, 64)), ("422", 10, (40, 64)), ("444", 8, (35, 41))]
)
def test_ffmpegs_own_figures(native, tmp_path, chroma, bits, size):
    test, ref = clips(tmp_path, chroma, bits, size)
    expected = {
        "psnr": ffmpeg(r"average:(\S+)", "psnr", test, ref),
        "psnr-y": ffmpeg(r"PSNR y:(\S+)", "psnr", test, ref),
        "ssim": figure(r"All:(\S+)", sys.executable, "-c", FILTER, "ssim", test, ref),
        "ssim-y": figure(r"SSIM Y:(\S+)", sys.executable, "-c", FILTER, "ssim", test, ref),
        "vmaf": figure(r"VMAF score: (\S+)", sys.executable, "-c", FILTER, "libvmaf", test, ref),
    }
    found = native.score(test, ref, metrics=[*expected, "xpsnr", "xpsnr-y"]).metrics
    for name, pattern in (("xpsnr", r"minimum: ([\d.]+)"), ("xpsnr-y", r"XPSNR +y: (\S+)")):
        printed = figure(pattern, sys.executable, "-c", FILTER, "xpsnr", ref, test)  # with four decimals
        assert found.pop(name) == pytest.approx(printed, abs=6e-5)
    assert found == pytest.approx(expected, abs=5e-6)


def test_xpsnr_takes_its_weights_from_the_reference(native):
    flat = np.full((96, 128, 3), 128, np.uint8)
    busy = flat + np.random.default_rng(0).integers(0, 40, flat.shape, np.uint8)
    on_flat, on_busy = (native.score(*pair, metrics="xpsnr").metrics["xpsnr"] for pair in ((busy, flat), (flat, busy)))
    assert on_flat < on_busy  # texture hides an error


@pytest.mark.parametrize("width", [54, 64, 70])
def test_equal_pictures_and_a_deeper_packing(native, tmp_path, width):
    """FFmpeg's filters read deep samples in place, so rows with padding are a case of their own."""
    test, ref = (side.astype(np.uint16) for side in pictures(3, 48, width))
    files = {
        (name, bits): support.encode(
            tmp_path / f"{name}{bits}.mkv",
            support.yuv((video << bits - 8).astype("u1" if bits == 8 else "<u2")),
            "yuv420p" if bits == 8 else "yuv420p10le",
        )
        for name, video in (("t", test), ("r", ref))
        for bits in (8, 10)
    }
    names = ["psnr", "xpsnr", "ssim", "psnr-rgb"]
    for bits in (8, 10):
        same = native.score(files["r", 10], files["r", bits], metrics=names)
        assert same.metrics == {"psnr": np.inf, "xpsnr": np.inf, "ssim": 1, "psnr-rgb": np.inf}
    assert same.to_dict()["metrics"]["psnr"] is None
    deep = native.score(files["t", 10], files["r", 10], metrics=[*names, "vmaf"]).metrics
    assert native.score(files["t", 8], files["r", 10], metrics=[*names, "vmaf"]).metrics == pytest.approx(deep)
    assert native.score(files["t", 8], files["r", 8], metrics="xpsnr").metrics["xpsnr"] == pytest.approx(
        deep["xpsnr"], abs=0.1
    )


def test_the_same_pairing_and_resize(native, tmp_path):
    test, ref = pictures(7, 48, 64)
    late, whole = write_y4m(tmp_path / "late.y4m", test[2:]), write_y4m(tmp_path / "whole.y4m", ref)
    expected = ffmpeg(r"average:(\S+)", "psnr", late, write_y4m(tmp_path / "cut.y4m", ref[2:]))
    assert native.score(late, whole, ref_offset=2, metrics="psnr").metrics["psnr"] == pytest.approx(expected, abs=5e-6)
    small = write_y4m(tmp_path / "small.y4m", test[:, ::2, ::2])
    expected = ffmpeg(r"PSNR y:(\S+)", "[0]scale=64:48:flags=bicubic[up];[up][1]psnr", small, whole)
    found = native.score(small, whole, resize_to_ref=True, metrics="psnr-y").metrics["psnr-y"]
    assert found == pytest.approx(expected, abs=0.01)  # the two are different releases of FFmpeg's scaler


@pytest.mark.parametrize("kind", ["uint8", "uint16", "float32"])
def test_psnr_of_rgb_arrays(native, kind):
    test, ref = (side[0] / 255 for side in pictures(1, 40, 40))
    top = {"uint8": 255, "uint16": 65535, "float32": 1}[kind]
    arrays = [(side * top + (top > 1) / 2).astype(kind) for side in (test, ref)]
    expected = -10 * np.log10(np.mean((test - ref) ** 2))
    found = native.score(*arrays, metrics=["psnr", "psnr-rgb", "xpsnr"]).metrics
    assert [found["psnr"], found["psnr-rgb"]] == pytest.approx([expected] * 2, abs=1e-4)
    worst = -10 * np.log10(np.mean((test - ref) ** 2, (0, 1)).max())
    assert found["xpsnr"] == pytest.approx(worst, abs=0.01)  # so small a picture gets no weights


def test_refusals(native):
    test, ref = (side[0] for side in pictures(1, 16, 40))
    for options, cause in (
        ({"metrics": "vmaf"}, "at least 33 pixels"),
        ({"metrics": "vmav"}, "did you mean 'vmaf'"),
        ({"metrics": "psnr", "display": "standard_hdr_linear", "exposure": 100}, "pu-psnr-y"),
    ):
        with pytest.raises(InputError, match=cause):
            native.score(test, ref, **options)
    with pytest.raises(InputError, match="from run to run"):
        native.score(*pictures(1, 48, 50), metrics="vmaf")


def test_the_command_prints_as_the_reference_does(cli, tmp_path):
    sources(CASES["yuv420"], tmp_path)
    words, pins = ("-t", "test.y4m", "-r", "ref.y4m", "-d", "standard_fhd"), PINS["yuv420"]
    psnr, pu = pins["psnrs"]["psnr-rgb"], pins["psnrs"]["pu-psnr-y"]
    out = cli(*words, "-q", "-m", "psnr-rgb", "cvvdp", "pu-psnr-y", "--result", "r.csv")[1]
    assert [float(line) for line in out.split()] == pytest.approx([psnr, pins["jod"], pu], abs=2e-4)
    assert Path("r.csv").read_text().startswith("test, reference, PSNR-RGB, cvvdp, PU21-PSNR-Y\ntest.y4m, ref.y4m, ")
    out = cli("score", "-m", "psnr-rgb", "test.y4m", "ref.y4m", "-d", "standard_fhd")[1]
    assert float(re.search(r"\nPSNR-RGB=(\S+) \[dB\]\n", out)[1]) == pytest.approx(psnr, abs=2e-4)
    assert json.loads(cli(*words, "--json", "-m", "psnr-rgb")[1])["metrics"] == pytest.approx({"psnr-rgb": psnr})
    assert json.loads(cli(*words, "--json")[1])["metrics"] == {}


def test_a_row_for_each_frame(cli, native, tmp_path):
    test, ref = clips(tmp_path)
    summary = json.loads(cli("score", test, ref, "--per-frame", "f.json", "-m", "psnr-y", "--json")[1])
    assert cli("score", test, ref, "--per-frame", "f.csv", "-m", "psnr-y")[0] == 0
    rows = json.loads(Path("f.json").read_text())
    with Path("f.csv").open() as file:
        assert [{name: float(value) for name, value in row.items()} for row in csv.DictReader(file)] == rows
    jods = native.score(test, ref).frame_jods()
    assert [(row["frame"], row["time"], row["jod"]) for row in rows] == [
        pytest.approx((index, index / 30, jod), abs=1e-7) for index, jod in enumerate(jods)
    ]
    assert [sum(row[name] for name in summary["channel_shares"]) for row in rows] == pytest.approx([1] * 5)
    assert rows[0]["Y-transient"] < 1e-6 < rows[4]["Y-transient"]  # nothing has changed before the first frame
    luma = [[frame.to_ndarray()[:48].astype(float) for frame in av.open(side).decode()] for side in (test, ref)]
    expected = 10 * np.log10(255**2 / np.square(np.subtract(*luma)).mean((1, 2)))
    assert [row["psnr-y"] for row in rows] == pytest.approx(expected, abs=1e-5)
    assert summary["diagnostic"]["frame_jod_percentiles"]["p10"] == pytest.approx(np.percentile(jods, 10))
    assert cli("score", test, ref, "--per-frame", ref)[0] == 2


def test_batches_keep_metrics_and_frames_in_the_cache(batch, cli):
    def reused(*words):
        status, _, err = batch("--cache", "cache", *words)
        assert status == 0
        return "reused 3 of 3" in err

    assert not reused() and not reused("-m", "psnr") and not reused("-m", "psnr-rgb", "--per-frame", "fresh")
    assert reused("-m", "psnr-rgb", "--per-frame", "kept") and reused("-m", "psnr-rgb", "psnr", "--csv", "r.csv")
    alone = json.loads(cli("score", "b.y4m", "ref.y4m", "--json", "-m", "psnr-rgb", "psnr")[1])["metrics"]
    assert load()["pairs"][1]["metrics"] == alone and "per_frame" not in load()["pairs"][1]
    assert Path("r.csv").read_text("utf-8-sig").splitlines()[0].endswith(",psnr-rgb,psnr")
    assert cli("score", "b.y4m", "ref.y4m", "-m", "psnr-rgb", "--per-frame", "b.csv")[0] == 0
    assert Path("kept/b.y4m.csv").read_text() == Path("fresh/b.y4m.csv").read_text() == Path("b.csv").read_text()
    assert reused() and load()["pairs"][1]["metrics"] == {}
    assert "PSNR" in batch("-m", "psnr", "--baseline", "main.json", "--max-drop", 0)[1]
    manifest("a.y4m,ref.y4m,../up", "b.y4m,ref.y4m,x/y", "c.y4m,ref.y4m,x:y", header="test,ref,name")
    assert batch("--per-frame", "odd")[0] == 0 and len(list(Path("odd").iterdir())) == 3


def test_sides_that_are_packed_in_two_ways(native, tmp_path):
    """The same flat colour, in two ranges and two matrices, and as RGB."""
    rgb = np.full((2, 40, 48, 3), (200, 90, 40), np.uint8)
    files = [
        support.encode(tmp_path / "rgb.mkv", [[frame] for frame in rgb], "rgb24", "libx264rgb", options={"qp": "0"})
    ]
    for codes, tags in (((110, 95, 178), (1, 1)), ((117, 84, 187), (6, 2))):  # BT.709 limited, BT.601 full
        video = support.yuv(np.full(rgb.shape, codes, np.uint8))
        files.append(support.encode(tmp_path / f"{tags[0]}.mkv", video, colorspace=tags[0], color_range=tags[1]))
    for test, ref in permutations(files, 2):
        assert native.score(test, ref, metrics="psnr").metrics["psnr"] > 44  # within a code or two


FILTERED = ["psnr", "ssim", "xpsnr", "vmaf"]


def packed(path, video, bits=8, step=(2, 2), **tags):
    """These 8-bit Y′CbCr codes, at any depth."""
    pixels = f"yuv{'420' if step == (2, 2) else '444'}p" + (f"{bits}le" if bits > 8 else "")
    codes = (video.astype(np.uint16) << bits - 8).astype("u1" if bits == 8 else "<u2")
    return support.encode(path, support.yuv(codes, step), pixels, **tags)


@pytest.mark.parametrize("kind", ["rgb", "rgb16", "444", "bt601", "full", "large", "deep"])
def test_the_depth_of_the_same_pictures_changes_nothing(native, tmp_path, kind):
    test, ref = pictures(3, 48, 64)
    ref = {
        "rgb": lambda: ref,
        "rgb16": lambda: ref.astype(np.uint16) * 257,
        "444": lambda: packed(tmp_path / "r.mkv", ref, step=(1, 1)),
        "bt601": lambda: packed(tmp_path / "r.mkv", ref, colorspace=6),
        "full": lambda: packed(tmp_path / "r.mkv", ref, color_range=2),
        "large": lambda: packed(tmp_path / "r.mkv", ref.repeat(2, 1).repeat(2, 2)),
        "deep": lambda: packed(tmp_path / "r.mkv", ref, 12),
    }[kind]()
    tests = [packed(tmp_path / f"{bits}.mkv", test, bits, colorspace=1) for bits in (8, 10, 12)]
    first, *others = (native.score(each, ref, resize_to_ref=True, metrics=FILTERED).metrics for each in tests)
    assert others == [first] * 2


def test_a_deeper_test_has_the_references_peak(native, tmp_path):
    test, ref = pictures(3, 48, 64)
    plain = packed(tmp_path / "r.mkv", ref)
    expected = 10 * np.log10(255**2 / np.square(test[..., 0] - ref[..., 0].astype(float)).mean())
    for bits in (8, 10, 16):
        found = native.score(packed(tmp_path / f"{bits}.mkv", test, bits), plain, metrics="psnr-y").metrics
        assert found["psnr-y"] == pytest.approx(expected, abs=1e-4)
    names = ["psnr", "ssim", "vmaf"]
    shallow, deep = (native.score(each, ref, fps=30, metrics=names).metrics for each in (test, test.astype("u2") * 257))
    assert deep == pytest.approx(shallow, abs=1e-4)


@pytest.mark.parametrize("tag", [1, 6, 9, 8])
def test_each_matrix_is_converted_by_its_own_formula(native, tmp_path, tag):
    """The codes are made here, at 16 bits, so that rounding to the reference's 8 gives it back exactly."""
    ref = pictures(2, 40, 48)[1]
    r, g, b = np.moveaxis(ref / 255, 3, 0)
    if tag == 8:
        planes = [r / 4 + g / 2 + b / 4, g / 2 - r / 4 - b / 4, r / 2 - b / 2]
    else:
        kr, kb = {1: (0.2126, 0.0722), 6: (0.299, 0.114), 9: (0.2627, 0.0593)}[tag]
        y = kr * r + (1 - kr - kb) * g + kb * b
        planes = [y, (b - y) / (2 - 2 * kb), (r - y) / (2 - 2 * kr)]
    codes = (np.stack(planes, 3) * 65535 + [0, 32768, 32768]).round().clip(0, 65535).astype("<u2")
    test = support.encode(tmp_path / "t.mkv", support.yuv(codes, (1, 1)), "yuv444p16le", colorspace=tag, color_range=2)
    assert native.score(test, ref, metrics=["psnr", "ssim"]).metrics == {"psnr": np.inf, "ssim": 1}


def test_grey_against_the_same_grey_as_video(native, tmp_path):
    grey = pictures(2, 40, 48)[1][..., :1]
    video = packed(tmp_path / "v.mkv", np.concatenate([grey, *[np.full_like(grey, 128)] * 2], 3), color_range=2)
    plain = support.encode(tmp_path / "g.mkv", [[frame[..., 0]] for frame in grey], "gray")
    for test, ref in permutations((video, plain)):
        assert native.score(test, ref, metrics="psnr").metrics["psnr"] == np.inf


def test_a_filter_is_freed_without_the_collector(native, monkeypatch):
    """libvmaf writes its log only then."""
    pair, expected = pictures(2, 40, 48), native.score(*pictures(2, 40, 48), fps=30, metrics="vmaf").metrics
    monkeypatch.setattr(gc, "collect", None)
    gc.disable()
    try:
        assert native.score(*pair, fps=30, metrics="vmaf").metrics == expected
    finally:
        gc.enable()


@pytest.mark.parametrize(("limit", "size", "cause"), [("FSIZE", 300, "the disk may be full"), ("AS", 2**30, "memory")])
def test_vmaf_names_what_it_lacks(tmp_path, limit, size, cause):
    files = clips(tmp_path, size=(48, 64) if limit == "FSIZE" else (1440, 2560))
    command = [sys.executable, "-B", "-m", "cvvdp_client"]  # under the limit, Python would leave bytecode cut short
    limited = ["prlimit", f"--{limit.lower()}={size}", *command, "score", *files, "-m", "vmaf", "-n", "3"]
    done = subprocess.run(limited, capture_output=True, text=True, check=False, timeout=120)
    assert done.returncode in (2, 3) and not done.stdout and cause in done.stderr and "unexpected" not in done.stderr
