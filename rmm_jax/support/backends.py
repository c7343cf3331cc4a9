"""Where a CPU and a GPU want different programs. The choice is made as a program is lowered.

A CPU skips work for next to nothing, and recomputes shared values unless it is stopped. On a GPU
every branch is a wait for the host, and every barrier one more kernel.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from rmm_jax.support.trees import select

_T = TypeVar("_T")

# Named like JAX's own, since stored runs hold digests of programs that were traced with that.
_barrier = Primitive("optimization_barrier")
_barrier.def_impl(lambda value: value)
_barrier.def_abstract_eval(lambda value: value)
ad.deflinear2(_barrier, lambda cotangent, _: [_barrier.bind(cotangent)])
batching.defvectorized(_barrier)
mlir.register_lowering(_barrier, lambda _, value: [value])
mlir.register_lowering(_barrier, mlir.lower_fun(jax.lax.optimization_barrier, False), "cpu")


def materialise(tree: _T) -> _T:
    """Have each leaf computed once, where XLA's CPU backend would redo it in every consumer."""
    return jax.tree.map(_barrier.bind, tree)


def when(needed: Array, work: Callable[[], _T], otherwise: _T, *, rare: bool = False) -> _T:
    """`work()` if it is `needed`. Under `vmap`, a CPU still skips `rare` work that nobody needs."""

    def skipping() -> _T:
        if not rare:
            return jax.lax.cond(needed, work, lambda: otherwise)
        # `vmap` turns a branch into a select, but a loop of no turns still costs nothing.
        _, result = jax.lax.while_loop(is_needed, work_once, (needed, otherwise))
        return result

    def is_needed(carry: tuple[Array, _T]) -> Array:
        return carry[0]

    def work_once(carry: tuple[Array, _T]) -> tuple[Array, _T]:
        return jnp.bool_(False), work()

    return jax.lax.platform_dependent(
        cpu=skipping, default=lambda: select(needed, work(), otherwise)
    )


def repeat_while(
    going: Callable[[_T], Any], body: Callable[[_T], _T], start: _T, unchecked: int
) -> _T:
    """A loop whose `body` does nothing once it is done. A GPU asks every `unchecked` turns."""

    def stretch(carry: _T) -> _T:
        turns = jax.lax.platform_dependent(cpu=lambda: 1, default=lambda: unchecked)
        return jax.lax.fori_loop(0, turns, lambda _, now: body(now), carry)

    return jax.lax.while_loop(going, stretch, start)
