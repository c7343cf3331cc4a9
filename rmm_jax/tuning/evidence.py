"""Whether a result is more than luck."""

import itertools
import math

import numpy as np
from arch.bootstrap import CircularBlockBootstrap
from scipy import stats

from rmm_jax.evaluation.statistics import block_length, effective_count, standard_error

_RESAMPLES, _MOST_BLOCKS = 1999, 16


def p_value(pnl: np.ndarray, seed: int) -> float:
    """One-sided, for a mean above zero, by a studentised bootstrap of blocks of episodes.

    A maker's PnL has a long left tail, so the t-test would say yes too often.
    """

    def studentised(values: np.ndarray, centre: float) -> float:
        gap, error = values.mean() - centre, standard_error(values, effective_count(values))
        return float(gap / error) if error > 0 else math.copysign(math.inf, gap) if gap else 0.0

    if len(pnl) < 2 or not pnl.any():
        return 1.0
    bootstrap, mean = CircularBlockBootstrap(block_length(pnl), pnl, seed=seed), pnl.mean()
    again = bootstrap.apply(lambda values: np.array([studentised(values, mean)]), _RESAMPLES)
    return (1 + int(np.sum(again >= studentised(pnl, 0.0)))) / (1 + _RESAMPLES)


def overfitting(pnl: np.ndarray) -> float | None:
    """The probability of backtest overfitting (Bailey, Borwein, López de Prado and Zhu 2017).

    `pnl` is float[candidates, episodes]. Over every way of halving some blocks of episodes, this
    is how often the best candidate of one half is no better than the median in the other.
    """
    blocks = min(_MOST_BLOCKS, pnl.shape[1] // 2 * 2)
    if blocks < 2 or not np.ptp(pnl, axis=0).any():
        return None
    sums = np.column_stack([part.sum(axis=1) for part in np.array_split(pnl, blocks, axis=1)])
    halves = np.array(list(itertools.combinations(range(blocks), blocks // 2)))
    poor = 0
    for own in np.array_split(halves, 1 + len(halves) * len(pnl) // 2**20):
        inside = (own[:, :, None] == np.arange(blocks)).any(axis=1)
        ranks = stats.rankdata(~inside @ sums.T, axis=1)
        winners = (inside @ sums.T).argmax(axis=1)
        poor += int(np.sum(ranks[np.arange(len(own)), winners] <= (len(pnl) + 1) / 2))
    return poor / len(halves)
