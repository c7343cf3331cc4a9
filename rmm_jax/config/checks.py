"""Turning untrusted values into settings: types, ranges, and the rules between settings."""

import datetime
import logging
import numbers
import sys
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
    parse_rival,
    parse_signal,
    parse_span,
)
from rmm_jax.config.schema import MAX_RIVALS, ONLY_FOR, ONLY_IN, STAGES, Config, Unset
from rmm_jax.support.errors import InputError, suggestion

MAX_RESTING_ORDERS = 20_000  # the book counts each side in 16 bits
MAX_SIGNALS = 64
NO_RIVALS = (
    "rivals (market.rivals) play only in the Santa Fe book, and not on a tape or in a fitted market"
)
_PAIRS = (
    "agent.support",
    "training.priority_exponent",
    "training.importance_exponent",
    "ppo.entropy",
    "bandit.sharpness",
    "bandit.uniform_share",
)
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
    """Warn of each changed setting that a market of this `kind` ignores."""
    if config.market.seen:
        # A calibration writes the settings of every kind, so that the kind alone can be changed.
        return
    forecasts = _forecasts_of_the_value(config)
    if kind != "recorded" and len(forecasts) < len(config.signal.sources):
        _log.warning("signal.sources does nothing in a %s market, only in recorded", kind)
    has_a_value = forecasts or config.market.value_step
    if kind == "santa-fe" and has_a_value and not config.market.value_pull:
        _log.warning("market.value_pull is 0, so no trader knows the value: try --config informed")
    for key, kinds in ONLY_IN.items():
        changed = attrgetter(key)(config) != attrgetter(key)(Config())
        if changed and kind not in kinds and key not in unless:
            _log.warning(
                "%s does nothing in a %s market, only in %s", key, kind, " or ".join(kinds)
            )


def refuse_counterparts(config: Config, kind: str) -> None:
    """Rivals and forecasts of the hidden value exist only in the Santa Fe book."""
    if kind == "santa-fe":
        return
    if config.market.rivals:
        raise InputError(NO_RIVALS)
    if forecasts := _forecasts_of_the_value(config):
        raise InputError(
            f"the signal {forecasts[0]} forecasts a hidden value, which only the Santa Fe book "
            "has; on a tape, try NAME=planted:IC"
        )


def _forecasts_of_the_value(config: Config) -> list[str]:
    return [text for text in config.signal.sources if parse_signal(text).noise is not None]


def warn_of_idle_learning_settings(config: Config) -> None:
    """Warn of the changed settings that the chosen built-in learner ignores."""
    learner, usual = config.training.learner, Config()
    idle = [
        key
        for owner, keys in ONLY_FOR.items()
        for key in keys
        if owner != learner and attrgetter(key)(config) != attrgetter(key)(usual)
    ]
    if idle:
        _log.warning("the learner %s ignores %s", learner, ", ".join(idle))
    if config.agent.mirror and config.agent.memory:
        _log.warning("a network with a memory ignores agent.mirror")
    longest = max(config.training.chunk_steps, usual.ppo.rollout)
    if learner == "ppo" and config.ppo.rollout > longest:
        _log.warning("a rollout ends with its chunk, so raise training.chunk_steps to ppo.rollout")


def _scalar(key: str, value: Any, kind: Any, spec: Field[Any]) -> Any:
    value = _as_type(key, value, kind)
    rule = spec.metadata
    if "choices" in rule and value not in rule["choices"]:
        raise InputError(f"{key} cannot be {value!r}; {suggestion(value, rule['choices'])}")
    if rule.get("above") and value <= 0:
        raise InputError(f"{key} must be positive, not {value}")
    if "low" in rule and not rule["low"] <= value <= rule["high"]:
        raise InputError(f"{key} must be between {rule['low']} and {rule['high']}, not {value}")
    return value


