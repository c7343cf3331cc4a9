"""The report of a backtest: one page, and its episodes, fills and orders as CSV."""

import itertools
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from rmm_jax import __version__
from rmm_jax.backtesting import figures
from rmm_jax.backtesting.days import coverage
from rmm_jax.backtesting.ledger import PARTS, Columns
from rmm_jax.backtesting.markouts import duration, horizons, markout
from rmm_jax.backtesting.result import FEWEST_DAYS, BacktestResult
from rmm_jax.backtesting.variants import FLATTERING, HONEST, MEDIAN_DELAY, QUEUE_MODELS, longer_lags
from rmm_jax.data.levels.stripping import LEVELS
from rmm_jax.evaluation import page, statistics
from rmm_jax.evaluation.tables import (
    Table,
    backtest_table,
    figure,
    money,
    pair_table,
    size,
    with_error,
)
from rmm_jax.support.files import staged, write_atomically, write_frame
from rmm_jax.support.plotting import image

Summaries = list[dict[str, Any]]  # of each policy, signal or day
_MOST_DAYS_IN_DETAIL, _MOST_IN_A_TITLE = 5, 4
_FLATTERY = (
    "No queue: any trade at the maker's price fills it, however many orders were there first.",
    "Whole orders: a trade of one share fills the maker's whole order.",
    "No delay: quotes are in the book the moment that they are decided.",
    "Inventory at the mid: what is left at the end is valued at the mid, and not traded.",
)


def write_report(result: BacktestResult, out: Path) -> Path:
    with staged(out) as stage:
        write_frame(stage / "episodes.csv", result.episodes())
        write_frame(stage / "fills.csv", result.fills())
        write_frame(stage / "orders.csv", result.orders())
        write_atomically(stage / "report.html", render(result))
    return out / "report.html"


def subject(days: Summaries, name: str = "") -> str:
    """For a title: the instrument, and the days that were played."""
    played = [day for day in days if day["episodes"]]
    return f"{name or _instrument(played)}, {_span(played[0]['day'], played[-1]['day'])}"


def portfolio_subject(days: Summaries) -> str:
    """As `subject`, for days that each name their instrument."""
    names = list(dict.fromkeys(day["instrument"] for day in days))
    labels = sorted(day["day"] for day in days if day["episodes"])
    held = ", ".join(names) if len(names) <= _MOST_IN_A_TITLE else f"{len(names):,} instruments"
    return f"{held}, {_span(labels[0], labels[-1])}"


def signal_warnings(signals: Summaries) -> list[str]:
    warnings = [signal["warning"] for signal in signals]
    return [page.paragraph(f"Warning: {warning}.") for warning in warnings if warning]


def signal_table(signals: Summaries) -> str:
    table = []
    for signal in signals:
        name = f"{signal['name']} (informed)" if signal["informed"] else signal["name"]
        row = {"instrument": signal["instrument"]} if "instrument" in signal else {}
        row |= {"signal": name, "decisions with it": f"{signal['share']:.0%}"}
        for seconds, correlation in reversed(signal["before"].items()):
            row[f"{seconds} s before"] = figure(correlation, "+.2f")
        for seconds, correlation in signal["after"].items():
            row[f"{seconds} s after"] = figure(correlation, "+.2f")
        table.append(row)
    return page.table("Correlation with the mid's move", table)


def _span(first: str, last: str) -> str:
    return first if first == last else f"{first} to {last}"


def _instrument(days: Summaries) -> str:
    """Its symbol. Where the data names none, the file or folder that it came from stands in."""
    if days[0]["symbol"]:
        return str(days[0]["symbol"])
    files = {Path(day["file"]) for day in days}
    if len(files) == 1:
        return "/".join(files.pop().parts[-2:])
    return Path(os.path.commonpath([file.absolute() for file in files])).name


def render(result: BacktestResult, name: str = "", above: Iterable[str] = ()) -> str:
    """In a portfolio, an instrument has a `name`, and a link goes `above` the rest."""
    summary = result.summary()
    policies = summary["policies"]
    days = [day for day in result.days if day["episodes"]]
    parts = [
        *above,
        *_headline(result, policies, len(days)),
        *_signals(result),
        *_money(result, policies),
        *_orders(result, policies),
        *_queues(result, days[0]["by_level"]),
        *_latency(result),
        *_illusion(result),
        *_pairs(summary["pairs"]),
        *_data(result),
    ]
    return page.page(f"Backtest: {subject(result.days, name)}{result.informed}", parts)


