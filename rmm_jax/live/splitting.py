"""The quoter's own copy of a graph, with the whole numbers at either end taken out as steps.

Most of a graph's nodes turn a book into a view, or an action into prices. The runtime spends far
longer on starting each than Python does on its arithmetic, and whole numbers are exact in both.
Whatever touches a float stays in the graph, node for node, so no result changes.
"""

import functools
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from onnx import helper

from rmm_jax.live.graph import Graph, Node, Tensor, Value, is_constant, model_of
from rmm_jax.live.steps import FORMULAS, METADATA, NO_MIDDLE

MOST_ENTRIES = 64  # in a value; on more, the runtime is the faster
_WHOLE = ("bool", "int32", "int64")
_MOVES = ("Concat", "Expand", "Reshape", "Transpose")
_FOLDS = {"ReduceMax": "Max", "ReduceMin": "Min"}


def split(graph: Graph, inputs: Sequence[Tensor], outputs: Mapping[str, Value]) -> bytes:
    """An ONNX file of the middle part, whose metadata holds the steps before it and after it."""
    before, middle, after = _parts(graph.needed_for(list(outputs.values())))
    before, middle = _with_casts_moved(before, middle)
    made_before, made_in_middle = _outputs_of(before), _outputs_of(middle)
    kept = {name: x for name, x in outputs.items() if x.dtype.name not in _WHOLE or _is_large(x)}
    answers = {name: x for name, x in outputs.items() if name not in kept}
    fed = _among(made_before, [*_inputs_of(middle), *kept.values()])
    fetched = _among(made_in_middle, [*_inputs_of(after), *answers.values()])
    kept |= {f"{x.name}_out": x for x in fetched}

    steps = _Steps()
    for node in before:
        steps.add(node)
    feeds = {x.name: steps.of(x).ravel().tolist() for x in fed}
    steps.run_the_middle({f"{x.name}_out": x for x in fetched})
    for node in after:
        steps.add(node)
    ends = {
        name: {"dtype": x.dtype.name, "shape": x.shape, "steps": steps.of(x).ravel().tolist()}
        for name, x in answers.items()
    }
    program = {"steps": steps.listed, "feeds": feeds, "answers": ends, "outputs": list(outputs)}

    core = Graph("middle_")
    for node in middle:
        core.add(node)
    whole = core.finished("middle", [*inputs, *fed], kept or {NO_MIDDLE: np.int32(0)})
    return model_of(whole, {METADATA: json.dumps(program, separators=(",", ":"))})


def _parts(nodes: Sequence[Node]) -> tuple[list[Node], list[Node], list[Node]]:
    """Those that need only whole inputs, the rest, and those that only the outputs need."""
    before, later = [], []
    made_later: set[Tensor] = set()
    for node in nodes:
        if _has_steps(node) and made_later.isdisjoint(_inputs_of([node])):
            before.append(node)
        else:
            later.append(node)
            made_later.update(node.outputs)
    middle, after = [], []
    read_in_middle: set[Tensor] = set()
    for node in reversed(later):
        if _has_steps(node) and read_in_middle.isdisjoint(node.outputs):
            after.append(node)
        else:
            middle.append(node)
            read_in_middle.update(_inputs_of([node]))
    return before, middle[::-1], after[::-1]


def _with_casts_moved(before: list[Node], middle: list[Node]) -> tuple[list[Node], list[Node]]:
    """A whole number rounds to a float as it is fed, just as it does in a cast."""
    made_before = _outputs_of(before)

    def only_rounds(node: Node) -> bool:
        is_cast = node.operator == "Cast" and node.outputs[0].dtype == np.float32
        return is_cast and node.inputs[0].dtype != np.int64 and node.inputs[0] in made_before

    casts = [node for node in middle if only_rounds(node)]
    return before + casts, [node for node in middle if not only_rounds(node)]


def _has_steps(node: Node) -> bool:
    values = [*node.inputs, *node.outputs]
    if any(x.dtype.name not in _WHOLE or _is_large(x) for x in values):
        return False
    if node.operator == "ReduceSum":  # of int32 it stops at the largest, in some releases
        return bool(node.inputs[0].dtype == np.int64)
    if node.operator in (*_MOVES, *_FOLDS, "Cast", "Gather", "Where"):
        return True
    return node.operator in FORMULAS and all(x.dtype != np.int64 for x in values)


