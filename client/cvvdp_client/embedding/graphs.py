"""Builds ONNX graphs. A `Value` has as much of an array's arithmetic as `cvvdp_core.pooling` needs to run on it."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import count
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper


def element_type(dtype: Any) -> int:
    return int(helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))


def declared(name: str, dtype: Any, shape: Sequence[int | str] | None = None) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, element_type(dtype), shape)


def described(tensor: onnx.ValueInfoProto) -> list[str]:
    """Its name, its type and its shape."""
    kind = tensor.type.tensor_type
    shape = ", ".join(str(dim.dim_param or dim.dim_value) for dim in kind.shape.dim)
    return [tensor.name, helper.tensor_dtype_to_np_dtype(kind.elem_type).name, f"[{shape}]"]


class Value:
    """A tensor in a graph. Plain numbers beside it become doubles."""

    __array_ufunc__ = None  # so that numpy leaves `array * value` to us

    def __init__(self, graph: "Graph", name: str) -> None:
        self.graph, self.name = graph, name

    def _with(self, kind: str, other: Any) -> "Value":
        return self.graph.op(kind, self, other if isinstance(other, Value) else np.asarray(other, float))

    def __add__(self, other: Any) -> "Value":
        return self._with("Add", other)

    def __sub__(self, other: Any) -> "Value":
        return self._with("Sub", other)

    def __rsub__(self, other: Any) -> "Value":
        return self.graph.op("Sub", np.asarray(other, float), self)

    def __mul__(self, other: Any) -> "Value":
        return self._with("Mul", other)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Value":
        return self._with("Div", other)

    def __pow__(self, other: Any) -> "Value":
        return self._with("Pow", other)

    def clip(self, min: Any) -> "Value":
        return self._with("Max", min)

    def sum(self, axis: int) -> "Value":
        return self.graph.op("ReduceSum", self, [axis], keepdims=0)

    def astype(self, dtype: Any) -> "Value":
        return self.graph.op("Cast", self, to=element_type(dtype))


def _nested(graph: onnx.GraphProto) -> Iterator[onnx.GraphProto]:
    yield graph
    for node in graph.node:
        for attribute in node.attribute:
            if attribute.HasField("g"):
                yield from _nested(attribute.g)


class Graph:
    """Its values have its `name` in theirs, which keeps them apart from those of the graphs around it."""

    def __init__(self, name: str) -> None:
        self.proto, self._numbers = onnx.GraphProto(name=name), count()

    def _new_name(self) -> str:
        return f"{self.proto.name}/{next(self._numbers)}"

    def _name_of(self, operand: Any) -> str:
        if isinstance(operand, Value):
            return operand.name
        self.proto.initializer.append(numpy_helper.from_array(np.asarray(operand), name := self._new_name()))
        return name

    def input(self, name: str, dtype: Any, shape: Sequence[int | str] | None = None) -> Value:
        self.proto.input.append(declared(name, dtype, shape))
        return Value(self, name)

    def output(self, name: str, value: Value, dtype: Any, shape: Sequence[int | str] | None = None) -> None:
        self.proto.node.append(helper.make_node("Identity", [value.name], [name]))
        self.proto.output.append(declared(name, dtype, shape))

    def several(self, outputs: int, kind: str, *operands: Any, name: str = "", **attributes: Any) -> list[Value]:
        """An attribute may be a `Graph`, and an operand that is no `Value` is a constant."""
        names = [self._new_name() for _ in range(outputs)]
        given = {key: value.proto if isinstance(value, Graph) else value for key, value in attributes.items()}
        self.proto.node.append(
            helper.make_node(kind, [*map(self._name_of, operands)], names, name or names[0], **given)
        )
        return [Value(self, each) for each in names]

    def op(self, kind: str, *operands: Any, **attributes: Any) -> Value:
        return self.several(1, kind, *operands, **attributes)[0]

    def include(self, other: onnx.GraphProto, inputs: Mapping[str, Any]) -> dict[str, Value]:
        """Takes in all of another graph, which it spoils, and gives that one's outputs. Spare inputs are ignored."""
        prefix, outputs = self._new_name(), [each.name for each in other.output]
        names = {each.name: self._name_of(inputs[each.name]) for each in other.input} | {"": ""}

        def renamed(name: str) -> str:
            return names.get(name, f"{prefix}/{name}")

        for graph in _nested(other):
            for named in (*graph.input, *graph.output, *graph.initializer, *graph.value_info):
                named.name = renamed(named.name)
            for node in graph.node:
                node.input[:], node.output[:] = [*map(renamed, node.input)], [*map(renamed, node.output)]
                node.name = node.name and f"{prefix}/{node.name}"
        self.proto.node.extend(other.node)
        self.proto.initializer.extend(other.initializer)
        return {name: Value(self, renamed(name)) for name in outputs}
