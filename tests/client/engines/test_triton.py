"""Real `tritonserver` processes on loopback: many clients, many servers, and faults, on each served model."""

import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest

from cvvdp_client import EngineError, InputError, Scorer
from cvvdp_client.engines import Setup
from cvvdp_client.engines.triton import addresses
from cvvdp_client.engines.triton.connection import Refusal
from cvvdp_client.engines.triton.engine import TritonEngine
from cvvdp_client.engines.triton.sequence import Sequence
from cvvdp_client.options import Options
from cvvdp_client.scoring.run import Run
from cvvdp_export.configs import SLOTS
from reference.cases import pictures, write_y4m
from scenarios import assert_close, scenario
from serve import Server, free_port
from serving import ENSEMBLE, FUSED, exchange, first_block, resident_bytes
from support import ROOT, run_engine, wait_until

LONG = pictures(240, 48, 64)


def score_with_fault(scorer, fault):
    """`fault` strikes once, a quarter of the way through the long clip."""
    pending = [fault]
    result = scorer.score(*LONG, fps=30, progress=lambda done, _: done >= 60 and pending and pending.pop()())
    assert not pending
    return result


@pytest.fixture(scope="module")
def undisturbed(model, server, native):
    with model.scorer(server.address) as scorer:
        result = scorer.score(*LONG, fps=30)
    assert result.jod == pytest.approx(native.score(*LONG, fps=30).jod, abs=1e-5)
    assert result.engine == "triton" and result.device.startswith(f"{server.address} [{model.name}: ")
    return result


@pytest.fixture
def spare(model, tmp_path):
    with model.server(tmp_path) as running:
        yield running


def wait_for_two_servers(monkeypatch):
    """No block is sent until two servers have a segment. Clear the set that this gives before the next clip."""
    working, send = set(), Sequence.send

    def send_once_both_work(sequence, *arguments, **options):
        working.add(sequence._connection.address)
        wait_until(lambda: len(working) == 2)
        send(sequence, *arguments, **options)

    monkeypatch.setattr(Sequence, "send", send_once_both_work)
    return working


def test_two_servers_share_a_clip(model, server, spare, undisturbed, monkeypatch):
    working = wait_for_two_servers(monkeypatch)
    with model.scorer([server.address, spare.address]) as scorer:
        before = ENSEMBLE.executions(server)
        shared = scorer.score(*LONG, fps=30, heatmap=True)
        assert server.address in shared.device and spare.address in shared.device
        assert ENSEMBLE.executions(server) == before  # the step that is not asked for does not run
        assert shared.jod == pytest.approx(undisturbed.jod, abs=1e-7) and len(shared.heatmap) == 240
        working.clear()
        np.testing.assert_array_equal(scorer.score(*LONG, fps=30).features, undisturbed.features)


def test_a_server_with_only_the_ensemble_shares_a_clip_with_a_newer_one(server, native, tmp_path, monkeypatch):
    wait_for_two_servers(monkeypatch)
    with ENSEMBLE.server(tmp_path) as older, Scorer(server=[server.address, older.address]) as scorer:
        result = scorer.score(*LONG, fps=30)
    assert result.jod == pytest.approx(native.score(*LONG, fps=30).jod, abs=1e-5) and not result.warnings
    assert set(result.device.split(", ")) == {
        f"{older.address} [cvvdp: onnx engine on cpu]",
        f"{server.address} [cvvdp_fused: native engine on {native.score(*pictures(1, 8, 8)).device}]",
    }


def test_asking_for_a_model_that_is_not_there(tmp_path):
    with FUSED.server(tmp_path) as server:
        with pytest.raises(EngineError, match="does not serve the model cvvdp, which `engine='onnx'` asks for"):
            ENSEMBLE.scorer(server.address)
        for settings in ({"engine": "native"}, {"engine": "opencl"}, {"device": "cpu"}):
            with pytest.raises(InputError, match="scores on the server"):
                Scorer(server=server.address, **settings)


@pytest.mark.parametrize("block", [1, 3, 40])
def test_the_size_of_a_block_does_not_matter(model, server, native, block):
    plan, pairs = scenario(1, (40, 40))
    pairs = [pairs[0]] * 3 + pairs[1:] * 2  # the warm-up has a repeated frame, and then others
    with closing(TritonEngine(Setup(model.engine, server=(server.address,)), print, block)) as engine:
        assert_close(run_engine(engine, plan, pairs), run_engine(native._session.engine, plan, pairs))


def freeze(server):
    os.kill(server.process.pid, signal.SIGSTOP)
    os.waitpid(server.process.pid, os.WUNTRACED)


