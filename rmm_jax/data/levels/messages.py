"""The one form that every feed of price levels is parsed into: a frame of messages."""

from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum, IntFlag
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from rmm_jax.data.request import Request
from rmm_jax.data.sources import Source
from rmm_jax.data.tape import ASK, BID

NO_SIDE = -1
DIFFS = 10**6  # as a depth: the feed gives changes, so the whole book is known
SCHEMA: Any = {
    "time": pl.Int64,  # nanoseconds since 1970
    "type": pl.Int8,
    "side": pl.Int8,  # of a trade, the resting order's
    "price": pl.Float64,
    "size": pl.Float64,
    "odd": pl.UInt8,
}
_MOST_ROWS = 1_000_000


class Type(IntEnum):
    TRADE = 0
    LEVEL = 1  # the new size at a price
    CHANGE = 2  # what the size at a price gains
    WIPE = 3  # empties a side, or with a price the levels from its best to that one
    SPOIL = 4  # the book is unknown until it is wiped


class Odd(IntFlag):
    LATE = 1
    REPEAT = 2
    NO_PRICE = 4
    DROPPED = 8


ODDITIES = {
    Odd.LATE: "rows out of time order, sorted",
    Odd.REPEAT: "rows that repeat the one before, kept",
    Odd.NO_PRICE: "quotes with no price or size, taken as an empty side",
    Odd.DROPPED: "trades with no price or size, or listed twice, ignored",
}


class Batch(NamedTuple):
    """Messages of one stream, in its own order."""

    messages: pl.DataFrame
    depth: int = 0  # levels in each view of a side, or DIFFS; 0 for a stream of trades alone
    symbol: str = ""
    publisher: int = 0  # Databento's number, by which the hours are known
    aggregated: bool = False  # trades that sum several, and so give way to single ones


class Feed(NamedTuple):
    """A format of price levels. `read.FEEDS` lists them all."""

    name: str
    recognises: Callable[[Source, Request], bool]
    parse: Callable[[list[Source], Request], Iterator[Batch]]
    joint: bool = False  # its files must be parsed together, and not one by one


def messages(time: Any, kind: Any, side: Any, price: Any, size: Any, odd: Any = 0) -> pl.DataFrame:
    columns = np.broadcast_arrays(time, kind, side, price, size, odd)
    return pl.DataFrame(dict(zip(SCHEMA, map(np.ravel, columns), strict=True))).cast(SCHEMA)


def trades(time: Any, side: Any, price: np.ndarray, size: np.ndarray, odd: Any = 0) -> pl.DataFrame:
    void = ~(size > 0) | np.isnan(price) | (price == 0)
    return messages(
        time, Type.TRADE, side, price, np.where(void, 0, size), odd | void * Odd.DROPPED
    )


def views(
    time: np.ndarray,
    sides: np.ndarray,
    prices: np.ndarray,
    sizes: np.ndarray,
    odd: Any = 0,
    trade: Any = False,
) -> Iterator[pl.DataFrame]:
    """Rows that each replace the sides that they show. All arrays begin with an axis of rows.

    `prices` and `sizes` are [rows, levels] and `sides` fits them: BID or ASK for a whole row, or
    for each level. Where `trade` is set, the row is instead a trade, held in its first level.
    """
    rows, width = prices.shape
    sides, trade = np.broadcast_to(sides, prices.shape), np.broadcast_to(trade, rows)
    present = (sizes > 0) & ~np.isnan(prices) & (prices != 0)
    shown = np.column_stack([(sides == side).any(axis=1) & ~trade for side in (BID, ASK)])
    filled = np.column_stack([(present & (sides == side)).any(axis=1) for side in (BID, ASK)])
    odd = (
        odd | (shown & ~filled).any(axis=1) * Odd.NO_PRICE | (trade & ~present[:, 0]) * Odd.DROPPED
    )
    kept = np.column_stack([shown, np.where(trade[:, None], np.arange(width) == 0, present)])
    for first in range(0, rows, step := max(_MOST_ROWS // (width + 2), 1)):
        own = slice(first, first + step)
        row, place = np.nonzero(kept[own])
        row, wipes, level = row + first, place < 2, np.maximum(place - 2, 0)
        yield messages(
            time[row],
            np.where(wipes, Type.WIPE, np.where(trade[row], Type.TRADE, Type.LEVEL)),
            np.where(wipes, place, sides[row, level]),
            np.where(wipes, np.nan, prices[row, level]),
            np.where(wipes | ~present[row, level], 0, sizes[row, level]),
            odd[row] * np.append(True, np.diff(row) > 0),
        )


def both_sides(bids: Sequence[Any], asks: Sequence[Any]) -> tuple[np.ndarray, ...]:
    """The sides, prices and sizes that `views` takes, from a (price, size) pair for each level."""
    prices, sizes = (np.column_stack(own) for own in zip(*bids, *asks, strict=True))
    return np.repeat([BID, ASK], [len(bids), len(asks)]), prices, sizes
