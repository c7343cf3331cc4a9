"""Whether a result is more than luck."""

import itertools
from typing import NamedTuple

import numpy as np
from arch.bootstrap import CircularBlockBootstrap
from scipy import stats

from rmm_jax.evaluation.statistics import block_length, count_days, long_run_variance, sums_by_day

LEVEL = 0.05
FEWEST_DAYS = 5  # if there are several: four gains in a row are luck one time in sixteen
_RESAMPLES = 1999
_SIGN_FLIPS = 2**14  # which is every way for up to 14 days
_MOST_BLOCKS, _FEWEST_WHOLE_DAYS = 16, 4
_CELLS_AT_ONCE = 2**20


class Luck(NamedTuple):
    """One-sided p-values, for a mean PnL above zero."""

    by_episode: float
    by_day: float | None  # None if there is one day

    @property
    def p_value(self) -> float:
        return self.by_episode if self.by_day is None else max(self.by_episode, self.by_day)


def luck_of(pnl: np.ndarray, days: np.ndarray, seed: int) -> Luck:
    """From the PnL and the day of consecutive episodes."""
    by_day = None
    if count_days(days) > 1:
        by_day = sign_flip_p_value(sums_by_day(pnl, days), seed)
    return Luck(p_value(pnl, seed), by_day)


def p_value(pnl: np.ndarray, seed: int) -> float:
    """By a studentised bootstrap of blocks of episodes.

    A maker's PnL has a long left tail, so the t-test would say yes too often.
    """
    if len(pnl) < 2 or not pnl.any():
        return 1.0
    bootstrap = CircularBlockBootstrap(block_length(pnl), pnl, seed=seed)
    resamples = (drawn for (drawn,), _ in bootstrap.bootstrap(_RESAMPLES))
    found = _studentised(pnl)
    as_good = 0
    while batch := list(itertools.islice(resamples, max(_CELLS_AT_ONCE // len(pnl), 1))):
        as_good += int(np.sum(_studentised(np.array(batch) - pnl.mean()) >= found))
    return (1 + as_good) / (1 + _RESAMPLES)


def sign_flip_p_value(daily_pnl: np.ndarray, seed: int) -> float:
    """How often the days would add up to as much, if each were as likely a loss as a gain."""
    test = stats.permutation_test(
        (daily_pnl,),
        np.sum,
        permutation_type="samples",
        alternative="greater",
        n_resamples=_SIGN_FLIPS,
        batch=max(_CELLS_AT_ONCE // len(daily_pnl), 1),
        rng=seed,
    )
    return float(test.pvalue)


def overfitting(pnl: np.ndarray, days: np.ndarray | None = None) -> float | None:
    """The probability of backtest overfitting (Bailey, Borwein, López de Prado and Zhu 2017).

    `pnl` is float[candidates, episodes]. Over every way of halving some blocks of episodes, this
    is how often the best candidate of one half is no better than the median in the other.
    """
    if days is not None and count_days(days) >= _FEWEST_WHOLE_DAYS:
        # A day that lay in both halves would make its own luck look like a lasting rank.
        pnl = np.array([sums_by_day(candidate, days) for candidate in pnl])
    candidates, periods = pnl.shape
    blocks = min(_MOST_BLOCKS, periods // 2 * 2)
    if blocks < 2 or not np.ptp(pnl, axis=0).any():
        return None
    sums = np.array([block.sum(axis=1) for block in np.array_split(pnl, blocks, axis=1)])
    halves = np.array(list(itertools.combinations(range(blocks), blocks // 2)))
    in_sample = (halves[:, :, None] == np.arange(blocks)).any(axis=1)  # bool[halves, blocks]
    poor = 0
    for chosen in np.array_split(in_sample, 1 + len(halves) * candidates // _CELLS_AT_ONCE):
        winners = (chosen @ sums).argmax(axis=1)
        later_ranks = stats.rankdata(~chosen @ sums, axis=1)
        winners_ranks = later_ranks[np.arange(len(chosen)), winners]
        poor += int(np.sum(winners_ranks <= (candidates + 1) / 2))
    return poor / len(halves)


def _studentised(series: np.ndarray) -> np.ndarray:
    """The mean along the last axis, in its standard errors, up to a factor that all share."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = series.mean(axis=-1) / np.sqrt(long_run_variance(series))
    return np.where(np.isnan(ratio), 0.0, ratio)
