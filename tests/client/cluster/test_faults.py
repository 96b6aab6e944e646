"""Workers and schedulers that die, freeze, come late or differ."""

import gc
import json
import os
import shutil
import signal
import subprocess
import threading
from pathlib import Path

import psutil
import pytest
from distributed import Security

from batches import load, manifest
from certificates import certify
from clusters import CHUNK, HOOK, Cluster, assert_same, short_chunks
from cvvdp_client import EngineError, InputError, Scorer, score, score_batch
from cvvdp_client.cluster import feeder
from cvvdp_client.sources import contents
from origin import Origin, ffmpeg
from reference.cases import write_y4m
from serve import free_port
from support import COMMAND, run_command, wait_until
from titles import LENGTH, three_shots

TEST, REF = three_shots()


def once(signal_name):
    """The first worker that is in the middle of a later chunk sends itself that signal."""
    return f"""
    def strike(run):
        if run.job.start and run._done == 3:
            try:
                os.mkdir({str(Path("struck").absolute())!r})
            except FileExistsError:
                return
            os.kill(os.getpid(), signal.{signal_name})
    each_frame(strike)
    """


@pytest.mark.parametrize("through_triton", [False, True])
def test_a_killed_worker_changes_nothing(cluster, cli, pair, request, through_triton):
    """A title from a URL, and then a batch against a baseline."""
    engine = ["--server", request.getfixturevalue("server").address] if through_triton else []
    with Origin() as origin:
        words = ["score", f"{origin.url}/test.mp4", f"{origin.url}/ref.mp4", "--json", "--shots", *engine]
        with cluster.hooked(once("SIGKILL")):
            assert cli(*words, "--cluster", cluster.address) == (local := cli(*words)) and local[0] == 0
    Path("struck").rmdir()
    cluster.refill()
    manifest("test.mp4,ref.mp4,a", "ref.mp4,ref.mp4,b", "ref.mp4,test.mp4,c", header="test,ref,name")
    assert cli("batch", "m.csv", "--out", "main.json", *engine)[0] == 0
    words = ["batch", "m.csv", "--baseline", "main.json", "--max-drop", 0, "--out", "new.json", *engine]
    with cluster.hooked(once("SIGKILL")):
        assert cli(*words, "--cluster", cluster.address)[0] == 0
    assert load("new.json")["pairs"] == load("main.json")["pairs"] and Path("struck").exists()
    assert {each["engine"] for each in load("new.json")["pairs"]} == {"triton" if through_triton else "native"}


def test_a_frozen_worker_changes_nothing(native, pair, tmp_path, monkeypatch):
    short_chunks(monkeypatch)
    with Cluster(tmp_path, frozen_after="10s") as cluster, cluster.hooked(once("SIGSTOP")):
        assert_same(score(*pair, cluster=cluster.address), native.score(*pair))
    assert Path("struck").exists()


def test_without_workers_it_says_so_and_waits(cli, native, pair, tmp_path):
    with Cluster(tmp_path, workers=0) as cluster:
        status, out, err = cli("score", *pair, "--cluster", cluster.address, "--timeout", 1)
        assert (status, out) == (3, "") and "has no workers; waiting up to 1 s" in err and "has had no workers" in err
        wait_until(lambda: not cluster.tasks())
        words = [*COMMAND, "score", *pair, "--json", "--cluster", cluster.address]
        with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as client:
            assert "has no workers" in client.stderr.readline()
            cluster.add_worker("--nthreads", 3)
            out, err = client.communicate()
    assert (json.loads(out), err) == (native.score(*pair).to_dict(), "")


def test_no_scheduler(cli, pair, monkeypatch):
    monkeypatch.setattr("cvvdp_client.cluster.connection._CONNECT_SECONDS", 0.5)
    manifest(*(f"test.mp4,ref.mp4,{index}" for index in range(50)), header="test,ref,name")
    for words in (["score", *pair], ["batch", "m.csv"]):
        status, _, err = cli(*words, "--cluster", f"127.0.0.1:{free_port()}")
        assert status == 3 and "no Dask scheduler answers at 127.0.0.1" in err


