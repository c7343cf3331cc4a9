"""`rmm evaluate backtest`."""

import argparse
from typing import Any

from rmm_jax.backtesting.run import backtest
from rmm_jax.cli.output import print_json, print_table, print_text, progress
from rmm_jax.evaluation.tables import backtest_table, pair_table
from rmm_jax.support.files import require_writable


def tape_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords that a backtest and a tuning share. Any --out is first proved writable."""
    if arguments.out is not None:
        require_writable(arguments.out)
    names = ("config", "start", "end", "episode_seconds", "symbol", "latency", "seed")
    return {name: getattr(arguments, name) for name in names} | {"progress": progress}


def run(arguments: argparse.Namespace) -> None:
    thorough = arguments.out is not None
    result = backtest(
        arguments.paths, arguments.policy, flattering=thorough, **tape_options(arguments)
    )
    if arguments.out is not None:
        result.write_report(arguments.out)
    summary = result.summary()
    if arguments.json:
        print_json(summary)
        return
    length = "a day" if arguments.episode_seconds == "day" else f"{arguments.episode_seconds:,} s"
    title = f"{summary['episodes']:,} episodes of {length}{result.informed}"
    print_table(
        f"{title} (price × shares, ± a standard error)", backtest_table(summary["policies"])
    )
    for row in summary["policies"]:
        if row["sharpe"] is not None:
            print_text("{name}: Sharpe ratio {sharpe:.1f} ± {sem_sharpe:.1f} a year".format(**row))
    print_table("Paired differences, for each episode", pair_table(summary["pairs"]))
    if arguments.out is not None:
        print_text(str(arguments.out / "report.html"))
