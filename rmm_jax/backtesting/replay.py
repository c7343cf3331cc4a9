"""A policy playing the windows of a tape, as pure functions."""

import functools
import time
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rmm_jax.env import episode as env
from rmm_jax.env.params import EnvParams
from rmm_jax.evaluation.rollout import Play, Result, begin, consult, rollout
from rmm_jax.markets.interface import Scenario
from rmm_jax.policies.policy import Policy
from rmm_jax.support import compiler
from rmm_jax.support.draws import episode_key, words

_PLAIN_COLUMNS = 5  # of Steps, before those that have an entry for each order


class Steps(NamedTuple):
    """int[steps] each: the events, arrivals of quotes and ends of intervals, in order."""

    event: Any
    arrives: Any
    due: Any
    quoted: Any  # on how many sides the maker has an order afterwards
    misquoted: Any
    fill: Any  # this and the next are int[steps, the maker's orders on a side]
    price: Any


def backtest_episode(
    policy: Policy, params: EnvParams, window: ArrayLike, key: Array | None = None
) -> Result:
    """Window number `window` of a recording. `key` matters only to a policy that draws lots."""
    key = episode_key(0, window) if key is None else key
    return rollout(policy, params, key, _scenario(window))


def every_step(policy: Policy, params: EnvParams, keys: Array, room: int) -> tuple[Array, Array]:
    """int[room, columns of Steps] for all windows in a row, and how many steps there were."""
    params = replace(params, sensor=policy.sensor)

    def block(carry: tuple[Play, Array, Array]) -> tuple[Play, Array, Array]:
        play, table, count = carry
        memory, quotes, deciding = consult(play, policy, params, play.state.last_event)
        state = env.decide(play.state, quotes, params, deciding)
        state, (did, status) = env.advance(state, params, state.last_event, logged=True)
        misquoted = jnp.full_like(did.event, state.misquoted)
        steps = Steps(
            did.event, did.arrives, did.due, status.quoted, misquoted, did.fill, did.price
        )
        rows = jnp.column_stack([column.astype(jnp.int32) for column in steps])
        # The idle steps at a block's end are overwritten by the next block's.
        table = jax.lax.dynamic_update_slice(table, rows, (count, jnp.int32(0)))
        busy = (did.event | did.arrives | did.due) * jnp.arange(1, len(rows) + 1, dtype=jnp.int32)
        return Play(state, memory), table, count + busy.max()

    def episode(window: Array, log: tuple[Array, Array]) -> tuple[Array, Array]:
        play = begin(policy.memory, params, keys[window], _scenario(window))
        return jax.lax.while_loop(lambda c: ~c[0].state.finished, block, (play, *log))[1:]

    columns = _PLAIN_COLUMNS + 2 * params.market.orders
    table = jnp.zeros((room + params.market.slots, columns), jnp.int32)
    return jax.lax.fori_loop(0, params.market.families, episode, (table, jnp.int32(0)))


def run_steps(policy: Policy, params: EnvParams, keys: Array, room: int) -> tuple[Steps, float]:
    """`every_step` as NumPy arrays, and the seconds that it took once it was compiled."""
    program = _jitted().lower(policy, params, keys, room=room).compile()
    started = time.perf_counter()
    table, count = jax.device_get(program(policy, params, keys))
    plain, by_order = np.hsplit(table[:count], [_PLAIN_COLUMNS])
    return Steps(*plain.T, *np.hsplit(by_order, 2)), time.perf_counter() - started


@functools.cache
def _jitted() -> Any:
    return compiler.jit(every_step, static_argnames="room", whole_loops=True)


def _scenario(window: ArrayLike) -> Scenario:
    return Scenario(jnp.asarray(window, jnp.int32), words(jnp.zeros(2, jnp.uint32)))
