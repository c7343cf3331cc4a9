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
