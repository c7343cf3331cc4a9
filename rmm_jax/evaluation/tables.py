"""Results as rows of text, for the terminal, the docs and the report alike."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rmm_jax.evaluation.statistics import half_interval

Table = list[dict[str, str]]
_DUST = 1e-15  # what a sum of floats leaves of a true zero


def figure(value: float | None, layout: str = ".3f") -> str:
    return "n/a" if value is None or np.isnan(value) else format(value, layout)


def to_its_error(value: float, error: float | None) -> str:
    """The error to one digit (or two, if the first is 1), and the value to the same place."""
    if error == 0:
        return f"{value:.4g} ± 0"
    if error is None or not error > 0:
        return f"{value:.4g}"
    places = -math.floor(math.log10(error / 2))
    return " ± ".join(f"{round(x, places):z.{max(places, 0)}f}" for x in (value, error))


def policy_table(policies: Sequence[dict[str, Any]]) -> Table:
    """A policy's rivals stand under it."""
    table = []
    for policy in policies:
        table.append(_policy_row(policy["name"], policy))
        for rival in policy.get("rivals", ()):
            table.append(_policy_row(f"  rival {rival['name']}", rival))
    return table


def with_columns_for_rivals(figures: dict[str, Any]) -> dict[str, Any]:
    """A policy's figures as one row of a CSV."""
    row = {column: value for column, value in figures.items() if column != "rivals"}
    for number, rival in enumerate(figures.get("rivals", ()), start=1):
        row |= {f"rival_{number}_{column}": value for column, value in rival.items()}
    return row


def _policy_row(label: str, row: dict[str, Any]) -> dict[str, str]:
    return {
        "policy": label,
        "mean PnL": with_error(row["mean_pnl"], row["sem_pnl"], 3),
        "sd": money(row["sd_pnl"], 3),
        "worst 5%": money(row["cvar5_pnl"], 3),
        "mean |q|": f"{row['mean_abs_inventory']:.2f}",
        "fills": f"{row['mean_fills']:.1f}",
    }


def money(value: float | None, places: int = 2, sign: str = "") -> str:
    """To so many places, or to two digits if that would show nothing of it."""
    if value is not None and _DUST < abs(value) < 10**-places:
        places = 1 - math.floor(math.log10(abs(value)))
    return figure(value, f"{sign}z,.{places}f")


def with_error(value: float | None, error: float | None, places: int = 2, sign: str = "") -> str:
    return f"{money(value, places, sign)} ± {money(error, places)}"


def size(value: float | None) -> str:
    """Every digit, of a whole number or a fraction."""
    return figure(value, ",.12g")


def as_text(title: str, rows: Table) -> str:
    lines = [list(rows[0]), *(list(row.values()) for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join([title, *("  ".join(map(str.rjust, line, widths)) for line in lines)])


def backtest_table(policies: Sequence[dict[str, Any]]) -> Table:
    return [
        {
            "policy": row["name"],
            "total PnL": money(row["total_pnl"]),
            "an episode": with_error(row["mean_pnl"], row["sem_pnl"]),
            "bps": money(row["pnl_bps"]),
            "shares": size(row["shares_traded"]),
            "time quoted": f"{row['share_of_time_quoted']:.0%}",
            "drawdown": money(row["drawdown"]),
            "break-even rebate": money(row["break_even_rebate"]),
        }
        for row in policies
    ]


def sum_table(policies: Sequence[dict[str, Any]]) -> Table:
    """Of a portfolio. Its instruments' shares and ticks differ, and their money does not."""
    table = backtest_table(policies)
    for row, policy in zip(table, policies, strict=True):
        del row["shares"], row["break-even rebate"]
        row["value traded"] = money(policy["value_traded"], 0)
    return table


def instrument_table(policies: Sequence[dict[str, Any]]) -> Table:
    """The rows of `backtest_table` for each instrument of a portfolio."""
    return [
        {"instrument": name} | backtest_table([policy["instruments"][name]])[0]
        for name in policies[0]["instruments"]
        for policy in policies
    ]


def pair_table(pairs: Sequence[dict[str, Any]]) -> Table:
    def p_value(p: float | None) -> str:
        if p is not None and p < 1e-16:
            return "<1e-16"
        return figure(p, ".2g")

    return [
        {
            "pair": f"{row['a']} − {row['b']}",
            "difference": with_error(row["mean_diff"], row["sem_diff"], 3, "+"),
            "t-test p": p_value(row["t_p_value"]),
            "Wilcoxon p": p_value(row["wilcoxon_p_value"]),
        }
        for row in pairs
    ]


def by_variant(rows: Sequence[dict[str, Any]]) -> dict[str, dict[str, dict[int, dict[str, Any]]]]:
    """A study's rows by test, then variant, then seed."""
    grouped: dict[str, dict[str, dict[int, dict[str, Any]]]] = {}
    for row in rows:
        test = f"{row['flow']}, {row['episodes']:,.0f} × {row['events']:,.0f} events"
        grouped.setdefault(test, {}).setdefault(str(row["variant"]), {})[int(row["seed"])] = row
    return grouped


def study_tables(rows: Sequence[dict[str, Any]]) -> dict[str, Table]:
    """For each test: medians over seeds, and the change from the first variant, seed by seed."""
    tables = {}
    for test, variants in by_variant(rows).items():
        first = next(iter(variants.values()))
        tables[test] = [_variant_row(name, seeds, first) for name, seeds in variants.items()]
    return tables


def _variant_row(
    name: str, seeds: dict[int, dict[str, Any]], base: dict[int, dict[str, Any]]
) -> dict[str, str]:
    def median(column: str) -> float:
        cells = [row[column] for row in seeds.values()]
        return np.nan if {None, ""} & set(cells) else float(np.median(cells))

    def change(column: str) -> str:
        changes = np.array(
            [row[column] - base[seed][column] for seed, row in seeds.items() if seed in base]
        )
        if seeds is base or not changes.size:
            return ""
        interval = half_interval(changes)
        if interval is None:
            return f"{changes.mean():+.3f}"
        return f"{changes.mean():+.3f} ± {interval:.3f}"

    return {
        "variant": name,
        "median PnL": f"{median('mean_pnl'):.3f} ± {figure(median('sem_pnl'))}",
        "by seed": ", ".join(f"{row['mean_pnl']:.3f}" for row in seeds.values()),
        "sd": figure(median("sd_pnl")),
        "worst 5%": f"{median('cvar5_pnl'):.3f}",
        "mean |q|": f"{median('mean_abs_inventory'):.2f}",
        "Δ mean (95%)": change("mean_pnl"),
        "Δ worst 5% (95%)": change("cvar5_pnl"),
    }
