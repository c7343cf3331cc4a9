"""From settings to the arrays that the environment takes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rmm_jax.config.checks import require_whole
from rmm_jax.config.loading import as_config
from rmm_jax.config.schema import MAX_EVENTS, Config
from rmm_jax.maker.account import Costs, Moment, RewardWeights, default_reward
from rmm_jax.maker.view import Sensor, full_sensor
from rmm_jax.markets.build import market_of
from rmm_jax.markets.interface import Market
from rmm_jax.markets.regimes import Flow

RewardFunction = Callable[[Moment, RewardWeights], Array]
_OPTIONAL = {"still_marked": None, "calm_relief": None, "others_mid": False, "kernel": "xla"}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, init=False)
class EnvParams:
    """A market and the maker's terms in it. Only static fields recompile when they change.

    The market's own fields can be read and replaced from here too, as in
    `dataclasses.replace(params, limit_rate=0.1)`.
    """

    market: Market
    events: Array  # the length of an episode, unless the market ends it sooner
    decision_seconds: Array
    delay_seconds: Array | None
    max_inventory: Array  # lots
    costs: Costs
    weights: RewardWeights
    discount: Array  # for each event
    sensor: Sensor
    reward: RewardFunction | None = field(metadata={"static": True})  # None skips the work
    # For a reward by markout: the share of a fill that is still marked after each decision.
    still_marked: Array | None
    calm_relief: Array | None  # the share of the inventory penalty that certain calm waives
    others_mid: bool = field(metadata={"static": True})  # what the reward measures an edge from
    kernel: str = field(metadata={"static": True})  # "xla", or "pallas" once that has been checked

    def __init__(self, *in_order: Any, **values: Any) -> None:
        names = [spec.name for spec in fields(self)]
        values |= zip(names, in_order, strict=False)
        values = _OPTIONAL | values
        own = {name: values.pop(name) for name in names}
        vars(self).update(own, market=replace(own["market"], **values) if values else own["market"])

    def __getattr__(self, name: str) -> Any:
        if name == "market" or name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.market, name)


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
    events = config.training.episode_events if events is None else events
    require_whole("events", events, 1, MAX_EVENTS)
    flows = [flow] if isinstance(flow, str) or callable(flow) else flow
    from rmm_jax.env.kernel_check import with_chosen_kernel  # which plays episodes, so needs this

    return with_chosen_kernel(in_market(market_of(config, flows), config, events, discount, reward))


def in_market(
    market: Market,
    config: Config,
    events: int,
    discount: float | None = None,
    reward: RewardFunction | None = default_reward,
) -> EnvParams:
    """The maker of `config`, in any market."""
    maker, weights, f32 = config.maker, config.reward, jnp.float32
    return EnvParams(
        market=market,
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
            f32(weights.rebate),
        ),
        discount=f32(config.B.discount if discount is None else discount),
        sensor=full_sensor(config),
        reward=reward,
        still_marked=f32(math.exp(-1 / weights.markout)) if weights.markout else None,
        calm_relief=f32(weights.calm_relief) if weights.calm_relief else None,
        others_mid=weights.mid == "others",
    )
