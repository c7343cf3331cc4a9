"""The pictures of a backtest's report."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rmm_jax.backtesting.ledger import MARKOUT_SECONDS, Ledger
from rmm_jax.backtesting.result import BacktestResult
from rmm_jax.data.tape import clock
from rmm_jax.evaluation import statistics
from rmm_jax.support.plotting import legend, new_figure, styles

_BESIDE = {"loc": "upper left", "bbox_to_anchor": (1, 1)}


def by_day(result: BacktestResult) -> Figure:
    figure, (total, each) = new_figure(1, 2, height=2.4, sharex=True)
    for name, style in styles(list(result.ledgers)).items():
        days, pnl = result.daily_pnl(name)
        total.plot(np.cumsum(pnl), **style)
        each.plot(pnl, ".", color=style["color"])
    marks = np.unique(np.linspace(0, len(days) - 1, 5).astype(int))
    each.set_xticks(marks, [day.replace("$", r"\$") for day in days[marks]])
    for axes, label in ((total, "PnL so far (currency)"), (each, "PnL of the day")):
        axes.axhline(0, color="0.8", linewidth=0.8, zorder=0)
        axes.set(ylabel=label)
    legend(total, **_BESIDE)
    return figure


def through_time(result: BacktestResult) -> Figure:
    figure, (total, held) = new_figure(1, 2, height=2.6, sharex=True)
    for name, style in styles(list(result.ledgers)).items():
        episodes, path = result.ledgers[name].episodes, result.ledgers[name].path
        before, points = np.cumsum(episodes["pnl"]) - episodes["pnl"], path["pnl"].shape[1]
        across = np.arange(1, path["pnl"].size + 1) / points
        total.plot([0, *across], [0, *(before[:, None] + path["pnl"]).ravel()], **style)
        held.plot(across, path["inventory"].ravel(), linewidth=0.6, alpha=0.8, **style)
    marks = np.unique(np.linspace(0, len(before) - 1, 6).astype(int))
    several = len(set(episodes["day"])) > 1
    labels = [clock(int(episodes["start"][k])) + f"\n{episodes['day'][k]}" * several for k in marks]
    held.set_xticks(marks, [label.replace("$", r"\$") for label in labels])
    total.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    total.set(ylabel="PnL so far (currency)")
    held.set(ylabel="inventory (shares)", xlabel="time on the file's clock")
    legend(total, **_BESIDE)
    return figure


def against_volume(result: BacktestResult) -> Figure:
    figure, (axes,) = new_figure(height=2.8)
    for name, style in styles(list(result.ledgers)).items():
        episodes = result.ledgers[name].episodes
        ticks, shares = result.in_ticks(episodes["pnl"]), episodes["shares_traded"]
        each, error = statistics.ratio(ticks, shares, episodes["day"])
        axes.errorbar(shares.sum(), each, error, marker="o", capsize=2, **style)
    axes.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    axes.set(xlabel="shares traded", ylabel="PnL ± s.e. (ticks a share)", xlim=(0, None))
    legend(axes, **_BESIDE)
    return figure


def markouts(result: BacktestResult) -> Figure:
    figure, (axes,) = new_figure()
    for name, style in styles(list(result.ledgers)).items():
        means, errors = np.transpose([markout(result.ledgers[name], s) for s in MARKOUT_SECONDS])
        axes.errorbar(MARKOUT_SECONDS, means, errors, marker="o", markersize=3, capsize=2, **style)
    axes.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    axes.set(xscale="log", xlabel="time after the fill", ylabel="markout ± s.e. (ticks a share)")
    labels = [f"{1000 * s:g} ms" if s < 1 else f"{s:g} s" for s in MARKOUT_SECONDS]
    axes.set_xticks(MARKOUT_SECONDS, labels)
    axes.minorticks_off()
    legend(axes, **_BESIDE)
    return figure


def markout(ledger: Ledger, seconds: float, chosen: Any = True) -> tuple[float, float]:
    """The mean over shares, and its error. Fills of one episode are alike, and count together."""
    ticks, counts = ledger.fills[f"markout_{seconds:g}s"], ledger.episodes["fills"]
    shares = np.abs(ledger.fills["shares"]) * (~np.isnan(ticks) & chosen)
    episode = np.repeat(np.arange(len(counts)), counts)
    earned = np.bincount(episode, np.nan_to_num(ticks) * shares, len(counts))
    traded = np.bincount(episode, shares, len(counts))
    return statistics.ratio(earned, traded, ledger.episodes["day"])
