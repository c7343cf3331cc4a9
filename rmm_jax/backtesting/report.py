"""The report of a backtest: one page, and its episodes, fills and orders as CSV."""

import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from rmm_jax import __version__
from rmm_jax.backtesting import figures
from rmm_jax.backtesting.days import coverage
from rmm_jax.backtesting.ledger import PARTS
from rmm_jax.backtesting.result import FEWEST_DAYS, BacktestResult
from rmm_jax.backtesting.variants import FLATTERING, HONEST, QUEUE_MODELS, longer_lags
from rmm_jax.data.levels.stripping import LEVELS
from rmm_jax.evaluation import page, statistics
from rmm_jax.evaluation.tables import Table, backtest_table, figure, money, pair_table, size
from rmm_jax.support.files import staged, write_atomically, write_frame
from rmm_jax.support.plotting import image

Rows = list[dict[str, Any]]  # each policy's summary
_MOST_DAYS_IN_DETAIL = 5
_FLATTERY = (
    "No queue: any trade at the maker's price fills it, however many orders were there first.",
    "Whole orders: a trade of one share fills the maker's whole order.",
    "No delay: quotes are in the book the moment that they are decided.",
    "Inventory at the mid: what is left at the end is valued at the mid, and not traded.",
)


def write_report(result: BacktestResult, out: Path) -> Path:
    with staged(out) as stage:
        for name in ("episodes", "fills", "orders"):
            write_frame(stage / f"{name}.csv", getattr(result, name)())
        write_atomically(stage / "report.html", _render(result))
    return out / "report.html"


def _render(result: BacktestResult) -> str:
    summary, days = result.summary(), [day for day in result.days if day["episodes"]]
    rows, span = summary["policies"], days[0]["day"] + f" to {days[-1]['day']}" * (len(days) > 1)
    parts = [
        *_headline(result, rows, len(days)),
        *_signals(result),
        *_money(result, rows),
        *_orders(result, rows),
        *_queues(result, days[0]["by_level"]),
        *_illusion(result),
    ]
    if summary["pairs"]:
        parts += [
            page.heading("Which policy is better?"),
            page.table("Differences in PnL, for each episode", pair_table(summary["pairs"])),
        ]
    return page.page(
        f"Backtest: {days[0]['symbol']} {span}{result.informed}", [*parts, *_data(result)]
    )


def _headline(result: BacktestResult, rows: Rows, days: int) -> list[str]:
    maker, table = result.config.maker, backtest_table(rows)
    for shown, row in zip(table, rows, strict=True) if days >= FEWEST_DAYS else ():
        shown["Sharpe"] = f"{figure(row['sharpe'], '.1f')} ± {figure(row['sem_sharpe'], '.1f')}"
    picture, caption = (
        (figures.by_day, "The running total of PnL, and each day's own.")
        if days > _MOST_DAYS_IN_DETAIL
        else (
            figures.through_time,
            "PnL so far, with open inventory at the mid; and the inventory.",
        )
    )
    return [
        page.paragraph(
            f"{len(result.pnl(rows[0]['name'])):,} episodes on {days:,} day(s), each of which "
            f"starts flat. Orders of {size(maker.lot_size)} reach the book "
            f"{1000 * maker.delay_seconds:g} ms after each decision."
        ),
        *(page.paragraph(f"Warning: {overlap}.") for overlap in result.overlaps),
        *signal_warnings(result.signals),
        page.table("Results", table),
        page.picture(image(picture(result)), caption),
        page.paragraph(
            "Money is price × size, and ± is a standard error that allows for neighbouring "
            "episodes, and those of one day, being alike. bps is PnL in basis points of the value "
            "traded. The break-even rebate is what the venue would have to pay, in ticks a share, "
            "for the PnL before "
            f"fees to be zero. A Sharpe ratio is for a year, and needs {FEWEST_DAYS} days. Never "
            "quoting scores zero, so read PnL beside volume."
        ),
    ]