@pytest.mark.parametrize(
    ("fault", "closing_a_segment", "action"),
    [(Server.kill, False, "retrying part"), (freeze, False, "retrying part"), (freeze, True, "going on")],
    ids=["killed", "frozen", "frozen after a segment"],
)
def test_a_lost_server_is_left_behind(model, server, spare, undisturbed, monkeypatch, fault, closing_a_segment, action):
    """The fault strikes at a chosen moment, and the other server is held back until it is noticed."""
    struck, served, warnings, send, close = [], set(), [], Sequence.send, Sequence.close

    def strike(sequence, closing):
        if sequence._connection.address.port == spare.port and closing == closing_a_segment and not struck:
            struck.append(closing)
            fault(spare)

    def send_into_fault(sequence, inputs, outputs, last=False):
        if sequence._connection.address.port != spare.port:
            wait_until(lambda: warnings)
        else:
            served.add(sequence)
        if sequence._taken:
            strike(sequence, closing=False)
        send(sequence, inputs, outputs, last)

    def close_into_fault(sequence, drain):
        strike(sequence, closing=True)
        close(sequence, drain)

    monkeypatch.setattr(Sequence, "send", send_into_fault)
    monkeypatch.setattr(Sequence, "close", close_into_fault)
    with model.scorer([server.address, spare.address]) as scorer:
        result = scorer._session.run(Run(LONG[0], on_warning=warnings.append), LONG[1], Options(fps=30))
    np.testing.assert_array_equal(result.features, undisturbed.features)
    assert struck == [closing_a_segment] and len(served) == 1
    assert result.warnings[0].startswith(action) and spare.address in result.warnings[0]


def test_one_server_that_restarts_and_then_stays_down(model, spare, undisturbed):
    with model.scorer(spare.address, retry_for=120) as scorer:
        result = score_with_fault(scorer, lambda: (spare.kill(), spare.start()))
    np.testing.assert_array_equal(result.features, undisturbed.features)
    assert "retrying" in result.warnings[0]
    with (
        model.scorer(spare.address, retry_for=1) as scorer,
        pytest.raises(EngineError, match=f"no server is left: {spare.address}"),
    ):
        score_with_fault(scorer, spare.kill)


def test_every_address_of_a_name_is_used(model, server, spare, monkeypatch, undisturbed):
    before = model.executions(server)
    with monkeypatch.context() as patch:
        wait_for_two_servers(patch)
        patch.setattr(
            addresses, "resolve", lambda name: [addresses.Address(name, "127.0.0.1", s.port) for s in (server, spare)]
        )
        with model.scorer("pool") as scorer:
            assert scorer.score(*LONG, fps=30).jod == undisturbed.jod
    assert model.executions(server) > before and model.executions(spare) > 0


def test_a_server_that_leaves_the_name_is_drained(model, server, spare, native, monkeypatch):
    listed, clip = [spare, server], pictures(720, 16, 16)
    monkeypatch.setattr("cvvdp_client.engines.triton.engine._LOOKUP_EVERY", 0)
    monkeypatch.setattr(
        addresses, "resolve", lambda name: [addresses.Address(name, "127.0.0.1", s.port) for s in listed]
    )

    def withdraw_and_stop(done, _):
        if done >= 100 and spare in listed:
            assert model.executions(spare) > 0
            listed.remove(spare)
        if done >= 450:
            spare.kill()

    with model.scorer("pool") as scorer:
        result = scorer.score(*clip, fps=30, progress=withdraw_and_stop)
    assert result.jod == pytest.approx(native.score(*clip, fps=30).jod, abs=1e-5) and not result.warnings


def test_a_name_resolves_to_each_of_its_addresses(monkeypatch):
    records = [
        (socket.AF_INET, socket.SOCK_STREAM, 6, "", (ip, 8001)) for ip in ("127.0.0.2", "127.0.0.3", "127.0.0.2")
    ]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: records)
    assert [address.target for address in addresses.resolve("pool")] == ["127.0.0.2:8001", "127.0.0.3:8001"]


def many_clients(model, address, native, count):
    clips = [pictures(20 + seed, 24 + seed, 40, seed=seed) for seed in range(count)]

    def client(clip):
        with model.scorer(address) as scorer:
            return scorer.score(*clip, fps=30)

    with ThreadPoolExecutor(count) as pool:
        for clip, result in zip(clips, pool.map(client, clips), strict=True):
            assert result.jod == pytest.approx(native.score(*clip, fps=30).jod, abs=1e-5)
            assert not result.warnings


@pytest.mark.parametrize("count", [4, 16])
def test_clients_at_once_each_get_their_own_score(model, server, native, count):
    assert SLOTS < 16
    many_clients(model, server.address, native, count)


def test_two_instances_of_every_step(model, tmp_path, native):
    with model.server(tmp_path, *((name, "count: 1", "count: 2") for name in model.ordered)) as doubled:
        many_clients(model, doubled.address, native, 8)


