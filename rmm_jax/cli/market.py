"""`rmm calibrate market`."""

import argparse

from rmm_jax.calibration.market import calibrate_market
from rmm_jax.calibration.split import read_split
from rmm_jax.cli.output import print_json, print_table, print_text, progress
from rmm_jax.config.checks import require_whole
from rmm_jax.config.loading import save_config, with_settings
from rmm_jax.config.schema import MAX_SEED
from rmm_jax.reports.scorecard import render, verdict_table
from rmm_jax.support.errors import InputError
from rmm_jax.support.files import require_writable_file, staged, write_atomically


def run(arguments: argparse.Namespace) -> None:
    out, base = arguments.out, arguments.config
    require_whole("the seed", arguments.seed, 0, MAX_SEED)
    require_writable_file(out)
    files = {
        "config": out,
        "model": out.with_suffix(".market"),
        "scorecard": out.with_suffix(".html"),
    }
    if len(set(files.values())) < len(files):
        raise InputError(f"--out names the configuration, so call it {out.with_suffix('.toml')}")
    times = (arguments.start, arguments.end, arguments.until)
    split = read_split(arguments.paths, base, arguments.symbol, times, progress)
    with staged(out.parent) as stage:
        model = stage / files["model"].name
        config, card = calibrate_market(split, base, model, arguments.seed, progress)
        config = with_settings(config, {"market.model": str(files["model"])})
        save_config(stage / out.name, config, out.parent)
        write_atomically(stage / files["scorecard"].name, render(card, split, config))
    if arguments.json:
        print_json(card.summary() | {name: str(path) for name, path in files.items()})
        return
    print_table("Against the held-out tape", verdict_table(card.summary()))
    print_text("Wrote {config}, {model} and {scorecard}".format(**files))
