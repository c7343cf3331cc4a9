"""Plain tables, Tardis's among them, read by the layout that the plan has found."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

import numpy as np
import polars as pl

from rmm_jax.data import text
from rmm_jax.data.decimals import Decimals
from rmm_jax.data.instruments import Instrument, Wanted
from rmm_jax.data.levels import lists, views
from rmm_jax.data.levels.arrival import Arrival
from rmm_jax.data.levels.messages import (
    NO_SIDE,
    WHOLE_BOOK,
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
from rmm_jax.data.sources import readable
from rmm_jax.data.tables import Numeric, Table, plain_name
from rmm_jax.data.tape import ASK, BID
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Advance

_A_TRADE = 2
_LARGEST = 1e18
_ROW = "\0row"  # a name that no file's column has


def _meaning(words: Mapping[int, str]) -> dict[str, int]:
    return {word: code for code, spellings in words.items() for word in spellings.split()}


QUOTE_WORDS = _meaning(
    {BID: "bid bids b best_bid bid_best", ASK: "ask asks a offer best_ask ask_best"}
)
TRADE_WORDS = {"trade", "trades", "t", "last"}
_KINDS = QUOTE_WORDS | dict.fromkeys(sorted(TRADE_WORDS, key=len, reverse=True), _A_TRADE)
_BOOK_SIDES = QUOTE_WORDS | {"buy": BID, "sell": ASK}
_SIDES_HIT = _meaning(  # by the aggressor that the word names
    {
        ASK: "buy b buyer bought 1 1_0",
        BID: "sell s a seller sold -1 -1_0",
        NO_SIDE: "unknown none n u na nan 0 0_0",
    }
)
_FLAGS = _meaning({1: "true t yes 1", 0: "false f no 0"})
_ALWAYS = ("time", "date", "received", "symbol", "venue")
_OF_A_TRADE = ("price", "size", "side", "buyer_is_maker", "buyer_is_taker")


class Shape(StrEnum):
    TRADES = "trades"
    BOOK = "book"  # each row has both sides
    BOOK_AND_TRADES = "book and trades"  # the same, and some rows have a trade
    CHANGES = "changes"  # each row is a level's new size
    LONG = "long"  # each row is a trade, the best bid or the best ask
    LONG_CHANGES = "long changes"  # a trade, or a level's new size
    LONG_SNAPSHOTS = "long snapshots"  # a trade, or a level in that time's view of the book

    @property
    def roles(self) -> tuple[str, ...]:
        """Those that it reads."""
        if self == Shape.BOOK:
            return _ALWAYS
        if self == Shape.CHANGES:
            return (*_ALWAYS, "price", "size", "side", "is_snapshot")
        if self == Shape.TRADES:
            return (*_ALWAYS, *_OF_A_TRADE, "cumulative_volume", "id")
        if self == Shape.BOOK_AND_TRADES:
            return (*_ALWAYS, *_OF_A_TRADE, "cumulative_volume", "id", "type")
        return (*_ALWAYS, *_OF_A_TRADE, "type")


class Level(NamedTuple):
    """Its columns. A list of pairs needs none for sizes."""

    prices: str
    sizes: str | None


@dataclass(frozen=True)
class Layout:
    shape: Shape
    roles: dict[str, str] = field(default_factory=dict)  # the column of each
    bids: tuple[Level, ...] = ()  # best first
    asks: tuple[Level, ...] = ()
    lists: bool = False  # a cell holds a whole side
    depth: int = 0  # of LONG_SNAPSHOTS
    bid_means: int = NO_SIDE  # the side that was hit, where a trade's side is "bid"
    summed: bool = False
    in_order: bool = False
    zero_is_a_price: bool = False


def word_of(cell: str) -> str:
    return "-" + plain_name(cell) if cell.startswith("-") else plain_name(cell)


def _advice(meanings: dict[str, int]) -> str:
    usual: dict[int, str] = {}
    for word, code in meanings.items():
        usual.setdefault(code, word)
    return f"; it must be one of {', '.join(usual.values())}"


def without_lapses(total: np.ndarray) -> np.ndarray:
    """A running total, with NaN for a lone 0 after which it carries on."""
    before, after = np.append(np.nan, total[:-1]), np.append(total[1:], np.nan)
    return np.where((total == 0) & (before > 0) & (after >= before), np.nan, total)


class TableReader:
    def __init__(self, table: Table, layout: Layout, wanted: Wanted, met: Met) -> None:
        self._table, self._layout, self._wanted, self._met = table, layout, wanted, met
        self._roles, self._name = layout.roles, str(table.source)
        self._decimals = Decimals(self._name, table.separator)
        self._clocks = {
            role: table.clockwork(self._roles[role], self._roles.get("date"))
            for role in ("time", "received")
            if role in self._roles
        }
        self._arrival = Arrival(self._name)
        self._instrument: Instrument | None = None  # of the first row that was kept
        self._total = np.nan  # the last running volume
        self._filled: dict[str, bool] = {}  # whether each column of numbers has had one
        self._frame = pl.DataFrame()

    def batches(self, advance: Advance) -> Iterator[Batch]:
        rows = 0
        for frame in self._table.frames(advance, self._numeric):
            with readable(self._name):
                frame = self._with_every_column(frame).with_row_index(_ROW, rows + 1)
                rows += frame.height
                self._frame = self._wanted_rows(frame)
                if self._frame.height:
                    yield from self._batches()
        self._refuse_empty_columns()

    def _numeric(self) -> Numeric:
        layout, roles = self._layout, self._roles
        decimals = [roles[role] for role in ("price", "size") if role in roles]
        if not layout.lists:
            decimals += [name for level in layout.bids + layout.asks for name in level if name]
        times = [roles[role] for role in self._clocks]
        return Numeric(decimals if self._decimals.are_points else (), times)

    def _batches(self) -> Iterator[Batch]:
        layout = self._layout
        times = self._checked(self._clocks["time"].times(self._frame), self._roles["time"])
        if times[0] > times[-1] and times.is_sorted(descending=True) and not layout.in_order:
            # The newest is first, and so it is among the rows of one time too.
            self._frame, times = self._frame.reverse(), times.reverse()
        time, received = times.to_numpy(), self._receipts()
        odd = self._repeats(time) * np.uint8(Odd.REPEAT)
        if layout.in_order:
            time, held = self._arrival.held(time, received)
            odd[held] |= np.uint8(Odd.HELD)

        if layout.shape == Shape.TRADES:
            yield self._trades(time, odd)
        elif layout.shape in (Shape.BOOK, Shape.BOOK_AND_TRADES):
            yield from self._wide(time, received, odd)
        elif layout.shape == Shape.LONG:
            yield from self._best_prices(time, received, odd)
        else:
            yield self._levels(time, received, odd)

    def _receipts(self) -> np.ndarray | None:
        """0 where one is blank. Messages that are told apart by them need them all."""
        if "received" not in self._clocks or self._layout.shape == Shape.TRADES:
            return None
        receipts = self._clocks["received"].times(self._frame)
        if self._layout.in_order:
            self._checked(receipts, self._roles["received"])
        return receipts.fill_null(0).to_numpy()

    def _stream(self, style: Style, depth: int = 0) -> Stream:
        kind = Trades.SUMMED if self._layout.summed else Trades.SINGLE
        if "cumulative_volume" in self._roles:
            kind = Trades.INFERRED
        instrument = self._instrument or Instrument()
        return Stream(instrument, style, depth, trades=kind, in_order=self._layout.in_order)

    def _trades(self, time: np.ndarray, odd: np.ndarray) -> Batch:
        rows = self._trade_rows()
        frame = trades(time, rows.side, rows.price, rows.size, odd, id=self._ids())
        if "cumulative_volume" in self._roles:
            frame = frame.filter(rows.happened).with_columns(odd=pl.lit(Odd.INFERRED, pl.UInt8))
        return Batch(self._stream(Style.TRADES), frame)

    def _trade_rows(self) -> views.TradeRows:
        roles = self._roles
        if "cumulative_volume" in roles:
            (price,), (total,) = self._numbers([roles["price"]], [roles["cumulative_volume"]])
            totals = without_lapses(np.append(self._total, total))
            known = pl.Series(totals).fill_nan(None).forward_fill().to_numpy()
            # Rounded, since a difference of floats leaves dust. A fall is a new session's start.
            size = pl.Series(np.diff(known)).round_sig_figs(7).to_numpy()
            self._total = known[-1]
        else:
            (price,), (size,) = self._numbers([roles["price"]], [roles["size"]])
        if "type" in roles:  # on other rows, these numbers are the last trade's
            types = self._frame[roles["type"]].cast(pl.String).fill_null("")
            of_trades = [cell for cell in types.unique() if word_of(cell) in TRADE_WORDS]
            is_trade = types.is_in(of_trades).to_numpy()
            price, size = np.where(is_trade, price, np.nan), np.where(is_trade, size, np.nan)
        happened = (size > 0) & ~np.isnan(price)
        return views.TradeRows(happened, self._sides_hit(happened), price, size)

    def _wide(
        self, time: np.ndarray, received: np.ndarray | None, odd: np.ndarray
    ) -> Iterator[Batch]:
        layout = self._layout
        if layout.lists:
            bids, asks = self._lists(layout.bids[0]), self._lists(layout.asks[0])
        else:
            levels = layout.bids + layout.asks
            prices, sizes = self._numbers(
                [x.prices for x in levels], [str(x.sizes) for x in levels]
            )
            depth = len(layout.bids)
            bids = np.column_stack(prices[:depth]), np.column_stack(sizes[:depth])
            asks = np.column_stack(prices[depth:]), np.column_stack(sizes[depth:])
        books = views.two_sided(time, bids, asks)._replace(odd=odd, received=received)
        if layout.shape == Shape.BOOK_AND_TRADES:
            rows = self._trade_rows()
            no_quote = np.isnan(books.prices).all(axis=1)
            # A trade that lacks a number stays, to be counted.
            half = (rows.size > 0) | (no_quote & ~np.isnan(rows.price))
            rows = rows._replace(happened=rows.happened | half)
            # On a trade's row, blanks say nothing of the book.
            books = views.with_trades(books, ~(rows.happened & no_quote), rows)
            if "cumulative_volume" in self._roles:
                books.odd[books.is_trade] = Odd.INFERRED
        depth = max(bids[0].shape[1], asks[0].shape[1])
        stream = self._stream(Style.LISTS if layout.lists else Style.VIEWS, depth)
        for frame in views.as_messages(books):
            yield Batch(stream, frame)

    def _lists(self, level: Level) -> tuple[np.ndarray, np.ndarray]:
        sizes = self._frame[level.sizes] if level.sizes else None
        price_lists, size_lists = lists.as_lists(self._frame[level.prices], sizes)
        counts = lists.lengths(price_lists)
        if (unequal := counts != lists.lengths(size_lists)).any():
            row = self._frame[_ROW][int(np.argmax(unequal))]
            raise InputError(
                f"{self._name}, row {row}: {level.prices} and {level.sizes} differ in length"
            )
        cells = {
            _ROW: np.repeat(self._frame[_ROW].to_numpy(), counts),
            "price": lists.flat(price_lists),
            "size": lists.flat(size_lists),
        }
        (prices,), (sizes_read,) = self._numbers(["price"], ["size"], pl.DataFrame(cells))
        width = max(int(counts.max()), 1)
        return lists.padded(prices, counts, width), lists.padded(sizes_read, counts, width)

    def _best_prices(
        self, time: np.ndarray, received: np.ndarray | None, odd: np.ndarray
    ) -> Iterator[Batch]:
        (price,), (size,) = self._numbers([self._roles["price"]], [self._roles["size"]])
        kind = self._codes(self._roles["type"], _KINDS)
        is_trade = kind == _A_TRADE
        side = np.where(is_trade, self._sides_hit(is_trade), kind)
        rows = views.Views(
            time, side[:, None], price[:, None], size[:, None], is_trade, odd, received
        )
        for frame in views.as_messages(rows):
            yield Batch(self._stream(Style.VIEWS, 1), frame)

    def _levels(self, time: np.ndarray, received: np.ndarray | None, odd: np.ndarray) -> Batch:
        """A row for each level that changes, or that a snapshot shows."""
        roles, shape = self._roles, self._layout.shape
        (price,), (size,) = self._numbers([roles["price"]], [roles["size"]], zero_is_a_price=True)
        for role, numbers in (("price", price), ("size", size)):
            if (blank := np.isnan(numbers)).any():
                raise self._invalid(self._frame, int(np.argmax(blank)), roles[role])
        usual_kind = Type.SHOWN if shape == Shape.LONG_SNAPSHOTS else Type.LEVEL
        kind = np.full(len(time), usual_kind, np.int8)
        if shape == Shape.CHANGES:
            side = self._codes(roles["side"], _BOOK_SIDES)
            if "is_snapshot" in roles:
                kind[self._codes(roles["is_snapshot"], _FLAGS) > 0] = Type.SHOWN
        else:
            side = self._codes(roles["type"], _KINDS)
            is_trade = side == _A_TRADE
            side, kind[is_trade] = np.where(is_trade, self._sides_hit(is_trade), side), Type.TRADE
        frame = messages(time, kind, side, price, size, odd, received=received)
        return Batch(self._stream(Style.ROWS, self._layout.depth or WHOLE_BOOK), frame)

    def _sides_hit(self, rows: np.ndarray) -> np.ndarray:
        """In those `rows` that are trades."""
        roles = self._roles
        if "buyer_is_maker" in roles:
            return np.where(self._codes(roles["buyer_is_maker"], _FLAGS, rows), BID, ASK)
        if "side" in roles:
            bid = self._layout.bid_means
            ask = NO_SIDE if bid == NO_SIDE else 1 - bid
            return self._codes(roles["side"], _SIDES_HIT | {"bid": bid, "ask": ask}, rows)
        if "buyer_is_taker" in roles:
            return np.where(self._codes(roles["buyer_is_taker"], _FLAGS, rows), ASK, BID)
        return np.full(self._frame.height, NO_SIDE)

    def _ids(self) -> pl.Series | None:
        if "id" not in self._roles:
            return None
        return trade_ids(self._frame[self._roles["id"]].cast(pl.String))

    def _codes(
        self, name: str, meanings: dict[str, int], rows: np.ndarray | None = None
    ) -> np.ndarray:
        """The meaning of each word in a column, or in some of its rows."""
        cells = self._frame[name].cast(pl.String)
        if cells.null_count():
            cells = cells.fill_null("none")
        codes = np.zeros(len(cells), np.int8)
        unread = np.ones(len(cells), bool) if rows is None else rows.copy()
        while unread.any():  # once for each spelling, of which a file has few
            row = int(np.argmax(unread))
            word = word_of(cells[row])
            if word not in meanings:
                raise self._invalid(self._frame, row, name, _advice(meanings))
            alike = unread & (cells == cells[row]).to_numpy()
            codes += alike * np.int8(meanings[word])  # far faster than a masked assignment
            unread &= ~alike
        return codes

    def _numbers(
        self,
        prices: list[str],
        sizes: list[str],
        frame: pl.DataFrame | None = None,
        zero_is_a_price: bool = False,
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """These columns, with NaN for a blank, and for a price of 0 where that means none."""
        frame = self._frame if frame is None else frame
        names, columns = prices + sizes, []
        for name, numbers in zip(
            names, self._decimals.read([frame[n] for n in names]), strict=True
        ):
            cells, values = frame[name], numbers.to_numpy()
            bad = (values > _LARGEST) | (values < (0 if name in sizes else -_LARGEST))
            if numbers.null_count() > cells.null_count():
                blank = text.is_blank(cells.cast(pl.String)).fill_null(True)
                bad |= (numbers.is_null() & ~blank).to_numpy()
            if bad.any():
                raise self._invalid(frame, int(np.argmax(bad)), name)
            self._filled[name] = self._filled.get(name, False) or not np.isnan(values).all()
            if name in prices and not (zero_is_a_price or self._layout.zero_is_a_price):
                values = np.where(values == 0, np.nan, values)
            columns.append(values)
        return columns[: len(prices)], columns[len(prices) :]

    def _refuse_empty_columns(self) -> None:
        layout = self._layout
        needed = [name for side in (layout.bids, layout.asks) for x in side[:1] for name in x]
        if not needed:
            needed = [self._roles.get(role) for role in ("price", "size")]
        empty = [name for name in needed if name and self._filled.get(name) is False]
        # In a short piece of a thin book, one side may have nothing at all.
        one_side_is_empty = bool(layout.bids) and empty in (needed[:2], needed[2:])
        if empty and not one_side_is_empty:
            raise InputError(f"{self._name}: the column {empty[0].strip()} is empty")

    def _checked(self, values: pl.Series, name: str) -> pl.Series:
        if values.null_count():
            raise self._invalid(self._frame, values.is_null().arg_true()[0], name)
        return values

    def _invalid(self, frame: pl.DataFrame, row: int, name: str, advice: str = "") -> InputError:
        cell, where = frame[name][row], f"{self._name}, row {frame[_ROW][row]}"
        if cell is None:
            return InputError(f"{where}: the {name.strip()} is missing")
        return InputError(f"{where}: {cell!r} is not a valid {name.strip()}{advice}")

    def _repeats(self, time: np.ndarray) -> np.ndarray:
        same = np.append(False, time[1:] == time[:-1])
        # The last columns are mostly prices and sizes, which soon tell all rows apart.
        for cells in reversed(self._frame.drop(_ROW).get_columns()):
            if not same.any():
                break
            same[1:] &= cells[1:].eq_missing(cells[:-1]).to_numpy()
        return same

    def _with_every_column(self, frame: pl.DataFrame) -> pl.DataFrame:
        """A stretch of JSON has only the fields that its own lines have."""
        levels = self._layout.bids + self._layout.asks
        names = {*self._roles.values(), *(name for level in levels for name in level if name)}
        for name in names - {*frame.columns}:
            frame = frame.with_columns(pl.lit(None, pl.String).alias(name))
        return frame

    def _wanted_rows(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Of several instruments that were not chosen among, the first. The plan refuses them."""
        roles = [role for role in ("venue", "symbol") if role in self._roles]
        if not roles:
            return frame
        names = frame.select(
            pl.col(self._roles[role]).cast(pl.String).alias(role) for role in roles
        )
        is_one = all(column.null_count() == 0 and (column == column[0]).all() for column in names)
        passed_over = []
        for row in (names.head(1) if is_one else names.unique(maintain_order=True)).to_dicts():
            instrument = Instrument(row.get("venue") or "", (row.get("symbol") or "").upper())
            if instrument == Instrument():
                continue
            self._met.instruments.add(instrument)
            if self._wanted.refuses(instrument):
                passed_over.append(row)
                continue
            self._instrument = self._instrument or instrument
            if instrument.symbol not in ("", self._instrument.symbol) and self._instrument.symbol:
                passed_over.append(row)
        if not passed_over:
            return frame
        others = pl.DataFrame(passed_over, names.schema)
        kept = names.with_row_index().join(others, roles, "anti", nulls_equal=True)
        return frame[kept["index"].sort()]