def test_a_lost_scheduler_is_exit_3_and_the_cache_keeps_what_was_done(cluster, cli, native, pair, tmp_path):
    """The second chunk never ends, so the later ones finish out of turn."""

    def kill_scheduler():
        wait_until(lambda: len([*Path("cache").rglob("ahead-*")]) == 4)
        doomed.scheduler.kill()

    with Cluster(tmp_path, workers=0) as doomed:
        doomed.add_worker("--nthreads", 2)
        with doomed.hooked(f"each_frame(lambda run: time.sleep(600 * (run.job.start == {CHUNK})))"):
            threading.Thread(target=kill_scheduler).start()
            status, out, err = cli("score", *pair, "--cache", "cache", "--cluster", doomed.address)
            doomed.scheduler.wait()
        doomed.client.close(timeout=1)
    assert (status, out) == (3, "") and "scheduler" in err and len(err.splitlines()) == 1
    shutil.copytree("cache", "for-here")
    with cluster.hooked(f"each_frame(lambda run: 1 / (run.job.start == {CHUNK}))"):
        assert_same(score(*pair, cache="cache", cluster=cluster.address), native.score(*pair))
    assert_same(native.score(*pair, cache="for-here"), native.score(*pair))


@pytest.mark.parametrize("command", [["score", "test.mp4", "ref.mp4"], ["batch", "-t", "test.mp4", "-r", "ref.mp4"]])
def test_ctrl_c_cancels_the_tasks(cluster, pair, command):
    mark = Path("frames").absolute()
    with cluster.hooked(f"each_frame(lambda run: (open({str(mark)!r}, 'a').write('x'), time.sleep(0.5)))"):
        with subprocess.Popen([*COMMAND, *command, "--cluster", cluster.address], stderr=subprocess.PIPE) as client:
            wait_until(mark.exists)
            client.send_signal(signal.SIGINT)
            assert (client.wait(), client.stderr.read()) == (130, b"interrupted\n")
        cluster.client.gather([cluster.client.submit(int, workers=[each], pure=False) for each in cluster.workers])
    assert len(mark.read_text()) < LENGTH / 2
    wait_until(lambda: not cluster.tasks())


@pytest.mark.parametrize("pack_seconds", [10, 1e-9], ids=["in one task", "queued behind it"])
def test_a_pair_that_kills_workers_spoils_only_itself(native, pair, tmp_path, monkeypatch, pack_seconds):
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES", "0")
    monkeypatch.setattr(feeder, "_LINGER", 1)
    monkeypatch.setattr(feeder, "PACK_SECONDS", pack_seconds)
    shutil.copy("test.mp4", "fatal.mp4")
    crash = "each_frame(lambda run: 'fatal' in run.test and (time.sleep(0.5), os._exit(1)))"
    with Cluster(tmp_path, workers=0) as cluster:
        cluster.start_worker(["--nanny", "--preload", HOOK + crash])
        pairs = [("fatal.mp4", "test.mp4"), pair]
        bad, good = score_batch(pairs, cluster=cluster.address, duration=1)["pairs"]
    assert good["jod"] == native.score(*pair, duration=1).jod
    assert bad["error"]["exit_code"] == 3 and "its task has killed" in bad["error"]["message"]


def test_a_pair_that_is_too_large_for_its_worker_is_refused_with_the_amount(native, pair, tmp_path):
    ffmpeg("-f lavfi -i testsrc2=s=1920x1080:r=30 -frames:v 12 -preset ultrafast big.mp4")
    with Cluster(tmp_path, workers=0) as cluster:
        cluster.add_worker("--memory-limit", "400MB")
        big, small = score_batch([("big.mp4", "big.mp4"), pair], cluster=cluster.address)["pairs"]
    assert "needs 0.68 GB of memory" in big["error"]["message"] and "on worker tcp://" in big["error"]["message"]
    assert small["jod"] == native.score(*pair).jod


