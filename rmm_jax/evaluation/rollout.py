"""A policy playing one episode, as pure functions."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rmm_jax import env
from rmm_jax.maker.account import pnl
from rmm_jax.markets.regimes import Scenario
from rmm_jax.markets.santa_fe.book import select
from rmm_jax.policies.policy import Policy
from rmm_jax.support.draws import Stream, draw


class Play(NamedTuple):
    state: env.EnvState
    memory: Any


class Result(NamedTuple):
    """An episode so far. Money is in ticks."""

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


def rollout(policy: Policy, params: env.EnvParams, key: Array) -> Result:
    """One whole episode. Map it over keys, parameters or a policy's `params` as you like."""
    params = replace(params, sensor=policy.sensor)
    play = jax.lax.while_loop(
        lambda play: ~play.state.finished,
        lambda play: play_block(play, policy, params, params.events),
        begin(policy.memory, params, key),
    )
    return result(play.state, params)


def begin(memory: Any, params: env.EnvParams, key: Array, scenario: Scenario | None = None) -> Play:
    return Play(env.reset(key, params, scenario), jax.tree.map(jnp.asarray, memory))


def play_block(play: Play, policy: Policy, params: env.EnvParams, pause_at: Array) -> Play:
    """Decide if it is time to, then run one block of events."""
    state = play.state
    key = jnp.stack(draw(state.key, Stream.POLICY, state.decisions))
    memory, quotes = policy.act(policy.params, play.memory, env.observe(state, params), key)
    deciding = state.interval.over & (state.events < pause_at)
    state = env.advance(env.decide(state, quotes, params, deciding), params, pause_at)
    return Play(state, select(deciding, memory, play.memory))


def result(state: env.EnvState, params: env.EnvParams) -> Result:
    account = state.account
    return Result(
        pnl=pnl(account, state.book.twice_mid, params.costs),
        spread_earned=account.twice_edge / 2,
        penalties=state.penalties,
        inventory=account.inventory,
        mean_abs_inventory=account.abs_inventory / jnp.maximum(state.events, 1),
        fills=account.fills,
        decisions=state.decisions,
        guarded=state.guarded,
        seconds=state.seconds,
        mid=state.book.twice_mid / 2,
        market_orders=state.clocks.market.fired,
    )
