"""The report of a backtest: one page, and its episodes and fills as CSV."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rmm_jax import __version__
from rmm_jax.backtesting.ledger import MARKOUT_SECONDS, PARTS, Ledger
from rmm_jax.backtesting.result import Backtest, coverage
from rmm_jax.backtesting.run import HONEST
from rmm_jax.data.tape import clock
from rmm_jax.evaluation import statistics
from rmm_jax.evaluation.tables import Table, backtest_table, money, pair_table
from rmm_jax.reports import page
from rmm_jax.support.files import staged, write_atomically, write_csv
from rmm_jax.support.plotting import image, legend, new_figure, styles

_BESIDE = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
_FLATTERY = (
    "No queue: any trade at the maker's price fills it, however many orders were there first.",
    "Whole orders: a trade of one share fills the maker's whole order.",
    "No delay: quotes are in the book the moment that they are decided.",
    "Inventory at the mid: what is left at the end is valued at the mid, and not traded.",
)


def write_report(result: Backtest, out: Path) -> None:
    columns = ["policy", *next(iter(result.ledgers.values())).fills]
    with staged(out) as stage:
        write_csv(stage / "episodes.csv", result.rows())
        write_csv(stage / "fills.csv", result.fill_rows(), columns)
        write_atomically(stage / "report.html", _render(result))


def _render(result: Backtest) -> str:
    summary, maker = result.summary(), result.config.maker
    policies, days = summary["policies"], [day for day in result.days if day["episodes"]]
    span = days[0]["day"] + f" to {days[-1]['day']}" * (len(days) > 1)
    parts = [
        page.paragraph(
            f"What each policy would have made in {summary['episodes']:,} episodes of recorded "
            f"order flow. Each episode starts flat. The maker decides every "
            f"{maker.decision_seconds:g} s, and its orders of {maker.lot_size:,} shares reach the "
            f"book {1000 * maker.delay_seconds:g} ms later and join the back of the queue. Money "
            "is price × shares, and ± is a standard error that allows for neighbouring episodes "
            "being alike."
        ),
        *(page.paragraph(f"Warning: {overlap}.") for overlap in result.overlaps),
        page.table("Results", backtest_table(policies)),
        page.paragraph(
            "The break-even rebate is what the venue would have to pay, in ticks a share, for the "
            "PnL before fees to be zero. Never quoting scores zero, so read PnL beside volume."
        ),
        page.picture(
            image(_through_the_day(result)),
            "The running total of PnL, with open inventory at the mid, and the inventory.",
        ),
        page.picture(
            image(_against_volume(result)),
            "PnL for each share, against volume. Where every fill loses, a better policy lies "
            "higher at the same volume.",
        ),
        page.heading("Where the money went"),
        page.paragraph(
            "Spread is each fill's distance from the mid just before it. Adverse selection is what "
            "the mid then did until the episode's end. Closing is the cost of trading the last "
            "inventory at the best recorded price."
        ),
        page.table("PnL, split", [_split(row) for row in policies]),
        page.picture(
            image(_markouts(result)),
            "Markouts: what a fill is worth against the mid some time later, averaged over shares. "
            "A line that falls means that the price moves against the maker after it trades.",
        ),
        page.heading("How much of a usual backtest is illusion"),
        page.paragraph(
            "The same policies on the same tape, under rules that many backtests use. A rule need "
            "not help: where each fill loses, more fills lose more."
        ),
        page.bullets(_FLATTERY),
        page.table("Under each flattering rule", _flattered(result)),
    ]
    if summary["pairs"]:
        parts += [
            page.heading("Which policy is better?"),
            page.table("Differences in PnL, for each episode", pair_table(summary["pairs"])),
        ]
    parts += [
        page.heading("The data"),
        page.paragraph(f"The backtest {coverage(result.days)}."),
        page.table("Days", [_day(day) for day in result.days]),
        page.paragraph(
            "The tape never reacts to the maker, and a position larger than the best quote would "
            f"cost more to close than is charged here. Made by rmm_jax {__version__}."
        ),
        page.settings(result.config),
    ]
    return page.page(f"Backtest: {days[0]['symbol']} {span}", parts)


def _split(row: dict[str, Any]) -> dict[str, str]:
    parts = {part.replace("_", " "): money(row[part]) for part in PARTS}
    return {"policy": row["name"], **parts, "total": money(row["total_pnl"])}


def _day(day: dict[str, Any]) -> dict[str, Any]:
    notes = "; ".join(f"{what}: {count:,}" for what, count in day["notes"].items())
    sizes = {name: f"{day[name]:,}" for name in ("events", "levels", "episodes")}
    return {"day": day["day"], **sizes, "met on the tape": notes, "file": Path(day["file"]).name}


def _flattered(result: Backtest) -> Table:
    rows = []
    for name, by_rule in result.flattered.items():
        for rule, episodes in by_rule.items():
            change, shares = (
                episodes["pnl"] - by_rule[HONEST]["pnl"],
                episodes["shares_traded"].sum(),
            )
            error = len(change) * statistics.standard_error(
                change, statistics.effective_count(change)
            )
            ticks = episodes["pnl"].sum() / result.config.market.tick_size
            rows.append(
                {
                    "policy": name * (rule == HONEST),
                    "rules": rule,
                    "total PnL": money(episodes["pnl"].sum()),
                    "change": f"{money(change.sum(), sign='+')} ± {money(error)}"
                    * (rule != HONEST),
                    "shares": f"{shares:,}",
                    "ticks a share": money(ticks / shares, sign="+") if shares else "",
                }
            )
    return rows


def _through_the_day(result: Backtest) -> Figure:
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


def _against_volume(result: Backtest) -> Figure:
    figure, (axes,) = new_figure(height=2.8)
    for name, style in styles(list(result.ledgers)).items():
        episodes = result.ledgers[name].episodes
        ticks, shares = episodes["pnl"] / result.config.market.tick_size, episodes["shares_traded"]
        each, error = statistics.ratio(ticks, shares)
        axes.errorbar(shares.sum(), each, error, marker="o", capsize=2, **style)
    axes.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    axes.set(xlabel="shares traded", ylabel="PnL ± s.e. (ticks a share)", xlim=(0, None))
    legend(axes, **_BESIDE)
    return figure


def _markouts(result: Backtest) -> Figure:
    figure, (axes,) = new_figure()
    for name, style in styles(list(result.ledgers)).items():
        means, errors = np.transpose([_markout(result.ledgers[name], s) for s in MARKOUT_SECONDS])
        axes.errorbar(MARKOUT_SECONDS, means, errors, marker="o", markersize=3, capsize=2, **style)
    axes.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    axes.set(xscale="log", xlabel="time after the fill", ylabel="markout ± s.e. (ticks a share)")
    labels = [f"{1000 * s:g} ms" if s < 1 else f"{s:g} s" for s in MARKOUT_SECONDS]
    axes.set_xticks(MARKOUT_SECONDS, labels)
    axes.minorticks_off()
    legend(axes, **_BESIDE)
    return figure


def _markout(ledger: Ledger, seconds: float) -> tuple[float, float]:
    """The mean over shares, and its error. Fills of one episode are alike, and count together."""
    ticks, counts = ledger.fills[f"markout_{seconds:g}s"], ledger.episodes["fills"]
    shares = np.abs(ledger.fills["shares"]) * ~np.isnan(ticks)
    episode = np.repeat(np.arange(len(counts)), counts)
    sums = (np.bincount(episode, x, len(counts)) for x in (np.nan_to_num(ticks) * shares, shares))
    return statistics.ratio(*sums)
