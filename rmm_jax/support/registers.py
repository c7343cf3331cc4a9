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
_FOLDS: dict[str, Any] = {"reduce_sum": jax.lax.add, "reduce_max": jax.lax.max}
_FOLDS |= {"reduce_or": jax.lax.bitwise_or}
_LOOKUPS = {"dynamic_slice", "gather"}


class Unsupported(Exception):
    """The function needs something that does not fit in a kernel's registers."""


def is_whole(shape: Sequence[int]) -> bool:
    """Whether an array of this shape stays in one piece."""
    size = math.prod(shape)
    if size & (size - 1) and size > MOST_CELLS:
        raise Unsupported(f"it holds an array of shape {tuple(shape)}")
    return not shape or (size > 1 and not size & (size - 1))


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
        return (
            jnp.asarray(var.val, jnp.result_type(var.aval))
            if isinstance(var, Literal)
            else values[var]
        )

    for step in jaxpr.eqns:
        values.update(zip(step.outvars, _apply(step, list(map(read, step.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(step: Any, inputs: list[Any]) -> Sequence[Any]:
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
        raise Unsupported(f"it uses {name}")
    shapes = [var.aval.shape for var in (*step.invars, *step.outvars)]
    small = all(math.prod(shape) <= 2 for shape in shapes)
    apart = name in _MOVES or (small and any(map(_is_cells, inputs)))
    if not apart and all(map(is_whole, shapes)):
        return _bind(step, list(map(_joined, inputs)))
    inputs = list(map(_cells, inputs))
    if name in _MOVES | _RESHAPES:
        return _moved(step, inputs)
    if name in _FOLDS:
        axes = step.params["axes"]
        rows = np.moveaxis(inputs[0], axes, range(-len(axes), 0)).reshape(result.size, -1)
        return [_cells_of([functools.reduce(_FOLDS[name], row) for row in rows], result)]
    if not inputs or any(shape not in ((), shapes[-1]) and 1 not in shape for shape in shapes):
        raise Unsupported(f"it uses {name} on a small array")
    return [_cells_of([_bind(step, cell)[0] for cell in np.broadcast(*inputs)], result)]


def _bind(step: JaxprEqn, inputs: Sequence[Any]) -> Sequence[Any]:
    outputs = step.primitive.bind(*inputs, **step.params)
    return outputs if step.primitive.multiple_results else [outputs]


def _scan(step: Any, inputs: list[Any]) -> list[Any]:
    body = step.params["jaxpr"]
    fixed, outside = len(inputs) - len(body.out_avals), (*step.invars, *step.outvars)
    if [var.aval.shape for var in outside] != [x.shape for x in (*body.in_avals, *body.out_avals)]:
        raise Unsupported("it has a loop that reads or writes a row at each turn")
    packed = list(map(_packed, inputs, body.in_avals))
    carry = jax.lax.fori_loop(
        0,
        step.params["length"],
        lambda _, now: evaluate(body, packed[:fixed] + now),
        packed[fixed:],
    )
    return [
        _cells_of(value, kind) if isinstance(value, list) else value
        for value, kind in zip(carry, body.out_avals, strict=True)
    ]


def _lookup(inputs: list[Any], table: Any, result: Any) -> Any:
    if len(table.shape) != 1 or result.size != 1:
        raise Unsupported(f"it looks up a table of shape {table.shape}")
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


def _packed(value: Any, kind: Any) -> Any:
    return _joined(value) if is_whole(kind.shape) else list(_cells(value).flat)


def _cells(value: Any) -> np.ndarray:
    if _is_cells(value):
        return value
    if value.size > MOST_CELLS:
        raise Unsupported(f"it cuts up an array of shape {value.shape}")
    scalars = [_entry(value, place) for place in range(value.size)] if value.ndim else [value]
    cells = np.empty(len(scalars), object)
    for place, scalar in enumerate(scalars):
        cells[place] = scalar
    return cells.reshape(value.shape)


def _cells_of(scalars: Any, kind: Any) -> Any:
    if not kind.shape:
        return scalars[0]
    return np.concatenate([_cells(scalar).ravel() for scalar in scalars]).reshape(kind.shape)


def _joined(value: Any) -> Any:
    if not _is_cells(value):
        return value
    whole = jnp.broadcast_to(value.flat[0], value.shape)
    for place, scalar in enumerate(value.flat):
        whole = jnp.where(_places(value.shape) == place, scalar, whole) if place else whole
    return whole


def _entry(whole: Any, place: Any) -> Any:
    kind = jnp.int32 if whole.dtype == bool else whole.dtype
    return jnp.sum(jnp.where(_places(whole.shape) == place, whole, 0), dtype=kind).astype(
        whole.dtype
    )


def _places(shape: tuple[int, ...]) -> Any:
    axes = (jax.lax.broadcasted_iota(jnp.int32, shape, axis) for axis in range(len(shape)))
    return sum(along * math.prod(shape[axis + 1 :]) for axis, along in enumerate(axes))


def _is_cells(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object
