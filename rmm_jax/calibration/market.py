"""From a stock's tape to a fitted market, and the settings that train a maker in it."""

import logging
import math
from pathlib import Path
from typing import Any

import numpy as np

from rmm_jax.calibration import likeness
from rmm_jax.calibration.generator import fit_model
from rmm_jax.calibration.moves import Flow, joined
from rmm_jax.calibration.recipe import MARKOUT, Scales, fitted_recipe
from rmm_jax.calibration.regimes import fit_regimes
from rmm_jax.calibration.scorecard import Scorecard, score
from rmm_jax.calibration.split import EPISODE_SECONDS, Split
from rmm_jax.calibration.stock import decision_seconds, rounded, stock_settings
from rmm_jax.config.loading import with_settings
from rmm_jax.config.schema import BACKTEST_DELAY, Config, Unset
from rmm_jax.data.days import in_units
from rmm_jax.data.tape import clock
from rmm_jax.markets.fitted.store import save_model
from rmm_jax.support.progress import Progress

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
    tape, interval = joined(flows), config.maker.decision_seconds
    marked = MARKOUT * interval
    sigma = float(np.interp(marked, likeness.LAG_SECONDS, likeness.signature(flows)))
    scales = Scales(
        events_a_second=tape.events / tape.seconds,
        decision_seconds=interval,
        spread=tape.mean_spread,
        best_lots=tape.before.sizes[:, :, 0].mean() / config.lot,
        markout=MARKOUT,
        move=sigma * math.sqrt(marked),
    )
    episode_events = round(EPISODE_SECONDS * scales.events_a_second * min(interval, 1))
    return fitted_recipe(scales, max(episode_events, 100))
