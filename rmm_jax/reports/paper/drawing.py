"""The kinds of panel that several studies draw."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rmm_jax.reports.paper.lab import Rows, column, grouped
from rmm_jax.support.plotting import BLACK, legend, new_figure, styles

PNL, INVENTORY, EVENTS = "PnL (currency)", "inventory (lots)", "events"


def by_policy(rows: Rows) -> list[tuple[Rows, dict[str, Any]]]:
    groups = grouped(rows, "policy")
    return [(groups[name], style) for name, style in styles(list(groups)).items()]


def lines(axes: Any, rows: Rows, x: str, y: str, band: str | None = None, **options: Any) -> None:
    """Column `y` against column `x` for each policy, shaded by ± the column `band`."""
    for policy_rows, style in by_policy(rows):
        across, up = column(policy_rows, x), column(policy_rows, y)
        axes.plot(across, up, **style, **options)
        if band is not None:
            width = column(policy_rows, band)
            shading = {"color": style["color"], "alpha": 0.15, "linewidth": 0}
            axes.fill_between(across, up - width, up + width, **shading)


def histograms(axes: Any, rows: Rows, x: str = "pnl") -> None:
    edges = np.histogram_bin_edges(column(rows, x), 40)
    for policy_rows, style in by_policy(rows):
        axes.hist(column(policy_rows, x), edges, histtype="step", linewidth=1.4, **style)
    axes.set(xlabel=f"terminal {PNL}", ylabel="episodes")


def episode_figure(rows: Rows) -> Figure:
    """PnL and inventory, under the schedule if there are regimes."""
    first = next(iter(grouped(rows, "policy").values()))
    regimes = np.ptp(column(first, "buy_probability")) > 0
    figure, axes = new_figure(1, 3 if regimes else 2, height=2.1, sharex=True)
    pnl, inventory = axes[-2:]
    if regimes:
        axes[0].plot(
            column(first, "event"),
            column(first, "buy_probability"),
            color=BLACK,
            drawstyle="steps-mid",
            linewidth=1,
        )
        axes[0].axhline(0.5, color="0.8", linewidth=0.8)
        axes[0].set(ylabel="buy probability")
    lines(pnl, rows, "event", "pnl")
    lines(inventory, rows, "event", "inventory", linewidth=0.8)
    pnl.set(ylabel=PNL)
    inventory.set(xlabel=EVENTS, ylabel=INVENTORY)
    legend(pnl)
    return figure


def histogram_figure(rows: Rows) -> Figure:
    figure, (axes,) = new_figure()
    histograms(axes, rows)
    legend(axes)
    return figure
