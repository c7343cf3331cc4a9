"""A policy playing one episode, as pure functions."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rmm_jax.env import episode as env
from rmm_jax.env.params import EnvParams
from rmm_jax.env.state import seats
from rmm_jax.maker.account import lots, pnl
from rmm_jax.markets.interface import Quotes, Scenario
from rmm_jax.policies.policy import Policy, ask, memory_to_start
from rmm_jax.support.backends import repeat_while
from rmm_jax.support.draws import Stream, draw, episode_key
from rmm_jax.support.trees import as_arrays, select
from rmm_jax.support.wide import real

_UNCHECKED_SLOTS = 2048


class Play(NamedTuple):
    state: env.EnvState
    memory: Any


class Result(NamedTuple):
    """An episode so far. Money is in ticks, and sizes are in lots."""

    pnl: Any
    spread_earned: Any  # the fills' distance from the mid; the rest of PnL is inventory and costs
    penalties: Any  # zero unless the environment has a reward
    inventory: Any
    mean_abs_inventory: Any
    fills: Any
    decisions: Any
    guarded: Any
    seconds: Any
    mid: Any
    market_orders: Any  # the warm-up's included


def rollout(
    policy: Policy, params: EnvParams, key: Array, scenario: Scenario | None = None
) -> Result:
    """One whole episode. Map it over keys, parameters or a policy's `params` as you like."""
    params = params.for_policy(policy)
    return result(_played(policy, params, key, scenario), params)


def contest(
    policy: Policy, params: EnvParams, key: Array, scenario: Scenario | None = None
) -> tuple[Result, ...]:
    """As `rollout`, with the result of each rival after the policy's own."""
    paid = tuple(replace(rival, paid=True) for rival in params.rivals)  # to count their penalties
    params = replace(params, rivals=paid).for_policy(policy)
    return results(_played(policy, params, key, scenario), params)


def _played(
    policy: Policy, params: EnvParams, key: Array, scenario: Scenario | None
) -> env.EnvState:
    play = repeat_while(
        lambda play: ~play.state.finished,
        lambda play: play_block(play, policy, params, play.state.last_event),
        begin(first_memory(policy, params), params, key, scenario),
        unchecked_blocks(params),
    )
    return play.state


def unchecked_blocks(params: EnvParams) -> int:
    """How many a GPU runs before it asks whether the episodes are over. Many slots are idle."""
    return math.ceil(_UNCHECKED_SLOTS / params.market.slots)


def begin(memory: Any, params: EnvParams, key: Array, scenario: Scenario | None = None) -> Play:
    return Play(env.reset(key, params, scenario), as_arrays(memory))


def first_memory(policy: Policy, params: EnvParams) -> Any:
    return memory_to_start(
        policy, lambda: env.observe(env.reset(episode_key(0, 0), params), params)
    )


def play_block(play: Play, policy: Policy, params: EnvParams, pause_at: Array) -> Play:
    """Decide if it is time to, then run one block of events."""
    memory, quotes, deciding = consult(play, policy, params, pause_at)
    return Play(env.next_block(play.state, quotes, params, deciding, pause_at), memory)


def consult(
    play: Play, policy: Policy, params: EnvParams, pause_at: Array
) -> tuple[Any, Quotes, Array]:
    """The policy's next memory, its quotes, and whether it is time for them."""
    state = play.state
    key = jnp.stack(draw(state.key, Stream.POLICY, state.maker.decisions))
    memory, quotes = ask(policy, play.memory, env.observe(state, params), key)
    deciding = state.maker.interval.over & (state.events < pause_at)
    return select(deciding, memory, play.memory), quotes, deciding


def results(state: env.EnvState, params: EnvParams) -> tuple[Result, ...]:
    """The maker's, and then each rival's."""
    return tuple(result(*seat) for seat in seats(state, params))


def result(state: env.EnvState, params: EnvParams) -> Result:
    maker, lot = state.maker, params.market.lot
    account, status = maker.account, params.market.status(state.market)
    worth = pnl(account, status.twice_mid, status.exit_spread, params.fees)
    return Result(
        pnl=jnp.where(state.misquoted_by_any, jnp.nan, lots(worth, lot)),
        spread_earned=lots(account.twice_edge, lot) / 2,
        penalties=maker.tally.penalties,
        inventory=lots(account.inventory, lot),
        mean_abs_inventory=real(account.abs_inventory) / jnp.maximum(state.events, 1),
        fills=lots(account.fills, lot),
        decisions=maker.decisions,
        guarded=state.guarded,
        seconds=state.seconds,
        mid=status.twice_mid / 2,
        market_orders=status.market_orders,
    )
