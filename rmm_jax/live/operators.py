"""JAX's arithmetic in standard ONNX operators. A rule takes a graph, inputs and JAX's parameters.

ONNX leaves undefined much that JAX defines: a division by zero, a cast of infinity, the largest of
numbers with a NaN among them. So each rule spells out JAX's answer. Rules meet only booleans, int32
and float32, and ignore the parameters that change no result.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rmm_jax.live.graph import Graph, Unsupported, Value, is_constant
from rmm_jax.live.rearranging import clamp, transpose

Rule = Callable[..., Any]
_ONE, _HALF = np.float32(1), np.float32(0.5)


def _same_as(operator: str) -> Rule:
    def rule(graph: Graph, *inputs: Value, **_: Any) -> Value:
        return graph.node(operator, *(_as_number(graph, x) for x in inputs))

    return rule


def _logical(operator: str) -> Rule:
    def rule(graph: Graph, *inputs: Value, **_: Any) -> Value:
        if inputs[0].dtype == bool:
            return graph.node(operator, *inputs)
        return graph.node(f"Bitwise{operator}", *inputs)

    return rule


def _as_number(graph: Graph, x: Value) -> Value:
    return graph.cast(x, np.int32) if x.dtype == bool else x


def _is_float(x: Value) -> bool:
    return bool(x.dtype == np.float32)


def _not_equal(graph: Graph, x: Value, y: Value, **_: Any) -> Value:
    return graph.node("Not", graph.node("Equal", x, y))


def _is_finite(graph: Graph, x: Value, **_: Any) -> Value:
    return graph.node("Less", graph.node("Abs", x), np.float32(np.inf))


def _keeping_nans(operator: str) -> Rule:
    """For operators that make a number of a NaN in some releases of onnxruntime."""

    def rule(graph: Graph, x: Value, **_: Any) -> Value:
        result = graph.node(operator, x)
        return graph.where(graph.node("IsNaN", x), x, result) if _is_float(x) else result

    return rule


def select(graph: Graph, which: Value, *cases: Value, **_: Any) -> Value:
    """A number out of range picks the nearest case."""
    if which.dtype == bool:
        slope = _leak(graph, which, cases[-1], cases[0])
        if slope is not None:
            return graph.node("LeakyRelu", cases[-1], alpha=slope)
        return graph.where(which, cases[-1], cases[0])
    chosen = cases[0]
    for number in range(1, len(cases)):
        reached = graph.node("GreaterOrEqual", which, np.int32(number))
        chosen = graph.where(reached, cases[number], chosen)
    return chosen


def _leak(graph: Graph, which: Value, x: Value, otherwise: Value) -> float | None:
    """The slope, if the choice is `x if x >= 0 else slope * x`, which one fast node computes."""
    compared, factors = graph.operands(which, "GreaterOrEqual"), graph.operands(otherwise, "Mul")
    if not (compared and factors and _is_float(x) and compared[0] is x and factors[1] is x):
        return None
    bound, slope = compared[1], factors[0]
    if not all(is_constant(number) and number.ndim == 0 for number in (bound, slope)):
        return None
    return float(slope) if bound == 0 and 0 < slope < 1 else None


def _convert(graph: Graph, x: Value, *, new_dtype: Any, **_: Any) -> Value:
    """A float that an integer cannot hold becomes the nearest that it can, and a NaN becomes 0."""
    if not (_is_float(x) and np.issubdtype(new_dtype, np.integer)):
        return graph.cast(x, new_dtype)
    limits = np.iinfo(new_dtype)
    too_large = np.float32(limits.max + 1)  # a power of two, which a float holds exactly
    largest = np.nextafter(too_large, np.float32(0))
    number = graph.where(graph.node("IsNaN", x), np.float32(0), x)
    whole = graph.cast(clamp(graph, np.float32(limits.min), number, largest), np.int32)
    return graph.where(graph.node("GreaterOrEqual", x, too_large), np.int32(limits.max), whole)


def _divide(graph: Graph, x: Value, y: Value, **_: Any) -> Value:
    """Integers round toward zero, and any integer divided by zero is -1."""
    if _is_float(x) or (is_constant(y) and not np.isin(y, (0, -1)).any()):
        return graph.node("Div", x, y)
    # A processor traps on a zero divisor, and on -2^31 / -1.
    by_zero = graph.node("Equal", y, np.int32(0))
    by_minus_one = graph.node("Equal", y, np.int32(-1))
    safe = graph.where(graph.node("Or", by_zero, by_minus_one), np.int32(1), y)
    quotient = graph.node("Div", x, safe)
    quotient = graph.node("Mul", quotient, graph.where(by_minus_one, y, np.int32(1)))
    return graph.where(by_zero, np.int32(-1), quotient)


def _remainder(graph: Graph, x: Value, y: Value, **_: Any) -> Value:
    if _is_float(x):
        return graph.node("Mod", x, y, fmod=1)
    return graph.node("Sub", x, graph.node("Mul", _divide(graph, x, y), y))


def _round(graph: Graph, x: Value, *, rounding_method: Any, **_: Any) -> Value:
    if rounding_method.name == "TO_NEAREST_EVEN":
        return graph.node("Round", x)
    size = graph.node("Abs", x)
    below = graph.node("Floor", size)
    goes_up = graph.node("GreaterOrEqual", graph.node("Sub", size, below), _HALF)
    rounded = graph.node("Add", below, graph.cast(goes_up, np.float32))
    return graph.node("Mul", rounded, graph.node("Sign", x))


def _power(graph: Graph, x: Value, y: Value, **_: Any) -> Value:
    return graph.node("Pow", x, graph.cast(y, x.dtype))


def _integer_power(graph: Graph, x: Value, *, y: int, **_: Any) -> Value:
    """By repeated squaring, which rounds as JAX does."""
    power, square = np.ones(x.shape, x.dtype), x
    for digit in reversed(f"{abs(y):b}"):
        if digit == "1":
            power = graph.node("Mul", power, square)
        square = graph.node("Mul", square, square)
    return power if y >= 0 else graph.node("Reciprocal", power)


def _square(graph: Graph, x: Value, **_: Any) -> Value:
    return graph.node("Mul", x, x)


def _reciprocal_root(graph: Graph, x: Value, **_: Any) -> Value:
    return graph.node("Reciprocal", graph.node("Sqrt", x))


def _logistic(graph: Graph, x: Value, **_: Any) -> Value:
    """onnxruntime's Sigmoid has no correct digits far below zero."""
    decay = graph.node("Exp", graph.node("Neg", x))
    return graph.node("Reciprocal", graph.node("Add", _ONE, decay))


