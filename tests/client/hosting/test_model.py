"""The fused model in a real Triton. What it shares with the ensemble is tested in tests/client/engines."""

import subprocess
import sys

import numpy as np
import pytest

from cvvdp_client import Scorer
from cvvdp_client.engines import graph_inputs
from cvvdp_client.engines.choice import SERVER_DEVICE
from cvvdp_client.engines.triton.connection import Refusal
from cvvdp_client.engines.triton.sequence import Sequence
from cvvdp_core import contract
from cvvdp_core.calibration import DEFAULT
from cvvdp_core.fast import allowance
from cvvdp_export import repository
from reference.cases import pictures
from scenarios import assert_close, scenario
from serving import ENSEMBLE, FUSED, ask, exchange, first_block, resident_bytes
from support import run_engine, wait_until


def test_its_repository_is_not_stale():
    found = {path.relative_to(FUSED.repository): path for path in FUSED.repository.rglob("*.p[by]*")}
    kept = {name: path.read_bytes() for name, path in found.items() if path.suffix != ".pyc"}
    assert kept == repository.fused_files(), "run `make export`"


def test_a_server_needs_none_of_the_clients_other_dependencies():
    code = "import sys, cvvdp_client.hosting.sequences, cvvdp_client.engines.native; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "numpy" in loaded and not {"av", "PIL", "grpc", "matplotlib", "tqdm", "tritonclient"} & set(loaded)


@pytest.mark.parametrize("seed", range(12))
def test_it_answers_the_ensembles_own_requests(server, seed):
    """These have dummies, 16-bit samples as runs of bytes, the Plan in every block, and any block may be unscored."""
    plan, pairs = scenario(seed)
    numbers, outputs = graph_inputs.plan_inputs(plan, 3, 64), ["heat_features", "heat", "frames_seen"]
    blocks = [
        numbers
        | graph_inputs.frame_inputs(pairs[at : at + 3])
        | graph_inputs.time_inputs(5 + at, at != seed % 3 * 3 or at + 3 >= len(pairs))
        for at in range(0, len(pairs), 3)
    ]
    with FUSED.connect(server) as fused, ENSEMBLE.connect(server) as ensemble:
        actual, expected = (exchange(connection, *blocks, outputs=outputs) for connection in (fused, ensemble))
    assert actual["frames_seen"] == expected["frames_seen"] == 5 + len(pairs)
    assert_close(actual["heat_features"], expected["heat_features"])
    assert_close(actual["heat"], expected["heat"], 1e-3)


@pytest.mark.parametrize("seed", [1, 2, 4])
def test_a_segment_gives_the_same_bits_wherever_it_starts(server, seed):
    plan, pairs = scenario(seed, (40, 70))
    pairs, numbers = pairs * 2, graph_inputs.plan_inputs(plan, 2 * len(pairs), 64)

    def features_from(start):
        first = start + plan.history
        warm_up = graph_inputs.frame_inputs(pairs[start:first]) | graph_inputs.time_inputs(start, scored=False)
        scored = graph_inputs.frame_inputs(pairs[first:]) | graph_inputs.time_inputs(first)
        return exchange(connection, numbers | warm_up, numbers | scored)["features"]

    with FUSED.connect(server) as connection:
        whole = features_from(0)
        for start in (1, 2, 3):
            np.testing.assert_array_equal(features_from(start), whole[:, start:])


def test_what_the_kernels_could_not_survive_is_refused(server):
    good = first_block(1, (40, 40))
    ref_samples = "ref_floats" if good["ref_depth"] == 4 else "ref_bytes"
    later = good | graph_inputs.time_inputs(1)
    fast = dict(zip(contract.FAST, allowance(DEFAULT, False), strict=True))
    wrong = {
        "ref row index out of range": [good | {"ref_row_index": good["ref_row_index"] + 1}],
        "test column index out of range": [good | {"test_column_index": good["test_column_index"] - 1}],
        "test_row_weight must have the shape": [good | {"test_row_weight": good["test_row_weight"][:, 1:]}],
        "ref row phase": [good | {"ref_layout": good["ref_layout"] + [0, 0, 0, 0, 4, 0, 0]}],
        "ref width without resizing": [good | {"ref_layout": good["ref_layout"] + [0, 4, 0, 0, 0, 0, 0]}],
        "mask_p is not finite": [good | {"mask_p": np.array([np.nan], np.float32)}],
        "symmetric": [good | {"taps": good["taps"] * np.arange(good["taps"].shape[1], dtype=np.float32)}],
        "test depth": [good | {"test_depth": np.array([3])}],
        "frame count against the reference's": [good | {ref_samples: good[ref_samples].repeat(2, 0)}],
        "repeats out of range": [good | {"repeats": np.array([2])}],
        "the input span is missing": [{name: value for name, value in good.items() if name != "span"}],
        "lost or overtaken": [good, good | graph_inputs.time_inputs(2)],
        "the input fast_norms is missing": [good | {name: fast[name] for name in ("fast_error", "fast_weights")}],
        "fast_error must be positive": [good | fast | {"fast_error": -fast["fast_error"]}],
        "fast_(error|weights|norms) changed within a sequence": [good, later | fast],
        "the input test2_layout is missing": [good | {"test3_layout": good["test_layout"]}],
        "test2 has ended, or the sequence did not start with it": [good, later | {"test2_depth": good["test_depth"]}],
        "span changed within a sequence": [good, later | {"span": good["span"] * 2}],
    }
    with FUSED.connect(server) as connection:
        for cause, blocks in wrong.items():
            with pytest.raises(Refusal, match=cause):
                exchange(connection, *blocks)
        assert exchange(connection, good, later)["frames_seen"] == 2


def test_a_silent_clients_history_is_freed(tmp_path):
    inputs = first_block(1, (1000, 1000))
    history = 24 * 1000 * 1000 * (inputs["taps"].shape[1] - 1)
    with FUSED.server(tmp_path, *FUSED.idle_limit(3)) as server, FUSED.connect(server) as connection:
        sequence = Sequence(connection, 60, lambda: None)
        for position in range(inputs["taps"].shape[1]):
            ask(sequence, inputs | graph_inputs.time_inputs(position))
        held = resident_bytes(server)
        wait_until(lambda: resident_bytes(server) < held - 0.8 * history)  # though no other request comes
        sequence.close(drain=False)


def test_the_named_opencl_device_scores(tmp_path, native, opencl):
    clip = pictures(40, 36, 50)
    with (
        FUSED.server(tmp_path, variables={SERVER_DEVICE: "opencl"}) as server,
        Scorer(server=server.address) as scorer,
    ):
        result = scorer.score(*clip, fps=30)
        with Scorer(server=[server.address, f"localhost:{server.port}"]) as twice:  # which makes short segments
            np.testing.assert_array_equal(twice.score(*clip, fps=30).features, result.features)
        for seed in range(4):
            plan, pairs = scenario(seed)
            served, local = (run_engine(each._session.engine, plan, pairs, heat=True) for each in (scorer, native))
            assert_close(served[0], local[0])
            assert_close(served[1], local[1], 1e-3)
    assert result.jod == pytest.approx(native.score(*clip, fps=30).jod, abs=1e-5) and not result.warnings
    assert result.device == f"{server.address} [cvvdp_fused: opencl engine on {opencl._session.engine.device}]"


def test_a_server_without_its_named_device_does_not_start(tmp_path):
    with pytest.raises(RuntimeError, match="did not start"):
        FUSED.server(tmp_path, variables={SERVER_DEVICE: "opencl:99"}).start()
    assert "there is no OpenCL device opencl:99" in (tmp_path / "log").read_text()
