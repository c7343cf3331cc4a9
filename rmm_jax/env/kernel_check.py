"""The Pallas kernel has never run on a card, so it must match the XLA path before it is used."""

import logging
import os
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rmm_jax.config.schema import KERNELS
from rmm_jax.env import episode as env
from rmm_jax.env.params import EnvParams
from rmm_jax.maker.quoting import quotes_from_offsets
from rmm_jax.support import compiler
from rmm_jax.support.draws import Purpose, Stream, draw, episode_key
from rmm_jax.support.errors import InputError, suggestion
from rmm_jax.support.trees import signature

_EPISODES, _BLOCKS = 32, 64
_ROUNDING = 1e-3  # sums run in another order, and clocks are differences
_verdicts: dict[Any, bool] = {}
_log = logging.getLogger(__name__)


def with_chosen_kernel(params: EnvParams) -> EnvParams:
    """`params` with the kernel that RMM_KERNEL names, if it passes. Each program is tried once."""
    name = os.environ.get("RMM_KERNEL", "").strip().lower() or "xla"
    if name not in KERNELS:
        raise InputError(f"RMM_KERNEL cannot be {name!r}; {suggestion(name, KERNELS)}")
    return checked(replace(params, kernel=name))


def checked(params: EnvParams) -> EnvParams:
    awaits_a_policy = any(rival.policy is None for rival in params.rivals)  # and is tried with it
    if params.kernel == "xla" or awaits_a_policy:
        return params
    program = signature(params)
    if program not in _verdicts:
        try:
            fault = disagreement(trial(params), trial(replace(params, kernel="xla")))
        except Exception as error:  # whatever the compiler or the card makes of it
            fault = f"{type(error).__name__}: {error}".splitlines()[0][:200]
        if fault:
            _log.warning("the Pallas kernel failed its check, so plain XLA is used (%s)", fault)
        _verdicts[program] = not fault
    return params if _verdicts[program] else replace(params, kernel="xla")


def trial(params: EnvParams) -> env.EnvState:
    """Some episodes after their warm-up and a few blocks, with quotes that move at random."""

    def play(params: EnvParams, index: Array) -> env.EnvState:
        def block(number: Array, state: env.EnvState) -> env.EnvState:
            bits = draw(state.key, Stream.POLICY, 16 * number + jnp.arange(params.market.orders))
            bid, ask = ((word % 3).astype(jnp.int32) - 1 for word in bits)
            quotes = quotes_from_offsets(env.observe(state, params), bid, ask)
            deciding = state.maker.interval.over & ~state.finished
            return env.next_block(state, quotes, params, deciding)

        first = env.reset(episode_key(0, index, Purpose.CALIBRATION), params)
        return jax.lax.fori_loop(0, _BLOCKS, block, first)

    episodes = np.arange(_EPISODES, dtype=np.int32)
    return jax.device_get(compiler.jit(jax.vmap(play, (None, 0)))(params, episodes))


def disagreement(ours: Any, theirs: Any) -> str:
    """Where two states first differ; empty if only by rounding."""
    pairs = zip(jax.tree.leaves_with_path(ours), jax.tree.leaves(theirs), strict=True)
    for (path, one), other in pairs:
        if np.issubdtype(one.dtype, np.floating):
            agree = np.allclose(one, other, rtol=_ROUNDING, atol=_ROUNDING)
        else:
            agree = np.array_equal(one, other)
        if not agree:
            return f"{jax.tree_util.keystr(path).lstrip('.')} differs"
    return ""
