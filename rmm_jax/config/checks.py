"""Turning untrusted values into settings: types, ranges, and the rules between settings."""

import datetime
import logging
import math
import numbers
import typing
from collections.abc import Container
from dataclasses import Field
from operator import attrgetter
from typing import Any

from rmm_jax.config.names import (
    parse_actions,
    parse_clock,
    parse_dates,
    parse_flow,
    parse_signal,
    parse_span,
)
from rmm_jax.config.schema import ONLY_IN, STAGES, Config, Unset
from rmm_jax.support.errors import InputError, suggestion

MAX_RESTING_ORDERS = 20_000  # the book counts each side in 16 bits
MAX_SIGNALS = 64
_WORDING = {float: "a number", int: "a whole number", bool: "true or false", str: "text"}
_log = logging.getLogger(__name__)


def checked(key: str, value: Any, spec: Field[Any]) -> Any:
    """`value` in the type of the setting `spec`. A list of one may go without its brackets."""
    if isinstance(value, Unset) and value == spec.default:
        return spec.default
    if isinstance(value, datetime.date):  # TOML reads a bare date as one
        value = str(value)
    if typing.get_origin(spec.type) is tuple:
        items = value if isinstance(value, list | tuple) else [value]
        return tuple(_scalar(key, item, typing.get_args(spec.type)[0], spec) for item in items)
    return _scalar(key, value, spec.type, spec)


def require_whole(name: str, value: int, low: int, high: int) -> None:
    if not isinstance(value, numbers.Integral) or not low <= value <= high:
        raise InputError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}")


def warn_of_idle_settings(config: Config, kind: str, unless: Container[str] = ()) -> None:
    """A calibration writes the settings of every kind, so that the kind alone can be changed."""
    for key, kinds in ONLY_IN.items():
        changed = attrgetter(key)(config) != attrgetter(key)(Config())
        if changed and kind not in kinds and key not in unless and not config.market.seen:
            _log.warning(
                "%s does nothing in a %s market, only in %s", key, kind, " or ".join(kinds)
            )


def _scalar(key: str, value: Any, kind: Any, spec: Field[Any]) -> Any:
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        value = int(value)
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        value = float(value)
    if kind == int | float:
        kind = int if isinstance(value, int | float) and not value % 1 else float
    if kind is float and type(value) is int and abs(value) < 1e300:
        value = float(value)
    if kind is int and isinstance(value, float) and value.is_integer():
        value = int(value)
    wrong = not isinstance(value, kind) or (isinstance(value, bool) and kind is not bool)
    if wrong or (kind is float and not math.isfinite(value)):
        raise InputError(f"{key} must be {_WORDING[kind]}, not {value!r}")
    rule = spec.metadata
    if "choices" in rule and value not in rule["choices"]:
        raise InputError(f"{key} cannot be {value!r}; {suggestion(value, rule['choices'])}")
    if rule.get("above") and value <= 0:
        raise InputError(f"{key} must be positive, not {value}")
    if "low" in rule and not rule["low"] <= value <= rule["high"]:
        raise InputError(f"{key} must be between {rule['low']} and {rule['high']}, not {value}")
    return kind(value)


def check_together(config: Config) -> None:
    market, agent, training, bandit = config.market, config.agent, config.training, config.bandit
    pairs = {
        "agent.support": agent.support,
        "training.priority_exponent": training.priority_exponent,
        "training.importance_exponent": training.importance_exponent,
        "bandit.sharpness": bandit.sharpness,
        "bandit.uniform_share": bandit.uniform_share,
    }
    for key, pair in pairs.items():
        if len(pair) != 2:
            raise InputError(f"{key} must be two numbers, not {list(pair)}")
    names = [parse_signal(source).name for source in config.signal.sources]
    for name in set(config.signal.unsigned) - set(names) if names else ():
        raise InputError(f"signal.unsigned: there is no signal {name!r}; {suggestion(name, names)}")
    resting = market.levels * market.limit_rate / market.cancel_rate
    rules = {
        "market.levels must be even": market.levels % 2 == 0,
        f"levels * limit_rate / cancel_rate gives {resting:,.0f} resting orders, and the limit is "
        f"{MAX_RESTING_ORDERS:,}": resting <= MAX_RESTING_ORDERS,
        "two signals have one name": len(set(names)) == len(names),
        f"there can be up to {MAX_SIGNALS} signals": len(names) <= MAX_SIGNALS,
        "market.kind is fitted, so market.model must name what `rmm calibrate market` wrote": (
            market.kind != "fitted" or bool(market.model)
        ),
        "market.kind is recorded, so market.tape must name files of order flow": (
            market.kind != "recorded" or bool(market.tape)
        ),
        "market.hours must be two times, or none": len(market.hours) in (0, 2),
        "agent.support must go from low to high": agent.support[0] < agent.support[1],
        "agent.hidden must list 1 to 16 layers": 1 <= len(agent.hidden) <= 16,
        "regimes.time_scales must list 1 to 64 values": 1 <= len(config.regimes.time_scales) <= 64,
        "belief.time_scales must list at most 64 values": len(config.belief.time_scales) <= 64,
        "reward.calm_relief needs a belief that weighs flows: set belief.time_scales": (
            not config.reward.calm_relief or bool(config.belief.time_scales)
        ),
        "bandit.cap must be at least 1 / bandit.pool": bandit.cap * bandit.pool >= 1,
        **{f"{s}.flows must list a flow": bool(config.stage(s).flows) for s in STAGES},
    }
    for message, holds in rules.items():
        if not holds:
            raise InputError(message)
    parse_actions(agent.actions, config.maker.orders)
    for time in market.hours:
        parse_clock(time)
    parse_dates(market.dates)
    for span in market.seen:
        parse_span(span)
    for name in STAGES:
        for flow in config.stage(name).flows:
            parse_flow(flow)
