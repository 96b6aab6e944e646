"""What Triton's Python backend calls."""

import json
from functools import partial
from typing import Any

import triton_python_backend_utils as triton

from cvvdp_client.engines import choice
from cvvdp_client.errors import EngineError, one_line
from cvvdp_client.hosting import heartbeat
from cvvdp_client.hosting.checks import Refused, Tensors
from cvvdp_client.hosting.sequences import Request, Sequences
from cvvdp_client.hosting.state import describe
from cvvdp_core import contract


class TritonPythonModel:
    def initialize(self, args: dict[str, str]) -> None:
        batching = json.loads(args["model_config"])["sequence_batching"]
        slots, idle = batching["oldest"]["max_candidate_sequences"], batching["max_sequence_idle_microseconds"]
        self._engines = choice.for_server(triton.Logger.log_warn)
        self._sequences = Sequences(self._engines, int(slots), int(idle) / 1e6, triton.Logger.log_warn)
        self._stopped = heartbeat.start()
        triton.Logger.log_info(f"{contract.FUSED} scores with the {describe(self._engines[0])}")

    def execute(self, requests: list[Any]) -> None:
        for request in requests:
            wanted = set(request.requested_output_names())
            self._sequences.take(
                Request(
                    sequence=request.correlation_id(),
                    starts=bool(request.flags() & triton.TRITONSERVER_REQUEST_FLAG_SEQUENCE_START),
                    ends=bool(request.flags() & triton.TRITONSERVER_REQUEST_FLAG_SEQUENCE_END),
                    tensors={tensor.name(): tensor.as_numpy() for tensor in request.inputs()},
                    wanted=wanted,
                    reply=partial(_reply, request.get_response_sender(), wanted),
                )
            )

    def finalize(self) -> None:
        self._stopped.set()
        self._sequences.close()
        for engine in self._engines:
            engine.close()


def _response(outcome: Tensors | Exception, wanted: set[str]) -> Any:
    if isinstance(outcome, Exception):
        kind = "" if isinstance(outcome, Refused | EngineError) else f"{type(outcome).__name__}: "
        return triton.InferenceResponse(error=triton.TritonError(kind + one_line(outcome)))
    return triton.InferenceResponse([triton.Tensor(name, outcome[name]) for name in outcome.keys() & wanted])


def _reply(sender: Any, wanted: set[str], outcome: Tensors | Exception) -> None:
    try:
        sender.send(_response(outcome, wanted), flags=triton.TRITONSERVER_RESPONSE_COMPLETE_FINAL)
    except Exception as error:  # the sequence's thread has to go on, and free its clip
        triton.Logger.log_warn(f"an answer could not be sent: {one_line(error)}")
