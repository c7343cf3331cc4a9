"""Joins like operations on single numbers into one on a vector.

A view is computed number by number, and a runtime spends far longer on starting a node than on
its arithmetic. The results stay the same, bit for bit.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rmm_jax.live.graph import Graph, Node, Tensor, Value

_ELEMENTWISE = {
    "Abs", "Add", "And", "Cast", "Div", "Equal", "Floor", "Greater", "GreaterOrEqual", "Less",
    "LessOrEqual", "Log", "Max", "Min", "Mod", "Mul", "Neg", "Not", "Or", "Round", "Sign", "Sub",
    "Where", "Xor",
}  # fmt: skip
_LEAST_GAIN = 1  # nodes


def packed(graph: Graph, outputs: Mapping[str, Value]) -> tuple[Graph, dict[str, Value]]:
    # Nodes that are equally far from the outputs cannot depend on each other.
    height, groups = defaultdict[Tensor, int](int), defaultdict[Any, list[Node]](list)
    for number, node in enumerate(reversed(graph.needed_for(list(outputs.values())))):
        own, moves = max(height[x] for x in node.outputs), _only_moves_a_number(node)
        for x in node.inputs:
            if isinstance(x, Tensor):
                height[x] = max(height[x], own + (not moves))
        if node.operator in _ELEMENTWISE and _is_single(node.outputs[0]):
            kind = (node.operator, *(x.dtype for x in node.inputs), *node.attributes.items())
        else:
            kind = (number,)
        groups[-own, moves, -number * moves, kind].append(node)
    packer = _Packer()
    for key in sorted(groups, key=lambda key: key[:3]):
        nodes = groups[key]
        for joined in [nodes] if packer.gains_from(nodes) else ([node] for node in nodes):
            packer.add(joined)
    return packer.graph, {name: packer.whole(x) for name, x in outputs.items()}


class _Packer:
    def __init__(self) -> None:
        self.graph = Graph("packed_")
        self._wholes: dict[Tensor, Value] = {}
        self._lanes: dict[Tensor, tuple[Value, int]] = {}  # a number's vector, and its place there

    def add(self, nodes: list[Node]) -> None:
        operator, inputs, attributes, (output, *_) = first = nodes[0]
        if _only_moves_a_number(first):
            place = int(inputs[1].item()) if operator == "Gather" else None
            own = self._lane(inputs[0]) if place is None else (self.whole(inputs[0]), place)
            self._lanes[output] = own
        elif operator in _ELEMENTWISE and _is_single(output):
            nodes.sort(key=self._source)  # in the order in which their inputs already stand
            columns = zip(*(node.inputs for node in nodes), strict=True)
            vector = self.graph.node(operator, *map(self._operand, columns), **attributes)
            for place, node in enumerate(nodes):
                self._lanes[node.outputs[0]] = vector, place % vector.shape[0]
        elif operator == "Concat" and output.ndim == 1 and all(map(_is_single, inputs)):
            self._wholes[output] = self._vector(inputs)
        elif operator == "Loop":
            self.graph.add(first._replace(inputs=list(map(self.whole, inputs))))
        elif operator == "ReduceSum" and (inputs[0].ndim, output.ndim) == (1, 0):
            self._lanes[output] = self.graph.node(operator, *map(self.whole, inputs)), 0
        else:
            self._wholes[output] = self.graph.node(operator, *map(self.whole, inputs), **attributes)

    def gains_from(self, nodes: list[Node]) -> bool:
        """An operand whose numbers stand in several vectors costs nodes to put together."""
        columns = zip(*(node.inputs for node in nodes), strict=True) if nodes[1:] else ()
        sources = ({self._lane(x)[0] for x in own if isinstance(x, Tensor)} for own in columns)
        return sum(len(own) > 1 for own in sources) + _LEAST_GAIN <= len(nodes)

    def whole(self, x: Value) -> Value:
        if isinstance(x, Tensor) and x in self._lanes and x not in self._wholes:
            vector, place = self._lanes[x]
            return self.graph.node("Gather", vector, np.full(x.shape, place, np.int64))
        return self._wholes.get(x, x) if isinstance(x, Tensor) else x

    def _lane(self, x: Tensor) -> tuple[Value, int]:
        return self._lanes.get(x) or (self.graph.reshape(self.whole(x), [1]), 0)

    def _source(self, node: Node) -> list[tuple[str, int]]:
        lanes = (self._lane(x) for x in node.inputs if isinstance(x, Tensor))
        return [(vector.name, place) for vector, place in lanes]

    def _operand(self, numbers: Sequence[Value]) -> Value:
        alike = all(isinstance(x, Tensor) for x in numbers) and len(set(numbers)) == 1
        return self._vector(numbers[:1] if alike else numbers)

    def _vector(self, numbers: Sequence[Value]) -> Value:
        constants = [np.ravel(x) for x in numbers if not isinstance(x, Tensor)]
        if len(constants) == len(numbers):
            return np.concatenate(constants)
        starts, rows, end, turn = dict[Tensor, int](), [], len(constants), iter(range(len(numbers)))
        for x in numbers:
            if not isinstance(x, Tensor):
                rows.append(next(turn))
                continue
            vector, place = self._lane(x)
            if vector not in starts:
                starts[vector], end = end, end + vector.shape[0]
            rows.append(starts[vector] + place)
        parts = [*([np.concatenate(constants)] if constants else []), *starts]
        return self.graph.pick(self.graph.joined(parts, 0), np.array(rows), 0)


def _is_single(x: Value) -> bool:
    return math.prod(x.shape) == 1


def _only_moves_a_number(node: Node) -> bool:
    source = node.inputs[0]
    if not isinstance(source, Tensor) or not _is_single(node.outputs[0]):
        return False
    picks = node.operator == "Gather" and source.ndim == 1 and Graph.is_constant(node.inputs[1])
    return picks or node.operator == "Reshape"
