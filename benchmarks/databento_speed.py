"""How long a backtest of one long Databento day takes, and how much memory.

Usage: python benchmarks/databento_speed.py ES.mbo.dbn.zst [RECORDS]

The day is made of the sample's own records. Each copy of them begins by clearing the book, and is
squeezed into its share of a session.
"""

import sys
import tempfile
from pathlib import Path

import databento_dbn as dbn
import numpy as np
from speed import command

from rmm_jax.cli.output import print_table, start_logging
from rmm_jax.data.sources import Source, zstd
from rmm_jax.data.tape import SECOND
from rmm_jax.support import hardware

OPEN, SESSION = 1_703_545_200 * SECOND, 22 * 3600 * SECOND  # from 23:00 UTC on 25 December 2023
TERMS = ("--market.tick_size", 0.25, "--maker.lot_size", 1, "--policy", "at-best")


def write_day(sample, path, count):
    data = b"".join(Source(sample, "", 0, sample).blocks())
    start = 8 + int.from_bytes(data[4:8], "little")
    records = np.frombuffer(data, np.dtype(dbn.MBOMsg._dtypes), offset=start)
    records = np.append(records[:1], records)
    records["action"][0] = b"R"
    copies, elapsed = -(-count // len(records)), np.maximum(records["ts_recv"], OPEN) - OPEN
    head = dbn.Metadata(
        "GLBX.MDP3", OPEN, dbn.SType.RAW_SYMBOL, dbn.SType.INSTRUMENT_ID, dbn.Schema.MBO
    )
    with zstd.open(path, "wb") as file:
        file.write(head.encode())
        for copy in range(copies):
            share = (copy + elapsed / (elapsed[-1] + 1)) / copies
            records["ts_recv"] = OPEN + (SESSION * share).astype(np.uint64)
            file.write(records[: count - copy * len(records)].tobytes())


def main(sample, count, folder):
    start_logging()
    write_day(sample, folder / "day.dbn.zst", count)
    backtest = (folder / "cache", "evaluate", "backtest")
    command(*backtest, sample, *TERMS)  # which compiles the reader
    measured = command(*backtest, folder / "day.dbn.zst", *TERMS)
    print_table(hardware.describe(), [{"records": f"{count:,}", "read and backtested": measured}])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1]), int((*sys.argv, 10**7)[2]), Path(scratch))