def _is_large(x: Value) -> bool:
    """A list whose length varies counts as large."""
    return not all(isinstance(size, int) for size in x.shape) or not 0 < x.size <= MOST_ENTRIES


def _inputs_of(nodes: Sequence[Node]) -> list[Tensor]:
    return [x for node in nodes for x in node.inputs if not is_constant(x)]


def _outputs_of(nodes: Sequence[Node]) -> set[Tensor]:
    return {x for node in nodes for x in node.outputs}


def _among(made: set[Tensor], values: Sequence[Value]) -> list[Tensor]:
    """In order, and each once."""
    return list(dict.fromkeys(x for x in values if not is_constant(x) and x in made))


def _moved(node: Node, operands: list[np.ndarray]) -> np.ndarray:
    """A node that only moves entries about needs no step."""
    if node.operator == "Concat":
        return np.concatenate(operands, node.attributes["axis"])
    if node.operator == "Transpose":
        return operands[0].transpose(node.attributes["perm"])
    if node.operator == "Expand":
        return np.broadcast_to(operands[0], node.outputs[0].shape)
    return operands[0].reshape(node.outputs[0].shape)


class _Steps:
    """Spells out nodes entry by entry. A value becomes an array of the numbers of its steps."""

    def __init__(self) -> None:
        self._numbers: dict[tuple[Any, ...], int] = {}
        self._spelt: dict[Tensor, np.ndarray] = {}

    @property
    def listed(self) -> list[tuple[Any, ...]]:
        return list(self._numbers)

    def of(self, x: Value) -> np.ndarray:
        if is_constant(x):
            return self._each("Constant", np.asarray(x, np.int64))
        if x not in self._spelt:
            self._spelt[x] = self._read(self._step("Input", x.name), x)
        return self._spelt[x]

    def run_the_middle(self, results: Mapping[str, Tensor]) -> None:
        self._step("Middle")
        for name, x in results.items():
            self._spelt[x] = self._read(self._step("Result", name), x)

    def add(self, node: Node) -> None:
        self._spelt[node.outputs[0]] = np.reshape(self._spell(node), node.outputs[0].shape)

    def _spell(self, node: Node) -> np.ndarray:
        operator, operands = node.operator, [self.of(x) for x in node.inputs]
        if operator in _MOVES:
            return _moved(node, operands)
        if operator == "Cast":
            return self._cast(node, operands[0])
        if operator == "Gather":
            return self._gather(node, *operands)
        if operator in (*_FOLDS, "ReduceSum"):
            return self._reduce(node, operands[0])
        return self._each(operator, *operands)

    def _cast(self, node: Node, x: np.ndarray) -> np.ndarray:
        old, new = node.inputs[0].dtype, helper.tensor_dtype_to_np_dtype(node.attributes["to"])
        if new.kind == "b":
            return self._each("ToBool", x)
        if old.kind == "b":
            return self._each("FromBool", x)
        return self._each("ToInt32", x) if new == np.int32 else x

    def _gather(self, node: Node, table: np.ndarray, index: np.ndarray) -> np.ndarray:
        axis = node.attributes.get("axis", 0)
        if is_constant(node.inputs[1]):
            return np.asarray(np.take(table, node.inputs[1], axis))
        choices = [np.take(table, np.full(index.shape, k), axis) for k in range(table.shape[axis])]
        trailing = (1,) * (table.ndim - axis - 1)
        return self._each("Pick", index.reshape(index.shape + trailing), *choices)

    def _reduce(self, node: Node, x: np.ndarray) -> np.ndarray:
        axes = node.inputs[1].tolist()
        terms = np.moveaxis(x, axes, range(len(axes))).reshape(-1, node.outputs[0].size)
        if node.operator == "ReduceSum":
            return self._each("Sum", *terms)
        return np.asarray(
            functools.reduce(functools.partial(self._each, _FOLDS[node.operator]), terms)
        )

    def _read(self, source: int, x: Tensor) -> np.ndarray:
        return self._each("Entry", source, np.arange(x.size).reshape(x.shape))

    def _each(self, operator: str, *operands: Any) -> np.ndarray:
        """A step for each entry of the operands, which broadcast."""
        columns = np.broadcast_arrays(*operands)
        rows = zip(*(column.ravel().tolist() for column in columns), strict=True)
        return np.reshape([self._step(operator, *row) for row in rows], columns[0].shape)

    def _step(self, *step: Any) -> int:
        """Its number. No step is made twice."""
        return self._numbers.setdefault(step, len(self._numbers))
