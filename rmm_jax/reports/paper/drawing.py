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
    for own, style in by_policy(rows):
        axes.plot(column(own, x), column(own, y), **style, **options)
        if band is not None:
            low, high = (column(own, y) + sign * column(own, band) for sign in (-1, 1))
            axes.fill_between(
                column(own, x), low, high, color=style["color"], alpha=0.15, linewidth=0
            )


def histograms(axes: Any, rows: Rows, x: str = "pnl") -> None:
    edges = np.histogram_bin_edges(column(rows, x), 40)
    for own, style in by_policy(rows):
        axes.hist(column(own, x), edges, histtype="step", linewidth=1.4, **style)
    axes.set(xlabel=f"terminal {PNL}", ylabel="episodes")


def episode_figure(rows: Rows) -> Figure:
    """PnL and inventory, under the schedule if there are regimes."""
    first = next(iter(grouped(rows, "policy").values()))
    regimes = np.ptp(column(first, "buy_probability")) > 0
    figure, axes = new_figure(1, 2 + int(regimes), height=2.1, sharex=True)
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
    lines(axes[-2], rows, "event", "pnl")
    lines(axes[-1], rows, "event", "inventory", linewidth=0.8)
    axes[-2].set(ylabel=PNL)
    axes[-1].set(xlabel=EVENTS, ylabel=INVENTORY)
    legend(axes[-2])
    return figure


def histogram_figure(rows: Rows) -> Figure:
    figure, (axes,) = new_figure()
    histograms(axes, rows)
    legend(axes)
    return figure
