"""Files, pipes, wildcards and interruptions, where Windows differs. Most must hold on every system."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import av
import psutil
import pytest

from cvvdp_client.batch import runner
from cvvdp_client.cli import score
from cvvdp_client.sources.contents import Contents
from cvvdp_client.system import outputs, resources
from reference.cases import pictures, write_y4m
from support import COMMAND, ROOT, run_command

TEST, REF = pictures(6, 24, 32)
on_windows = pytest.mark.skipif(sys.platform != "win32", reason="only Windows can have this fault")


@pytest.fixture(autouse=True)
def _clips():
    Path("enc", "é").mkdir(parents=True)
    for name, video in (("enc/a.y4m", TEST), ("enc/é/b.y4m", TEST // 2), ("ref.y4m", REF)):
        write_y4m(Path(name), video)
    Path("m.csv").write_text("test,ref\nenc\\a.y4m,ref.y4m\n.\\enc\\é\\b.y4m,enc\\..\\ref.y4m\n", "utf-8")


def pairs(name="out.json"):
    return json.loads(Path(name).read_text())["pairs"]


@on_windows
def test_a_test_on_another_drive(cli):
    drive = next(each for each in ("C:/", "D:/") if each[:2] != Path.cwd().drive.upper())
    with tempfile.TemporaryDirectory(dir=drive) as folder:
        test = write_y4m(Path(folder, "a.y4m"), TEST)
        Path("m.csv").write_text(f"test,ref\n{test},ref.y4m\nenc/a.y4m,ref.y4m")
        assert cli("batch", "m.csv", "--shard", "1/1", "--out", "out.json")[0] == 0
        assert cli("batch", "-t", test, "enc/a.y4m", "-r", "ref.y4m", "--baseline", "out.json", "--max-drop", 0)[0] == 0
    assert [pair["name"] for pair in pairs()] == [test.as_posix(), "enc/a.y4m"]
    assert pairs()[0]["jod"] == pairs()[1]["jod"]


@pytest.mark.parametrize("system", ["linux", "windows"])
def test_a_baseline_from_either_system_matches(cli, system):
    """The one from Windows was made under Wine."""
    baseline = ROOT / "tests" / "stored" / f"baseline-{system}-3.json"
    assert cli("batch", "m.csv", "--baseline", baseline, "--max-drop", 1e-5, "--out", "out.json")[0] == 0
    assert [pair["name"] for pair in pairs()] == ["enc/a.y4m", "enc/é/b.y4m"]
    assert [pair["test"] for pair in pairs()] == [pair["test"] for pair in pairs(baseline)]
    assert cli("compare", "out.json", baseline, "--max-drop", 1e-5)[0] == 0


def test_wildcards_in_a_folder_with_brackets(cli):
    Path("enc").rename("[1080p] enc")
    assert cli("batch", "-t", Path("[1080p] enc", "**", "*.y4m"), "-r", "r?f.y4m", "--out", "out.json")[0] == 0
    assert [pair["name"] for pair in pairs()] == ["[1080p] enc/a.y4m", "[1080p] enc/é/b.y4m"]


@on_windows
def test_every_word_is_expanded_as_a_shell_would(cli):
    done = run_command("score", "enc\\*.y4m", "r*.y4m", "-q", "--ref-filter", "crop=iw*1:ih", text=True)
    assert done.stdout == cli("score", "enc/a.y4m", "ref.y4m", "-q")[1] and not done.stderr


def test_memory_is_counted(cli):
    assert 0 < resources.allowance(None) < psutil.virtual_memory().total
    huge = {"resolution": [16384, 16384], "max_luminance": 200, "pixels_per_degree": 60}
    Path("display_models.json").write_text(json.dumps({"huge": huge}))
    words = ("-c", "display_models.json", "-d", "huge", "--full-screen-resize", "nearest", "--fps", 960)
    status, _, err = cli("score", "enc/a.y4m", "ref.y4m", *words)
    assert status == 2 and "GB of memory" in err


def test_redirected_output_is_utf_8():
    Path("enc/a.y4m").rename("日本語.y4m")
    done = run_command("score", "-t", "日本語.y4m", "なし.y4m", "-r", "ref.y4m")
    assert "日本語.y4m" in done.stdout.decode() and "なし.y4m" in done.stderr.decode()


def test_a_closed_pipe_is_no_error():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*COMMAND, "displays"], stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_a_pipe_that_does_not_block_gets_all_of_a_report():
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    code = "from cvvdp_client.system.streams import write_all; write_all(1, bytes(200_000))"
    with subprocess.Popen([sys.executable, "-c", code], stdout=writer) as process, os.fdopen(reader, "rb") as pipe:
        os.close(writer)
        pipe.peek(1)
        time.sleep(0.5)  # for the pipe to fill
        assert len(pipe.read()) == 200_000 and process.wait() == 0


def test_a_video_goes_to_a_stream(capfdbinary):
    """Its writer opens the temporary file by its name."""
    with outputs.atomic(Path("/dev/stdout")) as temporary, av.open(f"file:{temporary}", "w", "yuv4mpegpipe") as file:
        stream = file.add_stream("wrapped_avframe", 30, width=32, height=24, pix_fmt="yuv420p")
        file.mux(stream.encode(av.VideoFrame(32, 24, "yuv420p")))
    assert capfdbinary.readouterr().out.startswith(b"YUV4MPEG2 W32 H24")


@on_windows
def test_an_output_that_is_held_open_is_refused_before_any_scoring(cli, monkeypatch):
    assert cli("batch", "m.csv", "--csv", "r.csv")[0] == 0
    before = set(Path().iterdir())
    monkeypatch.setattr(runner.Runner, "run", pytest.fail)
    with Path("r.csv").open():
        status, _, err = cli("batch", "m.csv", "--csv", "r.csv")
    assert status == 2 and "r.csv: another program has it open" in err and set(Path().iterdir()) == before


@on_windows
@pytest.mark.parametrize("seconds", [0.3, 60])
def test_an_output_that_is_opened_during_the_run_loses_nothing(cli, monkeypatch, seconds):
    Path("r.csv").write_text("old")
    held = []

    def hold(*_):
        held.append(Path("r.csv").open())  # noqa: SIM115
        (timer := threading.Timer(seconds, held[0].close)).daemon = True
        timer.start()

    monkeypatch.setattr(score, "_print", hold)
    status, _, err = cli("score", "enc/a.y4m", "ref.y4m", "--result", "r.csv")
    held[0].close()
    written = Path("r.csv") if seconds < 1 else Path(err.strip().partition("the new one is ")[2])
    assert status == (0 if seconds < 1 else 2) and "a.y4m" in written.read_text()


@on_windows
@pytest.mark.parametrize(
    ("words", "cause"), [(("--csv", "a?.csv"), "cannot hold '?'"), (("--csv", "R", "--junit", "r"), "another output")]
)
def test_names_that_windows_cannot_keep_apart_or_at_all(cli, words, cause):
    status, _, err = cli("batch", "m.csv", *words)
    assert status == 2 and cause in err


def test_a_change_that_keeps_the_size_and_the_mtime_is_seen():
    contents, status = Contents(), Path("ref.y4m").stat()
    before = contents.of("ref.y4m")
    time.sleep(0.05)  # the file system's clock is coarse
    with Path("ref.y4m").open("r+b") as file:
        file.seek(200)
        file.write(b"other")
    os.utime("ref.y4m", ns=(status.st_atime_ns, status.st_mtime_ns))
    assert contents.of("ref.y4m").sha256 != before.sha256


def test_ctrl_c_ends_a_batch_before_its_pairs_do(cli, monkeypatch):
    stopped = []

    def score_for_ever(self, _):
        time.sleep(0.2)  # until the main thread waits
        signal.raise_signal(signal.SIGINT)
        deadline = time.monotonic() + 20
        while not self._stopped and time.monotonic() < deadline:
            time.sleep(0.02)
        stopped.append(self._stopped)
        return iter(())

    monkeypatch.setattr(runner.Runner, "_records", score_for_ever)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    assert cli("batch", "m.csv", "--jobs", 1)[0] == 130 and stopped == [True]


def test_a_local_cluster_leaves_no_worker_behind(cli):
    """On Windows, Dask waits for the clock to show the same time thrice, which Wine's finer one never does."""
    Path("sitecustomize.py").write_text("import time; time.time = lambda exact=time.time: exact() // 2**-6 * 2**-6")
    words, mark = ("score", "enc/a.y4m", "ref.y4m", "-q"), str(Path.cwd())
    done = run_command(*words, "--cluster", "local:1", env=os.environ | {"PYTHONPATH": mark}, text=True, timeout=100)
    assert (done.returncode, done.stdout, done.stderr) == (0, cli(*words)[1], "")
    left = [each for each in psutil.process_iter(["cwd"]) if each.info["cwd"] == mark and each.pid != os.getpid()]
    assert not psutil.wait_procs(left, 10)[1]
