"""From a stock's tape to a fitted market, and the settings that train a maker in it."""

import logging
import math
from pathlib import Path
from typing import Any

import numpy as np

from rmm_jax.calibration import likeness
from rmm_jax.calibration.generator import fit_model
from rmm_jax.calibration.moves import Flow, joined
from rmm_jax.calibration.regimes import fit_regimes
from rmm_jax.calibration.scorecard import Scorecard, score
from rmm_jax.calibration.split import EPISODE_SECONDS, Split
from rmm_jax.calibration.stock import decision_seconds, rounded, stock_settings
from rmm_jax.config.loading import with_settings
from rmm_jax.config.schema import BACKTEST_DELAY, STAGES, Config, Unset
from rmm_jax.data.days import in_units
from rmm_jax.data.tape import clock
from rmm_jax.markets.fitted.store import save_model
from rmm_jax.support.progress import Progress

_HORIZON = 20  # decisions that the maker looks ahead
_MARKOUT = 3  # decisions after which a fill is valued at the mid
_PATIENCE = 100  # seconds for which holding a lot is charged as much as closing it would cost
_log = logging.getLogger(__name__)


def calibrate_market(
    split: Split, base: Config, folder: Path, seed: int, progress: Progress
) -> tuple[Config, Scorecard]:
    """Writes the model to `folder`. Only the scorecard sees held-out data."""
    tape = joined(split.fitted)
    base = in_units(base, split.summary.units, pinned=split.summary.by_level)
    estimates = split.summary.estimates()
    regimes = None if split.summary.rounded else fit_regimes(split.summary.signs)
    # The Santa Fe book is calibrated on the same hours, as the simple market to compare with.
    santa_fe_base = with_settings(base, {"market.kind": "santa-fe"})
    santa_fe = stock_settings(santa_fe_base, estimates, regimes, progress)

    model = fit_model(tape, seed, progress)
    notes = {
        "tick_size": base.market.tick_size,
        "size_step": base.market.size_step,
        "usual_price": float(np.median(np.abs(tape.before.twice_mid))) / 2,
        "seen": split.summary.spans,
        "events": tape.events,
        "seed": seed,
    }
    save_model(folder, model, notes)

    settings = _of_tables(santa_fe, "market", "glft", "belief")
    settings |= _market(split, folder)
    settings |= _maker(base, tape, int(model.usual_size))
    config = with_settings(base, settings)
    config = with_settings(config, _learning(config, split.fitted))

    fitted_regimes = _of_tables(santa_fe, "regimes")
    flow = santa_fe["B.flows"][0] if fitted_regimes else "stationary"
    return config, score(split, with_settings(config, fitted_regimes), flow, progress)


def _of_tables(settings: dict[str, Any], *tables: str) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if key.split(".")[0] in tables}


def _market(split: Split, model_folder: Path) -> dict[str, Any]:
    """They name the tape too, so that `market.kind` alone can switch to replaying it."""
    paths = [split.paths] if isinstance(split.paths, str | Path) else split.paths
    return {
        "market.kind": "fitted",
        "market.model": str(model_folder),
        "market.tape": [str(path) for path in paths],
        "market.symbol": split.symbol or "",
        "market.hours": [clock(split.start), clock(split.end)],
        "market.seen": split.summary.spans,
    }


def _maker(base: Config, tape: Flow, usual_size: int) -> dict[str, Any]:
    """A latency, a decision interval and a lot that suit the tape."""
    settings: dict[str, Any] = {} if base.maker.delay_seconds else dict(BACKTEST_DELAY)
    settings["maker.decision_seconds"] = decision_seconds(base, tape.events / tape.seconds)
    if isinstance(base.maker.lot_size, Unset) and base.lot > np.quantile(tape.moves.size, 0.99):
        usual = rounded(usual_size * base.market.size_step, 12)
        _log.warning(
            "hardly any order is of %d, so the maker's lot is %g", base.maker.lot_size, usual
        )
        settings["maker.lot_size"] = usual
    return settings


def _learning(config: Config, flows: list[Flow]) -> dict[str, Any]:
    """Settings for training in the fitted market. docs/your-stock.md gives the reason for each."""
    tape = joined(flows)
    rate, spread = tape.events / tape.seconds, tape.mean_spread
    horizon = _HORIZON * config.maker.decision_seconds
    marked = _MARKOUT * config.maker.decision_seconds
    sigma = float(np.interp(marked, likeness.LAG_SECONDS, likeness.signature(flows)))
    swing = spread + sigma * math.sqrt(marked)  # ticks that a fill may make or lose
    episode_events = round(EPISODE_SECONDS * rate * min(config.maker.decision_seconds, 1))
    offsets = f"-1|0|{max(round(spread / 3), 1)}|withdraw"
    stage = {
        "discount": rounded(math.exp(-1 / (rate * horizon)), 8),
        "features": ["book", "queue", "recent"],
        "n_step": 5,
    }
    stages: dict[str, dict[str, Any]] = {name: dict(stage) for name in STAGES}
    stages["A"] |= {"steps": 12_000, "learning_rate": 3e-3}
    stages["B"] |= {
        "steps": 6000,
        "learning_rate": 5e-4,
        "relearn": False,
        "flows": ["stationary", "regime:60"],
    }
    stages["C"] |= {"steps": 6000, "learning_rate": 3e-4, "flows": ["stationary", "correlated"]}
    return stages | {
        "regimes.width": 0.15,
        "reward": {
            "carry": 1,
            "markout": _MARKOUT,
            "impact": 0,
            "inventory_penalty": rounded(spread / 2 / (_PATIENCE * rate), 3),
        },
        "agent": {
            "actions": [f"{offsets},{offsets}"],
            "mirror": True,
            "depth": 2,
            "spread_scale": rounded(max(1, spread / 4), 3),
            "depth_scale": rounded(max(1, tape.before.sizes[:, :, 0].mean() / config.lot / 2), 3),
            "support": [rounded(-1.8 * swing, 3), rounded(1.2 * swing, 3)],
        },
        "training": {
            "episode_events": max(episode_events, 100),
            "epsilon": 0.1,
            "validations": 2,
            "validation_episodes": 128,
            "selection_rounds": 2,
            "finalists": 1,
            "summary_length": 1,
        },
    }
