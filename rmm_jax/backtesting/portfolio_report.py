"""The report of a portfolio: the sum's page, a page for each instrument, and the CSV files."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rmm_jax import __version__
from rmm_jax.backtesting import figures, report
from rmm_jax.backtesting.ledger import PARTS
from rmm_jax.backtesting.portfolio import FEWEST_TO_CORRELATE, PortfolioResult
from rmm_jax.backtesting.report import Summaries
from rmm_jax.backtesting.result import FEWEST_DAYS
from rmm_jax.backtesting.variants import HONEST, QUEUE_MODELS
from rmm_jax.evaluation import page, statistics
from rmm_jax.evaluation.tables import (
    Table,
    figure,
    instrument_table,
    money,
    pair_table,
    size,
    sum_table,
    with_error,
)
from rmm_jax.support.files import staged, write_atomically, write_csv, write_frame
from rmm_jax.support.plotting import image, new_figure, styles
from rmm_jax.support.progress import Progress

_PAGES = "instruments"
_MOST_IN_A_TABLE, _MOST_NAMED, _MOST_ROWS_UNFOLDED = 6, 60, 10


def write_report(result: PortfolioResult, out: Path, progress: Progress) -> Path:
    files = _file_names(list(result.instruments))
    days = (
        {"instrument": instrument, "policy": name, "day": day, "pnl": float(f"{pnl:z.12g}")}
        for instrument, its_result in result.instruments.items()
        for name in result.policies
        for day, pnl in zip(*its_result.daily_pnl(name), strict=True)
    )
    with staged(out) as stage, progress("writing", len(files), "pages") as advance:
        write_csv(stage / "days.csv", days)
        write_frame(stage / "episodes.csv", result.episodes())
        write_frame(stage / "fills.csv", result.fills())
        write_frame(stage / "orders.csv", result.orders())
        write_atomically(stage / "report.html", _render(result, files))
        for name, its_result in result.instruments.items():
            back = page.link(page.Link("Back to the portfolio", "../report.html"))
            write_atomically(stage / files[name], report.render(its_result, name, [back]))
            advance(1)
    return out / "report.html"


def _file_names(names: list[str]) -> dict[str, str]:
    """A name may have any letters, and a file's may not."""
    files: dict[str, str] = {}
    taken = set[str]()
    for name in names:
        stem = re.sub(r"[^A-Za-z0-9_-]", "_", name)[:100]
        while stem.lower() in taken:
            stem += "_"
        taken.add(stem.lower())
        files[name] = f"{_PAGES}/{stem}.html"
    return files


def _render(result: PortfolioResult, files: dict[str, str]) -> str:
    summary = result.summary()
    policies = summary["policies"]
    parts = [
        *_headline(result, summary),
        *_instruments(policies, files),
        *_correlations(result),
        *_money(result, policies),
    ]
    if summary["pairs"]:
        differences = page.table(
            "Differences in the sum, for each episode", pair_table(summary["pairs"])
        )
        parts += [page.heading("Which policy is better?"), differences]
    parts += _data(result, policies)
    title = f"Backtest: {report.portfolio_subject(summary['days'])}{result.informed}"
    return page.page(title, parts)


def _headline(result: PortfolioResult, summary: dict[str, Any]) -> list[str]:
    days = statistics.count_days(result.episode_days)
    table = sum_table(summary["policies"])
    for row, policy in zip(table, summary["policies"], strict=True):
        if days >= FEWEST_DAYS:
            row["Sharpe"] = with_error(policy["sharpe"], policy["sem_sharpe"], 1)
    warnings = list(summary["overlaps"])
    warnings += [f"{s['instrument']}: {s['warning']}" for s in summary["signals"] if s["warning"]]
    if result.warning_of_zones:
        warnings.append(result.warning_of_zones)
    shown = [page.paragraph(f"Warning: {warning}.") for warning in warnings]
    if len(shown) > _MOST_ROWS_UNFOLDED:
        shown = [shown[0], page.folded(f"{len(shown) - 1} more warnings", shown[1:])]
    return [
        page.paragraph(
            f"{result.episode_count:,} episodes on {days:,} day(s). Each instrument is played in "
            "its own book, with no shared limit and no hedge. Money is added as it is, so the sum "
            "takes one currency for all."
        ),
        *shown,
        page.table("The sum", table),
        page.picture(image(_by_day(result)), "The sum's PnL, with open inventory at the mid."),
        page.paragraph(
            "± is a standard error that allows for episodes of one day being alike, across "
            "instruments too. The drawdown is the largest fall of the sum, event by event. "
            f"A Sharpe ratio is for a year, and needs {FEWEST_DAYS} days."
        ),
    ]


