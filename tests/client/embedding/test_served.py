"""Triton serves the exported file, with the configuration that the manual gives."""

import re
from pathlib import Path

import numpy as np
import pytest
from tritonclient import grpc
from tritonclient.utils import np_to_triton_dtype

from reference.cases import pictures
from serve import Server
from support import PINS, ROOT


def test_triton_gives_the_references_score(cli):
    assert cli("export", "models/jod/1/model.onnx", "--size", "52x35", "--fps", 30)[0] == 0
    config = re.findall(r"```protobuf\n(.*?)```", (ROOT / "docs" / "embedding.md").read_text(), re.DOTALL)[0]
    Path("models/jod/config.pbtxt").write_text(config.replace("1080, 1920", "35, 52"))
    state = {"history": np.zeros((6, 9, 35, 52), np.float32), "totals": np.zeros(3)}
    with Server(repositories=[Path("models").absolute()], log=Path("log")) as server:
        client = grpc.InferenceServerClient(server.address)
        for test, ref in zip(*(np.split(side, [5]) for side in pictures(12, 35, 52)), strict=True):
            arrays = {"test": test, "ref": ref, **state}
            inputs = [
                grpc.InferInput(name, each.shape, np_to_triton_dtype(each.dtype)).set_data_from_numpy(each)
                for name, each in arrays.items()
            ]
            answer = client.infer("jod", inputs)
            state = {name: answer.as_numpy(f"next_{name}") for name in state}
    assert answer.as_numpy("jod").item() == pytest.approx(PINS["video"]["jod"], abs=2e-5)
