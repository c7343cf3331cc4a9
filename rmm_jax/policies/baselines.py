"""Closed-form policies. Their coefficients need double precision, so the host computes them."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from rmm_jax.config.names import WITHDRAW
from rmm_jax.config.schema import Config, Glft
from rmm_jax.maker.quoting import quotes_from_offsets
from rmm_jax.maker.sensor import Sensor
from rmm_jax.maker.view import View
from rmm_jax.markets.interface import Quotes
from rmm_jax.policies.policy import Policy

_FARTHEST = 1e6  # ticks; far outside any window, and far inside int32


def at_best(orders: int = 1) -> Policy:
    return constant_offsets([0] * orders, [0] * orders)


def never_trade() -> Policy:
    return constant_offsets([WITHDRAW], [WITHDRAW])


def constant_offsets(bid: Sequence[int], ask: Sequence[int]) -> Policy:
    offsets = tuple(jnp.array(side, jnp.int32).squeeze() for side in (bid, ask))
    return Policy(_offsets, offsets, sensor=Sensor())


def glft(risk_aversion: float, config: Config) -> Policy:
    """Guéant, Lehalle and Fernandez-Tapia (2013), in its long-horizon closed form."""
    return _linear_skew(*glft_coefficients(risk_aversion, config.glft))


def avellaneda_stoikov(risk_aversion: float, config: Config) -> Policy:
    """Avellaneda and Stoikov (2008), with the time to go held constant."""
    skew = risk_aversion * config.glft.sigma**2 * config.glft.as_horizon_seconds
    return _linear_skew(_base_distance(risk_aversion, config.glft) + skew / 2, skew)


def glft_coefficients(risk_aversion: float, model: Glft) -> tuple[float, float]:
    """The distance from the mid with no inventory, and the skew for each unit, in ticks."""
    ratio = risk_aversion / model.kappa
    growth = math.exp((1 + 1 / ratio) * math.log1p(ratio))
    skew = math.sqrt(model.sigma**2 * ratio / (2 * model.A) * growth)
    return _base_distance(risk_aversion, model) + skew / 2, skew


def _base_distance(risk_aversion: float, model: Glft) -> float:
    return math.log1p(risk_aversion / model.kappa) / risk_aversion


def _linear_skew(distance: float, skew: float) -> Policy:
    return Policy(_around_mid, (jnp.float32(distance), jnp.float32(skew)), sensor=Sensor())


def _offsets(
    offsets: tuple[Array, Array], memory: None, view: View, key: Array
) -> tuple[None, Quotes]:
    return memory, quotes_from_offsets(view, *offsets)


def _around_mid(
    params: tuple[Array, Array], memory: None, view: View, key: Array
) -> tuple[None, Quotes]:
    distance, skew = params
    # Each order is priced for the inventory that the fills of those before it would leave.
    before = jnp.arange(view.bid.live.size).reshape(view.bid.live.shape)
    # Measured from the best bid, since float32 cannot hold a fraction of a large price.
    buying = view.spread / 2 - skew * (view.inventory + before)
    selling = view.spread / 2 - skew * (view.inventory - before)

    def price(ticks: Array) -> Array:
        return view.bid.best + jnp.clip(ticks, -_FARTHEST, _FARTHEST).astype(jnp.int32)

    return memory, Quotes(price(jnp.floor(buying - distance)), price(jnp.ceil(selling + distance)))
