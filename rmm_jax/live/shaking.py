"""Telling a difference that rounding explains from one that it does not.

Two libraries round a float's last digit differently, which can tip a decision that is on an edge.
A difference is put down to that only if shaking the graph's last digits reproduces JAX's answer.
"""

import functools

import numpy as np
import onnx
from onnx import helper, numpy_helper

from rmm_jax.live.decision import Named
from rmm_jax.live.exported import Session, agree

_SHAKES = 1000
_SHAKE_SIZES = (3e-7, 2e-6, 1e-5)  # relative: from a last digit to the error of a long sum
_ROUNDING = {
    "Add", "Cos", "CumSum", "Div", "Erf", "Exp", "Log", "MatMul", "Mul", "Pow", "Reciprocal",
    "ReduceProd", "ReduceSum", "Sin", "Sqrt", "Sub", "Tanh",
}  # fmt: skip


class Shaken:
    """The graph, with a little noise after the nodes that round."""

    def __init__(self, graph: bytes) -> None:
        self._graph = graph
        self._draw = np.random.default_rng(0)

    def explains(self, inputs: Named, given: Named, expected: Named) -> bool:
        """Whether every entry that differs reaches JAX's value under some shake."""
        session, nodes = self._noisy
        unexplained = {name: ~agree(given[name], expected[name]) for name in given}
        for _ in range(_SHAKES):
            # Often only a few nodes are shaken, since most must stay exact for any quote at all.
            share = (nodes + 1) ** -self._draw.random()
            shakes = self._draw.choice(_SHAKE_SIZES) * (self._draw.random(nodes) < share)
            outputs = session.run(inputs | {"shakes": shakes})
            for name in given:
                unexplained[name] &= ~_reaches(outputs[name], given[name], expected[name])
            if not any(entries.any() for entries in unexplained.values()):
                return True
        return False

    @functools.cached_property
    def _noisy(self) -> tuple[Session, int]:
        """With the further input `shakes`, which has an entry for each of so many nodes."""
        model = onnx.shape_inference.infer_shapes(onnx.load_from_string(self._graph))
        graph, nodes, count = model.graph, [], 0
        types = {x.name: x.type.tensor_type.elem_type for x in graph.value_info}
        for node in graph.node:
            nodes.append(node)
            result = node.output[0]
            if node.op_type in _ROUNDING and types[result] == onnx.TensorProto.FLOAT:
                node.output[0] = f"{result}_exact"
                nodes += _shaking(result, count)
                count += 1
        shakes = helper.make_tensor_value_info("shakes", onnx.TensorProto.FLOAT, [count])
        inputs = [*graph.input, shakes]
        graph.CopyFrom(helper.make_graph(nodes, "shaken", inputs, graph.output, graph.initializer))
        return Session(model.SerializeToString()), count


def _shaking(x: str, number: int) -> list[onnx.NodeProto]:
    """x = x_exact * (1 + shakes[number] * noise), with noise from -1 to 1 for each entry."""
    make = helper.make_node
    place, one = (numpy_helper.from_array(np.asarray(v)) for v in (number, np.float32(1)))
    return [
        make("Constant", [], [f"{x}_place"], value=place),
        make("Constant", [], [f"{x}_one"], value=one),
        make("Gather", ["shakes", f"{x}_place"], [f"{x}_size"]),
        make("RandomUniformLike", [f"{x}_exact"], [f"{x}_noise"], low=-1.0, seed=1e3 * number + 7),
        make("Mul", [f"{x}_size", f"{x}_noise"], [f"{x}_change"]),
        make("Add", [f"{x}_one", f"{x}_change"], [f"{x}_factor"]),
        make("Mul", [f"{x}_exact", f"{x}_factor"], [x]),
    ]


def _reaches(shaken: np.ndarray, given: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """A float need only move as far as JAX's value is."""
    reached = agree(shaken, expected)
    if shaken.dtype.kind != "f":
        return reached
    with np.errstate(all="ignore"):
        return np.asarray(reached | (np.abs(shaken - given) >= np.abs(expected - given)))
