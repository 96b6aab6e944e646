"""Decoding that begins before the command has loaded changes no result and no message."""

import subprocess
import sys

import pytest
from PIL import Image

from cvvdp_client import InputError, resources
from cvvdp_client.media import files, head_start
from reference.cases import pictures
from support import encode, yuv

TEST, REF = pictures(5, 32, 48)


@pytest.fixture(autouse=True)
def _clips(cli, monkeypatch):
    monkeypatch.setattr(resources, "cores", lambda: 2)
    for name, video in (("test.mp4", TEST), ("ref.mp4", REF)):
        encode(name, yuv(video), codec="libx264")


def test_the_command_takes_over_the_open_clips(cli, native, monkeypatch):
    expected = native.score("test.mp4", "ref.mp4").jod
    monkeypatch.setattr(files, "Container", None)
    assert cli("score", "-q", "test.mp4", "ref.mp4") == (0, f"{expected:.4f}\n", "")


def test_a_clip_named_twice_is_read_from_its_start_each_time(cli, native):
    expected = native.score("test.mp4", "ref.mp4").jod
    assert cli("score", "-q", "-t", "test.mp4", "ref.mp4", "-r", "ref.mp4") == (0, f"{expected:.4f}\n10.0000\n", "")


@pytest.mark.parametrize("keep", [0, 30, 2000])
def test_a_damaged_clip_is_explained_as_ever(cli, native, tmp_path, keep):
    (tmp_path / "cut.mp4").write_bytes((tmp_path / "test.mp4").read_bytes()[:keep])
    with pytest.raises(InputError) as error:
        native.score("cut.mp4", "ref.mp4")
    status, out, err = cli("score", "cut.mp4", "ref.mp4")
    assert (status, out) == (2, "") and str(error.value) in err


def test_a_photo_under_a_clip_s_name_keeps_its_own_reader(cli, native):
    for name, picture in (("a", TEST[0]), ("b", REF[0])):
        for suffix in ("jpg", "mov"):
            Image.fromarray(picture).save(f"{name}.{suffix}", "JPEG")
    assert cli("score", "-q", "a.mov", "b.mov")[1] == f"{native.score('a.jpg', 'b.jpg').jod:.4f}\n"


def test_nothing_outlives_the_command_or_overrides_threads(cli):
    assert cli("score", "test.mp4", "ref.mp4", "--no-such-flag")[0] == 2
    assert head_start.claim("test.mp4") is None
    with head_start.on(["test.mp4", "ref.mp4", "--threads=1"]):
        assert head_start.claim("test.mp4") is None


def test_it_does_not_wait_for_numpy():
    program = """
import sys
from cvvdp_client import cli, resources
from cvvdp_client.media import head_start
resources.cores = lambda: 2
with head_start.on(["test.mp4", "ref.mp4"]):
    print(head_start.claim("ref.mp4").head[0].width, "numpy" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", program]) == b"48 False\n"
