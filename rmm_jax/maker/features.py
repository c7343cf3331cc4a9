"""The network's inputs. Each has a name, by which a warm start finds its weights."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from rmm_jax.config.schema import Agent
from rmm_jax.maker.view import View
from rmm_jax.markets.ladder import each

_LONGEST_RUN = 300
# Roughly the mean and the deviation of a feature in the paper's market, by a word in its name.
_USUAL = {
    "spread": (0.9, 1 / 4),
    "inventory": (0.0, 1 / 8),
    "depth": (1.0, 1 / 2),
    "bias": (0.0, 1 / 3),
    "length": (0.65, 1 / 4),
    "exposure": (0.0, 1 / 4),
    "imbalance": (0.0, 1 / 3),
    "buys": (0.0, 1 / 2),
    "rise": (0.0, 1 / 2),
    "orders": (0.7, 1 / 2),
    "travel": (0.8, 1 / 2),
}


def usual_values(name: str) -> tuple[float, float]:
    """What a built-in feature is standardised by: its centre and its scale."""
    if ":" not in name:  # or else it is a signal, whose name is the user's own
        for word in name.split("_"):
            if word in _USUAL:
                return _USUAL[word]
    return 0.0, 1.0


def named_features(
    view: View, groups: Sequence[str], agent: Agent, max_inventory: int
) -> dict[str, Array]:
    def orders(count: Array) -> Array:
        return jnp.log1p(count / agent.depth_scale)

    sides = {"bid": view.bid, "ask": view.ask}
    features: dict[str, Array] = {}
    if "book" in groups:
        features["spread"] = jnp.log1p(view.spread / agent.spread_scale)
        features["inventory"] = view.inventory / max_inventory
        for name, side in sides.items():
            features |= {
                f"{name}_depth_{k}": orders(side.depths[k]) for k in range(agent.depth + 1)
            }
    if "belief" in groups:
        features["bias"] = view.bias
        features["run_length"] = jnp.minimum(
            1, jnp.log1p(view.run_length) / math.log1p(_LONGEST_RUN)
        )
    if "exposure" in groups:
        features["exposure"] = view.exposure
    if "queue" in groups:
        for name, side in sides.items():
            front, *deeper = each(side.by_order)
            features[f"{name}_live"] = front.live.astype(jnp.float32)
            features[f"{name}_offset"] = jnp.log1p(front.offset / agent.spread_scale)
            features[f"{name}_lead"] = jnp.log1p(front.lead / agent.spread_scale)
            features[f"{name}_queue"] = orders(front.queue)
            features[f"{name}_ahead"] = orders(front.ahead)
            for number, order in enumerate(deeper, start=2):
                features[f"{name}_{number}_live"] = order.live.astype(jnp.float32)
                features[f"{name}_{number}_offset"] = jnp.log1p(order.offset / agent.spread_scale)
                features[f"{name}_{number}_queue"] = orders(order.queue)
    if view.recent is not None and "trades" in groups:
        features["latest_buys"] = view.recent.buys[0]
    if view.recent is not None and "recent" in groups:
        for name, count in (("best", 1), ("near", agent.depth + 1)):
            bids, asks = (side.depths[:count].sum() for side in sides.values())
            features[f"{name}_imbalance"] = (bids - asks) / jnp.maximum(bids + asks, 1)
        for name, sums in view.recent._asdict().items():
            ticks = agent.spread_scale if name in ("rise", "travel") else 1
            squashed = jnp.sign(sums) * jnp.log1p(jnp.abs(sums) / ticks)
            features |= {f"recent_{name}_{k}": value for k, value in enumerate(squashed)}
    if "signals" in groups and hasattr(view, "signals"):
        for name, value in view.signals.items():
            features[f"signal:{name}"] = value
            features[f"has:{name}"] = view.has_signal[name].astype(jnp.float32)
    if view.true_bias is not None and "truth" in groups:
        features["true_bias"] = view.true_bias
    return features
