"""Days of a coin that trades through midnight, as Tardis writes them: two files for each."""

import datetime

import numpy as np
import polars as pl

FIRST = datetime.date(2026, 1, 5)
HOURS = {"start": "00:00", "end": "00:10", "episode_seconds": 120}
FLAGS = ("--from", "00:00", "--to", "00:10", "--episode-seconds", 120)
_MICRO = 10**6
# Its messages come each second around midnight, and each minute otherwise.
_SECONDS = np.r_[1:700, 700:86_300:59, 86_300:86_400]


def write_days(folder, symbol, days=3, seed=0, mid=10_000, tick=0.01, step=1.0, spread=1):
    """Each day's book opens with a snapshot a second after midnight."""
    folder.mkdir(parents=True, exist_ok=True)
    rng, book = np.random.default_rng(seed), {}
    for day in range(days):
        date = FIRST + datetime.timedelta(day)
        midnight = (date - datetime.date(1970, 1, 1)).days * 86_400
        rows, trades = [], []
        for number, second in enumerate(_SECONDS):
            time = int((midnight + second) * _MICRO)
            bid, ask = mid, mid + spread
            if number:
                buys = rng.random() < 0.5
                trades.append((time - 400_000, "buy" if buys else "sell", ask if buys else bid))
                mid += int(rng.random() < 0.3) * (1 if buys else -1)
            levels = [("bid", mid), ("bid", mid - 1), ("ask", mid + spread)]
            levels.append(("ask", mid + spread + 1))
            old, book = book, {level: int(rng.integers(1, 9)) for level in levels}
            gone = dict.fromkeys(sorted(old.keys() - book.keys()), 0) if number else {}
            rows += [(time, not number, *level, size) for level, size in (gone | book).items()]
        tables = {
            "incremental_book_L2": pl.DataFrame(
                rows, ["timestamp", "is_snapshot", "side", "price", "amount"], orient="row"
            ),
            "trades": pl.DataFrame(
                trades, ["timestamp", "side", "price"], orient="row"
            ).with_columns(amount=rng.integers(1, 13, len(trades))),
        }
        for kind, table in tables.items():
            table.select(
                exchange=pl.lit("somewhere"),
                symbol=pl.lit(symbol),
                timestamp="timestamp",
                local_timestamp=pl.col("timestamp") + 2000,
                **{name: name for name in ("is_snapshot", "side") if name in table},
                price=(pl.col("price") * tick).round(8),
                amount=(pl.col("amount") * step).round(8),
            ).write_csv(folder / f"somewhere_{kind}_{date}_{symbol}.csv")
    return folder
