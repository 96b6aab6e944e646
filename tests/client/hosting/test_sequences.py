"""The fused model's state and its choice of engine, without Triton."""

import queue
import re
from contextlib import ExitStack, closing

import pytest

from cvvdp_client import EngineError, InputError
from cvvdp_client.engines import choice, gpus, graph_inputs
from cvvdp_client.engines.choice import SERVER_DEVICE
from cvvdp_client.engines.native import NativeEngine
from cvvdp_client.engines.opencl import devices
from cvvdp_client.engines.opencl import engine as opencl_engine
from cvvdp_client.hosting.admission import HELD
from cvvdp_client.hosting.sequences import Request, Sequences
from cvvdp_client.system import resources
from cvvdp_core import contract
from scenarios import scenario
from serving import first_block

BLOCK = first_block(1, (16, 16))
ONLY_CONTRACT = {"contract": BLOCK["contract"]}


def send(sequences, sequence, position, wanted=("features",), starts=None, **changes):
    """Gives the outputs, or the text of the error."""
    answers, tensors = queue.SimpleQueue(), BLOCK | graph_inputs.time_inputs(position) | changes
    sequences.take(Request(sequence, position == 0 if starts is None else starts, False, tensors, wanted, answers.put))
    answer = answers.get(timeout=60)
    return str(answer) if isinstance(answer, Exception) else answer


@pytest.fixture
def sequences(monkeypatch):
    monkeypatch.setenv(SERVER_DEVICE, "cpu")
    (engine,) = choice.for_server(print)
    with closing(engine), closing(Sequences([engine], 1, 600, print)) as running:
        yield running


def test_no_block_is_scored_after_one_that_failed(sequences):
    assert send(sequences, 1, 0)["frames_seen"] == 1
    assert "test depth" in send(sequences, 1, 1, test_depth=[0])
    assert "an earlier block of this sequence failed" in send(sequences, 1, 1)
    assert send(sequences, 1, 0)["frames_seen"] == 1
    assert "first scored block" in send(sequences, 1, 1, wanted=["heat"])
    assert "has no state" in send(sequences, 2, 0, starts=False)


def test_a_history_beyond_the_servers_memory_is_refused(sequences, monkeypatch):
    monkeypatch.setattr(resources, "memory", lambda: 1000)
    assert re.fullmatch(f"{contract.TOO_LARGE}: scoring 16x16 .* of 0.00 GB", send(sequences, 1, 0, scored=[0]))


def post(sequences, sequence, tensors, starts=False, ends=False):
    """Gives the queue to which the answer will come."""
    answers = queue.SimpleQueue()
    sequences.take(Request(sequence, starts, ends, tensors, ["features"], answers.put))
    return answers


@pytest.fixture(params=["host", "device"])
def room_for_one(request, sequences, monkeypatch):
    monkeypatch.setattr(resources, "memory", lambda: 1e9)
    if request.param == "host":
        monkeypatch.setattr(NativeEngine, "memory", lambda *_: 5e8)
    else:
        monkeypatch.setattr(NativeEngine, "device_share", lambda *_: 0.6)
    assert send(sequences, "first", 0)["frames_seen"] == 1
    return sequences


def test_a_clip_waits_for_memory_and_holds_nobody_up(room_for_one):
    blocks = [BLOCK | graph_inputs.time_inputs(at) for at in range(HELD)]
    waiting = [post(room_for_one, "second", block, not at, at == HELD - 1) for at, block in enumerate(blocks)]
    for position in range(1, 2 * HELD):
        assert send(room_for_one, "first", position)["frames_seen"] == position + 1
    assert all(answers.empty() for answers in waiting)
    post(room_for_one, "first", ONLY_CONTRACT, ends=True)
    assert [answers.get(timeout=60)["frames_seen"] for answers in waiting] == [1, 2, 3, 4]


def test_a_waiting_clip_may_be_kept_alive_and_given_up(room_for_one):
    waiting = post(room_for_one, "second", BLOCK, starts=True)
    assert post(room_for_one, "second", ONLY_CONTRACT).get(timeout=60) == {} and waiting.empty()
    post(room_for_one, "second", ONLY_CONTRACT, starts=True, ends=True)
    assert "given up" in str(waiting.get(timeout=60))
    post(room_for_one, "first", ONLY_CONTRACT, ends=True)
    assert send(room_for_one, "third", 0)["frames_seen"] == 1


def test_a_waiting_clip_cannot_fill_the_memory_with_blocks(room_for_one):
    waiting = [post(room_for_one, "second", BLOCK | graph_inputs.time_inputs(at), not at) for at in range(HELD + 2)]
    assert all("too many blocks ahead" in str(answers.get(timeout=60)) for answers in waiting)


def test_a_clip_that_fails_gives_its_memory_back(room_for_one):
    assert "test depth" in send(room_for_one, "first", 1, test_depth=[0])
    assert send(room_for_one, "second", 0)["frames_seen"] == 1


def test_abandoned_clips_do_not_pile_up(sequences):
    send(sequences, "alive", 0)
    for position in range(1, 4):
        send(sequences, f"dead {position}", 0)
        assert send(sequences, "alive", position)["frames_seen"] == position + 1
    assert "has no state" in send(sequences, "dead 2", 1)


def test_a_gpu_comes_first_and_gives_way_to_the_cpu(monkeypatch):
    """PoCL's device stands in for a GPU."""
    monkeypatch.delenv(SERVER_DEVICE, raising=False)
    monkeypatch.setattr(devices, "gpus", lambda: [devices.choose("opencl")])
    monkeypatch.setattr(gpus, "_speed", lambda candidate: 1 if "threads" in candidate.identity else 10)
    plan, warnings = scenario(1, (16, 16))[0], []

    def name_of_chosen(hosted):
        with ExitStack() as stack:
            return choice.open_stream(hosted, [plan], 0, False, warnings.append, stack)[0].name

    hosted = choice.for_server(warnings.append)
    assert name_of_chosen(hosted) == "opencl" and not warnings
    hosted[0].largest_buffer = 64
    assert name_of_chosen(hosted) == "native" and "lacks the memory" in warnings.pop()

    def fail(*_, **__):
        raise EngineError("it scored wrongly")

    monkeypatch.setattr(opencl_engine, "OpenClEngine", fail)
    assert name_of_chosen(choice.for_server(warnings.append)) == "native" and "scored wrongly" in warnings.pop()
    monkeypatch.setenv(SERVER_DEVICE, "cuda")
    with pytest.raises(InputError, match="must be auto, gpu, cpu, opencl or opencl:N, not 'cuda'"):
        choice.for_server(print)
