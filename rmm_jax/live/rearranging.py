"""Rules like those of `operators.py`, for JAX's primitives that only move entries about."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rmm_jax.live.graph import Graph, Unsupported, Value


def clamp(graph: Graph, low: Value, x: Value, high: Value, **_: Any) -> Value:
    return graph.node("Min", graph.node("Max", x, low), high)


def transpose(graph: Graph, x: Value, permutation: Any, **_: Any) -> Value:
    order = tuple(permutation)
    return x if order == tuple(sorted(order)) else graph.node("Transpose", x, perm=order)


def _broadcast(graph: Graph, x: Value, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Value:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    aligned = graph.reshape(x, [sizes.get(axis, 1) for axis in range(len(shape))])
    return graph.expand(aligned, shape)


def _reshape(graph: Graph, x: Value, *, new_sizes: Any, dimensions: Any, **_: Any) -> Value:
    if dimensions is not None:
        x = transpose(graph, x, dimensions)
    return graph.reshape(x, new_sizes)


def _squeeze(graph: Graph, x: Value, *, dimensions: Any, **_: Any) -> Value:
    return graph.reshape(x, [size for axis, size in enumerate(x.shape) if axis not in dimensions])


def _reverse(graph: Graph, x: Value, *, dimensions: Any, **_: Any) -> Value:
    for axis in dimensions:
        x = graph.pick(x, np.arange(x.shape[axis])[::-1], axis)
    return x


def _concatenate(graph: Graph, *parts: Value, dimension: int, **_: Any) -> Value:
    return graph.concatenate(parts, dimension)


def _stack(graph: Graph, *parts: Value, axis: int, **_: Any) -> Value:
    shape = list(parts[0].shape)
    shape.insert(axis, 1)
    return graph.concatenate([graph.reshape(part, shape) for part in parts], axis)


def _split(graph: Graph, x: Value, *, sizes: Any, axis: int, **_: Any) -> list[Value]:
    rows_of_parts = np.split(np.arange(x.shape[axis]), np.cumsum(sizes)[:-1])
    return [graph.pick(x, rows, axis) for rows in rows_of_parts]


def _unstack(graph: Graph, x: Value, *, axis: int, **_: Any) -> list[Value]:
    parts = _split(graph, x, sizes=[1] * x.shape[axis], axis=axis)
    return [_squeeze(graph, part, dimensions=[axis]) for part in parts]


def _slice(
    graph: Graph, x: Value, *, start_indices: Any, limit_indices: Any, strides: Any, **_: Any
) -> Value:
    for axis in range(x.ndim):
        stride = strides[axis] if strides else 1
        x = graph.pick(x, np.arange(start_indices[axis], limit_indices[axis], stride), axis)
    return x


def _dynamic_slice(graph: Graph, x: Value, *starts: Value, slice_sizes: Any, **_: Any) -> Value:
    """A slice that would pass an end is moved back inside."""
    for axis, (start, size) in enumerate(zip(starts, slice_sizes, strict=True)):
        if size < x.shape[axis]:
            first = clamp(graph, np.int32(0), start, np.int32(x.shape[axis] - size))
            rows = graph.node("Add", first, np.arange(size, dtype=np.int32))
            x = graph.node("Gather", x, rows, axis=axis)
    return x


def _pad(graph: Graph, x: Value, filler: Value, *, padding_config: Any, **_: Any) -> Value:
    """JAX pads the entries' numbers, which says where each entry of the result comes from."""
    sources = np.asarray(jax.lax.pad(_numbered(x), np.int32(x.size), padding_config))
    entries = graph.concatenate([graph.reshape(x, [x.size]), graph.reshape(filler, [1])], 0)
    return graph.pick(entries, sources, 0)


def _gather(
    graph: Graph,
    x: Value,
    index: Value,
    *,
    dimension_numbers: Any,
    slice_sizes: Any,
    mode: Any,
    fill_value: Any,
    **_: Any,
) -> Value:
    """JAX says which entries it would take if every index were 0, and the index moves those on.

    An index out of range is moved back inside, or in the mode "fill" gives `fill_value`.
    """
    if mode.name not in ("CLIP", "PROMISE_IN_BOUNDS", "FILL_OR_DROP"):
        raise Unsupported(f"in the mode {mode.name}")
    zeros = np.zeros(index.shape, np.int32)
    sources = np.asarray(jax.lax.gather(_numbered(x), zeros, dimension_numbers, slice_sizes))
    # One index serves a whole slice, so it has no length along a slice's axes.
    index_shape = [
        1 if axis in dimension_numbers.offset_dims else size
        for axis, size in enumerate(sources.shape)
    ]
    in_range: Value = np.bool_(True)
    for column, axis in enumerate(dimension_numbers.start_index_map):
        start = graph.reshape(graph.pick(index, np.array([column]), index.ndim - 1), index_shape)
        inside = clamp(graph, np.int32(0), start, np.int32(x.shape[axis] - slice_sizes[axis]))
        in_range = graph.node("And", in_range, graph.node("Equal", inside, start))
        stride = np.int32(math.prod(x.shape[axis + 1 :]))
        sources = graph.node("Add", sources, graph.node("Mul", inside, stride))
    taken = graph.node("Gather", graph.reshape(x, [x.size]), sources)
    if mode.name != "FILL_OR_DROP":
        return taken
    return graph.where(in_range, taken, np.asarray(fill_value, x.dtype))


def _numbered(x: Value) -> np.ndarray:
    return np.arange(x.size, dtype=np.int32).reshape(x.shape)


REARRANGEMENTS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "pad": _pad,
    "reshape": _reshape,
    "rev": _reverse,
    "slice": _slice,
    "split": _split,
    "squeeze": _squeeze,
    "stack": _stack,
    "transpose": transpose,
    "unstack": _unstack,
}
