"""Settings that train a maker on real order flow, or in a market fitted to it.

Each follows from a few scales of the data. docs/your-stock.md gives the reasons.
"""

import math
from typing import Any, NamedTuple

from rmm_jax.calibration.stock import rounded
from rmm_jax.config.loading import flatten
from rmm_jax.config.schema import STAGES

MARKOUT = 3  # decisions over which a fill fades, in a fitted market
_HORIZON = 20  # decisions that the maker looks ahead
# Seconds for which holding a lot is charged as much as closing it would cost.
_FITTED_PATIENCE, _TAPE_PATIENCE = 100, 200
_WIDE = 4  # ticks of spread, from which there is room to quote well inside it
_FARTHEST = 4096  # ticks, for an offset


class Scales(NamedTuple):
    """Prices are in ticks, and all are means over time."""

    events_a_second: float
    decision_seconds: float
    spread: float
    best_lots: float  # the size at a best price
    markout: int  # decisions over which a fill's worth shows
    move: float  # of the mid over those, as a root mean square
    fee: float = 0.0  # for a share that is taken


def fitted_recipe(scales: Scales, episode_events: int) -> dict[str, Any]:
    _, swing = _stakes(scales)
    offsets = f"-1|0|{max(round(scales.spread / 3), 1)}|withdraw"
    settings = {
        "B": {"flows": ["stationary", "regime:60"]},
        "C": {"flows": ["stationary", "correlated"]},
        "regimes": {"width": 0.15},
        "reward": {"carry": 1, "markout": scales.markout, "impact": 0},
        "agent": {
            "actions": [f"{offsets},{offsets}"],
            "depth": 2,
            "support": [rounded(-1.8 * swing, 3), rounded(1.2 * swing, 3)],
        },
        "training": {
            "episode_events": episode_events,
            "validations": 2,
            "validation_episodes": 128,
            "selection_rounds": 2,
            "finalists": 1,
            "summary_length": 1,
        },
    }
    features = ["book", "queue", "recent"]
    return _common(scales, features, n_step=5, patience=_FITTED_PATIENCE) | flatten(settings)


def tape_recipe(scales: Scales, has_signals: bool) -> dict[str, Any]:
    """With few features, since more would let a network know a short tape by heart."""
    _, swing = _stakes(scales)
    settings = {
        "reward.hindsight": scales.markout,
        "agent.actions": _tape_actions(scales),
        "agent.support": [rounded(-2 * swing, 3), rounded(2 * swing, 3)],
    }
    features = ["book", "signals"] if has_signals else ["book", "queue"]
    return _common(scales, features, n_step=1, patience=_TAPE_PATIENCE) | settings


def _common(scales: Scales, features: list[str], n_step: int, patience: float) -> dict[str, Any]:
    closing, _ = _stakes(scales)
    horizon = _HORIZON * scales.decision_seconds
    # Both the discount and the penalty fall on events, of which a very thin stock has too few.
    rate = max(scales.events_a_second, 1 / horizon)
    every_stage = {
        "discount": rounded(math.exp(-1 / (rate * horizon)), 8),
        "features": features,
        "n_step": n_step,
    }
    settings = {
        "reward.inventory_penalty": rounded(closing / (patience * rate), 3),
        "agent.mirror": True,
        "agent.spread_scale": rounded(max(1, scales.spread / 4), 3),
        "agent.depth_scale": rounded(max(1, scales.best_lots / 2), 3),
        "training.epsilon": 0.1,
        "A": {"steps": 12_000, "learning_rate": 3e-3},
        "B": {"steps": 6000, "learning_rate": 5e-4, "relearn": False},
        "C": {"steps": 6000, "learning_rate": 3e-4},
    }
    return flatten(settings) | flatten(dict.fromkeys(STAGES, every_stage))


def _stakes(scales: Scales) -> tuple[float, float]:
    """What it costs to get out of a lot, and what a fill may make or lose."""
    closing = scales.spread / 2 + scales.fee
    return closing, 2 * closing + scales.move


def _tape_actions(scales: Scales) -> list[str]:
    """The first is never to quote, which is then what a network of zeros does."""
    # Where the price moves more in one decision than a third of the spread, that is the yardstick.
    behind = max(scales.spread / 3, scales.move / math.sqrt(scales.markout), 1)
    offsets = ["withdraw", min(round(behind), _FARTHEST), -1]
    if scales.spread < _WIDE:
        offsets.append(0)
    else:
        offsets.append(-min(round(scales.spread / 2), _FARTHEST))
    side = "|".join(map(str, offsets))
    buying, selling = "-1,withdraw,1", "withdraw,-1,-1"  # take a lot, and quote for another
    return [f"{side},{side}", buying, selling]
