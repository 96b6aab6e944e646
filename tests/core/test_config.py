"""Display, colour space and parameter files; and fuzzing of every parser that we wrote."""

import json
import math
import random
from contextlib import suppress

import pytest

from cvvdp_client import InputError
from cvvdp_client.batch.manifest import read_manifest
from cvvdp_client.engines.triton import addresses
from cvvdp_client.options import NAMES, Options
from cvvdp_client.sources import raw
from cvvdp_client.system import patterns
from cvvdp_core.calibration import DEFAULT
from cvvdp_core.config import Config, calibration_json
from reference.cases import PANEL, pictures

PAIR = pictures(1, 24, 24)
PARAMETERS = json.loads(calibration_json(DEFAULT))
SPACE = {"EOTF": "2.4", "RGB2X": [0.5, 0.3, 0.2], "RGB2Y": [0.2, 0.7, 0.1], "RGB2Z": [0, 0.1, 1]}


def write(folder, name, content, encoding="utf-8"):
    (folder / name).write_bytes(json.dumps(content, ensure_ascii=False).encode(encoding))
    return folder / name


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_display_files(tmp_path, encoding):
    write(tmp_path, "display_models_é.json", {"écran": PANEL | {"colorspace": "mine"}}, encoding)
    write(tmp_path, "color_spaces.json", {"mine": SPACE}, encoding)
    display = Config([tmp_path], pytest.fail).display("écran")
    assert (display.pixels_per_degree, display.black, display.space.eotf) == (21, pytest.approx(0.4), 2.4)
    assert display.reflected == pytest.approx(0.8 / math.pi)


def test_paths_win_over_the_environment_and_that_over_presets(tmp_path, monkeypatch):
    first, second = (
        write(tmp_path, f"display_models_{peak}.json", {"standard_4k": PANEL | {"max_luminance": peak}})
        for peak in (1, 2)
    )
    monkeypatch.setenv("CVVDP_PATH", str(second))
    assert [Config(paths, pytest.fail).display("standard_4k").peak for paths in ([first], [])] == [1, 2]
    assert Config([first], pytest.fail).display("standard_fhd").peak == 200


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"max_luminance": "bright"}, "max_luminance must be a number"),
        ({"max_luminance": None}, "lacks the field 'max_luminance'"),
        ({"E_ambeint": 5}, "'E_ambeint'; did you mean 'E_ambient'"),
        ({"min_luminance": 1e4}, "min_luminance"),
        ({"k_refl": math.nan}, "k_refl"),
        ({"resolution": [1920]}, "resolution"),
        ({"pixels_per_degree": None}, "needs pixels_per_degree"),
        ({"colorspace": "srgb"}, "did you mean 'sRGB'"),
    ],
)
def test_a_wrong_field_is_named(tmp_path, change, cause):
    path = write(
        tmp_path, "display_models.json", {"panel": {k: v for k, v in (PANEL | change).items() if v is not None}}
    )
    with pytest.raises(InputError, match=f"display_models.json: display 'panel'.*{cause}"):
        Config([path], pytest.fail).display("panel")


def test_a_calibration_reaches_every_engine(scorer, native, tmp_path):
    default = scorer.score(*PAIR)
    same = scorer.score(*PAIR, config_paths=write(tmp_path, "cvvdp_parameters.json", PARAMETERS))
    assert same.to_dict() == default.to_dict()
    path = write(tmp_path, "cvvdp_parameters.json", PARAMETERS | {"jod_a": 2 * PARAMETERS["jod_a"]})
    assert "custom" in scorer.score(*PAIR, config_paths=path).report_line and "custom" not in default.report_line
    assert 10 - scorer.score(*PAIR, config_paths=path).jod == pytest.approx(2 * (10 - default.jod))
    path = write(
        tmp_path,
        "cvvdp_parameters.json",
        PARAMETERS | {"sensitivity_correction": PARAMETERS["sensitivity_correction"] + 20},
    )
    assert scorer.score(*PAIR, config_paths=path).features[..., -1] == pytest.approx(
        10 * default.features[..., -1], rel=2e-3, abs=0.04
    )


