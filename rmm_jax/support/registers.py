"""Running a traced function with only the operations that a Triton kernel has.

Triton holds arrays whose size is a power of two, and can neither slice, join nor index them. So
other arrays are taken apart into *cells*, a NumPy array of traced scalars, and indexing becomes
a masked sum. No value changes, so the rules need no second version for the kernel.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

MOST_CELLS = 128
_MOVES = {"concatenate", "slice", "stack", "unstack"}  # which Triton cannot do at all
_RESHAPES = {"broadcast_in_dim", "reshape", "squeeze", "transpose"}
_FOLDS: dict[str, Any] = {
    "reduce_sum": jax.lax.add,
    "reduce_max": jax.lax.max,
    "reduce_or": jax.lax.bitwise_or,
}
_LOOKUPS = {"dynamic_slice", "gather"}


class DoesNotFit(Exception):
    """The function needs something that does not fit in a kernel's registers."""


def is_whole(shape: Sequence[int]) -> bool:
    """Whether an array of this shape stays in one piece."""
    size = math.prod(shape)
    is_power_of_two = size & (size - 1) == 0
    if size > MOST_CELLS and not is_power_of_two:
        raise DoesNotFit(f"it holds an array of shape {tuple(shape)}")
    is_scalar = len(shape) == 0
    return is_scalar or (size > 1 and is_power_of_two)


def evaluate(program: ClosedJaxpr, arguments: Sequence[Any]) -> list[Any]:
    """Arrays that are not whole go in and come out as lists of scalars."""
    jaxpr = program.jaxpr
    inputs = [
        _cells_of(value, var.aval) if isinstance(value, list) else value
        for var, value in zip(jaxpr.invars, arguments, strict=True)
    ]
    return list(map(_packed, _run(program, inputs), program.out_avals))


