"""Summaries of paired episodes. SciPy takes a second to load, so it loads when needed.

Episodes of one day share its trend and its news. So where they come from several days, `days`
gives each one's, and no error or p-value is smaller than the days themselves allow.
"""

import math
from typing import Any

import numpy as np

Days = np.ndarray | None  # a label for each episode; None for a simulation, which has no days


def deviation(values: np.ndarray) -> float:
    """NaN for a single value, which says nothing about the scatter."""
    return float(np.std(values, ddof=1)) if len(values) > 1 else math.nan


def standard_error(
    values: np.ndarray, independent: float | None = None, days: Days = None
) -> float:
    """Of the mean, when the values amount to only `independent` separate ones."""
    error = deviation(values) / math.sqrt(independent or len(values))
    return max(error, _error_by_days(values - values.mean(), np.ones(len(values)), days))


def _error_by_days(surprises: np.ndarray, weights: np.ndarray, days: Days) -> float:
    """Of a weighted mean, from how far it moves when a day is left out; 0 with one day.

    On equal days this is the usual clustered error, which collapses when one day has most weight.
    """
    if days is None:
        return 0.0
    by_day, weight = sums_by_day(surprises, days), sums_by_day(weights, days)
    others = weight.sum() - weight
    moves = np.divide(by_day, others, out=np.zeros(len(others)), where=others > 0)
    return math.sqrt((len(moves) - 1) * float(np.mean(moves**2)))


def _worth_in_days(days: np.ndarray) -> float:
    """How many equal days these are worth."""
    counts = sums_by_day(np.ones(len(days)), days)
    return float(counts.sum() ** 2 / np.sum(counts**2))


def error_in_time(values: np.ndarray, days: Days = None) -> float:
    """Of the mean of consecutive episodes, whose neighbours may be alike."""
    return standard_error(values, effective_count(values), days)


def count_days(days: Days) -> int:
    return 1 if days is None else len(set(days))


def sums_by_day(values: np.ndarray, days: np.ndarray) -> np.ndarray:
    """In the order of the days' labels."""
    _, day_numbers = np.unique(days, return_inverse=True)
    return np.bincount(day_numbers, values)


def known(number: float) -> float | None:
    """None in place of NaN, which JSON cannot hold."""
    return None if math.isnan(number) else number


def lower_tail(values: np.ndarray, share: float = 0.05) -> float:
    """The mean of the worst `share`."""
    return float(np.sort(values)[: math.ceil(share * len(values))].mean())


def summarise(
    pnl: np.ndarray, independent: float | None = None, days: Days = None
) -> dict[str, Any]:
    return {
        "mean_pnl": float(pnl.mean()),
        "sd_pnl": known(deviation(pnl)),
        "sem_pnl": known(standard_error(pnl, independent, days)),
        "cvar5_pnl": lower_tail(pnl),
    }


def paired(
    a: np.ndarray, b: np.ndarray, independent: float | None = None, days: Days = None
) -> dict[str, Any]:
    """Two-sided tests of a - b. A test that the episodes cannot support gives None."""
    difference = a - b
    mean = float(_without_dust(difference).mean())
    error = standard_error(_without_dust(difference), independent, days)
    freedom = (independent or len(difference)) - 1
    if days is not None and count_days(days) > 1:
        freedom = min(freedom, max(_worth_in_days(days) - 1, 1))
    return {
        "mean_diff": mean,
        "sem_diff": known(error),
        "t_p_value": _t_test(mean, error, freedom),
        "wilcoxon_p_value": _wilcoxon(difference) if independent is None else None,
    }


def paired_in_time(a: np.ndarray, b: np.ndarray, days: Days = None) -> dict[str, Any]:
    """As `paired`, for consecutive episodes.

    Wilcoxon's test takes the means of blocks of them, and then the days' sums. The larger p counts.
    """
    difference = a - b
    blocks = np.array_split(difference, len(difference) // block_length(difference))
    p_value = _wilcoxon(np.array([block.mean() for block in blocks]))
    if p_value is not None and days is not None and count_days(days) > 1:
        p_value = max(p_value, _wilcoxon(sums_by_day(difference, days)) or 0.0)
    return paired(a, b, effective_count(difference), days) | {"wilcoxon_p_value": p_value}


def half_interval(values: np.ndarray) -> float | None:
    """Half the width of Student's 95% interval for the mean."""
    from scipy import stats

    if len(values) < 2:
        return None
    return float(stats.t.ppf(0.975, len(values) - 1)) * standard_error(values)


def effective_count(values: np.ndarray) -> float:
    """How many independent values a series in time is worth, and never more than it has."""
    variance = float(np.var(values))
    return len(values) * variance / float(long_run_variance(values)) if variance else len(values)


def long_run_variance(series: np.ndarray) -> np.ndarray:
    """Along the last axis, and never less than the plain variance.

    This is Newey and West's (1987) estimate, over the cube root of the length in lags.
    """
    centred = series - series.mean(axis=-1, keepdims=True)
    lags = block_length(series)
    alike = np.zeros(series.shape[:-1])
    for lag in range(1, lags + 1):
        weight = 1 - lag / (lags + 1)
        alike += 2 * weight * np.sum(centred[..., lag:] * centred[..., :-lag], axis=-1)
    return np.asarray(np.var(series, axis=-1) + np.maximum(alike, 0) / series.shape[-1])


def block_length(series: np.ndarray) -> int:
    return max(round(float(series.shape[-1]) ** (1 / 3)), 1)


def ratio(amounts: np.ndarray, volumes: np.ndarray, days: Days = None) -> tuple[float, float]:
    """The total amount for each unit of volume over consecutive episodes, and its error."""
    if not volumes.any():
        return math.nan, math.nan
    each = float(amounts.sum() / volumes.sum())
    excess = amounts - each * volumes
    error = error_in_time(excess) / float(volumes.mean())
    return each, max(error, _error_by_days(excess, volumes, days))


def _t_test(mean: float, error: float, freedom: float) -> float | None:
    from scipy import stats

    if freedom < 1:
        return None
    if error == 0:
        return 1.0 if mean == 0 else 0.0
    return float(2 * stats.t.sf(abs(mean) / error, freedom))


def _wilcoxon(differences: np.ndarray) -> float | None:
    from scipy import stats

    if len(differences) < 2:
        return None
    differences = _without_dust(differences)
    return float(stats.wilcoxon(differences).pvalue) if differences.any() else 1.0


def _without_dust(money: np.ndarray) -> np.ndarray:
    """So that equal differences tie in the ranks, and none at all is exactly zero."""
    return np.round(money, 10)
