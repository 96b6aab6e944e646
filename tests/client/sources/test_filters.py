"""A filtered source is what FFmpeg's own command makes of it."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from batches import load, manifest
from cvvdp_client import InputError
from origin import ffmpeg
from reference.cases import pictures
from support import read


@pytest.fixture(autouse=True)
def clips(cli):
    ffmpeg("-f lavfi -i testsrc2=s=96x64:r=24:d=3 -pix_fmt yuv420p a.y4m")
    ffmpeg("-i a.y4m -qp 0 -g 12 a.mkv")


def luma(name, **options):
    return np.array([frame[0] for frame in read(name, pytest.fail, **options)[1]])


@pytest.mark.parametrize("source", ["a.y4m", "a.mkv"])
@pytest.mark.parametrize(
    "chain",
    [
        "pad=128:80:16:8,hflip",
        "crop='min(iw,64)':32:x=n/3:y=0",
        "crop=min(iw\\,64):32",
        "yadif",
        "yadif=1",
        "fps=12",
        "tmix=3",
        "trim=start_frame=5:end_frame=40,setpts=PTS-STARTPTS",
    ],
)
def test_it_gives_ffmpegs_frames_from_any_start(native, source, chain):
    ffmpeg(f"-i a.y4m -vf {chain} -qp 0 made.mp4")
    assert np.array_equal(luma(source, test_filter=chain), luma("made.mp4"))
    for start in (0, 1.25):
        result = native.score("made.mp4", source, ref_filter=chain, start=start)
        assert result.jod == 10 and not result.warnings and result.inputs["ref"]["filter"] == chain


def test_lanczos_scaling(native):
    ffmpeg("-i a.y4m -s 48x32 -qp 0 small.mp4")
    ffmpeg("-i small.mp4 -vf scale=96:64:flags=lanczos made.y4m")
    result = native.score("small.mp4", "a.y4m", test_filter="scale=96:64:flags=lanczos")
    assert result.jod == pytest.approx(native.score("made.y4m", "a.y4m").jod, abs=0.01)
    assert abs(result.jod - native.score("small.mp4", "a.y4m", test_filter="scale=96:64:flags=bilinear").jod) > 0.05


@pytest.mark.parametrize("name", ["b.y4m", "b.mp4"])
@pytest.mark.parametrize("order", ["tff", "bff"])
def test_deinterlacing_follows_the_field_order_and_drops_the_warning(name, order):
    ffmpeg(f"-i a.y4m -vf interlace={order} -flags +ildct -crf 5 {name}")
    ffmpeg(f"-i {name} -vf yadif=1,setfield=prog made.y4m")
    assert np.array_equal(luma(name, test_filter="yadif=1"), luma("made.y4m"))


def test_the_tags_follow_the_filter(native):
    ffmpeg(
        "-i a.y4m -pix_fmt yuv420p10le -colorspace bt2020nc -color_primaries bt2020 -color_trc smpte2084 -qp 0 pq.mkv"
    )
    mapping = "scale=out_transfer=bt709:out_primaries=bt709:out_color_matrix=bt709,format=yuv420p"
    for chain, expected in (
        ("hflip", ("PQ", "BT.2020", "bt2020", "limited", 10)),
        ("scale=out_range=full", ("PQ", "BT.2020", "bt2020", "full", 10)),
        ("format=gbrp16le", ("PQ", "BT.2020", None, "full", 16)),
        (mapping, ("SDR", "BT.709", "bt709", "limited", 8)),
    ):
        stated = read("pq.mkv", test_filter=chain)[0].interpretation()
        assert tuple(stated[key] for key in ("transfer", "primaries", "matrix", "range", "bit_depth")) == expected
    ffmpeg("-i a.y4m -colorspace bt709 -color_range tv -qp 0 tagged.mkv")
    assert native.score("tagged.mkv", "tagged.mkv", test_filter="scale=out_color_matrix=bt601:out_range=full").jod > 9.7


@pytest.mark.parametrize("code", range(1, 9))
def test_it_gets_an_upright_picture(native, code):
    picture, exif = pictures(1, 24, 40)[0][0], Image.Exif()
    exif[274] = code
    Image.fromarray(picture).save("a.png", exif=exif)
    upright = np.stack(read("a.png")[1][0], 2)
    assert native.score("a.png", upright[:16, :20], test_filter="crop=20:16:0:0").jod == 10


def test_arrays(native):
    video = pictures(5, 24, 40)[0]
    for each in (video, (video / 255).astype(np.float32)):
        assert native.score(each, each[:, ::-1], fps=30, test_filter="vflip").jod == 10


@pytest.mark.parametrize(
    ("chain", "said"),
    [
        *(
            (chain, "open no file or address")
            for chain in ("movie=a.y4m", "null,lut3d=a.cube", "metadata=print:file=x")
        ),
        *((chain, "open no file or address") for chain in ("sendcmd=f=x", "curves=plot=x", "subtitles=x", "deshake")),
        ("split[a][b];[a][b]hstack", "label or a branch"),
        ("scal=1:1", "did you mean 'scale'"),
        ("hflip,,vflip", "an empty filter"),
        ("scale='1", "never closed"),
        ("scale=what=1", "cannot be applied to a.mkv"),
        ("crop=500:500", "cannot be applied to a.mkv"),
        ("select=0", "leaves no frame"),
    ],
)
def test_what_is_refused(native, chain, said):
    with pytest.raises(InputError, match=said):
        native.score("a.mkv", "a.y4m", test_filter=chain)
    assert sorted(path.name for path in Path().iterdir()) == ["a.mkv", "a.y4m"]


def test_the_chain_is_in_the_caches_key_and_the_baseline(cli):
    manifest("a.mkv,a.y4m")
    assert cli("batch", "m.csv", "--cache", "c", "--out", "main.json")[0] == 0
    assert cli("batch", "m.csv", "--cache", "c", "--out", "out.json", "--test-filter", "gblur")[0] == 0
    blurred = json.loads(cli("score", "a.mkv", "a.y4m", "--cache", "c", "--test-filter", "gblur", "--json")[1])
    assert load()["pairs"][0]["jod"] == blurred["jod"] < 10 and cli("compare", "main.json", "out.json")[0] == 2
