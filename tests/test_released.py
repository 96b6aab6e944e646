"""What released programs rely on. `stored/surface-*.json` list it, one for each release, and are never regenerated."""

import argparse
import dataclasses
import inspect
import json
import pickle
from importlib import import_module, metadata
from pathlib import Path

import onnx
import pytest
from google.protobuf import text_format
from tritonclient.grpc import model_config_pb2

import cvvdp_client
from batches import STORED
from cvvdp_client.cli import flags
from cvvdp_client.embedding.graphs import described
from reference.cases import pictures
from studies import study
from support import ROOT

RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(STORED.glob("surface-*.json"))}
MODELS = {"ensemble": "model_repository/cvvdp", "fused": "deploy/fused_repository/cvvdp_fused"}


def each(kind):
    """A test for each name of this kind in each release."""
    cases = {
        f"{label}-{name}": (name, value)
        for label, release in RELEASES.items()
        for name, value in release.get(kind, {}).items()
    }
    return pytest.mark.parametrize(("name", "released"), cases.values(), ids=list(cases))


def resolve(name):
    module, _, path = name.partition(":")
    value = import_module(module)
    for part in path.split("."):
        value = getattr(value, part)
    return value


def parameters(function):
    """Each as its name, how it is passed, and its default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def flags_of(command, monkeypatch):
    """For each flag and positional argument: how many values it takes, and their choices."""

    def stop(parser, words):
        raise SystemExit(parser)

    monkeypatch.setattr(flags.Parser, "read", stop)
    script, *words = command.split()
    with pytest.raises(SystemExit) as stopped:
        metadata.entry_points(group="console_scripts")[script].load()(words)
    return {
        name: [action.nargs, list(action.choices or ())]
        for action in stopped.value.code._actions
        if not isinstance(action, argparse._HelpAction)
        for name in action.option_strings or [action.dest]
    }


def keys(value, path=""):
    """The path of every key in a JSON value."""
    if isinstance(value, list):
        return {key for item in value for key in keys(item, f"{path}[]")}
    if isinstance(value, dict):
        return {key for name, item in value.items() for key in (f"{path}.{name}", *keys(item, f"{path}.{name}"))}
    return set()


def json_keys(batch, cli):
    Path("m.csv").write_text("test,ref,group\na.y4m,ref.y4m,g\nb.y4m,ref.y4m,g\nlost.y4m,ref.y4m,\n")
    batch("--baseline", "main.json", "--csv", "out.csv", "--shard", "1/1")
    Path("l.csv").write_text("test,ref,group,bitrate\na.y4m,ref.y4m,g,400\nb.y4m,ref.y4m,g,200\nc.y4m,ref.y4m,g,100\n")
    cli("batch", "l.csv", "--out", "x.json", "-m", "psnr"), cli("batch", "l.csv", "--out", "y.json")
    cli("score", "a.y4m", "ref.y4m", "--per-frame", "frames.json", "--shots")
    study(references=5)
    documents = {
        "correlate": json.loads(cli("correlate", "results.json", "ratings.csv", "--json", "--resamples", 100)[1]),
        "fast": json.loads(cli("score", "a.y4m", "ref.y4m", "--json", "--fast", "--shots")[1]),
        "frames": json.loads(Path("frames.json").read_text()),
        "bdrate": json.loads(cli("bdrate", "x.json", "y.json", "--json")[1]),
        "ladder": json.loads(Path("x.json").read_text()),
        "score": json.loads(cli("score", "a.y4m", "ref.y4m", "--json")[1]),
        "doctor": json.loads(cli("doctor", "--json", "--engine", "native")[1]),
        "displays": json.loads(cli("displays", "--json")[1])["standard_4k"],
        "results": json.loads(Path("out.json").read_text()),
        "csv": dict.fromkeys(Path("out.csv").read_text("utf-8-sig").splitlines()[0].split(",")),
    }
    return {name: sorted(keys(document)) for name, document in documents.items()}


def model(name):
    text = (ROOT / MODELS[name] / "config.pbtxt").read_text()
    config = text_format.Parse(text, model_config_pb2.ModelConfig())
    return {"optional": {tensor.name for tensor in config.input if tensor.optional}} | {
        kind: {tensor.name: [tensor.data_type, *tensor.dims] for tensor in getattr(config, kind)}
        for kind in ("input", "output")
    }


def exported(cli, words):
    assert cli("export", "model.onnx", *words.split())[0] == 0
    file = onnx.load("model.onnx")
    tensors = [described(tensor) for tensor in (*file.graph.input, *file.graph.output)]
    return tensors, [entry.key for entry in file.metadata_props]


@each("python")
def test_python_names_and_arguments(name, released):
    value = resolve(name)
    if released is not None:
        now = parameters(value)
        positional = [parameter for parameter in released if parameter[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[: len(positional)] == positional and all(parameter in now for parameter in released)
        assert all(parameter in released or parameter[2] is not None for parameter in now), "a new one needs a default"


@pytest.mark.parametrize("release", RELEASES)
def test_keywords_and_fields(release):
    picture = pictures(1, 8, 8)[0]
    result = cvvdp_client.score(picture, picture, **dict.fromkeys(RELEASES[release]["keywords"]))
    assert set(RELEASES[release]["result"]) <= {field.name for field in dataclasses.fields(result)}


@each("flags")
def test_flags(name, released, monkeypatch):
    now = flags_of(name, monkeypatch)
    for flag, (count, choices) in released.items():
        assert now[flag][0] == count and (not now[flag][1] or set(choices) <= set(now[flag][1])), flag


def test_json_keys(batch, cli):
    now = json_keys(batch, cli)
    for release in RELEASES.values():
        for name, released in release["json"].items():
            assert not set(released) - set(now[name]), name


@pytest.mark.parametrize("name", MODELS)
def test_the_served_models(name):
    now, releases = model(name), [release[name] for release in RELEASES.values() if name in release]
    assert releases
    for released in releases:
        assert all(released[kind].items() <= now[kind].items() for kind in ("input", "output"))
        assert now["input"].keys() - released["input"].keys() <= now["optional"]


@each("exported")
def test_the_exported_files(name, released, cli):
    tensors, metadata_keys = exported(cli, name)
    assert tensors == released[0] and set(released[1]) <= set(metadata_keys)


@pytest.mark.parametrize("release", [2, 3])
def test_a_pickled_result(release):
    result = pickle.loads((STORED / f"result-{release}.pickle").read_bytes())
    stored = json.loads((STORED / f"results-{release}.json").read_text())["pairs"][1]
    assert result.jod == stored["jod"] and result.to_dict()["worst_second"] == pytest.approx(stored["worst_second"])
