"""`rmm inspect`. It loads no JAX."""

import argparse

from rmm_jax.cli.output import print_json, print_table, print_text, progress
from rmm_jax.data.inspection import inspect
from rmm_jax.data.options import checked_options
from rmm_jax.reports.inspection import remarks, tables, write_page
from rmm_jax.support.files import require_writable


def run(arguments: argparse.Namespace) -> None:
    if arguments.out is not None:
        require_writable(arguments.out)
    asked = checked_options(
        arguments.config,
        {
            "start": arguments.start,
            "end": arguments.end,
            "episode_seconds": arguments.episode_seconds,
        },
    )
    found = inspect(arguments.paths, asked.config, arguments.symbol, asked.hours, progress)
    page = None if arguments.out is None else write_page(found, arguments.out)
    if arguments.json:
        print_json(found.summary())
        return
    for title, rows in tables(found).items():
        print_table(title, rows)
    for remark in remarks(found):
        print_text(remark)
    if page is not None:
        print_text(str(page))
