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

_HORIZON, _MARKOUT = 20, 3  # decisions: how far the maker looks ahead, and a fill is marked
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
    simple = stock_settings(
        with_settings(base, {"market.kind": "santa-fe"}), estimates, regimes, progress
    )
    model, seen = fit_model(tape, seed, progress), split.summary.spans
    save_model(
        folder,
        model,
        {
            "tick_size": base.market.tick_size,
            "size_step": base.market.size_step,
            "seen": seen,
            "events": tape.events,
            "seed": seed,
        },
    )

    paths = [split.paths] if isinstance(split.paths, str | Path) else split.paths
    settings = {
        key: value
        for key, value in simple.items()
        if key.startswith(("market.", "glft.", "belief."))
    }
    settings["market"] = {
        "kind": "fitted",
        "model": str(folder),
        "tape": list(map(str, paths)),
        "symbol": split.symbol or "",
        "hours": [clock(split.start), clock(split.end)],
        "seen": seen,
    }
    config = with_settings(base, settings | _maker(base, tape, int(model.usual_size)))
    config = with_settings(config, _learning(config, split.fitted))

    their_regimes = {key: value for key, value in simple.items() if key.startswith("regimes.")}
    flow = simple["B.flows"][0] if their_regimes else "stationary"
    return config, score(split, with_settings(config, their_regimes), flow, progress)


def _maker(base: Config, tape: Flow, usual_size: int) -> dict[str, Any]:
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
    """docs/your-stock.md gives the reason for each."""
    tape = joined(flows)
    rate, spread = tape.events / tape.seconds, tape.mean_spread
    horizon = _HORIZON * config.maker.decision_seconds
    marked = _MARKOUT * config.maker.decision_seconds
    sigma = float(np.interp(marked, likeness.LAG_SECONDS, likeness.signature(flows)))
    swing = spread + sigma * math.sqrt(marked)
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
            "episode_events": max(
                round(EPISODE_SECONDS * rate * min(config.maker.decision_seconds, 1)), 100
            ),
            "epsilon": 0.1,
            "validations": 2,
            "validation_episodes": 128,
            "selection_rounds": 2,
            "finalists": 1,
            "summary_length": 1,
        },
    }
