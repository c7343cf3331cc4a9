"""From a stock's rates to a whole configuration that trains as it is."""

import logging
import math
from typing import Any

from rmm_jax.calibration.bare import market_order_impact
from rmm_jax.calibration.glft import WINDOWS, Calibration, calibrate_glft
from rmm_jax.config.loading import with_settings
from rmm_jax.config.schema import MAX_EVENTS, STAGES, Config
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Progress

_BUSIEST = 50  # events in a decision interval, beyond which the interval is shortened
_WIDE = 4  # ticks of spread, beyond which offsets of one tick are too few
_ORDERS_A_SIDE = 12
_USUAL_REGIME = 60  # market orders
_log = logging.getLogger(__name__)


def stock_settings(
    base: Config, estimates: dict[str, float], regimes: dict[str, float] | None, progress: Progress
) -> dict[str, Any]:
    """Dotted settings, relative to `base`."""
    settings = _market(base, estimates)
    settings |= _time_scales(base, with_settings(base, settings))
    if regimes is not None and regimes["gain"] > 2 * regimes["gain_se"]:
        # The usual time scales stay beside τ, since real signs have both short and long memory.
        tau = rounded(regimes["tau"])
        settings |= {
            "regimes.width": rounded(regimes["omega"]),
            "regimes.time_scales": sorted({tau, *base.regimes.time_scales}),
            "belief.mean_length": tau,
            "B.flows": list(dict.fromkeys([f"regime:{tau:g}", *base.B.flows])),
        }
    config = with_settings(base, settings)
    calibration = calibrate_glft(config, windows=WINDOWS[:1], progress=progress)
    settings |= _glft(calibration)
    return settings | _agent(
        base, config, calibration.tally.mean_spread, calibration.tally.mean_depth
    )


def rounded(value: float, digits: int = 5) -> float:
    return float(f"{value:.{digits}g}")


def decision_seconds(base: Config, events_a_second: float) -> float:
    """The usual decision interval, or in a busy market one that holds about ten events.

    A maker that looked once in thousands of events would be blind.
    """
    if events_a_second * base.maker.decision_seconds <= _BUSIEST:
        return base.maker.decision_seconds
    interval = rounded(10 / events_a_second, 2)
    _log.warning(
        "a second holds %.0f events, so the maker decides every %g s. Its horizon may then span "
        "many more decisions: expect slow learning",
        events_a_second,
        interval,
    )
    return interval


def _market(base: Config, estimates: dict[str, float]) -> dict[str, Any]:
    rates = {
        name: rounded(estimates[name]) for name in ("limit_rate", "market_rate", "cancel_rate")
    }
    # Half a window holds several spreads, and enough orders that a side hardly ever empties.
    populated = (_ORDERS_A_SIDE * rates["cancel_rate"] + rates["market_rate"]) / rates["limit_rate"]
    levels = max(base.market.levels, 2 * math.ceil(max(4 * estimates["spread"], populated)))
    return {f"market.{name}": rate for name, rate in rates.items()} | {"market.levels": levels}


def _glft(calibration: Calibration) -> dict[str, float]:
    """GLFT's settings. Where queues are too long for probes to fill, only σ is measured."""
    values = calibration.volatility()
    try:
        values |= calibration.probes.fit()
    except InputError as error:
        _log.warning("%s: glft.A and glft.kappa stay as they were, so distrust GLFT here", error)
    measured = [name for name in ("A", "kappa", "sigma") if values.get(name)]
    return {f"glft.{name}": rounded(values[name]) for name in measured}


def _time_scales(base: Config, config: Config) -> dict[str, Any]:
    """Settings that count events, rescaled so that they mean as much a second as in `base`."""
    rate, usual = config.market.events_per_second, base.market.events_per_second
    interval = decision_seconds(base, rate)
    # An episode keeps at least its usual number of decisions and of market orders.
    stretch = max(
        interval / base.maker.decision_seconds, base.market.market_rate / config.market.market_rate
    )
    # Five lifetimes of an order are enough to forget the opening book.
    warmup_events = max(base.market.warmup_events, round(5 * rate / config.market.cancel_rate))
    episode_events = max(round(base.training.episode_events * stretch * rate / usual), 100)
    settings = {
        "market.warmup_events": min(warmup_events, MAX_EVENTS),
        "maker.decision_seconds": interval,
        "training.episode_events": min(episode_events, MAX_EVENTS),
        "reward.inventory_penalty": rounded(base.reward.inventory_penalty * usual / rate),
    }
    for stage in STAGES:
        settings[f"{stage}.discount"] = rounded(base.stage(stage).discount ** (usual / rate), 10)
    return settings


def _agent(base: Config, config: Config, spread: float, depth: float) -> dict[str, Any]:
    """The network's scales and actions, for a simulator with this mean `spread` and `depth`.

    The defaults suit the paper's market, which has about 2 of each.
    """
    earnings = (config.market.market_rate / base.market.market_rate) * spread / 2
    # In a thin book this move is most of the spread, and the paper's reward does not charge it.
    impact = market_order_impact(config)
    swing = impact * _exposure_to_a_run(config)  # ticks that a full inventory may make or lose
    low, high = base.agent.support
    settings: dict[str, Any] = {
        "reward.impact": rounded(impact, 3),
        "agent.spread_scale": rounded(max(1, spread / 2), 3),
        "agent.depth_scale": rounded(max(1, depth / 2), 3),
        # It must hold the worst losses, since clipped ones teach the maker to gamble.
        "agent.support": [
            rounded(min(low * earnings, -swing / 3), 3),
            rounded(max(high * earnings, 2 * swing / 3), 3),
        ],
    }
    if spread > _WIDE:
        step = round(spread / 4)
        offsets = f"-1|{step}|{3 * step}|withdraw"
        settings |= {"agent.actions": [f"{offsets},{offsets}"], "agent.mirror": True}
    return settings


def _exposure_to_a_run(config: Config) -> float:
    """A full inventory times the net market orders of a one-sided spell, over B's horizon."""
    horizon = min(1 / max(1 - config.B.discount, 1e-12), config.training.episode_events)
    orders = 2 * config.market.market_rate * horizon / config.market.events_per_second
    one_sided = min(orders, math.sqrt(orders * _USUAL_REGIME))
    return config.maker.max_inventory * 2 * config.regimes.width * one_sided