def test_tasks_that_fit_only_one_by_one_take_turns(native, pair, tmp_path, monkeypatch):
    short_chunks(monkeypatch)
    ffmpeg("-f lavfi -i testsrc2=s=1920x1080:r=30 -frames:v 48 -preset ultrafast -g 8 big.mp4")
    with Cluster(tmp_path, workers=0) as cluster:
        cluster.add_worker("--memory-limit", "1100MB", "--nthreads", 3)
        assert score("big.mp4", "big.mp4", cluster=cluster.address).frames == 48
        (peak,) = cluster.client.run(eval, "open('/proc/self/status').read().split('VmHWM:')[1].split()[0]").values()
    assert int(peak) * 1024 < 0.95 * 1100e6


@pytest.mark.parametrize(
    ("code", "said"),
    [
        ("patch.object(cvvdp_client, '__version__', '9.9').start()", r"has cvvdp-client 9\.9 .* and this is"),
        ("patch('cvvdp_client.cluster.messages._code', lambda: 'other').start()", r"\(other\), and this is"),
        ("patch.dict('sys.modules', {'cvvdp_client.cluster.worker': None}).start()", "does each have cvvdp-client"),
        (
            """
            from dataclasses import replace
            from cvvdp_client.scoring import pool
            def other(job, *rest, of=pool.Part.of):
                return replace(of(job, *rest), calibration=replace(job.calibration, mask_p=2.0))
            patch.object(pool.Part, "of", other).start()
            """,
            "another calibration",
        ),
    ],
    ids=["version", "code", "absent", "calibration"],
)
def test_a_worker_of_another_kind_is_never_pooled(cluster, remote, pair, code, said):
    with Origin() as origin, cluster.hooked(code), pytest.raises(EngineError, match=said):
        remote.score(f"{origin.url}/test.mp4?token=hunter2", pair[1])
    assert "hunter2" not in (cluster.folder / "log").read_text()


@pytest.mark.parametrize("frame", [2 * CHUNK, 2 * CHUNK - 5])
def test_chunks_that_differ_in_a_shared_frame_are_never_pooled(cluster, remote, pair, frame):
    code = f"""
    from cvvdp_client.sources.source import Source
    def frames(self, start=0, *rest, read=Source.frames):
        for number, picture in enumerate(read(self, start, *rest), start):
            is_wrong = number == {frame} and start > {CHUNK}
            yield picture._replace(planes=tuple(plane ^ 1 for plane in picture.planes)) if is_wrong else picture
    patch.object(Source, "frames", frames).start()
    """
    with cluster.hooked(code), pytest.raises(EngineError, match=f"decode frame {frame} of test.mp4 or ref.mp4"):
        remote.score(*pair)


@pytest.mark.skipif(not Path("/proc/self/cwd").exists(), reason="needs Linux")
@pytest.mark.parametrize("is_large", [False, True])
def test_a_worker_that_sees_another_file_under_the_path(cluster, remote, native, pair, monkeypatch, is_large):
    """Through /proc/self/cwd, one path leads each process into its own folder."""
    sizes = {"_LARGE": 1 if is_large else 2**26, "_SAMPLE_BYTES": 8}
    for name, value in sizes.items():
        monkeypatch.setattr(contents, name, value)
    name, theirs = "/proc/self/cwd/t.y4m", cluster.folder / "t.y4m"
    data = bytearray(write_y4m(Path("t.y4m"), TEST).read_bytes())
    with cluster.hooked(f"patch.multiple('cvvdp_client.sources.contents', **{sizes}).start()"):
        theirs.unlink(missing_ok=True)
        with pytest.raises(InputError, match=r"on worker .* cannot read"):
            remote.score(name, pair[1])
        theirs.write_bytes(data)
        assert_same(remote.score(name, pair[1]), native.score(name, pair[1]))
        data[1000] ^= 1
        theirs.write_bytes(data)
        with pytest.raises(InputError, match=r"on worker .* is not the file that the client sees"):
            remote.score(name, pair[1])


