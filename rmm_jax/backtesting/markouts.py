"""What a policy's fills were worth against the mid, some time later."""

import numpy as np

from rmm_jax.backtesting.ledger import MARKOUT_SECONDS, Ledger
from rmm_jax.backtesting.result import BacktestResult
from rmm_jax.evaluation import statistics

_USUAL_REACH = 60.0  # seconds
_SLOW_SHARE = 0.2


def horizons(result: BacktestResult) -> list[float]:
    """Those worth showing. Past a minute there is only noise, unless the tape is slow."""
    if _is_slow(result):
        return list(MARKOUT_SECONDS)
    return [seconds for seconds in MARKOUT_SECONDS if seconds <= _USUAL_REACH]


def markout(
    ledger: Ledger, seconds: float, chosen: np.ndarray | bool = True
) -> tuple[float, float]:
    """The mean over the shares of the chosen fills, in ticks, and its error."""
    ticks = _ticks(ledger, seconds)
    shares = np.where(chosen & ~np.isnan(ticks), np.abs(ledger.fills["shares"]), 0)
    # Fills count together if they are of one episode, or of neighbours within one horizon.
    days, period = ledger.episodes["day"], ledger.episodes["start"] // seconds
    begins_a_group = np.append(True, (days[1:] != days[:-1]) | (period[1:] != period[:-1]))
    groups = np.repeat(np.cumsum(begins_a_group) - 1, ledger.episodes["fills"])
    count = int(begins_a_group.sum())
    earned = np.bincount(groups, np.nan_to_num(ticks) * shares, count)
    traded = np.bincount(groups, shares, count)
    return statistics.ratio(earned, traded, days[begins_a_group])


def duration(seconds: float) -> str:
    if seconds < 1:
        return f"{1000 * seconds:g} ms"
    if seconds <= 60:
        return f"{seconds:g} s"
    return f"{seconds / 60:g} min"


def _is_slow(result: BacktestResult) -> bool:
    """It has under an event a second, or its mid often stands still from 10 to 60 s on."""
    events = sum(day["events"] for day in result.days)
    if events < sum(day["played_seconds"] for day in result.days):
        return True
    ledgers = result.ledgers.values()
    unmoved = np.concatenate([_ticks(ledger, 60) == _ticks(ledger, 10) for ledger in ledgers])
    return len(unmoved) > 0 and bool(unmoved.mean() >= _SLOW_SHARE)


def _ticks(ledger: Ledger, seconds: float) -> np.ndarray:
    return ledger.fills[f"markout_{seconds:g}s"]
