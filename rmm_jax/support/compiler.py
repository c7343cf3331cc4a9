"""What XLA has to be told to run the simulator correctly and fast."""

import functools
import logging
import re
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params

_P = ParamSpec("_P")
_T = TypeVar("_T")
_log = logging.getLogger(__name__)

_PASSES, _BARRIERS = "xla_disable_hlo_passes", "cse_barrier_expander,"
_CPU_OPTIONS: dict[str, Any] = {
    # The YNNPACK kernels of JAX 0.10.2 get some long sums wrong (jax-ml/jax#39103): use none.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # The rest change only the speed.
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_copy_insertion_use_region_analysis": True,
    # The first pass would split the sum over price levels into slow windows; the second would
    # remove the barriers that `materialise` sets; the third would spread tiny kernels over cores
    # that other devices are using.
    _PASSES: f"tree_reduction_rewriter,{_BARRIERS}cpu-parallel-task-assigner",
}
# A whole loop becomes one CUDA graph, which the card replays without the host.
GPU_OPTIONS: dict[str, Any] = {
    "xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUBLASLT,CUSTOM_CALL,WHILE",
    "xla_gpu_graph_min_graph_size": 1,
}
# A quarter of the time to compile, for code that runs six times slower.
_HASTY_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0}
_TESTED = "0.10.2"
_PLAIN_OPERATIONS = frozenset(
    re.findall(
        r"\w+",
        """abs add and broadcast_in_dim ceil clamp concatenate cond convert_element_type div
        dynamic_slice dynamic_update_slice eq exp floor gather ge gt integer_pow iota jit le log
        log1p lt lt_to max min mul ne neg not optimization_barrier or platform_index
        random_unwrap random_wrap reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape
        round scan select_n shift_left shift_right_logical sign slice squeeze stack sub transpose
        unstack while xor""",
    )
)


def jit(function: Callable[..., Any], *, whole_loops: bool = False, **options: Any) -> Any:
    """`jax.jit` with the compiler options that suit the simulator. Use it outermost only.

    With `whole_loops`, a CPU gets one machine-code function, and not a call for each operation.
    That suits long loops over few episodes at a time, as in a backtest. A function with a
    network in it is compiled in the usual way.
    """
    if jax.default_backend() != "cpu":
        return jax.jit(function, compiler_options=_known(tuple(GPU_OPTIONS.items())), **options)
    wanted = dict(_CPU_OPTIONS)
    if whole_loops:  # the barriers of `materialise` cannot stay in such a function
        function, wanted[_PASSES] = _as_one_call(function), wanted[_PASSES].replace(_BARRIERS, "")
    return jax.jit(function, compiler_options=_known(tuple(wanted.items())), **options)


def jit_for(function: Callable[..., Any], *, brief: bool, **options: Any) -> Any:
    """`jit`, but if the work is `brief` it compiles in haste, since that is most of the wait."""
    if not brief or jax.default_backend() != "cpu":
        return jit(function, **options)
    wanted = _CPU_OPTIONS | _HASTY_OPTIONS
    return jax.jit(function, compiler_options=_known(tuple(wanted.items())), **options)


def in_32_bits(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Run a host function with JAX's 64-bit mode off, so that its results never depend on it."""

    @functools.wraps(function)
    def wrapped(*arguments: _P.args, **keywords: _P.kwargs) -> _T:
        with jax.enable_x64(False):
            return function(*arguments, **keywords)

    return wrapped


def _as_one_call(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark the call as XLA itself marks the small loops that it compiles whole.

    XLA aborts the process if such a call holds an operation that needs a kernel of its own, such
    as a matrix product. So only known operations are marked, and only in the tested release.
    """

    @functools.wraps(function)
    def marked(*arguments: Any, **keywords: Any) -> Any:
        program, shapes = jax.make_jaxpr(
            lambda: function(*arguments, **keywords), return_shape=True
        )()

        def run(inputs: list[Any]) -> Any:
            # It also aborts if an input turns out to be unused, so each lends the call an output.
            samples = [jnp.ravel(value)[:1] for value in inputs]
            return jax.core.eval_jaxpr(program.jaxpr, inputs), samples

        # The barrier keeps XLA from folding constant inputs into the call, which would do the same.
        leaves, samples = jax.jit(run)(jax.lax.optimization_barrier(program.consts))
        if jax.__version__ == _TESTED and _operations(program.jaxpr) <= _PLAIN_OPERATIONS:
            leaves[0] = set_xla_metadata(leaves[0], xla_cpu_small_call="true", inlineable="false")
            leaves, _ = jax.lax.optimization_barrier((leaves, samples))
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    return marked


def _operations(program: Any) -> set[str]:
    inner = (part for step in program.eqns for part in jaxprs_in_params(step.params))
    return {step.primitive.name for step in program.eqns}.union(*map(_operations, inner))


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