def _as_type(key: str, value: Any, kind: Any) -> Any:
    """`value` as a plain Python `kind`. 2 serves for 2.0 and 2.0 for 2, but True is no number."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if is_number:
        value = int(value) if isinstance(value, numbers.Integral) else float(value)
    is_whole = is_number and value % 1 == 0
    if kind == int | float:
        kind = int if is_whole else float

    if kind is int:
        fits = is_whole
    elif kind is float:
        fits = is_number and abs(value) <= sys.float_info.max  # which NaN is not
    else:
        fits = isinstance(value, kind)
    if not fits:
        raise InputError(f"{key} must be {_WORDING[kind]}, not {value!r}")
    return kind(value)


def check_together(config: Config) -> None:
    """Refuse what no single value's range rules out: lists, names, and settings that clash."""
    _check_pairs(config)
    _check_signals(config)
    _check_market(config)
    _check_learning(config)


def _require(holds: bool, message: str) -> None:
    if not holds:
        raise InputError(message)


def _check_pairs(config: Config) -> None:
    for key in _PAIRS:
        pair = attrgetter(key)(config)
        _require(len(pair) == 2, f"{key} must be two numbers, not {list(pair)}")


def _check_signals(config: Config) -> None:
    names = [parse_signal(source).name for source in config.signal.sources]
    if not names:
        return
    for name in config.signal.unsigned:
        if name not in names:
            hint = suggestion(name, names)
            raise InputError(f"signal.unsigned: there is no signal {name!r}; {hint}")
    if _forecasts_of_the_value(config):
        _require(not config.signal.lag_seconds, "a signal value:NOISE takes no signal.lag_seconds")
    _require(len(set(names)) == len(names), "two signals have one name")
    _require(len(names) <= MAX_SIGNALS, f"there can be up to {MAX_SIGNALS} signals")


def _check_market(config: Config) -> None:
    market = config.market
    _require(market.levels % 2 == 0, "market.levels must be even")
    resting = market.levels * market.limit_rate / market.cancel_rate
    if resting > MAX_RESTING_ORDERS:
        raise InputError(
            f"levels * limit_rate / cancel_rate gives {resting:,.0f} resting orders, and the "
            f"limit is {MAX_RESTING_ORDERS:,}"
        )
    if market.kind == "fitted" and not market.model:
        raise InputError(
            "market.kind is fitted, so market.model must name what `rmm calibrate market` wrote"
        )
    if market.kind == "recorded" and not market.tape:
        raise InputError("market.kind is recorded, so market.tape must name files of order flow")
    _require(len(market.hours) in (0, 2), "market.hours must be two times, or none")
    _require(
        1 <= len(config.regimes.time_scales) <= 64, "regimes.time_scales must list 1 to 64 values"
    )
    _require(len(market.rivals) <= MAX_RIVALS, f"there can be up to {MAX_RIVALS} rivals")
    refuse_counterparts(config, market.kind)
    # Each parser refuses text that it cannot read.
    for rival in market.rivals:
        parse_rival(rival)
    for time in filter(None, market.hours):  # an empty one is the open, or the close
        parse_clock(time)
    parse_dates(market.dates)
    for span in market.seen:
        parse_span(span)


def _check_learning(config: Config) -> None:
    agent, belief, bandit = config.agent, config.belief, config.bandit
    _require(agent.support[0] < agent.support[1], "agent.support must go from low to high")
    _require(1 <= len(agent.hidden) <= 16, "agent.hidden must list 1 to 16 layers")
    _require(len(belief.time_scales) <= 64, "belief.time_scales must list at most 64 values")
    if config.reward.calm_relief and not belief.time_scales:
        raise InputError(
            "reward.calm_relief needs a belief that weighs flows: set belief.time_scales"
        )
    if agent.memory and config.training.learner != "ppo":
        raise InputError("only PPO's network has a memory: with agent.memory, add --learner ppo")
    if config.reward.hindsight and config.reward.carry:
        raise InputError("reward.hindsight and reward.carry would count the mid's move twice")
    _require(bandit.cap * bandit.pool >= 1, "bandit.cap must be at least 1 / bandit.pool")
    parse_actions(agent.actions, config.maker.orders)
    for stage in STAGES:
        flows = config.stage(stage).flows
        _require(len(flows) > 0, f"{stage}.flows must list a flow")
        for flow in flows:
            parse_flow(flow)
