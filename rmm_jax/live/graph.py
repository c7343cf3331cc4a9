"""An ONNX graph under construction, with the type and shape of every value."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import onnx
from onnx import helper, numpy_helper

OPSET, IR_VERSION = 18, 8
Value = Any  # a Tensor, or a NumPy constant
_NEUTRAL = {"Add": 0, "Sub": 0, "Mul": 1, "Div": 1, "And": True, "Or": False}


class Unsupported(Exception):
    """Its text says what has no translation."""


@dataclass(frozen=True)
class Tensor:
    """A value that is known only when the graph runs."""

    name: str
    dtype: np.dtype[Any]
    shape: tuple[Any, ...]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return int(math.prod(self.shape))


class Node(NamedTuple):
    operator: str
    inputs: Sequence[Value]
    attributes: dict[str, Any]
    outputs: Sequence[Tensor]


def is_constant(value: Value) -> bool:
    return not isinstance(value, Tensor)


class Graph:
    def __init__(self, prefix: str = "") -> None:
        self._fresh_names = (f"{prefix}t{number}" for number in itertools.count())
        self._nodes: list[Node] = []
        self._constants: dict[str, onnx.TensorProto] = {}
        # These two are keyed by content, so that nothing is made twice.
        self._constant_names: dict[Any, str] = {}
        self._results: dict[Any, Tensor] = {}
        self._before_reshaping: dict[Tensor, Tensor] = {}
        self._makers: dict[Tensor, Node] = {}

    def node(self, operator: str, *inputs: Value, **attributes: Any) -> Value:
        """The result of an ONNX operator that has one output."""
        unchanged = _unchanged_input(operator, inputs)
        if unchanged is not None:
            return unchanged
        key = (operator, *map(self._name, inputs), *sorted(attributes.items()))
        if key not in self._results:
            self._results[key] = self._new_result(operator, inputs, attributes)
            self.add(Node(operator, inputs, attributes, [self._results[key]]))
        return self._results[key]

    def add(self, node: Node) -> None:
        self._nodes.append(node)
        self._makers[node.outputs[0]] = node

    def operands(self, x: Value, operator: str) -> Sequence[Value]:
        """Those from which that operator made `x`; empty if it did not."""
        maker = None if is_constant(x) else self._makers.get(x)
        return maker.inputs if maker and maker.operator == operator else ()

    def needed_for(self, outputs: Sequence[Value]) -> list[Node]:
        needed = {x for x in outputs if not is_constant(x)}
        nodes = []
        for node in reversed(self._nodes):
            if not needed.isdisjoint(node.outputs):
                nodes.append(node)
                needed.update(x for x in node.inputs if not is_constant(x))
        return nodes[::-1]

    def cast(self, x: Value, dtype: Any) -> Value:
        """Only for values that the new type can hold, or integers that may wrap round."""
        if x.dtype == dtype:
            return x
        if is_constant(x):
            return np.asarray(x).astype(dtype)
        return self.node("Cast", x, to=helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))

    def reshape(self, x: Value, shape: Sequence[int]) -> Value:
        if is_constant(x):
            return np.reshape(x, shape)
        original: Value = self._before_reshaping.get(x, x)
        if original.shape == tuple(shape):
            return original
        reshaped = self.node("Reshape", original, np.array(shape, np.int64))
        self._before_reshaping[reshaped] = original
        return reshaped

    def expand(self, x: Value, shape: Sequence[int]) -> Value:
        if x.shape == tuple(shape):
            return x
        return self.node("Expand", x, np.array(shape, np.int64))

    def concatenate(self, parts: Sequence[Value], axis: int) -> Value:
        parts = [part for part in parts if part.size]
        return parts[0] if len(parts) == 1 else self.node("Concat", *parts, axis=axis)

    def pick(self, x: Value, rows: np.ndarray, axis: int) -> Value:
        if np.array_equal(rows, np.arange(x.shape[axis])):
            return x
        return self.node("Gather", x, rows.astype(np.int64), axis=axis)

    def where(self, condition: Value, if_true: Value, if_false: Value) -> Value:
        if if_true.dtype != bool:
            return self.node("Where", condition, if_true, if_false)
        # onnxruntime's Where takes no booleans.
        flips = self.node("And", condition, self.node("Xor", if_true, if_false))
        return self.node("Xor", if_false, flips)

    def any(self, flags: Value, axes: Sequence[int] | None = None) -> Value:
        """Along the axes, or else over all of them."""
        if axes is None and flags.size == 1:
            return self.reshape(flags, ())
        along = np.array(range(flags.ndim) if axes is None else axes, np.int64)
        most = self.node("ReduceMax", self.cast(flags, np.int32), along, keepdims=0)
        return self.cast(most, bool)

    def loop(
        self,
        turns: Value,
        state: Sequence[Value],
        step: Callable[["Graph", list[Tensor], Tensor], Sequence[Value]],
    ) -> list[Value]:
        """The state after `step(graph, state, turn)` for each of any number of turns."""
        body = Graph("loop_")
        turn = Tensor("turn", np.dtype(np.int64), ())
        going = Tensor("going", np.dtype(bool), ())
        before = [Tensor(f"before_{k}", x.dtype, x.shape) for k, x in enumerate(state)]
        after = step(body, before, turn)
        outputs = {"going_on": going} | {f"after_{k}": x for k, x in enumerate(after)}
        each_turn = body.finished("each", [turn, going, *before], outputs, keep_inputs=True)
        ends = [Tensor(next(self._fresh_names), x.dtype, x.shape) for x in state]
        inputs = (turns, np.bool_(True), *state)
        self.add(Node("Loop", inputs, {"body": each_turn}, ends))
        return list(ends)

    def finished(
        self,
        name: str,
        inputs: Sequence[Tensor],
        outputs: Mapping[str, Value],
        keep_inputs: bool = False,
    ) -> onnx.GraphProto:
        """Without whatever the outputs do not need."""
        nodes = [self._proto(node) for node in self.needed_for(list(outputs.values()))]
        for output_name, x in outputs.items():
            nodes.append(helper.make_node("Identity", [self._name(x)], [output_name]))
        read = _names_read_by(nodes)
        return helper.make_graph(
            nodes,
            name,
            [_info(x.name, x) for x in inputs if keep_inputs or x.name in read],
            [_info(output_name, x) for output_name, x in outputs.items()],
            [constant for constant in self._constants.values() if constant.name in read],
        )

    def _new_result(
        self, operator: str, inputs: Sequence[Value], attributes: dict[str, Any]
    ) -> Tensor:
        """Of the type and shape that ONNX infers."""
        names = [self._name(x) for x in inputs]
        result = next(self._fresh_names)
        node = helper.make_node(operator, names, [result], **attributes)
        types = {name: _info(name, x).type for name, x in zip(names, inputs, strict=True)}
        constants = {name: self._constants[name] for name in names if name in self._constants}
        schema = onnx.defs.get_schema(operator, OPSET)
        try:
            inferred = onnx.shape_inference.infer_node_outputs(schema, node, types, constants)
        except (onnx.checker.ValidationError, onnx.shape_inference.InferenceError):
            raise Unsupported(f"on {inputs[0].dtype}") from None
        tensor = inferred[result].tensor_type
        shape = tuple(axis.dim_value for axis in tensor.shape.dim)
        return Tensor(result, helper.tensor_dtype_to_np_dtype(tensor.elem_type), shape)

    def _proto(self, node: Node) -> onnx.NodeProto:
        inputs = [self._name(x) for x in node.inputs]
        outputs = [x.name for x in node.outputs]
        return helper.make_node(node.operator, inputs, outputs, **node.attributes)

    def _name(self, value: Value) -> str:
        if not is_constant(value):
            return str(value.name)
        array = np.asarray(value)
        content = (array.dtype, array.shape, array.tobytes())
        if content not in self._constant_names:
            name = next(self._fresh_names)
            self._constant_names[content] = name
            self._constants[name] = numpy_helper.from_array(array, name)
        return self._constant_names[content]


def model_of(graph: onnx.GraphProto, metadata: dict[str, str] | None = None) -> bytes:
    opsets = [helper.make_opsetid("", OPSET)]
    model = helper.make_model(graph, opset_imports=opsets, ir_version=IR_VERSION)
    model.producer_name = "rmm_jax"
    helper.set_model_props(model, metadata or {})
    onnx.checker.check_model(model, full_check=True)
    return bytes(model.SerializeToString())


def _info(name: str, x: Value) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(x.dtype), x.shape)


def _names_read_by(nodes: Sequence[onnx.NodeProto]) -> set[str]:
    """A loop's body may read what is outside it."""
    names = set()
    for node in nodes:
        names.update(node.input)
        for attribute in node.attribute:
            names.update(_names_read_by(attribute.g.node))
    return names


def _unchanged_input(operator: str, inputs: Sequence[Value]) -> Value | None:
    """The input that is already the result, as in x + 0."""
    if operator == "Where":
        condition, if_true, if_false = inputs
        same = if_true is if_false and condition.shape in ((), if_true.shape)
        return if_true if same else None
    if operator not in _NEUTRAL:
        return None
    left, right = inputs
    if _leaves_alone(operator, right, left):
        return left
    if operator not in ("Sub", "Div") and _leaves_alone(operator, left, right):
        return right
    return None


def _leaves_alone(operator: str, operand: Value, x: Value) -> bool:
    if not is_constant(operand) or operand.shape not in ((), x.shape):
        return False
    return bool(np.all(operand == _NEUTRAL[operator]))
