"""Part of `make bench`: fitting a market, running it, and going from files to a report.

Usage: python benchmarks/fitted_speed.py TAPE [--to 13:00] [--out DIR]
"""

import argparse
import shutil
import time
from pathlib import Path

import jax
from speed import command, timed

import rmm_jax as rmm
from rmm_jax.calibration.generator import fit_model
from rmm_jax.calibration.moves import flow_of, usable_levels
from rmm_jax.calibration.split import LEVELS
from rmm_jax.cli.output import print_table, progress, start_logging
from rmm_jax.data.days import read_days
from rmm_jax.evaluation.batch import lanes_per_device, run_episodes
from rmm_jax.markets.regimes import scenario_of
from rmm_jax.support import devices, hardware
from rmm_jax.support.draws import words

EVENTS = 2000


def rates(config):
    """Events a second on all devices, without a maker and with one."""
    params, mesh = rmm.env_params(config, events=EVENTS, reward=None), devices.mesh()
    episodes, market = lanes_per_device() * mesh.size, params.market

    def bare(index):
        key = words(rmm.episode_key(0, index))
        start = market.start(key, scenario_of(key, 1))
        return jax.lax.fori_loop(0, EVENTS, lambda _, s: market.next_event(s, key)[0], start).book

    layout = {"mesh": mesh, "in_specs": devices.SPLIT, "out_specs": devices.SPLIT}
    run = rmm.jit(jax.shard_map(jax.vmap(bare), check_vma=False, **layout))
    indices = devices.put(jax.numpy.arange(episodes), mesh, devices.SPLIT)
    policy = rmm.load_policy("at-best")
    works = {
        "the generator": lambda: run(indices),
        "at-best in it": lambda: run_episodes(policy, params, episodes).result,
    }
    for name, work in works.items():
        row = timed(work, episodes * EVENTS)
        yield name, f"{row['per_second'] / 1e6:.2f} ± {row['se'] / 1e6:.2f} M events a second"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tape", type=Path)
    parser.add_argument("--to", help="the end of the fit, as for `rmm calibrate market`")
    parser.add_argument("--out", type=Path, default=Path("runs/bench"))
    arguments = parser.parse_args()
    start_logging()
    jax.config.update("jax_num_cpu_devices", hardware.cores())
    out, tape = arguments.out / "fitted", arguments.tape
    shutil.rmtree(out, ignore_errors=True)  # its own last run, which training would reuse
    cache, config = out / "cache", out / "stock.toml"
    to = ["--to", arguments.to] if arguments.to else []
    rows = {"calibrate market": command(cache, "calibrate", "market", tape, *to, "--out", config)}
    rows["train --stage C"] = command(
        cache, "train", "--stage", "C", "--config", config, "--out", out
    )
    held_out = ("--from", rmm.load_config(config).market.hours[1], "--config", config)
    policies = ("--policy", out / "C", "at-best", "glft:1e-3")
    rows["evaluate backtest"] = command(cache, "evaluate", "backtest", tape, *held_out, *policies)

    started, day = time.perf_counter(), next(read_days(tape, rmm.load_config(), levels=LEVELS))
    flow = flow_of(day, *day.trimmed(0), usable_levels(day, *day.trimmed(0)))
    fit_model(flow, 0, progress)
    rows[f"fitting a whole day, {flow.events:,} events"] = f"{time.perf_counter() - started:.0f} s"
    rows |= dict(rates(config))
    print_table(
        hardware.describe(), [{"": name, "measured": value} for name, value in rows.items()]
    )


if __name__ == "__main__":
    main()