def _headline(result: BacktestResult, policies: Summaries, days: int) -> list[str]:
    table = backtest_table(policies)
    for row, policy in zip(table, policies, strict=True):
        row["mean |inventory| (lots)"] = figure(policy["mean_abs_inventory"], ".2f")
        if days >= FEWEST_DAYS:
            sharpe, error = figure(policy["sharpe"], ".1f"), figure(policy["sem_sharpe"], ".1f")
            row["Sharpe"] = f"{sharpe} ± {error}"
    if days > _MOST_DAYS_IN_DETAIL:
        picture = figures.by_day(result)
        caption = "The running total of PnL, each day's own, and the inventory that was held."
    else:
        picture = figures.through_time(result)
        caption = "PnL so far, with open inventory at the mid; and the inventory."
    maker = result.config.maker
    delay = f"{1000 * maker.delay_seconds:g} ms after each decision"
    if result.latency is not None:
        delay = f"after a delay that varies, with {result.latency}"
    return [
        page.paragraph(
            f"{result.episode_count:,} episodes on {days:,} day(s), each of which "
            f"starts flat. Orders of {size(maker.lot_size)} reach the book {delay}."
        ),
        *(page.paragraph(f"Warning: {overlap}.") for overlap in result.overlaps),
        *signal_warnings(result.signals),
        page.table("Results", table),
        page.picture(image(picture), caption),
        page.paragraph(
            "Money is price × size, and ± is a standard error that allows for neighbouring "
            "episodes, and those of one day, being alike. bps is PnL in basis points of the value "
            "traded. The break-even rebate is what the venue would have to pay, in ticks a share, "
            "for the PnL before fees to be zero. A Sharpe ratio is for a year, and needs "
            f"{FEWEST_DAYS} days. Never quoting scores zero, so read PnL beside volume."
        ),
    ]


def _signals(result: BacktestResult) -> list[str]:
    if not result.signals:
        return []
    parts = [
        page.heading("The signals"),
        page.paragraph(
            "Each row counts from when the maker can see it. A forecast is correlated with the "
            "moves after it, and weakly. A strong figure that ends at the length of your bars is "
            "the mark of a leak; a weak leak cannot be told from a forecast."
        ),
        signal_table(result.signals),
    ]
    if lags := _under(result, longer_lags(result.config.signal)):
        parts.append(page.table("As the signals come later", lags))
    return parts


def _money(result: BacktestResult, policies: Summaries) -> list[str]:
    table = [
        {
            "policy": policy["name"],
            **{part.replace("_", " "): money(policy[part]) for part in PARTS},
            "total": money(policy["total_pnl"]),
            "value traded": money(policy["value_traded"]),
            "bps": with_error(policy["pnl_bps"], policy["sem_bps"]),
        }
        for policy in policies
    ]
    return [
        page.heading("Where the money went"),
        page.paragraph(
            "Spread is each fill's distance from the mid just before it. Adverse selection is what "
            "the mid then did until the episode's end. Closing is the cost of trading the last "
            "inventory at the best recorded price."
        ),
        page.table("PnL, split", table),
        page.picture(
            image(figures.markouts(result)),
            "Markouts: what a fill is worth against the mid some time later, averaged over shares. "
            "A line that falls means that the price moves against the maker after it trades.",
        ),
        page.picture(
            image(figures.against_volume(result)),
            "PnL for each share, against volume. Where every fill loses, a better policy lies "
            "higher at the same volume.",
        ),
    ]


def _orders(result: BacktestResult, policies: Summaries) -> list[str]:
    table = [
        {
            "policy": policy["name"],
            "orders": size(policy["orders"]),
            "filled": figure(policy["share_of_orders_filled"], ".1%"),
            "for each fill": figure(policy["orders_for_each_fill"], ".1f"),
            "life (s)": figure(policy["median_order_seconds"], ".3g"),
            "ahead when placed": size(policy["median_ahead_when_placed"]),
            "when filled": size(policy["median_ahead_when_filled"]),
        }
        for policy in policies
    ]
    parts = [
        page.heading("Orders and their queues"),
        page.paragraph(
            "An order counts as filled if any of it was. Its life, and the size ahead of it at its "
            "price, are medians. An order can fill with size still ahead of it, when one trade is "
            "larger than the queue or the price moves through it."
        ),
        page.table("Orders", table),
    ]
    if any(policy["shares_taken"] for policy in policies):
        kinds = {
            name: {"passive": ~ledger.fills["taken"], "taken": ledger.fills["taken"]}
            for name, ledger in result.ledgers.items()
        }
        by_kind = _markouts(result, "kind", kinds)
        parts.append(page.table("Markouts in ticks, by kind of fill", by_kind))
    for moment in ("placed", "filled"):
        places = {
            name: _by_place(ledger.fills[f"ahead_when_{moment}"])
            for name, ledger in result.ledgers.items()
        }
        if by_place := _markouts(result, "ahead", places):
            title = f"Markouts in ticks, by the size ahead when the order was {moment}"
            parts.append(page.table(title, by_place))
    return parts


def _by_place(ahead: np.ndarray) -> dict[str, np.ndarray]:
    """Fills at the very front of their queues, and the others in three groups of about one size."""
    groups = {"none": ahead == 0}
    behind = ahead[ahead > 0]
    if len(behind):
        edges = np.unique(np.quantile(behind, [1 / 3, 2 / 3, 1], method="lower"))
        for low, high in itertools.pairwise([0, *edges]):
            groups[f"up to {size(high)}"] = (ahead > low) & (ahead <= high)
    return groups


