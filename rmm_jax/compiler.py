"""What XLA has to be told to run the simulator well on a CPU. None of it changes a result."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

_T = TypeVar("_T")

_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_copy_insertion_use_region_analysis": True,
    # The first pass would split the sum over price levels into slow windows; the second would
    # remove the barriers that `materialise` sets; the third would spread tiny kernels over cores
    # that other devices are using.
    "xla_disable_hlo_passes": (
        "tree_reduction_rewriter,cse_barrier_expander,cpu-parallel-task-assigner"
    ),
}


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit` with the compiler options that suit the simulator. Use it outermost only."""
    on_cpu = jax.default_backend() == "cpu"
    return jax.jit(function, compiler_options=_CPU_OPTIONS if on_cpu else None, **options)


def materialise(tree: _T) -> _T:
    """Have each leaf computed once, where XLA's CPU backend would redo it in every consumer."""
    return jax.tree.map(jax.lax.optimization_barrier, tree)
