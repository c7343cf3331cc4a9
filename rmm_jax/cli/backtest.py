"""`rmm evaluate backtest`."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rmm_jax.backtesting.run import backtest
from rmm_jax.cli.output import print_json, print_table, print_text, progress
from rmm_jax.cli.workers import executor_for
from rmm_jax.data.portfolio import paths_by_name
from rmm_jax.evaluation.tables import backtest_table, instrument_table, pair_table, sum_table
from rmm_jax.support.errors import InputError
from rmm_jax.support.files import require_writable


def tape_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords that say what to read. Any --out is first proved writable."""
    if arguments.out is not None:
        require_writable(arguments.out)
    names = ("config", "start", "end", "episode_seconds", "symbol", "latency", "seed")
    return {name: getattr(arguments, name) for name in names} | {"progress": progress}


@contextmanager
def portfolio_options(
    arguments: argparse.Namespace, may_use_processes: bool = False
) -> Iterator[dict[str, Any]]:
    """The keywords that a backtest and a tuning share, while their workers last.

    A tuning needs no processes, since its time goes on replaying, which threads do side by side.
    """
    if arguments.resume and arguments.out is None:
        raise InputError("--resume keeps finished work in a folder; give --out DIR")
    paths = paths_by_name(list(map(str, arguments.paths)))
    options = tape_options(arguments) | {
        "paths": paths,
        "settings": arguments.of_instruments,
        "resume": arguments.out if arguments.resume else None,
    }
    with executor_for(arguments, _bytes_in(paths) if may_use_processes else 0) as executor:
        yield options | {"executor": executor}


def _bytes_in(paths: list[Path] | dict[str, list[Path]]) -> int:
    named = [path for its in paths.values() for path in its] if isinstance(paths, dict) else paths
    files = (file for path in named for file in (path, *path.rglob("*")))
    return sum(file.stat().st_size for file in files if file.is_file())


def run(arguments: argparse.Namespace) -> None:
    thorough = arguments.out is not None and not arguments.no_report
    with portfolio_options(arguments, may_use_processes=True) as options:
        result = backtest(
            policies=arguments.policy, flattering=thorough, details=thorough, **options
        )
    if thorough:
        result.write_report(arguments.out, progress)
    summary = result.summary()
    if arguments.json:
        print_json(summary)
        return
    length = "a day" if arguments.episode_seconds == "day" else f"{arguments.episode_seconds:,} s"
    title = f"{summary['episodes']:,} episodes of {length}{result.informed}"
    title += " (price × shares, ± a standard error)"
    if "instruments" in summary:
        print_table("Each instrument", instrument_table(summary["policies"]))
        print_table(f"The sum, in one currency: {title}", sum_table(summary["policies"]))
    else:
        print_table(title, backtest_table(summary["policies"]))
    for row in summary["policies"]:
        if row["sharpe"] is not None:
            print_text("{name}: Sharpe ratio {sharpe:.1f} ± {sem_sharpe:.1f} a year".format(**row))
    print_table("Paired differences, for each episode", pair_table(summary["pairs"]))
    if thorough:
        print_text(str(arguments.out / "report.html"))
