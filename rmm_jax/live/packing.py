"""Joins like operations on single numbers into one on a vector.

A view is computed number by number, and a runtime spends far longer on starting a node than on
its arithmetic. The results stay the same.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rmm_jax.live.graph import Graph, Node, Tensor, Value, is_constant

_JOINABLE = {
    "Abs", "Add", "And", "BitwiseAnd", "Cast", "Div", "Equal", "Floor", "Greater", "GreaterOrEqual",
    "IsNaN", "Less", "LessOrEqual", "Log", "Max", "Min", "Mod", "Mul", "Neg", "Not", "Or", "Round",
    "Sign", "Sub", "Where", "Xor",
}  # fmt: skip


class _Lane(NamedTuple):
    """Where a single number stands in the packed graph."""

    vector: Value
    place: int


def packed(graph: Graph, outputs: Mapping[str, Value]) -> tuple[Graph, dict[str, Value]]:
    packer = _Packer()
    for layer in _layers(graph, list(outputs.values())):
        for alike in _grouped([node for node in layer if not _only_moves_a_number(node)]):
            packer.add(alike)
        for node in filter(_only_moves_a_number, layer):
            packer.move(node)
    return packer.graph, {name: packer.whole(x) for name, x in outputs.items()}


def _layers(graph: Graph, outputs: Sequence[Value]) -> list[list[Node]]:
    """The nodes by their distance from the outputs, the farthest first.

    Within a layer no computation depends on another. Moving a number costs no distance.
    """
    nodes = graph.needed_for(outputs)
    distance: dict[Tensor, int] = defaultdict(int)
    layers: dict[int, list[Node]] = defaultdict(list)
    for node in reversed(nodes):
        of_node = max(distance[x] for x in node.outputs)
        layers[of_node].append(node)
        of_inputs = of_node if _only_moves_a_number(node) else of_node + 1
        for x in node.inputs:
            if not is_constant(x):
                distance[x] = max(distance[x], of_inputs)
    return [layers[number][::-1] for number in sorted(layers, reverse=True)]


def _grouped(nodes: Sequence[Node]) -> list[list[Node]]:
    """Those that could be joined share a group, and every other node has its own."""
    groups: dict[Any, list[Node]] = defaultdict(list)
    for number, node in enumerate(nodes):
        if _is_joinable(node):
            types = tuple(x.dtype for x in node.inputs)
            groups[node.operator, types, tuple(node.attributes.items())].append(node)
        else:
            groups[number].append(node)
    return list(groups.values())


class _Packer:
    """Builds the packed graph, and knows where each tensor of the old one has gone."""

    def __init__(self) -> None:
        self.graph = Graph("packed_")
        self._wholes: dict[Tensor, Value] = {}
        self._lanes: dict[Tensor, _Lane] = {}

    def add(self, alike: list[Node]) -> None:
        if not _is_joinable(alike[0]):
            self._copy(alike[0])
        elif self._gains_from_joining(alike):
            self._join(alike)
        else:
            for node in alike:
                self._join([node])

    def move(self, node: Node) -> None:
        """A number that is picked out or reshaped can stay where it is."""
        source = node.inputs[0]
        if node.operator == "Gather":
            lane = _Lane(self.whole(source), int(node.inputs[1].item()))
        else:
            lane = self._lane(source)
        self._lanes[node.outputs[0]] = lane

    def whole(self, x: Value) -> Value:
        """A value of the old graph, in its own shape."""
        if is_constant(x):
            return x
        if x in self._lanes:
            vector, place = self._lanes[x]
            return self.graph.node("Gather", vector, np.full(x.shape, place, np.int64))
        return self._wholes.get(x, x)

    def _join(self, nodes: list[Node]) -> None:
        nodes = sorted(nodes, key=self._where_inputs_stand)  # which saves reordering them
        operands = [self._operand(numbers) for numbers in _columns(nodes)]
        vector = self.graph.node(nodes[0].operator, *operands, **nodes[0].attributes)
        for place, node in enumerate(nodes):
            self._lanes[node.outputs[0]] = _Lane(vector, place if vector.size > 1 else 0)

    def _copy(self, node: Node) -> None:
        operator, inputs, attributes, outputs = node
        output = outputs[0]
        if operator == "Concat" and output.ndim == 1 and all(x.size == 1 for x in inputs):
            self._wholes[output] = self._vector(inputs)
            return
        inputs = [self.whole(x) for x in inputs]
        if operator == "Loop":
            self.graph.add(node._replace(inputs=inputs))
        elif operator == "ReduceSum" and inputs[0].ndim == 1 and output.ndim == 0:
            self._lanes[output] = _Lane(self.graph.node(operator, *inputs, keepdims=1), 0)
        else:
            self._wholes[output] = self.graph.node(operator, *inputs, **attributes)

    def _gains_from_joining(self, nodes: list[Node]) -> bool:
        """An operand whose numbers stand in several vectors costs a node to put together."""
        scattered = 0
        for numbers in _columns(nodes):
            vectors = {self._lane(x).vector for x in numbers if not is_constant(x)}
            if len(vectors) > 1:
                scattered += 1
        return scattered < len(nodes)

    def _lane(self, x: Tensor) -> _Lane:
        if x in self._lanes:
            return self._lanes[x]
        return _Lane(self.graph.reshape(self.whole(x), [1]), 0)

    def _where_inputs_stand(self, node: Node) -> list[tuple[str, int]]:
        lanes = [self._lane(x) for x in node.inputs if not is_constant(x)]
        return [(lane.vector.name, lane.place) for lane in lanes]

    def _operand(self, numbers: Sequence[Value]) -> Value:
        """If all the numbers are one tensor, a vector of that alone serves, by broadcasting."""
        if not any(map(is_constant, numbers)) and len(set(numbers)) == 1:
            return self._vector(numbers[:1])
        return self._vector(numbers)

    def _vector(self, numbers: Sequence[Value]) -> Value:
        """The vectors in which the numbers stand are laid end to end, and picked from."""
        constants = [np.ravel(x) for x in numbers if is_constant(x)]
        if len(constants) == len(numbers):
            return np.concatenate(constants)
        parts = [np.concatenate(constants)] if constants else []
        starts: dict[Tensor, int] = {}
        rows, constants_used = [], 0
        for x in numbers:
            if is_constant(x):
                rows.append(constants_used)
                constants_used += 1
                continue
            vector, place = self._lane(x)
            if vector not in starts:
                starts[vector] = sum(part.size for part in parts)
                parts.append(vector)
            rows.append(starts[vector] + place)
        return self.graph.pick(self.graph.concatenate(parts, 0), np.array(rows), 0)


def _columns(nodes: Sequence[Node]) -> list[tuple[Value, ...]]:
    """Every node's first input, then every node's second, and so on."""
    return list(zip(*(node.inputs for node in nodes), strict=True))


def _is_joinable(node: Node) -> bool:
    """Constants alone are left to the runtime, which folds them."""
    single = node.outputs[0].size == 1
    return node.operator in _JOINABLE and single and not all(map(is_constant, node.inputs))


def _only_moves_a_number(node: Node) -> bool:
    source = node.inputs[0]
    if is_constant(source) or node.outputs[0].size != 1:
        return False
    if node.operator == "Gather":
        return source.ndim == 1 and is_constant(node.inputs[1])
    return node.operator == "Reshape"
