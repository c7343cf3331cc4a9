"""Write the small tapes of the repository with the project's own simulator."""

import gzip
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from rmm_jax import load_config
from rmm_jax.calibration.synthetic import LOT, write_lobster
from rmm_jax.data.days import read_days
from rmm_jax.data.tape import ASK, BID, DAY, Kind
from rmm_jax.support.files import write_atomically

ROOT = Path(__file__).resolve().parents[1]


def write_levels(folder, levels=3):
    """A coin with a tick of 0.5 and orders of 0.25, as tables of quotes and of trades."""
    with tempfile.TemporaryDirectory() as scratch:
        write_lobster(load_config(), "regime:60", 64_000, Path(scratch), 1, levels, seen_only=True)
        (tape,) = read_days(scratch, load_config())
    since_1970 = np.datetime64(tape.label).astype(int) * DAY * 10**6 + tape.time // 1000
    prices, sizes = tape.prices * 0.5, tape.sizes / LOT * 0.25
    quotes = {"timestamp": since_1970}
    for level in range(levels):
        for name, side in (("bid", BID), ("ask", ASK)):
            quotes[f"{name}_price_{level + 1}"] = prices[:, side, level]
            quotes[f"{name}_size_{level + 1}"] = sizes[:, side, level]
    events = {
        "timestamp": since_1970,
        "price": tape.price * 0.5,
        "size": tape.size / LOT * 0.25,
        "side": np.where(tape.side == ASK, "buy", "sell"),
    }
    write_gzip(folder / "quotes.csv.gz", pl.DataFrame(quotes))
    write_gzip(folder / "trades.csv.gz", pl.DataFrame(events).filter(tape.kind == Kind.EXECUTE))


def write_gzip(path, table):
    """With no date inside, so that the same table always gives the same bytes."""
    write_atomically(path, gzip.compress(table.write_csv().encode(), mtime=0))


if __name__ == "__main__":
    write_lobster(load_config(), "regime:60", 1500, ROOT / "tests" / "data" / "lobster")
    write_lobster(
        load_config(), "regime:60", 64_000, ROOT / "examples" / "tape", levels=3, seen_only=True
    )
    write_levels(ROOT / "examples" / "levels")
