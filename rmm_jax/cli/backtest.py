"""`rmm evaluate backtest`."""

import argparse

from rmm_jax.backtesting.run import backtest
from rmm_jax.cli.output import print_json, print_table, print_text, progress
from rmm_jax.evaluation.tables import backtest_table, pair_table
from rmm_jax.support.files import require_writable


def run(arguments: argparse.Namespace) -> None:
    if arguments.out is not None:
        require_writable(arguments.out)
    result = backtest(
        arguments.paths,
        arguments.policy,
        arguments.config,
        start=arguments.start,
        end=arguments.end,
        episode_seconds=arguments.episode_seconds,
        symbol=arguments.symbol,
        seed=arguments.seed,
        flattering=arguments.out is not None,
        progress=progress,
    )
    if arguments.out is not None:
        result.write_report(arguments.out)
    summary = result.summary()
    if arguments.json:
        print_json(summary)
        return
    length = "a day" if arguments.episode_seconds == "day" else f"{arguments.episode_seconds:,} s"
    title = f"{summary['episodes']:,} episodes of {length}"
    print_table(
        f"{title} (price × shares, ± a standard error)", backtest_table(summary["policies"])
    )
    for row in summary["policies"]:
        if row["sharpe"] is not None:
            print_text("{name}: Sharpe ratio {sharpe:.1f} ± {sem_sharpe:.1f} a year".format(**row))
    print_table("Paired differences, for each episode", pair_table(summary["pairs"]))
    if arguments.out is not None:
        print_text(str(arguments.out / "report.html"))
