"""Drawn days of a market that never closes, as Tardis ships them: two gzipped files a day."""

import datetime
import gzip
from typing import NamedTuple

import numba
import numpy as np
import polars as pl

FIRST_DATE = datetime.date(2024, 3, 1)
LEVELS = 50  # on each side
BID, ASK = 0, 1
SNAPSHOT, CHANGE, TRADE = 0, 1, 2
MICROSECONDS = 86_400 * 10**6  # in a day
ROW = np.dtype([(name, "i8") for name in ("message", "kind", "side", "ticks", "steps")])


class Coin(NamedTuple):
    ticks: int  # of its price
    tick_decimals: int
    size_decimals: int
    usual_steps: int  # of a trade, and so of the lot


COINS = (
    Coin(600_000, 1, 3, 20),
    Coin(300_000, 2, 2, 100),
    Coin(150_000, 3, 0, 10),
    Coin(60_000, 5, 0, 2000),
    Coin(40_000, 2, 1, 50),
)


@numba.njit
def drawn_rows(count, best_bid, usual_steps, random):
    """A snapshot, and then changes and trades. A trade that empties a level moves the price."""
    rows = np.zeros(count + 4 * LEVELS, ROW)
    sizes = np.zeros(2 * best_bid, np.int64)  # by price
    written = message = 0

    def write(place, kind, side, ticks, steps):
        row = rows[place]
        row["message"], row["kind"], row["side"] = message, kind, side
        row["ticks"], row["steps"] = ticks, steps
        if kind != TRADE:
            sizes[ticks] = steps
        return place + 1

    def price(side, depth):
        return best_bid - depth if side == BID else best_bid + 1 + depth

    def some_size():
        return 1 + int(random.exponential(4 * usual_steps))

    for side in (ASK, BID):
        for depth in range(LEVELS):
            written = write(written, SNAPSHOT, side, price(side, depth), some_size())
    while written < count:
        message += 1
        side = random.integers(0, 2)
        if random.random() > 0.12:
            depth = -1
            for _ in range(random.integers(1, 5)):
                depth = min(depth + random.geometric(0.25), LEVELS - 1)
                written = write(written, CHANGE, side, price(side, depth), some_size())
            continue
        best = price(side, 0)
        traded = min(1 + int(random.exponential(1.5 * usual_steps)), sizes[best])
        written = write(written, TRADE, side, best, traded)
        written = write(written, CHANGE, side, best, sizes[best] - traded)
        if not sizes[best]:
            written = write(written, CHANGE, side, price(side, LEVELS), some_size())
            written = write(written, CHANGE, 1 - side, price(1 - side, LEVELS - 1), 0)
            written = write(written, CHANGE, 1 - side, best, some_size())
            best_bid += -1 if side == BID else 1
    return rows[:written]


def write_day(folder, instrument, day, usual_rows):
    """Gives the count of its rows, which is up to 30% more or less than usual."""
    coin, symbol = COINS[instrument % len(COINS)], f"COIN{instrument}USDT"
    date = FIRST_DATE + datetime.timedelta(day)
    random = np.random.default_rng([instrument, day])
    count = int(usual_rows * random.uniform(0.7, 1.3))
    rows = drawn_rows(count, coin.ticks, coin.usual_steps, random)

    messages = rows["message"][-1] + 1
    midnight = (date - datetime.date(1970, 1, 1)).days * MICROSECONDS
    sent = midnight + np.sort(random.integers(0, MICROSECONDS - 10_000, messages))
    sent[0] = midnight
    received = np.maximum.accumulate(sent + random.integers(1000, 5000, messages))
    table = pl.DataFrame(
        {
            "exchange": "binance-futures",
            "symbol": symbol,
            "timestamp": sent[rows["message"]] // 1000 * 1000,
            "local_timestamp": received[rows["message"]],
            "id": day * 10**9 + rows["message"],
            "is_snapshot": rows["kind"] == SNAPSHOT,
            "side": rows["side"] == BID,
            "price": rows["ticks"] / 10**coin.tick_decimals,
            "amount": rows["steps"] / 10**coin.size_decimals,
        }
    )
    is_trade = rows["kind"] == TRADE
    book = table.filter(~is_trade).drop("id").with_columns(_sides("bid", "ask"))
    trades = table.filter(is_trade).drop("is_snapshot").with_columns(_sides("sell", "buy"))
    folder.mkdir(parents=True, exist_ok=True)
    for kind, frame in (("incremental_book_L2", book), ("trades", trades)):
        path = folder / f"binance-futures_{kind}_{date}_{symbol}.csv.gz"
        path.write_bytes(gzip.compress(frame.write_csv().encode(), compresslevel=3))
    return len(rows)


def _sides(of_a_bid, of_an_ask):
    return pl.when("side").then(pl.lit(of_a_bid)).otherwise(pl.lit(of_an_ask)).alias("side")