def _log1p(graph: Graph, x: Value, **_: Any) -> Value:
    """Near zero, 1 + x loses digits of x, and the ratio of x to what is left restores them."""
    total = graph.node("Add", x, _ONE)
    plain = graph.node("Log", total)
    if graph.operands(x, "Cast"):  # of whole numbers, none but 0 is near zero
        return plain
    restored = graph.node("Mul", plain, graph.node("Div", x, graph.node("Sub", total, _ONE)))
    near_zero = graph.where(graph.node("Equal", total, _ONE), x, restored)
    return graph.where(graph.node("Less", graph.node("Abs", x), _HALF), near_zero, plain)


def _expm1(graph: Graph, x: Value, **_: Any) -> Value:
    """Near zero it is tanh(x / 2) (exp(x) + 1), in which no digits cancel."""
    growth = graph.node("Exp", x)
    tangent = graph.node("Tanh", graph.node("Mul", x, _HALF))
    near_zero = graph.node("Mul", tangent, graph.node("Add", growth, _ONE))
    plain = graph.node("Sub", growth, _ONE)
    return graph.where(graph.node("Less", graph.node("Abs", x), _HALF), near_zero, plain)


def _shift_right(graph: Graph, x: Value, bits: Value, **_: Any) -> Value:
    if not is_constant(bits) or np.any((bits < 0) | (bits > 30)):
        raise Unsupported("unless it is by a constant from 0 to 30")
    divisor = np.asarray(1 << bits, np.int32)
    multiple = graph.node("BitwiseAnd", x, np.asarray(-divisor))
    return graph.node("Div", multiple, divisor)


def _reduced(graph: Graph, operator: str, x: Value, axes: Any) -> Value:
    if not len(axes):
        return x
    return graph.node(operator, _as_number(graph, x), np.array(axes, np.int64), keepdims=0)


def _folded(graph: Graph, operator: str, x: Value, axes: Any) -> Value:
    """A reduction that is spelt out, entry by entry."""
    for axis in sorted(axes, reverse=True):
        entries = [graph.pick(x, np.array(row), axis) for row in range(x.shape[axis])]
        x = functools.reduce(functools.partial(graph.node, operator), entries)
    return x


def _sum(graph: Graph, x: Value, *, axes: Any, **_: Any) -> Value:
    if _is_float(x):
        return _reduced(graph, "ReduceSum", x, axes)
    # JAX's integers wrap round, where some releases of onnxruntime stop at the largest.
    return graph.cast(_reduced(graph, "ReduceSum", graph.cast(x, np.int64), axes), np.int32)


def _product(graph: Graph, x: Value, *, axes: Any, **_: Any) -> Value:
    if _is_float(x):
        return _reduced(graph, "ReduceProd", x, axes)
    return _folded(graph, "Mul", x, axes)