def signal_warnings(signals: Rows) -> list[str]:
    return [page.paragraph(f"Warning: {own['warning']}.") for own in signals if own["warning"]]


def signal_table(signals: Rows) -> str:
    def row(own: dict[str, Any]) -> dict[str, str]:
        moves = [(f"{s} s before", x) for s, x in reversed(own["before"].items())]
        moves += [(f"{s} s after", x) for s, x in own["after"].items()]
        name = own["name"] + " (informed)" * own["informed"]
        cells = {when: figure(value, "+.2f") for when, value in moves}
        return {"signal": name, "decisions with it": f"{own['share']:.0%}", **cells}

    return page.table("Correlation with the mid's move", list(map(row, signals)))


def _signals(result: BacktestResult) -> list[str]:
    if not result.signals:
        return []
    lags = _under(result, longer_lags(result.config.signal))
    return [
        page.heading("The signals"),
        page.paragraph(
            "Each row counts from when the maker can see it. A forecast is correlated with the "
            "moves after it, and weakly. A strong figure that ends at the length of your bars is "
            "the mark of a leak; a weak leak cannot be told from a forecast."
        ),
        signal_table(result.signals),
        *([page.table("As the signals come later", lags)] if lags else []),
    ]


def _money(result: BacktestResult, rows: Rows) -> list[str]:
    def split(row: dict[str, Any]) -> dict[str, str]:
        parts = {part.replace("_", " "): money(row[part]) for part in PARTS}
        bps = f"{money(row['pnl_bps'])} ± {money(row['sem_bps'])}"
        totals = {"total": money(row["total_pnl"]), "value traded": money(row["value_traded"])}
        return {"policy": row["name"], **parts, **totals, "bps": bps}

    return [
        page.heading("Where the money went"),
        page.paragraph(
            "Spread is each fill's distance from the mid just before it. Adverse selection is what "
            "the mid then did until the episode's end. Closing is the cost of trading the last "
            "inventory at the best recorded price."
        ),
        page.table("PnL, split", list(map(split, rows))),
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


def _orders(result: BacktestResult, rows: Rows) -> list[str]:
    table = [
        {
            "policy": row["name"],
            "orders": size(row["orders"]),
            "filled": figure(row["share_of_orders_filled"], ".1%"),
            "for each fill": figure(row["orders_for_each_fill"], ".1f"),
            "life (s)": figure(row["median_order_seconds"], ".3g"),
            "ahead when placed": size(row["median_ahead_when_placed"]),
            "when filled": size(row["median_ahead_when_filled"]),
        }
        for row in rows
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
    if any(row["shares_taken"] for row in rows):
        kinds = {
            name: {"passive": ~own.fills["taken"], "taken": own.fills["taken"]}
            for name, own in result.ledgers.items()
        }
        parts.append(
            page.table("Markouts in ticks, by kind of fill", _markouts(result, "kind", kinds))
        )
    for moment in ("placed", "filled"):
        if by_place := _markouts_by_place(result, f"ahead_when_{moment}"):
            title = f"Markouts in ticks, by the size ahead when the order was {moment}"
            parts.append(page.table(title, by_place))
    return parts


def _markouts_by_place(result: BacktestResult, column: str) -> Table:
    """Orders at the very front, and the others in three groups of about as many fills."""
    groups = {}
    for name, ledger in result.ledgers.items():
        ahead = ledger.fills[column]
        behind = ahead[ahead > 0]
        edges: Any = np.quantile(behind, [1 / 3, 2 / 3, 1], method="lower") if len(behind) else []
        groups[name] = {"none": ahead == 0} | {
            f"up to {size(high)}": (ahead > low) & (ahead <= high)
            for low, high in itertools.pairwise([0, *np.unique(edges)])
        }
    return _markouts(result, "ahead", groups)


def _markouts(
    result: BacktestResult, title: str, groups: dict[str, dict[str, np.ndarray]]
) -> Table:
    """`groups` picks out each policy's fills."""
    table = []
    for name, ledger in result.ledgers.items():
        for label, chosen in groups[name].items():
            shares = size(np.abs(ledger.fills["shares"][chosen]).sum())
            marks = {f"{s} s": figures.markout(ledger, s, chosen) for s in (1, 10, 60)}
            row = {"policy": name, title: label, "fills": size(int(chosen.sum())), "shares": shares}
            row |= {when: f"{money(x, sign='+')} ± {money(se)}" for when, (x, se) in marks.items()}
            table += [row] * bool(chosen.any())
    return table


def _queues(result: BacktestResult, by_level: bool) -> list[str]:
    if not (table := _under(result, QUEUE_MODELS)):
        return []
    source = (
        "This tape does not say where in a queue a cancellation stood. The results above take "
        f"market.queue = {result.config.market.queue}. The three need not bracket the truth."
        if by_level
        else "This tape names every order, so the first row is exact. The others show how wrong "
        f"a feed of its trades and best {LEVELS} price levels would have been."
    )
    models = (
        "With back, every cancellation stood behind the maker; with front, ahead of it; with even, "
        "in proportion to the sizes."
    )
    if not by_level:
        table = [row | {"rules": row["rules"].replace(HONEST, "exact")} for row in table]
    return [
        page.heading("How much rests on the queue model"),
        page.paragraph(f"{source} {models}"),
        page.table("Under each queue model", table),
    ]


def _illusion(result: BacktestResult) -> list[str]:
    if not (table := _under(result, FLATTERING)):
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


def _under(result: BacktestResult, rules: Iterable[str]) -> Table:
    """Each policy under its honest rules and under these; empty if it has not played them."""
    rows = []
    for name in result.ledgers:
        played = result.under([HONEST, *rules], name)
        for rule, episodes in played.items() if len(played) > 1 else ():
            pnl, shares = episodes["pnl"], episodes["shares_traded"].sum()
            change = pnl - played[HONEST]["pnl"]
            error = len(change) * statistics.error_in_time(change, episodes["day"])
            each = money(result.in_ticks(pnl.sum()) / shares, sign="+") if shares else ""
            rows.append(
                {
                    "policy": name * (rule == HONEST),
                    "rules": rule,
                    "total PnL": money(pnl.sum()),
                    "change": f"{money(change.sum(), sign='+')} ± {money(error)}"
                    * (rule != HONEST),
                    "shares": size(shares),
                    "ticks a share": each,
                }
            )
    return rows


def _data(result: BacktestResult) -> list[str]:
    daily = {name: dict(zip(*result.daily_pnl(name), strict=True)) for name in result.ledgers}
    pnl = [
        {"day": day, **{f"{name} ": money(own[day]) for name, own in daily.items()}}
        for day in next(iter(daily.values()))
    ]
    days = [
        {
            "day": day["day"],
            **{name: size(day[name]) for name in ("events", "levels", "episodes")},
            "met on the tape": "; ".join(f"{what}: {n:,}" for what, n in day["notes"].items()),
            "file": Path(day["file"]).name,
        }
        for day in result.days
    ]
    tables = [page.table("PnL of each day", pnl), page.table("Days", days)]
    market = result.config.market
    return [
        page.heading("The data"),
        page.paragraph(
            f"The backtest {coverage(result.days)}. The tick is {size(market.tick_size)}, and the "
            f"size step {size(market.size_step)}."
        ),
        *([page.folded("Day by day", tables)] if len(days) > _MOST_DAYS_IN_DETAIL else tables),
        page.paragraph(
            "The tape never reacts to the maker, and a position larger than the best quote would "
            f"cost more to close than is charged here. Made by rmm_jax {__version__}."
        ),
        page.settings(result.config),
    ]
