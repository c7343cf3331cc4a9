"""The one form that every feed of price levels is read into: frames of messages."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import IntEnum, IntFlag, StrEnum
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from rmm_jax.data.checks import BAD_BOOK
from rmm_jax.data.instruments import Instrument
from rmm_jax.support.progress import Advance

NO_SIDE = -1
WHOLE_BOOK = 10**6  # as a depth: no level is out of sight
SCHEMA: Any = {
    "time": pl.Int64,  # nanoseconds since 1970
    "type": pl.Int8,
    "side": pl.Int8,  # of a trade, the resting order's
    "price": pl.Float64,
    "size": pl.Float64,
    "odd": pl.UInt8,
}
_KINDS = (np.int64, np.int8, np.int8, np.float64, np.float64, np.uint8)  # the same in NumPy
# A frame may have these columns too:
#   received  the time of receipt
#   id        a trade's own number; on an UPDATE or a SNAPSHOT, that of the last change in it
#   after     on an UPDATE, the `id` that it must follow
#   checksum  on either, that of the book after it
#   written   a level as the venue wrote it, from which checksums are made


class Type(IntEnum):
    TRADE = 0
    LEVEL = 1  # the new size at a price
    CHANGE = 2  # what the size at a price gains
    WIPE = 3  # empties its side, or both. With a price, only the levels from the best to that one.
    SPOIL = 4  # the book is unknown until it is wiped
    UPDATE = 5  # begins a message, and itself changes nothing
    SNAPSHOT = 6  # begins a message that replaces the book
    SHOWN = 7  # a LEVEL in a table that marks it as part of a snapshot


IS_TRADE = pl.col("type") == Type.TRADE


class Odd(IntFlag):
    LATE = 1
    REPEAT = 2
    NO_PRICE = 4
    DROPPED = 8
    HELD = 16
    INFERRED = 32
    BAD_BOOK = 64
    HALF_A_LEVEL = 128


ODDITIES = {
    Odd.LATE: "rows out of time order, sorted",
    Odd.REPEAT: "rows that repeat the one before, kept",
    Odd.NO_PRICE: "quotes with no price or size, taken as an empty side",
    Odd.DROPPED: "trades with no price or size, or listed twice, ignored",
    Odd.HELD: "times that step back, held at the latest so far",
    Odd.INFERRED: "trades inferred from a running volume",
    Odd.BAD_BOOK: BAD_BOOK,
    Odd.HALF_A_LEVEL: "rows in which a level lacks its price or its size, and is ignored",
}


class Style(StrEnum):
    """How a stream tells of the book."""

    TRADES = "trades"  # it does not
    VIEWS = "views"  # each message replaces a side, to a fixed depth
    LISTS = "lists"  # the same, to the depth that the longest list shows
    CHANGES = "changes"
    ROWS = "rows"  # changes, where rows with one time of receipt are one message
    NUMBERED = "numbered"  # changes that must follow on from each other
    SNAPSHOTS = "snapshots"  # fetched apart from the numbered changes that they start


class Trades(IntEnum):
    """Each kind gives way to those before it."""

    SINGLE = 0
    SUMMED = 1  # by the venue, for each order and price
    INFERRED = 2


class Stream(NamedTuple):
    """What the messages of one kind in one file have in common."""

    instrument: Instrument
    style: Style
    depth: int = 0  # levels in sight on each side
    channel: str = ""  # the venue's name for it
    trades: Trades = Trades.SINGLE
    in_order: bool = False  # it is in the order of arrival, and must never be sorted
    recorded: bool = False  # from a venue's own stream, which may have other symbols beside it
    publisher: int = 0  # Databento's number, by which the hours are known


class Batch(NamedTuple):
    stream: Stream
    messages: pl.DataFrame  # in the file's own order


@dataclass
class Met:
    """What a reader came across in a file, beside its messages."""

    instruments: set[Instrument] = field(default_factory=set)  # those passed over too
    unused: Counter[str] = field(default_factory=Counter)  # messages of other kinds


Reader = Callable[[Met, Advance], Iterator[Batch]]  # of one file


def messages(
    time: Any, kind: Any, side: Any, price: Any, size: Any, odd: Any = 0, **more: Any
) -> pl.DataFrame:
    """Any column may be one value for all rows. Those of `more` that are None are left out."""
    columns = np.broadcast_arrays(time, kind, side, price, size, odd)
    typed = {
        name: np.asarray(column, kind).ravel()
        for name, column, kind in zip(SCHEMA, columns, _KINDS, strict=True)
    }
    return pl.DataFrame(typed | {name: x for name, x in more.items() if x is not None})


def trades(
    time: Any, side: Any, price: np.ndarray, size: np.ndarray, odd: Any = 0, **more: Any
) -> pl.DataFrame:
    """One with no price or size stays, with a size of 0, so that it can be counted."""
    void = ~(size > 0) | np.isnan(price)
    odd = np.where(void, Odd.DROPPED, odd)
    return messages(time, Type.TRADE, side, price, np.where(void, 0, size), odd, **more)


def trade_ids(cells: pl.Series) -> pl.Series:
    """From text. Null for a trade that has none; one that is no number becomes a negative one."""
    numbers = cells.str.strip_suffix(".0").cast(pl.Int64, strict=False)
    if numbers.null_count() == cells.null_count():
        return numbers
    return numbers.fill_null(-(cells.hash() // 2).cast(pl.Int64)).set(cells.is_null(), None)


def with_rows_before(frame: pl.DataFrame, places: np.ndarray, new: pl.DataFrame) -> pl.DataFrame:
    """`frame`, with each row of `new` put in before the row at its place."""
    if not len(places):
        return frame
    if len(places) == 1:  # as for the snapshot that opens a file, with no copy
        return pl.concat([frame[: places[0]], new, frame[places[0] :]], how="diagonal")
    order = np.insert(np.arange(frame.height), places, frame.height + np.arange(new.height))
    return pl.concat([frame, new], how="diagonal")[order]