def _running_sum(graph: Graph, x: Value, *, axis: int, reverse: bool, **_: Any) -> Value:
    return graph.node("CumSum", x, np.int64(axis), reverse=int(reverse))


def _extreme(operator: str) -> Rule:
    def rule(graph: Graph, x: Value, *, axes: Any, **_: Any) -> Value:
        extreme = _reduced(graph, operator, x, axes)
        if not _is_float(x) or not len(axes):
            return extreme
        return graph.where(graph.any(graph.node("IsNaN", x), axes), np.float32(np.nan), extreme)

    return rule


def _all_or_any(operator: str) -> Rule:
    def rule(graph: Graph, x: Value, *, axes: Any, **_: Any) -> Value:
        if x.dtype != bool:
            raise Unsupported("on the bits of integers")
        return _reduced(graph, operator, x, axes)

    return rule


def _place_of_extreme(operator: str) -> Rule:
    def rule(graph: Graph, x: Value, *, axes: Any, **_: Any) -> Value:
        """The first among equals, or the first NaN."""
        (axis,) = axes
        place = graph.node(operator, _as_number(graph, x), axis=axis, keepdims=0)
        if not _is_float(x):
            return place
        nans = graph.node("IsNaN", x)
        first_nan = graph.node("ArgMax", graph.cast(nans, np.int32), axis=axis, keepdims=0)
        return graph.where(graph.any(nans, axes), first_nan, place)

    return rule


def _matrix_product(
    graph: Graph, x: Value, y: Value, *, dimension_numbers: Any, **params: Any
) -> Value:
    (summed_x, summed_y), (batch, _) = dimension_numbers
    if batch:
        raise Unsupported("in a batch")
    kept_x = [axis for axis in range(x.ndim) if axis not in summed_x]
    kept_y = [axis for axis in range(y.ndim) if axis not in summed_y]
    rows = [x.shape[axis] for axis in kept_x]
    columns = [y.shape[axis] for axis in kept_y]
    inner = math.prod(x.shape[axis] for axis in summed_x)
    x = graph.reshape(transpose(graph, x, [*kept_x, *summed_x]), (*rows, inner))
    y = graph.reshape(transpose(graph, y, [*summed_y, *kept_y]), (inner, math.prod(columns)))
    in_floats = _is_float(x) or _is_float(y) or params["preferred_element_type"] == np.float32
    dtype = np.float32 if in_floats else np.int32
    product = graph.node("MatMul", graph.cast(x, dtype), graph.cast(y, dtype))
    return graph.reshape(product, (*rows, *columns))


# Each entry of the result comes from the same entry of every input.
ELEMENTWISE: dict[str, Rule] = {
    "abs": _same_as("Abs"),
    "add": _same_as("Add"),
    "and": _logical("And"),
    "ceil": _same_as("Ceil"),
    "clamp": clamp,
    "convert_element_type": _convert,
    "cos": _same_as("Cos"),
    "div": _divide,
    "eq": _same_as("Equal"),
    "erf": _keeping_nans("Erf"),
    "exp": _same_as("Exp"),
    "expm1": _expm1,
    "floor": _same_as("Floor"),
    "ge": _same_as("GreaterOrEqual"),
    "gt": _same_as("Greater"),
    "integer_pow": _integer_power,
    "is_finite": _is_finite,
    "le": _same_as("LessOrEqual"),
    "log": _same_as("Log"),
    "log1p": _log1p,
    "logistic": _logistic,
    "lt": _same_as("Less"),
    "max": _same_as("Max"),
    "min": _same_as("Min"),
    "mul": _same_as("Mul"),
    "ne": _not_equal,
    "neg": _same_as("Neg"),
    "not": _logical("Not"),
    "or": _logical("Or"),
    "pow": _power,
    "rem": _remainder,
    "round": _round,
    "rsqrt": _reciprocal_root,
    "select_n": select,
    "shift_right_arithmetic": _shift_right,
    "sign": _keeping_nans("Sign"),
    "sin": _same_as("Sin"),
    "sqrt": _same_as("Sqrt"),
    "square": _square,
    "sub": _same_as("Sub"),
    "tanh": _same_as("Tanh"),
    "xor": _logical("Xor"),
}
REDUCTIONS: dict[str, Rule] = {
    "argmax": _place_of_extreme("ArgMax"),
    "argmin": _place_of_extreme("ArgMin"),
    "cumsum": _running_sum,
    "dot_general": _matrix_product,
    "reduce_and": _all_or_any("ReduceMin"),
    "reduce_max": _extreme("ReduceMax"),
    "reduce_min": _extreme("ReduceMin"),
    "reduce_or": _all_or_any("ReduceMax"),
    "reduce_prod": _product,
    "reduce_sum": _sum,
}
