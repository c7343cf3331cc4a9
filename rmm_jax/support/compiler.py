"""What XLA has to be told to run the simulator correctly and fast."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from rmm_jax.support import jax_0_10

_P = ParamSpec("_P")
_T = TypeVar("_T")

# XLA's options are private, and one that is harmless in one release can miscompile in the next.
# So those that only add speed are used in the releases that passed the tests with them.
TESTED = (jax_0_10.RELEASE, "0.12.1")
# YNNPACK's kernels can get long sums wrong (jax-ml/jax#39103), so no release may use them.
_SAFE_SUMS = {"xla_cpu_experimental_ynn_fusion_type": ""}
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
# The first would split the sum over price levels into slow windows. The second would spread tiny
# kernels over cores that other devices are using.
_UNWANTED_PASSES = ("tree_reduction_rewriter", "cpu-parallel-task-assigner")
# Compiles in under half the time, but the code runs several times slower.
_HASTY = {"xla_backend_optimization_level": 0}
# A whole loop becomes one CUDA graph, which the card replays without the host.
GPU_OPTIONS: dict[str, Any] = {
    "xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUBLASLT,CUSTOM_CALL,WHILE",
    "xla_gpu_graph_min_graph_size": 1,
}


def jit(function: Callable[..., Any], *, whole_loops: bool = False, **options: Any) -> Any:
    """`jax.jit` with the compiler options that suit the simulator. Use it outermost only.

    With `whole_loops`, a CPU gets one machine-code function, and not a call for each operation.
    That suits long loops over few episodes at a time, as in a backtest.
    """
    if whole_loops and jax.default_backend() == "cpu" and jax.__version__ == jax_0_10.RELEASE:
        function = jax_0_10.as_one_call(function)
    return jax.jit(function, compiler_options=xla_options(whole_loops=whole_loops), **options)


def jit_for(function: Callable[..., Any], *, brief: bool, **options: Any) -> Any:
    """`jit`, but if the work is `brief` it compiles in haste, since that is most of the wait."""
    return jax.jit(function, compiler_options=xla_options(hasty=brief), **options)


def xla_options(*, whole_loops: bool = False, hasty: bool = False) -> dict[str, Any]:
    """The compiler's options for this backend and this release of JAX."""
    tested = jax.__version__ in TESTED
    if jax.default_backend() != "cpu":
        return dict(GPU_OPTIONS) if tested else {}
    if not tested:
        return dict(_SAFE_SUMS) if _can_refuse_ynnpack() else {}
    options: dict[str, Any] = _SAFE_SUMS | _WIDE_VECTORS
    unwanted_passes = list(_UNWANTED_PASSES)
    if hasty:
        options |= _HASTY
    if jax.__version__ == jax_0_10.RELEASE:
        options |= jax_0_10.OPTIONS
        if hasty:
            options |= jax_0_10.HASTY_OPTIONS
        if not whole_loops:
            unwanted_passes.append(jax_0_10.BARRIER_PASS)
    options["xla_disable_hlo_passes"] = ",".join(unwanted_passes)
    return options


def in_32_bits(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Run or trace a function with JAX's 64-bit mode off, so that no result depends on it."""

    @functools.wraps(function)
    def wrapped(*arguments: _P.args, **keywords: _P.kwargs) -> _T:
        with jax.enable_x64(False):
            return function(*arguments, **keywords)

    return wrapped


@functools.cache
def _can_refuse_ynnpack() -> bool:
    try:
        jax.jit(lambda: (), compiler_options=_SAFE_SUMS).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True
