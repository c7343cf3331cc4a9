"""Flows, from the names that users type."""

from pathlib import Path

from jax import Array
from jax.tree_util import Partial

from rmm_jax.config.loading import as_config
from rmm_jax.config.names import parse_flow
from rmm_jax.config.schema import Config
from rmm_jax.markets.regimes import Flow, buy_probabilities, regime_flow, replay_flow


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
        from rmm_jax.data.days import read_signs  # which is slow to load

        return replay_flow(read_signs(argument, config))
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
