"""An object on a server scores as its file does, or gives one clear error."""

import base64
import json
import os
import traceback
from pathlib import Path

import numpy as np
import pytest

from batches import REPORTS, load, manifest
from certificates import certify
from cvvdp_client import InputError, score_batch
from origin import Origin, ffmpeg
from serve import free_port
from support import run_command

PATTERN = "-f lavfi -i testsrc2=s=96x64:r=24,noise=alls=12:allf=t"
SECRETS = ("hunter2", "5ec2e7", "X-Amz")


@pytest.fixture(scope="module")
def clips(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clips")
    ffmpeg(f"{PATTERN} -t 4 -pix_fmt yuv420p {folder}/ref.y4m")
    ffmpeg(f"-i {folder}/ref.y4m -crf 12 -g 24 {folder}/t.mp4 -frames:v 1 {folder}/t.png")
    ffmpeg(f"-i {folder}/t.mp4 -c copy {folder}/t.mkv -c copy {folder}/t.ts {folder}/t_96x64p24.yuv")
    return folder


def at(byte, what, times=1):
    """A fault for the first requests that reach that byte."""
    left = [times]

    def fault(_, first, stop):
        if stop > byte and left[0] and (first <= byte or times < 0):
            left[0] -= 1
            return what if isinstance(what, int) else (what, byte)

    return fault


@pytest.mark.parametrize("kind", ["ranges", "no ranges", "no etag", "weak etag", "gzip"])
@pytest.mark.parametrize("name", ["t.mp4", "t.mkv", "t.ts", "ref.y4m", "t_96x64p24.yuv", "t.png"])
def test_a_url_scores_as_its_file(native, origin, name, kind):
    origin.has_ranges, origin.compresses = kind not in ("no ranges", "gzip"), kind == "gzip"
    origin.etag = {"no etag": None, "weak etag": 'W/"{}"'}.get(kind, origin.etag)
    other = "t.png" if name == "t.png" else "ref.y4m"
    for options in ({}, {"start": 2.5})[: 1 + (name != "t.png")]:
        remote, local = native.score(f"{origin.url}/{name}", other, **options), native.score(name, other, **options)
        assert np.array_equal(remote.features, local.features) and remote.inputs == local.inputs


@pytest.mark.parametrize("has_ranges", [True, False])
@pytest.mark.parametrize(("what", "times"), [("cut", 3), ("stall", 1), (503, 2), (429, 1)])
def test_a_passing_fault_costs_only_time(cli, origin, what, times, has_ranges):
    origin.fault, origin.has_ranges = at(Path("t.mkv").stat().st_size // 2, what, times), has_ranges
    assert cli("score", "ref.y4m", f"{origin.url}/t.mkv", "-q", "--retry-for", 6) == cli(
        "score", "ref.y4m", "t.mkv", "-q"
    )


@pytest.mark.parametrize("name", ["t.mp4", "t.mkv", "t.ts", "ref.y4m"])
@pytest.mark.parametrize(
    ("what", "said"), [("cut", "was cut, still after 0.2 s"), (403, "403 Forbidden"), (503, "503")]
)
def test_a_lasting_fault_is_one_error_and_no_score(origin, name, what, said):
    origin.fault = at(Path(name).stat().st_size // 2, what, -1)
    done = run_command("score", f"{origin.url}/{name}", "ref.y4m", "--shortest", "--retry-for", 0.2, text=True)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert f"cannot read {origin.url}/{name}: " in done.stderr and said in done.stderr


@pytest.mark.parametrize("checks_version", [True, False])
def test_an_object_that_changes(native, origin, checks_version):
    origin.checks_version = checks_version
    origin.fault = lambda _, first, __: os.utime("ref.y4m") if first > 300_000 else None
    with pytest.raises(InputError, match="y4m changed while it was being read"):
        native.score("t.mp4", f"{origin.url}/ref.y4m")
    assert "If-Match" in origin.requests[-1][1]


def test_what_is_not_there(cli, origin):
    Path("empty.mp4").touch()
    origin.redirects = {"/loop": "/loop", "/file": f"file://{Path('t.mp4').absolute()}", "/bucket": "s3://b/t.mp4"}
    for url, said in (
        (f"{origin.url}/lost.mp4", "404 Not Found"),
        (f"{origin.url}/empty.mp4", "is empty"),
        (f"{origin.url}/loop", "redirects more than"),
        (f"{origin.url}/file", "redirects to something other"),
        (f"{origin.url}/bucket", "redirects to something other"),
        (f"http://127.0.0.1:{free_port()}/a.mp4", "refused"),
        ("http://127.0.0.1:x/a.mp4", "not a valid URL"),
        ("http://[::1/a.mp4", "not a valid URL"),
        ("ftp://127.0.0.1/a.mp4", "must be http, https or s3"),
    ):
        status, _, err = cli("score", url, "ref.y4m", "--retry-for", 0)
        assert status == 2 and said in err, err


def test_certificates_are_verified(native, origin, monkeypatch):
    certify(Path(), "localhost", certify(Path(), "ca"))
    with Origin(certificate="localhost") as secure:
        with pytest.raises(InputError, match="certificate is not trusted"):
            native.score(f"{secure.url}/t.mp4", "ref.y4m")
        monkeypatch.setenv("SSL_CERT_FILE", str(Path("ca.crt").absolute()))
        assert native.score(f"{secure.url}/t.mp4", "ref.y4m").jod == native.score("t.mp4", "ref.y4m").jod
        secure.redirects = {"/plain": f"{origin.url}/t.mp4"}
        for url, said in (
            (secure.url.replace("localhost", "127.0.0.1") + "/t.mp4", "certificate is not trusted"),
            (f"{secure.url}/plain", "other than https://"),
        ):
            with pytest.raises(InputError, match=said):
                native.score(url, "ref.y4m")


def test_a_proxy_is_used(native, origin, monkeypatch):
    monkeypatch.setenv("http_proxy", origin.url), monkeypatch.setenv("no_proxy", "")
    assert native.score(f"http://127.0.0.1:{free_port()}/t.mp4", "t.mp4").jod == 10
    assert origin.requests[0][0].startswith("http://")


def secret(origin, name):
    return origin.url.replace("//", "//me:hunter2@") + f"/{name}?X-Amz-Signature=5ec2e7&a=*"


def test_credentials_go_only_to_their_own_host(native, origin):
    with Origin() as other:
        origin.redirects = {"/away": f"{other.url}/t.mp4", "/here": "/t.mp4"}
        for name in ("away", "here"):
            assert native.score(secret(origin, name), "t.mp4").jod == 10
    assert {headers["Authorization"] for _, headers in origin.requests} == {
        f"Basic {base64.b64encode(b'me:hunter2').decode()}"
    }
    assert origin.requests[0][0] == "/away?X-Amz-Signature=5ec2e7&a=*"
    assert other.requests and not any(word in str(other.requests) for word in (*SECRETS, "Authorization"))


def test_secrets_appear_nowhere(cli, native, origin):
    test, ref, lost = (secret(origin, name) for name in ("t.mp4", "ref.y4m", "lost.mp4"))
    Path("out").mkdir(), os.chdir("out")
    Path("../m.csv").write_text(f"test,ref,min_jod\n{test},{ref},10\n{lost},{ref},\n")
    Path("../bad.csv").write_text(f"test,ref,min_jod\n{test},{ref},{test}\n")
    said = [
        cli("score", test, ref, "--html", "p.html", "--result", "a.csv", "-x", "--cache", "c", "--range", "full,auto"),
        cli("score", "-t", test, lost, "-r", ref, "--json", "--debug"),
        cli("score", test, ref, ref, f"--what={test}", "-d", test, "-d", ref),
        cli("score", test.replace("http", "ftp"), ref, "--debug"),
        cli("score", test.replace(origin.url[-5:], str(free_port())), ref, "--debug", "--retry-for", 0),
        cli("batch", "../m.csv", "--out", "o.json", "--cache", "c", "--per-frame", "f", "--shard", "1/1", *REPORTS),
        cli("batch", "-t", test, "-r", ref, "--out", "g.json"),
        cli("batch", "../bad.csv", "--debug"),
    ]
    assert [status for status, _, _ in said] == [0, 2, 2, 2, 2, 2, 0, 2] and f"{origin.url}/t.mp4" in said[0][1]
    with pytest.raises(InputError) as raised:
        native.score(lost, ref)
    said += [traceback.format_exception(raised.value), native.score(test, ref), score_batch([(test, ref)])]
    said += [(path, path.read_bytes()) for path in Path().rglob("*") if path.is_file()]
    assert not [(word, each) for each in said for word in SECRETS if word in str(each)]


def test_what_is_remote_opens_no_file_here(native, origin):
    Path("list.mp4").write_text("ffconcat version 1.0\nfile t.mp4\n")
    assert native.score("list.mp4", "t.mp4").jod == 10
    with pytest.raises(InputError, match="not an image or video that can be read"):
        native.score(f"{origin.url}/list.mp4", "t.mp4")


@pytest.mark.parametrize("etag", ['"{}"', None])
def test_the_cache_knows_an_object_without_fetching_it(cli, origin, etag):
    origin.etag = etag

    def batch(query):
        manifest(f"{origin.url}/t.mp4?{query},ref.y4m")
        origin.sent, (status, _, err) = 0, cli("batch", "m.csv", "--cache", "c", "--out", "out.json")
        assert status == 0
        return "reused 1" in err

    assert not batch("X-Amz-Signature=1") and batch("X-Amz-Signature=2")
    origin.sent = 0
    assert json.loads(cli("score", "t.mp4", "ref.y4m", "--json")[1])["jod"] == load()["pairs"][0]["jod"]
    cli("batch", "m.csv", "--cache", "c")
    assert (origin.sent <= 4096) == bool(etag) and batch("version=2") != bool(etag)
    ffmpeg("-i ref.y4m -crf 40 t.mp4")
    assert not batch("X-Amz-Signature=1")


@pytest.mark.parametrize("name", ["long.mp4", "ts/a.m3u8", "m4s/a.m3u8", "dash/a.mpd"])
def test_a_part_fetches_little_more_than_its_own_bytes(native, origin, name):
    ffmpeg(f"{PATTERN} -t 120 -pix_fmt yuv420p -preset veryfast -crf 2 -g 48 -sc_threshold 0 long.mp4")
    Path(name).parent.mkdir(exist_ok=True)
    if name != "long.mp4":
        kind = (
            "-seg_duration 2"
            if "dash" in name
            else f"-hls_playlist_type vod -hls_segment_type {'fmp4' if 'm4s' in name else 'mpegts'}"
        )
        ffmpeg(f"-i long.mp4 -c copy {kind} {name}")
    assert native.score(f"{origin.url}/{name}", "long.mp4", start=100, duration=4).jod == 10
    assert origin.sent < Path("long.mp4").stat().st_size * 0.25
