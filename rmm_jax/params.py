"""From settings to the arrays that the environment takes."""

import math
from collections.abc import Sequence
from pathlib import Path

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from rmm_jax.config.checks import require_whole
from rmm_jax.config.loading import as_config
from rmm_jax.config.names import parse_flow
from rmm_jax.config.schema import MAX_EVENTS, Config
from rmm_jax.env import EnvParams, RewardFunction
from rmm_jax.maker.account import Costs, RewardWeights, default_reward
from rmm_jax.maker.belief import belief_model
from rmm_jax.maker.view import Sensor
from rmm_jax.markets.regimes import Flow, buy_probabilities, regime_flow, replay_flow

_MOST_SLOTS = 64


def env_params(
    config: Config | str | Path,
    flow: str | Flow | Sequence[str | Flow] = "stationary",
    *,
    events: int | None = None,
    discount: float | None = None,
    reward: RewardFunction | None = default_reward,
) -> EnvParams:
    """The environment of `config`. Of several flows, each episode draws one.

    `events` defaults to a training episode's, and `discount` to stage B's.
    """
    config = as_config(config)
    market, maker, weights = config.market, config.maker, config.reward
    events = config.training.episode_events if events is None else events
    require_whole("events", events, 1, MAX_EVENTS)
    flows = [flow] if isinstance(flow, str) or callable(flow) else flow
    f32 = jnp.float32
    return EnvParams(
        limit_rate=f32(market.limit_rate),
        market_rate=f32(market.market_rate),
        cancel_rate=f32(market.cancel_rate),
        flows=tuple(make_flow(one, config) for one in flows),
        events=jnp.int32(events),
        decision_seconds=f32(maker.decision_seconds),
        delay_seconds=f32(maker.delay_seconds) if maker.delay_seconds else None,
        max_inventory=jnp.int32(maker.max_inventory),
        costs=Costs(f32(maker.fee), f32(maker.closing_cost)),
        weights=RewardWeights(
            f32(weights.inventory_penalty),
            f32(weights.wall),
            jnp.bool_(weights.penalty_clock == "event"),
            f32(weights.carry),
            f32(weights.impact),
        ),
        discount=f32(config.B.discount if discount is None else discount),
        sensor=full_sensor(config),
        reward=reward,
        levels=market.levels,
        shared=market.cancellation == "shared",
        warmup_events=market.warmup_events,
        slots=_slots(market.levels),
    )


def full_sensor(config: Config) -> Sensor:
    """Everything that a real maker could know, the belief included."""
    belief = config.belief
    return Sensor(belief_model(belief.mean_length, belief.nodes, belief.width), config.agent.depth)


def schedule(flow: str | Flow, scenario_key: Array, market_orders: int) -> Array:
    """float[market_orders]: the buy probability of each market order, for plots."""
    return buy_probabilities(make_flow(flow), scenario_key, market_orders)


def make_flow(flow: str | Flow, config: Config | str | Path | None = None) -> Flow:
    if not isinstance(flow, str):
        return flow if isinstance(flow, Partial) else Partial(flow)
    kind, argument = parse_flow(flow)
    config = as_config(config)
    regimes = config.regimes
    if kind == "replay":
        from rmm_jax.calibration.lobster import read_signs

        return replay_flow(read_signs(argument, config.market.tick_size))
    # Repeating a single scale gives every flow the same shape.
    copies = len(regimes.time_scales)
    if kind in ("stationary", "fixed"):
        return regime_flow([1e9] * copies, width=0, centre=float(argument or 0.5))
    if kind == "regime":
        return regime_flow([float(argument)] * copies, regimes.width)
    if kind == "pareto":
        return regime_flow(
            [regimes.pareto_mean] * copies, regimes.width, pareto_shape=float(argument)
        )
    persistence = regimes.persistence if kind == "correlated" else 0.5
    return regime_flow(regimes.time_scales, regimes.width, persistence=persistence)


def _slots(levels: int) -> int:
    """Enough for most decision intervals at the paper's rates.

    The rates themselves stay out of it, or sweeping them would recompile.
    """
    return min(_MOST_SLOTS, 10 * math.ceil(levels / 64))
