"""Figures of a comparison and of a sweep."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rmm_jax.evaluation.compare import Comparison
from rmm_jax.support.plotting import legend, new_figure, styles


def comparison_figure(comparison: Comparison) -> Figure:
    figure, (spread, inventory, frontier) = new_figure(3)
    for name, style in styles(list(comparison.runs)).items():
        _draw_distribution(spread, comparison.pnl(name), style)
        _draw_distribution(inventory, comparison.runs[name].result.mean_abs_inventory, style)
        row = comparison.policy_summary(name)
        deviation, error = np.array([row["sd_pnl"], row["sem_pnl"]], float)  # None becomes NaN
        frontier.errorbar(deviation, row["mean_pnl"], error, marker="o", **style)
    spread.set(xlabel="terminal PnL (currency)", ylabel="share of episodes below")
    inventory.set(xlabel="mean |inventory| (lots)", ylabel="share of episodes below")
    frontier.set(xlabel="sd of PnL (currency)", ylabel="mean PnL ± s.e. (currency)")
    legend(frontier)
    return figure


def draw_sweep(axes: Any, rows: Sequence[dict[str, Any]], variable: str) -> None:
    """Mean PnL against "p" or "tau", from rows with that column and a `policy`."""
    for name, style in styles(list(dict.fromkeys(row["policy"] for row in rows))).items():
        points = sorted(
            (row[variable], row["mean_pnl"], row["sem_pnl"] or 0.0)
            for row in rows
            if row["policy"] == name
        )
        axes.errorbar(*zip(*points, strict=True), marker="o", markersize=3, **style)
    if variable == "tau":
        taus = sorted({row["tau"] for row in rows})
        axes.set_xscale("log")
        axes.set_xticks(taus, [f"{tau:g}" for tau in taus])
        axes.minorticks_off()
    label = {"p": "buy probability p", "tau": "mean regime length τ (market orders)"}[variable]
    axes.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    axes.set(xlabel=label, ylabel="mean PnL ± s.e. (currency)")
    legend(axes)


def _draw_distribution(axes: Any, values: np.ndarray, style: dict[str, Any]) -> None:
    """A thousand quantiles look the same as a million values, and draw faster."""
    axes.ecdf(np.quantile(values, np.linspace(0, 1, 1001), method="nearest"), **style)