def _instruments(policies: Summaries, files: dict[str, str]) -> list[str]:
    parts = [page.heading("Each instrument")]
    if len(files) > _MOST_IN_A_TABLE:
        caption = "Each instrument's total PnL, in order of the first policy's."
        parts.append(page.picture(image(_totals(policies)), caption))
    parts.append(page.paragraph("Each name leads to its own page, as if it had been run alone."))
    for policy in policies:
        rows: list[dict[str, Any]] = list(instrument_table([policy]))
        for row in rows:
            row["instrument"] = page.Link(row["instrument"], files[row["instrument"]])
            del row["policy"]
        table = page.table(policy["name"], rows)
        is_folded = len(rows) > _MOST_ROWS_UNFOLDED and policy is not policies[0]
        parts.append(page.folded(policy["name"], [table]) if is_folded else table)
    return parts


def _correlations(result: PortfolioResult) -> list[str]:
    names = list(result.instruments)
    days = statistics.count_days(result.episode_days)
    if len(names) < 2 or days < FEWEST_TO_CORRELATE:
        return []
    parts = [
        page.heading("How the instruments' days correlate"),
        page.paragraph(
            "Of their daily PnL, on the days that both were played, if those are "
            f"{FEWEST_TO_CORRELATE} or more. Over {days:,} day(s), chance alone gives about "
            f"±{(days - 1) ** -0.5:.2f}."
        ),
    ]
    for policy in result.policies:
        found = result.correlations(policy)
        between = found[np.triu_indices(len(names), 1)]
        if np.isnan(between).all():
            continue
        title = f"{policy}: {np.nanmean(between):+.2f} on average"
        if len(names) > _MOST_IN_A_TABLE:
            parts.append(page.picture(image(_heat_map(found, names)), f"{title}."))
            continue
        rows = [
            {"": one} | {other: figure(r, "+.2f") for other, r in zip(names, row, strict=True)}
            for one, row in zip(names, found, strict=True)
        ]
        parts.append(page.table(title, rows))
    return parts


def _money(result: PortfolioResult, policies: Summaries) -> list[str]:
    split = [
        {
            "policy": policy["name"],
            **{part.replace("_", " "): money(policy[part]) for part in PARTS},
            "total": money(policy["total_pnl"]),
        }
        for policy in policies
    ]
    parts = [page.heading("Where the money went"), page.table("The sum, split", split)]
    if under_other_rules := _under_other_rules(result):
        parts += [
            page.heading("How much rests on the rules"),
            page.paragraph(
                "The sum under rules that many backtests use, under each queue model, and with any "
                "signals later. An instrument's own page explains each."
            ),
            page.table("Under other rules", under_other_rules),
        ]
    return parts


def _under_other_rules(result: PortfolioResult) -> Table:
    table = []
    for name in result.policies:
        played = [its_result.variants[name] for its_result in result.instruments.values()]
        shared = [rules for rules in played[0] if all(rules in others for others in played)]
        if shared == [HONEST]:
            return []
        for rules in shared:
            pnl = result.summed(name, "pnl", rules)
            changes = pnl - result.pnl(name)
            error = len(changes) * statistics.error_in_time(changes, result.episode_days)
            is_honest = rules == HONEST
            table.append(
                {
                    "policy": name if is_honest else "",
                    "rules": f"queue: {rules}" if rules in QUEUE_MODELS else rules,
                    "total PnL": money(pnl.sum()),
                    "change": "" if is_honest else with_error(changes.sum(), error, sign="+"),
                }
            )
    return table


