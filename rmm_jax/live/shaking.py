"""Telling a difference that rounding explains from one that it does not.

Two libraries round a float's last digit differently, which can tip a decision that is on an edge.
A difference is put down to that only if shaking the graph's last digits moves its answer as far.
"""

import copy
import functools

import numpy as np
import onnx
from onnx import helper, numpy_helper

from rmm_jax.live.decision import Named
from rmm_jax.live.exported import Session, agree
from rmm_jax.markets.interface import FAR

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
        """Whether some shake moves each entry that differs as far as JAX's value is."""
        session, nodes = self._noisy
        unexplained = {name: ~agree(given[name], expected[name]) for name in given}
        for _ in range(_SHAKES):
            # Often only a few nodes are shaken, since most must stay exact for any quote at all.
            share = (nodes + 1) ** -self._draw.random()
            shakes = self._draw.choice(_SHAKE_SIZES) * (self._draw.random(nodes) < share)
            outputs = session.run(inputs | {"shakes": shakes})
            for name in given:
                unexplained[name] &= ~agree(outputs[name], expected[name])
                if not outputs["invalid"]:
                    unexplained[name] &= ~_moves_as_far(outputs[name], given[name], expected[name])
            if not any(entries.any() for entries in unexplained.values()):
                return True
        return False

    @functools.cached_property
    def _noisy(self) -> tuple[Session, int]:
        """With the further input `shakes`, which has an entry for each of so many nodes."""
        model = onnx.shape_inference.infer_shapes(onnx.load_from_string(self._graph))
        count = _add_noise(model.graph, first=0)
        shakes = helper.make_tensor_value_info("shakes", onnx.TensorProto.FLOAT, [count])
        model.graph.input.append(shakes)
        return Session(model.SerializeToString()), count


def _add_noise(graph: onnx.GraphProto, first: int) -> int:
    """In its loops too. The nodes are numbered from `first`, and it gives the next number."""
    types = {x.name: x.type.tensor_type.elem_type for x in graph.value_info}
    nodes, number = [], first
    for node in copy.deepcopy(list(graph.node)):
        nodes.append(node)
        result = node.output[0]
        if node.op_type == "Loop":
            number = _add_noise(node.attribute[0].g, number)
        elif node.op_type in _ROUNDING and types[result] == onnx.TensorProto.FLOAT:
            node.output[0] = f"{result}_exact"
            nodes += _shaking(result, number)
            number += 1
    del graph.node[:]
    graph.node.extend(nodes)
    return number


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


def _moves_as_far(shaken: np.ndarray, given: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """A quote that is withdrawn has not moved."""
    with np.errstate(all="ignore"):
        start = given.astype(float)
        as_far = np.abs(shaken - start) >= np.abs(expected - start)
    if shaken.dtype.kind == "f":
        return np.asarray(as_far)
    return np.asarray(as_far & (np.abs(shaken) < FAR))
