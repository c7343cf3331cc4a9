"""`rmm tune`."""

import argparse

from rmm_jax.cli.backtest import tape_options
from rmm_jax.cli.output import print_json, print_table, print_text
from rmm_jax.tuning.search import tune


def run(arguments: argparse.Namespace) -> None:
    result = tune(
        arguments.paths,
        arguments.policy,
        arguments.search,
        folds=arguments.folds,
        trials=arguments.trials,
        **tape_options(arguments),
    )
    written = None if arguments.out is None else result.write_report(arguments.out)
    if arguments.json:
        print_json(result.summary())
        return
    print_table(*result.table())
    print_text(result.verdict)
    if written is not None:
        print_text(str(written))
