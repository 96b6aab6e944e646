"""HLS and DASH score as the MP4 that they were packaged from, and every segment is accounted for."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from batches import load, manifest
from cvvdp_client import InputError
from origin import Origin, ffmpeg
from titles import Killed, kill_at

HLS, DASH = "-f hls -hls_time 1 -hls_playlist_type vod", "-f dash -seg_duration 1"
PACKAGINGS = {
    "ts.m3u8": HLS,
    "ts-ranges.m3u8": f"{HLS} -hls_flags single_file",
    "m4s.m3u8": f"{HLS} -hls_segment_type fmp4",
    "m4s-ranges.m3u8": f"{HLS} -hls_segment_type fmp4 -hls_flags single_file",
    "timeline.mpd": DASH,
    "numbers.mpd": f"{DASH} -use_timeline 0",
    "times.mpd": f"{DASH} -media_seg_name $RepresentationID$-$Time$.m4s",
    "list.mpd": f"{DASH} -use_template 0",
    "ranges.mpd": f"{DASH} -single_file 1 -global_sidx 1",
}
RUNGS = {"96x64": 20, "80x56": 26, "64x48": 32, "48x32": 38}


@pytest.fixture(scope="module")
def clips(tmp_path_factory):
    folder = tmp_path_factory.mktemp("packaged")
    ffmpeg(f"-f lavfi -i testsrc2=s=96x64:r=24:d=4.5 -pix_fmt yuv420p {folder}/ref.y4m")
    ffmpeg(f"-i {folder}/ref.y4m -f lavfi -i sine=d=4.5 -crf 18 -g 24 -sc_threshold 0 {folder}/t.mp4")
    for name, words in PACKAGINGS.items():
        (folder / name).mkdir()
        ffmpeg(f"-i {folder}/t.mp4 -c copy {words} {folder}/{name}/{name}")
    for size, crf in RUNGS.items():
        ffmpeg(f"-i {folder}/ref.y4m -s {size} -crf {crf} -g 24 -sc_threshold 0 {folder}/{size}.mp4")
    rungs = " ".join([*(f"-i {folder}/{size}.mp4" for size in RUNGS), *(f"-map {index}" for index in range(4))])
    (folder / "hls").mkdir(), (folder / "dash").mkdir()
    ffmpeg(f"{rungs} -c copy {DASH} {folder}/dash/a.mpd")
    lines = ["#EXTM3U", '#EXT-X-STREAM-INF:BANDWIDTH=9,CODECS="mp4a.40.2"', "sound.m3u8"]
    for index, size in enumerate(RUNGS):
        ffmpeg(f"-i {folder}/{size}.mp4 -c copy {HLS} {folder}/hls/v{index}_.m3u8")
        lines += [f"#EXT-X-STREAM-INF:BANDWIDTH={400 - index}000,RESOLUTION={size}", f"v{index}_.m3u8"] * 2
    (folder / "hls" / "a.m3u8").write_text("\n".join(lines))
    return folder


def edit(name, old, new):
    text = Path(name).read_text()
    assert re.search(old, text, re.S)
    Path(name).write_text(re.sub(old, new, text, count=1, flags=re.S))


@pytest.mark.parametrize("name", PACKAGINGS)
def test_any_packaging_scores_as_the_mp4(native, origin, name):
    whole = native.score("t.mp4", "ref.y4m")
    for given in (f"{name}/{name}", f"{origin.url}/{name}/{name}"):
        for start in (0, 23, 60, 100):
            result = native.score(given, "ref.y4m", start=start / 24)
            assert np.array_equal(result.features, whole.features[:, start:]) and not result.warnings


def test_dash_as_other_packagers_write_it(native, origin):
    whole, path = native.score("t.mp4", "ref.y4m").jod, "timeline.mpd/timeline.mpd"
    edit(path, r'<S t="0" d="(\d+)" r="3" />\s*<S d="\d+" />', r'<S t="0" d="\1" r="-1"/>')
    edit(path, r"(<Representation.*?>)(\s*<SegmentTemplate.*?</SegmentTemplate>)", r"\2\1")
    edit(path, "<Period", "<BaseURL>timeline.mpd/</BaseURL><Period")
    shutil.move(path, "moved.mpd")
    edit("ranges.mpd/ranges.mpd", "<SegmentList.*?</SegmentList>", '<SegmentBase indexRange="0-9"/>')
    origin.redirects = {"/a/b/play": "/moved.mpd"}
    for name in ("moved.mpd", f"{origin.url}/a/b/play", "ranges.mpd/ranges.mpd"):
        assert native.score(name, "ref.y4m").jod == whole


def test_segments_that_each_start_their_clock_anew(native, origin):
    lines = ["#EXTM3U"]
    for second in range(4):
        ffmpeg(f"-i ref.y4m -ss {second} -t 1 -c:v libx264 -qp 0 {second}.ts")
        lines += ["#EXT-X-DISCONTINUITY", "#EXTINF:1.0,", f"{second}.ts"]
    Path("a.m3u8").write_text("\r\n".join([*lines, "#EXT-X-ENDLIST"]), "utf-8-sig")
    assert [native.score("a.m3u8", "ref.y4m", shortest=True, start=start).jod for start in (0, 2.5)] == [10, 10]


@pytest.mark.parametrize("is_remote", [False, True])
@pytest.mark.parametrize("index", [0, 2, 3])
@pytest.mark.parametrize("segment", ["ts.m3u8/ts{}.ts", "m4s.m3u8/m4s{}.m4s", "timeline.mpd/chunk-stream0-0000{}.m4s"])
def test_a_missing_or_short_segment_is_named(native, origin, segment, index, is_remote):
    path = Path(segment.format(index + ("mpd" in segment)))
    playlist, data = f"{origin.url}/" * is_remote + f"{path.parent}/{path.parent}", path.read_bytes()
    sizes = [None, 0, len(data) // 2 + 1, *(len(data) // 188 * share // 10 * 188 for share in (1, 3, 5, 7))]
    for size in sizes:
        path.unlink() if size is None else path.write_bytes(data[:size])
        with pytest.raises(InputError, match=path.name):
            native.score(playlist, "ref.y4m", shortest=True)


@pytest.mark.parametrize("index", [0, 1, 3])
def test_a_segment_that_is_sound_but_has_too_few_frames(native, origin, index):
    ffmpeg(f"-i t.mp4 -an -t 4 -c copy {HLS} a.m3u8")
    edit("a.m3u8", r"#EXTINF:[0-9.]+,\na4.ts\n|(?=#EXT-X-ENDLIST)", "")
    shutil.move(f"a{index}.ts", "whole.ts")
    ffmpeg(f"-copyts -i whole.ts -c copy -frames:v 13 -muxdelay 0 a{index}.ts")
    with pytest.raises(InputError, match=rf"a{index}\.ts"):
        native.score("a.m3u8", "ref.y4m", shortest=True)


@pytest.mark.parametrize(
    ("name", "old", "new", "said"),
    [
        ("ts.m3u8", "#EXTINF", '#EXT-X-KEY:METHOD=AES-128,URI="k"\n#EXTINF', r"is encrypted \(AES-128\)"),
        ("ts.m3u8", "ts1.ts", "#EXT-X-GAP\nts1.ts", "ts1.ts, which it marks as a gap"),
        ("ts.m3u8", r"#EXTINF[^\n]*\n(?=ts1)", "", "has 5 URIs, and 4 tags"),
        ("ts.m3u8", r"ts4\.ts.*", "", "has 4 URIs, and 5 tags"),
        ("ts.m3u8", "#EXTINF:1", "#EXTINF:one", "is not a playlist that can be read"),
        ("ts.m3u8", ".*", "<html>Sign in</html>", "does not start with #EXTM3U"),
        ("ts.m3u8", ".*", "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nts.m3u8", "limit on nesting"),
        ("ts.m3u8", ".*", "#EXTM3U\n#EXT-X-ENDLIST", "has no segments"),
        ("ts.m3u8", "$", "#" * 20_000_000, "limit of 20 MB"),
        ("ts-ranges.m3u8", r"@\d+\n([^\n]*\n#EXT-X-END)", r"@999999\n\1", "lacks bytes 999999 to"),
        ("m4s.m3u8", "(?=#EXT-X-ENDLIST)", '#EXT-X-MAP:URI="m4s0.m4s"\n#EXTINF:1,\nm4s1.m4s\n', "changes its init"),
        ("timeline.mpd", "<Representation", '<ContentProtection value="cenc"/><Representation', r"encrypted \(cenc\)"),
        ("timeline.mpd", "</Period>", "</Period><Period/>", "has 2 periods"),
        ("timeline.mpd", 'r="3"', 'r="999999999999"', "limit of 200000"),
        ("timeline.mpd", "<MPD", '<!DOCTYPE a [<!ENTITY b "c">]><MPD', "DOCTYPE"),
        ("timeline.mpd", "</MPD>", "", "is not a playlist that can be read"),
        ("timeline.mpd", "Number", "Count", "lacks 'Count'"),
        ("numbers.mpd", "mediaPresentationDuration", "other", "does not say which segments exist"),
    ],
    ids=lambda text: text[:20],
)
def test_what_is_refused(native, origin, name, old, new, said):
    edit(f"{name}/{name}", old, new)
    with pytest.raises(InputError, match=said):
        native.score(f"{name}/{name}", "ref.y4m")


def test_a_playlist_without_an_end(native, origin):
    edit("ts.m3u8/ts.m3u8", "#EXT-X-PLAYLIST-TYPE:VOD(.*)#EXT-X-ENDLIST", r"\1")
    edit("timeline.mpd/timeline.mpd", '"static"', '"dynamic"')
    for name in ("ts.m3u8", "timeline.mpd"):
        result = native.score(f"{name}/{name}", "ref.y4m")
        assert result.frames == 108 and "as far as it goes" in result.warnings[0]


def test_a_playlist_stays_on_its_own_side(native, origin):
    here = Path("ts.m3u8/ts0.ts").absolute()
    for uri in (f"{origin.url}/ts.m3u8/ts0.ts?key=1", f"//{origin.url[7:]}/a.ts", "s3://b/a.ts", f"concat:{here}"):
        Path("a.m3u8").write_text(f"#EXTM3U\n#EXTINF:1,\n{uri}\n#EXT-X-ENDLIST")
        Path("b.m3u8").write_text(f"#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\n{uri}\n")
        for name in ("a.m3u8", "b.m3u8"):
            with pytest.raises(InputError, match=r"refers to [^?]*, but a local playlist may name only files"):
                native.score(name, "ref.y4m", shortest=True)
    assert not origin.requests
    for uri, said in ((f"file://{here}", "may not name"), ("s3://b/a.ts", "may not name"), (here, "404")):
        Path("a.m3u8").write_text(f"#EXTM3U\n#EXTINF:1,\n{uri}\n#EXT-X-ENDLIST")
        with pytest.raises(InputError, match=said):
            native.score(f"{origin.url}/a.m3u8", "ref.y4m", shortest=True)
    with Origin() as other:
        edit("ts.m3u8/ts.m3u8", "ts1.ts", f"{other.url}/ts.m3u8/ts1.ts")
        origin.requests.clear()
        assert native.score(origin.url.replace("//", "//me:pw@") + "/ts.m3u8/ts.m3u8", "t.mp4").jod == 10
    assert all("Authorization" in headers for _, headers in origin.requests)
    assert other.requests and not any("Authorization" in headers for _, headers in other.requests)


def test_a_master_playlist_is_a_ladder(cli, native, origin):
    alone = [native.score(f"{size}.mp4", "ref.y4m", resize_to_ref=True).jod for size in RUNGS]
    labels = [f"{size}@{400 - index}000" for index, size in enumerate(RUNGS)]
    status, out, _ = cli("score", "hls/a.m3u8", f"{origin.url}/ref.y4m", "--resize-to-ref", "--json", "-x")
    found = [(each["test"], each["jod"]) for each in map(json.loads, out.splitlines())]
    assert status == 0 and found == [(f"hls/a.m3u8#{label}", jod) for label, jod in zip(labels, alone, strict=True)]
    assert origin.sent < 1.1 * Path("ref.y4m").stat().st_size and Path("a_80x56@399000_fmap.json").exists()
    assert [result.jod for result in native.score_each(["dash/a.mpd"], "ref.y4m", resize_to_ref=True)] == alone
    for stream in (2, "64x48", "48p", "398000", "v2_.m3u8", labels[2], "2,auto"):
        assert native.score("hls/a.m3u8", "ref.y4m", resize_to_ref=True, stream=stream).jod == alone[2]
        out = cli("score", "hls/a.m3u8", "ref.y4m", "--resize-to-ref", "--stream", stream, "-q")[1]
        assert out == f"{alone[2]:.4f}\n"
    for stream, said in ((None, "several variants"), ("7", "no variant '7'")):
        with pytest.raises(InputError, match=f"{said}; `stream` picks one of 0 {labels[0]}, 1"):
            native.score("hls/a.m3u8", "ref.y4m", stream=stream)


def test_resuming_notices_a_changed_segment(native, origin):
    name = f"{origin.url}/ts.m3u8/ts.m3u8"
    before = native.score(name, "ref.y4m", cache="c").jod
    assert native.score(name, "ref.y4m", cache="c", progress=kill_at(1)).jod == before
    Path("ts.m3u8/ts3.ts").touch()
    with pytest.raises(Killed):
        native.score(name, "ref.y4m", cache="c", progress=kill_at(1))


@pytest.fixture
def bucket(origin, monkeypatch):
    """A real S3 server, which checks the signatures, with everything in its bucket `films`."""
    import boto3
    from moto import settings
    from moto.server import ThreadedMotoServer

    (server := ThreadedMotoServer("127.0.0.1", 0, verbose=False)).start()
    unset = str(Path("none").absolute())
    for name, value in {
        "ENDPOINT_URL": "http://{}:{}".format(*server.get_host_and_port()),
        "ACCESS_KEY_ID": "dummy",
        "SECRET_ACCESS_KEY": "dummy",
        "DEFAULT_REGION": "us-east-1",
        "EC2_METADATA_DISABLED": "true",
        "CONFIG_FILE": unset,
        "SHARED_CREDENTIALS_FILE": unset,
    }.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    s3, iam = (boto3.Session().client(service) for service in ("s3", "iam"))
    s3.create_bucket(Bucket="films")
    for path in [*Path("hls").iterdir(), *Path("dash").iterdir(), Path("ref.y4m")]:
        s3.put_object(Bucket="films", Key=f"my-show/{path}", Body=path.read_bytes())
    s3.put_object(Bucket="films", Key="a b/é+%41#.mp4", Body=Path("t.mp4").read_bytes())
    user = f"reader{server.get_host_and_port()[1]}"
    iam.create_user(UserName=user)
    policy = {"Version": "2012-10-17", "Statement": [{"Effect": "Allow", "Action": "s3:*", "Resource": "*"}]}
    iam.put_user_policy(UserName=user, PolicyName="all", PolicyDocument=json.dumps(policy))
    key = iam.create_access_key(UserName=user)["AccessKey"]
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", key["AccessKeyId"])
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", key["SecretAccessKey"])
    yield lambda: monkeypatch.setattr(settings, "INITIAL_NO_AUTH_ACTION_COUNT", 0)
    server.stop()


def test_two_packagings_in_a_bucket_have_the_scores_of_the_files_and_one_rate(cli, native, bucket, monkeypatch):
    assert native.score("s3://films/a b/é+%41#.mp4", "t.mp4").jod == 10
    bucket()
    alone = {size: native.score(f"{size}.mp4", "ref.y4m", resize_to_ref=True).jod for size in RUNGS}
    for kind, name in (("hls", "a.m3u8"), ("dash", "a.mpd")):
        manifest(f"s3://films/my-show/{kind}/{name},s3://films/my-show/ref.y4m")
        assert cli("batch", "m.csv", "--resize-to-ref", "--out", f"{kind}.json")[0] == 0
        assert {pair["name"].partition("#")[2]: pair["jod"] for pair in load(f"{kind}.json")["pairs"]} == alone
    manifest(*(f"{size}.mp4,s3://films/my-show/ref.y4m" for size in RUNGS))
    assert cli("batch", "m.csv", "--resize-to-ref", "--out", "mp4.json")[0] == 0
    rates = [sorted(pair["bitrate"] for pair in load(f"{kind}.json")["pairs"]) for kind in ("hls", "dash", "mp4")]
    assert rates[0] == rates[1] == rates[2]
    status, out, _ = cli("bdrate", "hls.json", "dash.json", "mp4.json", "--json")
    assert status == 0 and [each["mean_bd_rate"] for each in json.loads(out)["encoders"]] == [0, 0]
    assert "404" in cli("score", "s3://films/lost.mp4", "t.mp4")[2]
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
    assert "403" in cli("score", "s3://films/my-show/ref.y4m", "t.mp4")[2]


def test_a_ladder_in_shards_and_against_a_baseline(cli, origin):
    manifest("hls/a.m3u8,ref.y4m")
    assert cli("batch", "m.csv", "--resize-to-ref", "--out", "main.json")[0] == 0
    edit("hls/a.m3u8", "BANDWIDTH=400000", "BANDWIDTH=412000")
    for index in (1, 2):
        assert cli("batch", "m.csv", "--resize-to-ref", "--shard", f"{index}/2", "--out", f"s{index}.json")[0] == 0
    gate = ("merge", "s?.json", "--baseline", "main.json", "--max-bd-rate", 0.01, "--max-drop", 0)
    assert cli(*gate)[::2] == (0, "")
    shutil.copy("hls/v1_1.ts", "hls/v1_2.ts")
    assert "is stale" in cli(*gate)[2]
