"""`doctor` must notice an install that cannot score files."""

import json
import platform
import sys
from importlib import metadata

import av
import pytest

from cvvdp_client.sources import planes
from support import PINS


def test_it_scores_files_and_lists_the_versions(cli):
    status, out, err = cli("doctor", "--engine", "native", "--json")
    report = json.loads(out)
    assert (status, err, [step["status"] for step in report["steps"]]) == (0, "", ["ok", "ok"])
    assert float(report["steps"][0]["detail"].split()[-2]) == pytest.approx(PINS["doctor"]["jod"], abs=1e-4)
    assert report["versions"]["imagecodecs"] == metadata.version("imagecodecs")
    text = cli("doctor", "--engine", "native")[1]
    assert f"Python {platform.python_version()}, PyAV {av.__version__}, FFmpeg {av.ffmpeg_version_info}" in text
    assert "not installed: onnxruntime-gpu" in text


def test_a_library_that_refuses_our_call(cli, monkeypatch):
    real = av.open
    monkeypatch.setattr(av, "open", lambda name, mode, *_, **__: real(name, mode, **{} if mode == "w" else {"x": 1}))
    status, out, _ = cli("doctor", "--engine", "native")
    assert status == 3 and "video    FAILED       unexpected TypeError" in out and "picture  ok" in out


def test_a_library_that_does_not_load(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "av", None)
    status, out, _ = cli("doctor", "--engine", "native", "--json")
    assert status == 3 and not json.loads(out)["ok"] and json.loads(out)["versions"]["FFmpeg"] is None


def test_a_reader_that_gives_wrong_pixels(cli, monkeypatch):
    split = planes.split
    monkeypatch.setattr(planes, "split", lambda frame: (split(frame)[0][::-1], None))
    status, out, _ = cli("doctor", "--engine", "native")
    assert status == 3 and out.count("and should score") == 2