def test_blocks_that_overtake_each_other_never_give_a_score(tmp_path, native):
    """The trap itself: two instances ahead of the stateful step, with nothing to keep the order."""
    text = (ROOT / "model_repository" / "cvvdp_display" / "config.pbtxt").read_text()
    ordering = text[text.index("sequence_batching") : text.index("instance_group")]
    expected, caught = native.score(*LONG, fps=30).jod, 0
    with ENSEMBLE.server(tmp_path, ("cvvdp_display", ordering, ""), ("cvvdp_display", "count: 1", "count: 3")) as trap:
        for _ in range(100):  # whether one overtakes is the server's own race, and about every second clip loses it
            with Scorer(server=trap.address, timeout=10) as scorer:
                try:
                    result = scorer.score(*LONG, fps=30)
                except EngineError:
                    caught += 1
                else:
                    assert result.jod == pytest.approx(expected, abs=1e-5)
                    caught += bool(result.warnings)
            if caught:
                break
    assert caught, "the trap did not spring, so this proves nothing"


def test_another_contract_is_refused_at_connection(model, tmp_path):
    with model.server(tmp_path, (model.name, 'string_value: "1"', 'string_value: "7"')) as newer:  # noqa: SIM117
        with pytest.raises(EngineError, match="contract version 7 and this client needs 1"):
            model.scorer(newer.address)


MALFORMED = {
    "contract": (lambda v: np.array([2]), "contract version"),
    "taps": (lambda v: np.zeros((4, 100001), np.float32), "tap count"),
    "slots": (lambda v: np.array([10**9]), "slot count"),
    "position": (lambda v: np.array([-5]), "position"),
    "sensitivity": (lambda v: np.zeros((5000, 4, 32), np.float32), "band count"),
    "sensitivity ": (lambda v: np.zeros((12, 4, 32), np.float32), "for that band count"),
    "tile": (lambda v: np.array([0]), "tile size"),
    "transfer": (lambda v: np.array([9]), "transfer"),
    "ref_layout": (lambda v: v * [0, 1, 1, 1, 1, 1, 1], "ref height"),
    "test_layout": (lambda v: v * [1, 10**8, 1, 1, 1, 1, 1], "test width"),
    "test_layout ": (lambda v: v * [1, 1, 0, 1, 1, 1, 1], "row step"),
    "ref_row_index": (lambda v: np.zeros((1, 10**6), np.int64), "height"),
    "test_bytes": (lambda v: v[:0], "."),
    "ref_bytes": (lambda v: v[..., :-3], "2398|4797"),
    "mask_q": (lambda v: v[:3], "shape"),
    "ref_column_index": (lambda v: v[:, :3], "ref resized width"),
    "test_depth": (lambda v: np.array([7]), "test depth"),
    "curve": (lambda v: v.astype(np.int32), "INT32"),
}


def test_malformed_requests_fail_alone(model, server):
    good = first_block(1, (40, 40))
    with model.connect(server) as connection:
        expected = exchange(connection, good)["features"]
        for name, (spoil, cause) in MALFORMED.items():
            with pytest.raises(Refusal, match=cause) as refusal:
                exchange(connection, good | {name.strip(): spoil(good[name.strip()])})
            assert "no answer" not in str(refusal.value)
            np.testing.assert_array_equal(exchange(connection, good)["features"], expected)


def test_clean_segments_leave_no_warning_in_the_log(model, server):
    before = len(server.log.read_text())
    with model.scorer(server.address) as scorer:
        scorer.score(*pictures(300, 8, 8), fps=30)  # two segments
        scorer.score(*pictures(1, 8, 8))
    assert server.log.read_text()[before:] == ""


def test_server_memory_is_level_over_200_clips(model, server):
    clips = [pictures(2, 120 + 8 * seed, 160, seed=seed) for seed in range(4)]  # each leaves a history of 6 MB
    with model.scorer(server.address) as scorer:
        for clip in clips * 8:
            scorer.score(*clip, fps=30)
        before = resident_bytes(server)
        for clip in clips * 50:
            scorer.score(*clip, fps=30)
    assert resident_bytes(server) - before < 80e6


def test_unreachable_servers(cli, server, tmp_path):
    clip, closed = write_y4m(tmp_path / "clip.y4m", pictures(2, 8, 8)[0]), f"127.0.0.1:{free_port()}"
    status, out, err = cli("score", clip, clip, "--server", closed)
    assert (status, out, err.count("\n")) == (3, "", 1) and closed in err and "refused" in err
    with socket.create_server(("127.0.0.1", 0)) as silent:
        status, _, err = cli("score", clip, clip, "--server", f"127.0.0.1:{silent.getsockname()[1]}")
    assert status == 3 and "no answer within" in err
    status, out, err = cli("score", clip, clip, "-q", "--server", closed, "--server", server.address)
    assert (status, out) == (0, "10.0000\n") and f"going on without the server {closed}" in err
    assert cli("score", clip, clip, "--server", "http://localhost:8000")[0] == 2


def test_doctor_checks_each_server(cli, server):
    status, out, _ = cli("doctor", "--server", server.address)
    lines = {" ".join(line.split()[:2]): line for line in out.splitlines()}
    assert (
        status == 0
        and " ok " in lines[f"triton {server.address}"]
        and " ok " in lines["onnx cpu"]
        and "native ok" in lines
    )
    assert "cvvdp_fused: native engine on cpu" in lines[f"triton {server.address}"]
    assert cli("doctor", "--server", f"127.0.0.1:{free_port()}")[0] == 3
