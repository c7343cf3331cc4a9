"""How fast price levels are replayed, and how memory grows with rows and days.

    python benchmarks/levels_speed.py BINANCE_SPOT_FOLDER PYTHON_WITH_HFTBACKTEST [ROWS]

The tables are drawn: a book of 20 levels a side whose sizes change, and a trade in every 20 rows.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from backtest_speed import timed
from feed import first_day, write_feed
from speed import command

import rmm_jax as rmm
from rmm_jax.cli.output import print_table, start_logging
from rmm_jax.data.tape import DAY, SECOND
from rmm_jax.support import hardware

FIRST_DATE, PIECE, REPEATS = 20_000, 10**6, 7
SPOT = {"maker.lot_size": 100, "maker.delay_seconds": 0.1, "market.queue": "back"}
SPOT |= {"market.dates": "2024-07-24"}


def write_day(folder, day, rows):
    """In the layout of Tardis's incremental_book_L2 and trades."""
    folder.mkdir(exist_ok=True)
    random = np.random.default_rng(day)
    with (
        (folder / f"book{day}.csv").open("wb") as book,
        (folder / f"trades{day}.csv").open("wb") as trades,
    ):
        for first in range(0, rows, PIECE):
            number = np.arange(first, min(first + PIECE, rows))
            sign, depth = random.choice([-1, 1], len(number)), random.integers(1, 21, len(number))
            trade = number % 20 == 19
            table = pl.DataFrame(
                {
                    "timestamp": (FIRST_DATE + day) * DAY * 10**6 + number * DAY * 10**6 // rows,
                    "is_snapshot": False,
                    "side": np.where(
                        sign > 0, np.where(trade, "buy", "ask"), np.where(trade, "sell", "bid")
                    ),
                    "price": (10_000 + sign * np.where(trade, 1, depth)) / 10,
                    "amount": random.integers(1, 5000, len(number)) / 1000,
                }
            )
            table.filter(~trade).write_csv(book, include_header=not first)
            table.filter(trade).drop("is_snapshot").write_csv(trades, include_header=not first)


def beside_hftbacktest(data, python, folder):
    config, (start, end) = rmm.load_config("default", SPOT), (3600, 23 * 3600)
    write_feed(tape := first_day(data, config), folder / "feed.npz")
    words = folder / "feed.npz", (tape.date * DAY + start) * SECOND, end - start
    peer = [python, Path(__file__).with_name("hftbacktest_peer.py"), "levels", *words]
    theirs = json.loads(subprocess.check_output(list(map(str, peer))))
    hours = {"start": start, "end": end, "episode_seconds": end - start}
    ours = [rmm.backtest(data, "at-best", config, **hours) for _ in range(REPEATS + 1)][1:]
    params = rmm.read_recording(data, config, **hours).params(reward=None)
    play = rmm.jit(lambda *inputs: rmm.backtest_episode(*inputs, 0).fills, whole_loops=True)
    pure = timed(play, rmm.load_policy("at-best"), params)
    for name, seconds, size in (
        ("hftbacktest", theirs["seconds"], theirs["lots"]),
        ("backtest_episode", pure["seconds"], pure["lots"] * config.maker.lot_size),
        ("rmm.backtest", [run.run_seconds for run in ours], ours[0].fills()["shares"].abs().sum()),
    ):
        median, error = statistics.median(seconds), statistics.stdev(seconds) / REPEATS**0.5
        yield (
            f"{name}, 22 hours",
            f"{1000 * median:.1f} ± {1000 * error:.1f} ms; {size:,.0f} traded",
        )


def main(folder, data, python, rows=50 * 10**6):
    start_logging()
    os.environ["XDG_CACHE_HOME"], rows = str(folder / "cache"), int(rows)
    backtest = (folder / "cache", "evaluate", "backtest", "--policy", "at-best", "--")
    write_day(folder / "days", 0, 10**5)
    measured = dict(beside_hftbacktest(data, python, folder))
    command(*backtest, folder / "days")  # which compiles
    for day in range(100):
        write_day(folder / "days", day, 10**5)
        if day + 1 in (1, 10, 100):
            measured[f"{day + 1} day(s) of 100,000 rows"] = command(*backtest, folder / "days")
    write_day(folder / "long", 0, rows)
    measured[f"one day of {rows:,} rows"] = command(*backtest, folder / "long")
    print_table(hardware.describe(), [{"": name, "measured": x} for name, x in measured.items()])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), *sys.argv[1:])
