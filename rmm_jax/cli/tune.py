"""`rmm tune`."""

import argparse

from rmm_jax.cli.backtest import portfolio_options
from rmm_jax.cli.output import print_json, print_table, print_text
from rmm_jax.tuning.search import tune


def run(arguments: argparse.Namespace) -> None:
    with portfolio_options(arguments) as options:
        result = tune(
            policy=arguments.policy,
            search=arguments.search,
            folds=arguments.folds,
            trials=arguments.trials,
            **options,
        )
    written = None if arguments.out is None else result.write_report(arguments.out)
    if arguments.json:
        print_json(result.summary())
        return
    print_table(*result.table())
    print_table("Out of sample, by instrument", result.instrument_table())
    print_text(result.verdict)
    if written is not None:
        print_text(str(written))
