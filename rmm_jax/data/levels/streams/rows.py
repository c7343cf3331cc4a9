"""Collecting a recording's messages as they come, and making frames of them."""

from collections import defaultdict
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
from rmm_jax.data.levels.streams.bulk import Numbers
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


class _Tables(NamedTuple):
    """Some messages of one channel."""

    heads: pl.DataFrame  # with the fields of `_Message`, and a trade's id
    levels: pl.DataFrame  # line, price and size; and as they were written, if there are checksums


class Rows:
    """A venue's reader tells it what each line is. Numbers stay text until a batch is made."""

    def __init__(self, name: str, venue: str, met: Met) -> None:
        self._name, self._venue, self.met = name, venue, met
        self._channels: dict[Channel, tuple[list[tuple[Any, ...]], list[Any]]] = {}
        self._tables: dict[Channel, list[_Tables]] = defaultdict(list)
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

    def many_updates(
        self,
        channel: Channel,
        numbers: Numbers,
        time: np.ndarray,
        bids: np.ndarray,
        asks: np.ndarray,
        number: np.ndarray,
        after: np.ndarray,
    ) -> None:
        """As `book`. The decimals are each one's levels, of which it has so many `bids` first."""
        heads = {"time": time, "kind": np.full(len(time), _UPDATE), "bids": bids, "asks": asks}
        self._add(channel, numbers, heads | {"number": number, "after": after}, bids + asks)

    def many_trades(
        self,
        channel: Channel,
        numbers: Numbers,
        time: np.ndarray,
        hit: np.ndarray,
        names: np.ndarray | None,
    ) -> None:
        """As `trade`. The decimals are each one's price and size."""
        ids = pl.repeat(None, len(time), dtype=pl.Int64, eager=True) if names is None else names
        self._add(channel, numbers, {"time": time, "kind": hit, "id": ids}, 1)

    def _add(self, channel: Channel, numbers: Numbers, heads: dict[str, Any], counts: Any) -> None:
        levels = {
            "line": np.repeat(numbers.lines, counts),
            "price": numbers.decimals[::2],
            "size": numbers.decimals[1::2],
        }
        heads = heads | {"line": numbers.lines, "prefix": numbers.prefixes}
        self._tables[channel].append(_Tables(pl.DataFrame(heads), pl.DataFrame(levels)))

    def batches(self) -> Iterator[Batch]:
        """Of all that has come since the last call."""
        for channel, (collected, its_levels) in self._channels.items():
            self._tables[channel].append(self._as_tables(channel, collected, its_levels))
        by_channel = {channel: _by_line(tables) for channel, tables in self._tables.items()}
        self._channels, self._tables = {}, defaultdict(list)
        for channel in sorted(by_channel, key=lambda channel: by_channel[channel].heads["line"][0]):
            heads, levels = by_channel[channel]
            instrument = Instrument(self._venue, channel.symbol.upper())
            if channel.symbol:
                self.met.instruments.add(instrument)
            in_order = channel.style not in (Style.TRADES, Style.SNAPSHOTS)
            depth = channel.depth
            if channel.style in (Style.LISTS, Style.SNAPSHOTS):
                depth = int(heads.select("bids", "asks").to_numpy().max())
            stream = Stream(
                instrument,
                channel.style,
                depth,
                channel.name,
                channel.trades,
                in_order,
                recorded=True,
            )
            yield Batch(stream, self._frame(channel, heads, levels))

    def _as_tables(self, channel: Channel, collected: list[Any], levels: list[Any]) -> _Tables:
        columns: Any = _Message._make(zip(*collected, strict=True))
        lines = np.array(columns.line)
        of_levels = np.repeat(lines, np.add(columns.bids, columns.asks))
        price, size = self._numbers(levels, of_levels)
        heads: dict[str, Any] = {
            "line": lines,
            "prefix": pl.Series(columns.prefix, dtype=pl.String),
        }
        for name in ("time", "kind", "bids", "asks", "number", "after"):
            heads[name] = self._whole(getattr(columns, name), lines)
        table: dict[str, Any] = {"line": of_levels, "price": price, "size": size}
        if channel.style == Style.TRADES:
            heads["id"] = _ids(list(map(itemgetter(2), levels)))
        if any(columns.checksum):
            heads["checksum"] = self._whole(columns.checksum, lines)
            written = [f"{level[0]}:{level[1]}" for level in levels]
            table["written"] = pl.Series(written, dtype=pl.String)
        return _Tables(pl.DataFrame(heads), pl.DataFrame(table))

    def _frame(self, channel: Channel, heads: pl.DataFrame, levels: pl.DataFrame) -> pl.DataFrame:
        price, size = levels["price"].to_numpy(), levels["size"].to_numpy()
        received, kind = self._receipts(heads["prefix"]), heads["kind"].to_numpy()
        time = self._times(heads["time"].to_numpy(), received, heads["line"].to_numpy(), channel)
        if channel.style == Style.TRADES:
            return trades(time, kind, price, size, id=heads["id"])

        held = np.zeros(len(time), bool)
        if channel.style != Style.SNAPSHOTS:
            arrival = self._arrivals.setdefault(channel, Arrival(self._name))
            time, held = arrival.held(time, None)
        # Each message is a row that begins it, then its bids, then its asks.
        counts = np.column_stack([np.ones(len(time), int), heads["bids"], heads["asks"]])
        lengths = counts[:, 0] + counts[:, 1] + counts[:, 2]
        side = np.repeat(np.tile(np.array([NO_SIDE, BID, ASK], np.int8), len(time)), counts.ravel())
        begins, is_level = np.cumsum(lengths) - lengths, side != NO_SIDE
        prices, sizes = np.full(len(side), np.nan), np.zeros(len(side))
        prices[is_level], sizes[is_level] = price, size
        kinds, odd = np.full(len(side), Type.LEVEL, np.int8), np.zeros(len(side), np.uint8)
        kinds[begins], odd[begins[held]] = kind, Odd.HELD

        more: dict[str, Any] = {}
        if received is not None:
            more["received"] = np.repeat(received, lengths)
        if channel.style in (Style.NUMBERED, Style.SNAPSHOTS):
            more["id"] = np.repeat(heads["number"].to_numpy(), lengths)
            more["after"] = np.repeat(heads["after"].to_numpy(), lengths)
        if "checksum" in heads:
            more["checksum"] = np.repeat(heads["checksum"].to_numpy(), lengths)
            blank = pl.repeat("", len(side), eager=True)
            more["written"] = blank.scatter(np.flatnonzero(is_level), levels["written"])
        return messages(np.repeat(time, lengths), kinds, side, prices, sizes, odd, **more)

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

    def _receipts(self, prefixes: pl.Series) -> np.ndarray | None:
        """0 for a line that has none, and None if no line has one."""
        if (prefixes == "").all():
            return None
        cells = prefixes.alias("time of receipt").str.strip_chars()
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


def _by_line(tables: list[_Tables]) -> _Tables:
    if len(tables) == 1:
        return tables[0]
    joined = (pl.concat(frames, how="diagonal") for frames in zip(*tables, strict=True))
    return _Tables._make(frame.sort("line", maintain_order=True) for frame in joined)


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
