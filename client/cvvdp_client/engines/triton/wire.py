"""Requests as bytes.

Through protobuf's classes, a plane would be copied four times before gRPC has it. The format allows a field to be
appended to a serialized message, so here the planes are copied once, from the decoder's memory into the request.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from tritonclient.grpc import service_pb2

from cvvdp_core import contract

_CONTENTS = service_pb2.ModelInferRequest.RAW_INPUT_CONTENTS_FIELD_NUMBER << 3 | 2  # the tag of a field with a length


class Parts(NamedTuple):
    """A tensor whose values lie in several arrays, end to end."""

    dtype: np.dtype
    shape: tuple[int, ...]
    arrays: list[np.ndarray]


Inputs = Mapping[str, np.ndarray | Parts]


class Message(NamedTuple):
    model: str
    inputs: Inputs
    outputs: Iterable[str]
    sequence: int = 0
    start: bool = False
    end: bool = False
    id: str = ""


def _varint(number: int) -> bytes:
    """
    >>> _varint(5), _varint(300)
    (b'\\x05', b'\\xac\\x02')
    """
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)


def encode(request: Message) -> bytes:
    head = service_pb2.ModelInferRequest(model_name=request.model, id=request.id)
    head.parameters["sequence_id"].int64_param = request.sequence
    head.parameters["sequence_start"].bool_param = request.start
    head.parameters["sequence_end"].bool_param = request.end
    for name in request.outputs:
        head.outputs.add(name=name)
    contents: list[bytes | memoryview] = []
    for name, tensor in request.inputs.items():
        head.inputs.add(name=name, datatype=contract.TRITON_TYPES[tensor.dtype.name], shape=tensor.shape)
        arrays = tensor.arrays if isinstance(tensor, Parts) else [tensor]
        parts = [np.ascontiguousarray(array, tensor.dtype.newbyteorder("<")).data for array in arrays]
        contents += [_varint(_CONTENTS) + _varint(sum(part.nbytes for part in parts)), *parts]
    return b"".join([head.SerializeToString(), *contents])
