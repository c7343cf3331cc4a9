"""A JAX function as nodes of an ONNX graph: it is traced, and each step is given its rule."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax.extend import source_info_util
from jax.extend.core import Literal

from rmm_jax.live import hidden_nans
from rmm_jax.live.graph import Graph, Unsupported, Value, is_constant
from rmm_jax.live.operators import ELEMENTWISE, REDUCTIONS, select
from rmm_jax.live.rearranging import REARRANGEMENTS

RULES = ELEMENTWISE | REDUCTIONS | REARRANGEMENTS
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call")
_COPIES = ("copy", "stop_gradient", "optimization_barrier")
_NARROW_INTEGERS = ("int8", "int16", "uint8", "uint16")  # which are computed in int32
_TYPES = ("bool", "int32", "float32", *_NARROW_INTEGERS)


@dataclass(frozen=True)
class _Variable:
    value: Value
    literal: bool = False  # XLA knows it as it compiles, unlike an argument
    flags: hidden_nans.Flags = ()


def call(graph: Graph, function: Callable[..., Any], *arguments: Any) -> tuple[Any, Value]:
    """`function(*arguments)`, where the leaves of each are tensors of `graph` or constants.

    Also gives a boolean: whether any result came from a NaN that became a whole number.
    """
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments)
    program, result_shapes = jax.make_jaxpr(function, return_shape=True)(*shapes)
    inputs = [_Variable(leaf) for leaf in jax.tree.leaves(arguments)]
    outputs = _program(graph, program, inputs, caller=None)
    results = jax.tree.unflatten(jax.tree.structure(result_shapes), [x.value for x in outputs])
    return results, hidden_nans.any_raised(graph, (flag for x in outputs for flag in x.flags))


def _program(
    graph: Graph, program: Any, inputs: Sequence[_Variable], caller: Any
) -> list[_Variable]:
    """`caller` is the outermost step that led here, which is the one that a user wrote."""
    jaxpr: Any = getattr(program, "jaxpr", program)
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    for name, constant in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=False):
        if jax.dtypes.issubdtype(name.aval.dtype, jax.dtypes.prng_key):
            raise Unsupported("a random key")
        known[name] = _Variable(np.asarray(constant, name.aval.dtype), literal=True)

    def read(name: Any) -> _Variable:
        dtype = name.aval.dtype
        if isinstance(name, Literal):
            return _Variable(np.asarray(name.val, dtype), literal=True)
        return known[name]

    for step in jaxpr.eqns:
        outputs = _step(graph, step, [read(name) for name in step.invars], caller or step)
        known.update(zip(step.outvars, outputs, strict=True))
    return [read(name) for name in jaxpr.outvars]


def _step(graph: Graph, step: Any, inputs: list[_Variable], caller: Any) -> list[_Variable]:
    primitive = step.primitive.name
    if primitive in _CALLS:
        program = step.params["jaxpr" if "jaxpr" in step.params else "call_jaxpr"]
        return _program(graph, program, inputs, caller)
    if primitive == "cond":
        return _branches(graph, step, inputs[0], inputs[1:])
    if primitive in _COPIES:
        hides = primitive == "optimization_barrier"
        return [replace(x, literal=False) for x in inputs] if hides else inputs
    try:
        results = _results(graph, step, inputs)
    except Unsupported as restriction:
        raise Unsupported(_named(step, str(restriction), caller)) from None
    values, flags = [x.value for x in inputs], [x.flags for x in inputs]
    to_integer = any(np.issubdtype(result.dtype, np.integer) for result in results)
    flags_after = hidden_nans.after_step(graph, primitive, values, flags, to_integer)
    literal = all(x.literal for x in inputs)
    return [_Variable(result, literal, flags_after) for result in results]


def _branches(
    graph: Graph, step: Any, which: _Variable, operands: list[_Variable]
) -> list[_Variable]:
    """No rule can fail as it runs, so every branch is computed, and one is chosen."""
    programs = step.params["branches"]
    if is_constant(which.value):
        return _program(graph, programs[int(which.value)], operands, caller=None)
    outputs = []
    branches = [_program(graph, program, operands, caller=None) for program in programs]
    for cases in zip(*branches, strict=True):
        chosen = select(graph, which.value, *(_widened(graph, case.value) for case in cases))
        flags = hidden_nans.after_choice(graph, which.value, which.flags, [x.flags for x in cases])
        outputs.append(_Variable(graph.cast(chosen, cases[0].value.dtype), flags=flags))
    return outputs


def _results(graph: Graph, step: Any, inputs: list[_Variable]) -> list[Value]:
    primitive, values = step.primitive.name, [x.value for x in inputs]
    types = [name.aval for name in step.outvars]
    if step.effects or primitive.startswith("random_"):
        raise Unsupported("")
    if all(kind.size == 0 for kind in types):
        return [np.zeros(kind.shape, kind.dtype) for kind in types]
    if all(map(is_constant, values)):  # then JAX itself gives the answer
        results = step.primitive.bind(*values, **step.params)
        return [np.asarray(x) for x in (results if step.primitive.multiple_results else [results])]
    if primitive not in RULES:
        raise Unsupported("")
    for x in (*values, *types):
        if x.dtype == np.uint32:
            raise Unsupported("with uint32, the type of a random key")
        if x.dtype.name not in _TYPES:
            raise Unsupported(f"with {x.dtype.name}")
    if primitive == "div" and inputs[1].literal and values[1].dtype == np.float32:
        # XLA multiplies by the reciprocal, whose last digit can decide a floor.
        with np.errstate(all="ignore"):
            return [graph.node("Mul", values[0], np.asarray(1 / values[1]))]
    results = RULES[primitive](graph, *(_widened(graph, x) for x in values), **step.params)
    if not step.primitive.multiple_results:
        results = [results]
    return [
        graph.expand(graph.cast(result, kind.dtype), kind.shape)
        for result, kind in zip(results, types, strict=True)
    ]


def _widened(graph: Graph, x: Value) -> Value:
    return graph.cast(x, np.int32) if x.dtype.name in _NARROW_INTEGERS else x


def _named(step: Any, restriction: str, caller: Any) -> str:
    """Such as "the operation sort, in median, at mine.py:4"."""
    words = [f"the operation {step.primitive.name} {restriction}".strip()]
    function = caller.params.get("name") if caller is not step else None
    if function and function != step.primitive.name:
        words.append(f"in {function}")
    if line := source_info_util.summarize(caller.source_info):
        words.append(f"at {line}")
    return ", ".join(words)
