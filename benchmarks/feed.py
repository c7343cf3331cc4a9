"""Any day that the project can read, as a plain feed of changed levels and trades.

    python benchmarks/feed.py DATA feed.npz [--date 2024-07-24] [--set maker.lot_size=100]

Other engines run in environments of their own, and need only NumPy to read the file.
"""

import argparse
import sys

import numpy as np

from rmm_jax import InputError, load_config
from rmm_jax.config.loading import parse_override
from rmm_jax.data.days import read_days
from rmm_jax.data.tape import DAY, SECOND, Kind
from rmm_jax.markets.interface import BOOK_LEVELS

# `side` is 1 for a bid or a market buy, and -1 for an ask or a market sell.
ROW = np.dtype([("time", "i8"), ("trade", "?"), ("side", "i1"), ("price", "f8"), ("size", "f8")])


def feed_of(tape):
    """The best 16 levels after each packet, and no level in a halt. Hidden trades are left out."""
    rows, book, midnight = [], {}, tape.date * DAY * SECOND
    for row in np.flatnonzero(tape.complete | (tape.kind == Kind.EXECUTE)):
        time = midnight + tape.time[row]
        if tape.kind[row] == Kind.EXECUTE:
            rows.append((time, True, 2 * tape.side[row] - 1, tape.price[row], tape.size[row]))
        if tape.complete[row]:
            sides = zip((1, -1), tape.prices[row].tolist(), tape.sizes[row].tolist(), strict=True)
            new = {
                (side, price): size
                for side, prices, sizes in sides
                for price, size in zip(prices, sizes, strict=True)
                if size
            }
            new = {} if tape.suspended[row] else new
            rows += [(time, False, *level, 0) for level in book if level not in new]
            rows += [(time, False, *level, q) for level, q in new.items() if book.get(level) != q]
            book = new
    feed = np.array(rows, ROW)
    feed["price"] = np.round(feed["price"] * tape.units.tick_size, 12)
    feed["size"] = np.round(feed["size"] * tape.units.size_step, 12)
    return feed


def first_day(data, config):
    return next(read_days(data, config, levels=BOOK_LEVELS))


def write_feed(tape, path):
    units = tape.units._asdict()
    np.savez(path, format_version=1, feed=feed_of(tape), levels=tape.books.levels, **units)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("out")
    parser.add_argument("--date", default="", help="by default the first")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args()
    try:
        settings = dict(map(parse_override, arguments.set)) | {"market.dates": arguments.date}
        day = first_day(arguments.data, load_config("default", settings))
    except InputError as error:
        sys.exit(f"error: {error}")
    write_feed(day, arguments.out)
    print(f"{arguments.out}: {day.label}, {day.units}")
