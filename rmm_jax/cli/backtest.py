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
        from rmm_jax.reports.backtest import write_report

        write_report(result, arguments.out)
    summary = result.summary()
    if arguments.json:
        print_json(summary)
        return
    title = f"{summary['episodes']:,} episodes of {arguments.episode_seconds:,} s"
    print_table(
        f"{title} (price × shares, ± a standard error)", backtest_table(summary["policies"])
    )
    print_table("Paired differences, for each episode", pair_table(summary["pairs"]))
    if arguments.out is not None:
        print_text(str(arguments.out / "report.html"))
