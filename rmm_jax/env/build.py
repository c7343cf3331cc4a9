"""From settings to an environment."""

from collections.abc import Sequence
from pathlib import Path

from rmm_jax.config.checks import require_whole, warn_of_idle_settings
from rmm_jax.config.loading import as_config
from rmm_jax.config.schema import MAX_EVENTS, Config
from rmm_jax.env.kernel_check import with_chosen_kernel
from rmm_jax.env.params import EnvParams, in_market
from rmm_jax.env.rivals import AnyRival, against, listed
from rmm_jax.maker.objective import AnyReward
from rmm_jax.maker.rewards import default_reward
from rmm_jax.markets.build import market_of
from rmm_jax.markets.regimes import Flow


def env_params(
    config: Config | str | Path,
    flow: str | Flow | Sequence[str | Flow] = "stationary",
    *,
    events: int | None = None,
    discount: float | None = None,
    reward: AnyReward = default_reward,
    rivals: Sequence[AnyRival] | None = None,
) -> EnvParams:
    """The environment of `config`. Of several flows, each episode draws one.

    `events` defaults to a training episode's, `discount` to stage B's, and `rivals` to
    `market.rivals`.
    """
    config = as_config(config)
    events = config.training.episode_events if events is None else events
    require_whole("events", events, 1, MAX_EVENTS)
    flows = [flow] if isinstance(flow, str) or callable(flow) else flow
    warn_of_idle_settings(config, config.market.kind)
    market = market_of(config, flows)
    params = in_market(market, config, events, discount, reward)
    return with_chosen_kernel(against(params, listed(rivals, config), config))