@pytest.mark.parametrize(
    ("key", "value"),
    [("masking_model", "add-transducer"), ("csf", "weber"), ("pu_dilate", 0), ("mask_q", [1, 2]), ("jod_a", -1)],
)
def test_other_model_variants_are_refused(tmp_path, key, value):
    with pytest.raises(InputError, match=key):
        Config([write(tmp_path, "cvvdp_parameters.json", PARAMETERS | {key: value})], pytest.fail).calibration()


def test_flags_adjust_a_preset(native):
    adjusted = native.score(*PAIR, peak=100, distance=0.6)
    assert adjusted.jod == native.score(*PAIR, display="sdr_4k_30").jod and "adjusted" in adjusted.report_line
    assert native.score(*PAIR, ambient=0, diagonal=60).viewing["pixels_per_degree"] == pytest.approx(75.402449 / 2)
    with pytest.raises(InputError, match="go together"):
        native.score(*PAIR, display="standard_hmd", distance=1)
    with pytest.raises(TypeError, match="did you mean 'display'"):
        native.score(*PAIR, dispaly="standard_fhd")


PIECES = [
    *"0123456789",
    *"_-.:x%pd/\\,;\"' \t\n\0é٣",
    "1280x720",
    "420",
    "10b",
    "fps",
    "pq",
    "2020",
    "%04d",
    "9" * 30,
    "1e999",
    "nan",
    "test",
    "ref",
]
VALUES = [
    None,
    True,
    -1,
    0,
    1e-320,
    0.5,
    3,
    1e308,
    10**400,
    math.nan,
    math.inf,
    "",
    "2.2",
    "PQ",
    [],
    [1, 2],
    [1e9, 0],
    [[]],
    {},
    {"a": 1},
]


def junk(generator, most=8):
    return "".join(generator.choices(PIECES, k=generator.randint(0, most)))


def test_fuzzed_text_gives_no_traceback(tmp_path):
    generator = random.Random(0)
    for _ in range(4000):
        text = junk(generator)
        for parse in (
            raw.describe,
            addresses.parse,
            lambda t: patterns.is_pattern(t) and patterns.numbered_files(f"{tmp_path}/{t.replace('/', '')}"),
        ):
            with suppress(InputError):
                parse(text)
        with suppress(InputError):
            Options(**{generator.choice(NAMES): generator.choice([text, *VALUES])})
    assert raw.describe("a_1280x720p25_420_8bit.yuv").size == "1280x720"


def test_fuzzed_files_give_no_traceback(tmp_path, native):
    generator, scored = random.Random(1), 0
    geometry = {
        "viewing_distance_inches": 20,
        "diagonal_size_inches": 6,
        "fov_diagonal": 90,
        "contrast": 100,
        "exposure": 2,
    }
    for _ in range(600):
        contents = {
            "display_models": dict(PANEL, colorspace="mine"),
            "color_spaces": dict(SPACE),
            "cvvdp_parameters": dict(PARAMETERS),
        }
        entry = generator.choice(list(contents.values()))
        key = generator.choice([*entry, *geometry])
        entry[key] = generator.choice([*VALUES, junk(generator)])
        if generator.random() < 0.3:
            del entry[generator.choice(list(entry))]
        for name, content in contents.items():
            text = json.dumps(content if name == "cvvdp_parameters" else {"mine": content})
            cut = generator.randrange(len(text)) if generator.random() < 0.03 else len(text)
            (tmp_path / f"{name}.json").write_text(text[:cut] + junk(generator) * (cut < len(text)))
        with suppress(InputError):
            assert math.isfinite(native.score(*PAIR, display="mine", config_paths=tmp_path).jod)
            scored += 1
        (tmp_path / "manifest.csv").write_text(
            f"test,ref,min_jod,bitrate\n{junk(generator)},b,{junk(generator, 3)},{junk(generator, 3)}"
        )
        with suppress(InputError):
            read_manifest(tmp_path / "manifest.csv", Config([], print), print)
    assert 30 < scored < 570
