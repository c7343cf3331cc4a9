"""The rule `fair`: quote around a fair price, and take when that is beyond the opposite best."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rmm_jax.config.names import FAIR, parse_parameters
from rmm_jax.maker.sensor import Sensor
from rmm_jax.maker.view import View
from rmm_jax.markets.interface import Quotes
from rmm_jax.policies.policy import Policy
from rmm_jax.support.errors import InputError, suggestion

_FARTHEST = 1e6  # ticks
_FINE = 2.0**20


def named_fair(text: str, signals: Sequence[str]) -> Policy:
    """From what follows `fair:`, which may have `unit=spread` among its numbers."""
    numbers, unit = without_unit(text)
    policy = fair(parse_parameters(numbers), signals)
    return replace(policy, act=_quote_in_spreads) if unit == "spread" else policy


def without_unit(text: str) -> tuple[str, str]:
    """The other parameters, and the unit: "spread", or empty for ticks."""
    entries, units = [], []
    for entry in text.split(","):
        name, _, value = (part.strip() for part in entry.partition("="))
        if name == "unit" and value.isalpha():
            units.append(value)
        else:
            entries.append(entry)
    if units not in ([], ["tick"], ["spread"]):
        raise InputError(f"in fair:{text}, give one unit, as unit=spread or unit=tick")
    return ",".join(entries), "spread" if units == ["spread"] else ""


def is_in_spreads(policy: Policy) -> bool:
    return policy.act is _quote_in_spreads


def in_ticks(policy: Policy, spread: float | None) -> Policy:
    """A rule in spreads, for an instrument whose spread is so many ticks. Others pass through."""
    if not is_in_spreads(policy):
        return policy
    scaled = {name: value * np.float32(spread) for name, value in policy.params.items()}
    return replace(policy, act=_quote, params=scaled)


def fair(parameters: Mapping[str, float], signals: Sequence[str]) -> Policy:
    """All in ticks. A parameter that has a signal's name is its weight."""
    values = FAIR | dict.fromkeys(signals, 0)
    for name in parameters:
        if name not in values:
            raise InputError(
                f"fair has no parameter {name!r}, and no --signal has that name; "
                f"{suggestion(name, values)}"
            )
    numbers = {name: np.float32(parameters.get(name, usual)) for name, usual in values.items()}
    return Policy(_quote, numbers, sensor=Sensor(exact=True))


def _quote_in_spreads(*arguments: Any) -> Any:
    raise InputError(
        "unit=spread is measured on a tape, by a backtest or a tuning; elsewhere, multiply each "
        "parameter by the median spread that they report"
    )


def _quote(rule: dict[str, Array], memory: None, view: View, key: Array) -> tuple[None, Quotes]:
    best_bid, best_ask = view.book.bid_prices[0], view.book.ask_prices[0]
    tilt = _fair_less_mid(rule, view)
    half = (best_ask - best_bid).astype(jnp.float32) * 0.5
    places = jnp.arange(view.bid.live.size).reshape(view.bid.live.shape)

    def ticks_inside(toward: Array) -> Array:
        ticks = jnp.floor(jnp.minimum(half + toward - rule["half_spread"], rule["improve"]))
        ticks = ticks - places * jnp.round(rule["step"])
        return jnp.clip(ticks, -_FARTHEST, _FARTHEST).astype(jnp.int32)

    takes = (rule["take"] > 0) & (jnp.abs(tilt) - half > rule["take"])
    take = jnp.where(takes, jnp.sign(tilt), 0).astype(jnp.int32)
    return memory, Quotes(best_bid + ticks_inside(tilt), best_ask - ticks_inside(-tilt), take=take)


def _fair_less_mid(rule: dict[str, Array], view: View) -> Any:
    bid_size = view.book.bid_sizes[0].astype(jnp.float32)
    ask_size = view.book.ask_sizes[0].astype(jnp.float32)
    terms = [rule["imbalance"] * ((bid_size - ask_size) / jnp.maximum(bid_size + ask_size, 1))]
    terms += [rule[name] * view.signals[name] for name in sorted(rule.keys() - FAIR.keys())]
    terms += [-rule["skew"] * view.position]
    # Rounding each product keeps a compiler from fusing it with the sum, so that an exported
    # graph gives the very same prices.
    return sum(jnp.round(term * _FINE) * (1 / _FINE) for term in terms)
