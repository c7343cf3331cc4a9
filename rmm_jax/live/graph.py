"""An ONNX graph under construction, with the type and shape of every value."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import onnx
from onnx import helper, numpy_helper

OPSET, IR_VERSION = 18, 8
Value = Any  # a Tensor, or a NumPy constant


class Unsupported(Exception):
    """Its text names an operation that has no translation."""


@dataclass(frozen=True)
class Tensor:
    name: str
    dtype: np.dtype[Any]
    shape: tuple[Any, ...]

    @property
    def ndim(self) -> int:
        return len(self.shape)


class Node(NamedTuple):
    operator: str
    inputs: Sequence[Value]
    attributes: dict[str, Any]
    outputs: Sequence[Tensor]


class Graph:
    def __init__(self, prefix: str = "") -> None:
        self._names = (f"{prefix}t{number}" for number in itertools.count())
        self._nodes: list[Node] = []
        self._constants: dict[str, onnx.TensorProto] = {}
        self._made: dict[Any, Any] = {}  # by what each computes, so that nothing is made twice
        self._reshaped: dict[Tensor, Tensor] = {}  # from what
        self._decisive: list[Tensor] = []

    @staticmethod
    def is_constant(value: Value) -> bool:
        return not isinstance(value, Tensor)

    def node(self, operator: str, *inputs: Value, **attributes: Any) -> Value:
        if (same := _unchanged(operator, inputs)) is not None:
            return same
        names = [self._name(value) for value in inputs]
        key = (operator, *names, *sorted(attributes.items()))
        if key not in self._made:
            node = helper.make_node(operator, names, [next(self._names)], **attributes)
            kinds = {name: _info(name, x).type for name, x in zip(names, inputs, strict=True)}
            data = {name: self._constants[name] for name in names if name in self._constants}
            schema = onnx.defs.get_schema(operator, OPSET)
            try:
                (kind,) = onnx.shape_inference.infer_node_outputs(
                    schema, node, kinds, data
                ).values()
            except (onnx.checker.ValidationError, onnx.shape_inference.InferenceError):
                raise Unsupported(f"{operator}, on {inputs[0].dtype}") from None
            dtype = helper.tensor_dtype_to_np_dtype(kind.tensor_type.elem_type)
            shape = tuple(axis.dim_value for axis in kind.tensor_type.shape.dim)
            self._made[key] = Tensor(node.output[0], dtype, shape)
            self.add(Node(operator, inputs, attributes, [self._made[key]]))
        return self._made[key]

    def add(self, node: Node) -> None:
        self._nodes.append(node)

    def needed_for(self, outputs: Sequence[Value]) -> list[Node]:
        needed, nodes = {x for x in outputs if not self.is_constant(x)}, []
        for node in reversed(self._nodes):
            if not needed.isdisjoint(node.outputs):
                nodes.append(node)
                needed.update(x for x in node.inputs if not self.is_constant(x))
        return nodes[::-1]

    def cast(self, x: Value, dtype: Any) -> Value:
        to = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
        return x if x.dtype == dtype else self.node("Cast", x, to=to)

    def reshape(self, x: Value, shape: Sequence[int]) -> Value:
        if self.is_constant(x):
            return np.reshape(x, shape)
        x = self._reshaped.get(x, x)
        if x.shape == tuple(shape):
            return x
        reshaped = self.node("Reshape", x, np.array(shape, np.int64))
        self._reshaped[reshaped] = x
        return reshaped

    def joined(self, parts: Sequence[Value], axis: int) -> Value:
        return parts[0] if len(parts) == 1 else self.node("Concat", *parts, axis=axis)

    def pick(self, x: Value, rows: np.ndarray, axis: int) -> Value:
        if np.array_equal(rows, np.arange(x.shape[axis])):
            return x
        return self.node("Gather", x, rows.astype(np.int64), axis=axis)

    def must_be_a_number(self, x: Value) -> None:
        """`x` is about to become an index or a whole number, which would hide a NaN in it."""
        if not self.is_constant(x) and x.dtype.kind == "f" and x not in self._decisive:
            self._decisive.append(x)

    def met_a_nan(self) -> Value:
        if not self._decisive:
            return np.bool_(False)
        flat = self.joined([self.reshape(x, [int(np.prod(x.shape))]) for x in self._decisive], 0)
        count = self.node("ReduceMax", self.cast(self.node("IsNaN", flat), np.int32), keepdims=0)
        return self.cast(count, bool)

    def fold(self, state: Sequence[Value], items: Tensor, step: Any) -> list[Value]:
        """The state after `step(graph, state, item)` for each of any number of items."""
        body, flag = Graph("loop_"), np.dtype(bool)
        turn, going = Tensor("turn", np.dtype(np.int64), ()), Tensor("going", flag, ())
        before = [Tensor(f"before_{k}", x.dtype, x.shape) for k, x in enumerate(state)]
        after = step(body, before, body.node("Gather", items, turn))
        outputs = {"going_on": going} | {f"after_{k}": x for k, x in enumerate(after)}
        inner = body.finished("each", [turn, going, *before], outputs, keep_inputs=True)
        ends = [Tensor(next(self._names), x.dtype, x.shape) for x in state]
        inputs = (self.node("Size", items), np.bool_(True), *state)
        self.add(Node("Loop", inputs, {"body": inner}, ends))
        return list(ends)

    def finished(
        self,
        name: str,
        inputs: Sequence[Tensor],
        outputs: Mapping[str, Value],
        keep_inputs: bool = False,
    ) -> onnx.GraphProto:
        """Without whatever the outputs do not need."""
        nodes = [
            helper.make_node(operator, list(map(self._name, own)), [x.name for x in ends], **rest)
            for operator, own, rest, ends in self.needed_for(list(outputs.values()))
        ]
        nodes += [
            helper.make_node("Identity", [self._name(x)], [end]) for end, x in outputs.items()
        ]
        readers = [*nodes, *(inner for n in nodes for own in n.attribute for inner in own.g.node)]
        needed = {own for node in readers for own in node.input}
        return helper.make_graph(
            nodes,
            name,
            [_info(x.name, x) for x in inputs if keep_inputs or x.name in needed],
            [_info(end, x) for end, x in outputs.items()],
            [constant for own, constant in self._constants.items() if own in needed],
        )

    def _name(self, value: Value) -> str:
        if not self.is_constant(value):
            return str(value.name)
        array = np.asarray(value)
        key = (array.dtype, array.shape, array.tobytes())
        if key not in self._made:
            name = self._made[key] = next(self._names)
            self._constants[name] = numpy_helper.from_array(array, name)
        return str(self._made[key])


def model_of(graph: onnx.GraphProto) -> bytes:
    opsets = [helper.make_opsetid("", OPSET)]
    model = helper.make_model(graph, opset_imports=opsets, ir_version=IR_VERSION)
    model.producer_name = "rmm_jax"
    onnx.checker.check_model(model, full_check=True)
    return bytes(model.SerializeToString())


def _info(name: str, x: Value) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(x.dtype), x.shape)


def _unchanged(operator: str, inputs: Sequence[Value]) -> Value | None:
    """The input that is the result, as in x + 0."""
    if operator == "Where" and inputs[1] is inputs[2] and inputs[0].shape in ((), inputs[1].shape):
        return inputs[1]
    neutral = {"Add": 0, "Sub": 0, "Mul": 1, "Div": 1, "And": 1, "Or": 0}.get(operator)
    if neutral is None:
        return None
    for x, other in [inputs] if operator in ("Sub", "Div") else [inputs, inputs[::-1]]:
        fits = np.shape(other) in ((), x.shape) if Graph.is_constant(other) else False
        if fits and np.all(other == neutral):
            return x
    return None
