"""The pictures of a backtest's report."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rmm_jax.backtesting.markouts import duration, horizons, markout
from rmm_jax.backtesting.result import BacktestResult
from rmm_jax.data.tape import clock
from rmm_jax.evaluation import statistics
from rmm_jax.support.plotting import new_figure, styles

_MOST_LABELS = 6
_LETTERS_IN_A_LEGENDS_ROW = 100


def by_day(result: BacktestResult) -> Figure:
    figure, (total, each, held) = new_figure(1, 3, height=2.0, sharex=True)
    for name, style in _styles(result).items():
        episodes = result.ledgers[name].episodes
        days, pnl = result.daily_pnl(name)
        total.plot(np.cumsum(pnl), **style)
        each.plot(pnl, ".", color=style["color"])
        lots = statistics.sums_by_day(episodes["mean_abs_inventory"], episodes["day"])
        counts = statistics.sums_by_day(np.ones(len(episodes["day"])), episodes["day"])
        held.plot(lots / counts, **style)
    label_some(held, range(len(days)), list(days))
    zero_line(total, "PnL so far (currency)")
    zero_line(each, "PnL of the day")
    zero_line(held, "mean |inventory| (lots)")
    legend_above(figure, total)
    return figure


def through_time(result: BacktestResult) -> Figure:
    """Each episode is one unit wide."""
    figure, (total, held) = new_figure(1, 2, height=2.6, sharex=True)
    for name, style in _styles(result).items():
        episodes, path = result.ledgers[name].episodes, result.ledgers[name].path
        before = np.cumsum(episodes["pnl"]) - episodes["pnl"]
        so_far = (before[:, None] + path["pnl"]).ravel()
        across = np.linspace(0, len(before), len(so_far) + 1)
        total.plot(across, np.append(0, so_far), **style)
        held.plot(across[1:], path["inventory"].ravel(), linewidth=0.6, alpha=0.8, **style)
    labels = [clock(int(start)) for start in episodes["start"]]
    if statistics.count_days(episodes["day"]) > 1:
        labels = [f"{time}\n{day}" for time, day in zip(labels, episodes["day"], strict=True)]
    label_some(held, range(len(labels)), labels)
    zero_line(total, "PnL so far (currency)")
    held.set(ylabel="inventory (shares)", xlabel="time on the file's clock")
    legend_above(figure, total)
    return figure


def against_volume(result: BacktestResult) -> Figure:
    figure, (axes,) = new_figure(height=2.8)
    for name, style in _styles(result).items():
        episodes = result.ledgers[name].episodes
        ticks, shares = result.in_ticks(episodes["pnl"]), episodes["shares_traded"]
        each, error = statistics.ratio(ticks, shares, episodes["day"])
        axes.errorbar(shares.sum(), each, error, marker="o", capsize=2, **style)
    zero_line(axes, "PnL ± s.e. (ticks a share)")
    axes.set(xlabel="shares traded", xlim=(0, None))
    legend_above(figure, axes)
    return figure


def markouts(result: BacktestResult) -> Figure:
    figure, (axes,) = new_figure()
    shown = horizons(result)
    for name, style in _styles(result).items():
        means, errors = np.transpose([markout(result.ledgers[name], seconds) for seconds in shown])
        axes.errorbar(shown, means, errors, marker="o", markersize=3, capsize=2, **style)
    zero_line(axes, "markout ± s.e. (ticks a share)")
    axes.set(xscale="log", xlabel="time after the fill")
    axes.set_xticks(shown, [duration(seconds) for seconds in shown])
    axes.minorticks_off()
    legend_above(figure, axes)
    return figure


def label_some(axes: Any, places: Sequence[float], labels: Sequence[str]) -> None:
    """Marks every so many places along the bottom, so that their labels cannot collide."""
    step = math.ceil(len(places) / _MOST_LABELS)
    axes.set_xticks(places[::step], labels[::step], parse_math=False, fontsize=9)


def _styles(result: BacktestResult) -> dict[str, dict[str, Any]]:
    return styles(list(result.ledgers))


def zero_line(axes: Any, label: str) -> None:
    axes.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    axes.set(ylabel=label)


def legend_above(figure: Figure, axes: Any) -> None:
    """Beside the plot, a long name would squeeze it."""
    lines, names = axes.get_legend_handles_labels()
    widest = max(map(len, names), default=0) + 8  # with its line
    columns = max(_LETTERS_IN_A_LEGENDS_ROW // widest, 1)
    figure.legend(lines, names, loc="outside upper left", ncols=columns, frameon=False, fontsize=8)
