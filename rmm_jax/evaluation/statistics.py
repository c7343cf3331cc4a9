"""Summaries of paired episodes. SciPy takes a second to load, so it loads when needed."""

import math
from typing import Any

import numpy as np


def deviation(values: np.ndarray) -> float:
    """NaN for a single value, which says nothing about the scatter."""
    return float(np.std(values, ddof=1)) if len(values) > 1 else math.nan


def standard_error(values: np.ndarray, independent: float | None = None) -> float:
    """Of the mean, when the values amount to only `independent` separate ones."""
    return deviation(values) / math.sqrt(independent or len(values))


def known(number: float) -> float | None:
    """None in place of NaN, which JSON cannot hold."""
    return None if math.isnan(number) else number


def lower_tail(values: np.ndarray, share: float = 0.05) -> float:
    """The mean of the worst `share`."""
    return float(np.sort(values)[: math.ceil(share * len(values))].mean())


def summarise(pnl: np.ndarray, independent: float | None = None) -> dict[str, Any]:
    return {
        "mean_pnl": float(pnl.mean()),
        "sd_pnl": known(deviation(pnl)),
        "sem_pnl": known(standard_error(pnl, independent)),
        "cvar5_pnl": lower_tail(pnl),
    }


def paired(a: np.ndarray, b: np.ndarray, independent: float | None = None) -> dict[str, Any]:
    """Two-sided tests of a - b. A test that the episodes cannot support gives None."""
    from scipy import stats

    difference = np.round(a - b, 10)  # so that equal differences tie in the ranks
    mean, error = float(difference.mean()), standard_error(difference, independent)
    freedom = (independent or len(difference)) - 1
    t_p_value: float | None = 1.0
    wilcoxon_p_value: float | None = 1.0
    if difference.any() and freedom >= 1:
        t_p_value = float(2 * stats.t.sf(abs(mean) / error, freedom)) if error else 0.0
        wilcoxon_p_value = float(stats.wilcoxon(difference).pvalue)
    if freedom < 1:
        t_p_value = None
    if freedom < 1 or independent is not None:
        wilcoxon_p_value = None
    return {
        "mean_diff": mean,
        "sem_diff": known(error),
        "t_p_value": t_p_value,
        "wilcoxon_p_value": wilcoxon_p_value,
    }


def half_interval(values: np.ndarray) -> float | None:
    """Half the width of Student's 95% interval for the mean."""
    from scipy import stats

    if len(values) < 2:
        return None
    return float(stats.t.ppf(0.975, len(values) - 1)) * standard_error(values)


def effective_count(values: np.ndarray) -> float:
    """How many independent values a series in time is worth, and never more than it has.

    This is Newey and West's (1987) estimate, over the cube root of its length in lags.
    """
    centred, lags = values - values.mean(), block_length(values)
    variance = float(centred @ centred)
    long_run = variance + 2 * sum(
        (1 - lag / (lags + 1)) * float(centred[lag:] @ centred[:-lag]) for lag in range(1, lags + 1)
    )
    return len(values) * (variance / long_run if long_run > variance else 1.0)


def ratio(amounts: np.ndarray, volumes: np.ndarray) -> tuple[float, float]:
    """The total amount for each unit of volume over consecutive episodes, and its error."""
    if not volumes.any():
        return math.nan, math.nan
    each = float(amounts.sum() / volumes.sum())
    excess = amounts - each * volumes
    return each, standard_error(excess, effective_count(excess)) / float(volumes.mean())


def paired_in_time(a: np.ndarray, b: np.ndarray) -> dict[str, Any]:
    """As `paired`, for consecutive episodes. Wilcoxon's test takes the means of blocks of them."""
    blocks = len(a) // block_length(a)
    means = (np.array([part.mean() for part in np.array_split(x, blocks)]) for x in (a, b))
    ranks = {"wilcoxon_p_value": paired(next(means), next(means))["wilcoxon_p_value"]}
    return paired(a, b, effective_count(a - b)) | ranks


def block_length(values: np.ndarray) -> int:
    return max(round(len(values) ** (1 / 3)), 1)
