"""A function of one episode, run for a batch as one Pallas kernel."""

import functools
import logging
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import pallas as pl
from jax.experimental.pallas import triton
from jax.extend.core import ClosedJaxpr

from rmm_jax.support.registers import DoesNotFit, evaluate, is_whole

_T = TypeVar("_T")
# Of a group of episodes that one block of threads holds. These are guesses: no card has timed them.
_MOST_EPISODES, _MOST_ENTRIES, _WARPS = 16, 4096, 4
_log = logging.getLogger(__name__)


def in_one_kernel(function: Callable[..., _T], state: _T, *rest: Any) -> _T:
    """`function(state, *rest)`, which gives the next state. Under `vmap` it is one kernel.

    A CPU interprets that kernel. A function that does not fit in one runs as usual, with a warning.
    """
    leaves, layout = jax.tree.flatten((state, *rest))
    traced = jax.make_jaxpr(lambda *flat: function(*jax.tree.unflatten(layout, flat)))(*leaves)
    # A kernel may hold no constant array, so those become its last inputs.
    inputs = [*traced.jaxpr.invars, *traced.jaxpr.constvars]
    unnamed = traced.jaxpr.debug_info.with_unknown_names()
    program = ClosedJaxpr(traced.jaxpr.replace(constvars=[], invars=inputs, debug_info=unnamed), [])

    def plain(*values: Array) -> list[Array]:
        return jax.core.eval_jaxpr(program.jaxpr, [], *values)

    run = jax.custom_batching.custom_vmap(plain)

    @run.def_vmap
    def run_batch(size: int, batched: list[bool], *values: Array) -> tuple[list[Array], list[bool]]:
        try:
            outputs = _launch(program, size, batched, values)
        except DoesNotFit as reason:
            _warn_once(str(reason))
            outputs = jax.vmap(plain, [0 if is_batched else None for is_batched in batched])(
                *values
            )
        return outputs, [True] * len(outputs)

    outputs = run(*map(jnp.asarray, (*leaves, *traced.consts)))
    return jax.tree.unflatten(jax.tree.structure(state), outputs)


@functools.cache
def _warn_once(reason: str) -> None:
    _log.warning("this market does not fit in the Pallas kernel, so plain XLA is used: %s", reason)


def _launch(
    program: ClosedJaxpr, size: int, batched: Sequence[bool], values: Sequence[Array]
) -> list[Array]:
    """Run `program` for `size` episodes, a group of them to each block of threads."""
    widest = max(math.prod(aval.shape) for aval in program.in_avals)
    if widest > _MOST_ENTRIES:
        raise DoesNotFit(f"it holds an array of {widest:,} numbers")
    group = min(_MOST_EPISODES, _MOST_ENTRIES // pl.next_power_of_2(widest))
    padded = group * math.ceil(size / group)
    outputs = len(program.out_avals)
    values = [
        _padded(value, padded) if is_batched else value
        for value, is_batched in zip(values, batched, strict=True)
    ]

    def kernel(*refs: Any) -> None:
        loaded = list(map(_load, refs, program.in_avals, batched))
        axes = [0 if is_batched else None for is_batched in batched]
        results = jax.vmap(functools.partial(evaluate, program), (axes,), axis_size=group)(loaded)
        for ref, aval, value in zip(refs[-outputs:], program.out_avals, results, strict=True):
            if is_whole(aval.shape):
                ref[...] = value
            else:
                for index, cell in zip(np.ndindex(aval.shape), value, strict=True):
                    ref[:, *index] = cell

    def window(aval: Any, is_batched: bool) -> pl.BlockSpec:
        origin = (0,) * len(aval.shape)
        if is_batched:
            return pl.BlockSpec((group, *aval.shape), lambda number: (number, *origin))
        return pl.BlockSpec(aval.shape, lambda _: origin)

    def call(interpret: bool) -> Callable[..., Any]:
        return pl.pallas_call(
            kernel,
            [jax.ShapeDtypeStruct((padded, *aval.shape), aval.dtype) for aval in program.out_avals],
            grid=(padded // group,),
            in_specs=list(map(window, program.in_avals, batched)),
            out_specs=[window(aval, True) for aval in program.out_avals],
            input_output_aliases={leaf: leaf for leaf in range(outputs) if batched[leaf]},
            compiler_params=triton.CompilerParams(num_warps=_WARPS, num_stages=1),
            interpret=interpret,
            name="episodes",
        )

    results = jax.lax.platform_dependent(*values, cpu=call(True), default=call(False))
    return [result[:size] for result in results]


def _padded(value: Array, episodes: int) -> Array:
    """With its last episode repeated, to make so many."""
    if len(value) == episodes:
        return value
    after_first_axis = [(0, 0)] * (value.ndim - 1)
    return jnp.pad(value, [(0, episodes - len(value)), *after_first_axis], "edge")


def _load(ref: Any, aval: Any, batched: bool) -> Any:
    if is_whole(aval.shape):
        return ref[...]
    # Triton cannot hold this shape, so it is read as a list of scalars.
    return [ref[:, *index] if batched else ref[index] for index in np.ndindex(aval.shape)]