def test_a_file_that_changes_on_the_way(cluster, remote, pair):
    write_y4m(Path("t.y4m"), TEST)
    change = f"each_frame(lambda run: os.pwrite(os.open({str(Path.cwd() / 't.y4m')!r}, os.O_WRONLY), b'ab', 999))"
    with cluster.hooked(change), pytest.raises(InputError, match=r"changed while|is not the file"):
        remote.score("t.y4m", pair[1])


def test_a_client_that_fails_to_start_leaves_nothing_for_the_garbage_collector(cli, pair):
    """Closing it from there could deadlock. Without certificates, TLS fails before Dask cleans up by itself."""
    gc.disable()
    try:
        before = set(threading.enumerate())
        assert cli("score", *pair, "--cluster", "tls://127.0.0.1:1")[0] == 3
        assert not [thread for thread in set(threading.enumerate()) - before if thread.name == "IO loop"]
    finally:
        gc.enable()


def test_tls(cli, native, pair, tmp_path, monkeypatch):
    monkeypatch.setattr("cvvdp_client.cluster.connection._CONNECT_SECONDS", 2)
    certify(tmp_path, "localhost", certify(tmp_path, "ca"))
    certify(tmp_path, "stranger")
    ca, cert, key = (str(tmp_path / name) for name in ("ca.crt", "localhost.crt", "localhost.key"))
    flags, own = ["--tls-ca-file", ca, "--tls-cert", cert, "--tls-key", key], ["--tls-cert", cert, "--tls-key", key]
    security = Security(tls_ca_file=ca, tls_client_cert=cert, tls_client_key=key, require_encryption=True)
    with Cluster(tmp_path, 1, [*flags, "--protocol", "tls"], security) as cluster:
        words, expected = ["score", *pair, "-q", "--cluster", cluster.address], f"{native.score(*pair).jod:.4f}\n"
        assert cli(*words, "--tls-ca", ca, *own) == (0, expected, "")
        assert cli(*words)[0] == cli(*words, "--tls-ca", "stranger.crt", *own)[0] == 3
        settings = {"CA_FILE": ca, "CLIENT__CERT": cert, "CLIENT__KEY": key}
        variables = {f"DASK_DISTRIBUTED__COMM__TLS__{name}": value for name, value in settings.items()}
        assert run_command(*words, env=os.environ | variables, text=True).stdout == expected


def test_local_workers_stay_on_loopback_and_end_with_their_scorer(native, pair):
    me = psutil.Process()
    before, listening = set(me.children(True)), set(me.net_connections())
    with Scorer(cluster="local:2") as scorer:
        assert_same(scorer.score(*pair), native.score(*pair))
        started = set(me.children(True)) - before
        sockets = {each for process in (me, *started) for each in process.net_connections()} - listening
        assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
    wait_until(lambda: not any(each.is_running() and each.status() != "zombie" for each in started))


def test_local_workers_say_nothing_and_end_when_their_client_is_killed(native, pair):
    done = run_command("score", *pair, "-q", "--cluster", "local", text=True)
    assert (done.stdout, done.stderr) == (f"{native.score(*pair).jod:.4f}\n", "")
    code = "import cvvdp_client; scorer = cvvdp_client.Scorer(cluster='local:1'); print(flush=True); input()"
    with subprocess.Popen([COMMAND[0], "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as client:
        client.stdout.readline()
        started = psutil.Process(client.pid).children(True)
        client.kill()
    wait_until(lambda: not any(each.is_running() and each.status() != "zombie" for each in started))
    assert started
