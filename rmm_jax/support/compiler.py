"""What XLA has to be told to run the simulator correctly and fast on a CPU."""

import functools
import logging
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

_P = ParamSpec("_P")
_T = TypeVar("_T")
_log = logging.getLogger(__name__)

_CPU_OPTIONS: dict[str, Any] = {
    # The YNNPACK kernels of JAX 0.10.2 get some long sums wrong (jax-ml/jax#39103): use none.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # The rest change only the speed.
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
    known = _known(tuple(_CPU_OPTIONS.items())) if on_cpu else None
    return jax.jit(function, compiler_options=known, **options)


def in_32_bits(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Run a host function with JAX's 64-bit mode off, so that its results never depend on it."""

    @functools.wraps(function)
    def wrapped(*arguments: _P.args, **keywords: _P.kwargs) -> _T:
        with jax.enable_x64(False):
            return function(*arguments, **keywords)

    return wrapped


def materialise(tree: _T) -> _T:
    """Have each leaf computed once, where XLA's CPU backend would redo it in every consumer."""
    return jax.tree.map(jax.lax.optimization_barrier, tree)


@functools.cache
def _known(options: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
    """The options that the installed XLA accepts, since releases add and remove them."""
    try:
        jax.jit(lambda: (), compiler_options=dict(options)).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        if len(options) > 1:
            return {name: value for one in options for name, value in _known((one,)).items()}
        _log.warning("JAX %s lacks %s, so it may run slower", jax.__version__, options[0][0])
        return {}
    return dict(options)
