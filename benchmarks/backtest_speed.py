"""`make bench-backtest`: the backtest beside hftbacktest in its order-by-order mode.

Usage: python benchmarks/backtest_speed.py ES.mbo.dbn.zst PYTHON_WITH_HFTBACKTEST

The file is Databento's sample of ESH4 on 25 December 2023. Reading and compiling are timed apart.
"""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import polars as pl

import rmm_jax as rmm
from rmm_jax.cli.output import print_table, start_logging
from rmm_jax.data.databento.records import read_records
from rmm_jax.data.sources import Source
from rmm_jax.data.tape import DAY, SECOND
from rmm_jax.support import hardware

START, SECONDS, TICK, SWEEP, REPEATS = 83_100, 3300, 0.25, 64, 7
TERMS = {"market.tick_size": TICK, "maker.lot_size": 1, "maker.delay_seconds": 0.001}


def timed(program, *arguments):
    seconds = []
    for _ in range(REPEATS + 1):
        started = time.perf_counter()
        result = jax.block_until_ready(program(*arguments))
        seconds.append(time.perf_counter() - started)
    return {"seconds": seconds[1:], "lots": np.ravel(result)[0], "first": seconds[0]}


def through_backtest(path, policy, hours):
    """As a user runs it: in windows of five minutes, and keeping a log of every order."""
    config, hours = rmm.load_config("default", TERMS), hours | {"episode_seconds": 300}
    first, *rest = (rmm.backtest(path, policy, config, **hours) for _ in range(REPEATS + 1))
    lots = first.summary()["policies"][0]["shares_traded"]
    return {"seconds": [r.run_seconds for r in rest], "lots": lots, "first": first.compile_seconds}


def peer(path, python):
    records = pl.concat(read_records(Source(path, "", 0, path), lambda _: None))
    start = records["ts_recv"][-1] // (DAY * SECOND) * DAY * SECOND + START * SECOND
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "records.npz"
        np.savez(file, **{name: records[name].to_numpy() for name in records.columns[:-1]})
        words = [
            python,
            Path(__file__).with_name("hftbacktest_peer.py"),
            "orders",
            file,
            start,
            SECONDS,
            TICK,
        ]
        return json.loads(subprocess.check_output(list(map(str, words))))


def main(path, python):
    start_logging()
    started = time.perf_counter()
    # One long episode, since that is what hftbacktest plays.
    hours = {"start": START, "end": START + SECONDS, "episode_seconds": SECONDS}
    recording = rmm.read_recording(path, rmm.load_config("default", TERMS), **hours)
    params, reading = recording.params(reward=None), time.perf_counter() - started
    events, at_best = len(recording.pieces[0].time), rmm.load_policy("at-best")

    def lots(policy, arrivals, params):
        market = replace(params.market, arrivals=arrivals)
        result = rmm.backtest_episode(policy, replace(params, market=market), 0)
        return result.fills, result.pnl

    def stacked(trees):
        return jax.device_put(jax.tree.map(lambda *leaves: np.stack(leaves), *trees))

    policies = stacked(rmm.load_policy(f"offset:{k // 8},{k % 8}") for k in range(SWEEP))
    delays = stacked(map(recording.arrivals, np.geomspace(0.001, 0.5, SWEEP)))
    runs = {"hftbacktest": (1, peer(path, python))}
    for name, count, program, arguments in (
        ("one policy", 1, lots, (at_best, params.market.arrivals)),
        ("64 policies", SWEEP, jax.vmap(lots, (0, None, None)), (policies, params.market.arrivals)),
        ("64 delays", SWEEP, jax.vmap(lots, (None, 0, None)), (at_best, delays)),
    ):
        runs[name] = count, timed(rmm.jit(program, whole_loops=True), *arguments, params)
    for name in ("at-best", "B"):
        runs[f"{name} by rmm.backtest"] = 1, through_backtest(path, name, hours)
    rates = {}  # of each repeat, in millions of events a second
    for name, (count, run) in runs.items():
        rates[name] = [count * events / seconds / 1e6 for seconds in run["seconds"]]
    theirs = statistics.median(rates["hftbacktest"])
    rows = [
        {
            "run": name,
            "M events a second": f"{statistics.median(rates[name]):.1f}",
            "s.e.": f"{statistics.stdev(rates[name]) / REPEATS**0.5:.2f}",
            "× hftbacktest": f"{statistics.median(rates[name]) / theirs:.1f}",
            "lots": f"{run['lots']:.0f}",
            "compile s": f"{run['first']:.1f}",
        }
        for name, (_, run) in runs.items()
    ]
    print_table(f"{events:,} events, read in {reading:.1f} s; {hardware.describe()}", rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
