"""What only JAX 0.10.2 needs, which is the newest for Python 3.11. Delete this with it."""

import contextvars
import functools
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import jaxprs_in_params

RELEASE = "0.10.2"
# This option makes JAX 0.12.1 compile a backtest wrongly.
OPTIONS = {"xla_cpu_copy_insertion_use_region_analysis": True}
# This pass would remove the barriers of `materialise`, without which shared values are recomputed.
BARRIER_PASS = "cse_barrier_expander"
HASTY_OPTIONS = {"xla_cpu_use_fusion_emitters": False}
_PLAIN_OPERATIONS = frozenset(
    re.findall(
        r"\w+",
        """abs add and argmax broadcast_in_dim ceil clamp concatenate cond
        convert_element_type custom_jvp_call div
        dynamic_slice dynamic_update_slice eq exp floor gather ge gt integer_pow iota jit le log
        log1p lt lt_to max min mul ne neg not optimization_barrier or platform_index
        random_unwrap random_wrap reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape
        round scan select_n shift_left shift_right_arithmetic shift_right_logical sign slice
        squeeze stack sub transpose unstack while xor""",
    )
)


_in_one_call = contextvars.ContextVar("in_one_call", default=False)


def spelt_out_product(vector: Array, matrix: Array) -> Array | None:
    """A product in plain operations while `as_one_call` traces, and else None."""
    return jnp.sum(vector[..., None] * matrix, axis=-2) if _in_one_call.get() else None


def as_one_call(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark the call as XLA itself marks the small loops that it compiles whole.

    XLA aborts the process if such a call holds an operation that needs a kernel of its own, such
    as a matrix product. So only known operations are marked.
    """
    from jax.experimental.xla_metadata import set_xla_metadata  # which a later JAX may move

    @functools.wraps(function)
    def marked(*arguments: Any, **keywords: Any) -> Any:
        with_plain_products = contextvars.copy_context()
        with_plain_products.run(_in_one_call.set, True)
        trace = jax.make_jaxpr(lambda: function(*arguments, **keywords), return_shape=True)
        program, shapes = with_plain_products.run(trace)

        def run(inputs: list[Any]) -> Any:
            # It also aborts if an input turns out to be unused, so each lends the call an output.
            samples = [jnp.ravel(value)[:1] for value in inputs]
            return jax.core.eval_jaxpr(program.jaxpr, inputs), samples

        # The barrier keeps XLA from folding constant inputs into the call, which would do the same.
        leaves, samples = jax.jit(run)(jax.lax.optimization_barrier(program.consts))
        if _operations(program.jaxpr) <= _PLAIN_OPERATIONS:
            leaves[0] = set_xla_metadata(leaves[0], xla_cpu_small_call="true", inlineable="false")
            leaves, _ = jax.lax.optimization_barrier((leaves, samples))
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    return marked


def _operations(program: Any) -> set[str]:
    """The names of those in a traced program, and in the programs inside it."""
    names = set()
    for step in program.eqns:
        names.add(step.primitive.name)
        for inner in jaxprs_in_params(step.params):
            names |= _operations(inner)
    return names