def _data(result: PortfolioResult, policies: Summaries) -> list[str]:
    terms = [
        {
            "instrument": name,
            "days": size(sum(day["episodes"] > 0 for day in its_result.days)),
            **{
                term.replace("_", " "): size(its_result.terms()[term])
                for term in ("episodes", "tick_size", "size_step", "lot_size")
            },
            "multiplier": size(its_result.config.market.multiplier),
            "clock": its_result.zone or "no zone",
        }
        for name, its_result in result.instruments.items()
    ]
    # The space keeps a policy that is called "day" out of the first column.
    days = [
        {"day": day}
        | {f"{policy['name']} ": money(policy["daily_pnl"][day]) for policy in policies}
        for day in policies[0]["daily_pnl"]
    ]
    parts = [page.heading("The data")]
    for title, rows in (("The sum of each day", days), ("Each instrument's terms", terms)):
        table = page.table(title, rows)
        parts.append(page.folded(title, [table]) if len(rows) > _MOST_ROWS_UNFOLDED else table)
    return [*parts, page.paragraph(f"Made by rmm_jax {__version__}.")]


def _by_day(result: PortfolioResult) -> Figure:
    """Each day is one unit wide."""
    days = list(np.unique(result.episode_days))
    middles = [day + 0.5 for day in range(len(days))]
    picture, (total, *daily) = new_figure(1, min(len(days), 2), height=2.2, sharex=True)
    for name, style in styles(result.policies).items():
        running = list(result.running_pnl(name))
        across = [day + np.arange(1, len(sums) + 1) / len(sums) for day, sums in enumerate(running)]
        total.plot(np.hstack([0, *across]), np.hstack([0, *running]), **style)
        for each in daily:
            each.plot(middles, result.daily_pnl(name)[1], ".", color=style["color"])
    figures.label_some(picture.axes[-1], middles, days)
    figures.zero_line(total, "PnL so far (currency)")
    for each in daily:
        figures.zero_line(each, "PnL of the day")
    figures.legend_above(picture, total)
    return picture


def _totals(policies: Summaries) -> Figure:
    picture, (axes,) = new_figure(height=2.8)
    of_the_first = policies[0]["instruments"]
    names = sorted(of_the_first, key=lambda name: -of_the_first[name]["total_pnl"])
    looks = styles([policy["name"] for policy in policies]).values()
    for policy, style in zip(policies, looks, strict=True):
        totals = [policy["instruments"][name]["total_pnl"] for name in names]
        axes.plot(totals, "o", markersize=4, color=style["color"], label=style["label"])
    _name_the_ticks(axes.xaxis, names, rotation=90)
    figures.zero_line(axes, "total PnL (currency)")
    figures.legend_above(picture, axes)
    return picture


def _heat_map(correlations: np.ndarray, names: list[str]) -> Figure:
    picture, (axes,) = new_figure(height=min(3 + len(names) / 15, 6.5))
    shown = axes.imshow(correlations, cmap="RdBu_r", vmin=-1, vmax=1)
    picture.colorbar(shown, label="correlation", shrink=0.7)
    _name_the_ticks(axes.xaxis, names, rotation=90)
    _name_the_ticks(axes.yaxis, names, rotation=0)
    return picture


def _name_the_ticks(axis: Any, names: list[str], rotation: int) -> None:
    step = -(-len(names) // _MOST_NAMED)
    labels = [name if len(name) <= 16 else f"{name[:15]}…" for name in names[::step]]
    places = range(0, len(names), step)
    axis.set_ticks(places, labels, rotation=rotation, fontsize=7, parse_math=False)
