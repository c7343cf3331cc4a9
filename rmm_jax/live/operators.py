"""JAX's primitives in standard ONNX operators. Each rule takes a graph, inputs and parameters."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rmm_jax.live.graph import Graph, Unsupported, Value

_SAME = {
    **{name.lower(): name for name in ("Add", "Sub", "Mul", "Div", "Max", "Min", "Neg", "Sign")},
    **{name.lower(): name for name in ("Abs", "Exp", "Log", "Tanh", "Sqrt", "Floor", "Ceil")},
    **{name.lower(): name for name in ("Pow", "Erf", "Sin", "Cos")},
    **{"logistic": "Sigmoid", "eq": "Equal", "lt": "Less", "le": "LessOrEqual"},
    **{"gt": "Greater", "ge": "GreaterOrEqual"},
}


def _plain(operator: str) -> Callable[..., Value]:
    return lambda graph, *inputs, **_: graph.node(operator, *inputs)


def _logical(operator: str) -> Callable[..., Value]:
    def rule(graph: Graph, *inputs: Value, **_: Any) -> Value:
        return graph.node("Bitwise" * (inputs[0].dtype != bool) + operator, *inputs)

    return rule


def _reduction(operator: str) -> Callable[..., Value]:
    def rule(graph: Graph, x: Value, *, axes: Any, **_: Any) -> Value:
        if not len(axes):
            return x
        numbers = graph.cast(x, np.int32) if x.dtype == bool else x
        reduced = graph.node(operator, numbers, _longs(axes), keepdims=0)
        return graph.cast(reduced, x.dtype)

    return rule


def _extreme(operator: str) -> Callable[..., Value]:
    def rule(graph: Graph, x: Value, *, axes: Any, index_dtype: Any, **_: Any) -> Value:
        graph.must_be_a_number(x)
        x = graph.cast(x, np.int32) if x.dtype == bool else x
        return graph.cast(graph.node(operator, x, axis=axes[0], keepdims=0), index_dtype)

    return rule


def _longs(numbers: Any) -> np.ndarray:
    return np.array(numbers, np.int64)


def _convert(graph: Graph, x: Value, *, new_dtype: Any, **_: Any) -> Value:
    if np.issubdtype(new_dtype, np.integer):
        graph.must_be_a_number(x)
    return graph.cast(x, new_dtype)


def _select(graph: Graph, which: Value, *cases: Value, **_: Any) -> Value:
    chosen = cases[0]
    for number, case in enumerate(cases[1:], start=1):
        this = which if which.dtype == bool else graph.node("Equal", which, np.int32(number))
        if case.dtype == bool:  # which onnxruntime's Where does not take
            differs = graph.node("And", this, graph.node("Xor", case, chosen))
            chosen = graph.node("Xor", chosen, differs)
        else:
            chosen = graph.node("Where", this, case, chosen)
    return chosen


def _broadcast(graph: Graph, x: Value, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Value:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    x = graph.reshape(x, tuple(sizes.get(axis, 1) for axis in range(len(shape))))
    return x if x.shape == tuple(shape) else graph.node("Expand", x, _longs(shape))


def _reshape(graph: Graph, x: Value, *, new_sizes: Any, dimensions: Any, **_: Any) -> Value:
    return graph.reshape(x if dimensions is None else _transpose(graph, x, dimensions), new_sizes)


def _squeeze(graph: Graph, x: Value, *, dimensions: Any, **_: Any) -> Value:
    return graph.reshape(x, tuple(n for axis, n in enumerate(x.shape) if axis not in dimensions))


def _transpose(graph: Graph, x: Value, permutation: Any, **_: Any) -> Value:
    order = tuple(permutation)
    return x if order == tuple(sorted(order)) else graph.node("Transpose", x, perm=order)


def _slice(graph: Graph, x: Value, *, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    for axis, span in enumerate(zip(start_indices, limit_indices, strict=True)):
        x = graph.pick(x, np.arange(*span, strides[axis] if strides else 1), axis)
    return x


def _dynamic_slice(graph: Graph, x: Value, *starts: Value, slice_sizes: Any) -> Value:
    for axis, (start, size) in enumerate(zip(starts, slice_sizes, strict=True)):
        if size < x.shape[axis]:
            first = _clamp(graph, np.int32(0), start, np.int32(x.shape[axis] - size))
            rows = graph.node("Add", first, np.arange(size, dtype=np.int32))
            x = graph.node("Gather", x, rows, axis=axis)
    return x


def _gather(graph: Graph, x: Value, index: Value, *, dimension_numbers: Any, **_: Any) -> Value:
    if x.ndim != 1 or dimension_numbers.offset_dims or index.shape[-1] != 1:
        raise Unsupported("gather, from several axes")
    index = graph.reshape(index, index.shape[:-1])
    return graph.node("Gather", x, _clamp(graph, np.int32(0), index, np.int32(x.shape[0] - 1)))


def _clamp(graph: Graph, low: Value, x: Value, high: Value) -> Value:
    return graph.node("Min", graph.node("Max", x, low), high)


def _stack(graph: Graph, *parts: Value, axis: int) -> Value:
    shape = (*parts[0].shape[:axis], 1, *parts[0].shape[axis:])
    return graph.joined([graph.reshape(part, shape) for part in parts], axis)


def _split(graph: Graph, x: Value, *, sizes: Any, axis: int) -> list[Value]:
    ends = np.cumsum(sizes)
    return [graph.pick(x, np.arange(e - n, e), axis) for e, n in zip(ends, sizes, strict=True)]


def _unstack(graph: Graph, x: Value, *, axis: int) -> list[Value]:
    parts = _split(graph, x, sizes=[1] * x.shape[axis], axis=axis)
    return [_squeeze(graph, part, dimensions=[axis]) for part in parts]


def _reverse(graph: Graph, x: Value, *, dimensions: Any) -> Value:
    for axis in dimensions:
        x = graph.pick(x, np.arange(x.shape[axis])[::-1], axis)
    return x


def _pad(graph: Graph, x: Value, filler: Value, *, padding_config: Any) -> Value:
    before, after, between = zip(*padding_config, strict=True)
    if any(between):
        raise Unsupported("pad, between entries")
    return graph.node("Pad", x, _longs(before + after), filler) if any(before + after) else x


def _product(graph: Graph, x: Value, y: Value, *, dimension_numbers: Any, **_: Any) -> Value:
    (summed_x, summed_y), (batch, _) = dimension_numbers
    if batch:
        raise Unsupported("dot_general, in a batch")
    kept_x = [axis for axis in range(x.ndim) if axis not in summed_x]
    kept_y = [axis for axis in range(y.ndim) if axis not in summed_y]
    rows, columns = [x.shape[axis] for axis in kept_x], [y.shape[axis] for axis in kept_y]
    x, y = _transpose(graph, x, [*kept_x, *summed_x]), _transpose(graph, y, [*summed_y, *kept_y])
    inner = math.prod(x.shape[len(rows) :])
    x, y = graph.reshape(x, (*rows, inner)), graph.reshape(y, (inner, math.prod(columns)))
    return graph.reshape(graph.node("MatMul", x, y), (*rows, *columns))


def _round(graph: Graph, x: Value, *, rounding_method: Any) -> Value:
    if rounding_method.name != "TO_NEAREST_EVEN":
        raise Unsupported("round, with halves away from zero")
    return graph.node("Round", x)


def _integer_power(graph: Graph, x: Value, *, y: int) -> Value:
    one = np.ones(x.shape, x.dtype)
    power = functools.reduce(functools.partial(graph.node, "Mul"), [x] * abs(y), one)
    return power if y >= 0 else graph.node("Div", one, power)


def _floor_divide(graph: Graph, x: Value, y: Value) -> Value:
    return graph.node("Div", graph.node("Sub", x, graph.node("Mod", x, y)), y)


def _shift_right(graph: Graph, x: Value, bits: Value) -> Value:
    if not graph.is_constant(bits) or np.any(bits > 30):
        raise Unsupported("shift_right_arithmetic")
    return _floor_divide(graph, x, np.asarray(1 << bits, x.dtype))


def _finite(graph: Graph, x: Value) -> Value:
    return graph.node("Less", graph.node("Abs", x), np.array(np.inf, x.dtype))


RULES: dict[str, Callable[..., Any]] = {
    **{name: _plain(operator) for name, operator in _SAME.items()},
    **{name.lower(): _logical(name) for name in ("And", "Or", "Xor", "Not")},
    **{f"reduce_{name.lower()}": _reduction(f"Reduce{name}") for name in ("Sum", "Max", "Min")},
    **dict.fromkeys(("copy", "stop_gradient", "optimization_barrier"), lambda graph, x: x),
    "reduce_prod": _reduction("ReduceProd"),
    "reduce_or": _reduction("ReduceMax"),
    "reduce_and": _reduction("ReduceMin"),
    "argmax": _extreme("ArgMax"),
    "argmin": _extreme("ArgMin"),
    "ne": lambda graph, x, y: graph.node("Not", graph.node("Equal", x, y)),
    "rem": lambda graph, x, y: graph.node("Mod", x, y, fmod=1),
    "log1p": lambda graph, x, **_: graph.node("Log", graph.node("Add", x, np.float32(1))),
    "expm1": lambda graph, x, **_: graph.node("Sub", graph.node("Exp", x), np.float32(1)),
    "rsqrt": lambda graph, x, **_: graph.node("Reciprocal", graph.node("Sqrt", x)),
    "square": lambda graph, x: graph.node("Mul", x, x),
    "cumsum": lambda graph, x, axis, reverse: graph.node(
        "CumSum", x, np.int64(axis), reverse=int(reverse)
    ),
    "concatenate": lambda graph, *parts, dimension: graph.joined(parts, dimension),
    "convert_element_type": _convert,
    "select_n": _select,
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _squeeze,
    "transpose": _transpose,
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "clamp": _clamp,
    "stack": _stack,
    "split": _split,
    "unstack": _unstack,
    "rev": _reverse,
    "pad": _pad,
    "dot_general": _product,
    "round": _round,
    "integer_pow": _integer_power,
    "shift_right_arithmetic": _shift_right,
    "is_finite": _finite,
}


def translate(graph: Graph, program: Any, inputs: list[Value]) -> list[Value]:
    """The outputs of a traced program, as nodes of `graph`. JAX itself folds the constants."""
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known.update(zip(jaxpr.constvars, map(np.asarray, constants), strict=False))

    def read(var: Any) -> Value:
        return np.asarray(var.val, var.aval.dtype) if hasattr(var, "val") else known[var]

    for step in jaxpr.eqns:
        outputs = _step(graph, step, [read(var) for var in step.invars])
        known.update(zip(step.outvars, outputs, strict=True))
    return [read(var) for var in jaxpr.outvars]


def _step(graph: Graph, step: Any, inputs: list[Value]) -> list[Value]:
    name, params = step.primitive.name, step.params
    if params.get("name") == "floor_divide" and {x.dtype for x in inputs} == {np.dtype(np.int32)}:
        return [_floor_divide(graph, *inputs)]  # in three operators, and not nine
    if name in ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call"):
        return translate(graph, params.get("jaxpr") or params["call_jaxpr"], inputs)
    if name == "cond":
        branches = (translate(graph, branch, inputs[1:]) for branch in params["branches"])
        return [_select(graph, inputs[0], *own) for own in zip(*branches, strict=True)]
    if name not in RULES and not (name == "iota" or all(map(graph.is_constant, inputs))):
        raise Unsupported(name)
    if all(map(graph.is_constant, inputs)):
        outputs = step.primitive.bind(*inputs, **params)
        return list(map(np.asarray, outputs if step.primitive.multiple_results else [outputs]))
    outputs = RULES[name](graph, *inputs, **params)
    return outputs if isinstance(outputs, list) else [outputs]
