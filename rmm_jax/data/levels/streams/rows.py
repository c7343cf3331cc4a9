"""Collecting a recording's messages as they come, and making frames of them."""

from collections.abc import Iterator, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from rmm_jax.data.instruments import Instrument
from rmm_jax.data.levels.arrival import Arrival
from rmm_jax.data.levels.messages import (
    NO_SIDE,
    Batch,
    Met,
    Odd,
    Stream,
    Style,
    Trades,
    Type,
    messages,
    trade_ids,
    trades,
)
from rmm_jax.data.tape import ASK, BID
from rmm_jax.data.times import Clockwork, in_nanoseconds
from rmm_jax.support.errors import InputError

Levels = Sequence[Sequence[Any]]  # each begins with a price and a size, as text or numbers
UNNUMBERED = -(2**62)
_SNAPSHOT, _UPDATE = int(Type.SNAPSHOT), int(Type.UPDATE)  # NumPy is slow on lists of enums
_LARGEST = 1e18
_RECEIPT = r"(\d{4}-\d\d-\d\d[T ]\d\d:[\d:.,]*\d(?:Z| ?[-+]\d\d:?\d\d)?|\d{10,}(?:\.\d+)?)\W*$"


class Channel(NamedTuple):
    """One kind of message of one symbol."""

    symbol: str
    style: Style
    depth: int = 0
    name: str = ""
    trades: Trades = Trades.SINGLE


class _Message(NamedTuple):
    """A trade is one, with one level."""

    line: int
    prefix: str  # what stands before it on its line
    time: int  # in any unit; 0 if it has none
    kind: int  # of a book's first row. Of a trade, the side that was hit.
    bids: int
    asks: int
    number: int
    after: int
    checksum: int


