"""`rmm export`."""

import argparse

from rmm_jax.cli.output import print_json, print_text
from rmm_jax.config.loading import load_config, parse_override, with_settings
from rmm_jax.live.export import export_policy, made_for
from rmm_jax.live.exported import DESCRIPTION, FORMAT_VERSION, GRAPH
from rmm_jax.support.files import read_json


def run(arguments: argparse.Namespace) -> None:
    config = load_config(arguments.settings) if arguments.settings else made_for(arguments.policy)
    config = with_settings(config, dict(map(parse_override, arguments.set)))
    names = [source.partition("=")[0].strip() for source in arguments.signal]
    out = export_policy(arguments.policy, arguments.out, config, signals=names)
    about = read_json(out / DESCRIPTION, FORMAT_VERSION)
    if arguments.json:
        del about["initial"], about["cases"]
        print_json(about)
        return
    signals = ", ".join(about["signals"]["names"]) or "none"
    print_text(
        f"{out / GRAPH}: a decision every {about['clock']['decision_seconds']:g} s, a cap of "
        f"{about['max_inventory']} lots, orders on a side: {about['orders']}, signals: {signals}"
    )
    books, tipped = about["checked"]["books"], about["checked"]["tipped_by_rounding"]
    exceptions = f", but for {tipped} where a float's last digit decides" if tipped else ""
    print_text(f"It gives JAX's decisions on {books:,} drawn books{exceptions}.")
