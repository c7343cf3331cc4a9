"""How fast LOBSTER files are read, and how a backtest grows from one day to twenty.

Usage: python benchmarks/reading_speed.py SAMPLE.zip

The long day and the twenty days are made from the one day in the archive.
"""

import statistics
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import polars as pl
from speed import command

from rmm_jax import load_config
from rmm_jax.cli.output import print_table, start_logging
from rmm_jax.data.days import read_days
from rmm_jax.support import hardware

MESSAGES, DAYS, REPEATS, OPEN = 1_000_000, 20, 5, 34_200


def write(folder, day, messages, book):
    folder.mkdir(exist_ok=True)
    for role, table in (("message", messages), ("orderbook", book)):
        path = folder / f"X_2012-06-{day:02}_{role}.csv"
        table.write_csv(path, include_header=False, float_precision=9)


def main(path, folder):
    start_logging()
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.endswith(".csv")]
        messages, book = (pl.read_csv(archive.read(n), has_header=False) for n in sorted(names))
    copies, clock = -(-MESSAGES // messages.height), pl.first()
    squeezed = (OPEN + (clock - OPEN + 23_400 * k) / copies for k in range(copies))
    long = pl.concat(messages.with_columns(t.alias(messages.columns[0])) for t in squeezed)
    write(folder / "long", 1, long.head(MESSAGES), pl.concat([book] * copies).head(MESSAGES))
    seconds = []
    for _ in range(REPEATS):
        started = time.perf_counter()
        (tape,) = read_days(folder / "long", load_config())
        seconds.append(time.perf_counter() - started)
    title = f"reading {len(tape.time):,} messages of {tape.prices.shape[2]} levels"
    error = statistics.stdev(seconds) / REPEATS**0.5
    rows = {title: f"{statistics.median(seconds):.2f} ± {error:.2f} s"}

    backtest = ("evaluate", "backtest", folder / "days", "--policy", "at-best")
    for day in range(1, DAYS + 1):  # each some seconds later, or it would count as a copy
        write(folder / "days", day, messages.with_columns(clock + 2 * day), book)
        if day == 1:
            command(folder / "cache", *backtest)  # which compiles
        if day in (1, 5, DAYS):
            rows[f"backtest of {day} day(s)"] = command(folder / "cache", *backtest)
    print_table(
        hardware.describe(), [{"": name, "measured": value} for name, value in rows.items()]
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1]), Path(scratch))