class Rows:
    """A venue's reader tells it what each line is. Numbers stay text until a batch is made."""

    def __init__(self, name: str, venue: str, met: Met) -> None:
        self._name, self._venue, self.met = name, venue, met
        self._channels: dict[Channel, tuple[list[tuple[Any, ...]], list[Any]]] = {}
        self._arrivals: dict[Channel, Arrival] = {}
        self.line, self.prefix = 0, ""

    def book(
        self,
        channel: Channel,
        time: int,
        bids: Levels,
        asks: Levels,
        *,
        replaces: bool,
        number: int = UNNUMBERED,
        after: int = UNNUMBERED,
        checksum: int = 0,
    ) -> None:
        """A snapshot or a view `replaces` the book. An update must come `after` some `number`."""
        heads, levels = self._channels.get(channel) or self._channels.setdefault(channel, ([], []))
        kind = _SNAPSHOT if replaces else _UPDATE
        heads.append(
            (self.line, self.prefix, time, kind, len(bids), len(asks), number, after, checksum)
        )
        levels += bids
        levels += asks

    def trade(
        self, channel: Channel, time: int, hit: int, price: Any, size: Any, name: Any
    ) -> None:
        """`name` is the venue's id for it, or None."""
        heads, levels = self._channels.get(channel) or self._channels.setdefault(channel, ([], []))
        heads.append((self.line, self.prefix, time, hit, 1, 0, UNNUMBERED, UNNUMBERED, 0))
        levels.append([price, size, name])

    def batches(self) -> Iterator[Batch]:
        """Of all that has come since the last call."""
        channels, self._channels = self._channels, {}
        for channel, (heads, levels) in channels.items():
            instrument = Instrument(self._venue, channel.symbol.upper())
            if channel.symbol:
                self.met.instruments.add(instrument)
            in_order = channel.style not in (Style.TRADES, Style.SNAPSHOTS)
            columns: Any = _Message._make(zip(*heads, strict=True))
            depth = channel.depth
            if channel.style in (Style.LISTS, Style.SNAPSHOTS):
                depth = max(*columns.bids, *columns.asks)
            stream = Stream(
                instrument,
                channel.style,
                depth,
                channel.name,
                channel.trades,
                in_order,
                recorded=True,
            )
            yield Batch(stream, self._frame(channel, columns, levels))

    def _frame(self, channel: Channel, heads: Any, levels: list[Any]) -> pl.DataFrame:
        """`heads` is a `_Message` whose fields are columns."""
        lines, counts = np.array(heads.line), np.column_stack([heads.bids, heads.asks])
        price, size = self._numbers(levels, np.repeat(lines, counts.sum(axis=1)))
        received = self._receipts(heads.prefix)
        time = self._times(self._whole(heads.time, lines), received, lines, channel)
        if channel.style == Style.TRADES:
            return trades(time, heads.kind, price, size, id=_ids(list(map(itemgetter(2), levels))))

        held = np.zeros(len(time), bool)
        if channel.style != Style.SNAPSHOTS:
            arrival = self._arrivals.setdefault(channel, Arrival(self._name))
            time, held = arrival.held(time, None)
        # Each message is a row that begins it, then its bids, then its asks.
        counts = np.column_stack([np.ones(len(time), int), counts])
        message = np.repeat(np.arange(len(time)), counts.sum(axis=1))
        side = np.repeat(np.tile([NO_SIDE, BID, ASK], len(time)), counts.ravel())
        is_level = side != NO_SIDE
        prices, sizes = np.full(len(side), np.nan), np.zeros(len(side))
        prices[is_level], sizes[is_level] = price, size
        more = {"received": None if received is None else received[message]}
        if channel.style in (Style.NUMBERED, Style.SNAPSHOTS):
            more["id"] = self._whole(heads.number, lines)[message]
            more["after"] = self._whole(heads.after, lines)[message]
        frame = messages(
            time[message],
            np.where(is_level, Type.LEVEL, np.array(heads.kind)[message]),
            side,
            prices,
            sizes,
            np.where(held[message] & ~is_level, Odd.HELD, 0),
            **more,
        )
        if any(heads.checksum):
            written = np.full(len(side), "", object)
            written[is_level] = [f"{level[0]}:{level[1]}" for level in levels]
            frame = frame.with_columns(
                checksum=self._whole(heads.checksum, lines)[message],
                written=pl.Series(written.tolist(), dtype=pl.String),
            )
        return frame

    def _numbers(self, levels: list[Any], lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        try:
            price = np.fromiter(map(float, map(itemgetter(0), levels)), float, len(levels))
            size = np.fromiter(map(float, map(itemgetter(1), levels)), float, len(levels))
            sound = (np.abs(price) < _LARGEST) & (size >= 0) & (size < _LARGEST)
            if sound.all() and set(map(type, levels)) <= {list}:
                return price, size
        except (ValueError, TypeError, LookupError):
            pass
        row = next(row for row, level in enumerate(levels) if not _is_a_level(level))
        shown = levels[row][:2] if isinstance(levels[row], list) else levels[row]
        raise self._error(lines[row], f"{shown!r} is not a valid price and size")

    def _whole(self, numbers: Sequence[Any], lines: np.ndarray) -> np.ndarray:
        try:
            return np.array(numbers, np.int64)
        except (ValueError, TypeError, OverflowError):
            row = next(row for row, number in enumerate(numbers) if not _is_whole(number))
            raise self._error(lines[row], f"{numbers[row]!r} is not a whole number") from None

    def _receipts(self, prefixes: Sequence[str]) -> np.ndarray | None:
        """0 for a line that has none, and None if no line has one."""
        if not any(prefixes):
            return None
        cells = pl.Series("time of receipt", prefixes).str.strip_chars()
        if cells.cast(pl.Int64, strict=False).null_count():
            cells = cells.str.extract(_RECEIPT)
        if cells.null_count() == len(cells):
            return None
        clockwork = Clockwork(self._name, cells.name, None, list)
        return clockwork.times(cells.to_frame()).fill_null(0).to_numpy()

    def _times(
        self, given: np.ndarray, received: np.ndarray | None, lines: np.ndarray, channel: Channel
    ) -> np.ndarray:
        """The venue's, or else that of receipt. Only a snapshot that joins a stream needs none."""
        time = in_nanoseconds(given)
        if (bad := (time == 0) & (given != 0)).any():
            raise self._error(lines[bad][0], f"{given[bad][0]} is not a valid time")
        if received is not None:
            time = np.where(time == 0, received, time)
        if not time.all() and channel.style != Style.SNAPSHOTS:
            raise self._error(
                lines[time == 0][0], "the message has no time, and none of receipt stands before it"
            )
        return time

    def _error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self._name}, line {line}: {cause}")


def _is_a_level(level: Any) -> bool:
    try:
        price, size = float(level[0]), float(level[1])
    except (ValueError, TypeError, LookupError):
        return False
    return isinstance(level, list) and abs(price) < _LARGEST and 0 <= size < _LARGEST


def _is_whole(number: Any) -> bool:
    try:
        return abs(int(number)) < 2**63
    except (ValueError, TypeError, OverflowError):
        return False


def _ids(names: list[Any]) -> pl.Series:
    return trade_ids(
        pl.Series([None if name is None else str(name) for name in names], dtype=pl.String)
    )