def _run(program: ClosedJaxpr, inputs: Sequence[Any]) -> list[Any]:
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs], strict=True))

    def read(var: Any) -> Any:
        if isinstance(var, Literal):
            return jnp.asarray(var.val, jnp.result_type(var.aval))
        return values[var]

    for step in jaxpr.eqns:
        outputs = _apply(step, [read(var) for var in step.invars])
        values.update(zip(step.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(step: Any, inputs: list[Any]) -> Sequence[Any]:
    """The outputs of one operation of the trace, each whole or in cells."""
    name, result = step.primitive.name, step.outvars[0].aval
    if name == "optimization_barrier" or (name in _FOLDS and not step.params["axes"]):
        return inputs
    if name == "jit":
        return _run(step.params["jaxpr"], inputs)
    if name == "scan":
        return _scan(step, inputs)
    if name in _LOOKUPS:
        return [_lookup(inputs, step.invars[0].aval, result)]
    if any(isinstance(value, ClosedJaxpr) for value in jax.tree.leaves(step.params)):
        raise DoesNotFit(f"it uses {name}")
    shapes = [var.aval.shape for var in (*step.invars, *step.outvars)]
    small = all(math.prod(shape) <= 2 for shape in shapes)
    apart = name in _MOVES or (small and any(map(_is_cells, inputs)))
    if not apart and all(map(is_whole, shapes)):
        return _bind(step, list(map(_joined, inputs)))
    inputs = list(map(_cells, inputs))
    if name in _MOVES | _RESHAPES:
        return _moved(step, inputs)
    if name in _FOLDS:
        return [_folded(step, inputs[0])]
    # Anything else must work cell by cell, so its inputs must broadcast to its output.
    broadcasts = all(shape in ((), shapes[-1]) or 1 in shape for shape in shapes)
    if not inputs or not broadcasts:
        raise DoesNotFit(f"it uses {name} on a small array")
    return [_cells_of([_bind(step, cell)[0] for cell in np.broadcast(*inputs)], result)]


def _folded(step: Any, cells: np.ndarray) -> Any:
    """A sum, a maximum or an `or` over some axes, as a chain of operations on scalars."""
    axes, result = step.params["axes"], step.outvars[0].aval
    folded_last = np.moveaxis(cells, axes, range(-len(axes), 0))
    rows = folded_last.reshape(result.size, -1)
    combine = _FOLDS[step.primitive.name]
    return _cells_of([functools.reduce(combine, row) for row in rows], result)


def _bind(step: JaxprEqn, inputs: Sequence[Any]) -> Sequence[Any]:
    outputs = step.primitive.bind(*inputs, **step.params)
    return outputs if step.primitive.multiple_results else [outputs]


def _scan(step: Any, inputs: list[Any]) -> list[Any]:
    """A loop that only carries values from turn to turn."""
    body = step.params["jaxpr"]
    fixed = len(inputs) - len(body.out_avals)  # how many inputs stay as they are; they come first
    shapes_outside = [var.aval.shape for var in (*step.invars, *step.outvars)]
    shapes_inside = [aval.shape for aval in (*body.in_avals, *body.out_avals)]
    if shapes_outside != shapes_inside:
        raise DoesNotFit("it has a loop that reads or writes a row at each turn")
    packed = list(map(_packed, inputs, body.in_avals))
    carry = jax.lax.fori_loop(
        0,
        step.params["length"],
        lambda _, now: evaluate(body, packed[:fixed] + now),
        packed[fixed:],
    )
    return [
        _cells_of(value, aval) if isinstance(value, list) else value
        for value, aval in zip(carry, body.out_avals, strict=True)
    ]


def _lookup(inputs: list[Any], table: Any, result: Any) -> Any:
    """One entry of a one-dimensional table, found by comparing the index with every place."""
    if len(table.shape) != 1 or result.size != 1:
        raise DoesNotFit(f"it looks up a table of shape {table.shape}")
    entries, index = inputs[0], jnp.clip(_cells(inputs[1]).item(), 0, table.size - 1)
    if not _is_cells(entries):
        return _cells_of([_entry(entries, index)], result)
    found = entries[0]
    for place, entry in enumerate(entries[1:], start=1):
        found = jnp.where(index == place, entry, found)
    return _cells_of([found], result)


def _moved(step: JaxprEqn, inputs: list[np.ndarray]) -> list[Any]:
    """The operation runs now on the cells' numbers, which shows where each one goes."""
    cells = np.concatenate([value.ravel() for value in inputs])
    starts = np.cumsum([0, *(value.size for value in inputs)])
    numbers = [
        np.arange(start, start + value.size, dtype=np.int32).reshape(value.shape)
        for start, value in zip(starts, inputs, strict=False)
    ]
    with jax.ensure_compile_time_eval():
        return [cells[np.asarray(places)] for places in _bind(step, numbers)]


def _packed(value: Any, aval: Any) -> Any:
    """As `evaluate` takes and gives it: a whole array, or a list of scalars."""
    return _joined(value) if is_whole(aval.shape) else list(_cells(value).flat)


def _cells(value: Any) -> np.ndarray:
    """An array taken apart, if it is not already."""
    if _is_cells(value):
        return value
    if value.size > MOST_CELLS:
        raise DoesNotFit(f"it cuts up an array of shape {value.shape}")
    scalars = [_entry(value, place) for place in range(value.size)] if value.ndim else [value]
    cells = np.empty(len(scalars), object)
    for place, scalar in enumerate(scalars):
        cells[place] = scalar
    return cells.reshape(value.shape)


def _cells_of(scalars: Any, aval: Any) -> Any:
    """A list of scalars as cells in the shape of `aval`."""
    if not aval.shape:
        return scalars[0]
    return np.concatenate([_cells(scalar).ravel() for scalar in scalars]).reshape(aval.shape)


def _joined(value: Any) -> Any:
    """Cells put back together as one array."""
    if not _is_cells(value):
        return value
    whole = jnp.broadcast_to(value.flat[0], value.shape)
    for place in range(1, value.size):
        whole = jnp.where(_places(value.shape) == place, value.flat[place], whole)
    return whole


def _entry(whole: Any, place: Any) -> Any:
    """`whole.flat[place]`, as a masked sum."""
    dtype = jnp.int32 if whole.dtype == bool else whole.dtype
    masked = jnp.where(_places(whole.shape) == place, whole, 0)
    return jnp.sum(masked, dtype=dtype).astype(whole.dtype)


def _places(shape: tuple[int, ...]) -> Any:
    """Each entry's place in the flattened array."""
    axes = (jax.lax.broadcasted_iota(jnp.int32, shape, axis) for axis in range(len(shape)))
    return sum(along * math.prod(shape[axis + 1 :]) for axis, along in enumerate(axes))


def _is_cells(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object
