"""One server: the channel to it, the choice of its model, and what its faults mean."""

import re
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import grpc
from tritonclient.grpc import model_config_pb2, service_pb2, service_pb2_grpc

from cvvdp_client.engines.triton import wire
from cvvdp_client.engines.triton.addresses import Address
from cvvdp_client.engines.triton.models import FIRST_STEP, Ensemble, Fused, Model
from cvvdp_client.engines.triton.security import TOKEN_VARIABLE, Security
from cvvdp_client.errors import EngineError, one_line
from cvvdp_core import contract

MAX_MESSAGE = 2**31 - 1
CALL_SECONDS = 5  # for a question that takes the server no work
_STAND_IN_SECONDS = 60  # until a fused model that has stopped is tried again
_STREAM = "/inference.GRPCInferenceService/ModelStreamInfer"


class Refusal(EngineError):
    """The server is up, and failed the work itself."""


class TooLarge(Refusal):
    """The server cannot take this clip, however often it is tried."""


class Stopped(Refusal):
    """The process of the server's fused model has died, or does not run."""


class Connection:
    def __init__(self, address: Address, security: Security, ensemble_only: bool = False) -> None:
        self.address, self.security, self._stands_in_until = address, security, 0.0
        options: list[tuple[str, object]] = [
            ("grpc.max_send_message_length", MAX_MESSAGE),
            ("grpc.max_receive_message_length", MAX_MESSAGE),
            ("grpc.use_local_subchannel_pool", 1),  # so that a new connection does not inherit an old one's back-off
            ("grpc.enable_http_proxy", not address.is_loopback),
        ]
        if security.credentials:
            options.append(("grpc.ssl_target_name_override", address.host))
            self._channel = grpc.secure_channel(address.target, security.credentials, options)
        else:
            self._channel = grpc.insecure_channel(address.target, options)
        self.stub = service_pb2_grpc.GRPCInferenceServiceStub(self._channel)
        try:
            self._model = self._stand_in = self._handshake(ensemble_only)
        except BaseException:
            self.close()
            raise

    @property
    def is_standing_in(self) -> bool:
        return time.monotonic() < self._stands_in_until

    @property
    def model(self) -> Model:
        return self._stand_in if self.is_standing_in else self._model

    def let_ensemble_stand_in(self) -> bool:
        """For a fused model that has stopped. False if the server has no ensemble."""
        with suppress(EngineError):
            self._stand_in = self._handshake(ensemble_only=True)
            self._stands_in_until = time.monotonic() + _STAND_IN_SECONDS
        return self.is_standing_in

    def close(self) -> None:
        self._channel.close()

    def _config(self, name: str) -> Any:
        """None if the server does not offer that model."""
        request = service_pb2.ModelConfigRequest(name=name)
        try:
            return self.stub.ModelConfig(request, timeout=CALL_SECONDS, metadata=self.security.metadata).config
        except grpc.RpcError as error:
            if "unknown model" in (error.details() or ""):
                return None
            raise self.fault(error) from None  # its own text may hold the token

    def _handshake(self, ensemble_only: bool) -> Model:
        """Choose the fused model if the server has it for this contract, and else the ensemble."""
        fused = None if ensemble_only else self._config(contract.FUSED)
        if fused and str(contract.VERSION) in _contracts(fused):
            inputs = {tensor.name for tensor in fused.input}
            tests = sum(f"{side}_layout" in inputs for side in contract.TESTS)
            return Fused(_idle_seconds(fused), contract.FAST.keys() <= inputs, tests)
        if not (config := self._config(contract.ENSEMBLE) or fused):
            lacks = "which --engine onnx asks for" if ensemble_only else f"nor {contract.FUSED}"
            raise Refusal(f"{self.address} does not serve the model {contract.ENSEMBLE}, {lacks}")
        if str(contract.VERSION) not in (served := _contracts(config)):
            raise Refusal(
                f"{self.address} serves contract version {','.join(served) or 'none'} and this client needs "
                f"{contract.VERSION}; deploy the model repository of this release"
            )
        first, spatial = self._config(FIRST_STEP), self._config(f"{contract.ENSEMBLE}_spatial")
        if not (first and spatial):
            raise Refusal(f"{self.address} has not loaded every step of the model {contract.ENSEMBLE}")
        on_gpu = any(group.kind == model_config_pb2.ModelInstanceGroup.KIND_GPU for group in spatial.instance_group)
        return Ensemble(_idle_seconds(first), on_gpu)

    def open_stream(self, requests: Iterator[wire.Message]) -> Any:
        call = self._channel.stream_stream(_STREAM, wire.encode, service_pb2.ModelStreamInferResponse.FromString)
        return call(requests, metadata=self.security.metadata)

    def check_alive(self) -> None:
        try:
            self.stub.ServerLive(service_pb2.ServerLiveRequest(), timeout=CALL_SECONDS, metadata=self.security.metadata)
        except grpc.RpcError as error:
            raise self.fault(error) from None

    def fault(self, error: Any) -> EngineError:
        text = self.security.redact(error.details() or error.code().name)
        text = re.sub(r"^failed to connect to all addresses; last error: \w+: (ipv[46]:\S+ )?", "", text)
        if error.code() == grpc.StatusCode.DEADLINE_EXCEEDED:
            text = f"no answer within {CALL_SECONDS} s"
        elif "restricted" in text or error.code() in (
            grpc.StatusCode.UNAUTHENTICATED,
            grpc.StatusCode.PERMISSION_DENIED,
        ):
            text = f"the token in {TOKEN_VARIABLE} is missing or was refused ({text})"
        elif re.search("verif|peer name|hostname", text, re.IGNORECASE):
            text = f"its TLS certificate was refused; check --tls-ca and the host name ({text})"
        elif error.code() == grpc.StatusCode.UNAVAILABLE and "refused" not in text:
            if not self.security.credentials:
                text += "; it may have stopped, need --tls, or not be the gRPC port"
            else:
                text += "; it may have stopped, not speak TLS, or need a client certificate that it trusts (--tls-cert)"
        return EngineError(f"{self.address}: {one_line(text)}")


def _contracts(config: Any) -> list[str]:
    return list(config.parameters["contract"].string_value.split(","))


def _idle_seconds(config: Any) -> float:
    return float(config.sequence_batching.max_sequence_idle_microseconds / 1e6)