def _markouts(
    result: BacktestResult, title: str, groups: dict[str, dict[str, np.ndarray]]
) -> Table:
    """`groups` picks out each policy's fills."""
    shown = [seconds for seconds in horizons(result) if seconds >= 1]
    table = []
    for name, ledger in result.ledgers.items():
        for label, chosen in groups[name].items():
            if not chosen.any():
                continue
            shares = size(np.abs(ledger.fills["shares"][chosen]).sum())
            row = {"policy": name, title: label, "fills": size(int(chosen.sum())), "shares": shares}
            for seconds in shown:
                row[duration(seconds)] = with_error(*markout(ledger, seconds, chosen), sign="+")
            table.append(row)
    return table


def _queues(result: BacktestResult, by_level: bool) -> list[str]:
    table = _under(result, QUEUE_MODELS)
    if not table:
        return []
    if by_level:
        source = (
            "This tape does not say where in a queue a cancellation stood. The results above take "
            f"market.queue = {result.config.market.queue}. The three need not bracket the truth."
        )
    else:
        source = (
            "This tape names every order, so the first row is exact. The others show how wrong "
            f"a feed of its trades and best {LEVELS} price levels would have been."
        )
        table = [row | {"rules": row["rules"].replace(HONEST, "exact")} for row in table]
    return [
        page.heading("How much rests on the queue model"),
        page.paragraph(
            f"{source} With back, every cancellation stood behind the maker; with front, ahead of "
            "it; with even, in proportion to the sizes."
        ),
        page.table("Under each queue model", table),
    ]


def _latency(result: BacktestResult) -> list[str]:
    table = _under(result, [MEDIAN_DELAY])
    if not table:
        return []
    return [
        page.heading("How much rests on the latency's spikes"),
        page.paragraph(
            "Latency is often worst just when prices move. This is what a backtest with one "
            "typical delay would have shown."
        ),
        page.table("Under the median delay alone", table),
    ]


def _illusion(result: BacktestResult) -> list[str]:
    table = _under(result, FLATTERING)
    if not table:
        return [page.paragraph("For the same policies under other rules, pass flattering=True.")]
    return [
        page.heading("How much of a usual backtest is illusion"),
        page.paragraph(
            "The same policies on the same tape, under rules that many backtests use. A rule need "
            "not help: where each fill loses, more fills lose more."
        ),
        page.bullets(_FLATTERY),
        page.table("Under each flattering rule", table),
    ]


def _under(result: BacktestResult, other_rules: Iterable[str]) -> Table:
    """Each policy under its honest rules and under these; empty if it has not played them."""
    table = []
    for name, ledger in result.ledgers.items():
        played = result.under(other_rules, name)
        if played:
            table.append(_rules_row(result, name, HONEST, ledger.episodes, change=""))
        for rules, episodes in played.items():
            changes = episodes["pnl"] - ledger.episodes["pnl"]
            error = len(changes) * statistics.error_in_time(changes, episodes["day"])
            change = with_error(changes.sum(), error, sign="+")
            table.append(_rules_row(result, "", rules, episodes, change))
    return table


def _rules_row(
    result: BacktestResult, name: str, rules: str, episodes: Columns, change: str
) -> dict[str, str]:
    pnl, shares = episodes["pnl"].sum(), episodes["shares_traded"].sum()
    return {
        "policy": name,
        "rules": rules,
        "total PnL": money(pnl),
        "change": change,
        "shares": size(shares),
        "ticks a share": money(result.in_ticks(pnl) / shares, sign="+") if shares else "",
    }


def _pairs(pairs: Summaries) -> list[str]:
    if not pairs:
        return []
    return [
        page.heading("Which policy is better?"),
        page.table("Differences in PnL, for each episode", pair_table(pairs)),
    ]


def _data(result: BacktestResult) -> list[str]:
    pnl_rows: dict[str, dict[str, str]] = {}
    for name in result.ledgers:
        for day, pnl in zip(*result.daily_pnl(name), strict=True):
            # The space keeps a policy that is called "day" out of the first column.
            pnl_rows.setdefault(day, {"day": day})[f"{name} "] = money(pnl)
    days = [
        {
            "day": day["day"],
            **{name: size(day[name]) for name in ("events", "levels", "episodes")},
            "met on the tape": "; ".join(f"{what}: {n:,}" for what, n in day["notes"].items()),
            "file": Path(day["file"]).name,
        }
        for day in result.days
    ]
    tables = [page.table("PnL of each day", list(pnl_rows.values())), page.table("Days", days)]
    if len(days) > _MOST_DAYS_IN_DETAIL:
        tables = [page.folded("Day by day", tables)]
    market = result.config.market
    return [
        page.heading("The data"),
        page.paragraph(
            f"The backtest {coverage(result.days)}. The tick is {size(market.tick_size)}, and the "
            f"size step {size(market.size_step)}."
        ),
        *tables,
        page.paragraph(
            "The tape never reacts to the maker, and a position larger than the best quote would "
            f"cost more to close than is charged here. Made by rmm_jax {__version__}."
        ),
        page.settings(result.config),
    ]
