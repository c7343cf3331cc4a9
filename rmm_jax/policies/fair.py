"""The rule `fair`: quote around a fair price, and take when that is beyond the opposite best."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rmm_jax.config.names import FAIR
from rmm_jax.maker.sensor import Sensor
from rmm_jax.maker.view import View
from rmm_jax.markets.interface import Quotes
from rmm_jax.policies.policy import Policy
from rmm_jax.support.errors import InputError, suggestion

_FARTHEST = 1e6  # ticks
_FINE = 2.0**20


def fair(parameters: Mapping[str, float], signals: Sequence[str]) -> Policy:
    """All in ticks. A parameter that has a signal's name is its weight."""
    values = FAIR | dict.fromkeys(signals, 0)
    for name in parameters.keys() - values.keys():
        raise InputError(
            f"fair has no parameter {name!r}, and no --signal has that name; "
            f"{suggestion(name, values)}"
        )
    numbers = {name: np.float32(parameters.get(name, usual)) for name, usual in values.items()}
    return Policy(_quote, numbers, sensor=Sensor(exact=True))


def _quote(own: dict[str, Array], memory: None, view: View, key: Array) -> tuple[None, Quotes]:
    bid, bids, ask, asks = (column[0] for column in view.book)
    bids, asks = bids.astype(jnp.float32), asks.astype(jnp.float32)
    terms = [own["imbalance"] * ((bids - asks) / jnp.maximum(bids + asks, 1))]
    terms += [own[name] * view.signals[name] for name in sorted(own.keys() - FAIR.keys())]
    terms += [-own["skew"] * view.position]
    # Rounding each product keeps a compiler from fusing it with the sum, so that an exported
    # graph gives the very same prices.
    tilt: Any = sum(jnp.round(term * _FINE) * (1 / _FINE) for term in terms)  # fair, less the mid
    half = (ask - bid).astype(jnp.float32) * 0.5
    deeper = jnp.arange(view.bid.live.size).reshape(view.bid.live.shape) * jnp.round(own["step"])

    def inside(toward: Array) -> Array:
        ticks = jnp.floor(jnp.minimum(half + toward - own["half_spread"], own["improve"]))
        return jnp.clip(ticks - deeper, -_FARTHEST, _FARTHEST).astype(jnp.int32)

    take = jnp.sign(tilt) * ((own["take"] > 0) & (jnp.abs(tilt) - half > own["take"]))
    return memory, Quotes(bid + inside(tilt), ask - inside(-tilt), take=take.astype(jnp.int32))
